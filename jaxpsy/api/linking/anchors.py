"""Which items of two banks are the same items."""

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxpsy.api.bank.bank import Bank
from jaxpsy.api.bank.items import Item, model_name, off_the_unit
from jaxpsy.api.notes import Notes, listing, suggestion
from jaxpsy.errors import InputError
from jaxpsy.io.cells import comparable

_LEAVE_OUT = "Leave them out with exclude= (--exclude)"


class Pair(NamedTuple):
    """One anchor, as each bank has it."""

    new: Item
    old: Item

    @property
    def name(self) -> str:
        same = self.new.name == self.old.name
        return self.new.name if same else f"{self.new.name} = {self.old.name}"


def match_anchors(new: Bank, old: Bank, anchors: Any, exclude: Any, notes: Notes) -> list[Pair]:
    """The anchors asked for, or every name that both banks have; checked to be comparable."""
    names = _common_names(new, old, notes) if anchors is None else _given_names(anchors)
    _require_items([ours for ours, _ in names], new, "new")
    _require_items([theirs for _, theirs in names], old, "old")
    pairs = _without([Pair(new[ours], old[theirs]) for ours, theirs in names], exclude)
    astray = _shifted_unlike_the_rest(pairs)
    found = {pair.name: _difference(pair, astray.get(pair.name, False)) for pair in pairs}
    if faults := [f"{name} ({fault})" for name, fault in found.items() if fault]:
        raise InputError(
            f"Some anchors differ between the new bank and the old: {listing(faults)}. "
            f"{_LEAVE_OUT}, or calibrate both banks with the same model and codes."
        )
    if relabelled := [pair.name for pair in pairs if _relabelled(pair) or pair.name in astray]:
        notes.warn(
            f"The banks have different codes for {listing(relabelled)}, or codes shifted unlike "
            "the other anchors'. Their categories were matched in order, lowest first."
        )
    if reversed_ := [pair.name for pair in pairs if _slope(pair.new) * _slope(pair.old) < 0]:
        notes.warn(
            f"The slopes of {listing(reversed_)} differ in sign between the banks, as when an item "
            f"is keyed differently. {_LEAVE_OUT}, or correct the key."
        )
    return pairs


def as_names(names: Any, argument: str) -> list[str]:
    """One name or several, as a list."""
    if isinstance(names, str):
        return [names]
    if not isinstance(names, Iterable):
        raise InputError(f"{argument} must be item names, not {names!r}.")
    return [str(name) for name in names]


def _common_names(new: Bank, old: Bank, notes: Notes) -> list[tuple[str, str]]:
    unmatched = {name.strip().casefold(): name for name in old.names if name not in new}
    near = [
        f"'{name}' and '{unmatched[name.strip().casefold()]}'"
        for name in new.names
        if name not in old and name.strip().casefold() in unmatched
    ]
    hint = f" These differ only in letter case or spaces: {listing(near, 5)}." if near else ""
    remedy = "Pair items with anchors={new name: old name} (--anchors NEW=OLD)."
    if not (common := [(name, name) for name in new.names if name in old]):
        raise InputError(
            f"The banks have no common items. The new one has {listing(new.names, 5)}; the old "
            f"one has {listing(old.names, 5)}.{hint} {remedy}"
        )
    if near:
        notes.warn(f"Some items with nearly the same name weren't used as anchors.{hint} {remedy}")
    return common


def _given_names(anchors: Any) -> list[tuple[str, str]]:
    if isinstance(anchors, Mapping):
        names = [(str(ours), str(theirs)) for ours, theirs in anchors.items()]
    else:
        names = [(name, name) for name in as_names(anchors, "anchors")]
    if not names:
        raise InputError("The list of anchors is empty. Omit it to use every common item.")
    return names


def _require_items(names: list[str], bank: Bank, side: str) -> None:
    if absent := [name for name in names if name not in bank]:
        raise InputError(
            f"The {side} bank lacks these anchors: {listing(absent)}."
            + suggestion(absent[0], bank.names)
        )
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(f"The anchors name {listing(repeated)} of the {side} bank more than once.")


def _without(pairs: list[Pair], exclude: Any) -> list[Pair]:
    excluded = [] if exclude is None else as_names(exclude, "exclude")
    names = [pair.new.name for pair in pairs]
    if unknown := [name for name in excluded if name not in names]:
        raise InputError(
            f"Can't exclude {listing(unknown)}: the new bank's anchors are {listing(names)}."
            + suggestion(unknown[0], names)
        )
    if not (kept := [pair for pair in pairs if pair.new.name not in excluded]):
        raise InputError(f"Excluding {listing(excluded)} leaves no anchors.")
    return kept


def _difference(pair: Pair, lost_an_end: bool) -> str | None:
    new, old = pair
    if off_the_unit(new.model) != off_the_unit(old.model):
        return f"{model_name(new.model)} against {model_name(old.model)}"
    if new.categories != old.categories:
        return f"{new.categories} categories against {old.categories}"
    if lost_an_end or _unlike_categories(new, old):
        return f"the codes {listing(new.codes)} against {listing(old.codes)}"
    if new.scores != old.scores:
        return f"the key {listing(new.key or ['none'])} against {listing(old.key or ['none'])}"
    return None


def _unlike_categories(new: Item, old: Item) -> bool:
    """Whether the codes show that the categories, taken in order, aren't the same ones."""
    if (new.codes, new.declared) == (old.codes, old.declared):
        return False
    scales = [item.declared or item.codes for item in (new, old)]
    places = [
        list(map(scale.index, item.codes)) for scale, item in zip(scales, (new, old), strict=True)
    ]
    if len(scales[0]) == len(scales[1]) and places[0] != places[1]:
        return True
    if _is_numbered(new) and _is_numbered(old):
        return not np.allclose(_steps(new), _steps(old))
    ours, theirs = ([comparable(code) for code in item.codes] for item in (new, old))
    return any(code in theirs and theirs.index(code) != at for at, code in enumerate(ours))


def _shifted_unlike_the_rest(pairs: list[Pair]) -> dict[str, bool]:
    """The anchors whose codes differ by another amount than most, and whether each is shorter.

    Codes from 0 and from 1 shift every item. One that lost an end category shifts alone.
    """
    numbered = [pair for pair in pairs if all(map(_is_numbered, pair)) and pair.new.key is None]
    shifts = {p.name: float(p.new.codes[0]) - float(p.old.codes[0]) for p in numbered}
    widest = max((pair.new.categories for pair in numbered), default=0)
    fullest = Counter(shifts[pair.name] for pair in numbered if pair.new.categories == widest)
    usual = max(fullest, key=lambda shift: (fullest[shift], shift == 0), default=0)
    # Right and wrong may be 0 and 1 in both banks, however the ratings are coded.
    astray = [p for p in numbered if shifts[p.name] != usual and not _is_scored(p)]
    # Among scales that are all shifted, an unshifted one may be another scale.
    return {p.name: p.new.categories < widest and shifts[p.name] != 0 for p in astray}


def _is_scored(pair: Pair) -> bool:
    return pair.new.codes == pair.old.codes == (0, 1)


def _is_numbered(item: Item) -> bool:
    return not any(isinstance(code, str) for code in item.codes)


def _steps(item: Item) -> np.ndarray:
    """Codes from 0 and from 1 mean the same categories; reversed or skipping ones don't."""
    steps = np.diff(np.array(item.codes, float))
    return steps / np.abs(steps).min()


def _relabelled(pair: Pair) -> bool:
    return pair.new.codes != pair.old.codes and not all(map(_is_numbered, pair))


def _slope(item: Item) -> float:
    return item.parameters.get("a", 1.0)
