"""The sums over people that a calibration needs, wherever their responses are."""

import pkgutil
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from jaxpsy.api.precision import cast, in_float64
from jaxpsy.api.responses import Responses
from jaxpsy.api.responses.sparse import SparseResponses
from jaxpsy.api.scale.parts import is_dask
from jaxpsy.core.irt.likelihood import Layout
from jaxpsy.core.irt.sparse import indicator_numbers
from jaxpsy.io.packing import row_blocks
from jaxpsy.numerics.chunking import added, chunk_size, sum_rows

_LARGE = 2_000_000


class Passes:
    """Passes over responses in memory, on disk, on a Dask cluster, or sparse.

    Args:
        data: The responses.
        listed: Whether the kernels can take sparse responses as they are. Otherwise each chunk
            is filled out to all the items.

    Attributes:
        layout: The indicator columns that the tables must follow.
        people: The total weight of those who answered anything.
        rows: The number of rows.
        longest: A bound on one person's number of answers.
        large: Whether passes cost enough to make most of them in float32.
    """

    def __init__(self, data: Responses, *, listed: bool = True) -> None:
        self._data, self._cluster, self._blocks = data, None, [(data.values, data.weights)]
        self.rows, self.longest = data.values.shape
        self.large = self.rows * self.longest >= _LARGE
        categories = tuple(len(coding.codes) for coding in data.codings)
        if listed and isinstance(data.values, SparseResponses):
            self._list(data.values, Layout(categories, listed=True))
            return
        if is_dask(data.values):
            from jaxpsy.api.scale.cluster import Blocks

            self._cluster, self._blocks = Blocks(data.values, data.weights), []
        gaps, people = self._sum(_census)
        self.layout, self.people = Layout(categories, not gaps), float(people)

    def total(
        self,
        kernel: Callable[..., Any],
        *shared: Any,
        width: int,
        dtype: Any = np.float64,
        done: Callable[[int], None] | None = None,
    ) -> Any:
        """Add up `kernel(responses, weights, *shared)` over chunks, working in `dtype`.

        The kernel is a module-level jitted function. `width` is about how many numbers it keeps
        for each person.
        """
        width = max(width, self.longest if self.layout.listed else self.layout.width)
        size = None if self.layout.listed else chunk_size(self.rows, width)
        named: Any = kernel
        if self._cluster is not None:
            # A jitted function that was pickled would be compiled anew on every pass.
            named, done = f"{kernel.__module__}:{kernel.__name__}", None
        return self._sum(partial(_total, named, cast(shared, dtype), dtype, size, width, done))

    def filled_out(self) -> "Passes":
        """Passes over the same people with a column for every item."""
        return Passes(self._data, listed=False) if self.layout.listed else self

    def _sum(self, function: Callable[[Any, np.ndarray | None], Any]) -> Any:
        if self._cluster is not None:
            return self._cluster.total(function)
        return added(function(*block) for block in self._blocks)

    def _list(self, values: SparseResponses, layout: Layout) -> None:
        numbers, weights = indicator_numbers(layout), self._data.weights
        self._blocks = [
            (numbers[items, categories], None if weights is None else weights[rows])
            for rows, items, categories in values.buckets()
        ]
        self.layout, self.longest = layout, self._blocks[-1][0].shape[1]
        self.people = float(sum(len(v) if w is None else w.sum() for v, w in self._blocks))
        self.large = values.matrix.nnz >= _LARGE


@in_float64
def _total(
    kernel: Any,
    shared: tuple[Any, ...],
    dtype: Any,
    size: int | None,
    width: int,
    done: Callable[[int], None] | None,
    values: Any,
    weights: np.ndarray | None,
) -> Any:
    kernel = pkgutil.resolve_name(kernel) if isinstance(kernel, str) else kernel
    arrays = [values, _weights(weights, len(values), dtype)]
    size = size or chunk_size(len(values), width)
    return sum_rows(kernel, arrays, size=size, done=done, shared=shared)


def _weights(weights: np.ndarray | None, rows: int, dtype: Any) -> np.ndarray:
    if weights is None:
        return np.broadcast_to(np.ones((), dtype), rows)
    return weights.astype(dtype, copy=False)


def _census(values: Any, weights: np.ndarray | None) -> np.ndarray:
    """How many blocks of rows have gaps, and the weight of those who answered anything."""
    weights, found = _weights(weights, len(values), np.float64), np.zeros(2)
    for rows in row_blocks(values.shape, 1 << 22):
        block = values[rows]
        gapped = block.min() < 0
        found += gapped, weights[rows].sum(where=block.max(axis=1) >= 0 if gapped else True)
    return found
