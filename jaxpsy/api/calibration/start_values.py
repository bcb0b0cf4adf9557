"""Where the items and the population start."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Annotated

import numpy as np

from jaxpsy.api.bank.items import Item, choice_scores, engine_values, positions_by
from jaxpsy.api.calibration.specification import Specification
from jaxpsy.api.calibration.structure import Structure
from jaxpsy.api.joins import join
from jaxpsy.api.notes import Notes, counted, listing, placed
from jaxpsy.api.responses import Responses
from jaxpsy.api.scale.passes import Passes
from jaxpsy.core.irt.items.custom import ItemModel
from jaxpsy.core.irt.people import People
from jaxpsy.core.irt.populations import NormalPopulations, Normals
from jaxpsy.core.irt.start import rough_slopes
from jaxpsy.core.irt.tiles import TiledItems
from jaxpsy.core.population import Population
from jaxpsy.errors import InputError

_SAMPLE = 2048
_UNCHOSEN_SHARE = 1e-3


def with_item_starts(spec: Specification, data: Responses, notes: Notes) -> Specification:
    """Match each `ItemModel`'s starts to the items. This comes before any are set aside."""
    item_starts: dict[str, list[float]] = {}
    for model, positions in positions_by(map(spec.model_of, data.items)).items():
        estimated = [
            data.items[k]
            for k in positions
            if spec.held(data.items[k]) is None and len(data.codings[k].codes) > 1
        ]
        if not isinstance(model, ItemModel) or not estimated:
            continue
        by_parameter = []
        for parameter, start in model.start.items():
            place = f"The start of '{parameter}' in the model {model.name}"
            if isinstance(start, Mapping):
                with placed(place):
                    by_item, unknown = _starts_by_name(start, data.items, estimated)
                if unknown:
                    notes.warn(f"{place} names items that the responses lack: {listing(unknown)}.")
            elif isinstance(start, tuple):
                with placed(place):
                    by_item = _starts_in_order(start, data.items, positions)
            else:
                by_item = dict.fromkeys(estimated, float(np.asarray(start)))
            by_parameter.append(by_item)
        item_starts |= {name: [by_item[name] for by_item in by_parameter] for name in estimated}
    return replace(spec, item_starts=item_starts)


def _starts_by_name(
    start: Mapping[str, float], names: Sequence[str], estimated: Sequence[str]
) -> tuple[dict[str, float], list[str]]:
    """Each item's start, and the names that match no item."""
    found = join(start, names, "the start")
    values = list(start.values())
    by_item = {names[at]: values[row] for at, row in found.pairs}
    if lacking := [name for name in estimated if name not in by_item]:
        raise InputError(
            f"it has no value for {listing(lacking)}, and names {listing(start, 5)}. Make the "
            "names agree, or give a list or an array in the items' order."
        )
    return by_item, found.spare


def _starts_in_order(
    start: Sequence[float], names: Sequence[str], positions: Sequence[int]
) -> dict[str, float]:
    """One value for every item, or one for each of the model's, which are at `positions`."""
    of_model = [names[k] for k in positions]
    for candidates in (names, of_model):
        if len(start) == len(candidates):
            return dict(zip(candidates, start, strict=True))
    some = f", and {len(of_model):,} have this model" * (len(of_model) < len(names))
    raise InputError(
        f"it has {counted(len(start), 'value')}, but the responses have "
        f"{counted(len(names), 'item')} ({listing(names, 5)}){some}. Give one for each, or a "
        "dict or a Series by item name."
    )


def start_population(
    items: TiledItems,
    fixed: Sequence[Item | None],
    structure: Structure,
    people: People,
    spec: Specification,
) -> NormalPopulations:
    """Alike groups and uncorrelated traits, each on its fixed items' scale or a standard one."""
    traits = structure.traits[: structure.population_traits]
    mean, sd, (anchored, unit) = (
        np.zeros(len(traits)),
        np.ones(len(traits)),
        np.zeros((2, len(traits)), bool),
    )
    unit[items.trait[[kind.slope == "unit" for kind in items.families]]] = True
    sd[unit] = 1 / spec.D
    for held, own in zip(fixed, items.traits, strict=True):
        if held is not None and spec.fixed is not None:
            for name, trait in zip(held.traits, own, strict=True):
                at, source = spec.fixed.traits.index(name), spec.fixed.population
                mean[trait], sd[trait], anchored[trait] = source.mean[at], source.sd[at], True
    groups = 1 if people.group is None else people.group.max() + 1
    spreads = np.zeros(0) if people.covariates is None else people.covariates.std(axis=0)
    means, cov = np.tile(mean, (groups, 1)), np.tile(np.diag(sd**2), (groups, 1, 1))
    start = Normals(means, np.zeros((len(spreads), len(traits))), cov, 0 * spreads, spreads)
    correlated = structure.kind != "independent" and (structure.apart is None or ~structure.apart)
    return NormalPopulations(start, people, anchored, anchored | unit, correlated)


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


def start_items(
    data: Responses,
    items: TiledItems,
    fixed: Sequence[Item | None],
    passes: Passes,
    spec: Specification,
    scale: Population,
    known_slopes: Annotated[np.ndarray, "items"],
) -> Annotated[np.ndarray, "entries"]:
    """From the items' shares and correlations, and any slopes that are known; loadings are 0."""
    shares = data.counts / np.maximum(data.counts.sum(axis=1, keepdims=True), 1e-300)
    sample, slopes = passes.head(min(_SAMPLE, max(256, 2**21 // len(items)))), np.ones(len(items))
    known = known_slopes + [held.D * held.parameters.get("a", 0) if held else 0 for held in fixed]
    scores, answers, scored = _scored(data, sample.responses, shares)
    for own in map(list, positions_by(items.trait).values()):
        slopes[own] = rough_slopes(
            answers[:, own], sample.weighing(), scored[own], np.sign(known[own])
        )
    slopes = np.where(known == 0, slopes, known * scale.sd[items.trait])
    # A prior may allow no negative slope.
    penalised = [
        spec.prior_on(name, "a", kind) is not None
        for name, kind in zip(data.items, items.families, strict=True)
    ]
    slopes, values = np.where(penalised, abs(slopes), slopes), np.zeros(items.first_entry[-1])
    kinds = zip(items.families, items.categories, items.trait, fixed, strict=True)
    for (kind, count, trait, free), members in positions_by(
        (*k, held is None) for *k, held in kinds
    ).items():
        own, mean, sd = list(members), scale.mean[trait], scale.sd[trait]
        if not free:
            for k in own:
                held = engine_values([item for item in fixed[k : k + 1] if item], loadings=True)
                values[items.first_entry[k] : items.first_entry[k + 1]] = held
            continue
        rough = slopes[own] if kind.slope == "free" else np.full(len(own), abs(slopes[own]).mean())
        if data.items[own[0]] in spec.item_starts:
            start = np.array([spec.item_starts[data.items[k]] for k in own])
        else:
            # A family may take the log of a share, and nobody need have chosen each category.
            positive = np.where(shares[own, :count] > 0, shares[own, :count], _UNCHOSEN_SHARE)
            start = kind.scored_start(positive, rough, scores[own, :count])
        start = kind.rescale(start, sd, mean) if kind.scaled else start
        if kind.slope == "unit":
            start[:, 0] = spec.D
        values[items.first_entry[own, None] + np.arange(start.shape[1])] = start
    return values
