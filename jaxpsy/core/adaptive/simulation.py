"""Many people's adaptive tests in step, from their abilities or their answers to the pool."""

from collections.abc import Callable
from typing import Annotated, NamedTuple

import numpy as np
from numpy import ndarray

from jaxpsy.core.adaptive.pool import lagrange_weights
from jaxpsy.core.adaptive.steps import GOING, Rules, begin, record, step
from jaxpsy.core.irt.curves import responses_at
from jaxpsy.core.irt.tiles import TiledItems

# From people's rows and an item for each, to their categories.
Answering = Callable[[ndarray, ndarray], ndarray]

SEEDS = 2**53  # JSON's readers keep whole numbers below this
_CHUNK_BYTES = 2**19  # of the mask of closed items, so that a step stays in the cache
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
    size = int(np.clip(_CHUNK_BYTES // rules.pool.ranks.shape[1], 128, 1024))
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
    items: TiledItems, values: ndarray, slope: float, theta: ndarray, rng: np.random.Generator
) -> Answering:
    """Draws answers, from curves interpolated between the even points that lie near anyone."""
    spacing = _SPACING_IN_LOGITS / slope
    left, share = np.divmod(theta.clip(-1e9, 1e9) / spacing, 1)
    points = np.unique(np.unique(left)[:, None] + np.arange(-2, 4))
    present = np.arange(items.categories.max()) < items.categories[:, None]
    table = np.zeros((*present.shape, len(points)))
    table[present] = np.exp(items.at(values, points * spacing).log_probs)
    windows = np.lib.stride_tricks.sliding_window_view(table, 6, axis=2)
    first, weights = np.searchsorted(points, left - 2), lagrange_weights(share)

    def answering(rows: ndarray, asked: ndarray) -> ndarray:
        shares = np.einsum("pkw,pw->pk", windows[asked, :, first[rows]], weights[rows])
        return responses_at(rng.random(len(rows)), shares)

    return answering
