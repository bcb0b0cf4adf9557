"""Answers as one byte a cell: packing, counting and recoding, all in blocks that fit a cache."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxpsy.deferred import is_arrow, is_pandas, pa
from jaxpsy.io import limits
from jaxpsy.io.cells import Value, cell_value
from jaxpsy.io.columns import Column, arrow_column
from jaxpsy.io.table import Table

BLANK = -128
OVERFLOW = BLANK + 1  # any value of a column that has too many
_LOWEST_PLAIN = OVERFLOW + 1 + limits.CATEGORIES
_BLOCK_CELLS = 1 << 18
_FIRST_LOOK = 1024  # rows, among which most values turn up
_BYTE_SUM = 255  # how many ones a uint8 can add up


@dataclass
class Packed:
    """Raw answers. A small whole number is its own byte; other values borrow low bytes.

    Attributes:
        cells: int8 of shape (people, columns), in C order.
        shared: Whether `cells` is the user's own array, in which every byte means itself.
        borrowed: For each column that needs them, the bytes of its other values.
    """

    cells: np.ndarray
    shared: bool = False
    borrowed: dict[int, dict[Value, int]] = field(default_factory=dict)

    def byte(self, column: int, value: Value | None) -> int:
        """The byte of a value, lending one if it has none yet."""
        if value is None:
            return BLANK
        if isinstance(value, int) and _LOWEST_PLAIN <= value <= 127:
            return value
        lent = self.borrowed.setdefault(column, {})
        if value not in lent and len(lent) < limits.CATEGORIES:
            lent[value] = OVERFLOW + 1 + len(lent)
        return lent.get(value, OVERFLOW)

    def meanings(self, column: int) -> dict[int, Value | None]:
        """The value of each byte that doesn't mean itself, OVERFLOW aside."""
        lent = self.borrowed.get(column, {})
        return {} if self.shared else {BLANK: None} | {byte: value for value, byte in lent.items()}

    def first_row(self, column: int, wanted: Collection[int]) -> int:
        """The first row in which a column holds one of some bytes."""
        for rows in (_FIRST_LOOK, len(self.cells)):
            if (found := np.isin(self.cells[:rows, column], list(wanted))).any():
                break
        return int(found.argmax())


