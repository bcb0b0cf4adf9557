"""People's answers and background, and the indicator columns that stand for the answers."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Annotated, Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy import ndarray

from jaxpsy.core.irt.items.family import namespace
from jaxpsy.numerics.kernels import aligned
from jaxpsy.numerics.linear import product

T = TypeVar("T")

# For each axis, a NumPy, JAX or sparse matrix of zeros and ones.
Indicators = Sequence[Annotated[Any, "people columns"]]


class People(NamedTuple):
    """Rows of people. Any part but the responses may be None.

    Attributes:
        responses: int8 categories from 0, with −1 for missing; or a SciPy CSR array that holds
            each category plus one.
    """

    responses: Annotated[Any, "people items"]
    weights: Annotated[ndarray, "people"] | None = None
    group: Annotated[ndarray, "people"] | None = None
    covariates: Annotated[ndarray, "people terms"] | None = None
    cluster: Annotated[ndarray, "people"] | None = None
    stratum: Annotated[ndarray, "people"] | None = None
    replicates: Annotated[ndarray, "people replicates"] | None = None

    @property
    def rows(self) -> int:
        return self.responses.shape[0]

    def take(self, rows: slice | ndarray) -> People:
        return People(*(None if part is None else part[rows] for part in self))

    def weighing(self) -> Annotated[ndarray, "people"]:
        return np.ones(self.rows) if self.weights is None else self.weights

    def answers(self) -> Annotated[ndarray, "people items"]:
        """The responses with a column for every item."""
        return self.responses.toarray() - 1 if is_sparse(self.responses) else self.responses


class Copies(NamedTuple):
    """Items that differ by group, as one item for each group, which the others didn't answer."""

    column: Annotated[ndarray, "items"]
    group: Annotated[ndarray, "items"]  # or −1 for every group
    pooled: bool = False  # whether the groups are one population

    def of(self, people: People) -> People:
        own = (self.group < 0) | (self.group == people.group[:, None])  # type: ignore[index]
        return people._replace(
            responses=np.where(own, people.answers()[:, self.column], np.int8(-1)),
            group=None if self.pooled else people.group,
        )


class Table(NamedTuple):
    """Log-likelihoods on nodes: on each axis, a person's are indicators @ odds + base."""

    odds: Sequence[Annotated[Any, "columns nodes"]]
    base: Annotated[Any, "axes nodes"]

    def astype(self, dtype: Any) -> Table:
        return jax.tree.map(lambda part: part.astype(dtype, copy=False), self)

    def times(self, indicators: Indicators, rows: int = 0, nodes: int = 0) -> Any:
        """The products without the base, (axes, rows, nodes). On the host, zeros pad them."""
        pairs = zip(indicators, self.odds, strict=True)
        if isinstance(indicators[0], jax.Array):
            return jnp.stack([product(*pair) for pair in pairs])
        people, (axes, count) = indicators[0].shape[0], self.base.shape
        shape = (axes, max(rows, people), max(nodes, count))
        whole = aligned(shape, self.base.dtype)
        whole[:, people:], whole[:, :people, count:] = 0, 0
        for part, pair in zip(whole, pairs, strict=True):
            product(*pair, out=part[:people, :count])
        return whole


