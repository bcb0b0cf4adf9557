"""Responses in any of the four formats, as the binary outcomes of pairs."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from jaxpsy.api.notes import counted, listing
from jaxpsy.api.tables import Table, as_table
from jaxpsy.api.thurstonian.columns import Coding, Source, find_sources, slots
from jaxpsy.api.thurstonian.design import Block, Design
from jaxpsy.errors import InputError
from jaxpsy.io.cells import Value, cell_text, cell_value, folded
from jaxpsy.io.columns import arrow_column

_BLANK, _INVALID, _HALFWAY = -1, -2, -3


class Responses(NamedTuple):
    """What a table of responses holds."""

    outcomes: np.ndarray  # (people, pairs): 1 for the first item, 0 for the second, −1 unknown
    ids: pd.Series | None
    notes: tuple[str, ...]
    places: np.ndarray  # (people, items block by block): stated ranks from 0 for the most, or −1


def read_responses(data: Any, design: Design, coding: Coding) -> Responses:
    """Check the responses and turn them into outcomes. Each row is read on its own."""
    table = as_table(data)
    sources, id_position = find_sources(table, design, coding)
    by_block: dict[str, list[Source | None]] = {}
    for slot, source in zip(slots(design, coding.format), sources, strict=True):
        by_block.setdefault(slot.block.name, []).append(source)
    outcomes = np.empty((len(design.pairs), len(table)), np.int8)
    places, tied = [], []
    for block in design.blocks:
        reader = _BlockReader(table, coding, block, by_block[block.name])
        outcomes[block.pairs], ranks = reader.outcomes_and_ranks()
        places.append(ranks)
        tied += [block.name] * reader.read_ties
    notes = table.notes
    if tied:
        notes += (f"Ranks with a tied middle were read as most/least in {listing(tied)}.",)
    ids = table.row_names
    if id_position is not None:
        ids = arrow_column(table.columns[id_position]).to_pandas().rename(table.names[id_position])
    return Responses(np.ascontiguousarray(outcomes.T), ids, notes, np.vstack(places).T)


@dataclass
class _BlockReader:
    """One block's columns. Arrays here have a column for each person."""

    table: Table
    coding: Coding
    block: Block
    sources: list[Source | None]
    read_ties: bool = False

    def outcomes_and_ranks(self) -> tuple[np.ndarray, np.ndarray]:
        size = self.block.size
        if self.coding.format == "pairs":
            return self._pairs(), np.full((size, len(self.table)), _BLANK, np.int8)
        ranks = self._ranks() if self.coding.format == "ranks" else self._ranks_of_choices()
        if self.coding.rank_one == "least":
            ranks = np.where(ranks == _BLANK, ranks, size - 1 - ranks)
        return _compare(ranks), ranks

    def _pairs(self) -> np.ndarray:
        cells = self._cells({0: 0, 1: 1}, "1 (the first item is preferred) or 0 (the second)")
        reversed_ = np.array([bool(source and source.reversed) for source in self.sources])
        return np.where(reversed_[:, None], _reverse(cells), cells)

    def _ranks(self) -> np.ndarray:
        size = self.block.size
        meanings: dict[float, int] = {n + 1: n for n in range(size)}
        if size > 3:
            meanings.setdefault((size + 1) / 2, _HALFWAY)
        ranks = self._cells(meanings, f"a rank from 1 to {size}")
        if size > 3 and (tied := _tied_in_the_middle(ranks)).any():
            self.read_ties = True
            ends = np.where(ranks == 0, 0, np.where(ranks == ranks.max(axis=0), size - 1, _BLANK))
            ranks = np.where(tied, ends, ranks).astype(np.int8)
        for row in np.flatnonzero((ranks == _HALFWAY).any(axis=0))[:1]:
            raise InputError(
                f"{self.table.place(row)}, block '{self.block.name}': a rank of {(size + 1) / 2} "
                f"is only for all the items between the ranks 1 and {size}. Correct the ranks, or "
                "leave the block blank."
            )
        if clash := _first_clash(ranks):
            row, one, other = clash
            raise InputError(
                f"{self.table.place(row)}, block '{self.block.name}': '{self.block.items[one]}' "
                f"and '{self.block.items[other]}' are tied at rank {ranks[one, row] + 1}. "
                "Only the items between one most and one least may tie, as in 1, 2, 2, 3. Correct "
                "the ranks, or leave blank the items that weren't ranked."
            )
        return ranks

    def _ranks_of_choices(self) -> np.ndarray:
        """For most/least and orders, whose cells name the item that takes a place."""
        size, items = self.block.size, self.block.items
        meanings: dict[Value, int] = {folded(item): n for n, item in enumerate(items)}
        meanings |= {n + 1: n for n in range(size)}
        expected = f"a position from 1 to {size}, or one of the items {listing(items)}"
        chosen = self._cells(meanings, expected)
        ends = self.coding.format == "most-least"
        if clash := _first_clash(chosen):
            row, one, other = clash
            places = "most and least" if ends else f"places {one + 1} and {other + 1}"
            raise InputError(
                f"{self.table.place(row)}, block '{self.block.name}': {places} are the same item, "
                f"'{items[chosen[one, row]]}'. Correct one of them, or leave the block blank."
            )
        ranks = np.full((size, len(self.table)), _BLANK, np.int8)
        for rank, item in zip((0, size - 1) if ends else range(size), chosen, strict=True):
            ranks += (item == np.arange(size, dtype=np.int8)[:, None]) * np.int8(rank - _BLANK)
        return ranks

    def _cells(self, meanings: dict[Any, int], expected: str) -> np.ndarray:
        """Each column's cells as numbers from 0."""
        blanks = {None, *map(cell_key, self.coding.missing)}
        meanings = meanings | dict.fromkeys(blanks, _BLANK)
        cells = np.full((len(self.sources), len(self.table)), _BLANK, np.int8)
        for codes, source in zip(cells, self.sources, strict=True):
            if source is None or not len(codes):
                continue
            column = arrow_column(self.table.columns[source.position])
            column = column.cast(getattr(column.type, "value_type", column.type))
            distinct = pc.unique(column)
            lookup = [meanings.get(cell_key(cell), _INVALID) for cell in distinct.to_pylist()]
            codes[:] = np.array(lookup, np.int8)[pc.index_in(column, distinct).to_numpy()]
            if _INVALID in lookup:
                rows = np.flatnonzero(codes == _INVALID)
                more = f" (and {counted(len(rows) - 1, 'more row')})" if len(rows) > 1 else ""
                raise InputError(
                    f"{self.table.place(int(rows[0]), source.position)}{more}: "
                    f"'{cell_text(column[int(rows[0])].as_py())}' is out of range. Block "
                    f"'{self.block.name}' takes {expected}. Correct it, or if it means no "
                    "answer, list it in missing= (--missing)."
                )
        return cells


