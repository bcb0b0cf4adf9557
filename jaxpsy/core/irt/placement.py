"""People as the kernels take them: int8 answers in tiles of a few shapes, with a layout as data."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import lru_cache
from itertools import pairwise
from typing import Annotated, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike
from numpy import ndarray

from jaxpsy.core.irt.people import Layout, People, Table
from jaxpsy.numerics.kernels import aligned, bucket, padded
from jaxpsy.numerics.linear import matmul
from jaxpsy.numerics.solver import PyTree

# One trait's columns make one block, up to the widest. A loop over blocks is a third slower.
_WIDEST_BLOCK = 512
# A shared shape has room for this many blocks, or on very many nodes for this many numbers.
_FEWEST_BLOCKS, _FEWEST_NUMBERS = 16, 2**19
_CHUNK_ROWS, _CHUNK_BYTES = 2**14, 2**23
FEWEST_TERMS = 8
# From this many indicators on, a job repays compiling for its very number of items.
OWN_SHAPE = 2**24

# The answers in each of a tile's slabs.
Slabs = Callable[[ArrayLike], Annotated[Array, "rows items"]]


class Placement(Protocol):
    """A way to turn people into chunks for a device. Equal ones give equal chunks.

    Attributes:
        tile_rows: Chunks start at multiples of this.
        chunk_rows: The most people in a chunk.
    """

    @property
    def tile_rows(self) -> int: ...

    @property
    def chunk_rows(self) -> int: ...

    def chunks(self, people: People) -> Iterator[PyTree]:
        """On the host, for people who are no more than `chunk_rows`."""


class Tiles(NamedTuple):
    """A chunk of people, a tile along the first axis. Those who only pad have no weight.

    A *slab* holds the answers that a block of indicator columns reads. Picking them out of whole
    rows in every pass would cost more than the products.
    """

    answers: Annotated[Array, "tiles slabs rows items"]
    background: People
    used: Annotated[Array, ""]

    def at(self, tile: ArrayLike) -> People:
        """A tile's people. Their weights stand in for their responses, which are in the slabs."""
        people = jax.tree.map(lambda part: part[tile], self.background)
        return people._replace(responses=people.weights)

    def slabs(self, tile: ArrayLike) -> Slabs:
        return lambda slab: self.answers[tile, slab]


