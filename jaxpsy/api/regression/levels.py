"""The levels of a factor: matching labels to them, and R's `factor` and `relevel`."""

from typing import Any

import numpy as np
import pandas as pd

from jaxpsy.api.notes import listing, suggestion
from jaxpsy.api.regression.columns import is_boolean, is_numeric
from jaxpsy.errors import InputError


def positions(values: pd.Series, known: pd.Index) -> np.ndarray:
    """Each value's place among the known labels, or −1. The number 7 and "7" are one label."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = pd.Series(np.asarray(values))
    labels = pd.Series(known)
    if is_boolean(labels) != is_boolean(values) or is_numeric(labels) != is_numeric(values):
        numbers = pd.Index(_as_numbers(labels))
        (usable,) = np.nonzero(numbers.notna() & ~numbers.duplicated(keep=False))
        return np.append(usable, -1)[numbers[usable].get_indexer(_as_numbers(values))]
    return known.get_indexer(values)


def factor(
    x: pd.Series, levels: tuple[Any, ...] | None = None, labels: tuple[Any, ...] | None = None
) -> pd.Series:
    """Values as categories: those of `levels`, in its order, under the names in `labels`."""
    if levels is None:
        values = x.astype("category")
        return values if labels is None else values.cat.rename_categories(list(labels))
    codes = positions(x, pd.Index(levels))
    if (codes < 0).any():
        raise InputError(
            f"the levels lack {listing(x[codes < 0].unique())}. Add them, or leave those rows out."
        )
    names = levels if labels is None else labels
    if len(names) != len(levels):
        raise InputError(f"it has {len(levels)} levels and {len(names)} labels. Give one for each.")
    return pd.Series(pd.Categorical.from_codes(codes, list(names)), index=x.index)


def relevel(x: pd.Series, ref: float | str, *, memory: dict[str, Any]) -> pd.Series:
    """Values as categories, with `ref` first."""
    values = x.astype("category")
    if "reference" not in memory:
        memory["reference"] = _reference(values, ref, memory)
    first = memory["reference"]
    return values.cat.set_categories([first, *(c for c in values.cat.categories if c != first)])


def _reference(values: pd.Series, ref: float | str, memory: dict[str, Any]) -> object:
    """The level that `ref` names. R takes an unquoted number for a position, even among numbers."""
    levels, used = values.cat.categories, values.cat.remove_unused_categories().cat.categories
    counts = not isinstance(ref, str) and ref in range(1, len(levels) + 1)
    in_r = int(ref) - 1 if counts else -1
    place = positions(pd.Series([ref]), levels)[0]
    if place < 0 and _as_numbers(pd.Series(levels)).isna().all():
        place = in_r
    if place < 0 or levels[place] not in used:
        hint = f" R would count to level {ref}, so for that write '{levels[in_r]}'."
        raise InputError(
            f"the reference {ref!r} isn't one of {listing(used)}."
            + (hint if counts and place < 0 else suggestion(ref, used))
        )
    if counts and in_r != place:
        memory["warning"] = (
            f"the reference is the level '{levels[place]}'. R reads an unquoted {ref} as a "
            f"position, and would take '{levels[in_r]}'. Put the level that you mean in quotes."
        )
    return levels[place]


def _as_numbers(values: pd.Series) -> pd.Series:
    """Labels as numbers, with NaN for words other than TRUE and FALSE."""
    if is_boolean(values):
        return values.astype("Float64").astype(float)
    if is_numeric(values):
        return values
    texts = values.astype(str).replace({"TRUE": "1", "True": "1", "FALSE": "0", "False": "0"})
    return pd.to_numeric(texts, errors="coerce")
