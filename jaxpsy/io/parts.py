"""A table that comes in consecutive parts: a file's batches, or a Dask collection's partitions."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, TypeVar

import numpy as np

from jaxpsy.errors import InputError
from jaxpsy.io.answer_strings import split_strings, strings_column
from jaxpsy.io.table import Table

T = TypeVar("T")
Recoding = Callable[[np.ndarray], np.ndarray]


class Parts(ABC):
    """Rows that are never held all at once. Functions of a part may run on another machine.

    Attributes:
        head: The first rows, from which the columns' roles are judged.
    """

    def __init__(self, head: Table) -> None:
        self._split = strings_column(head)
        self.head = split_strings(head, self._split) if self._split else head
        self._notes = self.head.notes

    @abstractmethod
    def map(self, function: Callable[[Table], T]) -> Iterator[T]:
        """The function of each part that has rows, in order."""

    @abstractmethod
    def hold(self, function: Callable[[Table], tuple[T, np.ndarray]]) -> list[T]:
        """Like `map`, for a function that also gives int8 cells, which are kept for `recoded`."""

    @abstractmethod
    def recoded(self, recodings: Sequence[Recoding], columns: int) -> Any:
        """The held cells, each part's through its own function, as one array of some kind."""

    def complete(self, notes: list[str]) -> None:
        """Put the reader's notes on all the rows in the place of its notes on the head."""
        notes[: len(self.head.notes)] = self._notes

    def _checking(self, function: Callable[[Table], T]) -> Callable[[Table], T]:
        return partial(apply_to_alike, function, self.head.names, self._split)


def apply_to_alike(
    function: Callable[[Table], T], names: tuple[str, ...], split: int | None, table: Table
) -> T:
    table = split_strings(table, split) if split else table
    if table.names != names:
        raise InputError(
            f"{table.place(0)}: from about here on the columns differ from those of the first "
            "rows. Give every column a name, and every row the same columns."
        )
    return function(table)
