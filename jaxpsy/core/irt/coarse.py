"""Coarse nodes for the items of a very long test.

Its posteriors are narrow and need a fine grid, but an item's curves are smooth. So the table is
worked out on a few Chebyshev nodes, and a pass interpolates each person's log-likelihood from
them. The gradient comes back as counts on those few nodes, where the M-step then works. A steep
item gets nodes that crowd around its steep part.
"""

from __future__ import annotations

from typing import Annotated

import numpy as np
from numpy import ndarray
from numpy.polynomial.chebyshev import chebvander

from jaxpsy.core.irt.people import Layout
from jaxpsy.core.irt.tiles import NODES, TiledItems

# A grid of fewer nodes than this is used as it is.
FEWEST_FINE = 3 * NODES
_CHEBYSHEV = -np.cos(np.pi * (np.arange(NODES) + 0.5) / NODES)
_TO_COEFFICIENTS = np.linalg.inv(chebvander(_CHEBYSHEV, NODES - 1))
# A curve is resolved where its last coefficients, which are about its error, are below this.
_TOLERANCE = 1e-6
# With the grid's ends at ±1: where each set of nodes is densest, and how far that part reaches.
_CENTRES = np.append(0, np.linspace(-1, 1, 63))
_WIDTHS = np.append(0.4, np.full(63, 0.035))


class Coarse:
    """Each item's nodes. Items that share theirs form an axis.

    Args:
        fine: The integrator's even nodes.
        layout: The people's, of one axis.
        sets: Which set of nodes each item has. The first suits all but steep ones.

    Attributes:
        points: Each axis's nodes.
        spread: What takes values on those to values on the fine nodes.
    """

    def __init__(self, fine: ndarray, layout: Layout, sets: ndarray | None = None) -> None:
        self.fine = fine
        self._sets = np.zeros(len(layout.categories), int) if sets is None else sets
        used, axes = np.unique(self._sets, return_inverse=True)
        self.layout = Layout(layout.categories, axes, layout.complete)
        centres, widths = _CENTRES[used, None], _WIDTHS[used, None]
        # Nodes are Chebyshev's after a change of variable, which stretches the dense part.
        stretched = np.arcsinh((np.linspace(-1, 1, len(fine)) - centres) / widths)
        middle = (stretched[:, -1:] + stretched[:, :1]) / 2
        half = stretched[:, -1:] - middle
        self._standard = centres + widths * np.sinh(middle + half * _CHEBYSHEV)
        self.points: Annotated[ndarray, "axes 1 coarse"] = np.interp(
            self._standard, [-1, 1], fine[[0, -1]]
        )[:, None]
        self.spread: Annotated[ndarray, "axes coarse fine"] = (
            chebvander((stretched - middle) / half, NODES - 1) @ _TO_COEFFICIENTS
        ).mT

    def resolving(
        self, items: TiledItems, values: ndarray
    ) -> tuple[Coarse, Annotated[ndarray, "cells coarse"]] | None:
        """These nodes, or others where these miss an item, and the log probabilities on them.

        It is None if some item is too steep in too many places for any.
        """
        coarse = self
        for _ in range(3):
            (log_probs,) = items.curves(values, coarse.points, coarse.layout.axes, 1)
            errors = abs(log_probs @ _TO_COEFFICIENTS[-4:].T).max(axis=1)
            missed = ~(items.by_item(errors, np.maximum) <= _TOLERANCE)
            if not missed.any():
                return coarse, log_probs
            coarse = coarse._crowded(missed, log_probs)
        return None

    def _crowded(self, missed: Annotated[ndarray, "items"], log_probs: ndarray) -> Coarse:
        """With the missed items' nodes densest where their curves bend most."""
        categories = self.layout.categories
        nodes = self._standard[np.repeat(self.layout.axes[missed], categories[missed])]
        slopes = np.diff(log_probs[np.repeat(missed, categories)]) / np.diff(nodes)
        turns = np.nan_to_num(np.diff(slopes)) ** 2
        firsts = np.cumsum(categories[missed]) - categories[missed]
        totals = np.add.reduceat(turns.sum(axis=1), firsts)
        centres = np.add.reduceat(np.vecdot(turns, nodes[:, 1:-1]), firsts) / totals.clip(1e-300)
        sets = self._sets.copy()
        sets[missed] = 1 + abs(centres[:, None] - _CENTRES[1:]).argmin(axis=1)
        return Coarse(self.fine, self.layout, sets)
