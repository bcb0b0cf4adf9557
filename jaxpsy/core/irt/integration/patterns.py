"""The sum over one specific trait, made once for all the people who answered its items alike.

A pattern's likelihood is the product of those of its two halves, and halves are fewer still. The
sums for all pairs of them are then one matrix product at each node of the general trait.
"""

from collections.abc import Iterator
from typing import Annotated, Any, NamedTuple

import numpy as np
from numpy import ndarray

from jaxpsy.numerics.kernels import bucket

ByPattern = Annotated[ndarray, "patterns general"]

# Below a half's highest log-likelihood. Products of smaller numbers would be subnormal, and slow.
_FLOOR = -300.0


class Half(NamedTuple):
    """Some of an axis's columns, their distinct rows, and which of those each pattern has."""

    columns: ndarray
    rows: Annotated[ndarray, "distinct columns"]
    of_pattern: Annotated[ndarray, "patterns"]


class Patterns(NamedTuple):
    """The distinct answers on one axis, each with the first person who gave it."""

    people: Annotated[ndarray, "patterns"]
    of_person: Annotated[ndarray, "people"]
    halves: tuple[Half, Half]

    @classmethod
    def of(cls, answers: Any, items: Annotated[ndarray, "columns"], nodes: int) -> "Patterns":
        """From indicators and the item of each column, for a specific trait of so many nodes."""
        answers = (answers.toarray() if hasattr(answers, "indptr") else answers) != 0
        people, of_person = _distinct(answers)
        rows, early = answers[people], items <= np.median(items)

        def half(columns: ndarray) -> Half:
            first, of_pattern = _distinct(rows[:, columns])
            return Half(columns, 1.0 * rows[first][:, columns], of_pattern)

        whole = (half(early | True), half(early & False))
        choices = [cls(people, of_person, own) for own in (whole, (half(early), half(~early)))]
        return min(choices, key=lambda one: one.cells(nodes))

    def cells(self, nodes: int) -> int:
        """The numbers that `Specific` keeps for each node of the general trait."""
        first, second = (len(half.rows) for half in self.halves)
        return (first + second) * nodes + first * second

    def added(self, values: Annotated[ndarray, "people general"]) -> ByPattern:
        """The sum over each pattern's people."""
        from scipy.sparse import csc_array

        count = len(values)
        return csc_array((np.ones(count), self.of_person, np.arange(count + 1))) @ values


class Specific:
    """One specific trait's sums, given each node of the general trait.

    Args:
        patterns: Of the answers to its items.
        odds: Their table.
        base: What all patterns have, with the specific trait's log weights.

    Attributes:
        log_evidence: Each pattern's log-likelihood, with the specific trait summed out.
    """

    def __init__(
        self,
        patterns: Patterns,
        odds: Annotated[ndarray, "columns nodes"],
        base: Annotated[ndarray, "general specific"],
    ) -> None:
        self.patterns, self._factors, shifts = patterns, [], []
        for half, shared in zip(patterns.halves, (base.ravel(), 0), strict=True):
            logs = half.rows @ odds[half.columns] + shared
            logs -= (highest := logs.max(axis=1, keepdims=True))
            np.exp(np.maximum(logs, _FLOOR, out=logs), out=logs)
            self._factors.append(logs.reshape(-1, *base.shape).swapaxes(0, 1))
            shifts.append(highest[half.of_pattern])
        (first, second), (one, other) = self._factors, patterns.halves
        self._pairs = one.of_pattern * len(other.rows) + other.of_pattern
        self._sums = (first @ second.mT).reshape(len(base), -1).T[self._pairs]
        self.log_evidence: ByPattern = np.log(self._sums) + sum(shifts)

    def counts(self, people: ByPattern) -> tuple[ndarray, ndarray]:
        """The gradient in the odds and in the base, from that in the log evidence."""
        (first, second), halves = self._factors, self.patterns.halves
        shares = np.zeros((len(first), first.shape[1], second.shape[1]))
        shares.reshape(len(first), -1).T[self._pairs] = people / self._sums
        odds = np.empty((len(halves[0].columns), first.shape[0] * first.shape[2]))
        for half, own, left, right in zip(
            halves, self._factors, (shares, shares.mT), (second, first), strict=True
        ):
            expected = np.empty_like(own)
            np.multiply(np.matmul(left, right, out=expected), own, out=expected)
            expected = expected.swapaxes(0, 1).reshape(len(half.rows), -1)
            odds[half.columns] = half.rows.T @ expected
        return odds, expected.sum(axis=0)

    def posteriors(
        self, most: int
    ) -> Iterator[tuple[slice, Annotated[ndarray, "patterns general specific"]]]:
        """For so many patterns at a time, the trait's posterior given the general one."""
        for start in range(0, len(self._pairs), most):
            some = slice(start, start + most)
            first, second = (
                own.swapaxes(0, 1)[half.of_pattern[some]]
                for own, half in zip(self._factors, self.patterns.halves, strict=True)
            )
            yield some, first * second / self._sums[some, :, None]


def _distinct(rows: Annotated[ndarray, "people bits"]) -> tuple[ndarray, ndarray]:
    """Where each distinct row first stands, and which of them each row is."""
    size = bucket(-(-rows.shape[1] // 8))
    bits = np.zeros((len(rows), 8 * size), bool)
    bits[:, : rows.shape[1]] = rows
    codes = np.packbits(bits.ravel()).view(f"u{size}" if size <= 8 else f"V{size}")
    return np.unique(codes, return_index=True, return_inverse=True)[1:]
