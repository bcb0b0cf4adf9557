"""From coded responses and a specification to the problem that EM solves."""

import dataclasses
from collections.abc import Hashable, Sequence

import numpy as np

from jaxpsy.api.bank.items import family, positions_by
from jaxpsy.api.calibration.constraints import Constraints
from jaxpsy.api.calibration.specification import Specification
from jaxpsy.api.calibration.start_values import start_items, start_population
from jaxpsy.api.calibration.structure import Structure
from jaxpsy.api.notes import Notes, counted, listing
from jaxpsy.api.responses import Responses
from jaxpsy.api.scale.parts import is_dask
from jaxpsy.api.scale.passes import Passes
from jaxpsy.core.irt.priors import Prior, stem
from jaxpsy.core.irt.problem import HELD, Problem
from jaxpsy.core.irt.tiles import TiledItems
from jaxpsy.errors import InputError

# Where a further loading starts, as a share of the item's first slope.
_FURTHER = {"correlated": 0.3, "bifactor": 0.7, "testlets": 0.6}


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


def tiled_items(data: Responses, spec: Specification, structure: Structure) -> TiledItems:
    families = [family(spec.model_of(name)) for name in data.items]
    categories = [len(coding.codes) for coding in data.codings]
    for (kind, count), members in positions_by(zip(families, categories, strict=True)).items():
        if kind.categories not in (None, count):
            raise InputError(
                f"The model {kind.name} has {kind.categories} categories, but the answers to "
                f"{listing(data.items[k] for k in members)} fall in {count}. List the response "
                "for each of the model's categories, chosen or not, with codes= (--codes)."
            )
    _check_rating_scales(data, spec, [own[0] for own in structure.of_item])
    return TiledItems(families, categories, structure.of_item)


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
    data: Responses, structure: Structure, passes: Passes, spec: Specification, notes: Notes
) -> Problem:
    """Start values, priors, and what is held or tied."""
    items, fixed = tiled_items(data, spec, structure), [spec.held(name) for name in data.items]
    rules, estimated = (
        Constraints(items, data.items, structure.traits),
        np.array([held is None for held in fixed]),
    )
    rules.follow_families(estimated)
    several = [k for k in np.flatnonzero(estimated).tolist() if len(items.traits[k]) > 1]
    _constrain_loadings(rules, items, several, structure, data.items)
    rules.equal(spec.equal)
    held = rules.hold(spec.hold)
    divisors = np.ones(len(rules.labels))
    for k in np.flatnonzero(estimated & [kind.scaled for kind in items.families]).tolist():
        slopes = items.families[k].are("slope", len(items.parameters[k]))
        divisors[items.first_entry[k] + np.flatnonzero(slopes)] = spec.D
    slopes = np.array([held.get(own.get("a", -1), 0) * spec.D for own in rules.entries])
    if structure.start is not None:
        slopes = np.linalg.norm(structure.start, axis=1)
    population = start_population(items, fixed, structure, passes.people, spec)
    values = start_items(
        data, items, fixed, passes, spec, population.marginals(population.start)[0], slopes
    )
    for k in several:
        _start_loadings(values[slice(*items.first_entry[k : k + 2])], items, k, structure, spec.D)
    _put_held(
        values, {entry: value * divisors[entry] for entry, value in held.items()}, items, data.items
    )
    priors = _priors(rules, items, data.items, spec, notes)
    problem = Problem(
        items, values, rules.labels, rules.direct | ~estimated, priors, divisors, population
    )
    return _with_ties_agreed(problem)


def _has_one_slope(items: TiledItems, k: int) -> bool:
    kind = items.families[k]
    return kind.scaled and kind.are("slope", len(items.parameters[k])).sum() == 1


def _constrain_loadings(
    rules: Constraints,
    items: TiledItems,
    several: Sequence[int],
    structure: Structure,
    names: Sequence[str],
) -> None:
    """Free loadings are the slopes, so the item's own is held; else its first loading is."""
    for k in several:
        if structure.kind != "testlets" and items.families[k].slope != "free":
            raise InputError(
                f"'{names[k]}' measures several traits, so it needs a model with free slopes, and "
                f"not {items.families[k].name}. Choose another model, or testlets= (--testlets)."
            )
        scaled = structure.kind != "testlets" and _has_one_slope(items, k)
        rules.labels[items.first_entry[k] + (0 if scaled else len(items.parameters[k]))] = HELD
    if structure.kind == "testlets":
        pairs = list(structure.testlet_entries(items))
        for members in positions_by(trait for trait, _ in pairs).values():
            rules.tie(pairs[at][1] for at in members)


def _start_loadings(
    own: np.ndarray, items: TiledItems, k: int, structure: Structure, D: float
) -> None:
    width, traits = len(items.parameters[k]), list(items.traits[k])
    if structure.start is None:
        own[width:] = np.append(1, np.full(len(traits) - 1, _FURTHER[structure.kind]))
    else:
        own[width:] = structure.start[k, traits] / np.linalg.norm(structure.start[k])
    if structure.kind != "testlets" and _has_one_slope(items, k):
        A = own[0] / D
        own[:width], own[width:] = items.families[k].rescale(own[:width], A, 0), A * own[width:]
        own[0] = D
    else:
        own[width] = 1


def _put_held(
    values: np.ndarray, held: dict[int, float], items: TiledItems, names: Sequence[str]
) -> None:
    """Give held entries their values. An item's other locations move along, to stay in order."""
    for k in np.unique(items.owners[list(held)]):
        first, parameters = items.first_entry[k], items.parameters[k]
        located = first + np.flatnonzero(items.families[k].are("location", len(parameters)))
        if pinned := sorted((entry for entry in located if entry in held), key=values.__getitem__):
            shifts = [held[entry] - values[entry] for entry in pinned]
            values[located] += np.interp(values[located], values[pinned], shifts)
        for entry in held.keys() & range(first, items.first_entry[k + 1]):
            values[entry] = held[entry]
        own = {parameter.name: values[first + at] for at, parameter in enumerate(parameters)}
        if fault := items.families[k].fault(own):
            raise InputError(f"hold= (--hold) is impossible for '{names[k]}': {fault}")


def _priors(
    rules: Constraints, items: TiledItems, names: Sequence[str], spec: Specification, notes: Notes
) -> list[Prior | None]:
    priors: list[Prior | None] = [None] * len(rules.labels)
    used: set[tuple[str | None, str]] = set()
    for item, kind, own in zip(names, items.families, rules.entries, strict=True):
        for name, entry in own.items():
            if rules.labels[entry] != HELD and (prior := spec.prior_on(item, name, kind)):
                priors[entry] = prior
                used.update((who, form) for who in (None, item) for form in (name, stem(name)))
    if idle := spec.idle_priors(used):
        notes.warn(f"No item estimates {listing(idle)}, so the prior on it has no effect.")
    return priors


def _with_ties_agreed(problem: Problem) -> Problem:
    """Entries that are one unknown start at their mean."""
    free, labels = problem.to_free(problem.values), problem.labels + 1
    sizes = np.bincount(labels)[labels]
    if not (tied := (labels > 0) & (sizes > 1)).any():
        return problem
    agreed = problem.from_free(np.where(tied, np.bincount(labels, free)[labels] / sizes, free))
    return dataclasses.replace(problem, values=np.where(labels > 0, agreed, problem.values))
