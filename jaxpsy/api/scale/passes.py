"""Sums over people, whether their responses are in memory, on disk, on a cluster, or sparse."""

from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Annotated, Any

import numpy as np

from jaxpsy.api.scale.parts import is_dask
from jaxpsy.api.scale.threads import in_parallel, one_blas_thread
from jaxpsy.core.irt.booklets import Booklets
from jaxpsy.core.irt.people import Chunk, Copies, Layout, People, is_sparse
from jaxpsy.core.irt.placement import OWN_SHAPE, Placement
from jaxpsy.numerics.chunking import added
from jaxpsy.numerics.lanes import lanes
from jaxpsy.numerics.resident import Resident
from jaxpsy.numerics.solver import PyTree

ROWS = 4096
LARGE = 2_000_000
# Up to this many indicators, chunks keep theirs from pass to pass.
_MOST_KEPT = 2**23
# Up to this many answers in memory, the devices keep a copy.
_MOST_RESIDENT = 2**31


class Passes:
    """The engine's `Passes`. Every chunk is a `People`.

    Args:
        people: Whose responses may be anything that `Responses.values` is.
        categories: Each item's number of them.
        axes: Each item's axis.
        copies: Where items differ by group, how the columns become the items.
        counts: How many gave each answer to each item, if that is known already.

    Attributes:
        answered: The total weight of those who answered anything.
        progress: Hears of each chunk's number of people.
    """

    def __init__(
        self,
        people: People,
        categories: Any,
        axes: Any = None,
        copies: Copies | None = None,
        counts: np.ndarray | None = None,
    ) -> None:
        values, self._cluster = people.responses, None
        if hasattr(values, "matrix"):
            people = people._replace(responses=values.matrix)
        elif is_dask(values):
            from jaxpsy.api.scale.cluster import Blocks

            self._cluster = Blocks(people, ROWS)
        self.people, self._copies = people, copies
        self.sparse = is_sparse(people.responses) and copies is None
        self.progress: Callable[[int], None] | None = None
        census = partial(_census, len(categories), copies)
        lengths, weights = census(people) if self._cluster is None else self._cluster.total(census)
        self.answered, self.longest = float(weights), int(np.flatnonzero(lengths)[-1])
        self.layout = Layout(categories, axes, complete=not (self.sparse or lengths[:-1].any()))
        self.large = people.rows * (self.longest if self.sparse else len(categories)) >= LARGE
        self.rows = people.rows
        self.weighted = people.weights is not None
        theirs = counts is not None and counts.sum() == lengths @ np.arange(len(lengths))
        self.counts = counts if theirs and not self.weighted and copies is None else None
        width = self.longest if self.sparse else sum(map(len, self.layout.cells))
        self.many = self.large or self.rows >= 4 * ROWS
        self.own_shape = self.rows >= 4 * ROWS and self.rows * width >= OWN_SHAPE
        keep = self._cluster is None and people.rows * width <= _MOST_KEPT
        self._kept = list(_chunks(people, self.layout, copies)) if keep else None
        self._resident: dict[Placement, Resident] = {}

    @cached_property
    def booklets(self) -> Booklets | None:
        if self.layout.complete:
            return Booklets.whole(len(self.layout.categories))
        among = partial(_booklets, self._copies)
        if self._cluster is None:
            return among(self.people)
        each = self._cluster.each(among)
        if None in each:
            return None
        return Booklets.among(np.where(booklets.given, 0, -1) for booklets in each)

    def sums(self, function: Callable[..., PyTree], placement: Placement, *shared: PyTree) -> Any:
        """Add up `function(chunk, *shared)` on the devices, which keep the chunks if they can."""
        if self._cluster is not None:
            return self._cluster.total(
                partial(_streamed, function, placement, shared, self._copies, False)
            )
        values = self.people.responses
        in_memory = isinstance(values, np.ndarray) or is_sparse(values)
        if not in_memory or self.rows * len(self.layout.categories) > _MOST_RESIDENT:
            return _streamed(function, placement, shared, self._copies, True, self.people)
        if placement not in self._resident:
            self._resident.clear()  # before the next copy is made
            pieces = _placed_pieces(self.people, self._copies, placement)
            placed = in_parallel(lambda piece: list(placement.chunks(piece)), pieces, self.large)
            self._resident[placement] = Resident(chunk for chunks in placed for chunk in chunks)
        return self._resident[placement].total(function, *shared)

    def total(self, function: Callable[..., Any], *shared: Any) -> Any:
        """Add up `function(chunk, *shared)`, which is a module-level function."""
        if self._cluster is not None:
            return self._cluster.total(
                partial(_on_a_worker, function, shared, self.layout, self._copies)
            )
        chunks = self._kept or _chunks(self.people, self.layout, self._copies)
        parts = in_parallel(lambda chunk: function(chunk, *shared), chunks, self.people.rows > ROWS)
        return added(parts if self.progress is None else self._reported(parts, self.progress))

    def head(self, rows: int) -> People:
        """The first people, in memory."""
        people = self.people.take(slice(rows))
        people = people._replace(responses=np.asarray(people.answers()))
        return people if self._copies is None else self._copies.of(people)

    def _reported(self, parts: Iterator[Any], done: Callable[[int], None]) -> Iterator[Any]:
        for start, part in zip(range(0, self.people.rows, ROWS), parts, strict=True):
            done(min(ROWS, self.people.rows - start))
            yield part


