"""A pool's curves as tables, so that a step of a test asks nothing more of the item families."""

import math
from typing import Annotated, Any, NamedTuple

import numpy as np
from numpy import ndarray

from jaxpsy.core.irt.nodes import Survey, survey, survey_within
from jaxpsy.core.irt.shares import Weights
from jaxpsy.core.irt.tiles import TiledItems
from jaxpsy.core.population import Population

# What closes an item to a person. Both exceed every rank, so a maximum masks the ranks.
BARRED, USED = 254, 255
_LAST_RANK = 253
_NEIGHBOURS = 6
# In logits of the steepest item: the spacing of exact values, and of the straight pieces
# between which information is read.
_EXACT_SPACING = 0.6
_PIECES = 8
_TAIL = np.linspace(0.25, 8, 32)  # in the population's standard deviations
_NEGLIGIBLE = 15.0  # a fall in log density


class Pool(NamedTuple):
    """Probabilities on the posterior's nodes, and information at finely spaced points."""

    first_cell: Annotated[ndarray, "items+1"]
    start: float  # the prior's mean
    slope: float  # of the steepest item
    log_prior: Annotated[ndarray, "nodes"]
    log_probs: Annotated[ndarray, "cells nodes"]
    probs: Annotated[ndarray, "cells nodes"]
    summaries: Annotated[ndarray, "nodes 4"]  # 1, θ − start, its square, and θ above the cut
    points: Annotated[ndarray, "points"]
    information: Annotated[ndarray, "points items"]
    rises: Annotated[ndarray, "points-1 items"]  # in information, to the next point
    order: Annotated[ndarray, "points ranks"]  # the most informative items first
    ranks: Annotated[ndarray, "points items"]  # its inverse
    rivals: Annotated[ndarray, "points ranks"]  # the worst rank that is as good by the next point

    def scores(self, posterior: Annotated[ndarray, "people nodes"]) -> tuple[ndarray, ...]:
        """Each posterior's mean, standard deviation and share above the cut."""
        mass, *sums = (posterior @ self.summaries).T
        mean, square, above = (total / mass for total in sums)
        return self.start + mean, np.sqrt(square - mean**2), above.clip(0, 1)

    def most_informative(
        self, theta: Annotated[ndarray, "people"], closed: Annotated[ndarray, "people items"]
    ) -> Annotated[ndarray, "people"]:
        """The best open item, the earlier of two equals, or −1 where none is open."""
        # Rounding keeps a sum's last bit, which depends on the batch, from breaking a tie.
        place = (theta.round(9) - self.points[0]) / (self.points[1] - self.points[0])
        left = place.astype(np.intp).clip(0, len(self.points) - 2)
        share, ranks = (place - left).astype(np.float32), self.ranks.take(left, axis=0)
        rank = np.maximum(ranks, closed, out=ranks).min(axis=1).astype(np.intp)
        last = self.order.shape[1] - 1
        cell = left * (last + 1) + np.minimum(rank, last)
        best, rival = self.order.take(cell), np.maximum(self.rivals.take(cell), rank)
        # The best at the point to the left stands, unless another passes it before the next.
        far = (rival >= _LAST_RANK) | (rival >= rank + _NEIGHBOURS)
        if len(rows := np.flatnonzero((rival > rank) & ~far)):
            point = left[rows, None]
            near = self.order[point, np.minimum(rank[rows, None] + np.arange(_NEIGHBOURS), last)]
            near.sort(axis=1)
            found = self._best((point, near), share[rows], closed[rows[:, None], near])
            best[rows] = near[np.arange(len(rows)), found]
        if len(rows := np.flatnonzero(far)):
            found = self._best((left[rows], slice(None)), share[rows], closed[rows])
            best[rows] = np.where(closed[rows, found] == 0, found, -1)
        return best

    def _best(self, cells: tuple[ndarray, Any], share: ndarray, closed: ndarray) -> ndarray:
        values = self.information[cells] + self.rises[cells] * share[:, None]
        return np.where(closed, -1, values).argmax(axis=1)


