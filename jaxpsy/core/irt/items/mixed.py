"""Tests that mix item models, and the one way to apply a function to every item."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpsy.core.irt.items.family import ItemArrays, Named
from jaxpsy.core.irt.items.thresholds import ThresholdArrays

Group = ItemArrays


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Mixed:
    """Groups of items, each with one model and one number of categories.

    Attributes:
        groups: The groups.
        columns: For each group, a tuple of its items' columns in the responses. By default the
            groups follow one another, and then a plain list of groups does as well.
    """

    groups: tuple[Group, ...]
    columns: tuple[tuple[int, ...], ...] = field(default=(), metadata={"static": True})

    def rescale(self, A: Any, B: Any) -> Mixed:
        """The same items on the scale A·θ + B."""
        return Mixed(tuple(group.rescale(A, B) for group in self.groups), self.columns)


Items = Group | Mixed | Sequence[Group]


def as_mixed(items: Items) -> Mixed:
    """Any items as a `Mixed` of floating-point arrays, with its columns spelt out."""
    if not isinstance(items, Mixed):
        items = Mixed((items,) if isinstance(items, Group) else tuple(items))
    groups = tuple(_with_a_row_an_item(group) for group in items.groups)
    if items.columns:
        return Mixed(groups, items.columns)
    ends = np.cumsum([len(jax.tree.leaves(group)[0]) for group in groups]).tolist()
    return Mixed(groups, tuple(tuple(range(*s)) for s in zip([0, *ends], ends, strict=False)))


def categories(items: Items) -> tuple[int, ...]:
    """Each item's number of categories."""
    return _of_each(items, lambda group: group.categories)


def top_scores(items: Items) -> tuple[int, ...]:
    """The most that each item adds to a sum score."""
    return _of_each(items, lambda group: max(group.scores))


def _of_each(items: Items, count: Callable[[Group], int]) -> tuple[int, ...]:
    items = items if isinstance(items, Mixed) and items.columns else as_mixed(items)
    counts = {
        column: count(group)
        for group, columns in zip(items.groups, items.columns, strict=True)
        for column in columns
    }
    return tuple(counts[column] for column in range(len(counts)))


def each_item(
    function: Callable[..., Array], items: Items, *per_item: Array, fill: float = 0
) -> Array:
    """Stack `function(item, *rows)` over the items, in column order.

    Each array of `per_item` has a row for each item.
    Where the results differ in length, one entry a category, the short ones are padded.
    """
    items = as_mixed(items)
    parts = [
        jax.vmap(function)(group, *(take_rows(array, columns) for array in per_item))
        for group, columns in zip(items.groups, items.columns, strict=True)
    ]
    shape = np.max([part.shape[1:] for part in parts], axis=0).astype(int)

    def padded(part: Array) -> Array:
        widths = [(0, 0), *((0, extra) for extra in shape - part.shape[1:])]
        return jnp.pad(part, widths, constant_values=fill) if np.any(widths) else part

    joined = jnp.concatenate([padded(part) for part in parts])
    return take_rows(joined, np.argsort(np.concatenate(items.columns)))


def take_rows(array: Array, rows: Sequence[int] | np.ndarray, axis: int = 0) -> Array:
    """Rows known at trace time; a run of them is a slice, which costs less than a gather."""
    rows = np.asarray(rows)
    if (np.diff(rows) == 1).all():
        return jax.lax.slice_in_dim(array, int(rows[0]), int(rows[-1]) + 1, axis=axis)
    return jnp.take(array, rows, axis=axis, mode="clip")


def _with_a_row_an_item(group: Any) -> Group:
    arrays = {name: jnp.asarray(value) for name, value in group.named().items()}
    dtype = jnp.result_type(float, *arrays.values())
    ragged = {"b"} if isinstance(group, ThresholdArrays) else set()
    tails = {name: x.shape[-1:] if name in ragged else () for name, x in arrays.items()}
    rows = jnp.broadcast_shapes(
        (1,), *(x.shape[: x.ndim - len(tails[name])] for name, x in arrays.items())
    )
    if len(rows) != 1:
        raise ValueError(f"Item parameters need one row an item; these have the shape {rows}.")
    arrays = {
        name: jnp.broadcast_to(x.astype(dtype), rows + tails[name]) for name, x in arrays.items()
    }
    return replace(group, params=arrays) if isinstance(group, Named) else type(group)(**arrays)
