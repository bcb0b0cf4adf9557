"""The table that every reader returns: columns as they were stored, and where they came from."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from jaxpsy.deferred import pd
from jaxpsy.errors import InputError
from jaxpsy.io import limits
from jaxpsy.io.cells import Value
from jaxpsy.io.columns import Column, Setting, as_floats, as_series


@dataclass(frozen=True, eq=False, repr=False)
class Table:
    """Data as `read_table` found them. Every function that takes data takes a Table.

    Attributes:
        names: The columns' names.
        source: What messages call it: a file's name, or "the data".
        notes: What was skipped or inferred while reading.
    """

    names: tuple[str, ...]
    columns: Sequence[Column]
    source: str = "the data"
    notes: tuple[str, ...] = ()
    path: Path | None = None
    named: bool = True  # False where the names are made up, so that only the order counts
    typed: bool = True  # False where text may still mean numbers
    decimal: str | None = None
    row_names: pd.Series | None = None  # a meaningful index, or R's unnamed first column
    matrix: np.ndarray | None = None  # the array of numbers whose columns these are
    frame: pd.DataFrame | None = None  # the frame whose columns these are
    index: pd.Index | None = None  # that of the frame whose rows these are
    lines: np.ndarray | None = None  # each row's line in the file
    key: Mapping[str, str] | None = None  # the right answers, if a first row gave them
    line_word: str = "line"
    first_row: int = 0  # rows in the batches before this one
    locate: Callable[[int, int], str] | None = None  # places cells that were rearranged
    id_name: str | None = None  # the column of ids, where the layout says which it is
    about: frozenset[str] = frozenset()  # the columns that the layout shows to be no items
    marks: frozenset[str] = frozenset()  # those that hold marks earned, of any size
    labels: Mapping[str, Mapping[Value, str]] = field(default_factory=dict)  # of SPSS's codes
    left_out: Mapping[str, str] = field(default_factory=dict)  # long data's columns, and why

    def __len__(self) -> int:
        return len(self.columns[0]) if len(self.columns) else 0

    def __repr__(self) -> str:
        shown = ", ".join(self.names[:8]) + (", ..." if len(self.names) > 8 else "")
        size = f"{len(self):,} rows, {len(self.names):,} columns"
        return "\n".join([f"Table from {self.source}: {size} ({shown})", *self.notes])

    def place(self, row: int | None = None, column: int | str | None = None) -> str:
        """Name a row (a position from 0), a column (a name or position) or a cell for messages."""
        named = isinstance(column, str) and column in self.names
        position = self.names.index(column) if named else column
        if self.locate and row is not None and isinstance(position, int):
            return self.locate(row, position)
        parts = [self.source]
        if row is not None:
            counted = self.first_row + row + 1
            if self.lines is None:
                index = row if self.index is None else self.index[row]
                parts.append(f"row {counted}" + ("" if self.path else f" (index {index})"))
            else:
                parts.append(f"{self.line_word} {self.lines[row]} (data row {counted})")
        if column is not None:
            parts.append(f"column '{column if isinstance(column, str) else self.names[column]}'")
        return ", ".join(parts)

    def to_frame(self) -> pd.DataFrame:
        """The table in pandas, with numbers as numbers and ids as text."""
        if self.frame is not None:
            return self.frame
        series = {
            name: as_series(self.columns[at], name, self._setting(at), self.typed)
            for at, name in enumerate(self.names)
        }
        frame = pd.DataFrame(series, copy=False)
        if self.row_names is not None:
            frame.index = pd.Index(self.row_names).rename(None)
        return frame

    def numbers(self, position: int) -> np.ndarray:
        """A column as float64 with NaN for missing. A cell that isn't a number is an InputError."""
        return as_floats(self.columns[position], self._setting(position))

    def _setting(self, position: int) -> Setting:
        return Setting(lambda row: self.place(row, position), self.decimal, self.columns)

    def without(self, positions: Collection[int]) -> Table:
        """The same table less some columns. Long data's answers stay as they are stored."""
        kept = [at for at in range(len(self.names)) if at not in positions]
        locate = self.locate
        columns = getattr(self.columns, "keeping", lambda _: None)(kept)
        return replace(
            self,
            names=tuple(self.names[at] for at in kept),
            columns=[self.columns[at] for at in kept] if columns is None else columns,
            matrix=None,
            frame=None,
            locate=None if locate is None else lambda row, at: locate(row, kept[at]),
        )

    def noting(self, *notes: str) -> Table:
        """The same table with more notes."""
        return replace(self, notes=(*self.notes, *notes))


def check_names(names: Sequence[str], place: str) -> None:
    """Refuse too many columns, and two of one name."""
    check_width(len(names), place)
    seen: dict[str, int] = {}
    for position, name in enumerate(names, 1):
        if seen.setdefault(name, position) != position:
            raise InputError(
                f"{place}: duplicate column name '{name}', in columns {seen[name]} and "
                f"{position}. Rename or remove one."
            )


def check_width(columns: int, place: str) -> None:
    """Refuse more columns than the limit."""
    if columns > limits.COLUMNS:
        raise InputError(
            f"{place} has {columns:,} columns, and the limit is {limits.COLUMNS:,}. "
            "People belong in rows, and items in columns."
        )
