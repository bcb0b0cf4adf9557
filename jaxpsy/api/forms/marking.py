"""What each response to a scored item earns."""

import string
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxpsy.api.bank.bank import Bank
from jaxpsy.api.bank.curves import shares
from jaxpsy.api.bank.items import Item, checked_points, family
from jaxpsy.api.bank.points import points_by_item, points_in, with_points
from jaxpsy.api.joins import join, positions_named, quoted
from jaxpsy.api.notes import Notes, counted, listing
from jaxpsy.api.responses.answer_keys import read_key
from jaxpsy.api.responses.declared import Coding, codings_of
from jaxpsy.api.responses.fixed_codings import unlike_keys
from jaxpsy.errors import InputError
from jaxpsy.io import limits
from jaxpsy.io.cells import (
    Value,
    bare,
    cell_text,
    cell_value,
    choice,
    comparable,
    is_several,
    values_of,
)

_USUAL_OPTIONS = 5
_POINTS_HEADERS = ("points", "maxpoints", "marks", "maxscore")


class Marking(NamedTuple):
    """One item's accepted responses, with the points and the model's category of each.

    Attributes:
        lowest: The category of a blank that counts as wrong.
    """

    responses: tuple[Value, ...]
    points: tuple[float, ...]
    categories: tuple[int, ...]
    lowest: int


def with_keys(bank: Bank, scored: Sequence[str], answer_key: Any) -> Bank:
    """The bank with the keys that it lacks. False takes away those of right-or-wrong items."""
    if answer_key is None:
        return bank
    if answer_key is False:
        items = [item if item.keeps_choices else replace(item, key=None) for item in bank]
        return replace(bank, items=tuple(items))
    keys = _keys_by_name(read_key(answer_key, bank.names), bank.names, scored)
    if unlike := unlike_keys(codings_of(bank), keys):
        raise InputError(
            f"The answer key disagrees with the bank on {unlike}. Correct answer_key= "
            "(--answer-key), or calibrate those items again with the right key."
        )
    items = [_keyed(item, keys.get(item.name)) for item in bank]
    if unkeyed := [i.name for i in items if i.name in scored and _lacks_key(i, keys)]:
        raise InputError(
            f"The answer key has no answer for {quoted(unkeyed)}. List each such item in the "
            "key, with a blank answer if its responses are already scored."
        )
    return replace(bank, items=tuple(items))


def _lacks_key(item: Item, keys: Mapping[str, Any]) -> bool:
    return item.categories == 2 and item.key is None and item.name not in keys


def _keys_by_name(key: Any, names: Sequence[str], scored: Sequence[str]) -> dict[str, Any]:
    if isinstance(key, list):
        for items in (names, scored):
            if len(key) == len(items):
                return dict(zip(items, key, strict=True))
        raise InputError(
            f"The answer key has {counted(len(key), 'answer')}, but the bank has "
            f"{counted(len(names), 'item')}, of which {len(scored):,} are scored. Give one for "
            "each, or name the items."
        )
    found = join(key, names, "the answer key")
    entries = list(key.values())
    return {names[at]: entries[row] for at, row in found.pairs}


def _keyed(item: Item, key: tuple[str, ...] | None) -> Item:
    if not key or item.key is not None:
        return item
    codes = item.codes if not family(item.model).ordered or item.categories > 2 else (0, 1)
    return replace(item, key=key, codes=codes, declared=())


def markings_of(
    bank: Bank, names: Sequence[str], points: Any, options: Any, zero: Any, notes: Notes
) -> tuple[Bank, list[Marking]]:
    """The scored items with the points that their categories earn, and each one's marking.

    `names` has the unscored items too, which a table of points may list.
    """
    given = _given_points(bank, names, points)
    own_options = _by_item(options, bank, names, "options= (--options)")
    own_zero = _by_item(zero, bank, names, "zero= (--zero)")
    keyed = [item for item in bank if item.key is not None and not item.keeps_choices]
    if options is not None and not keyed:
        raise InputError("options= (--options) is for items with an answer key, and none has one.")
    usual = _usual_options(keyed)
    unlikely = shares(bank, bank.population.mean - 3 * bank.population.sd)[0]
    items, markings = [], []
    for item, at_the_bottom, choices, zeros in zip(
        bank, unlikely, own_options, own_zero, strict=True
    ):
        levels = _points_by_level(item, given.get(item.name))
        worth = tuple(levels[code] for code in item.codes)
        items.append(replace(item, points=item.points if worth == item.worth else worth))
        wrong = np.array(item.scores) == min(item.scores)
        lowest = int(np.argmax(wrong * (1 + at_the_bottom[: len(wrong)])))
        marking = _marking(item, levels, choices or usual, lowest)
        markings.append(_with_zeros(marking, zeros, item.name, isinstance(zero, Mapping)))
    changed = (new.name for new, old in zip(items, bank, strict=True) if new.worth != old.worth)
    if rubrics := [name for name in changed if name not in given]:
        notes.append(f"Each code of {listing(rubrics)} is worth that many points.")
    if points is None:
        _warn_of_unused_points(bank, markings, notes)
    return replace(bank, items=tuple(items)), markings


def _given_points(bank: Bank, names: Sequence[str], points: Any) -> dict[str, Any]:
    if points is None:
        return {}
    if not (isinstance(points, str) and points in bank.attributes):
        return points_by_item(points, names)
    cells = {item.name: points_in(cell_text(item.attributes.get(points))) for item in bank}
    # One number is for a right answer. For a longer item it only states the top.
    given = {
        i.name: own for i in bank if len(own := cells[i.name]) > 1 or (own and max(i.scores) == 1)
    }
    for item in bank:
        top = max(_points_by_level(item, None).values())
        if item.name not in given and cells[item.name] not in ((), (top,)):
            raise InputError(
                f"The {points} of '{item.name}' are {cells[item.name][0]}, but its top is {top}. "
                "Give a number for each of its categories, as in '0 2 5'."
            )
    return given


