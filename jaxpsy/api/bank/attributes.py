"""What is known of items beside their parameters: content area, passage, year.

Each item carries its own, so that they follow it into any other bank.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxpsy.api.bank.items import Item
from jaxpsy.api.notes import listing, suggestion
from jaxpsy.api.tables import as_frame, match_names
from jaxpsy.deferred import is_pandas, pd
from jaxpsy.errors import InputError
from jaxpsy.io.cells import cell_text, folded, is_several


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


def columns_by_item(table: Any, names: Sequence[str]) -> dict[str, list[Any]]:
    """A user's table of attributes, with its rows matched to the items by name."""
    frame = table.to_frame() if is_pandas(table, "Series") else as_frame(table)
    label = next((column for column in frame if folded(column) == "item"), None)
    if label is not None:
        frame = frame.set_index(label)
    rows = [cell_text(row) for row in frame.index]
    if repeated := list(frame.index[frame.index.duplicated()].unique()):
        raise InputError(f"The attributes list {listing(repeated)} more than once. Keep one row.")
    positions = match_names(names, rows)
    if absent := [name for name, at in zip(names, positions, strict=True) if at is None]:
        raise InputError(
            f"The attributes have no row for {listing(absent)}. They need the items' names, in a "
            "column 'item' or as the index." + suggestion(absent[0], rows)
        )
    return {str(name): column.iloc[positions].tolist() for name, column in frame.items()}
