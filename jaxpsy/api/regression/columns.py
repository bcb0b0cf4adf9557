"""The rows of a regression's table, with checks that name a fault's place."""

import re
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jaxpsy.api.notes import listing, suggestion
from jaxpsy.api.tables import Table, as_table, match_names
from jaxpsy.errors import InputError
from jaxpsy.io.columns import arrow_column

_PEEK = 200
# Text in quotes is passed over, as are the names of functions and of their arguments.
_NAMES = re.compile(
    r"""`([^`]*)`|"[^"]*"|'[^']*'|%\w*%|(?<![\w.])([^\W\d][\w.]*+)(?!\s*(?:\(|=[^=]))"""
)
_CONSTANTS = ("", "T", "F", "TRUE", "FALSE", "True", "False")


@dataclass(frozen=True)
class Rows:
    """Some rows of the user's table.

    Attributes:
        frame: The rows, with text for column names.
        positions: Where each stands in the whole table, from 0.
        locate: Names the place of a position.
        notes: What the reader had to say of the file.
        labels: The index that the whole table came with.
        booleans: The columns that were booleans until their gaps made numbers of them.
        is_excerpt: Whether they stand for a streamed file, and so tell nothing of frequencies.
    """

    frame: pd.DataFrame
    positions: np.ndarray
    locate: Callable[[int], str]
    notes: Sequence[str] = ()
    labels: pd.Index | None = None
    booleans: Collection[str] = ()
    is_excerpt: bool = False

    def __len__(self) -> int:
        return len(self.frame)

    def place(self, row: int) -> str:
        """Where the user will find one of these rows."""
        return self.locate(int(self.positions[row]))

    def select(self, columns: Iterable[str]) -> "Rows":
        """Only these columns, each of which must be there once."""
        names = list(dict.fromkeys(columns))
        rows = self.spelled_as(names)
        known = rows.frame.columns.tolist()
        counts = Counter(known)
        require_columns(names, counts)
        for name in names:
            if counts[name] > 1:
                raise InputError(f"The data have several columns named '{name}'. Rename them.")
        return rows if names == known else replace(rows, frame=rows.frame[names])

    def spelled_as(self, names: Sequence[str]) -> "Rows":
        """The rows, with these names for any columns that have them in another letter case."""
        known = self.frame.columns.tolist()
        found = zip(names, match_names(names, known), strict=True)
        renamed = {known[at]: name for name, at in found if at is not None and known[at] != name}
        if not renamed:
            return self
        booleans = [renamed.get(name, name) for name in self.booleans]
        return replace(self, frame=self.frame.rename(columns=renamed), booleans=booleans)

    def for_formula(self, formula: str) -> "Rows":
        """The rows, with their columns spelled as a formula spells them."""
        return self.spelled_as(names_in(formula, self.frame.columns.tolist()))

    def attach(self, values: Any, argument: str) -> tuple["Rows", str]:
        """An argument that is a column's name or a value for each row, as a column and its name."""
        if isinstance(values, str):
            return self, values
        if np.shape(values) != (len(self),):
            raise InputError(
                f"{argument} must be a column's name, or one value for each of the "
                f"{len(self):,} rows; it has shape {np.shape(values)}."
            )
        if isinstance(values, pd.Series) and _is_reordering(values.index, self.labels):
            values = values.loc[self.labels]
        name = f"({argument})"
        return replace(self, frame=self.frame.assign(**{name: np.asarray(values)})), name

    def take(self, wanted: np.ndarray) -> "Rows":
        """The rows where `wanted` is true."""
        if wanted.all():
            return self
        return replace(self, frame=self.frame[wanted], positions=self.positions[wanted])

    def complete(self, columns: Iterable[str]) -> np.ndarray:
        """Whether each row has a value in all of these columns."""
        present = np.ones(len(self), bool)
        for _, values in self.select(columns).frame.items():
            present &= ~values.array.isna()
        return present

    def numbers(self, name: str, values: pd.Series | None = None) -> np.ndarray:
        """A column, or values computed from the rows, as finite float64 numbers."""
        values = self.frame[name] if values is None else values
        if not is_numeric(values):
            converted = pd.to_numeric(values.astype(str), errors="coerce")
            if converted.isna().any():
                row = int(np.argmax(converted.isna().to_numpy()))
                raise InputError(
                    f"{self.place(row)}: '{name}' is '{values.iloc[row]}', which isn't a number. "
                    "Correct it, or leave the cell empty if the value is missing."
                )
            values = converted
        numbers = values.to_numpy(np.float64)
        self.require_finite(name, numbers)
        return numbers

    def require_finite(self, name: str, numbers: np.ndarray) -> None:
        """Refuse infinities, and the NaN of an impossible function such as log(−1)."""
        finite = np.isfinite(numbers)
        if not finite.all():
            row = int(np.argmin(finite))
            raise InputError(
                f"{self.place(row)}: '{name}' is {numbers[row]}, and a fit needs finite numbers "
                f"({(~finite).sum():,} of {len(self):,} rows aren't). Leave such rows out, or "
                "make the value missing."
                + (" WLE scores, unlike ML scores, are finite." if "theta" in name else "")
            )

    def nonnegative(self, name: str, role: str) -> np.ndarray:
        """A column of weights or standard errors."""
        numbers = self.numbers(name)
        if (numbers < 0).any():
            row = int(np.argmax(numbers < 0))
            raise InputError(
                f"{self.place(row)}: the {role} '{name}' is {numbers[row]:g}, and can't be "
                "negative. Correct it, or make it missing to leave the row out."
            )
        return numbers


