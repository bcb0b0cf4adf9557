"""What the user declares of the answers: their codes, missing codes and answer key."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxpsy.api.notes import listing, suggestion
from jaxpsy.api.responses.answer_keys import Key, read_key
from jaxpsy.api.tables import Table, match_names
from jaxpsy.errors import InputError
from jaxpsy.io import limits
from jaxpsy.io.cells import Value, comparable, values_of


@dataclass(frozen=True)
class Coding:
    """How an item's responses become categories.

    Attributes:
        codes: The responses that mean the categories, lowest first; (0, 1) for a keyed item.
        key: The right raw choices, in capitals, if the item has an answer key.
    """

    codes: tuple[Value, ...]
    key: tuple[str, ...] | None = None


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
    answer_key = table.key if answer_key is None else answer_key
    key = None if answer_key is None else read_key(answer_key, names)
    named = [
        name for by_name in (known, key, codes) if isinstance(by_name, Mapping) for name in by_name
    ]
    items = {at for at in match_names(named, names) if at is not None}
    return Declared(names, items, known, key, _given_codes(codes, names), missing_codes(missing))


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
    by_name = {}
    for name, at in zip(codes, match_names(list(codes), names), strict=True):
        if at is None:
            raise InputError(f"codes= names '{name}', which is no column.{suggestion(name, names)}")
        by_name[names[at]] = _checked_codes(codes[name])
    return by_name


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
