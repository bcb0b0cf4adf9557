"""Which trait each item measures, from `dimensions=` and from any fixed items."""

from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral
from typing import Any

from jaxpsy.api.bank.bank import Bank
from jaxpsy.api.bank.items import DEFAULT_TRAIT
from jaxpsy.api.notes import listing, suggestion
from jaxpsy.api.tables import match_names
from jaxpsy.errors import InputError

_EXAMPLE = 'as in {"verbal": ["v1", "v2"], "maths": ["m1", "m2"]}'


def assign_traits(dimensions: Any, names: Sequence[str], fixed: Bank | None) -> dict[str, str]:
    """The trait of each item in `names`."""
    held = {item.name: item.dimension for item in fixed or () if item.name in names}
    if dimensions is None and (fixed is None or len(fixed.traits) == 1):
        return dict.fromkeys(names, DEFAULT_TRAIT if fixed is None else fixed.traits[0])
    traits = {} if dimensions is None else _listed(dimensions, names)
    if fixed is not None and len(fixed.traits) > 1:
        for name, trait in held.items():
            if traits.setdefault(name, trait) != trait:
                raise InputError(
                    f"The fixed item '{name}' measures '{trait}' in its bank, but dimensions= "
                    f"(--dimensions) lists it under '{traits[name]}'."
                )
    if without := [name for name in names if name not in traits]:
        raise InputError(
            f"These items have no trait: {listing(without)}. List each under one in dimensions= "
            "(--dimensions), or leave them out with items= (--items)."
        )
    return {name: traits[name] for name in names}


def _listed(dimensions: Any, names: Sequence[str]) -> dict[str, str]:
    if not isinstance(dimensions, Mapping) or not dimensions:
        raise InputError(f"dimensions must be a dict of each trait's items, {_EXAMPLE}.")
    traits: dict[str, str] = {}
    for key, members in dimensions.items():
        trait = str(key).strip()
        if isinstance(members, str) or not isinstance(members, Iterable):
            raise InputError(
                f"dimensions needs a list of items for the trait '{trait}', {_EXAMPLE}; "
                f"got {members!r}."
            )
        members = list(members)
        if not trait or not members:
            raise InputError(f"Each trait needs a name and items; got '{trait}': {members}.")
        for member, at in zip(members, _positions(members, names), strict=True):
            if at is None:
                raise InputError(
                    f"dimensions= (--dimensions) lists '{member}' under '{trait}', but the items "
                    f"to calibrate are {listing(names)}." + suggestion(member, names)
                )
            if traits.setdefault(names[at], trait) != trait:
                raise InputError(
                    f"The item '{names[at]}' is listed under two traits, '{traits[names[at]]}' "
                    f"and '{trait}'. Each item measures one trait, so keep one."
                )
    return traits


def _positions(members: list[Any], names: Sequence[str]) -> list[int | None]:
    """By name; or, for whole numbers among columns that aren't numbered, by position from 0."""
    numbered = any(name.isdigit() for name in names)
    if not numbered and all(isinstance(member, Integral) for member in members):
        return [int(member) if 0 <= member < len(names) else None for member in members]
    return match_names(members, names)
