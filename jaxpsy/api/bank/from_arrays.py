"""The way back from the arrays of `core.irt` to named items."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import jax
import numpy as np

from jaxpsy.api.bank.items import DEFAULT_TRAIT, Item
from jaxpsy.api.notes import counted, listing, placed
from jaxpsy.core.irt.items.family import Family, ItemArrays
from jaxpsy.core.irt.items.mixed import Items, Mixed
from jaxpsy.core.irt.items.thresholds import ThresholdArrays
from jaxpsy.errors import InputError


def named_items(
    items: Items,
    names: Iterable[str] | None,
    D: float,
    dimensions: Iterable[str] | None,
) -> tuple[Item, ...]:
    """The items in the order of their columns, with D taken out of the slopes."""
    groups = _groups_of(items)
    if D != 1 and not any(group.family.scaled for group in groups):
        raise InputError("D doesn't apply to an ItemModel's items. Leave it out.")
    tables = []
    for number, group in enumerate(groups, 1):
        place = f"The {group.family.name} items" + f" in group {number}" * (len(groups) > 1)
        with placed(place):
            tables.append(_parameter_table(group))
    rows = [(group, row) for group, table in zip(groups, tables, strict=True) for row in table]
    if isinstance(items, Mixed) and items.columns:
        order = _column_order(items.columns, [len(table) for table in tables])
        rows = [rows[position] for position in order]
    numbered = [f"item{number}" for number in range(1, len(rows) + 1)]
    item_names = _one_for_each("names", names, numbered)
    traits = _one_for_each("dimensions", dimensions, [DEFAULT_TRAIT] * len(rows))
    return tuple(
        _item(name, group, values, D, trait)
        for name, (group, values), trait in zip(item_names, rows, traits, strict=True)
    )


def _groups_of(items: Items) -> Sequence[ItemArrays]:
    if isinstance(items, ItemArrays):
        return [items]
    groups = items.groups if isinstance(items, Mixed) else items
    if isinstance(groups, Sequence) and all(isinstance(group, ItemArrays) for group in groups):
        return groups
    remedy = "For a table of parameters, use jp.read_bank."
    if isinstance(getattr(items, "items", None), ItemArrays | Mixed | list):
        remedy = "Give its .items."
    elif isinstance(items, Family):
        remedy = "Call the model with an array for each parameter."
    raise InputError(
        "Bank.from_arrays takes items such as irt.TwoPL(a, b), a list of them or an irt.Mixed, "
        f"and not this {type(items).__name__}. {remedy}"
    )


def _parameter_table(group: ItemArrays) -> np.ndarray:
    """A row for each item. As in `core.irt`, one value may stand for every item's."""
    columns = {}
    for name, given in group.named().items():
        values = _as_numbers(name, given)
        if not (isinstance(group, ThresholdArrays) and name == "b"):
            values = values[..., None]
        elif values.ndim == 0 or values.shape[-1] == 0:
            raise InputError("b needs a row for each item, and a column for each threshold.")
        if values.ndim > 2:
            raise InputError(
                f"{name} has the shape {np.shape(given)}, which has an axis too many. A bank holds "
                "one value of each parameter, so choose one draw or average them."
            )
        columns[name] = np.atleast_2d(values)
    lengths = {name: len(values) for name, values in columns.items() if len(values) != 1}
    if len(set(lengths.values())) > 1:
        sizes = listing(f"{name} has {length}" for name, length in lengths.items())
        raise InputError(f"each parameter needs a value for each item, but {sizes}.")
    n_items = max(lengths.values(), default=1)
    return np.hstack([np.broadcast_to(x, (n_items, x.shape[1])) for x in columns.values()])


def _as_numbers(name: str, given: object) -> np.ndarray:
    try:
        return np.asarray(given, float)
    except jax.errors.TracerArrayConversionError:
        raise InputError(
            f"{name} is traced by jit, vmap or grad, and a bank needs plain numbers. Return the "
            "items from the traced function, and make the bank outside it."
        ) from None
    except (TypeError, ValueError):
        raise InputError(f"{name} must be an array of numbers, not {given!r:.60}.") from None


def _column_order(columns: Sequence[Sequence[int]], sizes: list[int]) -> np.ndarray:
    every_column = [column for group in columns for column in group]
    if list(map(len, columns)) != sizes or sorted(every_column) != list(range(sum(sizes))):
        raise InputError(
            f"The groups have {listing(sizes)} items, and their columns are {listing(columns)}. "
            f"Give each item its own column, from 0 to {sum(sizes) - 1}."
        )
    return np.argsort(every_column)


def _one_for_each(argument: str, given: Iterable[str] | None, default: list[str]) -> list[str]:
    if given is None:
        return default
    if isinstance(given, str | set | frozenset | dict) or not isinstance(given, Iterable):
        raise InputError(f"{argument} must be a list in the items' order, not {given!r:.60}.")
    labels = [str(label) for label in given]
    if len(labels) != len(default):
        raise InputError(
            f"The arrays hold {counted(len(default), 'item')}, but {argument} has "
            f"{counted(len(labels), 'entry', 'entries')}. Give one for each item."
        )
    return labels


def _item(name: str, group: ItemArrays, values: np.ndarray, D: float, trait: str) -> Item:
    family = group.family
    D = D if family.scaled else 1.0
    parameters = {
        parameter.name: value / D if parameter.kind == "slope" else value
        for parameter, value in zip(family.parameters_of(len(values)), values.tolist(), strict=True)
    }
    item = Item(name, family, parameters, D, trait)
    if group.scores == item.scores:
        return item
    if not family.ordered and set(group.scores) == {0, 1}:
        right_choices = (str(choice) for choice, score in enumerate(group.scores) if score)
        return replace(item, key=tuple(right_choices))
    return replace(item, points=group.scores)
