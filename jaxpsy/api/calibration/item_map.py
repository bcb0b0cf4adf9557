"""An item map: a table with a row an item, whose columns are its key, model and attributes."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from jaxpsy.api.bank.attributes import plain_value
from jaxpsy.api.bank.bank import Bank
from jaxpsy.api.joins import find_labels, join_table, named_cells, side_table
from jaxpsy.api.notes import Notes, listing
from jaxpsy.api.responses.answer_keys import KEY_HEADERS, is_key_table
from jaxpsy.api.tables import Table
from jaxpsy.io.cells import bare

# Options of their own take these, and the bank has them as the items' fields.
_NO_ATTRIBUTES = {"model", "dimension", *KEY_HEADERS}


@dataclass(frozen=True)
class ItemMap:
    """The table, and whether it was given as a map, and not only as a key."""

    table: Table
    explicit: bool

    @classmethod
    def of(cls, item_map: Any, answer_key: Any) -> "ItemMap | None":
        if item_map is not None:
            return cls(side_table(item_map), True)
        if not is_key_table(answer_key):
            return None
        table = side_table(answer_key)
        has_key = not KEY_HEADERS.isdisjoint(map(bare, table.names))
        return cls(table, False) if has_key and len(table.names) > 2 else None

    def key(self, given: Any) -> Any:
        """The answer key that was given, or else the map's."""
        has_one = not KEY_HEADERS.isdisjoint(map(bare, self.table.names))
        return self.table if given is None and has_one else given

    def models(self, given: Any, default: str) -> Any:
        """The models that were chosen, or else the map's."""
        chosen = not isinstance(given, str | os.PathLike) or given != default
        if chosen or not self.explicit or "model" not in map(bare, self.table.names):
            return given
        return dict(named_cells(self.table, "model", "the items' models"))

    def carried_into(self, bank: Bank, others: Sequence[str], notes: Notes) -> Bank:
        """The bank with the map's other columns. `others` are items that the bank lacks."""
        table = self.table
        used = [at for at, name in enumerate(table.names) if bare(name) in _NO_ATTRIBUTES]
        if not self.explicit and find_labels(table, bank.names, used) is None:
            return bank
        found, id_at = join_table(table, [*bank.names, *others], "the item map", used)
        if self.explicit and (lacking := [name for name in found.lacking if name in bank]):
            notes.warn(f"The item map has no row for {listing(lacking)}.{found.about_spare()}")
        frame = table.to_frame()
        kept = [at for at in range(len(table.names)) if at != id_at and at not in used]
        columns = {table.names[at]: list(map(plain_value, frame.iloc[:, at])) for at in kept}
        if not columns:
            return bank
        notes.append(f"The bank keeps the item map's {listing(columns)} as attributes.")
        items = [
            item
            if row is None
            else replace(item, attributes={**item.attributes, **_row(columns, row)})
            for item, row in zip(bank, found.rows, strict=False)
        ]
        return replace(bank, items=tuple(items))


def _row(columns: dict[str, list[Any]], row: int) -> dict[str, Any]:
    return {name: column[row] for name, column in columns.items()}
