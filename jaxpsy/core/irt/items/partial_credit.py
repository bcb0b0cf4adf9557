"""Muraki's generalised partial credit model, with its special case, Masters's."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy import ndarray

from jaxpsy.core.irt.items.family import Values, namespace, register
from jaxpsy.core.irt.items.thresholds import ThresholdArrays, WithThresholds, running_sums
from jaxpsy.numerics.logistic import log_shares


class Credit(WithThresholds):
    linear_odds = True

    def log_probabilities(self, values: Values, theta: Array, categories: Array | int) -> Array:
        steps = np.arange(len(values), dtype=values.dtype)
        return log_shares(values[0] * (steps * theta - running_sums(values[1:])), categories)

    def start_values(self, shares: ndarray, slopes: ndarray) -> Values:
        # A step's slope is less than that of a boundary, which several steps add up to.
        a = slopes[:, None] / np.sqrt(shares.shape[1] - 1)
        # An item of a rating scale may have a category that nobody chose.
        logs = np.log(np.where(shares > 0, shares, 1e-3))
        return np.hstack([a, -np.sqrt(1 + 0.4 * a**2) * np.diff(logs) / a])

    # Later steps are measured from the first, so that a rating scale can tie them.
    def to_free(self, values: Values) -> Values:
        a, first = values[..., :1], values[..., 1:2]
        return namespace(values).concatenate([a, -a * first, a * (values[..., 2:] - first)], -1)

    def from_free(self, free: Values) -> Values:
        a, first = free[..., :1], free[..., 1:2]
        return namespace(free).concatenate([a, -first / a, (free[..., 2:] - first) / a], -1)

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


register(Credit("PCM", slope="unit", curves=PartialCredit.family))
