"""An option that is a column's name or a value for each person, as one column."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxpsy.api.tables import Table, find_columns
from jaxpsy.deferred import is_pandas, pd
from jaxpsy.errors import InputError


@dataclass(frozen=True)
class PersonColumn:
    """A cell for each person.

    Attributes:
        name: What messages call it.
        cells: As a `Table` holds a column.
        place: Names the place of a row.
        decimal: The decimal mark of the file that it came from, if that is known.
    """

    name: str
    cells: Any
    place: Callable[[int], str]
    decimal: str | None = None

    def weights(self) -> np.ndarray:
        """The cells as finite numbers that aren't negative, and aren't all zero."""
        table = Table(
            (self.name,), [self.cells], decimal=self.decimal, locate=lambda row, _: self.place(row)
        )
        weights = np.asarray(table.numbers(0), np.float64)
        if not (usable := np.isfinite(weights) & (weights >= 0)).all():
            row = int(usable.argmin())
            found = "missing" if np.isnan(weights[row]) else f"{weights[row]:g}"
            raise InputError(
                f"{self.place(row)}: the weight in '{self.name}' is {found}. Weights must be "
                "finite, and can't be negative: correct it, or give 0 to leave the person out."
            )
        if not weights.any():
            raise InputError(
                f"All the weights in '{self.name}' are zero. At least one must be positive."
            )
        return weights


def option(name: str) -> str:
    """An argument with its flag, for messages."""
    return f"{name}= (--{name.replace('_', '-')})"


def column_at(table: Table, position: int) -> PersonColumn:
    return PersonColumn(
        table.names[position],
        table.columns[position],
        lambda row: table.place(row, position),
        table.decimal,
    )


def column_of(table: Table, given: Any, name: str) -> PersonColumn:
    """The column that the option `name` stands for."""
    if isinstance(given, str):
        return column_at(table, find_columns(table, [given], option(name))[0])
    if np.shape(given) != (len(table),):
        raise InputError(
            f"{name}= must be a column's name, or one value for each of the {len(table):,} "
            f"rows; its shape is {np.shape(given)}."
        )
    if is_pandas(given, "Series"):
        cells = in_order_of(given, table.index)
    else:
        # NumPy would make text of a list's numbers and gaps, if any entry were text.
        cells = pd.Series(list(given) if isinstance(given, list | tuple) else np.asarray(given))
    return PersonColumn(f"({name})", cells, lambda row: _place_of_row(table, row))


def in_order_of(values: pd.Series, index: pd.Index | None) -> pd.Series:
    """A Series goes by its index where that is the data's own, in another order."""
    if index is None or values.index.equals(index) or len(values) != len(index):
        return values
    return values.loc[index] if index.is_unique and index.isin(values.index).all() else values


def table_about(
    frame: pd.DataFrame | None, people: int, index: pd.Index | None, place: Callable[[int], str]
) -> Table:
    """The columns about people, if there are any, once the rest of the data has been coded."""
    columns = {} if frame is None else dict(frame.items())
    columns = columns or {"(row)": pd.Series(np.arange(people))}
    return Table(
        tuple(columns), list(columns.values()), index=index, locate=lambda row, _: place(row)
    )


def _place_of_row(table: Table, row: int) -> str:
    return table.locate(row, 0) if table.locate else table.place(row)
