"""One column of a table, as Arrow text, as numbers or in pandas."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxpsy.deferred import is_arrow, pa, pc, pd
from jaxpsy.errors import InputError
from jaxpsy.io.cells import MISSING_MARKS, NUMBER, cell_text, names_an_id

Column = Any  # a NumPy array of numbers, a pandas Series or an Arrow ChunkedArray

_GROUPED = r"[+-]?[1-9][0-9]{0,2}(?:%s[0-9]{3})+"
_GAPS = "[ \u00a0\u202f\u2009'’]"  # spaces of any width, and the Swiss apostrophe
_SPACED = rf"[-+−]?[1-9][0-9]{{0,2}}(?:{_GAPS}[0-9]{{3}})+(?:[.,][0-9]+)?"
_EITHER_WAY = r"[+-]?[1-9][0-9]{0,2}%s[0-9]{3}"


class Setting(NamedTuple):
    """What reading a column's numbers needs of its table."""

    place: Callable[[int | None], str]  # names a row of the column, or the column itself
    decimal: str | None
    columns: Sequence[Column]  # they may show the decimal mark


def arrow_column(column: Column) -> pa.ChunkedArray:
    """Any column in Arrow, with NaN as null. A mixture of types becomes text."""
    if isinstance(column, pa.ChunkedArray):
        return column
    try:
        array = pa.array(column, from_pandas=True)
    except (pa.ArrowException, OverflowError, TypeError, UnicodeError):
        cells = pd.Series(column, dtype=object)
        texts = [cell_text(cell).encode(errors="replace").decode() for cell in cells]
        array = pa.array(texts, pa.string(), mask=cells.isna().to_numpy())
    return array if isinstance(array, pa.ChunkedArray) else pa.chunked_array([array])


def is_text(column: pa.ChunkedArray) -> bool:
    """Whether a column holds text, plain or dictionary-encoded."""
    kind = column.type.value_type if pa.types.is_dictionary(column.type) else column.type
    return kind in (pa.string(), pa.large_string(), pa.string_view())


def category_order(column: Column) -> list[Any]:
    """The categories of an ordered categorical column, lowest first; none for another kind."""
    if is_arrow(column):
        ordered = getattr(column.type, "ordered", False) and column.num_chunks
        return column.unify_dictionaries().chunk(0).dictionary.to_pylist() if ordered else []
    return list(column.dtype.categories) if getattr(column.dtype, "ordered", False) else []


