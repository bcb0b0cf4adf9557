"""A questionnaire's design: its blocks, their items, and each item's trait and key."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxpsy.api.notes import listing, suggestion
from jaxpsy.api.tables import Table, as_table, match_names
from jaxpsy.core.thurstonian.model import Layout
from jaxpsy.errors import InputError
from jaxpsy.io.cells import cell_text, cell_value
from jaxpsy.io.columns import arrow_column

_KEYS = {1: 1, -1: -1, "+": 1, "-": -1, "−": -1}


class Block(NamedTuple):
    """Items shown together, and where their pairs lie among all pairs."""

    name: str
    items: tuple[str, ...]
    pairs: slice

    @property
    def size(self) -> int:
        return len(self.items)


@dataclass(frozen=True, eq=False)
class Design:
    """A checked design. An item that several blocks use has several rows, but one utility."""

    rows: pd.DataFrame  # block, item, trait, keyed
    item_of_row: np.ndarray
    items: tuple[str, ...]
    traits: tuple[str, ...]
    keys: np.ndarray  # (items,)
    blocks: tuple[Block, ...]
    pairs: pd.DataFrame  # block, first, second
    layout: Layout
    reference: np.ndarray  # (items,), the first item of each item's connected set of blocks
    lone_pair: np.ndarray  # (items,), True where that set has two items

    @property
    def redundancies(self) -> int:
        """How many of the thresholds and tetrachorics follow from the rest, as rankings."""
        return sum(n * (n - 1) * (n - 2) // 6 for n in (block.size for block in self.blocks))

    def named(self, mask: np.ndarray) -> str:
        """The items that `mask` marks, for a message."""
        return listing(item for item, marked in zip(self.items, mask, strict=True) if marked)


def read_design(data: Any, *, keys: Sequence[int] | None = None) -> Design:
    """Check a table with the columns block, item, trait and keyed; `keys` replaces the last."""
    table = as_table(data)
    wanted = ["block", "item", "trait"] + ["keyed"] * (keys is None)
    positions = require_columns(table, wanted, "The design")
    if not len(table):
        raise InputError(f"The design in {table.source} has no rows. Give one for each item.")
    rows = pd.DataFrame(
        {name: labels(table, at) for name, at in zip(wanted[:3], positions, strict=False)}
    )
    rows["keyed"] = read_keys(table, positions[3]) if keys is None else keys
    _require_consistent(rows, table)

    item_of_row, items = pd.factorize(rows["item"])
    once = rows.drop_duplicates("item")
    trait, traits = pd.factorize(once["trait"])
    blocks = _blocks(rows)
    pairs = pd.DataFrame(
        [(block.name, *pair) for block in blocks for pair in combinations(block.items, 2)],
        columns=["block", "first", "second"],
    )
    layout = Layout(trait, items.get_indexer(pairs["first"]), items.get_indexer(pairs["second"]))
    reference = _references(layout)
    return Design(
        rows, item_of_row, tuple(items), tuple(traits), once["keyed"].to_numpy(), blocks, pairs,
        layout, reference, np.bincount(reference)[reference] == 2,
    )  # fmt: skip


def require_columns(table: Table, wanted: Sequence[str], what: str) -> list[int]:
    """The positions of columns that `what` can't do without."""
    positions = match_names(wanted, table.names)
    if None in positions:
        name = wanted[positions.index(None)]
        raise InputError(
            f"{what} needs the columns {listing(wanted)}, but {table.source} has no '{name}'."
            + (suggestion(name, table.names) or f" It has {listing(table.names)}.")
        )
    return [position for position in positions if position is not None]


def labels(table: Table, position: int) -> list[str]:
    """A column of names, none of which may be blank."""
    texts = [cell_text(cell) for cell in arrow_column(table.columns[position]).to_pylist()]
    if "" in texts:
        raise InputError(f"{table.place(texts.index(''), position)} is blank. Give it a name.")
    return texts


def read_keys(table: Table, position: int) -> list[int]:
    """A column of keys, as 1 and −1."""
    cells = arrow_column(table.columns[position]).to_pylist()
    keys = [_KEYS.get(cell_value(cell) or 0, 0) for cell in cells]
    if 0 in keys:
        row = keys.index(0)
        raise InputError(
            f"{table.place(row, position)}: '{cell_text(cells[row])}' is not a key. Write 1 for "
            "an item that describes the high end of its trait, and -1 for the low end."
        )
    return keys


def _require_consistent(rows: pd.DataFrame, table: Table) -> None:
    for row in np.flatnonzero(rows.duplicated(["block", "item"]))[:1]:
        raise InputError(
            f"{table.place(row)}: block '{rows['block'][row]}' lists item '{rows['item'][row]}' "
            "twice. Remove one row."
        )
    for column in ("trait", "keyed"):
        earlier = rows.groupby("item")[column].transform("first")
        for row in np.flatnonzero(rows[column] != earlier)[:1]:
            raise InputError(
                f"{table.place(row)}: item '{rows['item'][row]}' has {column} {rows[column][row]} "
                f"in block '{rows['block'][row]}', but {earlier[row]} in an earlier row. One name "
                "means one statement: make the rows agree, or give the items different names."
            )
    for row in np.flatnonzero(~rows.duplicated("block", keep=False))[:1]:
        raise InputError(
            f"{table.place(row)}: block '{rows['block'][row]}' has only one item, "
            f"'{rows['item'][row]}', so there is nothing to compare. Add an item or remove the row."
        )


def _blocks(rows: pd.DataFrame) -> tuple[Block, ...]:
    members: dict[str, list[str]] = {}
    for block, item in zip(rows["block"], rows["item"], strict=True):
        members.setdefault(block, []).append(item)
    blocks, start = [], 0
    for name, items in members.items():
        stop = start + len(items) * (len(items) - 1) // 2
        blocks.append(Block(name, tuple(items), slice(start, stop)))
        start = stop
    return tuple(blocks)


def _references(layout: Layout) -> np.ndarray:
    reference = np.arange(len(layout.trait))
    for pair in zip(layout.first, layout.second, strict=True):
        lower, higher = sorted(reference[list(pair)])
        reference[reference == higher] = lower
    return reference


def weaknesses(design: Design) -> list[str]:
    """What in a design leaves traits weakly identified, whatever the responses."""
    trait, first, second = design.layout
    found = []
    if (design.keys[first] == design.keys[second]).all():
        found.append(
            "Within every block all keys are alike. Such a design measures the differences "
            "between a person's traits, but identifies their level and their correlations "
            "weakly. Add blocks that mix positively and negatively keyed items."
        )
    if thin := [name for name, n in zip(design.traits, np.bincount(trait), strict=True) if n < 3]:
        found.append(f"Fewer than three items measure {listing(thin)}, which identifies it weakly.")
    return found
