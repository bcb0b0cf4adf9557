"""A model's data, with a row a person, and the design of their sample."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence, Sized
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxpsy.api.notes import Notes, counted, listing
from jaxpsy.api.regression.columns import Rows, is_numeric, read_rows
from jaxpsy.api.sample.columns import table_about
from jaxpsy.api.sample.design import SampleDesign, SampleOptions, read_sample
from jaxpsy.api.tables import Table
from jaxpsy.errors import InputError
from jaxpsy.numerics.solver import PyTree

_WHOLE = "data"  # what messages call data that aren't in a dict


@dataclass(frozen=True)
class People:
    """The data as arrays, each with a row a person.

    Attributes:
        arrays: One array, or a dict of them.
        columns: The names of those that were tables, by their key in the dict; or under None.
        index: The labels of the rows, if they came with any.
        ids: The column that `id=` named.
        aside: The columns of a table that options named, which the model doesn't get.
    """

    arrays: PyTree
    columns: Mapping[Any, Sequence[str]]
    index: pd.Index | None = None
    ids: pd.Series | None = None
    aside: Rows | None = None

    def __len__(self) -> int:
        return len(jax.tree.leaves(self.arrays)[0])

    def take(self, rows: Any) -> PyTree:
        return jax.tree.map(lambda array: array[rows], self.arrays)

    def place(self, row: int) -> str:
        """Where the user will find a person."""
        if self.ids is not None:
            return f"row {row + 1:,} ({self.ids.name} {self.ids.iloc[row]})"
        return f"row {row + 1:,} (index {row if self.index is None else self.index[row]})"

    def parts(self) -> dict[Any, np.ndarray]:
        return self.arrays if isinstance(self.arrays, dict) else {None: self.arrays}


def read_people(
    data: Any,
    notes: Notes,
    id: str | None = None,
    aside: Sequence[str] = (),
    like: People | None = None,
) -> People:
    """Read the data of a fit; or, with `like`, new people's data for the same model."""
    if like is not None:
        _require_same_parts(data, like)
    wanted = {} if like is None else like.columns
    if isinstance(data, Mapping):
        keys = data if like is None else like.arrays
        return _from_dict(
            {key: data[key] for key in data if key in keys or key == id}, notes, id, aside, wanted
        )
    if not _is_table(data):
        if named := [name for name in (id, *aside) if name is not None and like is None]:
            raise InputError(
                f"'{named[0]}' is taken as a column's name, but the data are an array. Give a "
                "frame, or a value for each person."
            )
        return People(_from_array(data, _WHOLE), {})
    rows = read_rows(data)
    notes.extend(rows.notes)
    id = id if like is None or id in rows.frame else None
    named = [name for name in (id, *aside) if name is not None]
    rows = rows.spelled_as(named)
    set_aside = rows.select(named)
    columns = wanted.get(None) or [name for name in rows.frame if name not in named]
    ids = None if id is None else rows.frame[id]
    return People(_from_rows(rows, columns), {None: columns}, rows.labels, ids, set_aside)


def read_design(people: People, options: Mapping[str, Any], notes: Notes) -> SampleDesign:
    """From `weights`, `sampling_weights`, `cluster` and `strata`, which mean the same anywhere."""
    if all(value is None for value in options.values()):
        return SampleDesign(len(people))

    def place(row: int) -> str:
        return "Row" + people.place(row).removeprefix("row")

    aside = None if people.aside is None else people.aside.frame
    table = table_about(aside, len(people), people.index, place)
    return read_sample(SampleOptions(**options), table, notes)


def _from_dict(
    data: Mapping[Any, Any],
    notes: Notes,
    id: str | None,
    aside: Sequence[str],
    wanted: Mapping[Any, Sequence[str]],
) -> People:
    data, index = _aligned(data)
    labels = {name: np.asarray(data[name]) for name in (id, *aside) if name in data}
    arrays = {}
    columns = {}
    for key, part in data.items():
        if key in labels and (key == id or labels[key].dtype.kind not in "biuf"):
            continue
        if _is_table(part):
            rows = read_rows(part)
            notes.extend(rows.notes)
            columns[key] = wanted.get(key) or list(rows.frame)
            arrays[key] = _from_rows(rows, columns[key])
        else:
            arrays[key] = _from_array(part, f"data[{key!r}]")
    if not arrays:
        raise InputError("The data are an empty dict. Give an array with a row for each person.")
    _require_like_lengths(arrays | labels)
    for name in (id, *aside):
        if name is not None and not wanted and labels.get(name, np.empty(())).ndim != 1:
            raise InputError(
                f"The data have no entry '{name}' with one value for each person. They have "
                f"{listing(data)}."
            )
    ids = pd.Series(labels[id], name=id) if id in labels else None
    return People(arrays, columns, index, ids, read_rows(pd.DataFrame(labels)) if labels else None)


