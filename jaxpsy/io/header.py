"""Finds the title lines, the header and the row names among a file's first records."""

import itertools
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from jaxpsy.errors import InputError
from jaxpsy.io import exports
from jaxpsy.io.cells import cell_value, names_an_id
from jaxpsy.io.options import ReadOptions
from jaxpsy.io.table import check_names, check_width

SAMPLE_RECORDS = 200
_NUMBER, _LETTER, _WORD = range(3)


class Record(NamedTuple):
    """One row of a file, with its cells trimmed."""

    line: int
    cells: list[str]


@dataclass(frozen=True)
class Header:
    """What the top of a file says of the rest."""

    names: tuple[str, ...]  # one for each cell of a row; empty where a column has none
    named: bool
    body: Sequence[Record]  # the sample's records below the header
    data_line: int  # the first line that holds data
    notes: tuple[str, ...]

    @property
    def least_cells(self) -> int:
        """Rows may leave out the unnamed columns at the end."""
        return _extent(self.names)


def find_header(records: Sequence[Record], options: ReadOptions, source: str) -> Header:
    """Read the layout from the first records of a file or sheet."""
    filled = [record for record in records if any(record.cells)]
    if not filled:
        raise InputError(f"{source} is empty.")
    check_width(max(_extent(record.cells) for record in filled), source)
    exported = None if options.header is False else _exported_names(filled)
    titles = 0 if options.skip is not None or exported else _count_titles(filled)
    top, body = filled[titles], filled[titles + 1 :]
    notes = []
    if titles:
        notes.append(f"Took what stands above line {top.line} of {source} for a title.")
    width = _usual_width(body or [top])
    if exported:
        if numbered := [name for name in exported if name.endswith(")") and name not in top.cells]:
            notes.append(f"Numbered the repeated names in {source}: {', '.join(numbered[:10])}.")
        top = Record(top.line, exports.canvas_names(exported) or exported)
    named = options.header
    if named is None:
        named = bool(exported) or _is_header(top, body, source)
    if not named:
        if options.header is None:
            notes.append(f"{source} has no header, so its columns are taken in order.")
        names = _made_up_names([top, *body], width)
        data_line = top.line if titles else records[0].line
        return Header(names, False, [top, *body], data_line, tuple(notes))
    cells = top.cells[: max(width, _extent(top.cells))]
    if _lacks_name_for_row_names(cells, body):
        cells = ["", *cells]
    place = f"{source}, line {top.line}"
    check_names(
        [name or f"column{at}" for at, name in enumerate(cells[: _extent(cells)], 1)], place
    )
    if body and all(_extent(record.cells) <= len(cells) for record in body):
        cells = cells + [""] * (width - len(cells))
    # A quoted name may run over several lines.
    below = (record.line for record in records if record.line > top.line)
    data_line = next(below, top.line + 1 + sum(cell.count("\n") for cell in filled[titles].cells))
    return Header(tuple(cells), True, body, data_line, tuple(notes))


def _exported_names(records: Sequence[Record]) -> list[str] | None:
    """The first record, if it is the header of an export that may repeat a name."""
    names = records[0].cells
    if any(exports.has_import_ids(record.cells) for record in records[1:3]):
        return exports.numbered_repeats(names)
    return names if exports.canvas_names(names) else None


def _extent(cells: Sequence[str]) -> int:
    """How many cells there are, up to the last that isn't empty."""
    return next((at for at in range(len(cells), 0, -1) if cells[at - 1]), 0)


def _usual_width(records: Sequence[Record]) -> int:
    widths = Counter(len(record.cells) for record in records)
    return max(widths, key=lambda width: (widths[width], width))


def _kind(cell: str) -> int | None:
    value = cell_value(cell)
    if not isinstance(value, str):
        return None if value is None else _NUMBER
    return _NUMBER if re.fullmatch(r"[-+0-9.,\s]*[0-9]", value) else min(len(value), _WORD)


def _count_titles(records: Sequence[Record]) -> int:
    """Leading records that are text, and much narrower than the table."""
    usual = _usual_width(records)
    rows = [record.cells for record in records if len(record.cells) == usual]
    width = sum(map(any, zip(*rows, strict=True)))
    for at, (_, cells) in enumerate(records[:-1]):
        texts = [cell for cell in cells if cell]
        following = (record.cells for record in records[at + 1 : at + 12])
        names = next((row for row in following if is_full_header(row, width)), None)
        if is_full_header(cells, width) and (len(cells) <= usual or names is None):
            return at
        if names is not None and (len(texts) < width or len(cells) != usual):
            if len(texts) == width - 1 and not cells[0] and width > 1:
                return at  # R's header, above row names
            continue
        # With no header below, a sparse first row may well be a person.
        sparse = len(texts) == 1 < width or 2 * len(texts) < width
        lone = cells[0] and (" " in cells[0] or (len(texts) == 1 and len(cells) < usual - 1))
        if not (sparse and lone and all(_kind(text) == _WORD for text in texts)):
            return at
    return len(records) - 1 if is_full_header(records[-1].cells, width) else 0


