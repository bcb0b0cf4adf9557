"""Text that a spreadsheet would run as a formula: marked in delimited files, and read back.

The mark is an apostrophe in front. Such text that has apostrophes there already gains one more,
so that taking one off always gives the original.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import pyarrow as pa
import pyarrow.compute as pc

from jaxpsy.io.cells import NUMBER
from jaxpsy.io.columns import is_text
from jaxpsy.io.table import Table

_SIGNED = r"^'*\s*[=+@-]"
_WORDS = r"[\pL\pM\pN_., ]"
# Numbers, lone signs, and ids such as -17b or @ann-lee.
_HARMLESS = rf"^'*\s*(?:{NUMBER}%?|=|[+-]+|[+-]{_WORDS}+|@(?:{_WORDS}|[@-])*)\s*$"
_REFERENCE = r"^'*\s*[+-]+\s*[A-Za-z]{1,3}[0-9]+\s*$"
_NOTE = "Took off the apostrophe that keeps a spreadsheet from running text such as =1+1."


def marked(table: pa.Table) -> tuple[pa.Table, str | None]:
    """The table with its formula-like names and cells marked, and the first of them, if any."""
    example, columns = None, []
    for column in (pa.chunked_array([table.schema.names], pa.string()), *table.columns):
        text = column.cast(pa.large_string()) if is_text(column) else None
        if text is not None and (found := _formulas(text)) is not None:
            example = example or text.filter(found)[0].as_py()
            column = pc.if_else(found, pc.utf8_replace_slice(text, 0, 0, "'"), text)
        columns.append(column)
    return pa.table(columns[1:], names=columns[0].to_pylist()), example


def unmarked(tables: Iterable[Table]) -> Iterator[Table]:
    """A text file's tables as they were before `marked`, with a note once any had a mark."""
    found = False

    def plain(text: pa.Array) -> pa.Array:
        nonlocal found
        result = _without_mark(text)
        found |= result is not text
        return result

    def by_chunk(column: pa.ChunkedArray) -> pa.ChunkedArray:
        return pa.chunked_array(list(map(plain, column.chunks)), column.type)

    for table in tables:
        names = tuple(plain(pa.array(table.names, pa.string())).to_pylist())
        columns = [by_chunk(column) if is_text(column) else column for column in table.columns]
        row_names = table.row_names
        if row_names is not None:
            row_names = plain(pa.array(row_names)).to_pandas().rename(row_names.name)
        restored = replace(table, names=names, columns=columns, row_names=row_names)
        yield restored.noting(_NOTE) if found else table


def _formulas(text: pa.Array) -> pa.Array | None:
    """Which cells need the mark; None if none does."""
    signed = pc.match_substring_regex(text, _SIGNED)
    if not pc.any(signed).as_py():
        return None
    harmless = pc.match_substring_regex(text, _HARMLESS)
    found = pc.or_(pc.and_not(signed, harmless), pc.match_substring_regex(text, _REFERENCE))
    return found.fill_null(False) if pc.any(found).as_py() else None


def _without_mark(text: pa.Array) -> pa.Array:
    if pa.types.is_dictionary(text.type):
        labels = text.dictionary
        plain = _without_mark(labels)
        return text if plain is labels else pa.DictionaryArray.from_arrays(text.indices, plain)
    quoted = pc.starts_with(text, "'")
    if not pc.any(quoted).as_py() or (found := _formulas(text)) is None:
        return text
    marks = pc.and_(quoted, found)
    if not pc.any(marks).as_py():
        return text
    return pc.if_else(marks, pc.utf8_slice_codeunits(text, 1), text)