def tabulate(
    items: TiledItems,
    values: ndarray,
    population: Population,
    histogram: Weights | None,
    longest: int,
    cut: float | None,
) -> Pool:
    """Tables that resolve the posterior of anyone who answers at most `longest` items."""
    found = _survey(items, values, population, longest)
    slope = float(found.slope[0])
    found = found if histogram is None else histogram.resolved_by(found)
    low, high = float(found.low[0]), float(found.high[0])
    start, nodes = float(population.mean[0]), found.nodes()[0]
    above = np.zeros(len(nodes))
    if cut is not None:
        nodes = found.nodes(2 * len(nodes))[0]
        above = _weights_above(nodes, cut)
    log_prior = -((nodes - start) ** 2) / (2 * population.cov[0, 0])
    if histogram is not None:
        log_prior += histogram.log_ratio(nodes, population)
    stride = math.ceil((nodes[1] - nodes[0]) * slope / _EXACT_SPACING)
    exact, spacing = np.linspace(low, high, stride * (len(nodes) - 1) + 1, retstep=True)
    curves = items.at(values, exact)
    log_probs = curves.log_probs[:, ::stride].copy()
    information = _refined(np.nan_to_num(items.by_item(curves.information()).T))
    return Pool(
        items.first_cell,
        start,
        slope,
        log_prior,
        log_probs,
        np.exp(log_probs),
        np.stack([np.ones(len(nodes)), nodes - start, (nodes - start) ** 2, above], axis=1),
        low + spacing * (2 + np.arange(len(information)) / _PIECES),
        information,
        np.diff(information, axis=0),
        *_ranks(information),
    )


def _survey(items: TiledItems, values: ndarray, population: Population, longest: int) -> Survey:
    """Where posteriors can lie. For most pools, a look at the tails halves the work."""
    mean, sd, z = population.mean, population.sd, np.concatenate([-_TAIL, _TAIL])
    outwards = items.at(values, mean + sd * z).slopes * sd * np.sign(z)
    pull = np.sort(items.by_item(outwards, np.maximum), axis=0)[-longest:].sum(axis=0)
    falls = _TAIL - pull.reshape(2, -1)  # the least that any log posterior falls, outwards
    steady = np.logical_and.accumulate(falls[:, ::-1] > 0, axis=1)[:, ::-1]
    negligible = (falls * steady).cumsum(axis=1) * (_TAIL[1] - _TAIL[0]) > _NEGLIGIBLE
    if not negligible[:, -1].all():
        return survey(items, values, population, longest)
    below, above = _TAIL[negligible.argmax(axis=1)]
    return survey_within(items, values, mean - below * sd, mean + above * sd, sd**-2, longest)


def lagrange_weights(share: Annotated[ndarray, "places"]) -> Annotated[ndarray, "places 6"]:
    """The weights of even points −2 to 3 in a polynomial's value between points 0 and 1."""
    points = np.arange(-2, 4)
    others = np.array([np.delete(points, at) for at in range(len(points))])
    return np.prod((share[:, None, None] - others) / (points[:, None] - others), axis=2)


def _refined(table: Annotated[ndarray, "nodes items"]) -> Annotated[ndarray, "points items"]:
    """Positive values at `_PIECES` points to each node, from the third to the third last."""
    weights = lagrange_weights(np.arange(_PIECES) / _PIECES)
    windows = np.lib.stride_tricks.sliding_window_view(np.ascontiguousarray(table), 6, axis=0)
    fine = (weights @ windows.swapaxes(1, 2)).reshape(-1, table.shape[1])
    return np.maximum(fine.astype(np.float32), 1e-30)


def _ranks(information: Annotated[ndarray, "points items"]) -> tuple[ndarray, ...]:
    """A pool's `order`, `ranks` and `rivals`."""
    # Positive floats sort as their bits do. With the item's number after them, a plain sort is
    # stable, and many times quicker than a stable argsort.
    points, items = information.shape
    order = (~information.view(np.uint32)).astype(np.int64)
    order <<= 24
    order |= np.arange(items)
    order.sort(axis=1)
    order = order[:, :_LAST_RANK] & (2**24 - 1)
    ranks, rivals = (np.full(table.shape, _LAST_RANK, np.uint8) for table in (information, order))
    ranked = order + items * np.arange(points)[:, None]
    ranks.ravel()[ranked] = np.arange(order.shape[1], dtype=np.uint8)
    # For the items in their order at the next point: their ranks here, and the worst so far.
    before = ranks.take(ranked[1:] - items)
    worst = np.maximum.accumulate(before, axis=1)
    np.put_along_axis(rivals[:-1], np.minimum(before, order.shape[1] - 1), worst, axis=1)
    rivals[:, _LAST_RANK - 1 :] = _LAST_RANK
    return order, ranks, rivals


def _weights_above(nodes: ndarray, cut: float) -> ndarray:
    """Integrates, from the cut upwards, the sinc series through a density's even nodes."""
    from scipy.special import sici

    return 0.5 + sici(np.pi * (nodes - cut) / (nodes[1] - nodes[0]))[0] / np.pi
