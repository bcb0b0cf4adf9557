"""Bock's nominal response model."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy import ndarray

from jaxpsy.core.irt.items.family import Family, Parameter, Values, namespace, register
from jaxpsy.numerics.logistic import log_shares


class Nominal(Family):
    """log P(k) / P(0) = aₖθ + dₖ, with the parameters in the order a1, d1, a2, d2, …"""

    categories = None
    log_concave = True
    linear_odds = True
    ordered = False

    def parameters(self, categories: int) -> tuple[Parameter, ...]:
        pairs = (
            (Parameter(f"a{k}", "slope"), Parameter(f"d{k}", "intercept"))
            for k in range(1, categories)
        )
        return tuple(parameter for pair in pairs for parameter in pair)

    def log_probabilities(self, values: Values, theta: Array, categories: Array | int) -> Array:
        slopes, intercepts = values.reshape(-1, 2).T
        return log_shares(jnp.pad(slopes * theta + intercepts, (1, 0)), categories)

    def start_values(self, shares: ndarray, slopes: ndarray) -> Values:
        return self.scored_start(shares, slopes, np.arange(shares.shape[1])[None])

    def scored_start(self, shares: ndarray, slopes: ndarray, scores: ndarray) -> Values:
        a = slopes[:, None] * scores / np.sqrt(scores.max(axis=1, keepdims=True))
        # Where a category's people have the mean m and the variance v, its logit has a = m / v.
        centred = a - np.sum(shares * a, axis=1, keepdims=True)
        within = 1 / (1 + np.sum(shares * centred**2, axis=1, keepdims=True))
        both = np.stack([a, np.log(shares) - within * centred**2 / 2], axis=-1)
        return (both[:, 1:] - both[:, :1]).reshape(len(shares), -1)

    def rescale(self, values: Values, A: Any, B: Any) -> Values:
        slopes = values[..., ::2] / A
        pairs = namespace(values, A, B).stack([slopes, values[..., 1::2] - B * slopes], axis=-1)
        return pairs.reshape(*pairs.shape[:-2], -1)


NOMINAL = register(Nominal("NRM"))
