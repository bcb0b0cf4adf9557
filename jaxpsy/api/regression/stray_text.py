"""Keeps a column of numbers with a few odd spellings, or of dates, from passing as categories."""

import re

import numpy as np
import pandas as pd

from jaxpsy.api.notes import counted, listing
from jaxpsy.api.regression.columns import Rows
from jaxpsy.errors import InputError
from jaxpsy.io.cells import NUMBER, bare

_FEW_CATEGORIES = 10
_FEW_ROWS = 3
_FEW_SHARE = 0.1
_WHOLE = re.compile(r"-?[0-9]+")
# A number with a decimal comma, thousands, a limit or a unit's sign: "1,5", "<5", "12%".
_SPOILED = re.compile(r"[<>≤≥~$€£−+-]?=?\s*[0-9][0-9.,'\s]*[%*]?")
_GAPS = {"", "na", "nan", "null", "none", "missing", "unknown", "refused", "dk", "value", "div0"}


def check_stray_text(name: str, values: pd.Series, rows: Rows) -> str | None:
    """Refuse what is likely a quantity. Returns a warning where it may well be either."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        return None
    remedy = f"or write factor({name}) if its values are categories."
    if values.dtype.kind in "mM":
        raise InputError(f"'{name}' holds dates or times. Convert it to numbers, {remedy}")
    codes, distinct = pd.factorize(values)
    texts = pd.Series([str(cell) for cell in distinct], dtype=object)
    counts = np.bincount(codes[codes >= 0], minlength=len(texts))
    plain = texts.str.strip().str.fullmatch(NUMBER).to_numpy(bool)
    spoiled = ~plain & texts.str.strip().str.fullmatch(_SPOILED).to_numpy(bool)
    gaps = ~plain & texts.map(bare).isin(_GAPS).to_numpy()
    numeric = plain | spoiled
    if numeric.sum() < 2:
        return None
    if plain.all():
        if len(texts) > _FEW_CATEGORIES or not _are_codes(list(distinct)):
            raise InputError(
                f"'{name}' holds numbers stored as text, such as {_oddest(list(distinct))!r}. "
                f"Convert it to numbers, {remedy}"
            )
        return None
    numbers = counts[numeric].sum()
    words = counts[~numeric & ~gaps].sum()
    few_words = words < numbers and words <= max(_FEW_ROWS, _FEW_SHARE * len(values))
    many_numbers = numeric.sum() > max(_FEW_CATEGORIES, (~numeric).sum())
    if many_numbers or (few_words and not rows.is_excerpt):
        row = int(np.argmax(~plain[codes] & (codes >= 0)))
        raise InputError(
            f"{rows.place(row)}: '{name}' is '{values.iloc[row]}', though it mostly holds numbers. "
            f"Correct the cell or make it missing, {remedy}"
        )
    if words >= numbers:
        return None
    how_often = "" if rows.is_excerpt else f" in {counted(int(counts[~plain].sum()), 'row')}"
    return (
        f"'{name}' holds numbers, but for {listing(map(repr, texts[~plain]), 5)}{how_often}, "
        f"so it is taken as {len(texts)} categories. "
        f"Correct those cells if it is a quantity, {remedy}"
    )


def _are_codes(cells: list[object]) -> bool:
    """Whether these are whole numbers written as text in one way, as categories' codes are."""
    texts = [cell for cell in cells if isinstance(cell, str) and _WHOLE.fullmatch(cell)]
    padded = any(text != str(int(text)) for text in texts)
    return len(texts) == len(cells) and not (padded and len(set(map(len, texts))) > 1)


def _oddest(cells: list[object]) -> object:
    texts = [cell for cell in cells if isinstance(cell, str)] or cells
    return max(texts, key=lambda cell: (not _WHOLE.fullmatch(str(cell)), len(str(cell))))
