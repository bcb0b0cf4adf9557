"""Delimited text. Arrow parses regular blocks; the csv module takes the rest and names faults."""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from jaxpsy.errors import InputError
from jaxpsy.io import limits
from jaxpsy.io.cells import MISSING_MARKS, names_an_id
from jaxpsy.io.columns import compact
from jaxpsy.io.grid import Block, block_from_records
from jaxpsy.io.header import SAMPLE_RECORDS, Header, Record

_DELIMITERS = "\t;|,"  # on a tie the comma loses, since it may be a decimal mark
_SMALL_INTEGER = re.compile(r"-?[1-9]?[0-9]")
_FEW_VALUES = pa.dictionary(pa.int32(), pa.string())
_SAMPLE_BYTES = 1 << 20


def first_lines(block: bytes) -> list[str]:
    """The lines from which the layout is inferred: at least a few, however wide."""
    lines = block.split(b"\n", SAMPLE_RECORDS)[:-1]
    # Questions' wording may run over many lines, each of which starts inside a quotation.
    quotes = itertools.accumulate(line.count(b'"') for line in lines)
    if 2 * sum(count % 2 for count in quotes) > SAMPLE_RECORDS:
        lines = block.split(b"\n", 25 * SAMPLE_RECORDS)[:-1]
    sizes = itertools.accumulate(map(len, lines))
    count = max(5, sum(size < _SAMPLE_BYTES for size in sizes))
    return [line.decode() for line in lines[:count]]


def sniff_delimiter(lines: list[str]) -> str | None:
    """The delimiter that splits most lines alike; None if each line is one piece."""
    lines = [line for line in lines if line.strip()]
    shares = {delimiter: _agreement(lines, delimiter) for delimiter in _DELIMITERS}
    best = max(shares, key=lambda delimiter: round(shares[delimiter], 1))
    spaced = _agreement(lines, " ")
    if shares[best] and (best in lines[0] or spaced <= shares[best]):
        return best
    return " " if spaced else None


def _agreement(lines: list[str], delimiter: str) -> float:
    if not any(delimiter in line for line in lines):
        return 0.0
    widths = Counter(len(record.cells) for record in sample_records(lines, 1, delimiter))
    width = max(widths, key=lambda width: (widths[width], width), default=1)
    titled = len(lines) < 20 and any(count > 1 for width, count in widths.items() if width > 1)
    if width == 1 and titled:  # a short file may have as many title lines as rows
        width = max((width for width in widths if width > 1), key=widths.__getitem__)
    return widths[width] / widths.total() if width > 1 else 0.0


def sample_records(lines: list[str], first_line: int, delimiter: str) -> list[Record]:
    """Records up to the first fault, which the full pass will name."""
    records: list[Record] = []
    try:
        records.extend(_records((line + "\n" for line in lines), first_line, delimiter, ""))
    except InputError:
        if not records:
            return [Record(first_line, lines[0].split(delimiter))]
    return records


def _records(
    lines: Iterable[str], first_line: int, delimiter: str, source: str
) -> Iterator[Record]:
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    end = "\0"  # no text holds one, so it shows whether the last quote was closed
    reader = csv.reader(itertools.chain(lines, [end]), delimiter=delimiter, skipinitialspace=True)
    line = first_line
    try:
        for cells in reader:
            if cells == [end]:
                return
            if cells and cells[-1].endswith(end):
                raise InputError(f"{source}, line {line}: a quotation mark is never closed.")
            yield Record(line, [cell.strip() for cell in cells])
            line = first_line + reader.line_num
    except csv.Error:
        raise InputError(
            f"{source}, line {line}: a cell is longer than the limit of "
            f"{limits.CELL_CHARACTERS:,} characters. Is a quotation mark left open?"
        ) from None


def parse_blocks(
    texts: Iterable[bytes], header: Header, delimiter: str, source: str
) -> Iterator[Block]:
    """Parse blocks of whole lines that start at the header's `data_line`."""
    types = _storage_types(header)
    line = header.data_line
    for text in texts:
        ends = np.flatnonzero(np.frombuffer(text, np.uint8) == ord("\n"))
        block = _regular_block(text, ends, line, delimiter, types) if text else None
        if block is None:
            records = _records(io.StringIO(text.decode(), newline="\n"), line, delimiter, source)
            block = block_from_records(records, header, source)
        yield block
        line += len(ends)


