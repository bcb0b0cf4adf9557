"""Dask collections as `Parts`, without importing Dask for other data; and parts' results joined."""

import sys
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from jaxpsy.deferred import is_pandas, pd

T = TypeVar("T")


def is_dask(data: Any) -> bool:
    """Whether this is a Dask collection. Nothing is imported to find out."""
    return "dask" in sys.modules and sys.modules["dask"].is_dask_collection(data)


def in_parts_if_dask(data: Any) -> Any:
    """A Dask collection as `Parts`, or as a table if it is long or empty; other data as it is."""
    if not is_dask(data):
        return data
    from jaxpsy.api.scale.cluster import open_collection

    return open_collection(data)


def concatenated(results: Sequence[T], **others: Any) -> T:
    """One dataclass from several, whose arrays, Series and indexes have a row for each person."""
    by_row = {}
    for name, first in vars(results[0]).items():
        pieces = [getattr(result, name) for result in results]
        if isinstance(first, np.ndarray):
            by_row[name] = np.concatenate(pieces)
        elif is_pandas(first, "Series"):
            by_row[name] = pd.concat(pieces, ignore_index=True)
        elif is_pandas(first, "Index"):
            by_row[name] = first.append(pieces[1:])
    return replace(results[0], **by_row, **others)  # type: ignore[type-var]
