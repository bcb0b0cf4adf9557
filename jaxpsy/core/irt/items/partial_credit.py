"""Muraki's generalised partial credit model."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy import ndarray

from jaxpsy.core.irt.items.family import Values, register
from jaxpsy.core.irt.items.thresholds import ThresholdArrays, WithThresholds, running_sums
from jaxpsy.numerics.logistic import log_shares


class Credit(WithThresholds):
    def log_probabilities(self, values: Values, theta: Array, categories: Array | int) -> Array:
        steps = np.arange(len(values), dtype=values.dtype)
        return log_shares(values[0] * (steps * theta - running_sums(values[1:])), categories)

    def start_values(self, shares: ndarray, slopes: ndarray) -> Values:
        # A step's slope is less than that of a boundary, which several steps add up to.
        a = slopes[:, None] / np.sqrt(shares.shape[1] - 1)
        return np.hstack([a, -np.sqrt(1 + 0.4 * a**2) * np.diff(np.log(shares)) / a])

    def boundaries(self, theta: Array, params: Values) -> Array:
        shares = jax.nn.softmax(running_sums(params[0] * theta + params[1:]))
        return jnp.cumsum(shares[:0:-1])[::-1]

    def group(self, values: Values) -> "PartialCredit":
        return PartialCredit(values[..., 0], values[..., 1:])


class PartialCredit(ThresholdArrays):
    """Muraki's generalised partial credit model: log P(k) / P(k − 1) = a(θ − bₖ).

    `a` has shape (items,) and `b` (items, categories − 1), in any order.
    """

    family = register(Credit("GPCM"))
