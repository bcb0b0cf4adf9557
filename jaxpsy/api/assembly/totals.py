"""`totals=`: limits on the sum of a numeric attribute over a form."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from jaxpsy.api.assembly.blueprint import Demand
from jaxpsy.api.assembly.counts import amount, is_number, items_by_value
from jaxpsy.api.bank.contents import BankContents
from jaxpsy.api.notes import Notes, counted, listing, placed
from jaxpsy.core.assembly.rules import total_rule
from jaxpsy.errors import InputError
from jaxpsy.io.cells import cell_value, folded, is_several

_OPTION = "totals= (--totals)"
_TELLING_PASSAGES = 3


def total_demands(
    bank: BankContents,
    totals: Any,
    length: int,
    excluded: Sequence[int],
    passages: Sequence[Sequence[int]],
    notes: Notes,
) -> Iterator[Demand]:
    """The limits on sums over a form's items."""
    for attribute, least, most in checked_totals(totals, _OPTION):
        is_points = folded(attribute) == "points"
        with placed(_OPTION):
            values = _points(bank, notes) if is_points else numbers_of(bank, attribute)
        usable = np.delete(np.arange(len(bank)), excluded)
        if len(lacking := usable[np.isnan(values[usable])]):
            raise InputError(
                f"{_OPTION}: there is no value of '{attribute}' for "
                f"{listing(bank.items[at].name for at in lacking)}. Fill it in, with 0 if that is "
                "meant, or leave such items out with exclude= (--exclude)."
            )
        values = np.nan_to_num(values)
        if not is_points and _belongs_to_passages(values, passages):
            notes.warn(
                f"{_OPTION} adds '{attribute}' once for each item, but each passage's items have "
                "the same value. If it is the passage's, give it to passage_totals= "
                "(--passage-totals)."
            )
        ordered = np.sort(values[usable])
        lowest = ordered[:length].sum()
        highest = ordered[-length:].sum()
        reach = f"{counted(length, 'item')} can have {amount(lowest, highest)}"
        if least <= lowest and highest <= most:
            notes.warn(
                f"{_OPTION}: the limits on '{attribute}' constrain nothing, since {reach}. Narrow "
                "them, or leave them out."
            )
        words = f"a total of {amount(least, most)} for {attribute} ({reach})"
        yield sum_demand(f"total {attribute}", words, values, least, most)


def sum_demand(label: str, words: str, values: np.ndarray, least: float, most: float) -> Demand:
    """Limits on the sum of `values`, which are the items' and then perhaps the passages'."""
    rule = total_rule(values, least, most)
    return Demand(label, words, (), least, most, rule, lambda own: own[:, : len(values)] @ values)


def checked_totals(totals: Any, option: str) -> Iterator[tuple[str, float, float]]:
    """Each attribute in `{attribute: (least, most)}`, with its limits."""
    if totals is not None and not isinstance(totals, Mapping):
        raise InputError(
            f'{option} takes {{attribute: (least, most)}}, such as {{"words": (600, 900)}}; '
            f"got {totals!r}."
        )
    for attribute, given in (totals or {}).items():
        name = f"{option}: the total of '{attribute}'"
        pair = tuple(given) if is_several(given) else (given, given)
        ends = [far if end is None else end for end, far in zip(pair, (-math.inf, math.inf))]  # noqa: B905
        if len(pair) != 2 or not all(map(_is_limit, ends, (-math.inf, math.inf))):
            raise InputError(f"{name} is one number or (least, most), not {given!r}.")
        least, most = map(float, ends)
        if least > most:
            raise InputError(f"{name} runs from {least:g} down to {most:g}. Give the least first.")
        if (least, most) == (-math.inf, math.inf):
            raise InputError(f"{name} has neither a least nor a most. Give one, or leave it out.")
        yield str(attribute), least, most


def numbers_of(bank: BankContents, attribute: str) -> np.ndarray:
    """Each item's value of an attribute, and NaN where it has none."""
    values = np.full(len(bank), np.nan)
    wrong = []
    for text, members in items_by_value(bank, attribute).items():
        if is_number(value := cell_value(text)):
            values[members] = value
        elif value is not None:
            wrong += [f"{bank.items[at].name} has '{text}'" for at in members]
    if wrong:
        raise InputError(
            f"A total needs numbers, but for '{attribute}', {listing(wrong)}. Write plain numbers, "
            "with no unit and no mark between thousands."
        )
    return values


def _is_limit(end: Any, open_end: float) -> bool:
    return is_number(end) or (isinstance(end, float) and end == open_end)


def _points(bank: BankContents, notes: Notes) -> np.ndarray:
    """The attribute of that name, if there is one, and otherwise each item's top worth."""
    worth = np.array([max(item.worth) for item in bank], float)
    if not any(folded(name) == "points" for item in bank for name in item.attributes):
        return worth
    values = numbers_of(bank, "points")
    if len(unlike := np.flatnonzero(abs(values - worth) > 1e-9)):
        notes.warn(
            f"{_OPTION} adds up the attribute 'points', which isn't what "
            f"{listing(bank.items[at].name for at in unlike)} can earn in a raw score. Give the "
            "items those points with bank.with_points(), or correct the attribute."
        )
    return values


def _belongs_to_passages(values: np.ndarray, passages: Sequence[Sequence[int]]) -> bool:
    """Whether a value differs between several passages, and never within one."""
    shared = [set(values[list(own)]) for own in passages if len(own) > 1]
    return all(len(own) == 1 for own in shared) and len(set().union(*shared)) >= _TELLING_PASSAGES
