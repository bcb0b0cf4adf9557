"""Orlando and Thissen's S-X², as Kang and Chen generalised it to several categories."""

from collections.abc import Iterator, Sequence
from itertools import accumulate
from operator import add
from typing import Annotated, NamedTuple

import numpy as np
from numpy import ndarray

from jaxpsy.core.irt.curves import with_item
from jaxpsy.core.review.pairs import ratio
from jaxpsy.core.review.rao_scott import Correction, Membership, unexplained

_LEAST_EXPECTED = 1.0

Shares = Annotated[ndarray, "categories nodes"]
BySum = Annotated[ndarray, "sums categories"]


class Form(NamedTuple):
    """People who answered the same items. `rows` are their places in the whole sample."""

    scores: Annotated[ndarray, "people items"]
    totals: Annotated[ndarray, "people"]
    weights: Annotated[ndarray, "people"]
    rows: Annotated[ndarray, "people"]


class ItemTable(NamedTuple):
    """One item's answers by sum score, in one form.

    Attributes:
        column: The item's place in the form.
        chances: Of each category, given the sum.
        cells: Each place's number once sparse ones are merged, or −1 if it doesn't count.
        scores: The derivatives of the log chances in the item's own entries, if asked for.
    """

    form: Form
    column: int
    observed: BySum
    chances: BySum
    cells: BySum
    free: int
    scores: Annotated[ndarray, "sums categories entries"]

    @property
    def expected(self) -> BySum:
        return self.observed.sum(axis=1, keepdims=True) * self.chances

    @property
    def statistic(self) -> float:
        expected = self.merged(self.expected)
        return float(np.sum((self.merged(self.observed) - expected) ** 2 / expected))

    def merged(self, table: ndarray) -> Annotated[ndarray, "cells ..."]:
        sums = np.zeros((self.cells.max() + 2, *table.shape[2:]))
        np.add.at(sums, self.cells, table)
        return sums[:-1]

    def by_unit(self, units: Membership) -> Annotated[ndarray, "units cells"]:
        """Each unit's part of the observed less the expected counts."""
        form, width = self.form, self.cells.max() + 2
        chosen = form.scores[:, self.column, None] == np.arange(self.chances.shape[1])
        residuals = (chosen - self.chances[form.totals]) * form.weights[:, None]
        places = units.unit[form.rows, None] * width + self.cells[form.totals] + 1
        sums = np.bincount(places.ravel(), residuals.ravel(), len(units.stratum) * width)
        return sums.reshape(-1, width)[:, 1:]


def item_tables(
    shares: Sequence[Shares],
    prior: Annotated[ndarray, "nodes"],
    form: Form,
    log_derivatives: Sequence[Annotated[ndarray, "categories nodes entries"]] | None = None,
) -> Iterator[ItemTable]:
    for item, (before, after) in enumerate(_halves(shares, prior)):
        joint = _joint(before, shares[item], after)
        places = form.totals * joint.shape[1] + form.scores[:, item]
        observed = np.bincount(places, form.weights, joint.size).reshape(joint.shape)
        people, of_sum = observed.sum(axis=1, keepdims=True), joint.sum(axis=1, keepdims=True)
        chances = np.nan_to_num(ratio(joint, of_sum))
        # The lowest and the highest sum leave an item no choice.
        rows, cells = 1 + np.flatnonzero(people[1:-1]), np.full(joint.shape, -1)
        cells[rows], free = merged_cells((people * chances)[rows])
        scores = np.zeros((*joint.shape, 0))
        if log_derivatives is not None:
            # By Fisher's identity, a cell's score is the mean over the abilities that lead to it.
            for logs in np.moveaxis(log_derivatives[item], 2, 0):
                sums = _joint(before, shares[item] * logs, after)
                score = ratio(sums, joint) - ratio(sums.sum(axis=1, keepdims=True), of_sum)
                scores = np.dstack([scores, np.nan_to_num(score)])
        yield ItemTable(form, item, observed, chances, cells, free, scores)


def correction(tables: Sequence[ItemTable], units: Membership, df: float) -> Correction:
    """For an item's S-X² over these forms, whose people may share units."""
    roots = np.sqrt(np.concatenate([table.merged(table.expected) for table in tables]))
    units = units.for_width(len(roots))
    totals = np.hstack([table.by_unit(units) for table in tables]) / roots
    jacobian = np.vstack([one.merged(one.expected[..., None] * one.scores) for one in tables])
    return units.correction(unexplained(totals, jacobian / roots[:, None]), df)


def joint_probabilities(shares: Sequence[Shares], prior: ndarray) -> Iterator[BySum]:
    """For each item, the probability of each sum score together with each of its categories."""
    for own, (before, after) in zip(shares, _halves(shares, prior), strict=True):
        yield _joint(before, own, after)


def _halves(shares: Sequence[Shares], prior: ndarray) -> Iterator[tuple[ndarray, ndarray]]:
    """Lord and Wingersky's recursion runs from both ends, and the halves meet at each item."""
    before = prior[None]
    afters = list(accumulate(shares[:0:-1], _with_item, initial=np.ones_like(before)))
    for own in shares:
        yield before, afters.pop()
        before = _with_item(before, own)


def _joint(before: ndarray, own: Shares, after: ndarray) -> BySum:
    categories = np.arange(len(own))[:, None, None]
    products = (before * own[:, None]) @ after.T
    sums = categories + np.arange(len(before))[:, None] + np.arange(len(after))
    joint = np.bincount((sums * len(own) + categories).ravel(), products.ravel())
    return joint.reshape(-1, len(own))


def _with_item(so_far: Annotated[ndarray, "sums nodes"], shares: Shares) -> ndarray:
    return with_item(so_far, shares, range(len(shares)))


def merged_cells(expected: BySum) -> tuple[BySum, int]:
    """Numbers for cells whose expected counts are all large enough, and how many are free.

    Neighbouring categories are merged within a row, and a row that would have only one cell
    left is merged with the next.
    """
    starts, runs = [0], list[list[float]]()
    waiting = empty = [0.0] * expected.shape[1]
    for end, row in enumerate(expected.tolist(), 1):
        waiting = list(map(add, waiting, row))
        if _within_row(waiting)[-1] > 0:
            starts.append(end)
            runs.append(waiting)
            waiting = empty
    cells, count = np.full(expected.shape, -1), 0
    if runs:
        runs[-1] = list(map(add, runs[-1], waiting))
    for start, run in zip(starts, runs, strict=False):
        numbers = _within_row(run)
        cells[start:] = np.add(numbers, count)
        count += numbers[-1] + 1
    return cells, count - len(runs)


def _within_row(expected: list[float]) -> list[int]:
    """Each category's cell. What is left over at the end joins the last."""
    numbers, full, due = [], 0, 0.0
    for expectation in expected:
        numbers.append(full)
        due += expectation
        if due >= _LEAST_EXPECTED:
            full += 1
            due = 0.0
    return [min(number, full - 1) for number in numbers]
