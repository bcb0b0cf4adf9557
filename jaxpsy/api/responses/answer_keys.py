"""Answer keys, in the forms that people keep them."""

import os
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxpsy.api.notes import listing
from jaxpsy.api.tables import Table, as_table
from jaxpsy.deferred import is_pandas, pd
from jaxpsy.errors import InputError
from jaxpsy.io.cells import bare, cell_text, choice, values_of
from jaxpsy.io.columns import arrow_column

Key = tuple[str, ...]
_KEY_HEADERS = {"key", "keys", "answer", "answerkey", "correct", "correctanswer", "right"}
_ITEM_HEADERS = {"item", "items", "itemid", "itemname", "question", "name", "id"}


def right_choices(entry: Any) -> Key:
    """One item's right choices. Several are a list, or text such as "A|C"; none is empty."""
    if isinstance(entry, str):
        entry = re.split(r"[|;,]", entry) if entry.strip() else ()
        if len(entry) == 1 and all(len(word) == 1 for word in entry[0].split()):
            entry = entry[0].split()
    return tuple(dict.fromkeys(map(choice, values_of(entry))))


def read_key(answer_key: Any, columns: Sequence[str]) -> dict[str, Key] | list[Key]:
    """A key by item name, or in the items' order. `columns` are the names in the data."""
    if isinstance(answer_key, str) and not _is_path(answer_key):
        return _from_string(answer_key)
    if is_pandas(answer_key, "Series") and not isinstance(answer_key.index, pd.RangeIndex):
        answer_key = answer_key.to_dict()
    if isinstance(answer_key, Mapping):
        return {str(name): right_choices(entry) for name, entry in answer_key.items()}
    if isinstance(answer_key, str | os.PathLike):
        return _from_file(answer_key, columns)
    if isinstance(answer_key, Table) or hasattr(answer_key, "columns"):
        return _from_table(as_table(answer_key), columns)
    if hasattr(answer_key, "__array__"):
        answer_key = np.asarray(answer_key).ravel().tolist()
    if not isinstance(answer_key, Sequence):
        raise InputError(
            "answer_key= takes a path, a frame, {item: answer}, a list or a string such as "
            f"'ABDC'; got {type(answer_key).__name__}."
        )
    return [right_choices(entry) for entry in answer_key]


def _is_path(text: str) -> bool:
    looks_like_one = text == "-" or re.search(r"[/\\]|\w\.[a-z]{2,}$", text)
    return bool(looks_like_one) or os.path.isfile(text)  # noqa: PTH113 (Path raises on long names)


def _from_string(text: str) -> list[Key]:
    text = text.strip()
    separator = next((mark for mark in ",;\t" if mark in text), None)
    entries = text.split(separator)
    return [right_choices(entry) for entry in (entries if len(entries) > 1 else text)]


def _from_file(path: str | os.PathLike[str], columns: Sequence[str]) -> dict[str, Key] | list[Key]:
    if str(path) != "-" and os.path.isfile(path):  # noqa: PTH113
        from jaxpsy.io.source import open_source, read_text

        with open_source(path) as source:
            if re.fullmatch(rb"(?:\xef\xbb\xbf)?\s*[\w \t,;|.]+\s*", source.head):
                return _from_string(read_text(source))
    return _from_table(as_table(path), columns)


def _from_table(table: Table, columns: Sequence[str]) -> dict[str, Key] | list[Key]:
    cells = [arrow_column(column).to_pylist() for column in table.columns]
    headers = [bare(name) for name in table.names]
    named = [at for at, header in enumerate(headers) if header in _ITEM_HEADERS]
    keyed = [at for at, header in enumerate(headers) if header in _KEY_HEADERS]
    if len(table) == 1 and not keyed:  # one row under the items' names
        entries = [right_choices(column[0]) for column in cells]
        return dict(zip(table.names, entries, strict=True)) if table.named else entries
    if len(keyed) > 1 or (not keyed and len(cells) > 2):
        raise InputError(
            f"The answer key in {table.source} needs a column 'item' and one column 'key'. "
            f"It has {listing(table.names)}."
        )
    key_at = keyed[0] if keyed else len(cells) - 1
    entries = [right_choices(cell) for cell in cells[key_at]]
    others = [at for at in (*named, *range(len(cells))) if at != key_at]
    labels = cells[others[0]] if others else table.row_names
    names = [] if labels is None else [cell_text(label) for label in labels]
    if names == [str(number + 1) for number in range(len(names))] and "1" not in columns:
        return entries
    by_name: dict[str, Key] = {}
    for row, (name, entry) in enumerate(zip(names, entries, strict=True)):
        if by_name.setdefault(name, entry) != entry:
            raise InputError(
                f"{table.place(row)}: the answer key lists '{name}' twice. "
                "Give several right answers in one cell, as A|C."
            )
    return by_name
