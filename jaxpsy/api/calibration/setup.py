"""From coded responses and a specification to the problem that EM solves."""

import dataclasses
from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from itertools import compress

import numpy as np

from jaxpsy.api.bank.items import Item, choice_scores, engine_values, family, positions_by
from jaxpsy.api.calibration.specification import Specification
from jaxpsy.api.notes import Notes, counted, listing
from jaxpsy.api.responses import Responses
from jaxpsy.api.scale.parts import is_dask
from jaxpsy.api.scale.passes import Passes
from jaxpsy.core.irt.items.family import Family
from jaxpsy.core.irt.people import People
from jaxpsy.core.irt.populations import NormalPopulations, one_population
from jaxpsy.core.irt.priors import Prior, stem
from jaxpsy.core.irt.problem import HELD, Problem
from jaxpsy.core.irt.start import rough_slopes
from jaxpsy.core.irt.tiles import TiledItems
from jaxpsy.core.population import Population
from jaxpsy.errors import InputError

_SAMPLE = 2048


def usable_items(
    data: Responses, spec: Specification, notes: Notes
) -> tuple[Responses, dict[str, str]]:
    """The items that can be estimated or are held, and why each of the others is set aside."""
    _check_names(data, spec, notes)
    reasons = {}
    for name, coding in zip(data.items, data.codings, strict=True):
        if spec.held(name) is None and len(coding.codes) < 2:
            reasons[name] = "everyone gave the same answer" if coding.codes else "nobody answered"
    for reason, positions in positions_by(reasons.values()).items():
        names = [list(reasons)[position] for position in positions]
        notes.warn(
            f"Set aside {counted(len(names), 'item')}, since {reason}: {listing(names, 50)}."
        )
    kept = [k for k, name in enumerate(data.items) if name not in reasons]
    if len(kept) < 2 and not any(spec.held(data.items[k]) for k in kept):
        raise InputError(
            f"Calibration needs at least two items whose answers vary, and these responses "
            f"have {len(kept)}."
        )
    if not reasons:
        return data, reasons
    values = data.values[:, kept] if is_dask(data.values) else data.values.take(kept, axis=1)
    return dataclasses.replace(
        data,
        values=values,
        items=tuple(data.items[k] for k in kept),
        codings=tuple(data.codings[k] for k in kept),
        counts=data.counts[kept],
    ), reasons


def _check_names(data: Responses, spec: Specification, notes: Notes) -> None:
    if unknown := spec.models_without_column(data.items):
        notes.warn(f"model= names items that the responses lack: {listing(unknown)}.")
    if spec.fixed is None:
        return
    answered = {name for name, counts in zip(data.items, data.counts, strict=True) if counts.any()}
    if not answered.intersection(spec.fixed.names):
        raise InputError(
            f"The responses have no answers to any fixed item ({listing(spec.fixed.names)}), so "
            f"nothing sets the scale. Their items are {listing(data.items)}."
        )
    if absent := [name for name in spec.fixed.names if name not in data.items]:
        notes.append(f"Fixed items that the responses lack are left out: {listing(absent)}.")


def traits_of(data: Responses, trait_of: Mapping[str, str]) -> tuple[str, ...]:
    """The traits in order of first appearance. Among several, each needs two items."""
    sizes = Counter(trait_of[name] for name in data.items)
    for trait in dict.fromkeys(trait_of.values()):
        if sizes[trait] < 2 and len(set(trait_of.values())) > 1:
            raise InputError(
                f"The trait '{trait}' has {counted(sizes[trait], 'item')} whose answers vary, and "
                "needs at least two. Add items to it, or leave it out."
            )
    return tuple(sizes)


def tiled_items(data: Responses, spec: Specification, traits: Sequence[int]) -> TiledItems:
    families = [family(spec.model_of(name)) for name in data.items]
    categories = [len(coding.codes) for coding in data.codings]
    for (kind, count), members in positions_by(zip(families, categories, strict=True)).items():
        if kind.categories not in (None, count):
            raise InputError(
                f"The model {kind.name} has {kind.categories} categories, but the answers to "
                f"{listing(data.items[k] for k in members)} fall in {count}."
            )
    _check_rating_scales(data, spec, traits)
    return TiledItems(families, categories, [(trait,) for trait in traits])


def _check_rating_scales(data: Responses, spec: Specification, traits: Sequence[Hashable]) -> None:
    """The items that share their steps need the same categories."""
    scales: dict[Hashable, dict[tuple, list[str]]] = {}
    for name, coding, trait in zip(data.items, data.codings, traits, strict=True):
        if (kind := family(spec.model_of(name))).one_scale and spec.held(name) is None:
            # A reversed item has the same codes in another order.
            codes = tuple(sorted(coding.codes, key=str))
            scales.setdefault((kind, trait), {}).setdefault(codes, []).append(name)
    for found in (found for found in scales.values() if len(found) > 1):
        kinds = (f"{listing(names, 3)} ({listing(codes)})" for codes, names in found.items())
        raise InputError(
            f"The items of a rating scale need the same categories, but these differ: "
            f"{'; '.join(kinds)}. If nobody happened to choose one, list the whole scale with "
            "codes= (--codes). Otherwise give the odd items the model PCM."
        )


