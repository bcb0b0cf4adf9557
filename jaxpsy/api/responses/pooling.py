"""The survey of a table that comes in parts: each part's, added up."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxpsy.api.responses import column_roles
from jaxpsy.api.responses.answers import Answers, Categories, Cells, Sighting, survey
from jaxpsy.api.scale.parts import Parts
from jaxpsy.api.tables import Table
from jaxpsy.io.cells import Value
from jaxpsy.io.packing import pack


class _Tally(NamedTuple):
    """What `Answers` knows of one column of a part, without the part."""

    counts: dict[Value, int]
    weights: dict[Value, float]
    overflows: bool
    sightings: dict[Value, Sighting]


class _Summary(NamedTuple):
    tallies: list[_Tally]
    cells: Cells  # what the bytes mean; it holds no rows
    weights: np.ndarray | None
    rows: int


@dataclass(frozen=True)
class HeldCells:
    """Like `Cells`, for those that the parts hold."""

    parts: Parts
    meanings: Sequence[Cells]

    def recoded(self, categories: Categories) -> Any:
        recodings = [partial(_recoded, cells, categories) for cells in self.meanings]
        return self.parts.recoded(recodings, len(categories))


def _recoded(cells: Cells, categories: Categories, block: np.ndarray) -> np.ndarray:
    # A copy, since recoding may write in place, and Dask may run a task again.
    return _holding(cells, block.copy()).recoded(categories)


def _holding(cells: Cells, block: np.ndarray) -> Cells:
    return replace(cells, packed=replace(cells.packed, cells=block))


def survey_parts(
    parts: Parts,
    names: Sequence[str],
    positions: Sequence[int],
    missing: Collection[Value],
    weights: Any,
) -> tuple[list[Answers], HeldCells, np.ndarray | None]:
    """What `survey` would find in the whole table, and the weights that `weights=` means."""
    if not isinstance(weights, str | None):
        weights = column_roles.read_weights(parts.head, weights)
        column_roles.check_weights(weights, len(weights))
    summaries = parts.hold(partial(_summarise, names, positions, missing, weights))
    if isinstance(weights, str):
        weights = np.concatenate([summary.weights for summary in summaries])
    column_roles.check_weights(weights, sum(summary.rows for summary in summaries))
    by_column = zip(*(summary.tallies for summary in summaries), strict=True)
    columns = [
        _pooled(name, tallies, parts.head, position)
        for name, position, tallies in zip(names, positions, by_column, strict=True)
    ]
    return columns, HeldCells(parts, [summary.cells for summary in summaries]), weights


def _summarise(
    names: Sequence[str],
    positions: Sequence[int],
    missing: Collection[Value],
    weights: str | np.ndarray | None,
    table: Table,
) -> tuple[_Summary, np.ndarray]:
    own: np.ndarray | None
    if isinstance(weights, np.ndarray):  # too few are refused once the rows are counted
        own, returned = weights.take(table.first_row + np.arange(len(table)), mode="clip"), None
    else:
        own = returned = column_roles.read_weights(table, weights)
    columns, cells = survey(table, names, positions, pack(table, positions, missing), missing, own)
    tallies = [
        _Tally(one.counts, one.weights, one.overflows, {v: one.first({v}) for v in one.counts})
        for one in columns
    ]
    block = cells.packed.cells
    return _Summary(tallies, _holding(cells, block[:0].copy()), returned, len(table)), block


def _pooled(name: str, tallies: Sequence[_Tally], head: Table, position: int) -> Answers:
    counts, weights, sightings = Counter[Value](), Counter[Value](), dict[Value, Sighting]()
    for tally in tallies:
        counts.update(tally.counts)
        weights.update(tally.weights)
        sightings = tally.sightings | sightings
    overflows = any(tally.overflows for tally in tallies)
    first = partial(_earliest, sightings)
    return Answers(name, dict(counts), dict(weights), overflows, head, position, first)


def _earliest(sightings: Mapping[Value, Sighting], values: Collection[Value]) -> Sighting:
    return min(sightings[value] for value in values if value in sightings)
