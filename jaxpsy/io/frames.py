"""Frames and arrays to tables."""

from __future__ import annotations

from typing import Any

import numpy as np

from jaxpsy.deferred import pa, pd
from jaxpsy.errors import InputError
from jaxpsy.io.columns import arrow_column, as_text
from jaxpsy.io.table import Table, check_names, check_width


def from_pandas(frame: pd.DataFrame) -> Table:
    """A table that shares a pandas frame's memory."""
    names = tuple(str(name).strip() for name in frame.columns)
    check_names(names, "the data")
    index = frame.index
    row_names = None
    if isinstance(index, pd.MultiIndex):
        label = "_".join(str(name) for name in index.names if name is not None)
        row_names = pd.Series([" ".join(map(str, row)) for row in index], name=label or "id")
    elif index.name is not None or not pd.api.types.is_numeric_dtype(index.dtype):
        row_names = pd.Series(index.array, name="id" if index.name is None else str(index.name))
    columns = [series for _, series in frame.items()]
    return Table(names, columns, row_names=row_names, frame=frame, index=index)


def from_arrow(table: pa.Table, source: str = "the data") -> Table:
    """A table that shares an Arrow table's memory."""
    names = tuple(name.strip() for name in table.schema.names)
    check_names(names, source)
    return Table(names, [_without_views(column) for column in table.columns], source)


def _without_views(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Few Arrow functions take the string views that Polars makes."""
    if column.type == pa.string_view():
        return as_text(column)
    if pa.types.is_dictionary(column.type) and column.type.value_type == pa.string_view():
        return column.cast(pa.dictionary(pa.int32(), pa.string(), column.type.ordered))
    return column


def from_array(data: Any) -> Table:
    """A table whose columns are item1, item2, ... One dimension is one person."""
    try:
        array = np.asanyarray(data) if np.ma.isMaskedArray(data) else np.asarray(data)
    except (ValueError, TypeError) as error:
        raise InputError(f"The data must be rows of equal length ({error}).") from None
    if array.dtype.names and array.ndim == 1:
        return from_pandas(pd.DataFrame(array))
    if array.ndim not in (1, 2):
        given = f"an array of shape {array.shape}" if array.ndim else type(data).__name__
        raise InputError(
            f"The data must be a path, a data frame or an array of people by items; got {given}."
        )
    array = np.atleast_2d(array)
    check_width(array.shape[1], "the data")
    names = tuple(f"item{number}" for number in range(1, array.shape[1] + 1))
    if array.dtype.name == "bfloat16":
        array = array.astype(np.float32)
    if array.dtype.kind in "biuf":
        return Table(names, list(array.T), named=False, matrix=array)
    cells = np.ma.getdata(array).astype(object)
    cells[np.ma.getmaskarray(array)] = None
    return Table(names, [arrow_column(column) for column in cells.T], named=False, typed=False)
