"""A pool's curves as tables, so that a step of a test asks nothing more of the item families."""

import math
from typing import Annotated, NamedTuple

import numpy as np
from numpy import ndarray

from jaxpsy.core.irt.nodes import MOST_NODES, survey
from jaxpsy.core.irt.tiles import NODES, TiledItems
from jaxpsy.core.population import Population

# What closes an item to a person. Both exceed every rank, so a maximum masks the ranks.
BARRED, USED = 254, 255
_LAST_RANK = 253
# In logits of the steepest item: the spacing of exact values, and of the straight pieces
# between which information is read.
_EXACT_SPACING = 0.5
_PIECES = 8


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
    ranks: Annotated[ndarray, "points items"]  # 0 for the most informative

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
        # An item that is best at both ends of a straight piece is best all along it.
        ranks = self.ranks.take(left, axis=0)
        best = np.maximum(ranks, closed, out=ranks).argmin(axis=1)
        unsure = ranks[np.arange(len(best)), best] >= _LAST_RANK
        ranks = self.ranks.take(left + 1, axis=0)
        unsure |= np.maximum(ranks, closed, out=ranks).argmin(axis=1) != best
        if len(rows := np.flatnonzero(unsure)):
            share = (place - left)[rows, None].astype(np.float32)
            values = self.information[left[rows]] * (1 - share)
            values += self.information[left[rows] + 1] * share
            values *= closed[rows] == 0
            found = values.argmax(axis=1)
            best[rows] = np.where(closed[rows, found] == 0, found, -1)
        return best


def tabulate(
    items: TiledItems, values: ndarray, population: Population, longest: int, cut: float | None
) -> Pool:
    """Tables that resolve the posterior of anyone who answers at most `longest` items."""
    found = survey(items, values, population, longest)
    low, high, slope = float(found.low[0]), float(found.high[0]), float(found.slope[0])
    start, nodes = float(population.mean[0]), found.nodes()[0]
    above = np.zeros(len(nodes))
    if cut is not None:
        nodes = found.nodes(2 * len(nodes))[0]
        above = _weights_above(nodes, cut)
    log_probs = items.at(values, nodes).log_probs
    count = min(NODES * math.ceil((high - low) * slope / _EXACT_SPACING / NODES), MOST_NODES)
    exact = items.by_item(items.at(values, np.linspace(low, high, count)).information())
    information = _refined(np.nan_to_num(exact.T))
    spacing = (high - low) / (count - 1)
    return Pool(
        items.first_cell,
        start,
        slope,
        -((nodes - start) ** 2) / (2 * population.cov[0, 0]),
        log_probs,
        np.exp(log_probs),
        np.stack([np.ones(len(nodes)), nodes - start, (nodes - start) ** 2, above], axis=1),
        low + spacing * (2 + np.arange(len(information)) / _PIECES),
        information,
        _ranks(information),
    )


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


def _ranks(information: Annotated[ndarray, "points items"]) -> Annotated[ndarray, "points items"]:
    # Positive floats sort as their bits do. With the item's number after them, a plain sort is
    # stable, and many times quicker than a stable argsort.
    keys = (~information.view(np.uint32)).astype(np.int64) << 24 | np.arange(information.shape[1])
    keys.sort(axis=1)
    order = keys[:, :_LAST_RANK] & (2**24 - 1)
    ranks = np.full(information.shape, _LAST_RANK, np.uint8)
    np.put_along_axis(ranks, order, np.arange(order.shape[1], dtype=np.uint8), axis=1)
    return ranks


def _weights_above(nodes: ndarray, cut: float) -> ndarray:
    """Integrates, from the cut upwards, the sinc series through a density's even nodes."""
    from scipy.special import sici

    return 0.5 + sici(np.pi * (nodes - cut) / (nodes[1] - nodes[0]))[0] / np.pi