def _pieces(people: People, copies: Copies | None, rows: int = ROWS) -> Iterator[People]:
    pieces = (people.take(slice(start, start + rows)) for start in range(0, people.rows, rows))
    return pieces if copies is None else map(copies.of, pieces)


def _chunks(people: People, layout: Layout, copies: Copies | None) -> Iterator[Chunk]:
    return (Chunk(piece, layout) for piece in _pieces(people, copies))


def _placed_pieces(people: People, copies: Copies | None, placement: Placement) -> Iterator[People]:
    """Whole tiles, in pieces that give every core the same work."""
    tiles = -(-people.rows // placement.tile_rows)
    pieces = -(-people.rows // placement.chunk_rows)
    if people.rows > ROWS // 2:
        pieces = lanes() * -(-pieces // lanes())
    return _pieces(people, copies, placement.tile_rows * -(-tiles // pieces))


def _streamed(
    function: Callable[..., PyTree],
    placement: Placement,
    shared: PyTree,
    copies: Copies | None,
    threads: bool,
    people: People,
) -> Any:
    """The same sums, with each chunk on a device only while it is worked on."""

    def sums(piece: People) -> PyTree:
        return added(function(chunk, *shared) for chunk in placement.chunks(piece))

    return added(in_parallel(sums, _placed_pieces(people, copies, placement), threads))


def booklets_of(responses: np.ndarray) -> Booklets | None:
    """The sets of items that people in memory answered, unless those are too many."""
    return _booklets(None, People(responses))


def _booklets(copies: Copies | None, people: People) -> Booklets | None:
    return Booklets.among(piece.answers() for piece in _pieces(people, copies))


def _on_a_worker(
    function: Callable[..., Any], shared: Any, layout: Layout, copies: Copies | None, people: People
) -> Any:
    with one_blas_thread():
        return added(
            in_parallel(
                lambda chunk: function(chunk, *shared), _chunks(people, layout, copies), False
            )
        )


def _census(
    items: int, copies: Copies | None, people: People
) -> tuple[Annotated[np.ndarray, "items+1"], float]:
    """How many people gave each number of answers, and the weight of those who gave any."""
    lengths, weight = np.zeros(items + 1), 0.0
    for piece in _pieces(people, copies, 4 * ROWS):
        values = piece.responses
        if is_sparse(values):
            given = np.diff(values.indptr)
        elif values.min() < 0:
            given = np.einsum("pi->p", (values >= 0).view(np.uint8), dtype=np.int32)
        else:
            given = np.full(len(values), items)
        lengths += np.bincount(given, minlength=items + 1)
        weight += piece.weighing() @ (given > 0)
    return lengths, weight