def cell_key(cell: Any) -> Value | None:
    """A cell in the form in which it is compared with codes and names."""
    value = cell_value(cell)
    return folded(value) if isinstance(value, str) else value


def _tied_in_the_middle(ranks: np.ndarray) -> np.ndarray:
    """The people with one first, one last and the rest alike: 1, 2, 2, 3 or 1, 2.5, 2.5, 4."""
    size = len(ranks)
    values = np.sort(np.where(ranks == _HALFWAY, (size - 1) / 2, ranks), axis=0)
    first, middle, last = values[0], values[1], values[-1]
    ends = (last == size - 1) | ((middle == 1) & (last == 2))
    return (first == 0) & (middle > 0) & (middle == values[-2]) & (middle < last) & ends


def _first_clash(cells: np.ndarray) -> tuple[int, int, int] | None:
    """The first person who gave one number twice, and the two columns."""
    one, other = np.triu_indices(len(cells), 1)
    clashes = (cells[one] == cells[other]) & (cells[one] != _BLANK)
    if not clashes.any():
        return None
    row = int(clashes.any(axis=0).argmax())
    columns = clashes[:, row].argmax()
    return row, int(one[columns]), int(other[columns])


def _compare(ranks: np.ndarray) -> np.ndarray:
    """The outcomes that ranks show. An unranked item holds one of the ranks left unused."""
    size = len(ranks)
    places = np.arange(size, dtype=np.int8)[:, None]
    unused = np.array([(ranks != place).all(axis=0) for place in range(size)])
    unranked = ranks == _BLANK
    best = np.where(unranked, np.where(unused, places, size).min(axis=0), ranks)
    worst = np.where(unranked, (unused * places).max(axis=0), ranks)
    first, second = np.triu_indices(size, 1)
    wins, losses = worst[first] < best[second], worst[second] < best[first]
    return 2 * wins.astype(np.int8) + losses - 1


def _reverse(outcomes: np.ndarray) -> np.ndarray:
    return np.where(outcomes < 0, outcomes, 1 - outcomes)


def require_same_order(index: pd.Index | None, responses: Table, what: str) -> None:
    """Refuse to match by position what pandas would match otherwise, as after a sort."""
    own = responses.index
    if index is None or own is None or index.equals(own) or index.nlevels != own.nlevels:
        return
    if index.is_unique and own.is_unique and index.isin(own).all():
        raise InputError(
            f"{what} have the same index as the responses, but in another order, and rows are "
            "matched by position. Reorder them with .loc[responses.index], or if the positions "
            "are right, call .reset_index(drop=True) on both."
        )
