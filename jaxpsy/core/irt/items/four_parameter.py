"""Barton and Lord's four-parameter logistic model."""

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
    namespace,
    register,
)
from jaxpsy.core.irt.priors import LogitNormal
from jaxpsy.numerics.logistic import log_raised_logistic


class FourParameter(Family):
    default_priors = MappingProxyType({"c": LogitNormal(-1.4, 0.5), "u": LogitNormal(2.9, 0.7)})

    def parameters(self, categories: int) -> tuple[Parameter, ...]:
        bounds = (Parameter(name, "bound", 0, 1) for name in "cu")
        return Parameter("a", "slope"), Parameter("b", "location"), *bounds

    def log_probabilities(self, values: Values, theta: Array, categories: Array | int) -> Array:
        a, b, c, u = values
        logits = a * (theta - b) * np.array([-1, 1], values.dtype)
        return log_raised_logistic(logits, jnp.stack([1 - u, c]), u - c)

    def start_values(self, shares: ndarray, slopes: ndarray) -> Values:
        right = shares[:, 1]
        c, u = np.minimum(0.2, right / 2), 1 - np.minimum(0.05, (1 - right) / 2)
        # Guessing and slipping flatten the curve that the rough slopes describe.
        slopes = slopes * (1 + c / right + (1 - u) / (1 - right))
        b = -marginal_intercepts((right - c) / (u - c), slopes) / slopes
        return np.column_stack([slopes, b, c, u])

    def fault(self, values: Mapping[str, float]) -> str | None:
        c, u = values["c"], values["u"]
        if 0 <= c < u <= 1:
            return None
        return f"c and u must lie from 0 to 1, with c below u; they are {c:g} and {u:g}."

    def from_free(self, free: Values) -> Values:
        # Bounds that have crossed are the same curve with the slope's sign changed.
        values = super().from_free(free)
        mirrored = values[..., np.array([0, 1, 3, 2])] * np.array([-1, 1, 1, 1], values.dtype)
        return namespace(free).where(values[..., 2:3] > values[..., 3:], mirrored, values)

    def boundaries(self, theta: Array, params: Values) -> Array:
        A, B, c, u = params
        return (c + (u - c) * jax.nn.sigmoid(A * theta + B))[None]

    def group(self, values: Values) -> "FourPL":
        return FourPL(*(values[..., k] for k in range(4)))


class _Arrays(NamedTuple):
    a: Annotated[Any, "items"]
    b: Annotated[Any, "items"]
    c: Annotated[Any, "items"]
    u: Annotated[Any, "items"]


class FourPL(ItemArrays, _Arrays):
    """P(right) = c + (u − c)·logistic(a(θ − b)), with each array of shape (items,)."""

    family = register(FourParameter("4PL"))
