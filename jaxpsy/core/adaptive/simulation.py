"""Many people's adaptive tests in step, from their abilities or their answers to the pool."""

from collections.abc import Callable
from typing import Annotated, NamedTuple

import numpy as np
from numpy import ndarray

from jaxpsy.core.adaptive.lottery import uniforms
from jaxpsy.core.adaptive.pool import lagrange_weights
from jaxpsy.core.adaptive.steps import GOING, Rules, begin, record, step
from jaxpsy.core.irt.tiles import TiledItems

# From people's rows and an item for each, to their categories.
Answering = Callable[[ndarray, ndarray], ndarray]

_CHUNK_BYTES = 2**20  # of the mask of closed items, so that a step stays in the cache
_RESCALE_EVERY = 4
_SPACING_IN_LOGITS = 0.5


class Tests(NamedTuple):
    """Finished tests. Items and categories are −1 after a test's end."""

    theta: Annotated[ndarray, "people"]
    se: Annotated[ndarray, "people"]
    above: Annotated[ndarray, "people"]
    stop: Annotated[ndarray, "people"]
    items: Annotated[ndarray, "people longest"]
    categories: Annotated[ndarray, "people longest"]

    def exposure(self, pool_size: int) -> Annotated[ndarray, "items"]:
        """Each item's share of the people."""
        return np.bincount(self.items[self.items >= 0], minlength=pool_size) / len(self.items)


def run(rules: Rules, seeds: Annotated[ndarray, "people"], answering: Answering) -> Tests:
    """Give everyone their test."""
    people = len(seeds)
    tests = Tests(
        np.empty(people),
        np.empty(people),
        np.empty(people),
        np.empty(people, np.int8),
        np.full((people, rules.longest), -1, np.int32),
        np.full((people, rules.longest), -1, np.int8),
    )
    size = max(_CHUNK_BYTES // rules.pool.ranks.shape[1], 128)
    for rows in np.array_split(np.arange(people), -(-people // size)):
        _run_chunk(rules, seeds, answering, rows, tests)
    return tests


def _run_chunk(
    rules: Rules, seeds: ndarray, answering: Answering, rows: ndarray, tests: Tests
) -> None:
    takers = begin(rules, seeds[rows])
    for answered in range(rules.longest + 1):
        now = step(rules, takers, answered)
        takers, items, going = takers._replace(plan=now.plan), now.item, now.stop == GOING
        if not going.all():
            for kept, found in zip(tests[:4], now[:4], strict=True):
                kept[rows] = found
            if not going.any():
                return
            takers, items, rows = takers.rows(going), items[going], rows[going]
        categories = answering(rows, items)
        tests.items[rows, answered], tests.categories[rows, answered] = items, categories
        record(rules, takers, items, categories)
        if (answered + 1) % _RESCALE_EVERY == 0:
            takers.posterior[...] *= 1 / (takers.posterior @ rules.pool.summaries[:, :1])


def at_abilities(
    items: TiledItems, values: ndarray, slope: float, theta: ndarray, seeds: ndarray
) -> Answering:
    """Draws answers, from curves interpolated between the even points that lie near anyone.

    A person's answer to an item is the same whenever it is asked, so that rules compare fairly.
    """
    spacing = _SPACING_IN_LOGITS / slope
    left, share = np.divmod(theta.clip(-1e9, 1e9) / spacing, 1)
    points = np.unique(np.unique(left)[:, None] + np.arange(-2, 4))
    present = np.arange(items.categories.max()) < items.categories[:, None]
    shares = np.zeros((*present.shape, len(points)))
    shares[present] = np.exp(items.at(values, points * spacing).log_probs)
    tails = shares[:, :0:-1].cumsum(axis=1)
    # A row for each item and first point: the chance of each top few categories, at six points.
    windows = np.lib.stride_tricks.sliding_window_view(tails, 6, axis=2).swapaxes(1, 2)
    table = windows.reshape(-1, *windows.shape[2:])
    first, weights = np.searchsorted(points, left - 2), lagrange_weights(share)

    def answering(rows: ndarray, asked: ndarray) -> ndarray:
        own = table.take(asked * windows.shape[1] + first[rows], axis=0)
        chances = np.einsum("pkw,pw->kp", own, weights.take(rows, axis=0))
        return (uniforms(~seeds[rows], asked) < chances).sum(axis=0)

    return answering
