"""The two-parameter logistic model, with its special cases Rasch and 1PL."""

from typing import Annotated, Any, NamedTuple

import jax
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
from jaxpsy.numerics.logistic import log_logistic

_PARAMETERS = Parameter("a", "slope"), Parameter("b", "location")


class TwoParameter(Family):
    log_concave = True
    linear_odds = True
    three_parameter = True

    def parameters(self, categories: int) -> tuple[Parameter, ...]:
        return _PARAMETERS

    def log_probabilities(self, values: Values, theta: Array, categories: Array | int) -> Array:
        logit = values[0] * (theta - values[1])
        return log_logistic(logit * np.array([-1, 1], logit.dtype))

    def start_values(self, shares: ndarray, slopes: ndarray) -> Values:
        return np.column_stack([slopes, -marginal_intercepts(shares[:, 1], slopes) / slopes])

    def boundaries(self, theta: Array, params: Values) -> Array:
        return jax.nn.sigmoid(params[0] * theta + params[1:2])

    def group(self, values: Values) -> "TwoPL":
        return TwoPL(values[..., 0], values[..., 1])


_FREE = TwoParameter("2PL")
register(TwoParameter("Rasch", slope="unit", curves=_FREE))
register(TwoParameter("1PL", slope="common", curves=_FREE))

_PARAMETERS = Parameter("a", "slope"), Parameter("b", "location")


class _Arrays(NamedTuple):
    a: Annotated[Any, "items"]
    b: Annotated[Any, "items"]


_PARAMETERS = Parameter("a", "slope"), Parameter("b", "location")


class TwoPL(ItemArrays, _Arrays):
    """P(right) = logistic(a(θ − b)), with `a` and `b` of shape (items,)."""

    family = register(_FREE)
