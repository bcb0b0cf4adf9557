"""From the groups' statistics to estimates: least squares from several starts."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxpsy.api.progress import progress
from jaxpsy.api.thurstonian.summaries import Summary
from jaxpsy.api.thurstonian.variables import Variables
from jaxpsy.core.thurstonian import least_squares
from jaxpsy.core.thurstonian.least_squares import Constraints, Minimum, Problem, Search
from jaxpsy.core.thurstonian.model import Factors
from jaxpsy.core.thurstonian.structure import Structure
from jaxpsy.numerics.kernels import padded

# Every start is searched roughly and the best one finely, though rounding may end that early.
_ROUGH_GRADIENT, _ACCEPTED_GRADIENT, _FINE_GRADIENT = 2e-4, 1e-5, 1e-8
_SAME_MINIMUM = 2e-4
# The discrepancy is so flat this close to a bound that the estimate might as well be on it.
SMALL_UNIQUENESS = 0.1
_LARGE_LOADING = 0.9 * least_squares.LARGEST_LOADING


class Estimates(NamedTuple):
    """The best solution, on the reported scale. The groups are on a first axis."""

    loadings: np.ndarray  # (items,)
    uniquenesses: np.ndarray
    links: np.ndarray
    covariances: np.ndarray  # (groups, traits, traits)
    means: np.ndarray  # (groups, traits)
    discrepancy: float
    converged: bool
    iterations: int
    agreeing_starts: int
    small_uniqueness: np.ndarray  # (items,), True on or near the bound
    large_loading: np.ndarray  # (items,), likewise
    nearly_singular: np.ndarray  # (groups,)

    def structure(self, group: int, variables: Variables) -> Structure:
        """One group's parameters, padded."""
        size, traits = variables.size, variables.padded_traits
        covariance = padded(self.covariances[group], traits, traits)
        factors = Factors(padded(self.loadings, size), padded(self.uniquenesses, size), covariance)
        return Structure(factors, padded(self.links, size), padded(self.means[group], traits))


def shares(summaries: Sequence[Summary]) -> np.ndarray:
    """The weight of each (group, statistic): the group's share of the people, or 0."""
    total = sum(summary.people for summary in summaries)
    return np.array([summary.usable * (summary.people / total) for summary in summaries])


def estimate(
    summaries: Sequence[Summary],
    variables: Variables,
    fixed_loadings: np.ndarray,
    *,
    starts: int,
    max_iterations: int,
    seed: int,
) -> Estimates:
    """Minimise the discrepancy from each start, and keep the first of the lowest solutions."""
    problem = _problem(summaries, variables, fixed_loadings)
    on_device, minima = jax.device_put(problem), []

    def search(start: Search, gradient: float, steps: int) -> Minimum:
        limits = np.float64(gradient), np.int32(min(steps, 2**31 - 1))
        return jax.device_get(least_squares.minimise(start, on_device, *limits))

    with progress("Starts", starts) as done:
        for start in _starts(variables, len(summaries), starts, seed):
            minima.append(search(start, _ROUGH_GRADIENT, max_iterations))
            done(1)
    lowest = min(float(minimum.loss) for minimum in minima)
    agreeing = [found for found in minima if found.loss <= lowest * (1 + _SAME_MINIMUM) + 1e-6]
    best, steps = agreeing[0], int(agreeing[0].steps)
    if steps < max_iterations:
        best = search(best.search, _FINE_GRADIENT, max_iterations - steps)
        steps += int(best.steps)

    (factors, links, means), loss = best.structures, best.loss
    items, traits = slice(variables.items), slice(variables.traits)
    factors = Factors(factors.loadings[items], factors.uniquenesses[items], factors.correlation)
    constraints = Constraints(*(part[items] for part in problem.constraints))
    loadings, uniquenesses, covariances = least_squares.reported(factors, constraints)
    signs = _directions(loadings, uniquenesses, variables, fixed_loadings)
    covariances = covariances[:, traits, traits] * signs * signs[:, None]
    return Estimates(
        loadings * signs[variables.trait],
        uniquenesses,
        np.asarray(links)[items],
        covariances,
        np.asarray(means)[:, traits] * signs + 0.0,
        float(loss),
        bool(best.steepest <= _ACCEPTED_GRADIENT * (1 + loss) ** 0.5),
        steps,
        len(agreeing),
        factors.uniquenesses < SMALL_UNIQUENESS,
        np.abs(factors.loadings) > _LARGE_LOADING,
        np.linalg.eigvalsh(covariances)[:, 0] < 2 * least_squares.LEAST_EIGENVALUE,
    )


def _problem(summaries: Sequence[Summary], variables: Variables, fixed: np.ndarray) -> Problem:
    groups, size, design = len(summaries), variables.size, variables.design
    (row, column), (variable, number) = variables.couples, variables.cuts
    given = np.array([[summary.values for summary in summaries], shares(summaries)])
    correlations = np.zeros((2, groups, size, size))
    thresholds = np.zeros((2, groups, size, number.max() + 1))
    correlations[..., row, column] = given[..., : len(row)]
    thresholds[..., variable, number] = given[..., len(row) :]
    constraints = Constraints(
        np.r_[design.reference, variables.statements : size],
        padded(design.lone_pair, size),
        padded(fixed, size, fill=np.nan),
    )
    (observed, weights), (cuts, cut_weights) = correlations, thresholds
    return Problem(observed, weights, cuts, cut_weights, variables.plan, constraints)


def _starts(variables: Variables, groups: int, count: int, seed: int) -> Iterator[Search]:
    """The keys with all else alike; then random models, every third of which ignores the keys."""
    random = np.random.default_rng(seed)
    items, traits, keys = variables.items, variables.traits, variables.keys
    for number in range(count):
        search = least_squares.blank_search(variables.size, variables.padded_traits, groups)
        loadings, spreads, axes = search.coordinates
        if number == 0:
            # Unequal sizes, since equal loadings are a saddle point where all keys are alike.
            loadings[:items] = keys * random.uniform(0.7, 0.9, items)
        else:
            signs = keys if number % 3 else random.choice([-1, 1], items)
            loadings[:items] = signs * random.uniform(0.2, 1.5, items)
            spreads[:items] = random.uniform(0.7, 1.3, items)
            axes[:traits, :traits] += random.normal(0, 0.5 / traits**0.5, (traits, traits))
            np.asarray(search.roots)[:] = axes
        yield search


def _directions(
    loadings: np.ndarray, uniquenesses: np.ndarray, variables: Variables, fixed: np.ndarray
) -> np.ndarray:
    """The sign that turns each trait the way its keys point, unless a fixed loading sets it."""
    standardised = loadings / np.sqrt(loadings**2 + uniquenesses)
    agreement = np.bincount(variables.trait, variables.keys * standardised)
    pinned = np.bincount(variables.design.layout.trait, np.abs(np.nan_to_num(fixed))) > 0
    return np.where((agreement < 0) & ~pinned, -1, 1)
