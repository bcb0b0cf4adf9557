"""A form's curves as tables of fixed shapes, so that a new test compiles nothing.

No one compiled function can take every mixture of items. So a kernel for each family gives the
curves' Taylor expansions, and an objective takes these in place of the items. At the abilities
where they were made, the objective then has its exact value, gradient and Hessian. Autodiff gives
the derivatives on both sides, and a product of Jacobians joins them.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Annotated, Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy import ndarray

from jaxpsy.core.irt.items.family import Family
from jaxpsy.core.irt.tiles import NODES, Tile, TiledItems, node_tiles
from jaxpsy.numerics.kernels import Kernel, kernel

T = TypeVar("T")


class Derivatives(NamedTuple):
    """Of some estimates, by each form's entries, and by A and B where those are given."""

    new: Annotated[ndarray, "estimates entries"]
    old: Annotated[ndarray, "estimates entries"]
    constants: Annotated[ndarray, "estimates 2"] | None = None


class Expansion(NamedTuple):
    """Curves to second order, each around an ability of its own; in NumPy or in JAX."""

    centre: Array | ndarray
    value: Array | ndarray
    slope: Array | ndarray
    bend: Array | ndarray

    def __call__(self, theta: Array) -> Array:
        step = theta - self.centre
        return self.value + step * (self.slope + step * self.bend / 2)


def category_curves(
    family: Family, values: Array, categories: Array | int, theta: Array
) -> Annotated[Array, "categories abilities"]:
    """One item's probabilities, with 0 for any categories that pad it."""
    if family.three_parameter:
        # Several times faster than the way through log probabilities, to compile and to run.
        logit = values[0] * (theta - values[1])
        right, wrong = jax.nn.sigmoid(logit), jax.nn.sigmoid(-logit)
        if len(values) == 2:
            return jnp.stack([wrong, right])
        return jnp.stack([(1 - values[2]) * wrong, values[2] + (1 - values[2]) * right])
    log_probs = jax.vmap(family.log_probabilities, (None, 0, None), 1)(values, theta, categories)
    present = np.arange(len(log_probs))[:, None] < categories
    return jnp.exp(jnp.where(present, log_probs, -jnp.inf))


@dataclass(frozen=True)
class Form:
    """Items of one trait, their values with D in the slopes, and what each cell scores."""

    items: TiledItems
    values: Annotated[ndarray, "entries"]
    scores: Annotated[ndarray, "cells"]

    @cached_property
    def tops(self) -> Annotated[ndarray, "items"]:
        return self.items.by_item(self.scores, np.maximum)

    @cached_property
    def item_scores(self) -> list[list[int]]:
        return [part.tolist() for part in np.split(self.scores, self.items.first_cell[1:-1])]

    @cached_property
    def cells(self) -> Annotated[ndarray, "entries categories"]:
        """The cells of each entry's item, with −1 for a category that it lacks."""
        items = self.items
        offsets = np.arange(items.categories.max())
        owners = items.owners[:, None]
        return np.where(offsets < items.categories[owners], items.first_cell[owners] + offsets, -1)

    def shares(self, theta: ndarray) -> Annotated[ndarray, "3 cells nodes"]:
        """Probabilities, and their two derivatives in ability."""
        table = np.empty((3, len(self.scores) + 1, len(theta)))
        for tile, nodes, part in self._by_tile(_expansions, theta):
            table[:, tile.cells[: tile.count], nodes] = part
        return table[:, :-1]

    def expected(self, theta: ndarray) -> Annotated[ndarray, "3 items nodes"]:
        """Expected scores, and their two derivatives in ability."""
        earned = self.scores[:, None] * self.shares(theta)
        return np.add.reduceat(earned, self.items.first_cell[:-1], axis=1)

    def moves(self, theta: ndarray) -> Annotated[ndarray, "2 entries categories nodes"]:
        """The derivatives, in each entry, of its item's probabilities and of their slopes."""
        most = self.cells.shape[1]
        table = np.zeros((2, len(self.values) + 1, most, len(theta)))
        for tile, nodes, part in self._by_tile(_jacobians, theta):
            table[:, tile.entries[: tile.count], : part.shape[3], nodes] = part[:, :, :, :most]
        return table[:, :-1]

    def expected_moves(self, theta: ndarray) -> Annotated[ndarray, "entries nodes"]:
        """The derivative, in each entry, of its item's expected score."""
        return np.einsum("ek,ekq->eq", self.scores[self.cells], self.moves(theta)[0])

    def _by_tile(
        self, table_kernel: Kernel[Array], theta: ndarray
    ) -> Iterator[tuple[Tile, slice, ndarray]]:
        """A kernel's result for each tile of items and of nodes, without the padding."""
        values = np.append(self.values, 0)
        pieces = list(node_tiles(theta))
        for tile in self.items.tiles:
            run = table_kernel.given(tile.family)
            parts = [run(values[tile.entries], tile.categories, piece) for piece in pieces]
            for start, part in zip(range(0, len(theta), NODES), parts, strict=True):
                unpadded = np.asarray(part)[:, : tile.count, ..., : len(theta) - start]
                yield tile, slice(start, start + NODES), unpadded


@kernel(light=True)
def _expansions(
    family: Family, values: Array, categories: Array, theta: Array
) -> Annotated[Array, "3 rows categories nodes"]:
    def curves(theta: Array) -> Array:
        return jax.vmap(partial(category_curves, family), (0, 0, None))(values, categories, theta)

    (shares, slopes), (_, bends) = _with_slopes(partial(_with_slopes, curves), theta)
    return jnp.stack([shares, slopes, bends])


@kernel(light=True)
def _jacobians(
    family: Family, values: Array, categories: Array, theta: Array
) -> Annotated[Array, "2 rows parameters categories nodes"]:
    def shares_and_slopes(values: Array, categories: Array) -> Array:
        return jnp.stack(_with_slopes(partial(category_curves, family, values, categories), theta))

    return jax.vmap(jax.jacfwd(shares_and_slopes))(values, categories).transpose(1, 0, 4, 2, 3)


def _with_slopes(curves: Callable[[Array], T], theta: Array) -> tuple[T, T]:
    return jax.jvp(curves, (theta,), (jnp.ones_like(theta),))


@kernel(light=True)
def _jacobian(function: Callable[..., Any], *arguments: Any) -> Any:
    return jax.jacrev(function)(*arguments)


def jacobian(function: Callable[..., Any], *arguments: Any) -> Any:
    """That of a module-level function in its first argument. Pad the arguments to few shapes."""
    return jax.tree.map(np.asarray, _jacobian.given(function)(*arguments))
