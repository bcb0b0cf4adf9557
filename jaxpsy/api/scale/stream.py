"""A file that is read once, a batch at a time."""

import itertools
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from jaxpsy.api.scale.failures import cluster_failures
from jaxpsy.api.tables import Table
from jaxpsy.io.columns import joined
from jaxpsy.io.long import evident_long_columns, long_columns, widen
from jaxpsy.io.options import ReadOptions
from jaxpsy.io.output import FilePath
from jaxpsy.io.parts import Parts, Recoding, apply_to_alike
from jaxpsy.io.reader import file_tables
from jaxpsy.io.source import BLOCK_BYTES
from jaxpsy.io.spool import Spool

T = TypeVar("T")

BATCH_BYTES = BLOCK_BYTES


class Stream(Parts):
    """A file's batches, read once. With a Dask client, its workers do the work on each."""

    def __init__(self, head: Table, rest: Iterator[Table], client: Any = None) -> None:
        super().__init__(head)
        self._tables, self._client = itertools.chain([head], rest), client
        self._held, self._sizes = Spool(), list[int]()

    def map(self, function: Callable[[Table], T]) -> Iterator[T]:
        if self._client is None:
            yield from self._pipeline(function)
            return
        with cluster_failures(self._client):
            ahead = 1 + sum(self._client.nthreads().values())
            yield from self._pipeline(function, partial(self._client.submit, pure=False), ahead)

    def hold(self, function: Callable[[Table], tuple[T, np.ndarray]]) -> list[T]:
        summaries = []
        for summary, cells in self._pipeline(function):
            summaries.append(summary)
            self._held.append(cells)
            self._sizes.append(len(cells))
        return summaries

    def recoded(self, recodings: Sequence[Recoding], columns: int) -> Any:
        spans = itertools.pairwise(itertools.accumulate(self._sizes, initial=0))
        held, self._held = self._held, Spool()
        blocks = (recode(held[slice(*span)]) for recode, span in zip(recodings, spans, strict=True))
        if self._client is None:
            return Spool(blocks).in_memory_if_small()
        from jaxpsy.api.scale.cluster import sent_to

        return sent_to(self._client, blocks)

    def _pipeline(
        self, function: Callable[[Table], T], submit: Any = None, ahead: int = 2
    ) -> Iterator[T]:
        """Read on while earlier batches are worked on, by default in a thread."""
        function = self._checking(function)
        pending: deque[Any] = deque()
        with ExitStack() as stack:
            submit = submit or stack.enter_context(ThreadPoolExecutor(2)).submit
            stack.callback(lambda: [future.cancel() for future in pending])
            for table in self._tables:
                self._notes = table.notes + (self.head.notes[-1:] if self._split else ())
                if len(table):
                    pending.append(submit(function, table))
                if len(pending) > ahead:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()


def open_file(path: FilePath, client: Any = None, **options: Any) -> Table | Stream:
    """A file as a stream; or as a table, if it is long, or one batch and not for a cluster."""
    reading = ReadOptions(**options)
    tables = file_tables(path, reading, BATCH_BYTES)
    head = next(tables)
    while not len(head) and (following := next(tables, None)) is not None:
        head = following
    if reading.long or (len(head) and evident_long_columns(head)):
        whole = _whole([head, *tables])
        if client is not None:
            whole = whole.noting("Long data are worked on by this machine, not by the cluster.")
        return widen(whole, *long_columns(whole, reading.long or True))
    following = next(tables, None)
    if following is None and (client is None or not len(head)):
        return head
    return Stream(
        head, tables if following is None else itertools.chain([following], tables), client
    )


def _whole(tables: Sequence[Table]) -> Table:
    first = tables[0]
    if len(tables) == 1:
        return first
    for table in tables:
        apply_to_alike(len, first.names, None, table)
    lines, labels = [t.lines for t in tables], [t.row_names for t in tables]
    return replace(
        first,
        columns=[joined(pieces) for pieces in zip(*(t.columns for t in tables), strict=True)],
        notes=tables[-1].notes,
        lines=None if first.lines is None else np.concatenate(lines),  # type: ignore[arg-type]
        row_names=None if first.row_names is None else pd.concat(labels, ignore_index=True),
    )