def pack(table: Table, positions: Sequence[int | None], missing: Collection[Value]) -> Packed:
    """The columns at `positions`, blank for None. An int8 array is shared, not copied.

    Numbers in `missing` that don't fit a byte become blank here, only because that is quicker.
    """
    matrix = table.matrix
    numbers = [code for code in missing if not isinstance(code, str)]
    if matrix is not None and list(positions) == list(range(matrix.shape[1])):
        one_byte = matrix.dtype in (np.int8, np.bool_)
        if one_byte and matrix.flags.c_contiguous and not np.ma.isMaskedArray(matrix):
            return Packed(matrix.view(np.int8), shared=True)
        if abs(matrix.strides[0]) >= abs(matrix.strides[1]):
            packed = Packed(np.empty(matrix.shape, np.int8))
            for rows in row_blocks(matrix.shape, _BLOCK_CELLS // 4):
                _pack_numbers(matrix[rows], packed.cells[rows], packed, 0, numbers)
            return packed
    packed = Packed(np.empty((len(table), len(positions)), np.int8))
    columns = [None if at is None else storage(table.columns[at]) for at in positions]
    for rows in row_blocks(packed.cells.shape, 16 * _BLOCK_CELLS):
        by_column = np.full((len(columns), rows.stop - rows.start), BLANK, np.int8)
        for at, column in enumerate(columns):
            if column is not None:
                _pack_column(column[rows], by_column[at], packed, at, numbers)
        for part in row_blocks(by_column.shape[::-1]):
            # Transposing a compact copy is three times quicker than striding the whole block.
            packed.cells[rows][part] = by_column[:, part].copy().T
    return packed


def row_blocks(shape: Sequence[int], cells: int = _BLOCK_CELLS) -> Iterator[slice]:
    """Consecutive slices of rows, each of about `cells` cells."""
    size = max(1, cells // max(1, shape[1]))
    return (slice(start, min(start + size, shape[0])) for start in range(0, shape[0], size))


def storage(column: Column) -> np.ndarray | pa.ChunkedArray:
    """A column as NumPy's numbers if it holds them, and otherwise in Arrow."""
    if is_pandas(column, "Series") and isinstance(column.dtype, np.dtype):
        column = column.to_numpy()
    is_numbers = isinstance(column, np.ndarray) and column.dtype.kind in "biuf"
    return column if is_numbers else arrow_column(column)


def _pack_column(column: Any, out: np.ndarray, packed: Packed, at: int, missing: list) -> None:
    if is_arrow(column):
        if not (pa.types.is_integer(column.type) or pa.types.is_floating(column.type)):
            out[:] = _label_bytes(column, packed, at)
            return
        column = column.to_numpy()
    _pack_numbers(column[:, None], out[:, None], packed, at, missing)


def _label_bytes(column: pa.ChunkedArray, packed: Packed, at: int) -> np.ndarray | int:
    try:
        labels = column if pa.types.is_dictionary(column.type) else column.dictionary_encode()
        labels = labels.cast(pa.dictionary(pa.int32(), labels.type.value_type)).combine_chunks()
    except pa.ArrowException:  # lists and the like, which are no answers
        return BLANK if column.null_count == len(column) else OVERFLOW
    count = len(labels.dictionary)
    indices = labels.indices.fill_null(count).to_numpy()
    used = np.flatnonzero(np.bincount(indices, minlength=count)[:count])[: 4 * limits.CATEGORIES]
    lookup = np.full(count + 1, OVERFLOW, np.int8)
    lookup[used] = [
        packed.byte(at, cell_value(x)) for x in labels.dictionary.take(used).to_pylist()
    ]
    lookup[count] = BLANK
    return lookup.take(indices)


def _pack_numbers(
    block: np.ndarray, out: np.ndarray, packed: Packed, first_column: int, missing: list
) -> None:
    mask, block = np.ma.getmask(block), np.ma.getdata(block)
    with np.errstate(invalid="ignore"):
        np.copyto(out, block, casting="unsafe")
    unfit = out != block
    if out.min(initial=0) < _LOWEST_PLAIN:
        unfit |= out < _LOWEST_PLAIN
    if mask is not np.ma.nomask:
        unfit |= mask
    if not unfit.any():
        return
    # Arithmetic, since assigning through a mask is several times slower.
    out *= (~unfit).view(np.int8)
    out += unfit.view(np.int8) * np.int8(BLANK)
    odd = unfit & (block == block)
    if mask is not np.ma.nomask:
        odd &= ~mask
    for code in missing:
        odd &= block != code
    for column in np.flatnonzero(odd.any(axis=0)).tolist() if odd.any() else ():
        values, which = np.unique(block[odd[:, column], column], return_inverse=True)
        lookup = np.full(len(values), OVERFLOW, np.int8)
        few = values[: limits.CATEGORIES + 1].tolist()
        lookup[: len(few)] = [packed.byte(first_column + column, cell_value(x)) for x in few]
        out[odd[:, column], column] = lookup[which]


def all_below(cells: np.ndarray, limit: int) -> bool:
    """Whether every byte is from 0 up to, but not including, `limit`."""
    return all(
        cells[rows].view(np.uint8).max() < limit for rows in row_blocks(cells.shape, 1 << 22)
    )


def tally(cells: np.ndarray) -> dict[int, np.ndarray]:
    """For each byte that occurs, how often it does in each column."""
    columns = cells.shape[1]
    fold = max(1, _BLOCK_CELLS // (_BYTE_SUM * columns))  # rows side by side, for long inner loops
    cut = len(cells) - len(cells) % fold
    counts: dict[int, np.ndarray] = {}
    for part in (cells[:cut].reshape(-1, fold * columns), cells[cut:]):
        for byte, count in _tally_rows(part).items():
            counts[byte] = counts.get(byte, 0) + count.reshape(-1, columns).sum(axis=0)
    return dict(sorted(counts.items()))


def _tally_rows(cells: np.ndarray) -> dict[int, np.ndarray]:
    """One comparison for each byte that occurs: with few of them, far quicker than bincount."""
    counts: dict[int, np.ndarray] = {}
    for start in range(0, len(cells), _BYTE_SUM):
        block = cells[start : start + _BYTE_SUM]
        sums = {byte: _count_in_columns(block, byte) for byte in counts}
        if sum(int(count.sum()) for count in sums.values()) < block.size:
            seen = np.flatnonzero(np.bincount(block.view(np.uint8).ravel())).astype(np.int8)
            sums |= {b: _count_in_columns(block, b) for b in seen.tolist() if b not in sums}
        for byte, count in sums.items():
            counts[byte] = counts.get(byte, np.int64(0)) + count
    return counts


def _count_in_columns(block: np.ndarray, byte: int) -> np.ndarray:
    return np.add.reduce((block == byte).view(np.uint8), axis=0, dtype=np.uint8)


def weighted_tally(
    cells: np.ndarray, occurring: Collection[int], weights: np.ndarray
) -> dict[int, np.ndarray]:
    """Like `tally`, for bytes known to occur, with a weight for each row."""
    counts = {byte: np.zeros(cells.shape[1]) for byte in occurring}
    for rows in row_blocks(cells.shape, _BLOCK_CELLS // 4):
        for byte, count in counts.items():
            count += weights[rows] @ (cells[rows] == byte)
    return counts


def recode(packed: Packed, columns: Sequence[int], categories: Sequence[Mapping[int, int]]) -> Any:
    """Some columns, with each byte replaced by its category. No change means no copy."""
    cells = packed.cells
    whole = len(columns) == cells.shape[1]
    if whole and all(byte == to for mapping in categories for byte, to in mapping.items()):
        return cells
    # Most recodings are one subtraction, with blanks stopping at -1; the rest are added to it.
    shifts = [min((b for b, to in mapping.items() if to == 0), default=0) for mapping in categories]
    shift = max(0, max(set(shifts), key=shifts.count))
    corrections: dict[int, np.ndarray] = {}
    for at, mapping in enumerate(categories):
        for byte, category in mapping.items():
            if step := category - max(byte - shift, -1):
                corrections.setdefault(byte, np.zeros(len(columns), np.int8))[at] = step
    in_place = whole and not packed.shared
    values = cells if in_place else np.empty((len(cells), len(columns)), np.int8)
    height = min(len(cells), max(1, _BLOCK_CELLS // len(columns)))
    floor = np.full((height, len(columns)), shift - 1, np.int8)
    for rows in row_blocks(values.shape):
        block = cells[rows] if whole else cells[rows].take(columns, axis=1)
        recoded = np.maximum(block, floor[: len(block)])
        recoded -= shift
        for byte, steps in corrections.items():
            recoded += (block == byte).view(np.int8) * steps
        values[rows] = recoded
    return values