def build_problem(
    data: Responses, items: TiledItems, passes: Passes, spec: Specification, notes: Notes
) -> Problem:
    """Start values, priors, and what is held or tied."""
    fixed = [spec.held(name) for name in data.items]
    population = _population(items, fixed, passes.people, spec)
    values = _start_values(
        data, items, fixed, passes, spec, population.marginals(population.start)[0]
    )
    labels, divisors = np.arange(len(values)), np.ones(len(values))
    priors: list[Prior | None] = [None] * len(values)
    tied: dict[tuple[Family, int, int], int] = {}
    for k, (kind, held, first) in enumerate(
        zip(items.families, fixed, items.first_entry, strict=False)
    ):
        own = slice(first, items.first_entry[k + 1])
        if held is not None:
            labels[own], values[own] = HELD, engine_values([held])
            continue
        for entry, parameter in enumerate(items.parameters[k], first):
            divisors[entry] = spec.D if kind.scaled and parameter.kind == "slope" else 1
            priors[entry] = spec.prior_on(parameter.name, kind)
        for at in kind.ties(items.categories[k]):
            labels[first + at] = tied.setdefault((kind, items.trait[k], at), first + at)
        if kind.slope == "unit":
            labels[first], priors[first] = HELD, None
    names = [parameter.name for own in items.parameters for parameter in own]
    used = {form for name in compress(names, priors) for form in (name, stem(name))}
    if idle := [name for name in spec.priors or () if name not in used]:
        notes.warn(f"No item estimates {listing(idle)}, so the prior on it has no effect.")
    direct = np.array([held is not None for held in fixed])
    return _with_ties_agreed(Problem(items, values, labels, direct, priors, divisors, population))


def _with_ties_agreed(problem: Problem) -> Problem:
    """Entries that are one unknown start at their mean."""
    free, labels = problem.to_free(problem.values), problem.labels + 1
    sizes = np.bincount(labels)[labels]
    if not (tied := (labels > 0) & (sizes > 1)).any():
        return problem
    agreed = problem.from_free(np.where(tied, np.bincount(labels, free)[labels] / sizes, free))
    return dataclasses.replace(problem, values=np.where(labels > 0, agreed, problem.values))


def _population(
    items: TiledItems, fixed: Sequence[Item | None], people: People, spec: Specification
) -> NormalPopulations:
    """Uncorrelated traits, each on the scale of its fixed items or else a standard one."""
    mean, sd = np.zeros(items.trait.max() + 1), np.ones(items.trait.max() + 1)
    anchored, unit = np.zeros((2, len(mean)), bool)
    unit[items.trait[[kind.slope == "unit" for kind in items.families]]] = True
    sd[unit] = 1 / spec.D
    for held, trait in zip(fixed, items.trait, strict=True):
        if held is not None and spec.fixed is not None and not anchored[trait]:
            at, source = spec.fixed.traits.index(held.dimension), spec.fixed.population
            mean[trait], sd[trait], anchored[trait] = source.mean[at], source.sd[at], True
    return NormalPopulations(
        one_population(Population(mean, sd=sd)), people, anchored, anchored | unit
    )


def _scored(
    data: Responses, answers: np.ndarray, shares: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """What each category scores; and the answers and shares with raw choices right or wrong."""
    scores = np.tile(np.arange(shares.shape[1]), (len(shares), 1))
    answers, shares = answers.copy(), shares.copy()
    for k, coding in enumerate(data.codings):
        if coding.keeps_choices:
            scores[k] = 0
            scores[k, : len(coding.codes)] = choice_scores(coding.codes, coding.key)
            answers[:, k] = np.append(scores[k], -1)[answers[:, k]]
            shares[k] = np.bincount(scores[k], shares[k], shares.shape[1])
    return scores, answers, shares


def _start_values(
    data: Responses,
    items: TiledItems,
    fixed: Sequence[Item | None],
    passes: Passes,
    spec: Specification,
    scale: Population,
) -> np.ndarray:
    """The entries of the items that aren't fixed, from their shares and their correlations."""
    shares = data.counts / np.maximum(data.counts.sum(axis=1, keepdims=True), 1e-300)
    sample, slopes = passes.head(min(_SAMPLE, max(256, 2**21 // len(items)))), np.ones(len(items))
    signs = np.array([np.sign(held.parameters.get("a", 0)) if held else 0 for held in fixed])
    scores, answers, scored = _scored(data, sample.responses, shares)
    for own in map(list, positions_by(items.trait).values()):
        slopes[own] = rough_slopes(answers[:, own], sample.weighing(), scored[own], signs[own])
    values = np.zeros(items.first_entry[-1])
    kinds = zip(
        items.families, items.categories, items.trait, (held is None for held in fixed), strict=True
    )
    for (kind, count, trait, estimated), members in positions_by(kinds).items():
        if not estimated:
            continue
        own, mean, sd = list(members), scale.mean[trait], scale.sd[trait]
        rough = slopes[own] if kind.slope == "free" else np.full(len(own), abs(slopes[own]).mean())
        # A prior may allow no negative slope.
        start = kind.scored_start(
            shares[own, :count],
            abs(rough) if spec.prior_on("a", kind) else rough,
            scores[own, :count],
        )
        start = kind.rescale(start, sd, mean) if kind.scaled else start
        if kind.slope == "unit":
            start[:, 0] = spec.D
        values[items.first_entry[own, None] + np.arange(start.shape[1])] = start
    return values
