"""The one set of rules for the labels of groups, clusters and strata.

Spaces around a label don't count, and 1, 1.0 and "1" are one label. An empty cell, NaN and marks
such as NA are blank. Labels that differ only in letter case or inner spaces are likely a slip.
"""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import Annotated, Any, NamedTuple

import numpy as np

from jaxpsy.api.notes import Notes, counted, listing, suggestion
from jaxpsy.api.sample.columns import PersonColumn
from jaxpsy.deferred import is_pandas, pd
from jaxpsy.errors import InputError
from jaxpsy.io.cells import Value, cell_value, comparable

_PLURALS = {"group": "groups", "cluster": "clusters", "stratum": "strata"}
_LONG_WHOLE_NUMBER = re.compile(r"[+-]?[0-9]{16,}")


class Labels(NamedTuple):
    """The distinct labels, and each person's number among them; −1 means a blank."""

    names: list[Value]
    numbers: Annotated[np.ndarray, "people"]

    def starting_with(self, first: Value) -> Labels:
        """The same labels, with one of them moved to the front."""
        order = sorted(range(len(self.names)), key=lambda at: self.names[at] != first)
        numbers = np.append(np.argsort(order), -1).astype(np.int32)[self.numbers]
        return Labels([self.names[at] for at in order], numbers)


def label_of(cell: Any) -> Value | None:
    """What a cell stands for, or None for a blank."""
    # As floating-point numbers, long ids would run together.
    if isinstance(cell, str) and _LONG_WHOLE_NUMBER.fullmatch(cell.strip()):
        return int(cell)
    return cell_value(cell)


def distinct_cells(column: PersonColumn) -> tuple[Annotated[np.ndarray, "people"], list[Any]]:
    """Each person's number among the cells as they are spelled, or −1 for a gap; and those."""
    cells = column.cells
    if not (is_pandas(cells, "Series") or isinstance(cells, np.ndarray)):
        cells = cells.to_pandas(integer_object_nulls=True)
    try:
        codes, distinct = pd.factorize(cells)
    except TypeError:
        raise InputError(
            f"'{column.name}' holds lists or the like. Give one number or word for each person."
        ) from None
    return codes, list(distinct)


def labels_in(column: PersonColumn) -> Labels:
    """The labels in sorted order, numbers first, with nothing checked."""
    codes, cells = distinct_cells(column)
    values = [*_decimals_apart(cells, list(map(label_of, cells))), None]
    names = sorted({v for v in values if v is not None}, key=lambda v: (isinstance(v, str), v))
    numbers: dict[Value | None, int] = {name: number for number, name in enumerate(names)}
    return Labels(names, np.array([numbers.get(value, -1) for value in values], np.int32)[codes])


def _decimals_apart(cells: list[Any], values: list[Value | None]) -> list[Value | None]:
    """The texts "1.1" and "1.10" may be a school's first and tenth classes, so they stay texts."""
    spellings: dict[float, set[str]] = {}
    for cell, value in zip(cells, values, strict=True):
        if isinstance(cell, str) and isinstance(value, float):
            spellings.setdefault(value, set()).add(cell.strip())
    several = {value for value, texts in spellings.items() if len(texts) > 1}
    pairs = zip(cells, values, strict=True)
    return [str(cell).strip() if value in several else value for cell, value in pairs]


def _key(label: Any) -> Value | None:
    """What look-alikes have in common."""
    value = label_of(label)
    return None if value is None else comparable(value)


def read_labels(column: PersonColumn, kind: str, notes: Notes, strict: bool = True) -> Labels:
    """The labels of a `kind`: "group", "cluster" or "stratum".

    `strict` refuses blanks and look-alikes. Otherwise they get a warning, look-alikes count as
    different, and the caller leaves out the people who have no label.
    """
    labels = labels_in(column)
    if strict:
        refuse_blanks(labels, column, kind)
    elif lacking := int(np.count_nonzero(labels.numbers < 0)):
        people = counted(lacking, "person", "people")
        notes.warn(
            f"Left out of the groups: {people} with no label."
            if kind == "group"
            else f"Left out: {people} with no {kind} in '{column.name}'. Fill it in to keep them."
        )
    check_spellings(labels, column, kind, None if strict else notes)
    return labels


def refuse_blanks(labels: Labels, column: PersonColumn, kind: str) -> None:
    if len(gaps := np.flatnonzero(labels.numbers < 0)):
        raise InputError(
            f"{column.place(int(gaps[0]))}: the {kind} is missing in '{column.name}', as it is for "
            f"{counted(len(gaps), 'person', 'people')} in all. Fill it in, or remove those rows."
        )


def check_spellings(labels: Labels, column: PersonColumn, kind: str, notes: Notes | None) -> None:
    """Warn of labels that differ only in letter case or spaces; without `notes`, refuse them."""
    spellings: dict[Value | None, Value] = {}
    for name in labels.names:
        if (other := spellings.setdefault(_key(name), name)) == name:
            continue
        how = (
            "letter case or spaces" if isinstance(_key(name), str) else "how the number is written"
        )
        text = (
            f"The {_PLURALS[kind]} '{other}' and '{name}' in '{column.name}' differ only in {how}. "
            "Spell them alike if they are one, or rename one."
        )
        if notes is None:
            raise InputError(text)
        notes.warn(f"{text} As they are, they count as two.")
        return


def group_named(name: Any, known: Iterable[Value], lack: str) -> Value:
    """The known label that a name stands for, so that 36 matches "36"."""
    known = list(known)
    alike = [one for one in known if _key(one) == _key(name)]
    if not alike:
        raise InputError(f"{lack} {name!r}, only {listing(known)}." + suggestion(name, known))
    return next((one for one in alike if one in (label_of(name), name)), alike[0])