def names_in(formula: str, columns: Collection[str]) -> list[str]:
    """Those that may be a column's in any letter case.

    Where all the others are exact, one that is taken out in another case is likelier a slip.
    """
    kept, removed = list[str](), list[str]()
    for found in _NAMES.finditer(formula):
        before, name = formula[: found.start()].rstrip(), found[1] or found[2] or ""
        if name not in _CONSTANTS:
            outermost = "~" in before and before.count("(") == before.count(")")
            (removed if outermost and before.endswith("-") else kept).append(name)
    return list(dict.fromkeys(kept if set(kept) <= set(columns) else kept + removed))


def require_columns(names: Iterable[str], known: Collection[str]) -> None:
    """Refuse a name that is no column's."""
    for name in names:
        if name not in known:
            hint = suggestion(name, known) or f" The columns are {listing(known)}."
            raise InputError(f"The data have no column '{name}'.{hint}")


def read_rows(data: Any) -> Rows:
    """Every row of a path, a frame or an array."""
    locate: Callable[[int], str]
    notes: Sequence[str]
    booleans: list[str] = []
    if isinstance(data, pd.DataFrame):
        frame, locate, notes = data, partial(_place_in_frame, data.index), ()
    else:
        table = as_table(data)
        frame, locate, notes = table.to_frame(), table.place, tuple(table.notes)
        booleans = [name for name in frame.select_dtypes(float) if _was_boolean(table, name)]
    # Names held as objects are looked up several times as fast as in Arrow.
    names = pd.Index([str(name) for name in frame.columns.tolist()], object)
    named = frame.set_axis(names, axis=1).reset_index(drop=True)
    return Rows(named, np.arange(len(frame)), locate, notes, frame.index, booleans)


def _was_boolean(table: Table, name: str) -> bool:
    if name not in table.names:
        return False
    cells = arrow_column(table.columns[table.names.index(name)][:_PEEK]).to_pylist()
    return any(str(cell).lower() in ("true", "false") for cell in cells)


def _place_in_frame(index: pd.Index, position: int) -> str:
    return f"Row {position + 1:,} (index {index[position]})"


def _is_reordering(index: pd.Index, labels: pd.Index | None) -> bool:
    return labels is not None and labels.is_unique and bool(labels.isin(index).all())


def is_numeric(values: pd.Series) -> bool:
    """Whether a column is a quantity. Booleans count as 0 and 1."""
    if values.dtype == object:
        kind = pd.api.types.infer_dtype(values)
        return kind in ("integer", "floating", "mixed-integer-float", "decimal", "boolean")
    return pd.api.types.is_numeric_dtype(values)


def is_boolean(values: Any) -> bool:
    """Whether values are true or false, in any of NumPy's and pandas' types."""
    if isinstance(values, pd.Series) and values.dtype == object:
        return pd.api.types.infer_dtype(values) == "boolean"
    return getattr(getattr(values, "dtype", None), "kind", "") == "b"
