"""What is known of items beside their parameters: content area, passage, year.

Each item carries its own, so that they follow it into any other bank.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxpsy.api.bank.items import Item
from jaxpsy.api.joins import join_table, quoted, side_table
from jaxpsy.api.notes import counted, listing
from jaxpsy.deferred import pd
from jaxpsy.errors import InputError, warn
from jaxpsy.io.cells import is_several


def attribute_frame(items: Sequence[Item]) -> "pd.DataFrame":
    """A row for each item, under its name, and a column for each attribute that any of them has."""
    names = dict.fromkeys(name for item in items for name in item.attributes)
    columns = {name: [item.attributes.get(name) for item in items] for name in names}
    return pd.DataFrame(columns, pd.Index([item.name for item in items], name="item"))


def described(items: Sequence[Item], columns: Mapping[str, Sequence[Any]]) -> tuple[Item, ...]:
    """The items with more attributes, from columns that are in their order."""
    plain = {name: list(map(plain_value, column)) for name, column in columns.items()}
    return tuple(
        replace(item, attributes={**item.attributes, **{name: plain[name][at] for name in plain}})
        for at, item in enumerate(items)
    )


def plain_value(cell: Any) -> str | float | None:
    """A cell as every format can hold it: text, a finite number, true or false, or None."""
    if isinstance(cell, np.number | np.bool_):
        cell = cell.item()
    if isinstance(cell, int | float):
        return cell if isinstance(cell, int) or math.isfinite(cell) else None
    return None if not is_several(cell) and pd.isna(cell) else str(cell) or None


def columns_by_item(given: Any, names: Sequence[str]) -> dict[str, list[Any]]:
    """A user's table of attributes, with its rows matched to the items by name."""
    table = side_table(given)
    found, id_at = join_table(table, names, "the attributes")
    if found.lacking:
        raise InputError(
            f"The attributes have no row for {listing(found.lacking)}.{found.about_spare()} Give "
            "each item a row, with its name in a column 'item' or as the index."
        )
    if len(table.names) == (id_at is not None):
        raise InputError("The attributes hold only the items' names. Add a column for each one.")
    if spare := [name for name in found.spare if name]:
        warn(
            f"Left out {counted(len(spare), 'row')} of the attributes, as the bank has no such "
            f"item: {quoted(spare)}. If that is as meant, remove them from the table."
        )
    columns = enumerate(table.to_frame().items())
    return {str(name): own.iloc[found.rows].tolist() for at, (name, own) in columns if at != id_at}