def is_full_header(cells: Sequence[str], width: int) -> bool:
    texts = [cell for cell in cells if cell]
    spans = len(texts) >= width or (len(texts) == width - 1 > 1)
    if not spans or any(_kind(text) in (_NUMBER, None) for text in texts):
        return False
    if 2 * sum(_kind(text) == _WORD for text in texts) > len(texts):
        return True
    # Single letters are names, as in "item, a, b, c", unless they look like answers.
    distinct = len(set(texts)) == len(texts)
    return distinct and (names_an_id(texts[0]) or any(map(str.islower, texts[1:])))


def _is_header(top: Record, body: Sequence[Record], source: str) -> bool:
    """Each column votes on whether its first cell is of another kind than those below."""
    rows = [record.cells for record in body[:50]]
    if rows and all(len(row) == len(top.cells) + 1 and row[-1] for row in rows):
        rows = [row[1:] for row in rows]
    columns = list(itertools.zip_longest(top.cells, *rows, fillvalue=""))[:200]
    for_header = for_data = 0
    for cell, *below in columns:
        kind = _kind(cell)
        kinds = Counter(map(_kind, below))
        del kinds[None]
        usual = kinds.most_common(1)[0][0] if kinds else None
        if kind is None:
            for_data += bool(cell)
        elif names_an_id(cell) or (usual is not None and kind > usual):
            for_header += 1
        elif kind != _WORD or cell in below:
            for_data += 1
        elif usual is None:
            for_header += 1
    texts = [cell for cell in top.cells if cell]
    distinct = len(set(texts)) == len(texts)
    if for_header or not for_data:
        return distinct or for_header >= for_data
    return distinct and _numbers_the_columns(top, rows, source)


def _numbers_the_columns(top: Record, rows: list[list[str]], source: str) -> bool:
    """Whether distinct numbers or letters, such as 1, 2, 3, are names rather than answers."""
    cells = [cell for cell in top.cells[1:] if cell]
    below = {cell_value(cell) for row in rows for cell in row[1 : len(top.cells)]} - {None}
    if len(cells) < 2 or len(below) > 12:
        return False
    values = [cell_value(cell) for cell in cells]
    steps = [ord(value[0]) if isinstance(value, str) else value or 0 for value in values]
    in_sequence = all(later - earlier == 1 for earlier, later in itertools.pairwise(steps))
    unseen = sum(value not in below for value in values)
    if len(rows) >= 5 and (2 * unseen > len(cells) or (in_sequence and unseen)):
        return True
    if in_sequence and len(cells) >= 3:
        raise InputError(
            f"{source}, line {top.line}: {', '.join(top.cells[:5])} may be names or answers. "
            "Say which with read_table's header=True (--header) or header=False (--no-header)."
        )
    return False


def _lacks_name_for_row_names(cells: Sequence[str], body: Sequence[Record]) -> bool:
    """R's write.table gives every row one more cell than the header."""
    longer = [record.cells for record in body if len(record.cells) == len(cells) + 1]
    return (
        2 * len(longer) > len(body)
        and bool(cells[0])
        and not names_an_id(cells[0])
        and any(row[-1] for row in longer)
        and len({row[0] for row in longer} - {"", "0"}) == len(longer)
        and (len(longer) > 1 or _kind(longer[0][0]) != _NUMBER)
    )


def _made_up_names(records: Sequence[Record], width: int) -> tuple[str, ...]:
    firsts = [record.cells[0] for record in records]
    has_id = (
        width > 1
        and len(set(firsts)) == len(firsts)
        and (len(firsts) > 12 or all(_kind(cell) == _WORD or len(cell) > 2 for cell in firsts))
        and not any(re.fullmatch(r"-?[0-9]*[.,][0-9]+|TRUE|FALSE|NaN", cell) for cell in firsts)
    )
    items = (f"item{number}" for number in range(1, width + 1 - has_id))
    return ("id", *items) if has_id else tuple(items)
