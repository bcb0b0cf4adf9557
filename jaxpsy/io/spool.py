"""Rows of one byte a cell that go to disk once they are many."""

import tempfile
import weakref
from collections.abc import Iterable, Sequence

import numpy as np

from jaxpsy.errors import InputError
from jaxpsy.io.packing import row_blocks

MEMORY_BYTES = 128 << 20


class Spool:
    """An int8 array that grows by rows and is read by slices of rows.

    Its file has no name, so nothing is left behind however the process ends. It is read, not
    mapped, since mapped pages count towards a process's memory.
    """

    def __init__(self, blocks: Iterable[np.ndarray] = ()) -> None:
        self._file = tempfile.SpooledTemporaryFile(MEMORY_BYTES)  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self.shape = (0, 0)
        for block in blocks:
            self.append(block)

    def append(self, block: np.ndarray) -> None:
        try:
            self._file.seek(len(self) * self.shape[1])
            self._file.write(np.ascontiguousarray(block).data)
            self._file.flush()
        except OSError as error:
            raise InputError(
                f"Can't keep the responses in {tempfile.gettempdir()}: {error.strerror or error}. "
                "Set TMPDIR to a folder with two bytes free for each answer."
            ) from None
        self.shape = (len(self) + len(block), block.shape[1])

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: slice) -> np.ndarray:
        start, stop, _ = rows.indices(len(self))
        block = np.empty((stop - start, self.shape[1]), np.int8)
        self._file.seek(start * self.shape[1])
        self._file.readinto(block.reshape(-1).data)
        return block

    def take(self, columns: Sequence[int], axis: int) -> "Spool":
        return Spool(self[rows].take(columns, axis) for rows in row_blocks(self.shape))

    def in_memory_if_small(self) -> "np.ndarray | Spool":
        return self[:] if len(self) * self.shape[1] <= MEMORY_BYTES else self
