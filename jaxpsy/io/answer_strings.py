"""Strings of answers such as 01101 or BDACA, cut into one column an item."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np

from jaxpsy.deferred import pa
from jaxpsy.errors import InputError
from jaxpsy.io.columns import arrow_column, as_text, compact, is_text
from jaxpsy.io.table import Table, check_width

FEWEST_EVIDENT = 5  # a shorter string may well be one number


def holds_strings(table: Table) -> bool:
    """Whether a table is only an id and a column of strings such as 01101 or BDACA."""
    if len(table.names) + (table.row_names is not None) != 2 or table.matrix is not None:
        return False
    column = arrow_column(table.columns[-1])
    pattern = re.compile(f"[0-9A-Ha-h .*?_-]{{{FEWEST_EVIDENT},}}")
    return is_text(column) and all(pattern.fullmatch(x or "") for x in column[:20].to_pylist())


def split_strings(table: Table) -> Table:
    """A table for which `holds_strings` is true, with one column for each answer."""
    strings = as_text(arrow_column(table.columns[-1])).fill_null("").to_pylist()
    length = len(strings[0])
    check_width(length, table.source)
    for row, string in enumerate(strings):
        if len(string) not in (0, length):
            raise InputError(
                f"{table.place(row)}: a ragged row, with {len(string)} characters of answers "
                f"where the first has {length}. Mark missing answers with a point."
            )
    cells = characters_of(strings, length)
    note = f"Read '{table.names[-1]}' of {table.source} as strings of {length} answers."
    return replace(
        table.noting(note),
        names=(*table.names[:-1], *(f"item{number + 1}" for number in range(length))),
        columns=[*table.columns[:-1], *(item_column(cells[:, [at]]) for at in range(length))],
        named=False,
        frame=None,
    )


def characters_of(lines: list[str], width: int) -> np.ndarray:
    padded = "".join(line[:width].ljust(width) for line in lines)
    if padded.isascii():
        return np.frombuffer(padded.encode(), np.uint8).reshape(-1, width)
    return np.frombuffer(padded.encode("utf-32-le"), np.uint32).reshape(-1, width)


def item_column(characters: np.ndarray) -> pa.ChunkedArray:
    """One item's characters, of shape (people, answer_width), as a column of few values."""
    cells = np.ascontiguousarray(characters)
    size = cells.shape[1] * cells.itemsize
    encoded = pa.Array.from_buffers(pa.binary(size), len(cells), [None, pa.py_buffer(cells)])
    encoded = encoded.dictionary_encode()
    encoding = "ascii" if cells.itemsize == 1 else "utf-32-le"
    texts = [cell.decode(encoding).strip() for cell in encoded.dictionary.to_pylist()]
    labels = pa.DictionaryArray.from_arrays(encoded.indices, pa.array(texts, pa.string()))
    return compact(pa.chunked_array([labels]))
