"""Nodes chosen from the items alone, fine and wide enough for any response pattern.

On an even grid of spacing h, the error for a normal posterior falls like exp(−2π²sd²/h²), and
for a logistic curve of slope a like exp(−2π²/ah).
"""

import math
from typing import Annotated, Any, NamedTuple

import numpy as np
from numpy import ndarray

from jaxpsy.core.irt.items.family import namespace
from jaxpsy.core.irt.tiles import TiledItems
from jaxpsy.core.population import Population
from jaxpsy.numerics.peaks import REACH

SPAN = 6.0
MOST_NODES = 4096
MOST_BYTES = 2**30
# Without a prior, a mode may lie far out. Wide nodes are nearly even within this many standard
# deviations of the mean, and then spread out to about 150.
_WIDE_CORE = 2.0
_WIDE_REACH = 5.0
_VERY_MANY = 1024
_SPACING_IN_SDS = 1.2
_SPACING_IN_LOGITS = 1.4
_INTERPOLATION_IN_LOGITS = 0.5
# A posterior is cut off where its log density has fallen by this much: for one trait, and for
# several, whose bound is far from tight.
_TAILS = 14.5, 12.5


class GridTooLarge(ValueError):
    """A rule needs more memory than `MOST_BYTES`."""


class Survey(NamedTuple):
    """For each trait, where posteriors can lie, and how sharp they can be."""

    low: Annotated[ndarray, "traits"]
    high: Annotated[ndarray, "traits"]
    precision: Annotated[ndarray, "traits"]  # the highest curvature of any log posterior
    slope: Annotated[ndarray, "traits"]  # of the steepest item

    @property
    def spacing(self) -> ndarray:
        """The widest spacing that integrates every posterior."""
        return np.minimum(_SPACING_IN_SDS / self.precision**0.5, _SPACING_IN_LOGITS / self.slope)

    def nodes(
        self, count: int | None = None, fewest: int = 1
    ) -> Annotated[ndarray, "traits nodes"]:
        """Even nodes on which to integrate any person's posterior."""
        needed = np.max((self.high - self.low) / self.spacing) + 1
        return np.linspace(self.low, self.high, count or node_count(max(needed, fewest)), axis=1)

    def mode_nodes(self, count: int | None = None, finer: float = 1) -> ndarray:
        """Even nodes between which any person's log posterior can be interpolated."""
        width = self.high - self.low
        needed = finer * np.max(width * self.slope) / _INTERPOLATION_IN_LOGITS
        count = count or node_count(max(needed, 48))
        # Modes lie a few standard deviations inside the ends; only a coarse grid needs a margin.
        margin = np.maximum(0, (REACH + 1) * width / count - 2 / self.precision**0.5)
        return np.linspace(self.low - margin, self.high + margin, count, axis=1)


def survey(
    items: TiledItems, values: ndarray, population: Population, most: int | None = None
) -> Survey:
    """Probe the items, looking wider and closer until nothing can have been missed.

    `most` says that nobody answers more items than that.
    """
    if not items.simple:
        low, high = population.mean + np.outer([-SPAN, SPAN], population.sd)
        return survey_within(
            items, values, low, high, np.linalg.inv(population.cov).diagonal(), most
        )
    mean, sd, several = population.mean, population.sd, len(population.mean) > 1
    span, count = 8.0, 128
    while True:
        z = np.linspace(-span, span, count)
        falls, rises, bends, slope = _extremes(items, values, mean[:, None] + sd[:, None] * z, most)
        pulls = np.stack([-falls[:, ::-1], rises]).clip(0) * sd[:, None]
        if several:  # other traits' items pull on a trait too, in proportion to the correlation
            pulls[:] = abs(population.correlation) @ pulls.max(axis=0)
        reach = np.array([[_reach(z, pull - z, _TAILS[several]) for pull in way] for way in pulls])
        contained = reach.max() < span
        if (contained and np.max(slope * sd) * (z[1] - z[0]) <= 1) or count >= 4 * MOST_NODES:
            low, high = mean - sd * reach[0], mean + sd * reach[1]
            return _with_prior(low, high, bends, slope, np.linalg.inv(population.cov).diagonal())
        span, count = span if contained else 2 * span, 2 * count


def survey_within(
    items: TiledItems,
    values: ndarray,
    low: ndarray,
    high: ndarray,
    precision: ndarray,
    most: int | None,
) -> Survey:
    """Like `survey`, between given ends, for priors of at most this precision."""
    count = 64
    while True:
        *_, bends, slope = _extremes(items, values, np.linspace(low, high, count, axis=1), most)
        # Among very many items, the few that the probes misjudge make no difference.
        outweighed = len(items) >= _VERY_MANY and np.all(bends.max(axis=1) > 4 * slope**2)
        if np.max(slope * (high - low)) <= count or count >= MOST_NODES or outweighed:
            return _with_prior(low, high, bends, slope, precision)
        count *= 2


