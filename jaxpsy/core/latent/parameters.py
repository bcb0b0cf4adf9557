"""A pytree of parameters, some of them constrained, as one vector of free numbers."""

import math
from itertools import accumulate, pairwise
from typing import Annotated, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpsy.core.latent.param import Constrained
from jaxpsy.numerics.solver import PyTree


def is_parameter(node: object) -> bool:
    """A constrained value is one leaf, and so is a list of numbers."""
    return isinstance(node, Constrained) or (isinstance(node, list) and _holds_numbers(node))


def _holds_numbers(node: object) -> bool:
    return all(map(_holds_numbers, node)) if isinstance(node, list) else np.isscalar(node)


class Parameters:
    """The map from a vector to a pytree like the start.

    Args:
        start: A pytree of arrays and of `jp.param`'s values.
        xp: The library in which to work out the start's free numbers.

    Attributes:
        leaves: Each with its constraint.
        start: The free numbers of the start.
        shapes: Of each leaf's free numbers.
        spans: Where each leaf's free numbers lie in the vector.
    """

    def __init__(self, start: PyTree, xp: Any = jnp) -> None:
        leaves, self._structure = jax.tree.flatten(start, is_parameter)
        self.leaves = [x if isinstance(x, Constrained) else Constrained(x) for x in leaves]
        values = [xp.asarray(leaf.value) for leaf in self.leaves]
        dtype = xp.result_type(float, *values)
        pairs = zip(self.leaves, values, strict=True)
        free = [leaf.to_free(value.astype(dtype)) for leaf, value in pairs]
        self.shapes = [part.shape for part in free]
        ends = accumulate(map(math.prod, self.shapes), initial=0)
        self.spans = [slice(*pair) for pair in pairwise(ends)]
        self.start = xp.concatenate([part.ravel() for part in free]).astype(dtype)

    def values(self, free: Annotated[Array, "free"]) -> list[Array]:
        """Each leaf as the model sees it."""
        parts = zip(self.leaves, self.spans, self.shapes, strict=True)
        return [leaf.from_free(free[span].reshape(shape)) for leaf, span, shape in parts]

    def at(self, free: Annotated[Array, "free"]) -> PyTree:
        """The pytree that the model sees."""
        return self.like_start(self.values(free))

    def like_start(self, leaves: list[Any]) -> PyTree:
        return jax.tree.unflatten(self._structure, leaves)


def plain(params: PyTree) -> PyTree:
    """Parameters as arrays, with their constraints left off."""

    def array(leaf: Any) -> Array:
        return jnp.asarray(leaf.value if isinstance(leaf, Constrained) else leaf)

    return jax.tree.map(array, params, is_leaf=is_parameter)
