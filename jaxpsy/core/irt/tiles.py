"""A test's items in tiles of a few fixed shapes, so that each family compiles only once.

An *entry* is one number of an item: its parameters, and then its loadings if it has several
traits. A *cell* is one category of one item. Tables have a row a cell and a column a node.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy import ndarray

from jaxpsy.core.irt.items.family import Family, namespace
from jaxpsy.core.irt.people import by_item
from jaxpsy.numerics.kernels import bucket, kernel
from jaxpsy.numerics.lanes import in_lanes

NODES = 64
# This many repay handing them to threads.
MANY_TILES = 16
_FEWEST_CATEGORIES = 8
_MOST_SMALL_ROWS = 32


class Tile(NamedTuple):
    """Items of one family. Spare rows repeat the first, and spare places point past the end."""

    family: Family
    count: int  # type: ignore[assignment]
    width: int  # of the family's own parameters; loadings follow
    items: Annotated[ndarray, "rows"]
    categories: Annotated[ndarray, "rows"]
    entries: Annotated[ndarray, "rows width+loadings"]
    cells: Annotated[ndarray, "rows categories"]
    traits: Annotated[ndarray, "rows loadings"]

    def points(self, points: Annotated[ndarray, "axes traits nodes"], axes: ndarray) -> ndarray:
        """The abilities that each item meets, of shape (rows, loadings or 1, nodes)."""
        return points[axes[self.items, None], self.traits]


class Curves(NamedTuple):
    """Log probabilities, and their two derivatives in the item's predictor."""

    log_probs: Annotated[ndarray, "cells nodes"]
    slopes: Annotated[ndarray, "cells nodes"]
    bends: Annotated[ndarray, "cells nodes"]

    def information(self) -> Annotated[ndarray, "cells nodes"]:
        """Each cell's part of its item's Fisher information."""
        return namespace(self.log_probs).exp(self.log_probs) * self.slopes**2

    def skew(self) -> Annotated[ndarray, "cells nodes"]:
        """Each cell's P′P″/P, whose sum is Warm's J."""
        return (
            namespace(self.log_probs).exp(self.log_probs)
            * self.slopes
            * (self.bends + self.slopes**2)
        )


