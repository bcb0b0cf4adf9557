"""`counts=`: how many items of each content a form or an adaptive test has."""

import math
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any, NamedTuple

from jaxpsy.api.bank.contents import BankContents
from jaxpsy.api.notes import Notes, counted, listing, suggestion
from jaxpsy.api.tables import match_names
from jaxpsy.errors import InputError
from jaxpsy.io.cells import cell_text, is_several, look_alikes

_NO_ATTRIBUTES = "Add such a column to its table, or use bank.with_attributes()."


class Count(NamedTuple):
    """Inclusive limits on the items that have one value of an attribute."""

    attribute: str
    value: str
    members: list[int]
    least: int
    most: float

    @property
    def label(self) -> str:
        return f"{self.attribute} = {self.value}"

    def __str__(self) -> str:
        limits = amount(self.least, self.most)
        return f"{limits} with {self.label} (the pool has {len(self.members):,})"


def amount(least: float, most: float) -> str:
    """Limits in words."""
    if least == most:
        return f"exactly {least:.12g}"
    if most == math.inf:
        return f"at least {least:.12g}"
    return f"at most {most:.12g}" if least == -math.inf else f"{least:.12g} to {most:.12g}"


def checked_counts(
    bank: BankContents, counts: Any, notes: Notes, argument: str = "counts"
) -> list[Count]:
    """The rules in `{attribute: {value: (least, most)}}`."""
    counts = {} if counts is None else counts
    if not isinstance(counts, Mapping) or not all(isinstance(c, Mapping) for c in counts.values()):
        raise InputError(
            f"{argument}= takes {{attribute: {{value: (least, most)}}}}, such as "
            f'{{"content": {{"algebra": (3, 5)}}}}; got {counts!r}.'
        )
    rules = []
    for attribute, limits in counts.items():
        members = items_by_value(bank, attribute)
        if not limits:
            notes.warn(
                f"{argument}= gives no value of {attribute!r}, so it constrains nothing. Give "
                f"limits for some of {listing(members)}, or leave it out."
            )
        if alike := look_alikes(f"The attribute {attribute!r}", members):
            notes.warn(alike)
        for given, pair in limits.items():
            if (value := cell_text(given)) not in members:
                raise InputError(
                    f"No item has {attribute} = {given!r}. Its values are {listing(members)}."
                    + suggestion(value, members)
                )
            least, most = checked_limits(pair, f"{attribute} = {value}")
            rules.append(Count(attribute, value, members[value], least, most))
    return rules


def warn_of_idle_counts(
    counts: Iterable[Count], pool_size: int, shortest: int, longest: int, notes: Notes
) -> None:
    """Name the counts that any test of these lengths would keep."""
    idle = [
        count
        for count in counts
        if count.least <= max(shortest - (pool_size - len(count.members)), 0)
        and count.most >= min(len(count.members), longest)
    ]
    if idle:
        notes.warn(
            f"These counts constrain nothing, since any test of up to {counted(longest, 'item')} "
            f"keeps them: {listing(idle)}. Narrow them in counts= (--counts), or leave them out."
        )


def items_by_value(bank: BankContents, attribute: Any) -> dict[str, list[int]]:
    """The positions of the items with each value of an attribute, as a CSV file spells it."""
    known = list(dict.fromkeys(name for item in bank for name in item.attributes))
    if (at := match_names([str(attribute)], known)[0]) is None:
        remedy = f"It has {listing(known)}." if known else _NO_ATTRIBUTES
        raise InputError(
            f"The bank has no attribute {attribute!r}. {remedy}" + suggestion(attribute, known)
        )
    members: dict[str, list[int]] = {}
    for position, item in enumerate(bank):
        if value := cell_text(item.attributes.get(known[at])):
            members.setdefault(value, []).append(position)
    if not members:
        raise InputError(f"No item has a value of {attribute!r}. Fill it in, or drop the rule.")
    return members


def checked_length(length: Any, pool_size: int) -> int:
    length = whole_number(length, "length= (--length)", 1)
    if length > pool_size:
        raise InputError(
            f"A test of {counted(length, 'item')} is longer than the pool, which has "
            f"{pool_size:,}. Lower length= (--length), or add items to the pool."
        )
    return length


def whole_number(value: Any, name: str, least: int) -> int:
    if not is_number(value) or value != int(value) or value < least:
        raise InputError(f"{name} takes a whole number from {least} up, not {value!r}.")
    return int(value)


def is_number(value: Any) -> bool:
    """Whether a value is one finite number, and not true or false."""
    real = isinstance(value, Real) and not isinstance(value, bool)
    return real and bool(abs(value) < 1e300)


def checked_limits(given: Any, label: str) -> tuple[int, float]:
    """One count's least and most."""
    pair = tuple(given) if is_several(given) else (given, given)
    name = f"The count for {label}"
    if len(pair) != 2:
        raise InputError(f"{name} is one number or (least, most), not {given!r}.")
    least = 0 if pair[0] is None else whole_number(pair[0], name, 0)
    most = math.inf if pair[1] in (None, math.inf) else whole_number(pair[1], name, 0)
    if least > most:
        raise InputError(f"{name} runs from {least} down to {most}. Give the least first.")
    return least, most
