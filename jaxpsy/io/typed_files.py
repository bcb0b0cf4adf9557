"""Formats that record their columns' types: Parquet, SPSS and JSON records."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxpsy.errors import InputError
from jaxpsy.io.cells import cell_value
from jaxpsy.io.columns import arrow_column
from jaxpsy.io.frames import from_arrow, from_pandas
from jaxpsy.io.source import Source
from jaxpsy.io.table import Table

_PANDAS_INDEX = "__index_level_0__"


def read_parquet(source: Source, batch_bytes: int | None) -> Iterator[Table]:
    """The table in a Parquet file: whole, or in batches of about `batch_bytes`."""
    from pyarrow import parquet

    try:
        with parquet.ParquetFile(source.seekable()) as file:
            rows, first_row = file.metadata.num_rows, 0
            size = max(1, (batch_bytes or 0) // (2 * max(1, len(file.schema_arrow))))
            for batch in file.iter_batches(size) if batch_bytes and rows else [file.read()]:
                batch.validate(full=True)
                table = _with_pandas_index(pa.table(batch), source.name)
                yield replace(table, path=source.path, first_row=first_row)
                first_row += batch.num_rows
    except InputError:
        raise
    except (pa.ArrowException, OSError, ValueError) as error:
        raise InputError(f"{source.name} is a damaged Parquet file ({error}).") from None


def _with_pandas_index(columns: pa.Table, source: str) -> Table:
    if _PANDAS_INDEX not in columns.schema.names:
        return from_arrow(columns, source)
    index = columns[_PANDAS_INDEX].to_pandas().rename("id")
    table = from_arrow(columns.drop_columns(_PANDAS_INDEX), source)
    return table if pd.api.types.is_numeric_dtype(index) else replace(table, row_names=index)


def read_spss(source: Source) -> Table:
    """The table in a .sav or .zsav file, as codes, with its declared missing values missing."""
    try:
        import pyreadstat
    except ImportError:
        raise InputError(
            f"{source.name} is an SPSS file. To read it, run: pip install pyreadstat"
        ) from None
    try:
        frame, described = pyreadstat.read_sav(source.seekable())
    except Exception as error:
        raise InputError(f"{source.name} is a damaged SPSS file ({error}).") from None
    labels = {
        name: {value: text for code, text in own.items() if (value := cell_value(code)) is not None}
        for name, own in described.variable_value_labels.items()
    }
    return replace(_from_file(frame, source), labels=labels)


def table_from_json(document: Any, source: Source) -> Table:
    """The table in a list of records, a list of rows, or an object of equally long columns."""
    if isinstance(document, dict) and "format_version" in document:
        raise InputError(f"{source.name} is a saved bank or model, where a table is needed.")
    members = list(document.values()) if isinstance(document, dict) else document
    shapes = {type(member) for member in members} if isinstance(members, list) else set()
    is_records = isinstance(document, list) and shapes == {dict}
    if not is_records and not (shapes == {list} and len(set(map(len, members))) == 1):
        raise InputError(
            f"{source.name} holds JSON that isn't a table. "
            "Give a list of records, or an object of equally long columns."
        )
    table = _from_file(pd.DataFrame(document, dtype=object), source)
    if isinstance(document, list) and not is_records:
        names = tuple(f"item{number}" for number in np.arange(len(table.names)) + 1)
        return replace(table, names=names, named=False)
    return table


def _from_file(frame: pd.DataFrame, source: Source) -> Table:
    table = from_pandas(frame)
    columns = [arrow_column(column) for column in table.columns]
    return replace(
        table, columns=columns, frame=None, index=None, source=source.name, path=source.path
    )
