"""The loadings that a target rotation aims at."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxpsy.api.calibration.structure import traits_by_item
from jaxpsy.api.joins import find_labels, join_table, quoted, side_table
from jaxpsy.api.notes import Notes, listing
from jaxpsy.api.tables import Table
from jaxpsy.errors import InputError

_FORMS = (
    'target= (--target) takes each factor\'s items, as in {"verbal": ["v1", "v2"], ...}, or a '
    "frame or array of loadings with a row an item, a column a factor, and NaN for the free ones."
)


def read_target(
    target: Any, items: Sequence[str], factors: int, notes: Notes
) -> tuple[tuple[str, ...], np.ndarray]:
    """The factors' names if the target has any, and its loadings, with NaN for the free ones."""
    names: tuple[str, ...] = ()
    if isinstance(target, Mapping):
        own, names = traits_by_item(target, items, "target"), tuple(str(k).strip() for k in target)
        target = [[np.nan if t in own.get(item, names) else 0 for t in names] for item in items]
        if free := [item for item in items if item not in own]:
            notes.append(f"The target doesn't list {listing(free)}, so their loadings are free.")
    elif isinstance(target, str | os.PathLike | Table) or hasattr(target, "columns"):
        names, target = _from_table(side_table(target), items, notes)
    try:
        wanted = np.array(target, float)
    except (TypeError, ValueError):
        raise InputError(_FORMS) from None
    if (
        wanted.shape != (len(items), factors)
        or np.isinf(wanted).any()
        or len(set(names)) < len(names)
    ):
        raise InputError(
            f"The target must cover {len(items)} items and {factors} different factors, with "
            f"finite numbers; its shape is {wanted.shape}. {_FORMS}"
        )
    if (vague := (~np.isnan(wanted)).sum(axis=0) < factors - 1).any():
        raise InputError(
            f"The target doesn't determine factor {vague.argmax() + 1}: each needs at least "
            f"{factors - 1} loadings stated, such as zeros. List fewer items under it."
        )
    return names, wanted


def _from_table(
    table: Table, items: Sequence[str], notes: Notes
) -> tuple[tuple[str, ...], np.ndarray]:
    # A Polars frame has no index, so one that holds only numbers stands for an array.
    indexless = table.index is None and table.path is None
    if indexless and find_labels(table, items) is None:
        notes.warn(
            "The target names no items, so its rows were taken in the items' order. Add a "
            "column 'item', or give an array."
        )
        return (), np.column_stack([table.numbers(at) for at in range(len(table.names))])
    found, id_at = join_table(table, items, "the target")
    if found.lacking:
        raise InputError(
            f"The target must name every item; it lacks {listing(found.lacking)}."
            f"{found.about_spare()} Add a row for each, with NaN for free loadings."
        )
    if found.spare:
        notes.warn(f"Left out the target's rows that match no item: {quoted(found.spare)}.")
    factors = [at for at in range(len(table.names)) if at != id_at]
    loadings = np.array([table.numbers(at) for at in factors]).reshape(len(factors), len(table))
    return tuple(table.names[at] for at in factors), loadings.T[[row for _, row in found.pairs]]
