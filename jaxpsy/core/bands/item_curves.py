"""An item's curves as functions of the parameters whose estimate is taken as normal.

Those are the slope A = D·a and the intercepts B = −D·a·b of a built-in model, and a custom
model's own. An ellipsoid may reach values that `core.irt`'s log probabilities can't take, such
as a negative c or thresholds out of order, so these curves are plain probabilities.
"""

from dataclasses import dataclass
from typing import Annotated, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpsy.core.irt.items.family import Family
from jaxpsy.numerics.kernels import kernel
from jaxpsy.numerics.linear import matmul

KINDS = ("score", "boundaries", "categories")


@dataclass(frozen=True, eq=False)
class ItemCurve:
    """`curve(theta, params)` for one ability: the expectation of what each category counts for.

    Attributes:
        family: The item's.
        worth: What each category counts for, with a row for each of several curves.
    """

    family: Family
    worth: Annotated[Any, "... categories"]

    def __call__(self, theta: Array, params: Array) -> Array:
        boundaries = self.family.boundaries(theta, params)
        return self.worth[..., 0] + jnp.sum(boundaries * jnp.diff(self.worth), axis=-1)


def worth_of(kind: str, scores: tuple[int, ...]) -> Annotated[np.ndarray, "... categories"]:
    """For one of `KINDS`: the expected score, P(≥ each category but the first), or P(each)."""
    if kind == "score":
        return np.array(scores, float)
    return np.eye(len(scores)) if kind == "categories" else np.tri(len(scores)).T[1:]


@kernel(light=True)
def known_ability_information(family: Family, params: Array, theta: Array, weights: Array) -> Array:
    """The Fisher information on an item's parameters from people of known abilities."""

    def categories(theta: Array, params: Array) -> Array:
        return -jnp.diff(jnp.pad(family.boundaries(theta, params), 1, constant_values=(1, 0)))

    shares = jax.vmap(categories, (0, None))(theta, params)
    slopes = jax.vmap(jax.jacfwd(categories, 1), (0, None))(theta, params)
    precision = jnp.where(shares > 0, weights[:, None] / shares, 0).reshape(-1, 1)
    slopes = slopes.reshape(-1, len(params))
    return matmul(slopes.T, precision * slopes)
