"""Answer keys, in the forms that people keep them."""

import os
import re
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxpsy.api.joins import Join, find_labels, join, quoted
from jaxpsy.api.notes import Notes, counted, listing, suggestion
from jaxpsy.api.tables import Table, as_table
from jaxpsy.deferred import is_pandas, pd
from jaxpsy.errors import InputError
from jaxpsy.io.cells import Value, bare, cell_text, choice, folded, values_of
from jaxpsy.io.columns import arrow_column

Key = tuple[str, ...]
KEY_HEADERS = {"key", "keys", "answer", "answerkey", "correct", "correctanswer", "right"}
_NUMBERED = re.compile(r"(.*?)([0-9]{1,9})")
# An item holds raw choices if this share of its answers are among the keyed items' choices.
_LIKE_CHOICES = 0.95


class NumberedKey(list[Key]):
    """A key whose rows are numbered from 1, where the data's columns have other names."""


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
        return _by_label(answer_key.index, map(right_choices, answer_key), columns, None)
    if isinstance(answer_key, Mapping):
        return _by_label(answer_key, map(right_choices, answer_key.values()), columns, None)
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


def is_key_table(answer_key: Any) -> bool:
    """Whether a key is a frame or a table in a file, which can be read again."""
    if isinstance(answer_key, Table) or hasattr(answer_key, "columns"):
        return True
    is_file = isinstance(answer_key, str | os.PathLike) and os.path.isfile(answer_key)  # noqa: PTH113
    return is_file and _one_line(answer_key) is None


def _one_line(path: str | os.PathLike[str]) -> str | None:
    from jaxpsy.io.source import open_source, read_text

    with open_source(path) as source:
        is_one = re.fullmatch(rb"(?:\xef\xbb\xbf)?\s*[\w \t,;|.]+\s*", source.head)
        return read_text(source) if is_one else None


def _is_path(text: str) -> bool:
    looks_like_one = text == "-" or re.search(r"[/\\]|\w\.[a-z]{2,}$", text)
    return bool(looks_like_one) or os.path.isfile(text)  # noqa: PTH113 (Path raises on long names)


def _from_string(text: str) -> list[Key]:
    text = text.strip()
    separator = next((mark for mark in ",;\t" if mark in text), None)
    entries = text.split(separator)
    return [right_choices(entry) for entry in (entries if len(entries) > 1 else text)]


def _from_file(path: str | os.PathLike[str], columns: Sequence[str]) -> dict[str, Key] | list[Key]:
    is_file = str(path) != "-" and os.path.isfile(path)  # noqa: PTH113
    if is_file and (line := _one_line(path)) is not None:
        return _from_string(line)
    return _from_table(as_table(path), columns)


def _from_table(table: Table, columns: Sequence[str]) -> dict[str, Key] | list[Key]:
    cells = [arrow_column(column).to_pylist() for column in table.columns]
    headers = [bare(name) for name in table.names]
    keyed = [at for at, header in enumerate(headers) if header in KEY_HEADERS]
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
    if labels := find_labels(table, columns, [key_at]):
        # What filtering leaves of a frame's row numbers is no name.
        unnamed = labels.column is None and table.row_names is None
        if not unnamed or (len(cells) == 1 and set(labels.names) <= set(columns)):
            return _by_label(labels.names, entries, columns, table.place)
    if len(cells) == 1:
        return entries
    return _by_label(cells[int(key_at == 0)], entries, columns, table.place)


def _by_label(
    labels: Iterable[Any],
    entries: Iterable[Key],
    columns: Sequence[str],
    place: Callable[[int], str] | None,
) -> dict[str, Key] | list[Key]:
    by_name: dict[str, Key] = {}
    for row, (name, entry) in enumerate(zip(map(cell_text, labels), entries, strict=True)):
        if (name or entry) and by_name.setdefault(name, entry) != entry:
            raise InputError(
                f"{place(row) if place else 'answer_key='}: the answer key lists '{name}' twice. "
                "Give several right answers in one cell, as A|C."
            )
    numbers = [str(number + 1) for number in range(len(by_name))]
    if by_name and set(by_name) == set(numbers) and set(numbers).isdisjoint(columns):
        return NumberedKey(by_name[number] for number in numbers)
    return by_name


