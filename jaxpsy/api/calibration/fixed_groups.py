"""Fixed items that differ by group in their bank, which each group keeps as it has them."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from jaxpsy.api.bank.bank import Bank
from jaxpsy.api.bank.items import Item, engine_values
from jaxpsy.api.calibration.specification import Specification
from jaxpsy.api.notes import Notes, listing
from jaxpsy.api.responses import Responses
from jaxpsy.core.irt.people import Copies
from jaxpsy.core.irt.problem import Problem
from jaxpsy.errors import InputError
from jaxpsy.io.cells import Value


def differing_anchors(
    data: Responses, fixed: Bank | None, groups: Sequence[Value], notes: Notes
) -> list[int]:
    """The positions of the fixed items that need a copy for each group."""
    if fixed is None or fixed.groups is None:
        return []
    own = {item.name for items in fixed.groups.items.values() for item in items}
    positions = [k for k, name in enumerate(data.items) if name in own]
    if not positions:
        return []
    known = list(fixed.groups.populations)
    fact = (
        f"The fixed bank's groups ({listing(known)}) have parameters of their own for "
        f"{listing(data.items[k] for k in positions)}"
    )
    if not groups:
        notes.warn(
            f"{fact}, but those of {known[0]} stood for everyone. Say who is in which with "
            "groups= (--groups), or fix one group's bank, from bank.for_group(...)."
        )
        return []
    if strangers := [group for group in groups if _in_bank(fixed, group) is None]:
        notes.warn(
            f"{fact}. It lacks {listing(strangers)}, so those of {known[0]} stood for them. Spell "
            "the groups as the bank does, or leave these items out of the fixed bank."
        )
    return positions if len(strangers) < len(groups) else []


def with_anchor_copies(
    data: Responses, copies: Copies | None, anchors: Sequence[int], counts: np.ndarray
) -> tuple[Responses, Copies]:
    """These items in their places for the reference, and at the end once for each other group."""
    if copies is None:
        copies = Copies(np.arange(len(data.items)), np.full(len(data.items), -1))
    others = np.arange(1, len(counts))
    column = np.append(copies.column, np.repeat(anchors, len(others)))
    group = np.append(copies.group, np.tile(others, len(anchors)))
    group[anchors] = 0
    own = np.where(group[:, None] < 0, counts.sum(axis=0)[column], counts[group, column])
    items = tuple(data.items[k] for k in column)
    codings = tuple(data.codings[k] for k in column)
    return dataclasses.replace(data, items=items, codings=codings, counts=own), Copies(
        column, group
    )


def held_items(
    data: Responses, spec: Specification, copies: Copies | None, groups: Sequence[Value]
) -> list[Item | None]:
    """For each of the data's items, copies included, the fixed item that it is."""
    held = [spec.held(name) for name in data.items]
    if copies is None or spec.fixed is None or spec.fixed.groups is None:
        return held
    for at, group in enumerate(groups):
        if (known := _in_bank(spec.fixed, group)) is not None:
            bank = spec.fixed.for_group(known)
            for k in np.flatnonzero(copies.group == at).tolist():
                held[k] = held[k] and bank[data.items[k]]
    return held


def with_held_values(problem: Problem, held: Sequence[Item | None], copies: Copies) -> Problem:
    """The problem with each copy of a fixed item at its own group's values."""
    values, first = problem.values.copy(), problem.items.first_entry
    for k in np.flatnonzero(copies.group >= 0).tolist():
        if (item := held[k]) is not None:
            values[first[k] : first[k + 1]] = engine_values([item], loadings=True)
    return dataclasses.replace(problem, values=values)


def _in_bank(bank: Bank, group: Value) -> Value | None:
    assert bank.groups is not None
    try:
        return bank.groups.find(group)
    except InputError:
        return None
