"""What each column of a table holds, as the few distinct values that coding works from."""

import reprlib
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from jaxpsy.errors import InputError
from jaxpsy.io import limits
from jaxpsy.io.cells import Value

Categories = Mapping[str, Mapping[Value, int]]  # by column, the category of each value


class Sighting(NamedTuple):
    """A cell, for a message."""

    row: int
    place: str
    written: Value | None


@dataclass(frozen=True)
class Answers:
    """The distinct values in one column.

    Attributes:
        place: What messages call the column.
        first: Finds the first cell with a value.
        overflows: Whether the column has more values than any item could.
        counts: How many people gave each value, missing ones aside.
        weights: Their total weight.
    """

    name: str
    place: str
    first: Callable[[Value], Sighting]
    overflows: bool = False
    counts: dict[Value, int] = field(default_factory=dict)
    weights: dict[Value, float] = field(default_factory=dict)

    def add(self, value: Value, count: int, weight: float) -> None:
        """Count some people who gave a value."""
        self.counts[value] = self.counts.get(value, 0) + count
        self.weights[value] = self.weights.get(value, 0) + weight

    def refusal(self, wrong: Iterable[Value], reason: str) -> InputError:
        """An error that names the first cell with one of some values."""
        _, place, written = min(self.first(value) for value in wrong if value in self.counts)
        return InputError(f"{place}: the value {reprlib.repr(written)} {reason}")

    def check_size(self) -> None:
        """Refuse a column with too many values."""
        if self.overflows or len(self.counts) > limits.CATEGORIES:
            raise InputError(
                f"{self.place} has more different values than the limit of "
                f"{limits.CATEGORIES} categories for an item."
            )
