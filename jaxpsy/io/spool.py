"""Rows of numbers that go to disk once they are many."""

import os
import tempfile
import weakref
from collections.abc import Iterable, Sequence

import numpy as np

from jaxpsy.errors import InputError
from jaxpsy.io.packing import row_blocks

MEMORY_BYTES = 128 << 20


class Spool:
    """An array that grows by rows, of the shape and type of the first, and is read by slices.

    Its file has no name, so nothing is left behind however the process ends. It is read, not
    mapped, since mapped pages count towards a process's memory.
    """

    def __init__(self, blocks: Iterable[np.ndarray] = (), memory_bytes: int | None = None) -> None:
        self._file = tempfile.SpooledTemporaryFile(memory_bytes or MEMORY_BYTES)  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self.shape: tuple[int, ...] = (0, 0)
        self.dtype: np.dtype = np.dtype(np.int8)
        for block in blocks:
            self.append(block)

    def append(self, block: np.ndarray) -> None:
        try:
            self._file.seek(0, os.SEEK_END)
            self._file.write(np.ascontiguousarray(block).data)
            self._file.flush()
        except OSError as error:
            raise InputError(
                f"Can't keep the rows in {tempfile.gettempdir()}: {error.strerror or error}. "
                "Set TMPDIR to a folder with two bytes free for each answer, or eight for each "
                "number of a regression's design."
            ) from None
        self.shape, self.dtype = (len(self) + len(block), *block.shape[1:]), block.dtype

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: slice) -> np.ndarray:
        start, stop, _ = rows.indices(len(self))
        block = np.empty((stop - start, *self.shape[1:]), self.dtype)
        self._file.seek(start * block[:1].nbytes)
        self._file.readinto(block.reshape(-1).data)
        return block

    def take(self, columns: Sequence[int], axis: int) -> "Spool":
        return Spool(self[rows].take(columns, axis) for rows in row_blocks(self.shape))

    def in_memory_if_small(self) -> "np.ndarray | Spool":
        return self[:] if len(self) * self.shape[1] <= MEMORY_BYTES else self