def as_text(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """A column as plain text."""
    return column.cast(pa.string())


def as_series(column: Column, name: str, setting: Setting, typed: bool) -> pd.Series:
    """A column in pandas. Unless `typed`, text that means numbers and is no id becomes numbers."""
    column = arrow_column(column)
    if pa.types.is_dictionary(column.type) and not is_text(column):
        column = column.cast(column.type.value_type)
    if not typed and is_text(column):
        text = _without_missing(column)
        if names_an_id(name) or _matches(text, r"0[0-9]+|[0-9]{16,}").any():
            return text.to_pandas()
        truths = pc.utf8_lower(text)
        if text.null_count < len(text) and _all_match(truths, "true|false"):
            column = pc.equal(truths, "true")
        else:
            numbers = _parsed(text, setting)
            column = numbers if numbers.null_count == text.null_count else text
            if column is numbers and _all_match(text, rf"-?(?:[0-9]{_GAPS}?){{1,15}}"):
                column = numbers.cast(pa.int64())
    if pa.types.is_decimal(column.type) or (pa.types.is_boolean(column.type) and column.null_count):
        column = column.cast(pa.float64())
    elif column.type == pa.int8():  # a formula's products would overflow it
        column = column.cast(pa.int64())
    return column.to_pandas()


def as_floats(column: Column, setting: Setting) -> np.ndarray:
    """A column as float64 with NaN for missing. A cell that isn't a number is an InputError."""
    if type(column) is np.ndarray:
        return column.astype(np.float64)
    column = arrow_column(column)
    try:
        if not is_text(column):
            return column.cast(pa.float64(), safe=False).to_numpy()
    except pa.ArrowException:
        raise InputError(f"{setting.place(None)} doesn't hold numbers.") from None
    text = _without_missing(column)
    numbers = _parsed(text, setting)
    if numbers.null_count > text.null_count:
        row = pc.index(pc.and_(numbers.is_null(), text.is_valid()), True).as_py()
        raise InputError(f"{setting.place(row)}: {text[row].as_py()!r} is not a number.")
    return numbers.to_numpy()


def _without_missing(column: pa.ChunkedArray) -> pa.ChunkedArray:
    text = pc.utf8_trim_whitespace(as_text(column))
    return pc.if_else(pc.is_in(text, pa.array(MISSING_MARKS)), None, text)


def _matches(text: pa.ChunkedArray, pattern: str) -> np.ndarray:
    return pc.match_substring_regex(text, f"^(?:{pattern})$").fill_null(False).to_numpy()


def _all_match(text: pa.ChunkedArray, pattern: str) -> bool:
    if len(text) > 100 and not _all_match(text[:100], pattern):
        return False
    return bool(_matches(text, pattern).sum() == len(text) - text.null_count)


def _parsed(text: pa.ChunkedArray, setting: Setting) -> pa.ChunkedArray:
    """The numbers in a column of text, with null for the cells that hold none."""
    comma = pc.any(pc.match_substring(text, ",")).as_py()
    if comma or setting.decimal == "," or _all_match(text, _EITHER_WAY % r"\." + "|-?[0-9]{1,3}"):
        text = _with_decimal_point(_without_gaps(text), setting)
    try:
        return text.cast(pa.float64())
    except pa.ArrowInvalid:
        text = pc.replace_substring(_without_gaps(text), "−", "-")
        return pc.if_else(_matches(text, NUMBER), text, None).cast(pa.float64())


def _without_gaps(text: pa.ChunkedArray) -> pa.ChunkedArray:
    """Numbers such as 1 035 with their thousands closed up."""
    if not (spaced := _matches(text, _SPACED)).any():
        return text
    return pc.if_else(spaced, pc.replace_substring_regex(text, _GAPS, ""), text)


def _with_decimal_point(text: pa.ChunkedArray, setting: Setting) -> pa.ChunkedArray:
    unsure = _matches(text, _EITHER_WAY % ",")
    if not _all_match(text, "[-+−0-9.,eE]+") or _all_match(text, "-?[0-9]+"):
        mark = setting.decimal or "."
    else:
        mark = (
            setting.decimal or _evident_mark([text]) or _evident_mark(_text_samples(setting)) or ""
        )
    if mark == "," and not setting.decimal:
        unsure = _matches(text, _EITHER_WAY % r"\.")
    if not setting.decimal and mark != "." and unsure.any():
        row = int(unsure.argmax())
        raise InputError(
            f"{setting.place(row)}: {text[row].as_py()!r} may have decimals or "
            "thousands. Give the decimal mark with read_table's decimal= (--decimal)."
        )
    mark = mark or "."
    grouping = "." if mark == "," else ","
    grouped = _matches(text, _GROUPED % f"[{grouping}]" + f"(?:[{mark}][0-9]*)?")
    text = pc.if_else(grouped, pc.replace_substring(text, grouping, ""), text)
    return pc.replace_substring(text, mark, ".")


def _text_samples(setting: Setting) -> list[pa.ChunkedArray]:
    samples = (arrow_column(column[:1000]) for column in setting.columns[:200])
    return [as_text(sample) for sample in samples if is_text(sample)]


def _evident_mark(columns: list[pa.ChunkedArray]) -> str | None:
    """The mark of numbers such as 0,25 or 1.5, which can't be grouped thousands."""
    text = pa.chunked_array([chunk for column in columns for chunk in column.chunks], pa.string())
    for mark, other in (",.", ".,"):
        shaped = _matches(text, rf"[-+−]?[0-9{other}]*[{mark}][0-9]+(?:[eE][+-]?[0-9]+)?")
        if (shaped & ~_matches(text, _EITHER_WAY % f"[{mark}]")).any():
            return mark
    return None


def compact(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Text as one byte a cell, if it has few enough values."""
    labels = column if pa.types.is_dictionary(column.type) else column.dictionary_encode()
    few = all(len(chunk.dictionary) < 128 for chunk in labels.chunks)
    return labels.cast(pa.dictionary(pa.int8(), pa.string())) if few else as_text(column)


def joined(columns: Sequence[pa.ChunkedArray]) -> pa.ChunkedArray:
    """One column from its pieces, as text if they were stored in different ways."""
    if len({column.type for column in columns}) > 1:
        columns = [as_text(column) for column in columns]
    return pa.chunked_array([part for column in columns for part in column.chunks], columns[0].type)
