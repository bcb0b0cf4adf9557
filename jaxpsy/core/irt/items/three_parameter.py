"""Birnbaum's three-parameter logistic model."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy import ndarray

from jaxpsy.core.irt.items.family import (
    Family,
    ItemArrays,
    Parameter,
    Values,
    marginal_intercepts,
    register,
)
from jaxpsy.core.irt.priors import LogitNormal
from jaxpsy.numerics.logistic import log_logistic, log_raised_logistic


class ThreeParameter(Family):
    default_priors = MappingProxyType({"c": LogitNormal(-1.4, 0.5)})
    three_parameter = True

    def parameters(self, categories: int) -> tuple[Parameter, ...]:
        return Parameter("a", "slope"), Parameter("b", "location"), Parameter("c", "bound", 0, 1)

    def log_probabilities(self, values: Values, theta: Array, categories: Array | int) -> Array:
        a, b, c = values
        logit = a * (theta - b)
        wrong = jnp.log1p(-c) + log_logistic(-logit)
        return jnp.stack([wrong, log_raised_logistic(logit, c, 1 - c)])

    def start_values(self, shares: ndarray, slopes: ndarray) -> Values:
        right = shares[:, 1]
        c = np.minimum(0.2, right / 2)
        # Guessing flattens the curve that the rough slopes describe.
        slopes = slopes * (1 + c / right)
        b = -marginal_intercepts((right - c) / (1 - c), slopes) / slopes
        return np.column_stack([slopes, b, c])

    def fault(self, values: Mapping[str, float]) -> str | None:
        c = values["c"]
        return None if 0 <= c < 1 else f"c must be at least 0 and below 1, not {c:g}."

    def boundaries(self, theta: Array, params: Values) -> Array:
        A, B, c = params
        return (c + (1 - c) * jax.nn.sigmoid(A * theta + B))[None]

    def group(self, values: Values) -> "ThreePL":
        return ThreePL(values[..., 0], values[..., 1], values[..., 2])


class _Arrays(NamedTuple):
    a: Annotated[Any, "items"]
    b: Annotated[Any, "items"]
    c: Annotated[Any, "items"]


class ThreePL(ItemArrays, _Arrays):
    """P(right) = c + (1 − c)·logistic(a(θ − b)), with `a`, `b` and `c` of shape (items,)."""

    family = register(ThreeParameter("3PL"))