def _warn_of_unused_points(bank: Bank, markings: Sequence[Marking], notes: Notes) -> None:
    for attribute in (name for name in bank.attributes if bare(name) in _POINTS_HEADERS):
        stated = (points_in(cell_text(item.attributes.get(attribute)))[-1:] for item in bank)
        triples = zip(bank.names, stated, markings, strict=True)
        if unlike := [name for name, top, own in triples if top not in ((), (max(own.points),))]:
            notes.warn(
                f"The attribute '{attribute}' gives {listing(unlike)} other points than they earn "
                f"on this form. For it to count, name it in points= (--points)."
            )


def _points_by_level(item: Item, given: Any) -> dict[Value, float]:
    """The points of each code, with those that were declared and that nobody earned."""
    levels = item.declared or item.codes
    if given is not None:
        values = tuple(given) if is_several(given) else (given,)
        if len(values) == len(levels):
            return dict(zip(levels, checked_points(values), strict=True))
        item = with_points(item, values)
    is_rubric = len(levels) > 2 and item.key is None and family(item.model).ordered
    numbered = all(isinstance(code, int | float) and code >= 0 for code in levels)
    if not item.points and is_rubric and numbered and list(levels) == sorted(levels):
        return dict(zip(levels, checked_points(levels), strict=True))
    earned = dict(zip(item.codes, item.worth, strict=True))
    if len(earned) == len(levels):
        return earned
    places = [levels.index(code) for code in item.codes]
    step = (item.worth[1] - item.worth[0]) / (places[1] - places[0])
    line = {code: item.worth[0] + step * (at - places[0]) for at, code in enumerate(levels)}
    if not np.allclose([line[code] for code in item.codes], item.worth):
        raise InputError(
            f"Nobody earned {listing(code for code in levels if code not in earned)} of "
            f"'{item.name}', so the bank has no points for that. Give points= (--points) for all "
            f"of {listing(levels)}."
        )
    return {code: cell_value(round(worth, 9)) for code, worth in line.items()}  # type: ignore[misc]


def _marking(
    item: Item, levels: Mapping[Value, float], options: Sequence[Value], lowest: int
) -> Marking:
    if item.key is not None and not item.keeps_choices:
        if strays := set(item.key).difference(map(choice, options)):
            raise InputError(
                f"The key of '{item.name}' is {listing(sorted(strays))}, but its options are "
                f"{listing(options)}. List all of them in options= (--options)."
            )
        categories = tuple(int(choice(option) in item.key) for option in options)
        points = tuple(levels[item.codes[category]] for category in categories)
        return Marking(tuple(map(comparable, options)), points, categories, lowest)
    nearest = Coding(item.codes, declared=item.declared).merged
    categories = tuple(item.codes.index(nearest.get(code, code)) for code in levels)
    responses = tuple(map(comparable, values_of(list(levels))))
    return Marking(responses, tuple(levels.values()), categories, lowest)


def _with_zeros(marking: Marking, zero: Sequence[Value], name: str, named: bool) -> Marking:
    codes = tuple(dict.fromkeys(map(comparable, zero)))
    earning = dict(zip(marking.responses, marking.points, strict=True))
    if clash := [code for code in codes if earning.get(code)]:
        remedy = "Leave it out." if named else "Give zero= by item, as in {'essay': ['BL']}."
        raise InputError(
            f"zero= (--zero) lists {listing(clash)}, which earns points on '{name}'. {remedy}"
        )
    more = tuple(code for code in codes if code not in earning)
    if len(marking.responses) + len(more) > limits.CATEGORIES:
        raise InputError(f"'{name}' has more responses than the limit of {limits.CATEGORIES}.")
    return marking._replace(
        responses=marking.responses + more,
        points=marking.points + (0,) * len(more),
        categories=marking.categories + (marking.lowest,) * len(more),
    )


def _by_item(given: Any, bank: Bank, names: Sequence[str], option: str) -> list[list[Value]]:
    """Codes for all the items, or for those that a mapping names."""
    if not isinstance(given, Mapping):
        return [_codes(given, option)] * len(bank)
    pairs = zip(positions_named(given, names, option), given.values(), strict=True)
    own = {names[at]: codes for at, codes in pairs}
    return [_codes(own.get(name), option) for name in bank.names]


def _codes(given: Any, option: str) -> list[Value]:
    if isinstance(given, str) and option.startswith("options"):
        given = given.split(",") if "," in given else list(given.replace(" ", ""))
    return values_of(given)


def _usual_options(keyed: Sequence[Item]) -> list[Value]:
    """A to E or 1 to 5, and on to the last that is a key. Other keys stand for themselves."""
    keys = values_of([entry for item in keyed for entry in item.key or ()])
    numbers = [key for key in keys if isinstance(key, int) and key < limits.CATEGORIES]
    letters = [key for key in keys if key in tuple(string.ascii_uppercase)]
    options: list[Value] = []
    if numbers:
        options += range(min(1, *numbers), max(_USUAL_OPTIONS, *numbers) + 1)
    if letters:
        last = string.ascii_uppercase.index(str(max(letters)))
        options += string.ascii_uppercase[: max(last + 1, _USUAL_OPTIONS)]
    return list(dict.fromkeys([*options, *keys]))
