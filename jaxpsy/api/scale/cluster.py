"""Everything that needs Dask. Work runs on its current scheduler, be that threads or a cluster."""

import itertools
import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import dask
import dask.array as da
import numpy as np
import pandas as pd

from jaxpsy.api.scale.failures import cluster_failures, reading_partitions
from jaxpsy.api.tables import Table, as_table
from jaxpsy.core.irt.people import People
from jaxpsy.io.long import evident_long_columns
from jaxpsy.io.parts import Parts, Recoding
from jaxpsy.numerics.chunking import added

T = TypeVar("T")

_FEWEST_HEAD_ROWS = 1000
_MOST_HEAD_CELLS = 2**21
_FAN_IN = 8


@reading_partitions()
def open_collection(data: Any) -> "Partitions | Table":
    """A frame's or an array's partitions. Long data are gathered, as are data with no rows."""
    if isinstance(data, da.Array) and data.ndim == 2:
        parts = [_side_by_side(row) for row in data.to_delayed()]
    elif hasattr(data, "columns"):
        parts = data.to_delayed()
    else:
        return as_table(data.compute())
    head = as_table(_first_rows(parts))
    if not len(head) or evident_long_columns(head):
        return as_table(data.compute())
    return Partitions(head, parts)


def _side_by_side(blocks: Sequence[Any]) -> Any:
    return blocks[0] if len(blocks) == 1 else dask.delayed(_concatenate)(list(blocks), 1)


def _concatenate(blocks: Sequence[Any], axis: int = 0) -> Any:
    if isinstance(blocks[0], pd.DataFrame):
        return pd.concat(blocks)
    return (np.ma if any(map(np.ma.isMaskedArray, blocks)) else np).concatenate(blocks, axis)


def _first_rows(parts: Sequence[Any]) -> Any:
    """Enough rows to judge the columns by, from as few partitions as hold them."""
    pieces, start = list[Any](), 0
    while start < len(parts) and sum(map(len, pieces)) < _FEWEST_HEAD_ROWS:
        pieces += dask.compute(*map(dask.delayed(_top), parts[start : 2 * start + 1]))
        start = 2 * start + 1
    return _top(_concatenate([piece for piece in pieces if len(piece)] or pieces[:1]))


def _top(part: Any) -> Any:
    rows = max(_FEWEST_HEAD_ROWS, _MOST_HEAD_CELLS // max(1, part.shape[1]))
    return getattr(part, "iloc", part)[:rows]


class Partitions(Parts):
    """Each partition is read once, by the worker that goes on to work on it."""

    def __init__(self, head: Table, parts: Sequence[Any]) -> None:
        super().__init__(head)
        self._parts, self._held = parts, list[tuple[Any, int]]()

    @reading_partitions()
    def map(self, function: Callable[[Table], T]) -> Iterator[T]:
        return (result for result in dask.compute(*self._applied(function)) if result is not None)

    @reading_partitions()
    def hold(self, function: Callable[[Table], tuple[T, np.ndarray]]) -> list[T]:
        pairs = dask.persist(*self._applied(function))
        found = dask.compute(*map(dask.delayed(_summary_and_rows), pairs))
        self._held = [(pair[1], rows) for pair, (_, rows) in zip(pairs, found, strict=True) if rows]
        return [summary for summary, rows in found if rows]

    def recoded(self, recodings: Sequence[Recoding], columns: int) -> da.Array:
        held, self._held = self._held, []
        return _stacked(
            (_call(_as_one_task(recode), cells), (rows, columns))
            for recode, (cells, rows) in zip(recodings, held, strict=True)
        )

    def _applied(self, function: Callable[[Table], T]) -> list[Any]:
        # A running count of rows lets messages name a row by its place in the whole.
        lengths = map(dask.delayed(len), self._parts[:-1])
        first_rows = itertools.accumulate(lengths, operator.add, initial=0)
        task = _as_one_task(self._checking(function))
        return [
            dask.delayed(_on_table)(task, part, first_row)
            for part, first_row in zip(self._parts, first_rows, strict=True)
        ]


def _on_table(function: Callable[[Table], T], part: Any, first_row: int) -> T | None:
    return function(replace(as_table(part), first_row=first_row)) if len(part) else None


def _summary_and_rows(pair: tuple[Any, np.ndarray] | None) -> tuple[Any, int]:
    return (None, 0) if pair is None else (pair[0], len(pair[1]))


def _as_one_task(value: Any) -> Any:
    """A value that a worker fetches once, however many of its tasks use it."""
    return dask.delayed(value, traverse=False)


def _call(*arguments: Any) -> Any:
    return dask.delayed(operator.call)(*arguments)


def _stacked(blocks: Iterable[tuple[Any, tuple[int, ...]]]) -> da.Array:
    return da.concatenate([da.from_delayed(block, shape, np.int8) for block, shape in blocks])


def sent_to(client: Any, blocks: Iterable[np.ndarray]) -> da.Array:
    """Blocks as one array on a cluster. They go as tasks, so the scheduler can replace them."""
    return _stacked(
        (dask.delayed(client.submit(np.asarray, block, pure=False)), block.shape)
        for block in blocks
    )


class Blocks:
    """People, kept by the workers from pass to pass.

    Blocks start at multiples of `unit`, where one process's chunks would. So every chunk holds
    the same people, and sums in float32 round alike whatever the partitions were.
    """

    @cluster_failures()
    def __init__(self, people: People, unit: int) -> None:
        values, background = people.responses, people._replace(responses=None)
        ends = unit * np.round(np.cumsum(values.chunks[0]) / unit).astype(int)
        edges = sorted({0, *ends[ends < people.rows].tolist(), people.rows})
        blocks = values.rechunk((tuple(np.diff(edges).tolist()), -1)).to_delayed().ravel()
        self._blocks = dask.persist(
            *(
                dask.delayed(_as_people)(block, _as_one_task(background.take(slice(*span))))
                for block, span in zip(blocks, itertools.pairwise(edges), strict=True)
            )
        )

    @cluster_failures()
    def total(self, function: Callable[[People], Any]) -> Any:
        """Add up `function(people)` over the blocks, on the workers."""
        task = _as_one_task(function)
        sums = [_call(task, block) for block in self._blocks]
        while len(sums) > 1:
            groups = (sums[at : at + _FAN_IN] for at in range(0, len(sums), _FAN_IN))
            sums = [dask.delayed(added)(group) for group in groups]
        return sums[0].compute()

    @cluster_failures()
    def each(self, function: Callable[[People], Any]) -> list[Any]:
        """`function(people)` of each block."""
        task = _as_one_task(function)
        return list(dask.compute(*(_call(task, block) for block in self._blocks)))


def _as_people(values: np.ndarray, background: People) -> People:
    return background._replace(responses=np.ascontiguousarray(values))
