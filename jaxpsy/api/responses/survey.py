"""Counts the values in each column: of a whole table, of sparse long data, or part by part."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxpsy.api.notes import Unheard
from jaxpsy.api.responses.answers import Answers, Categories, Sighting
from jaxpsy.api.responses.column_roles import check_weights, id_values, read_weights
from jaxpsy.api.responses.sparse import is_sparse, survey_sparse
from jaxpsy.api.tables import Table
from jaxpsy.deferred import pd
from jaxpsy.io.cells import Value, comparable
from jaxpsy.io.packing import OVERFLOW, Packed, pack, recode, tally, weighted_tally
from jaxpsy.io.parts import Parts


@dataclass(frozen=True)
class Cells:
    """Surveyed columns, which wait to be told their values' categories.

    Attributes:
        packed: Their bytes.
        values: By column, each byte's comparable value, or None where it means no answer.
    """

    packed: Packed
    values: dict[str, dict[int, Value | None]]

    def recoded(self, categories: Categories) -> np.ndarray:
        """The columns named, as int8 categories. Any other value counts as no answer."""
        by_byte = [
            {byte: by_value.get(value, -1) for byte, value in self.values[name].items()}  # type: ignore[arg-type]
            for name, by_value in categories.items()
        ]
        columns = [column for column, name in enumerate(self.values) if name in categories]
        return recode(self.packed, columns, by_byte)


@dataclass(frozen=True)
class HeldCells:
    """Like `Cells`, for those that the parts hold. Each part's own `Cells` have no rows."""

    parts: Parts
    meanings: Sequence[Cells]

    def recoded(self, categories: Categories) -> Any:
        recodings = [partial(_recoded, cells, categories) for cells in self.meanings]
        return self.parts.recoded(recodings, len(categories))


class About(NamedTuple):
    """What some rows say of people beside their answers. Either may be None."""

    background: Any
    ids: Any


def survey(
    table: Table,
    positions: Mapping[str, int | None],
    missing: Collection[Value],
    weights: np.ndarray | None = None,
    packed: Packed | None = None,
) -> tuple[list[Answers], Any]:
    """The values in the columns at some positions, by name, and their cells."""
    if is_sparse(table, positions.values()):
        return survey_sparse(table, positions, missing, weights)
    packed = packed or pack(table, list(positions.values()), missing)
    counts = tally(packed.cells)
    weighted = counts if weights is None else weighted_tally(packed.cells, counts, weights)
    rows = [(byte, counts[byte].tolist(), weighted[byte].tolist()) for byte in counts]
    surveyed, cells = [], Cells(packed, {name: {} for name in positions})

    def first(column: int, name: str, wanted: Value) -> Sighting:
        values = cells.values[name]
        row = packed.first_row(column, [byte for byte in values if values[byte] == wanted])
        byte, place = int(packed.cells[row, column]), table.place(row, positions[name])
        return Sighting(table.first_row + row, place, packed.meanings(column).get(byte, byte))

    for column, (name, position) in enumerate(positions.items()):
        meanings = packed.meanings(column)
        overflows = not packed.shared and OVERFLOW in counts and bool(counts[OVERFLOW][column])
        answers = Answers(
            name, table.place(None, position), partial(first, column, name), overflows
        )
        for byte, count, weight in rows:
            if not count[column] or (overflows and byte == OVERFLOW):
                continue
            value = meanings.get(byte, byte)
            if value is not None and (value := comparable(value)) not in missing:
                cells.values[name][byte] = value
                answers.add(value, count[column], weight[column])
            else:
                cells.values[name][byte] = None
        surveyed.append(answers)
    return surveyed, cells


def survey_parts(
    parts: Parts,
    positions: Mapping[str, int],
    missing: Collection[Value],
    weights: Any,
    describe: Callable[[Table], About],
) -> tuple[list[Answers], HeldCells, np.ndarray | None, About]:
    """What `survey` would find in the whole table, its weights, and what `describe` would."""
    summaries = parts.hold(partial(_summarise, positions, missing, weights, describe))
    columns, cells, own_weights, rows, frames = zip(*summaries, strict=True)
    weights = np.concatenate(own_weights) if isinstance(weights, str) else weights
    check_weights(weights, sum(rows))
    pooled = map(_pooled, zip(*columns, strict=True))
    return list(pooled), HeldCells(parts, cells), weights, joined(frames)


def about(table: Table, aside: Sequence[int], id_at: int | None, ids: bool = True) -> About:
    """The columns set aside, and the ids in a column or the row names."""
    own = table.row_names if id_at is None or not ids else id_values(table, id_at, Unheard())
    return About(background_of(table, aside), own if ids else None)


def joined(parts: Sequence[About]) -> About:
    """Consecutive parts' as one."""
    return About(
        *(
            None if any(piece is None for piece in own) else pd.concat(own, ignore_index=True)
            for own in zip(*parts, strict=True)
        )
    )


def background_of(table: Table, positions: Sequence[int]) -> Any:
    """A frame of some columns, or None if there are none."""
    if not positions:
        return None
    names = tuple(table.names[at] for at in positions)
    if table.frame is not None:
        return table.frame.iloc[:, list(positions)].set_axis(list(names), axis=1)
    columns = [table.columns[at] for at in positions]
    return replace(
        table, names=names, columns=columns, matrix=None, row_names=None, locate=None
    ).to_frame()


def _summarise(
    positions: Mapping[str, int],
    missing: Collection[Value],
    weights: Any,
    describe: Callable[[Table], About],
    table: Table,
) -> tuple[tuple[list[Answers], Cells, np.ndarray | None, int, About], np.ndarray]:
    """A part's survey, which holds none of its rows and so can travel; and its bytes."""
    own: np.ndarray | None
    if isinstance(weights, np.ndarray):  # too few are refused once the rows are counted
        own, returned = weights.take(table.first_row + np.arange(len(table)), mode="clip"), None
    else:
        own = returned = read_weights(table, weights)
    columns, cells = survey(table, positions, missing, own)
    block = cells.packed.cells
    columns = [_pooled([answers]) for answers in columns]
    return (
        columns,
        _holding(cells, block[:0].copy()),
        returned,
        len(table),
        describe(table),
    ), block


def _pooled(parts: Sequence[Answers]) -> Answers:
    """One column's answers in consecutive parts, with each value's first cell found."""
    sightings = {value: part.first(value) for part in reversed(parts) for value in part.counts}
    overflows = any(part.overflows for part in parts)
    total = Answers(parts[0].name, parts[0].place, sightings.__getitem__, overflows)
    for part in parts:
        for value, count in part.counts.items():
            total.add(value, count, part.weights[value])
    return total


def _recoded(cells: Cells, categories: Categories, block: np.ndarray) -> np.ndarray:
    # A copy, since recoding may write in place, and Dask may run a task again.
    return _holding(cells, block.copy()).recoded(categories)


def _holding(cells: Cells, block: np.ndarray) -> Cells:
    return replace(cells, packed=replace(cells.packed, cells=block))
