"""The coefficients, groups and items of a fit that rest on a single cluster."""

from collections.abc import Sequence
from itertools import compress
from typing import Annotated

import numpy as np

from jaxpsy.api.calibration.background import Sample
from jaxpsy.api.notes import Notes
from jaxpsy.api.sample.single_clusters import warn_of_single_clusters, without_errors
from jaxpsy.api.scale.passes import Passes
from jaxpsy.core.irt.covariance import Covariance
from jaxpsy.core.irt.people import Chunk, is_sparse
from jaxpsy.core.irt.populations import NormalPopulations
from jaxpsy.core.irt.problem import HELD, Problem
from jaxpsy.core.leverage import design_leverage

_WITHOUT_CLUSTERS = "Merge such levels so that each spans several clusters, or leave out {}"


def without_single_clusters(
    cov: Covariance | None,
    problem: Problem,
    passes: Passes,
    sample: Sample,
    items: Sequence[str],
    notes: Notes,
) -> Covariance | None:
    """The covariance with NaN for what rests on a single cluster, which a warning names."""
    if cov is None or cov.matrix is None or not sample.surveyed:
        return cov
    lacking = np.zeros(len(problem.unknowns), bool)
    wholly: list[str] = []
    mostly: list[str] = []
    size = len(problem.values)
    if isinstance(problem.population, NormalPopulations):
        lacking[size:], wholly, mostly = _of_population(problem.population, sample)
    if sample.people.cluster is not None and (problem.labels != HELD).any():
        alone = _items_in_one_cluster(passes, int(sample.people.cluster.max()))
        unknowns = problem.unknowns[:size]
        own = alone[problem.items.owners] & (unknowns != HELD)
        # A parameter that other items share has their clusters too.
        lacking[:size] = own & ~np.isin(unknowns, unknowns[~own])
        owners = np.unique(problem.items.owners[lacking[:size]])
        wholly += dict.fromkeys(f"the item {items[at]}" for at in owners)
    design = sample.design
    option = "cluster=" if design.cluster is not None else "the survey's design"
    warn_of_single_clusters(wholly, mostly, notes, _WITHOUT_CLUSTERS.format(option))
    matrix = without_errors(cov.matrix, lacking[cov.entries])
    return Covariance(cov.entries, matrix.diagonal().copy(), matrix)


def _of_population(
    population: NormalPopulations, sample: Sample
) -> tuple[Annotated[np.ndarray, "entries"], list[str], list[str]]:
    """The entries that lose their errors; and the names of what rests wholly, or mostly, so."""
    people = sample.people
    groups = len(population.start.means)
    lacking = np.zeros(len(population.estimated), bool)
    if people.covariates is None and groups == 1 and people.cluster is None:
        return lacking, [], []
    weights = people.weighing() * _answered(people.responses)
    clusters = sample.design.sampling_units()
    group = np.zeros(people.rows, int) if people.group is None else people.group
    x = np.eye(groups)[group]
    effects = np.eye(groups + len(sample.terms))
    if people.covariates is not None:
        centre = people.covariates.mean(axis=0)
        x = np.hstack([x, people.covariates - centre])
        effects[:groups, groups:] = -centre
    if not population.free_means.any():  # each mean is then a distance from the reference's
        effects[:groups] -= effects[0]
    leverage = design_leverage(x, weights, clusters)
    wholly = leverage.wholly(effects)
    narrow = np.array([_in_one(clusters[(group == at) & (weights > 0)]) for at in range(groups)])
    means, coef, spreads = population.split(lacking)
    means[wholly[:groups]] = True
    coef[wholly[groups:]] = True
    spreads[narrow] = True
    if narrow[0]:  # whose variance may be the unit of the others'
        spreads[:, : len(population.free_variances)] |= ~population.free_variances
    names = [f"the group {name}" for name in sample.groups] or ["(Intercept)"]
    names += sample.terms
    wholly[:groups] |= narrow
    mostly = leverage.mostly(effects) & ~wholly
    return lacking, list(compress(names, wholly)), list(compress(names, mostly))


def _answered(responses: object) -> np.ndarray | bool:
    """Who answered anything. Streamed answers aren't read again for this."""
    if isinstance(responses, np.ndarray):
        return responses.max(axis=1) >= 0
    return np.diff(responses.matrix.indptr) > 0 if hasattr(responses, "matrix") else True


def _in_one(clusters: np.ndarray) -> bool:
    return not len(clusters) or clusters.min() == clusters.max()


def _items_in_one_cluster(passes: Passes, highest: int) -> Annotated[np.ndarray, "items"]:
    """An item's people share a cluster if each binary digit of its number is the same for all."""
    counts = passes.total(_answers_by_digit, highest.bit_length())
    return ((counts[:-1] == 0) | (counts[:-1] == counts[-1])).all(axis=0) & (counts[-1] > 0)


def _answers_by_digit(chunk: Chunk, digits: int) -> Annotated[np.ndarray, "digits+1 items"]:
    """How many answered each item in clusters with each binary digit set; and last, in all."""
    people = chunk.people
    assert people.cluster is not None
    ones = np.vstack([people.cluster >> np.arange(digits)[:, None] & 1, np.ones(people.rows)])
    given = people.responses > 0 if is_sparse(people.responses) else people.responses >= 0
    counts = (ones * (people.weighing() > 0)).astype(np.float32) @ given.astype(np.float32)
    return np.asarray(counts, np.float64)