def _aligned(data: Mapping[Any, Any]) -> tuple[dict[Any, Any], pd.Index | None]:
    """pandas' objects in the order of the first, and its index."""
    indexed = {key: x for key, x in data.items() if isinstance(x, pd.DataFrame | pd.Series)}
    if not indexed:
        return dict(data), None
    _require_like_lengths(indexed)
    first = next(iter(indexed))
    index = indexed[first].index
    for key, part in indexed.items():
        if part.index.equals(index):
            continue
        if not (index.is_unique and index.isin(part.index).all()):
            raise InputError(
                f"data[{first!r}] and data[{key!r}] have different indexes, so their rows may be "
                "different people's. Give them one index, or pass arrays in the same order."
            )
        indexed[key] = part.loc[index]
    return dict(data) | indexed, index


def _require_like_lengths(parts: Mapping[Any, Any]) -> None:
    if len({len(part) for part in parts.values()}) > 1:
        lengths = listing(f"{key!r} has {len(part):,}" for key, part in parts.items())
        raise InputError(
            f"The data's parts have unlike numbers of rows: {lengths}. Each needs a row for each "
            "person. Leave what belongs to items out of the data, and let the model close over it."
        )


def _require_same_parts(data: Any, like: People) -> None:
    if not isinstance(like.arrays, dict):
        if isinstance(data, Mapping):
            raise InputError("The fit's data were one array or frame, and these are a dict.")
    elif not isinstance(data, Mapping):
        raise InputError(f"The fit's data were a dict of {listing(like.arrays)}. Give such a dict.")
    elif lacking := [key for key in like.arrays if key not in data]:
        raise InputError(f"The data lack {listing(lacking)}, which the fit's data had.")


def _is_table(data: Any) -> bool:
    return (
        isinstance(data, str | os.PathLike | Table)
        or hasattr(data, "collect_schema")
        or hasattr(data, "columns")
    )


def _from_rows(rows: Rows, columns: Sequence[str]) -> np.ndarray:
    frame = rows.select(columns).frame
    for name, values in frame.items():
        if not is_numeric(values) and values.notna().any():
            row = int(values.notna().to_numpy().argmax())
            words = pd.to_numeric(values.astype(object), errors="coerce").isna() & values.notna()
            row = int(words.to_numpy().argmax()) if words.any() else row
            raise InputError(
                f"{rows.place(row)}: '{name}' is '{values.iloc[row]}', and a model takes only "
                "numbers. Code the column as numbers, leave it out, or name it with id=."
            )
    plain = all(isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in frame.dtypes)
    if plain and len({dtype.kind == "b" for dtype in frame.dtypes}) == 1:
        return _from_array(frame.to_numpy(), _WHOLE)
    whole = all(dtype.kind in "biu" for dtype in frame.dtypes) and frame.notna().all(axis=None)
    values = frame.astype("Float64").to_numpy(np.float64, na_value=np.nan)
    return _from_array(values.astype(np.int64) if whole else values, _WHOLE)


def _from_array(data: Any, name: str) -> np.ndarray:
    if isinstance(data, pd.Series) and not isinstance(data.dtype, np.dtype) and is_numeric(data):
        data = data.to_numpy() if data.notna().all() else data.to_numpy(float, na_value=np.nan)
    if isinstance(data, np.ma.MaskedArray):
        data = np.ma.filled(data.astype(float), np.nan)
    if isinstance(data, list | tuple | pd.Series) or getattr(data, "dtype", None) == np.dtype("O"):
        _require_even_rows(data, name)
        data = list(data) if getattr(data, "dtype", None) == np.dtype("O") else data
    try:
        array = np.asarray(data)
        if array.dtype.kind in "USMm":
            raise ValueError(f"it has '{array.flat[0]}'")
        array = array if array.dtype.kind in "biuf" else array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"A model takes only numbers, and {name} holds something else: {error}. Code it as "
            "numbers, with NaN for a gap."
        ) from None
    if not array.ndim or not array.size:
        raise InputError(
            f"{name.capitalize()} has the shape {array.shape}, and needs a row for each person. "
            "Let the model close over a constant."
        )
    return _compact(array)


def _require_even_rows(rows: Any, name: str) -> None:
    if getattr(rows, "dtype", np.dtype("O")) != np.dtype("O"):
        return
    lengths = [
        len(row) if isinstance(row, Sized) and not isinstance(row, str) else 1 for row in rows
    ]
    for row, length in enumerate(lengths):
        if length != lengths[0]:
            raise InputError(
                f"The rows of {name} have unlike lengths: row 1 has "
                f"{counted(lengths[0], 'value')}, and row {row + 1:,} has {length:,}. Pad the "
                "short ones with NaN, or with −1 for categories and counts, which jp.logp skips."
            )


def _compact(array: np.ndarray) -> np.ndarray:
    """Small whole numbers as bytes. A model gets them as int64, so that they can't overflow."""
    if array.dtype.kind in "iu" and array.min() >= -128 and array.max() <= 127:
        return array.astype(np.int8, copy=False)
    return array
