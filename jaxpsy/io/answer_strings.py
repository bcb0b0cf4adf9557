"""Strings of answers such as 01101 or BDACA, cut into one column an item."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np

from jaxpsy.deferred import pa
from jaxpsy.errors import InputError
from jaxpsy.io.cells import bare, cell_text, names_an_id
from jaxpsy.io.columns import arrow_column, as_text, compact, is_text
from jaxpsy.io.table import Table, check_width

FEWEST_EVIDENT = 5  # a shorter string may well be one number
_SAMPLE_ROWS = 200


def strings_column(table: Table) -> int | None:
    """Where a table of only ids and strings such as 01101 or BDACA has those: at −1 or −2."""
    if len(table.names) + (table.row_names is not None) != 2 or table.matrix is not None:
        return None
    samples = [arrow_column(column[:_SAMPLE_ROWS]) for column in table.columns]
    pattern = re.compile(f"[0-9A-Ha-h .*?_-]{{{FEWEST_EVIDENT},}}")
    fits = [
        is_text(sample) and all(pattern.fullmatch(x or "") for x in sample[:20].to_pylist())
        for sample in samples
    ]
    if len(fits) == 2 and fits[0] and not (table.named and names_an_id(table.names[0])):
        first, last = ([cell_text(cell) for cell in sample.to_pylist()] for sample in samples)
        if names_an_id(table.names[1]) or (fits[1] and id_comes_last(first, last)):
            return -2
    return -1 if fits[-1] else None


def id_comes_last(first: list[str], last: list[str]) -> bool:
    """Whether, of two fields, the last holds the ids and the first the answers."""
    few_characters = len(set("".join(first).upper())) < 10
    return few_characters and _look_like_ids(last) and not _look_like_ids(first)


def _look_like_ids(texts: list[str]) -> bool:
    """All different; and in order, or with one start, or of more characters than answers use."""
    texts = [text for text in texts if not is_key_label(text)]
    if len(set(texts)) < len(texts) or len(texts) < 2:
        return False
    characters = set("".join(texts).upper())
    in_order = len(texts) >= 8 and texts in (sorted(texts), sorted(texts, reverse=True))
    one_start = len(texts) >= 12 and len({text[:3] for text in texts}) == 1
    lettered = len(characters) > 6 and bool(characters - set("0123456789ABCDEFGH .*?_-X"))
    return in_order or one_start or lettered or len(characters & set("0123456789")) == 10


def is_key_label(text: object) -> bool:
    """Whether an id marks the row of right answers."""
    return bare(text) in ("key", "answerkey")


def split_strings(table: Table, position: int) -> Table:
    """The table with one column for each answer of the strings at `strings_column`."""
    strings = as_text(arrow_column(table.columns[position])).fill_null("").to_pylist()
    length = len(strings[0])
    check_width(length, table.source)
    for row, string in enumerate(strings):
        if len(string) not in (0, length):
            raise InputError(
                f"{table.place(row)}: a ragged row, with {len(string)} characters of answers "
                f"where the first has {length}. Mark missing answers with a point."
            )
    cells, name = characters_of(strings, length), table.names[position]
    ids = [at for at, other in enumerate(table.names) if other != name]
    id_names = [table.names[at] if table.named or position == -1 else "id" for at in ids]
    items = [f"item{number + 1}" for number in range(length)]
    return replace(
        table.noting(f"Read '{name}' of {table.source} as strings of {length} answers."),
        names=(*id_names, *items),
        columns=[table.columns[at] for at in ids] + [item_column(c[:, None]) for c in cells.T],
        named=False,
        frame=None,
        key=table.key and dict(zip(items, table.key.get(name, ""), strict=False)),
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
