"""Orlando and Thissen's S-X², as Kang and Chen generalised it to several categories."""

from collections.abc import Iterator, Sequence
from itertools import accumulate
from operator import add
from typing import Annotated

import numpy as np
from numpy import ndarray

from jaxpsy.core.irt.curves import with_item
from jaxpsy.core.review.pairs import ratio

_LEAST_EXPECTED = 1.0

Shares = Annotated[ndarray, "categories nodes"]


def s_x2(
    shares: Sequence[Shares],
    prior: Annotated[ndarray, "nodes"],
    scores: Annotated[ndarray, "people items"],
    weights: ndarray,
) -> Annotated[ndarray, "2 items"]:
    """Each item's statistic and its number of free cells, from people who answered every item."""
    totals, found = scores.sum(axis=1, dtype=int), []
    for item, joint in enumerate(joint_probabilities(shares, prior)):
        cells = totals * joint.shape[1] + scores[:, item]
        observed = np.bincount(cells, weights, joint.size).reshape(joint.shape)
        people = observed.sum(axis=1, keepdims=True)
        expected = np.nan_to_num(people * ratio(joint, joint.sum(axis=1, keepdims=True)))
        # The lowest and the highest sum leave an item no choice.
        rows = 1 + np.flatnonzero(people[1:-1])
        found.append(pearson(observed[rows].tolist(), expected[rows].tolist()))
    return np.array(found).T


def joint_probabilities(
    shares: Sequence[Shares], prior: ndarray
) -> Iterator[Annotated[ndarray, "sums categories"]]:
    """For each item, the probability of each sum score together with each of its categories.

    Lord and Wingersky's recursion runs from both ends, and the halves meet at each item.
    """
    before = prior[None]
    afters = list(accumulate(shares[:0:-1], _with_item, initial=np.ones_like(before)))
    for own in shares:
        after, categories = afters.pop(), np.arange(len(own))[:, None, None]
        products = (before * own[:, None]) @ after.T
        sums = categories + np.arange(len(before))[:, None] + np.arange(len(after))
        joint = np.bincount((sums * len(own) + categories).ravel(), products.ravel())
        yield joint.reshape(-1, len(own))
        before = _with_item(before, own)


def _with_item(so_far: Annotated[ndarray, "sums nodes"], shares: Shares) -> ndarray:
    return with_item(so_far, shares, range(len(shares)))


def pearson(observed: list[list[float]], expected: list[list[float]]) -> tuple[float, int]:
    """Pearson's statistic and the free cells, once every expected count is large enough.

    Neighbouring categories are merged within a row, and a row that would have only one cell
    left is merged with the next.
    """
    rows: list[tuple[list[float], list[float]]] = []
    cells: list[list[list[float]]] = []
    waiting = None
    for row in zip(observed, expected, strict=True):
        row = row if waiting is None else _joined(waiting, row)
        waiting = row if len(merged := _merged(*row)) < 2 else None
        if waiting is None:
            rows.append(row)
            cells.append(merged)
    if waiting is not None and rows:
        cells[-1] = _merged(*_joined(rows[-1], waiting))
    statistic = sum((seen - due) ** 2 / due for row in cells for seen, due in row)
    return statistic, sum(map(len, cells)) - len(cells)


def _joined(
    one: Sequence[list[float]], other: Sequence[list[float]]
) -> tuple[list[float], list[float]]:
    return list(map(add, one[0], other[0])), list(map(add, one[1], other[1]))


def _merged(observed: list[float], expected: list[float]) -> list[list[float]]:
    cells, seen, due = [], 0.0, 0.0
    for count, expectation in zip(observed, expected, strict=True):
        seen, due = seen + count, due + expectation
        if due >= _LEAST_EXPECTED:
            cells.append([seen, due])
            seen = due = 0.0
    if cells:
        cells[-1] = [cells[-1][0] + seen, cells[-1][1] + due]
    return cells
