"""Chooses a file's reader by its first bytes, whatever its name."""

import re
from collections.abc import Iterator
from typing import Any

from jaxpsy.errors import InputError, warn
from jaxpsy.io.extra_rows import as_export
from jaxpsy.io.options import ReadOptions
from jaxpsy.io.output import FilePath
from jaxpsy.io.source import BLOCK_BYTES, Source, open_source, read_text
from jaxpsy.io.table import Table

_SIGNATURES = {
    b"PK\x03\x04": "workbook",
    b"\xd0\xcf\x11\xe0": "workbook",
    b"PAR1\x15": "parquet",
    b"$FL2": "spss",
    b"$FL3": "spss",
}
_OF_GRIDS = ("decimal", "header", "skip")
_OF_LINES = ("delimiter", "encoding", "id_width", "answers_start", "answer_width", "id_start")
# What messages call each kind of file, and the options that its reader takes.
_KINDS = {
    "text": ("a text file", _OF_GRIDS + _OF_LINES),
    "workbook": ("a workbook", (*_OF_GRIDS, "sheet")),
    "json": ("a JSON file", ("encoding",)),
    "parquet": ("a Parquet file", ()),
    "spss": ("an SPSS file", ()),
}


def file_kind(source: Source) -> str:
    """One of workbook, parquet, spss, json and text."""
    for signature, kind in _SIGNATURES.items():
        if source.head.startswith(signature):
            return kind
    start = source.head.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n")
    if re.match(rb'\{\s*["}]|\[\s*[\[{\]]', start) or source.name.lower().endswith(".json"):
        return "json"
    return "parquet" if source.head.startswith(b"PAR1") and b"\0" in source.head else "text"


def read_source(
    source: Source, options: ReadOptions, batch_bytes: int | None = None
) -> Iterator[Table]:
    """An open source's table, whole or in batches."""
    kind = file_kind(source)
    name, taken = _KINDS[kind]
    notes = []
    if unused := options.given(apart_from=("long", *taken)):
        verb, them = ("has", "it") if len(unused) == 1 else ("have", "them")
        reason = f"{source.name} is {name}"
        notes.append(f"{', '.join(unused)} {verb} no effect, since {reason}. Leave {them} out.")
        warn(notes[0])
    for table in _tables(kind, source, options, batch_bytes):
        yield table.noting(*notes)


def _tables(
    kind: str, source: Source, options: ReadOptions, batch_bytes: int | None
) -> Iterator[Table]:
    """Each reader is imported only if needed."""
    if kind == "text":
        from jaxpsy.io.formula_cells import unmarked
        from jaxpsy.io.text import read_text_table

        yield from unmarked(read_text_table(source, options, batch_bytes))
    elif kind == "workbook":
        from jaxpsy.io.excel import read_workbook

        yield read_workbook(source, options)
    else:
        from jaxpsy.io import json_files, typed_files

        if kind == "parquet":
            yield from map(as_export, typed_files.read_parquet(source, batch_bytes))
        elif kind == "spss":
            yield as_export(typed_files.read_spss(source))
        else:
            document = json_files.parse_json(read_text(source, options.encoding), source.name)
            yield typed_files.table_from_json(document, source)


def file_tables(
    path: FilePath, options: ReadOptions, batch_bytes: int | None = None
) -> Iterator[Table]:
    """Like `read_source`, for a file, or standard input for "-"."""
    with open_source(path) as source:
        yield from read_source(source, options, batch_bytes)


def read_batches(
    path: FilePath, *, batch_bytes: int = BLOCK_BYTES, **options: Any
) -> Iterator[Table]:
    """A file's rows as consecutive tables, for files larger than memory.

    Text and Parquet are streamed, with the layout inferred once; other formats come as one table.
    Each table names places by their position in the whole file.

    Args:
        path: The file, or "-" for standard input.
        batch_bytes: About how much text, or its equal in Parquet rows, makes a batch.
        **options: Those of `read_table`, except `long`.
    """
    from jaxpsy.io.long import evident_long_columns

    reading = ReadOptions(**options)
    for position, table in enumerate(file_tables(path, reading, batch_bytes)):
        if position == 0 and (reading.long or evident_long_columns(table)):
            raise InputError(
                f"{table.source} holds long data, which can't be read in batches, since "
                "a person's answers may stand anywhere. Read it whole with read_table."
            )
        yield table
