"""An item's curves as functions of the parameters whose estimate is taken as normal.

Those are the slope A = D·a and the intercepts B = −D·a·b of a built-in model, and a custom
model's own. An ellipsoid may reach values that `core.irt`'s log probabilities can't take, such
as a negative c or thresholds out of order, so these curves are plain probabilities.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpsy.core import irt
from jaxpsy.core.bands.search import Function
from jaxpsy.numerics.linear import matmul

KINDS = ("score", "boundaries", "categories")


@dataclass(frozen=True)
class ItemCurve:
    """`curve(theta, params)` for one ability.

    Attributes:
        family: The item's.
        kind: "score" is the expected category, "boundaries" the probability of each category or
            a higher one, from the second on, and "categories" that of each category.
        scores: What each category scores, where that isn't its number.
    """

    family: irt.Family
    kind: str
    scores: tuple[int, ...] = ()

    def __call__(self, theta: Array, params: Array) -> Array:
        boundaries = self.family.boundaries(theta, params)
        if self.kind == "categories":
            return -jnp.diff(jnp.pad(boundaries, 1, constant_values=(1, 0)))
        if self.kind == "score" and self.scores:
            return self.scores[0] + jnp.sum(boundaries * np.diff(self.scores))
        return boundaries.sum() if self.kind == "score" else boundaries


@jax.jit(static_argnames="categories")
def known_ability_information(
    categories: Function, params: Array, theta: Array, weights: Array
) -> Array:
    """The Fisher information on an item's parameters from people of known abilities."""
    shares = jax.vmap(categories, (0, None))(theta, params)
    slopes = jax.vmap(jax.jacfwd(categories, 1), (0, None))(theta, params)
    precision = jnp.where(shares > 0, weights[:, None] / shares, 0).reshape(-1, 1)
    slopes = slopes.reshape(-1, len(params))
    return matmul(slopes.T, precision * slopes)
