"""Long data, surveyed and coded without an array of people by items."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from jaxpsy.api.responses.answers import Answers, Categories, Sighting
from jaxpsy.api.tables import Table
from jaxpsy.io import limits
from jaxpsy.io.cells import Value, cell_value, comparable
from jaxpsy.io.long import LongColumns
from jaxpsy.io.packing import row_blocks

# Below these, a dense matrix product beats gathering each person's items.
FEWEST_ITEMS = 256
_MOST_DENSITY = 1 / 8


@dataclass(frozen=True)
class SparseResponses:
    """Coded responses of which few are given. A slice of rows is an ordinary int8 array.

    Attributes:
        matrix: A SciPy CSR array of people by items, holding each category plus one.
    """

    matrix: Any

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: slice | np.ndarray) -> np.ndarray:
        block = self.matrix[rows].toarray()
        block -= 1
        return block

    def take(self, columns: Sequence[int], axis: int) -> "SparseResponses":
        return SparseResponses(self.matrix[:, columns])


def is_sparse(table: Table, positions: Collection[int | None]) -> bool:
    """Whether these columns are items of long data that have few of their answers."""
    long = table.columns
    return (
        isinstance(long, LongColumns)
        and all(at is None or 0 < at <= long.answers.shape[1] for at in positions)
        and len(positions) >= FEWEST_ITEMS
        and long.answers.nnz <= _MOST_DENSITY * len(table) * len(positions)
        and len(long.labels) <= 4 * limits.CATEGORIES
    )


@dataclass(frozen=True)
class SparseCells:
    """Like `Cells`, for long data. `values` has the meaning of each number in their matrix."""

    long: LongColumns
    items: dict[str, int | None]  # each surveyed column's item
    values: list[Value | None]

    def recoded(self, categories: Categories) -> SparseResponses:
        given = self.long.answers
        lookup = np.zeros((given.shape[1], len(self.values)), np.int8)
        columns = np.zeros(given.shape[1], given.indices.dtype)
        for column, (name, by_value) in enumerate(categories.items()):
            if (item := self.items[name]) is not None:
                lookup[item] = [by_value.get(value, -1) + 1 for value in self.values]  # type: ignore[arg-type]
                columns[item] = column
        matrix = type(given)(
            (lookup[given.indices, given.data], columns[given.indices], given.indptr.copy()),
            shape=(given.shape[0], len(categories)),
        )
        matrix.eliminate_zeros()
        return SparseResponses(matrix)


def survey_sparse(
    table: Table,
    positions: Mapping[str, int | None],
    missing: Collection[Value],
    weights: np.ndarray | None = None,
) -> tuple[list[Answers], SparseCells]:
    """What `survey` would find, for a table of which `is_sparse` holds."""
    long = table.columns
    assert isinstance(long, LongColumns)
    written = [None, *map(cell_value, long.labels.to_pylist())]
    values = [None if v is None or comparable(v) in missing else comparable(v) for v in written]
    counts = _tally(long.answers, len(values), None)
    weighted = counts if weights is None else _tally(long.answers, len(values), weights)

    def first(position: int, wanted: Value) -> Sighting:
        numbers = long.numbers(position)
        row = int(np.array([value == wanted for value in values])[numbers].argmax())
        return Sighting(row, table.place(row, position), written[numbers[row]])

    columns = []
    for name, position in positions.items():
        answers = Answers(name, table.place(None, position), partial(first, position or 0))
        for number in () if position is None else np.flatnonzero(counts[position - 1]):
            if (value := values[number]) is not None:
                cell = (position - 1, number)  # type: ignore[operator]
                answers.add(value, int(counts[cell]), float(weighted[cell]))
        columns.append(answers)
    items = {name: at and at - 1 for name, at in positions.items()}
    return columns, SparseCells(long, items, values)


def _tally(given: Any, numbers: int, weights: np.ndarray | None) -> np.ndarray:
    """The weight of each item's each number."""
    total = np.zeros(given.shape[1] * numbers)
    for rows in row_blocks((given.shape[0], given.nnz // given.shape[0]), 1 << 22):
        block = given[rows]
        each = None if weights is None else np.repeat(weights[rows], np.diff(block.indptr))
        total += np.bincount(block.indices * numbers + block.data, each, len(total))
    return total.reshape(-1, numbers)
