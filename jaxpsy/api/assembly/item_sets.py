"""The items that rules name: single ones, sets of them, and each item's list of enemies."""

import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

from jaxpsy.api.assembly.counts import items_by_value
from jaxpsy.api.bank.contents import BankContents
from jaxpsy.api.joins import Join, join, quoted
from jaxpsy.api.notes import Notes, listing, placed
from jaxpsy.deferred import is_pandas
from jaxpsy.errors import InputError
from jaxpsy.io.cells import MISSING_MARKS, cell_text, folded, is_several, look_alikes

_LISTED = "enemies_listed= (--enemies-listed)"


class ItemSet(NamedTuple):
    """Several items, and what the blueprint calls them."""

    name: str
    members: list[int]


def positions(items: Sequence[str], given: Any, argument: str) -> list[int]:
    """Where the items that an argument names stand in the bank."""
    names = () if given is None else given if is_several(given) else [given]
    return _required(items, [list(map(cell_text, names))], f"{argument}= (--{argument})")[0]


def sets_of(bank: BankContents, given: Any, argument: str, notes: Notes) -> list[ItemSet]:
    """Sets of several items, from an attribute's equal values or from lists of names."""
    option = f"{argument}= (--{argument})"
    if isinstance(given, str):
        with placed(option):
            by_value = items_by_value(bank, given)
        _warn_of_values(by_value, bank.names, given, argument, notes)
        return [ItemSet(f"{given} = {v}", own) for v, own in by_value.items() if len(own) > 1]
    lists = [] if given is None else list(given) if is_several(given) else [given]
    if not all(map(is_several, lists)):
        raise InputError(
            f"{argument}= takes an attribute's name, or lists of items such as "
            f'[["q1", "q2"], ["q7", "q8"]]; got {given!r}.'
        )
    items = bank.names
    found = _required(items, [list(map(cell_text, names)) for names in lists], option)
    sets = [ItemSet(listing(items[at] for at in own), own) for own in found]
    if idle := [f"[{own.name}]" for own in sets if len(own.members) < 2]:
        notes.warn(
            f"{option}: a set of fewer than two items constrains nothing: {listing(idle)}. Add "
            "items to it, or leave it out."
        )
    return [own for own in sets if len(own.members) > 1]


def listed_enemies(bank: BankContents, given: Any, notes: Notes) -> list[ItemSet]:
    """A pair for each item and each enemy that it lists. Two enemies of one item may meet."""
    if given is None:
        return []
    items = bank.names
    known = set(map(folded, items))
    lists = {at: _names_in(cell, known) for at, cell in _cells(bank, given).items()}
    position, found = _matched(items, list(lists.values()))
    if found.spare and not position:
        raise InputError(
            f"{_LISTED} takes items' names, but the bank has no item {quoted(found.spare)}. If "
            "equal values mark the sets, give the attribute to enemies= (--enemies)."
        )
    if unknown := [name for name in found.labels if name not in position]:
        notes.warn(
            f"{_LISTED} names enemies that the bank lacks, so they constrain nothing: "
            f"{quoted(unknown)}.{found.suggestion()} Correct them, or remove them."
        )
    pairs = {
        (min(at, position[name]), max(at, position[name]))
        for at, names in lists.items()
        for name in names
        if position.get(name, at) != at
    }
    if not pairs:
        notes.warn(f"{_LISTED} constrains nothing, since no item lists another. Leave it out.")
    return [ItemSet(f"{items[one]}, {items[other]}", [one, other]) for one, other in sorted(pairs)]


def _cells(bank: BankContents, given: Any) -> dict[int, Any]:
    """What is listed for each item that has a list, by its position."""
    if isinstance(given, str):
        with placed(_LISTED):
            return {at: cell for cell, own in items_by_value(bank, given).items() for at in own}
    if not (isinstance(given, Mapping) or is_pandas(given, "Series")):
        raise InputError(
            f"{_LISTED} takes the name of an attribute whose cells list each item's enemies, or "
            f'a dict such as {{"q1": ["q2", "q7"]}}; got {given!r}.'
        )
    entries = list(given.items())
    found = join((name for name, _ in entries), bank.names, _LISTED)
    if found.spare:
        raise InputError(
            f"{_LISTED}: the bank has no item {quoted(found.spare)}.{found.suggestion()}"
        )
    return {at: entries[row][1] for at, row in found.pairs}


def _names_in(cell: Any, known: Collection[str]) -> list[str]:
    """The names in a cell such as "q2, q7", "q2 q7" or "['q2', 'q7']". A name may hold spaces."""
    if is_several(cell):
        return list(map(cell_text, cell))
    parts = [cell_text(cell)]
    for marks in (r"[,;|\n]", r"\s+", r"[/+&]"):
        pieces = ([part] if folded(part) in known else re.split(marks, part) for part in parts)
        parts = [
            piece if folded(piece) in known else piece.strip("[](){}'\" \t")
            for own in pieces
            for piece in own
        ]
    return [part.strip() for part in parts if folded(part) in known or part not in MISSING_MARKS]


def _warn_of_values(
    by_value: Mapping[str, list[int]],
    items: Sequence[str],
    attribute: str,
    argument: str,
    notes: Notes,
) -> None:
    """Of an attribute whose equal values are unlikely to be the sets that were meant."""
    shared = [len(own) > 1 for own in by_value.values()]
    start = (
        f"{argument}= (--{argument}) makes a set of the items with equal values of '{attribute}'"
    )
    idle = "" if any(shared) else " No two items share a value, so it constrains nothing."
    if _name_items(by_value, items, all(shared)):
        remedy = f"To read each cell as the item's own enemies, give '{attribute}' to {_LISTED}."
        if argument != "enemies":
            remedy = "Give each set's items one label, or give the sets as lists of items."
        notes.warn(f"{start}, but its values are items' names.{idle} {remedy}")
    elif idle:
        notes.warn(f"{start}.{idle} Give each set's items the same value, or leave it out.")
    elif alike := look_alikes(f"The attribute '{attribute}'", by_value):
        notes.warn(alike)


def _name_items(by_value: Mapping[str, list[int]], items: Sequence[str], all_shared: bool) -> bool:
    """Whether most of an attribute's values name other items than those that have them."""
    if all_shared and all(value.isdigit() for value in by_value):
        return False  # sets are numbered as often as items are
    known = set(map(folded, items))
    naming = 0
    for value, members in by_value.items():
        names = set(map(folded, _names_in(value, known))) & known
        naming += bool(names.difference(folded(items[at]) for at in members))
    return 2 * naming >= len(by_value)


def _matched(items: Sequence[str], lists: Sequence[Sequence[str]]) -> tuple[dict[str, int], Join]:
    """The position of each name in some lists that is an item's, from one join of them all."""
    found = join(dict.fromkeys(name for names in lists for name in names), items, "the rule")
    return {found.labels[row]: at for at, row in found.pairs}, found


def _required(items: Sequence[str], lists: Sequence[Sequence[str]], option: str) -> list[list[int]]:
    if not any(lists):
        return [[] for _ in lists]
    position, found = _matched(items, lists)
    if found.spare:
        raise InputError(
            f"{option}: The bank has no item {quoted(found.spare)}.{found.suggestion()}"
        )
    return [list(dict.fromkeys(position[name] for name in names)) for names in lists]
