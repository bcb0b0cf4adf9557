"""Text files: finds the layout from the first lines, and hands the rest to its parser."""

import itertools
import re
from collections.abc import Iterator

from jaxpsy.errors import InputError
from jaxpsy.io import delimited, fixed_width
from jaxpsy.io.grid import tables_from_blocks
from jaxpsy.io.header import SAMPLE_RECORDS, find_header, is_full_header
from jaxpsy.io.options import ReadOptions
from jaxpsy.io.source import BLOCK_BYTES, Source, text_blocks
from jaxpsy.io.table import Table


def read_text_table(
    source: Source, options: ReadOptions, batch_bytes: int | None
) -> Iterator[Table]:
    """The table in a text file: whole, or in batches of about `batch_bytes`."""
    blocks = text_blocks(source, options.encoding, batch_bytes or BLOCK_BYTES)
    text, line = b"", 1 + (options.skip or 0)
    for block in blocks:
        text += block
        if len(text) > BLOCK_BYTES or text.count(b"\n", 0, 1 << 20) > SAMPLE_RECORDS + line:
            break
    text = _after_lines(text, line - 1)
    delimiter = options.delimiter
    if declared := re.match(rb'"?sep=([ -~\t])"?[,;\t]*\n', text, re.IGNORECASE):
        delimiter, text, line = delimiter or declared[1].decode(), _after_lines(text, 1), line + 1
    blank = text.count(b"\n", 0, len(text) - len(text.lstrip()))
    text, line = _after_lines(text, blank), line + blank
    lines = delimited.first_lines(text)
    if not any(sample.strip() for sample in lines):
        raise InputError(f"{source.name} is empty.")

    notes: list[str] = []
    if options.skip is None and (comments := _comment_lines(lines, delimiter, options.header)):
        notes.append(f"Skipped the comments above line {line + comments} of {source.name}.")
        text, line = _after_lines(text, comments), line + comments
    if re.match(rb"# \S.*\n[-+0-9]", text) and not _has_words(delimited.first_lines(text)[1]):
        text = text[2:]  # NumPy's savetxt writes its header as a comment
    lines = delimited.first_lines(text)

    sniffed = delimiter or delimited.sniff_delimiter(lines)
    unsplit = sniffed in (None, " ") and not (delimiter or options.header)
    may_be_strings = options.fixed_width or unsplit
    if may_be_strings and (strings := fixed_width.find_strings(lines, options, source.name)):
        # In a file sorted by form, the first lines don't show where every item stands.
        every = text.decode().split("\n")
        strings = fixed_width.find_strings(every, options, source.name) or strings
        header = strings.header(line, source.name)
        rows = fixed_width.parse_blocks(itertools.chain([text], blocks), strings, line, source.name)
    else:
        delimiter = sniffed or ","
        header = find_header(delimited.sample_records(lines, line, delimiter), options, source.name)
        texts = itertools.chain([_after_lines(text, header.data_line - line)], blocks)
        rows = delimited.parse_blocks(texts, header, delimiter, source.name)
    del text
    template = Table((), (), source.name, path=source.path, decimal=options.decimal)
    for table in tables_from_blocks(rows, header, template, whole=batch_bytes is None):
        yield table.noting(*notes, *source.notes)


def _comment_lines(lines: list[str], delimiter: str | None, header: bool | None) -> int:
    """How many lines at the top are comments, but for a last one that names the columns."""
    count = next((at for at, line in enumerate(lines) if line.strip()[:1] not in ("#", "")), 0)
    if not count or header is False:
        return count
    delimiter = delimiter or delimited.sniff_delimiter(lines[count:]) or ","
    last, first = (
        delimited.sample_records([line.removeprefix("# ")], 1, delimiter)[0].cells
        for line in lines[count - 1 : count + 1]
    )
    if len(last) != len(first) or len(first) < 2 or is_full_header(first, len(first)):
        return count
    # Lines such as "#1,0,1" that are as wide as the table are its rows.
    while count and len(lines[count - 1].split(delimiter)) == len(first) and delimiter != " ":
        count -= 1
        if lines[count].startswith("# "):
            return count
    return count - (delimiter == " ")


def _has_words(line: str) -> bool:
    return bool(re.search("[a-df-zA-DF-Z]", line.replace("nan", "")))


def _after_lines(text: bytes, count: int) -> bytes:
    parts = text.split(b"\n", count)
    return parts[-1] if len(parts) > count else b""