def keys_for(
    key: dict[str, Key] | list[Key],
    answers: Mapping[str, Mapping[Value, Any]],
    table: Table,
    notes: Notes,
    settled: Collection[str] = (),
) -> dict[str, Key]:
    """The key of each item that has one.

    `answers` has each item's count of each response. The `settled` items need no key, since
    something else says how they are scored.
    """
    items = list(answers)
    if isinstance(key, list):
        return {item: entry for item, entry in _in_order(key, items, notes).items() if entry}
    found = join(key, items, "the answer key")
    if not found.pairs:
        raise InputError(
            f"The answer key names {listing(key, 5) or 'nothing'}, but the items are "
            f"{listing(items, 5)}. Make the names agree."
        )
    entries = list(key.values())
    keys = {items[at]: entries[row] for at, row in found.pairs if entries[row]}
    unkeyed = {name: answers[name] for name in found.lacking if name not in settled}
    choices = {value for name in keys for value in answers[name]}
    raw = [name for name, counts in unkeyed.items() if _are_choices(counts, choices)]
    if not found.spare:  # letters without a key are refused later, with their place
        raw = [name for name in raw if not any(isinstance(value, str) for value in answers[name])]
    _report_unmatched(found, list(unkeyed), raw, table, notes)
    return keys


def _in_order(key: list[Key], items: Sequence[str], notes: Notes) -> dict[str, Key]:
    if isinstance(key, NumberedKey) and (numbers := _own_numbers(items, len(key))):
        if spare := sorted(set(range(1, len(key) + 1)).difference(numbers)):
            notes.warn(f"The answer key has numbers that match no item: {listing(spare)}.")
        return {item: key[number - 1] for item, number in zip(items, numbers, strict=True)}
    if len(key) != len(items):
        raise InputError(
            f"The answer key has {counted(len(key), 'answer')} for "
            f"{counted(len(items), 'item')} ({listing(items, 5)}). "
            "Give one for each, or choose the items with items= (--items)."
        )
    if isinstance(key, NumberedKey):
        notes.warn(
            f"The answer key numbers its rows from 1, and the items are {listing(items, 5)}, so "
            "it was taken in the items' order. To be sure of that, give it the items' names."
        )
    return dict(zip(items, key, strict=True))


def _own_numbers(items: Sequence[str], highest: int) -> list[int]:
    """The numbers of items such as q3, q1 and q2, if each has its own from 1 to `highest`."""
    parts = [found for item in items if (found := _NUMBERED.fullmatch(folded(item)))]
    numbers = [int(part[2]) for part in parts]
    alike = len({part[1] for part in parts}) == 1 and len(set(numbers)) == len(items)
    return numbers if alike and 1 <= min(numbers) <= max(numbers) <= highest else []


def _are_choices(counts: Mapping[Value, Any], choices: set[Value]) -> bool:
    """Whether answers look like the keyed items' raw choices, and not like scores."""
    among = sum(count for value, count in counts.items() if value in choices)
    return not set(counts) <= {0, 1} and among >= _LIKE_CHOICES * sum(counts.values())


def _report_unmatched(
    found: Join, unkeyed: Sequence[str], raw: Sequence[str], table: Table, notes: Notes
) -> None:
    """`raw` are those of the `unkeyed` items whose choices would stand as scores."""
    present = set(map(folded, table.names))
    absent = [name for name in found.spare if folded(name) not in present]
    remedy = "List each such item in the key, with a blank answer if it is already scored."
    if absent and raw:
        raise InputError(
            f"The answer key has no answer for {quoted(raw)}, whose responses look like raw "
            f"choices, and it names {quoted(absent)}, which {table.source} lacks."
            f"{suggestion(absent[0], raw)} Make the names agree. {remedy}"
        )
    if absent:
        others = f" It has no answer for {listing(unkeyed)}, taken as scored." * bool(unkeyed)
        notes.warn(
            f"The answer key has items that {table.source} lacks: {listing(absent)}.{others}"
            + suggestion(absent[0], unkeyed)
        )
    elif raw:
        notes.warn(
            f"The answer key has no answer for {quoted(raw)}, whose responses look like raw "
            f"choices and would count as scores. {remedy}"
        )
    elif unkeyed:
        notes.append(f"The answer key has no answer for {listing(unkeyed)}, taken as scored.")