def _storage_types(header: Header) -> list[pa.DataType]:
    """One byte a cell for what looks like answers, and text, which loses nothing, for the rest."""
    rows = [record.cells for record in header.body if len(record.cells) == len(header.names)]
    types = []
    for name, *cells in zip(header.names, *rows, strict=True):
        values = set(cells).difference(MISSING_MARKS)
        if not name or names_an_id(name) or len(values) > 30:
            types.append(pa.string())
        else:
            types.append(pa.int8() if all(map(_SMALL_INTEGER.fullmatch, values)) else _FEW_VALUES)
    return types


def _regular_block(
    text: bytes, ends: np.ndarray, line: int, delimiter: str, types: list[pa.DataType]
) -> Block | None:
    """A block whose every line is one full row or blank; None for any other."""
    if b'"' in text and delimiter != " " and f'{delimiter} "'.encode() in text:
        return None  # Arrow would keep a quote that follows a space
    starts = np.concatenate([[0], ends[:-1] + 1])
    empty = _empty_lines(text, starts, ends, delimiter)
    is_row = ~empty
    for at in np.flatnonzero(empty & (ends > starts)) if delimiter != " " else ():
        is_row[at] = text.count(delimiter.encode(), starts[at], ends[at]) == len(types) - 1
    if not is_row.any():
        return None
    if (ends > starts)[~is_row].any():
        text = b"".join(text[start : end + 1] for start, end in np.c_[starts, ends][is_row])
    table = _parse(text, delimiter, types)
    if table is None and delimiter == " " and b'"' not in text:
        text = b"\n".join(b" ".join(row.split()) for row in text.split(b"\n"))
        table = _parse(text, delimiter, types)
    if table is None or table.num_rows != is_row.sum():
        return None
    columns = [_trimmed(column) for column in table.columns]
    return Block(columns, line + np.flatnonzero(is_row), empty[is_row])


def _empty_lines(text: bytes, starts: np.ndarray, ends: np.ndarray, delimiter: str) -> np.ndarray:
    filler = f'{delimiter} \t"\n'.encode()
    characters = np.frombuffer(text, np.uint8)
    empty = np.isin(characters[starts], list(filler)) & np.isin(characters[ends - 1], list(filler))
    suspects = zip(starts[empty].tolist(), ends[empty].tolist(), strict=True)
    empty[empty] = [not text[start:end].strip(filler) for start, end in suspects]
    return empty


def _parse(text: bytes, delimiter: str, types: list[pa.DataType]) -> pa.Table | None:
    """Arrow's reading of a block. A column that outgrows int8 is text from then on."""
    if delimiter == " " and (
        text.startswith(b" ") or any(gap in text for gap in (b"  ", b" \n", b"\n ", b"\t"))
    ):
        return None
    names = [str(position) for position in range(len(types))]
    # Each of Arrow's own blocks must hold a few whole rows, however wide.
    reading = arrow_csv.ReadOptions(column_names=names, block_size=max(1 << 20, 256 * len(types)))
    parsing = arrow_csv.ParseOptions(delimiter=delimiter)
    # Arrow's threads may let go of a buffer while Python exits, and abort if Python owns it.
    buffer = pa.allocate_buffer(len(text))
    memoryview(buffer).cast("B")[:] = text
    for attempt in itertools.count():
        converting = arrow_csv.ConvertOptions(
            column_types=dict(zip(names, types, strict=True)),
            null_values=MISSING_MARKS,
            check_utf8=False,
        )
        try:
            return arrow_csv.read_csv(pa.BufferReader(buffer), reading, parsing, converting)
        except pa.ArrowInvalid as error:
            failed = re.match(r"In CSV column #(\d+)", str(error))
            if not failed or pa.int8() not in types:
                break
            for position in range(len(types)) if attempt else [int(failed[1])]:
                types[position] = _FEW_VALUES if types[position] == pa.int8() else types[position]
    return None


def _trimmed(column: pa.ChunkedArray) -> pa.ChunkedArray:
    if column.type == pa.string():
        return pc.utf8_trim_whitespace(column)
    if column.type == _FEW_VALUES:
        parts = [
            pa.DictionaryArray.from_arrays(part.indices, pc.utf8_trim_whitespace(part.dictionary))
            for part in column.chunks
        ]
        return compact(pa.chunked_array(parts, _FEW_VALUES))
    return column
