"""The one way in for data: a path, a frame or an array becomes a Table."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping, Sequence
from typing import Any

from jaxpsy.api.notes import listing, suggestion
from jaxpsy.deferred import is_pandas, pd
from jaxpsy.errors import InputError
from jaxpsy.io import frames
from jaxpsy.io.cells import folded, is_several
from jaxpsy.io.extra_rows import as_export
from jaxpsy.io.long import long_columns, widen
from jaxpsy.io.options import ReadOptions
from jaxpsy.io.table import Table

__all__ = ["Table", "read_table"]


def read_table(
    source: Any,
    *,
    delimiter: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    header: bool | None = None,
    skip: int | None = None,
    sheet: str | int | None = None,
    long: bool | Sequence[str] | None = None,
    id_width: int | None = None,
    answers_start: int | None = None,
    answer_width: int | None = None,
    id_start: int | None = None,
) -> Table:
    """Read a table, with options for what its file leaves open.

    Every function that takes data reads paths in this way, so call it only to give an option or
    to see what was read. Each option is inferred if it is left out.

    Args:
        source: The path of a text, Excel, Parquet, SPSS or JSON file, gzipped or not; "-" for
            standard input; or a frame or array.
        delimiter: One character, "tab", or "space" for runs of blanks.
        encoding: Such as "cp1250", for text that is neither UTF-8 nor UTF-16.
        decimal: "." or ",". The other may then group thousands.
        header: Whether the table starts with its columns' names.
        skip: The number of lines above the table.
        sheet: A workbook's sheet, by name or by number from 1.
        long: For one row an answer: the names of the person, item and response columns, or True
            if they are the only three, in that order.
        id_width: For strings of answers: the characters that the id takes, or 0 for none.
        answers_start: For strings of answers: the position of the first, counted from 1.
        answer_width: For strings of answers: the characters that each takes; 1 by default.
        id_start: For strings of answers: the position of the id from 1, if it follows them.

    Returns:
        A table to pass as data. Its `to_frame()` gives a pandas frame.

    Raises:
        InputError: The file is damaged or ambiguous. The message names the place and the remedy.
    """
    options = ReadOptions(
        delimiter, encoding, decimal, header, skip, sheet, long, id_width, answers_start,
        answer_width, id_start,
    )  # fmt: skip
    if isinstance(source, str | os.PathLike):
        from jaxpsy.io.reader import file_tables

        (table,) = file_tables(source, options)
    elif options == ReadOptions(long=long):
        table = source if isinstance(source, Table) else as_export(_from_memory(source))
    else:
        raise InputError(
            "Only read_table's long= applies to a frame or an array; the other options need a "
            f"file. Leave out {listing(options.given(apart_from=['long']))}."
        )
    return widen(table, *long_columns(table, long)) if long else table


def as_table(data: Any) -> Table:
    """A Table from a Table, a path, "-", a pandas or Polars frame, or an array."""
    return read_table(data)


def as_frame(data: Any) -> pd.DataFrame:
    """Any data as a pandas frame, with numbers as numbers and ids as text."""
    return data if isinstance(data, pd.DataFrame) else as_table(data).to_frame()


def _from_memory(data: Any) -> Table:
    if is_pandas(data, "Series"):  # one person, by item
        by_name = not isinstance(data.index, pd.RangeIndex)
        return (
            frames.from_pandas(pd.DataFrame([data.to_dict()]))
            if by_name
            else frames.from_array(data)
        )
    if isinstance(data, Mapping) or (isinstance(data, list) and data and isinstance(data[0], dict)):
        one_row = isinstance(data, Mapping) and not any(map(is_several, data.values()))
        try:
            data = pd.DataFrame([data] if one_row else data)
        except (ValueError, TypeError, AttributeError) as error:
            raise InputError(f"The data don't make a table ({error}).") from None
    if is_pandas(data, "DataFrame"):
        return frames.from_pandas(data)
    if hasattr(data, "collect_schema") or hasattr(data, "columns"):
        import narwhals

        frame = narwhals.from_native(data, pass_through=True)
        if isinstance(frame, narwhals.LazyFrame):
            frame = frame.collect()
        if isinstance(frame, narwhals.DataFrame):
            return frames.from_arrow(frame.to_arrow())
    return frames.from_array(data)


def match_names(wanted: Sequence[object], names: Sequence[str]) -> list[int | None]:
    """Each wanted name's position: spelled exactly, or else but for letter case and spaces."""
    exact = {name: position for position, name in enumerate(names)}
    positions = [exact.get(str(name)) for name in wanted]
    if None not in positions:
        return positions
    taken = set(positions)
    loose: dict[str, list[int]] = {}
    for position, name in enumerate(names):
        if position not in taken:
            loose.setdefault(folded(name), []).append(position)
    for at, name in enumerate(map(str, wanted)):
        if positions[at] is None and (found := loose.pop(folded(name), None)):
            if len(found) > 1:
                spellings = listing(f"'{names[position]}'" for position in found)
                raise InputError(f"'{name}' could be any of {spellings}. Rename all but one.")
            positions[at] = found[0]
    return positions


def with_patterns_expanded(wanted: Sequence[Any], names: Sequence[str]) -> list[Any]:
    """An entry with a `*`, which stands for any text, becomes the names that it fits, if any."""

    def fitting(entry: Any) -> list[Any]:
        if not isinstance(entry, str) or "*" not in entry or entry in names:
            return [entry]
        pattern = re.compile(".*".join(map(re.escape, folded(entry).split("*"))))
        return [name for name in names if pattern.fullmatch(folded(name))] or [entry]

    return [name for entry in wanted for name in fitting(entry)]


def find_columns(table: Table, wanted: Sequence[object], option: str) -> list[int]:
    """The positions of the columns that an option names. An unknown name is an InputError."""
    positions = match_names(wanted, table.names)
    if None in positions:
        name = wanted[positions.index(None)]
        for other, reason in table.left_out.items():
            if folded(other) == folded(name):
                raise InputError(f"{option} names '{name}', but {reason}")
        raise InputError(
            f"{option} names '{name}', but {table.source} has no such column."
            + (suggestion(name, table.names) or f" It has {listing(table.names)}.")
        )
    return [position for position in positions if position is not None]
