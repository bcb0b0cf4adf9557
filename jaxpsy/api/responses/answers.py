"""What each column of a table holds, as the few distinct values that coding works from."""

import reprlib
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxpsy.errors import InputError
from jaxpsy.io import limits
from jaxpsy.io.cells import Value, cell_value, folded
from jaxpsy.io.packing import OVERFLOW, Packed, recode, tally, weighted_tally
from jaxpsy.io.table import Table

Categories = Mapping[str, Mapping[Value, int]]  # by column, the category of each value


def comparable(value: Value) -> Value:
    """A value without its letter case."""
    return folded(value).upper() if isinstance(value, str) else value


def values_of(given: Any) -> list[Value]:
    """An option's one value or several, as cells would be read; missing ones are left out."""
    cells = given if pd.api.types.is_list_like(given) else [given]
    values = (cell_value(cell) for cell in cells if cell is not pd.NA)
    return [value for value in values if value is not None]


def missing_codes(missing: Any) -> set[Value]:
    """The comparable values that `missing=` lists."""
    if isinstance(missing, dict):
        raise InputError("missing= (--missing) takes a code or a list of codes, for all items.")
    missing = np.asarray(missing).tolist() if hasattr(missing, "__array__") else missing
    return {comparable(value) for value in values_of(missing)}


class Sighting(NamedTuple):
    """A cell, for a message."""

    row: int
    place: str
    written: Value | None


@dataclass(frozen=True)
class Answers:
    """The distinct values in one column.

    Attributes:
        counts: How many people gave each value, missing ones aside.
        weights: Their total weight.
        overflows: Whether the column has more values than any item could.
        first: Finds the first cell with one of some values.
    """

    name: str
    counts: dict[Value, int]
    weights: dict[Value, float]
    overflows: bool
    table: Table
    position: int | None  # in the table
    first: Callable[[Collection[Value]], Sighting]

    def add(self, value: Value, count: int, weight: float) -> None:
        """Count some people who gave a value."""
        self.counts[value] = self.counts.get(value, 0) + count
        self.weights[value] = self.weights.get(value, 0) + weight

    def refusal(self, wrong: Iterable[Value], reason: str) -> InputError:
        """An error that names the first cell with one of some values."""
        _, place, written = self.first(set(wrong))
        return InputError(f"{place}: the value {reprlib.repr(written)} {reason}")

    def check_size(self) -> None:
        """Refuse a column with too many values."""
        if self.overflows or len(self.counts) > limits.CATEGORIES:
            raise InputError(
                f"{self.table.place(column=self.position)} has more different values than the "
                f"limit of {limits.CATEGORIES} categories for an item."
            )


@dataclass(frozen=True)
class Cells:
    """Surveyed columns, which wait to be told their values' categories.

    Attributes:
        packed: Their bytes.
        values: By column, each byte's comparable value, or None where it means no answer.
    """

    packed: Packed
    values: dict[str, dict[int, Value | None]]

    def recoded(self, categories: Categories) -> np.ndarray:
        """The columns named, as int8 categories. Any other value counts as no answer."""
        by_byte = [
            {byte: by_value.get(value, -1) for byte, value in self.values[name].items()}  # type: ignore[arg-type]
            for name, by_value in categories.items()
        ]
        columns = [column for column, name in enumerate(self.values) if name in categories]
        return recode(self.packed, columns, by_byte)


def survey(
    table: Table,
    names: Sequence[str],
    positions: Sequence[int | None],
    packed: Packed,
    missing: Collection[Value],
    weights: np.ndarray | None = None,
) -> tuple[list[Answers], Cells]:
    """The values in each packed column."""
    counts = tally(packed.cells)
    weighted = counts if weights is None else weighted_tally(packed.cells, counts, weights)
    rows = [(byte, counts[byte].tolist(), weighted[byte].tolist()) for byte in counts]
    surveyed, cells = [], Cells(packed, {name: {} for name in names})

    def first(column: int, wanted: Collection[Value]) -> Sighting:
        values = cells.values[names[column]]
        row = packed.first_row(column, [byte for byte in values if values[byte] in wanted])
        byte, place = int(packed.cells[row, column]), table.place(row, positions[column])
        return Sighting(table.first_row + row, place, packed.meanings(column).get(byte, byte))

    for column, (name, position) in enumerate(zip(names, positions, strict=True)):
        meanings = packed.meanings(column)
        overflows = not packed.shared and OVERFLOW in counts and bool(counts[OVERFLOW][column])
        answers = Answers(name, {}, {}, overflows, table, position, partial(first, column))
        for byte, count, weight in rows:
            if not count[column] or (overflows and byte == OVERFLOW):
                continue
            value = meanings.get(byte, byte)
            if value is not None and (value := comparable(value)) not in missing:
                cells.values[name][byte] = value
                answers.add(value, count[column], weight[column])
            else:
                cells.values[name][byte] = None
        surveyed.append(answers)
    return surveyed, cells
