"""Where the items and the population start."""

from collections.abc import Sequence
from typing import Annotated

import numpy as np

from jaxpsy.api.bank.items import Item, choice_scores, engine_values, positions_by
from jaxpsy.api.calibration.specification import Specification
from jaxpsy.api.calibration.structure import Structure
from jaxpsy.api.responses import Responses
from jaxpsy.api.scale.passes import Passes
from jaxpsy.core.irt.people import People
from jaxpsy.core.irt.populations import NormalPopulations, Normals
from jaxpsy.core.irt.start import rough_slopes
from jaxpsy.core.irt.tiles import TiledItems
from jaxpsy.core.population import Population

_SAMPLE = 2048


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
        start = kind.scored_start(shares[own, :count], rough, scores[own, :count])
        start = kind.rescale(start, sd, mean) if kind.scaled else start
        if kind.slope == "unit":
            start[:, 0] = spec.D
        values[items.first_entry[own, None] + np.arange(start.shape[1])] = start
    return values
