"""From records of text to a tidy table: the steps that delimited files and sheets share."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxpsy.errors import InputError
from jaxpsy.io import limits
from jaxpsy.io.answer_strings import is_key_label
from jaxpsy.io.cells import cell_text, cell_value, names_an_id
from jaxpsy.io.columns import as_text, compact, joined
from jaxpsy.io.extra_rows import Tidier
from jaxpsy.io.header import Header, Record
from jaxpsy.io.table import Table

_CHOICES = re.compile(r"\S(?:[|;, ]\S)*")
_STRING = re.compile("[0-9A-Ha-h]{5,}")


class Block(NamedTuple):
    """Consecutive rows of a file, with one column for each of the header's names."""

    columns: list[pa.ChunkedArray]
    lines: np.ndarray
    empty: np.ndarray  # rows with nothing in any cell


def block_from_records(records: Iterable[Record], header: Header, source: str) -> Block:
    """Records as columns of text. A ragged one is an InputError."""
    width, least = len(header.names), header.least_cells
    rows, lines = [], []
    for line, cells in records:
        if len(cells) != width:
            if not any(cells):
                continue
            if len(cells) < least or any(cells[width:]):
                raise InputError(
                    f"{source}, line {line}: a ragged row. The table has {least} columns, and "
                    f"this row has {len(cells)}. "
                    "Mend the line, or check read_table's delimiter= (--delimiter) "
                    "and skip= (--skip)."
                )
            cells = (cells + [""] * width)[:width]
        rows.append(cells)
        lines.append(line)
    columns = list(zip(*rows, strict=True)) or [()] * width
    return Block(
        [compact(pa.chunked_array([column], pa.string())) for column in columns],
        np.array(lines, np.int64),
        np.array([not any(cells) for cells in rows], bool),
    )


def tables_from_blocks(
    blocks: Iterable[Block], header: Header, template: Table, *, whole: bool
) -> Iterator[Table]:
    """One tidy table for each block, or one for all if `whole`."""
    if whole and (parts := list(blocks)):
        columns, lines, empty = zip(*parts, strict=True)
        by_column = [joined(pieces) for pieces in zip(*columns, strict=True)]
        blocks = [Block(by_column, np.concatenate(lines), np.concatenate(empty))]
    labelled = _has_labels(header)
    first_row, skipped, pending = 0, 0, iter(blocks)
    tidier = Tidier()
    block = next(pending, None)
    if block is not None and (key := _key_row(block, header)):
        note = (
            f"Took {template.line_word} {block.lines[0]} of {template.source} for the answer key, "
            "and not for a person."
        )
        template = replace(template.noting(note), key=key)
        block = Block([column[1:] for column in block.columns], block.lines[1:], block.empty[1:])
    while block is not None:
        following = next(pending, None)
        table = replace(template, named=header.named, typed=False, first_row=first_row)
        table = _tidy(block, header, table.noting(*header.notes), labelled, following is None)
        skipped += len(block.lines) - len(table)
        table = tidier.tidied(table, following is None)
        first_row += len(table)
        note = f"Skipped the empty rows of {table.source}: {skipped:,}."
        yield table.noting(note) if skipped else table  # the last batch's notes cover them all
        block = following


def _key_row(block: Block, header: Header) -> dict[str, str]:
    """The right answers by column, if the first row's id is KEY and the rest of it are choices."""
    if len(block.lines) < 2:
        return {}
    last = len(block.columns) - 1
    for at in (0, last):
        label, following = map(cell_text, block.columns[at][:2].to_pylist())
        # Among names, Key may be a person's.
        if is_key_label(label) and (label.isupper() or re.search("[0-9]", following)):
            cells = [cell_text(column[0].as_py()) for column in block.columns]
            key = {name: cell for name, cell in zip(header.names, cells, strict=True) if cell}
            del key[header.names[at]]
            choices = _STRING if last == 1 else _CHOICES
            return key if all(map(choices.fullmatch, key.values())) else {}
    return {}


def _has_labels(header: Header) -> bool:
    """Whether real rows hold more than answers, so that a wholly empty row can't be a person."""
    if any(map(names_an_id, header.names)) or not header.names[0]:
        return True
    cells = {cell for record in header.body[:20] for cell in record.cells}
    return len(cells) > 2 * limits.CATEGORIES or any(
        isinstance(value, float) or (isinstance(value, str) and len(value) > 2)
        for value in map(cell_value, cells)
    )


def _tidy(block: Block, header: Header, table: Table, labelled: bool, last: bool) -> Table:
    columns, lines, empty = block
    padded = last and not header.names[-1]  # a sheet's used range overshoots both ways
    dropped = empty if labelled else np.logical_and.accumulate(empty[::-1])[::-1] & padded
    if dropped.any():
        columns, lines = [column.filter(~dropped) for column in columns], lines[~dropped]
    elif last and len(empty) and empty[-1]:
        table = table.noting(
            f"{table.source} ends in rows of empty cells. With no ids to tell, "
            "they were kept as people who gave no answers."
        )
    kept = [at for at, name in enumerate(header.names) if name or _has_content(columns[at])]
    while not header.named and len(kept) > 1 and _is_margin(kept[-1], header, columns[kept[-1]]):
        kept.pop()
    row_names = None
    if len(kept) > 1 and not header.names[kept[0]]:
        row_names = as_text(columns[kept.pop(0)]).to_pandas().rename("id")
    table = replace(
        table,
        names=tuple(header.names[at] or f"column{at + 1}" for at in kept),
        columns=[columns[at] for at in kept],
        row_names=row_names,
        lines=lines,
    )
    _check_cell_lengths(table)
    return table


def _is_margin(position: int, header: Header, column: pa.ChunkedArray) -> bool:
    """Whether a last column without a header comes only from delimiters at the lines' ends."""
    written = any(any(record.cells[position:]) for record in header.body)
    return len(header.body) > 12 and not written and not _has_content(column)


def _has_content(column: pa.ChunkedArray) -> bool:
    return bool(pc.any(pc.not_equal(as_text(column), "")).as_py())


def _check_cell_lengths(table: Table) -> None:
    for position, column in enumerate(table.columns):
        if pa.types.is_integer(column.type):
            continue
        texts = (getattr(chunk, "dictionary", chunk) for chunk in column.chunks)
        if any(
            (pc.max(pc.utf8_length(text)).as_py() or 0) > limits.CELL_CHARACTERS for text in texts
        ):
            row = int(pc.utf8_length(as_text(column)).fill_null(0).to_numpy().argmax())
            raise InputError(
                f"{table.place(row, position)}: a cell is longer than the limit of "
                f"{limits.CELL_CHARACTERS:,} characters. Is a quotation mark left open?"
            )
