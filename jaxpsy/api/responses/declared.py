"""What the user declares of the answers: their codes, missing codes and answer key."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxpsy.api.joins import positions_named
from jaxpsy.api.notes import Notes, listing
from jaxpsy.api.responses.answer_keys import Key, read_key
from jaxpsy.api.responses.answers import Answers
from jaxpsy.api.tables import Table, match_names
from jaxpsy.deferred import is_pandas, pd
from jaxpsy.errors import InputError
from jaxpsy.io import limits
from jaxpsy.io.cells import Value, comparable, values_of
from jaxpsy.io.columns import category_order


@dataclass(frozen=True)
class Coding:
    """How an item's responses become categories.

    Attributes:
        codes: The responses that mean the categories, lowest first; (0, 1) for a keyed item.
        key: The right raw choices, in capitals, if the item has an answer key.
        declared: The codes that calibration was told of, if nobody chose some of them.
        keeps_choices: Whether the codes of a keyed item are its raw choices, as a nominal item's.
    """

    codes: tuple[Value, ...]
    key: tuple[str, ...] | None = None
    declared: tuple[Value, ...] = ()
    keeps_choices: bool = False

    @property
    def right_or_wrong(self) -> bool:
        """Whether the key turns raw choices into two categories."""
        return self.key is not None and not self.keeps_choices

    @property
    def merged(self) -> dict[Value, Value]:
        """The code that each unchosen one counts as: the nearest, or the lower of two as near."""
        chosen = [at for at, code in enumerate(self.declared) if code in self.codes]
        return {
            code: self.declared[min(chosen, key=lambda other: abs(other - at))]
            for at, code in enumerate(self.declared)
            if chosen and at not in chosen
        }

    @property
    def counts_from_zero(self) -> bool:
        """Whether the responses are the categories' own numbers."""
        return self == Coding(tuple(range(len(self.codes))))


def codings_of(items: Iterable[Any]) -> dict[str, Coding]:
    """The codings of a bank's items, by name."""
    return {
        item.name: Coding(item.codes, item.key, item.declared, item.keeps_choices) for item in items
    }


class Declared(NamedTuple):
    """The options of `calibrate`, checked and matched to the columns.

    Attributes:
        names: The columns' names; a fixed item's as its bank spells it.
        items: The positions of the columns that an option treats as items.
        known: The codings of fixed items.
    """

    names: list[str]
    items: set[int]
    known: Mapping[str, Coding]
    key: dict[str, Key] | list[Key] | None
    codes: dict[str, tuple[Value, ...]]
    missing: set[Value]


def declarations(
    table: Table, known: Mapping[str, Coding], answer_key: Any, codes: Any, missing: Any
) -> Declared:
    names = list(table.names)
    for name, at in zip(known, match_names(list(known), names), strict=True):
        if at is not None:
            names[at] = name
    if is_pandas(codes, "Series") and not isinstance(codes.index, pd.RangeIndex):
        codes = codes.to_dict()
    answer_key = table.key if answer_key is None else answer_key
    key = None if answer_key is None else read_key(answer_key, names)
    named = [
        name for by_name in (known, key, codes) if isinstance(by_name, Mapping) for name in by_name
    ]
    items = {at for at in match_names(named, names) if at is not None}
    return Declared(names, items, known, key, _given_codes(codes, names), missing_codes(missing))


def with_categoricals(
    declared: Declared, table: Table, answers: Mapping[str, int], certain: set[str], notes: Notes
) -> Declared:
    """Take the codes of ordered categorical columns from their types, where none were given."""
    if not isinstance(table.columns, list):  # long data, whose columns are built on demand
        return declared
    orders = {name: values_of(category_order(table.columns[at])) for name, at in answers.items()}
    orders = {
        name: [code for code in order if comparable(code) not in declared.missing]
        for name, order in orders.items()
        if name not in declared.codes and name not in declared.known and not _rises(order)
    }
    # A few among other items describe people, unless items= chose them.
    if not orders or (2 * len(orders) < len(answers) and not set(orders) <= certain):
        return declared
    notes.append(f"Took the order of the categories from the types of {listing(orders, 5)}.")
    codes = {name: _checked_codes(order) for name, order in orders.items()}
    return declared._replace(codes=declared.codes | codes)


def with_marks(declared: Declared, table: Table, columns: Sequence[Answers]) -> Declared:
    """An export's marks are categories in their order, even as 0, 0.33 and 1, or 0 and 5."""
    codes = {
        answers.name: tuple(sorted(answers.counts))
        for answers in columns
        if answers.name in table.marks
        and answers.name not in declared.known
        and not (answers.overflows or any(isinstance(value, str) for value in answers.counts))
    }
    return declared._replace(codes=codes | declared.codes)


def _rises(codes: Sequence[Any]) -> bool:
    """Whether an order is only that of its numbers, and so says nothing."""
    return not any(isinstance(code, str) for code in codes) and list(codes) == sorted(codes)


def missing_codes(missing: Any) -> set[Value]:
    """The comparable values that `missing=` lists."""
    if isinstance(missing, dict):
        raise InputError("missing= (--missing) takes a code or a list of codes, for all items.")
    missing = np.asarray(missing).tolist() if hasattr(missing, "__array__") else missing
    return {comparable(value) for value in values_of(missing)}


def _given_codes(codes: Any, names: Sequence[str]) -> dict[str, tuple[Value, ...]]:
    """What `codes=` says of each column that it covers."""
    if codes is None:
        return {}
    if not isinstance(codes, Mapping):
        return dict.fromkeys(names, _checked_codes(codes))
    pairs = zip(positions_named(codes, names, "codes=", "the columns"), codes.values(), strict=True)
    return {names[at]: _checked_codes(own) for at, own in pairs}


def _checked_codes(given: Any) -> tuple[Value, ...]:
    if isinstance(given, str):
        given = given.split("," if "," in given else None)
    codes = values_of(given.tolist() if hasattr(given, "tolist") else given)
    if not 2 <= len(set(map(comparable, codes))) == len(codes) <= limits.CATEGORIES:
        raise InputError(
            f"codes= (--codes) takes from 2 to {limits.CATEGORIES} different responses, "
            f"lowest first; got {listing(codes) or 'none'}."
        )
    return tuple(codes)