class Layout:
    """Which cells have an indicator column, on each axis. An axis is items that share nodes.

    Args:
        categories: Each item's number of them.
        axes: Each item's axis; by default they share one.
        complete: Whether nobody lacks an answer, so that category 0 follows from the others.
    """

    def __init__(self, categories: Any, axes: Any = None, complete: bool = False) -> None:
        self.categories, self.complete = np.asarray(categories), complete
        self.axes = np.zeros(len(self.categories), int) if axes is None else np.asarray(axes)
        self.first_cell = np.cumsum(self.categories) - self.categories
        self.members = [np.flatnonzero(self.axes == k) for k in range(self.axes.max() + 1)]
        self._runs = [
            [
                (k, items[self.categories[items] > k])
                for k in range(complete, self.categories[items].max(initial=2))
            ]
            for items in self.members
        ]
        self.items = [np.concatenate([items for _, items in runs]) for runs in self._runs]
        self.cells = [
            np.concatenate([self.first_cell[items] + k for k, items in runs]) for runs in self._runs
        ]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Layout) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def _key(self) -> tuple[bytes, bytes, bool]:
        return self.categories.tobytes(), self.axes.tobytes(), self.complete

    def possible(self, responses: Array) -> Annotated[Array, "people"]:
        """Whether all of each person's answers are categories of their items, or −1."""
        responses = responses.astype(int) if responses.dtype.kind in "bu" else responses
        known = (responses >= -1) & (responses <= (self.categories - 1).astype(responses.dtype))
        return (known & (responses == jnp.round(responses))).all(axis=1)

    def require_width(self, responses: Any) -> None:
        if responses.ndim != 2 or responses.shape[1] != len(self.categories):
            raise ValueError(
                f"Responses to {len(self.categories)} items need the shape "
                f"(people, {len(self.categories)}); got {responses.shape}."
            )

    def indicators(self, responses: Any, dtype: Any) -> Indicators:
        """Responses as zeros and ones."""
        self.require_width(responses)
        if is_sparse(responses):
            return self._sparse_indicators(responses, dtype)
        if self.complete and self.categories.max() == 2:
            return [_columns(responses, items).astype(dtype) for items in self.members]
        join = namespace(responses).concatenate
        return [
            join([_columns(responses, items) == k for k, items in runs], axis=1).astype(dtype)
            for runs in self._runs
        ]

    def table(self, by_cell: Annotated[Any, "cells nodes"]) -> Table:
        """Lay out a value for each cell, so that a product adds up those of a person's answers."""
        xp, odds = namespace(by_cell), [by_cell[cells] for cells in self.cells]
        if not self.complete:
            return Table(odds, xp.zeros((len(odds), by_cell.shape[1]), by_cell.dtype))
        lowest = by_cell[self.first_cell]
        odds = [own - lowest[items] for own, items in zip(odds, self.items, strict=True)]
        return Table(odds, xp.stack([lowest[items].sum(axis=0) for items in self.members]))

    def counts(self, gradient: Table, signed: bool = False) -> Annotated[ndarray, "cells nodes"]:
        """The transpose of `table`. A log-likelihood's gradient becomes the people expected."""
        counts = np.zeros((self.categories.sum(), gradient.base.shape[1]))
        for cells, odds in zip(self.cells, gradient.odds, strict=True):
            counts[cells] = odds
        if self.complete:
            # Rounding may leave less than nobody, which would make the M-step diverge.
            rest = gradient.base[self.axes] - by_item(counts, self.categories)
            counts[self.first_cell] = rest if signed else np.maximum(rest, 0)
        return counts

    def _sparse_indicators(self, responses: Any, dtype: Any) -> Indicators:
        cells = np.concatenate(self.cells)
        columns = np.argsort(cells)[self.first_cell[responses.indices] + responses.data - 1]
        parts = (
            np.ones(len(columns), dtype),
            columns.astype(responses.indptr.dtype),
            responses.indptr,
        )
        whole = type(responses)(parts, shape=(responses.shape[0], len(cells)))
        ends = np.cumsum([len(own) for own in self.cells])
        if len(ends) == 1:
            return [whole]
        return [whole[:, end - len(own) : end] for end, own in zip(ends, self.cells, strict=True)]


class Chunk:
    """Some people, who keep their indicators from one pass to the next."""

    def __init__(self, people: People, layout: Layout) -> None:
        self.people, self.layout = people, layout
        self._indicators: dict[Any, Indicators] = {}
        self._kept: dict[Callable[[Chunk], Any], Any] = {}
        self._parts: dict[tuple[int, bool], list[Chunk]] = {}

    def indicators(self, dtype: Any) -> Indicators:
        if dtype not in self._indicators:
            self._indicators = {dtype: self.layout.indicators(self.people.responses, dtype)}
        return self._indicators[dtype]

    def kept(self, function: Callable[[Chunk], T]) -> T:
        """What a function makes of these people, worked out once."""
        if function not in self._kept:
            self._kept[function] = function(self)
        return self._kept[function]

    def parts(self, most: int, by_group: bool = False) -> list[Chunk]:
        """Pieces of at most so many people, each of one group if asked."""
        group = self.people.group if by_group else None
        if group is None and self.people.rows <= most:
            return [self]
        if (most, by_group) not in self._parts:
            pieces = [self.people]
            if group is not None:
                pieces = [
                    self.people.take(np.flatnonzero(group == one)) for one in np.unique(group)
                ]
            self._parts[most, by_group] = [
                Chunk(piece.take(slice(start, start + most)), self.layout)
                for piece in pieces
                for start in range(0, piece.rows, most)
            ]
        return self._parts[most, by_group]


def by_item(
    table: Annotated[ndarray, "cells ..."], categories: ndarray, combine: np.ufunc = np.add
) -> Annotated[ndarray, "items ..."]:
    """Combine the rows of each item's cells."""
    if categories.min() == categories.max():  # several times quicker
        return combine.reduce(table.reshape(len(categories), categories[0], *table.shape[1:]), 1)
    return combine.reduceat(table, np.cumsum(categories) - categories)


def is_sparse(responses: Any) -> bool:
    return hasattr(responses, "indptr")


def _columns(responses: Any, items: ndarray) -> Any:
    """A run of columns is a slice, which costs less than a gather."""
    if len(items) and items[-1] - items[0] == len(items) - 1:
        return responses[:, int(items[0]) : int(items[-1]) + 1]
    return responses.take(items, axis=1, mode="clip")
