"""Tables to CSV, Excel, Parquet and JSON, whole or a batch at a time."""

import csv
import gzip
import io
import itertools
import json
import math
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, Any

import pandas as pd
import pyarrow as pa

from jaxpsy.errors import InputError, MarkedTextWarning
from jaxpsy.io import limits
from jaxpsy.io.columns import arrow_column
from jaxpsy.io.formula_cells import marked
from jaxpsy.io.json_files import plain
from jaxpsy.io.output import FilePath, atomic_write

_FORMATS = (".csv", ".csv.gz", ".tsv", ".txt", ".xlsx", ".parquet", ".json")
_SHEET_ROWS, _SHEET_COLUMNS = 1_048_576, 16_384
_EXACT_DIGITS = 15  # Excel keeps no more of a number
_PEEK = 2000


def table_format(path: FilePath) -> str:
    """The extension that decides how a table is written; an unknown one is an InputError."""
    for extension in _FORMATS:
        if str(path).lower().endswith(extension):
            return extension
    raise InputError(
        f"Can't tell a format from the name {path}. End it in one of {', '.join(_FORMATS)}."
    )


def write_table(frame: pd.DataFrame, path: FilePath, inputs: Iterable[object] = ()) -> None:
    """Write a table atomically, in the format that its extension names.

    Args:
        frame: The table. Its index is written only if it has a name.
        path: A name ending in .csv, .csv.gz, .tsv, .txt, .xlsx, .parquet or .json.
        inputs: Paths that must not be overwritten.
    """
    write_batches([frame], path, inputs)


def write_batches(
    frames: Iterable[pd.DataFrame], path: FilePath, inputs: Iterable[object] = ()
) -> None:
    """Like `write_table`, for one or more frames with the same columns, held one at a time."""
    extension = table_format(path)
    with atomic_write(path, inputs) as temporary:
        if extension == ".xlsx":
            _write_excel(map(_arrow_table, frames), temporary)
        elif extension == ".parquet":
            _write_parquet(map(_arrow_table, frames), temporary)
        elif extension == ".json":
            _write_records(map(_arrow_table, frames), temporary)
        else:
            opener: Any = gzip.open if extension == ".csv.gz" else open
            with opener(temporary, "wb") as stream:
                write_delimited(frames, stream, "," if ".csv" in extension else "\t")


def write_delimited(
    frames: Iterable[pd.DataFrame], stream: IO[bytes], delimiter: str = ","
) -> None:
    """Write frames as UTF-8 text under one header, with every digit of every number.

    Warns:
        DataWarning: Once, if text had to be marked so that a spreadsheet won't run it.
    """
    from pyarrow import csv as arrow_csv

    def rendered(table: pa.Table, quoting: str) -> pa.Buffer:
        sink = pa.BufferOutputStream()
        options = arrow_csv.WriteOptions(
            include_header=False, delimiter=delimiter, quoting_style=quoting
        )
        arrow_csv.write_csv(table, sink, options)
        return sink.getvalue()

    example = None
    for position, (table, formula) in enumerate(map(marked, map(_arrow_table, frames))):
        example = example or formula
        if position == 0:
            header = io.StringIO()
            csv.writer(header, delimiter=delimiter, lineterminator="\n").writerow(
                table.schema.names
            )
            stream.write(header.getvalue().encode())
        try:
            stream.write(rendered(_repeated_numbers_as_text(table), "none"))
        except pa.ArrowInvalid:  # some cell holds a delimiter, a quote or a line end
            stream.write(rendered(table, "needed"))
    if example:
        warnings.warn(
            f"A spreadsheet would run text such as {example[:40]!r} as a formula, so it was "
            "written with an apostrophe in front, which jaxpsy takes off when it reads the file. "
            "For other programs, .xlsx, .parquet and .json hold the text unchanged.",
            MarkedTextWarning,
            stacklevel=2,
        )


def _repeated_numbers_as_text(table: pa.Table) -> pa.Table:
    """Spelling out a float is slow, and a column read off a conversion table has only a few."""
    for position, column in enumerate(table.columns):
        first = column[:_PEEK]
        if pa.types.is_floating(column.type) and 4 * len(first.unique()) < len(first):
            coded = column.combine_chunks().dictionary_encode()
            text = coded.dictionary.cast(pa.string()).take(coded.indices)
            table = table.set_column(position, table.schema.names[position], text)
    return table


def _arrow_table(frame: pd.DataFrame) -> pa.Table:
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index()
    columns = [arrow_column(series) for _, series in frame.items()]
    columns = [
        column.cast(column.type.value_type) if pa.types.is_dictionary(column.type) else column
        for column in columns
    ]
    return pa.table(columns, names=[str(name) for name in frame.columns])


def _rows(table: pa.Table) -> Iterator[tuple[Any, ...]]:
    for batch in table.to_batches(max_chunksize=10_000):
        yield from zip(*(column.to_pylist() for column in batch.columns), strict=True)


def _write_parquet(tables: Iterator[pa.Table], path: Path) -> None:
    from pyarrow import parquet

    first = next(tables)
    with parquet.ParquetWriter(path, first.schema) as writer:
        for table in itertools.chain([first], tables):
            writer.write_table(table.cast(first.schema))


def _write_records(tables: Iterator[pa.Table], path: Path) -> None:
    with path.open("w", encoding="utf-8") as stream:
        stream.write("[")
        separator = "\n"
        for table in tables:
            names = table.schema.names
            for row in _rows(table):
                record = dict(zip(names, plain(row), strict=True))
                stream.write(separator + json.dumps(record, ensure_ascii=False, default=str))
                separator = ",\n"
        stream.write("\n]\n")


def _write_excel(tables: Iterator[pa.Table], path: Path) -> None:
    import xlsxwriter

    try:
        with xlsxwriter.Workbook(path, {"constant_memory": True}) as workbook:
            sheet, written = workbook.add_worksheet(), 0
            sheet.freeze_panes(1, 0)
            for table in tables:
                header = [] if written else [table.schema.names]
                rows = written + len(header) + table.num_rows
                if rows > _SHEET_ROWS or table.num_columns > _SHEET_COLUMNS:
                    raise InputError(
                        f"An Excel sheet holds {_SHEET_ROWS:,} rows and {_SHEET_COLUMNS:,} "
                        "columns, and this table is larger. Write .csv or .parquet."
                    )
                for row, cells in enumerate(itertools.chain(header, _rows(table)), written):
                    for column, cell in enumerate(cells):
                        _write_cell(sheet, row, column, cell)
                written = rows
    except xlsxwriter.exceptions.FileCreateError as error:
        raise OSError(str(error)) from None


def _write_cell(sheet: Any, row: int, column: int, cell: Any) -> None:
    """Each type has its own call, since `sheet.write` would take "=1+1" for a formula."""
    if cell is None:
        return
    if isinstance(cell, bool):
        sheet.write_boolean(row, column, cell)
    elif (isinstance(cell, float) and math.isfinite(cell)) or (
        isinstance(cell, int) and abs(cell) < 10**_EXACT_DIGITS
    ):
        sheet.write_number(row, column, cell)
    elif len(text := str(cell)) > limits.CELL_CHARACTERS:
        raise InputError(f"Row {row + 1} has text too long for Excel. Write .csv or .parquet.")
    elif text.startswith("<r>") and text.endswith("</r>"):  # xlsxwriter would take it for markup
        sheet.write_rich_string(row, column, text[:1], text[1:2], text[2:])
    else:
        sheet.write_string(row, column, text)
