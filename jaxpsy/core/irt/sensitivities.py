"""How a test's tables move with its parameters, from one kernel a family."""

from typing import Annotated

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy import ndarray

from jaxpsy.core.irt.items.family import Family
from jaxpsy.core.irt.tiles import NODES, TiledItems, node_tiles
from jaxpsy.numerics.kernels import kernel


def sensitivities(
    items: TiledItems, values: Annotated[ndarray, "entries"], theta: Annotated[ndarray, "nodes"]
) -> Annotated[ndarray, "2 entries categories nodes"]:
    """The derivatives, in each entry, of its own item's log probabilities and of their slopes.

    Items have one trait each. A category that an item lacks has zeros.
    """
    most, extended = items.categories.max(), np.append(values, 0)
    found = np.zeros((2, len(extended), most, len(theta)))
    for tile in items.tiles:
        run, entries = _sensitivities.given(tile.family), tile.entries[: tile.count]
        parts = [run(extended[tile.entries], tile.categories, at) for at in node_tiles(theta)]
        for start, part in zip(range(0, len(theta), NODES), parts, strict=True):
            own = np.asarray(part)[:, : tile.count, :, :most, : len(theta) - start]
            found[:, entries, : own.shape[3], start : start + NODES] = own
    found[:, :-1][:, own_cells(items) < 0] = 0
    return found[:, :-1]


def own_cells(items: TiledItems) -> Annotated[ndarray, "entries categories"]:
    """The cells of each entry's item, with −1 for a category that it lacks."""
    offsets, owners = np.arange(items.categories.max()), items.owners[:, None]
    return np.where(offsets < items.categories[owners], items.first_cell[owners] + offsets, -1)


@kernel(light=True)
def _sensitivities(
    family: Family,
    values: Annotated[Array, "rows parameters"],
    categories: Annotated[Array, "rows"],
    theta: Annotated[Array, "nodes"],
) -> Annotated[Array, "2 rows parameters categories nodes"]:
    def with_slopes(values: Array, categories: Array) -> Array:
        def log_probs(theta: Array) -> Array:
            return jax.vmap(family.log_probabilities, (None, 0, None), 1)(values, theta, categories)

        return jnp.stack(jax.jvp(log_probs, (theta,), (jnp.ones_like(theta),)))

    return jax.vmap(jax.jacfwd(with_slopes))(values, categories).transpose(1, 0, 4, 2, 3)