class Tiling(NamedTuple):
    """The `Placement` that makes `Tiles`.

    Attributes:
        layout: The people's.
        tile_rows: The people in a tile.
        tiles: The tiles that a chunk has room for.
        block: The columns that are taken at a time.
        whole: Whether the one slab is the responses as they are, in this test's own shape.
        by_group: Whether each tile's people are of one group.
        replicates: Whether the people bring their replicate weights.
    """

    layout: Layout
    tile_rows: int
    tiles: int
    block: int
    whole: bool
    by_group: bool = False
    replicates: bool = False

    @classmethod
    def of(
        cls, layout: Layout, tile_rows: int, own_shape: bool = False, by_group: bool = False
    ) -> Tiling:
        """For as many tiles as repay a call."""
        longest = max(map(len, layout.cells))
        one_block = len(layout.cells) == 1 and longest <= _WIDEST_BLOCK
        block = 128 if longest > _WIDEST_BLOCK else 32
        if one_block:
            block = 16 * -(-bucket(longest, 32, 4) // 16)
        # Whole responses give every item as many columns as the widest has.
        columns = len(layout.categories) * int(layout.categories.max() - layout.complete)
        whole = own_shape and one_block and columns <= 1.2 * longest
        tiling = cls(layout, tile_rows, 1, columns if whole else block, whole, by_group)
        rows = min(_CHUNK_ROWS, bucket(_CHUNK_BYTES // math.prod(tiling.slabs_shape)))
        return tiling._replace(tiles=max(rows // tile_rows, 1))

    @property
    def arranged(self) -> _Arrangement:
        return _arranged(self.layout, self.block, self.whole)

    @property
    def slabs_shape(self) -> tuple[int, int]:
        slabs, items = self.arranged.slabs.shape
        return (bucket(slabs, _FEWEST_BLOCKS, 2) if slabs > 1 else 1), items

    @property
    def places_of_items(self) -> Annotated[ndarray, "items"]:
        """Where each item's answer first is, in a person's slabs laid end to end."""
        items, places = np.unique(self.arranged.slabs, return_index=True)
        return places[items >= 0].astype(np.int32)

    @property
    def chunk_rows(self) -> int:
        return self.tile_rows * self.tiles

    def chunks(self, people: People) -> Iterator[Tiles]:
        """One chunk. By group, it is more where padding each group's last tile needs the room."""
        if not self.by_group or people.group is None:
            yield self._tiles(people)
            return
        rows, real = [], []
        for group in np.unique(people.group):
            members = np.flatnonzero(people.group == group)
            rows.append(np.pad(members, (0, -len(members) % self.tile_rows), mode="edge"))
            real.append(np.arange(len(rows[-1])) < len(members))
        people = people.take(np.concatenate(rows))
        counts = np.concatenate(real)
        replicates = None if people.replicates is None else people.replicates * counts[:, None]
        people = people._replace(weights=people.weighing() * counts, replicates=replicates)
        for start in range(0, people.rows, self.chunk_rows):
            yield self._tiles(people.take(slice(start, start + self.chunk_rows)))

    def answers(self, responses: Annotated[ndarray, "people items"]) -> ndarray:
        """The responses in tiles. Spare tiles and spare slabs are never read."""
        slabs, width = self.slabs_shape
        answers = aligned((self.tiles, slabs, self.tile_rows, width), np.int8)
        full, rest = divmod(len(responses), self.tile_rows)
        if rest:
            answers[full, : len(self.arranged.slabs)] = 0
        for slab, places, items in self.arranged.runs:
            run = responses[:, items]
            in_full = run[: full * self.tile_rows].reshape(full, self.tile_rows, run.shape[1])
            answers[:full, slab, :, places] = in_full
            if rest:
                answers[full, slab, :rest, places] = run[-rest:]
        return answers

    def _tiles(self, people: People) -> Tiles:
        def tiled(values: ndarray | None, dtype: DTypeLike, fewest: int = 1) -> ndarray | None:
            if values is None:
                return None
            columns = [bucket(count, fewest, 2) for count in values.shape[1:]]
            whole = np.zeros((self.tiles * self.tile_rows, *columns), dtype)
            whole[tuple(map(slice, values.shape))] = values
            return whole.reshape(self.tiles, self.tile_rows, *columns)

        background = People(
            None,
            tiled(people.weighing(), np.float64),
            tiled(people.group, np.int32),
            tiled(people.covariates, np.float64, FEWEST_TERMS),
            replicates=tiled(people.replicates if self.replicates else None, np.float64),
        )
        used = np.int32(-(-people.rows // self.tile_rows))
        return Tiles(self.answers(people.answers()), background, used)  # type: ignore[arg-type]


class Columns(NamedTuple):
    """A `Layout` as data. Each block compares the answers in a slab with some categories.

    Attributes:
        slabs: The slab of each block.
        axes: The axis of each block.
        used: How many blocks hold any columns. Spare columns have no odds.
    """

    slabs: Annotated[Array, "blocks"]
    categories: Annotated[Array, "blocks repeats items"]
    axes: Annotated[Array, "blocks"]
    used: Annotated[Array, ""]

    def products(
        self, answers: Slabs, odds: Annotated[Array, "blocks columns nodes"], axes: int
    ) -> Annotated[Array, "axes people nodes"]:
        """Each person's sum of the odds of their answers."""

        def product(block: ArrayLike) -> Array:
            return matmul(self._indicators(answers, block, odds.dtype), odds[block])

        def add(block: ArrayLike, total: Array) -> Array:
            return _added_at(total, self.axes[block] if axes > 1 else 0, product(block))

        if len(odds) == axes == 1:
            return product(0)[None]
        total = jnp.zeros((axes, len(answers(0)), odds.shape[2]), odds.dtype)
        return jax.lax.fori_loop(0, self.used, add, total)

    def counted(
        self,
        counts: Annotated[Array, "blocks columns nodes"],
        answers: Slabs,
        posteriors: Annotated[Array, "axes people nodes"],
    ) -> Array:
        """`counts` plus the people whom these posteriors expect in each column at each node."""

        def add(block: ArrayLike, counts: Array) -> Array:
            posterior = posteriors[0 if len(posteriors) == 1 else self.axes[block]]
            part = matmul(self._indicators(answers, block, posterior.dtype).T, posterior)
            return _added_at(counts, block, part)

        return add(0, counts) if len(counts) == 1 else jax.lax.fori_loop(0, self.used, add, counts)

    def _indicators(self, answers: Slabs, block: ArrayLike, dtype: DTypeLike) -> Array:
        slab, categories = answers(self.slabs[block]), self.categories[block]
        return (slab[:, None] == categories).astype(dtype).reshape(len(slab), categories.size)


class Blocks:
    """Takes tables to the shape that a tiling's `columns` have, and back.

    Args:
        tiling: Of the answers.
        width: The nodes that the kernels take.
        layout: The tables', if it puts the items on other axes than the tiling's does.
    """

    def __init__(self, tiling: Tiling, width: int, layout: Layout | None = None) -> None:
        arranged = tiling.arranged
        cells = (layout or tiling.layout).cells
        size = arranged.categories[0].size
        # A block is taken once for each axis that has any of its columns.
        taken: list[ndarray] = []
        self._places: list[ndarray] = []
        for places in (arranged.places[of_axis] for of_axis in cells):
            blocks, inverse = np.unique(places // size, return_inverse=True)
            self._places.append((sum(map(len, taken)) + inverse) * size + places % size)
            taken.append(blocks)
        axes = np.repeat(np.arange(len(taken), dtype=np.int32), list(map(len, taken)))
        blocks = np.concatenate(taken)
        fewest = min(bucket(max(_FEWEST_NUMBERS // (size * width), 2)), _FEWEST_BLOCKS)
        room = bucket(len(blocks), fewest, 2) if len(blocks) > 1 else 1
        self._shape = (room, size, width)
        parts = arranged.slab_of_block[blocks], arranged.categories[blocks], axes
        self.columns = Columns(*(padded(part, room) for part in parts), np.int32(len(blocks)))  # type: ignore[arg-type, call-arg]

    def blocked(self, table: Table) -> tuple[ndarray, Annotated[ndarray, "axes width"]]:
        """The odds and the base, padded with zeros."""
        odds = np.zeros(self._shape, table.base.dtype)
        for places, part in zip(self._places, table.odds, strict=True):
            odds.reshape(-1, self._shape[2])[places, : part.shape[1]] = part
        return odds, padded(table.base, len(table.base), self._shape[2])

    def unblocked(self, odds: ndarray, base: ndarray, nodes: int) -> Table:
        rows = odds.reshape(-1, odds.shape[2])
        return Table([rows[places, :nodes] for places in self._places], base[:, :nodes])


class _Arrangement(NamedTuple):
    """A layout's columns in blocks.

    Attributes:
        slabs: The items of each.
        runs: Some of a slab's places, and the items that are copied there.
        places: Where each cell's column is among all the blocks'.
    """

    slabs: Annotated[ndarray, "slabs items"]
    runs: list[tuple[int, slice, slice | ndarray]]
    slab_of_block: Annotated[ndarray, "blocks"]
    categories: Annotated[ndarray, "blocks repeats items"]
    places: Annotated[ndarray, "cells"]


@lru_cache(maxsize=16)
def _arranged(layout: Layout, block: int, whole: bool) -> _Arrangement:
    places = np.zeros(layout.categories.sum(), int)
    if whole:
        (cells,), (owners,) = layout.cells, layout.items
        items = np.arange(len(layout.categories))[None]
        kept = np.arange(layout.complete, layout.categories.max())
        categories = (kept[:, None] + 0 * items)[None]
        places[cells] = (cells - layout.first_cell[owners] - layout.complete) * items.size + owners
    else:
        ends = np.cumsum([block * -(-len(cells) // block) for cells in layout.cells])
        items, categories = np.full((2, ends[-1]), -1)
        for start, cells, owners in zip([0, *ends], layout.cells, layout.items, strict=False):
            places[cells] = start + np.arange(len(cells))
            items[places[cells]] = owners
            categories[places[cells]] = cells - layout.first_cell[owners]
        items, categories = items.reshape(-1, block), categories.reshape(-1, 1, block)
    slabs, slab_of_block = np.unique(items, axis=0, return_inverse=True)
    runs = [(k, *run) for k, slab in enumerate(slabs) for run in _runs(slab[slab >= 0])]
    slab_of_block = slab_of_block.ravel().astype(np.int32)
    return _Arrangement(slabs, runs, slab_of_block, categories.astype(np.int8), places)


def _runs(items: ndarray) -> list[tuple[slice, slice | ndarray]]:
    """Places and their items. A few slices cost less than a gather."""
    edges = [0, *(1 + np.flatnonzero(np.diff(items) != 1)), len(items)]
    if len(edges) > 5:
        return [(slice(len(items)), items)]
    return [(slice(a, b), slice(items[a], items[a] + b - a)) for a, b in pairwise(edges)]


def _added_at(total: Array, index: ArrayLike, part: Array) -> Array:
    """A slice is updated in place, where a scatter would visit one number at a time."""
    before = jax.lax.dynamic_index_in_dim(total, index)
    return jax.lax.dynamic_update_index_in_dim(total, before + part, index, 0)