def _with_prior(
    low: ndarray, high: ndarray, bends: ndarray, slope: ndarray, prior: ndarray
) -> Survey:
    return Survey(low, high, bends.max(axis=1) + prior, np.maximum(slope, 1e-3 * prior**0.5))


def _extremes(
    items: TiledItems, values: ndarray, theta: Annotated[ndarray, "traits probes"], most: int | None
) -> tuple[ndarray, ndarray, ndarray, ndarray]:
    """Bounds, over all response patterns, on how each trait's log-likelihood can move.

    Returns its lowest and highest slope and highest curvature at each probe, and the slope of
    its steepest item.
    """
    loadings, points, axes = items.loading_matrix(values), theta[None], np.zeros(len(items), int)
    if not items.simple:  # each trait moves in the direction that raises the predictor
        middle = theta.mean(axis=1, keepdims=True)
        points, axes = (
            middle + np.sign(loadings)[..., None] * (theta - middle),
            np.arange(len(items)),
        )
    derivatives = items.curves(values, points, axes)[1:]
    slopes, bends = derivatives if np.isfinite(derivatives).all() else np.nan_to_num(derivatives)
    bounds = [items.by_item(table, np.maximum) for table in (-slopes, slopes, abs(bends))]
    found = []
    for weights in abs(loadings).T:
        own, w = weights > 0, weights[weights > 0, None]
        each = np.stack([bounds[0][own] * w, bounds[1][own] * w, bounds[2][own] * w**2])
        if most is not None and most < len(w):
            each = np.partition(each, -most, axis=1)[:, -most:]
        falls, rises, total = each.sum(axis=1)
        # A logistic curve's highest curvature is a² / 4.
        found.append((-falls, rises, total, 2 * math.sqrt(each[2].max(initial=0))))
    return tuple(map(np.array, zip(*found, strict=True)))  # type: ignore[return-value]


def _reach(z: ndarray, highest_slopes: ndarray, tail: float) -> float:
    """The offset past which every posterior is negligible, given a bound on its log's slope."""
    last_rise = np.flatnonzero(highest_slopes > 0)[-1]
    beyond = np.flatnonzero(-np.cumsum(highest_slopes[last_rise:]) * (z[1] - z[0]) > tail)
    return float(z[last_rise + beyond[0]] if len(beyond) else z[-1])


def node_count(needed: float) -> int:
    """Round up to one of a few counts, so that similar tests share compiled code."""
    unit = 16 if needed <= 128 else 2 ** (math.ceil(math.log2(needed)) - 2)
    return min(unit * math.ceil(needed / unit), MOST_NODES)


def wide_nodes(population: Population, count: int) -> Annotated[Any, "nodes"]:
    """`count` abilities that reach far beyond the population, ever more thinly."""
    even = np.linspace(-_WIDE_REACH, _WIDE_REACH, count, dtype=population.mean.dtype)
    return population.mean[0] + population.sd[0] * _WIDE_CORE * np.sinh(even)


def wide_node_count(items: TiledItems, values: ndarray, population: Population) -> int:
    """How many of `wide_nodes` resolve every item where it lies, for scores without a prior."""
    count = 256
    while True:
        theta = wide_nodes(population, count)
        slopes = 2 * np.sqrt(np.nanmax(abs(items.at(values, theta).bends), axis=0))
        needed = np.nanmax(slopes * np.gradient(theta)) * count / _INTERPOLATION_IN_LOGITS
        if needed <= 2 * count or count >= MOST_NODES:
            return node_count(max(needed, 192))
        count *= 4


def one_sided(slopes: Annotated[Any, "cells nodes"]) -> Annotated[Any, "cells 2"]:
    """Whether each answer's probability ever falls with ability, and whether it ever rises.

    A likelihood has no maximum unless some answer does each, whatever rounding shows far out.
    """
    xp = namespace(slopes)
    clear = xp.finfo(slopes.dtype).eps ** 0.5 * abs(slopes).max(axis=1, keepdims=True)
    sides = [(slopes < -clear).any(axis=1), (slopes > clear).any(axis=1)]
    return xp.stack(sides, axis=1).astype(slopes.dtype)


def require_room(rule: str, count: int, axes: int, numbers_a_node: int) -> None:
    """Refuse a rule of count ** axes nodes that would take more than `MOST_BYTES`."""
    nodes = count**axes
    if (size := 8 * nodes * numbers_a_node) > MOST_BYTES:
        power = f"{count}^{axes} = " if axes > 1 else ""
        raise GridTooLarge(
            f"The {rule} rule needs a grid of {power}{_spelt(nodes)} nodes here, about "
            f"{_spelt(math.ceil(size // 2**20 / 1024))} GB, and the limit is "
            f'{MOST_BYTES / 2**30:g} GB. Use integration="ep" (--integration ep), which needs '
            "no such grid, or fewer nodes."
        )


def _spelt(number: int) -> str:
    return f"{number:,}" if number < 10**15 else f"{number:.2e}"