class TiledItems:
    """Which family, categories and traits each item has. Their values are passed apart.

    Attributes:
        first_entry: Where each item's entries begin, and lastly their number.
        first_cell: The same for its cells.
        trait: Each item's first trait.
        dimensions: The number of traits.
        simple: Whether every item has one trait.
    """

    def __init__(
        self,
        families: Sequence[Family],
        categories: Sequence[int],
        traits: Sequence[Sequence[int]],
    ) -> None:
        self.families, self.traits, self.categories = families, traits, np.array(categories)
        self.trait = np.array([own[0] for own in traits])
        self.dimensions = 1 + max(map(max, traits))
        loadings = np.array([len(own) * (len(own) > 1) for own in traits])
        self.simple = not loadings.any()
        kinds = list(zip(families, categories, strict=True))
        known = {kind: kind[0].parameters(kind[1]) for kind in set(kinds)}
        self.parameters = [known[kind] for kind in kinds]
        widths = np.array([len(own) for own in self.parameters])
        self.first_entry = np.append(0, np.cumsum(widths + loadings))
        self.first_cell = np.append(0, np.cumsum(categories))
        shapes: dict[tuple[Family, int, int], list[int]] = {}
        for item, (family, count) in enumerate(kinds):
            most = family.categories or bucket(count, _FEWEST_CATEGORIES)
            slopes = bucket(loadings[item], 2) if loadings[item] else 0
            shapes.setdefault((family.curves, most, slopes), []).append(item)
        self.tiles = []
        for shape, members in shapes.items():
            rows = _rows(shape[1], len(members))
            for at in range(0, len(members), rows):
                self.tiles.append(
                    self._tile(shape, members[at : at + rows], rows, widths, loadings)
                )
        # Work in NumPy has no need of a fixed number of rows.
        self._whole = [self._tile(*pair, len(pair[1]), widths, loadings) for pair in shapes.items()]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, TiledItems) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    @cached_property
    def _key(self) -> tuple[tuple[Family, int, tuple[int, ...]], ...]:
        """Tests that are alike in this share what is compiled for their very shape."""
        traits = map(tuple, self.traits)
        return tuple(zip(self.families, self.categories.tolist(), traits, strict=True))

    def __len__(self) -> int:
        return len(self.families)

    @cached_property
    def owners(self) -> Annotated[ndarray, "entries"]:
        """The item of each entry."""
        return np.repeat(np.arange(len(self)), np.diff(self.first_entry))

    def by_item(self, table: ndarray, combine: np.ufunc = np.add) -> ndarray:
        """Combine the rows of each item's cells. Under a trace they are added."""
        if isinstance(table, jax.Array):
            owners = np.repeat(np.arange(len(self)), self.categories)
            return jax.ops.segment_sum(table, owners, len(self), indices_are_sorted=True)
        return by_item(table, self.categories, combine)

    def changed(self, change: Callable[[Tile, ndarray], ndarray], entries: ndarray) -> ndarray:
        """The entries after `change(tile, parameters)`. Loadings stay as they are."""
        source, target = np.append(entries, 0), np.append(entries, 0)
        with np.errstate(all="ignore"):  # in the spare places
            for tile in self._whole:
                own = tile.entries[:, : tile.width]
                target[own] = change(tile, source[own])
        return target[:-1]

    def loadings(self, tile: Tile, values: ndarray) -> Annotated[ndarray, "rows loadings"]:
        several = tile.entries[:, tile.width :]
        return np.append(values, 0)[several] if several.size else np.ones(tile.traits.shape)

    def loading_matrix(self, values: ndarray) -> Annotated[ndarray, "items traits"]:
        """The weight of each trait in each item's predictor."""
        matrix = np.zeros((len(self), self.dimensions))
        for tile in self._whole:
            np.add.at(matrix, (tile.items[:, None], tile.traits), self.loadings(tile, values))
        return matrix

    def curves(
        self,
        values: Annotated[ndarray | Array, "entries"],
        points: Annotated[ndarray, "axes traits nodes"],
        axes: Annotated[ndarray, "items"],
        orders: int = 3,
    ) -> Annotated[ndarray, "orders cells nodes"]:
        """The first of the `Curves`, where each item meets the points of its own axis."""
        if isinstance(values, jax.Array):
            return self._traced_curves(values, points, axes)[:orders]  # type: ignore[return-value]
        tables = np.empty((orders, self.first_cell[-1] + 1, points.shape[2]))
        extended = np.append(values, 0)

        def fill(tile: Tile) -> None:
            predictors = tile.points(points, axes)
            if tile.entries.shape[1] > tile.width:
                predictors = self.loadings(tile, values)[:, None] @ predictors
            own = extended[tile.entries[:, : tile.width]]
            # Only large tiles repay compiling a kernel that leaves out the derivatives.
            run = _curves.given(tile.family, orders if len(own) > _MOST_SMALL_ROWS else 3)
            parts = [run(own, tile.categories, at) for at in node_tiles(predictors[:, 0])]
            found = np.concatenate([np.asarray(part)[:orders, : tile.count] for part in parts], -1)
            tables[:, tile.cells[: tile.count]] = found[..., : points.shape[2]]

        list(in_lanes(fill, self.tiles, len(self.tiles) >= MANY_TILES))
        return tables[:, :-1]

    def at(self, values: ndarray, theta: Annotated[ndarray, "nodes"]) -> Curves:
        """The curves of items of one trait each, whichever that is, at these abilities."""
        points = np.broadcast_to(theta, (1, self.trait.max() + 1, len(theta)))
        return Curves(*self.curves(values, points, np.zeros(len(self), int)))

    def _traced_curves(self, values: Array, points: ndarray, axes: ndarray) -> Array:
        extended = jnp.append(values, 0)
        parts = []
        for tile in self._whole:
            predictors = jnp.asarray(tile.points(points, axes), values.dtype)
            if tile.entries.shape[1] > tile.width:
                predictors *= extended[tile.entries[:, tile.width :], None]
            parameters = extended[tile.entries[:, : tile.width]]
            curves = _curves.given(tile.family, 3)(
                parameters, tile.categories, predictors.sum(axis=1)
            )
            parts.append(curves.reshape(3, -1, points.shape[2]))
        cells = np.concatenate([tile.cells.ravel() for tile in self._whole])
        return jnp.concatenate(parts, axis=1)[:, np.argsort(cells)[: self.first_cell[-1]]]

    def _tile(
        self,
        shape: tuple[Family, int, int],
        members: list[int],
        rows: int,
        widths: ndarray,
        loadings: ndarray,
    ) -> Tile:
        family, most, slopes = shape
        items = np.array(members + members[:1] * (rows - len(members)))
        width, first, end = (
            len(family.parameters(most)),
            self.first_entry[items],
            self.first_entry[-1],
        )
        entries = np.hstack(
            [
                _places(first, widths[items], width, end),
                _places(first + widths[items], loadings[items], slopes, end),
            ]
        )
        categories = self.categories[items]
        cells = _places(self.first_cell[items], categories, most, self.first_cell[-1])
        traits = self.trait[items, None]
        if slopes:
            traits = np.array([np.resize(self.traits[item], slopes) for item in items])
        return Tile(family, len(members), width, items, categories, entries, cells, traits)


def node_tiles(array: ndarray, edge: bool = True) -> Iterator[ndarray]:
    """Pieces of `NODES` along the last axis. The last is padded with its edge, or with zeros."""
    for start in range(0, array.shape[-1], NODES):
        part = array[..., start : start + NODES]
        if spare := NODES - part.shape[-1]:
            part = np.concatenate([part, np.repeat(part[..., -1:] * edge, spare, axis=-1)], axis=-1)
        yield part


def _rows(categories: int, items: int) -> int:
    rows = _MOST_SMALL_ROWS if categories <= 4 else max(128 // categories, 2)
    # Thousands of items repay compiling for larger tiles, which take fewer calls.
    return 8 * rows if items >= 64 * rows else rows


def _places(first: ndarray, counts: ndarray, size: int, spare: int) -> ndarray:
    offsets = np.arange(size)
    return np.where(offsets < counts[:, None], first[:, None] + offsets, spare)


@kernel(light=True)
def _curves(
    family: Family,
    orders: int,
    values: Annotated[Array, "rows parameters"],
    categories: Annotated[Array, "rows"],
    predictors: Annotated[Array, "rows nodes"],
) -> Annotated[Array, "orders rows categories nodes"]:
    def log_probs(predictors: Array) -> Array:
        over_nodes = jax.vmap(family.log_probabilities, (None, 0, None), 1)
        return jax.vmap(over_nodes)(values, predictors, categories)

    def with_slopes(predictors: Array) -> tuple[Array, Array]:
        return jax.jvp(log_probs, (predictors,), (jnp.ones_like(predictors),))

    (logs, slopes), (_, bends) = jax.jvp(with_slopes, (predictors,), (jnp.ones_like(predictors),))
    return jnp.stack([logs, slopes, bends][:orders])
