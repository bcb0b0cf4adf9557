"""Samejima's graded response model."""

from collections.abc import Mapping
from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy import ndarray

from jaxpsy.core.irt.items.family import Values, marginal_intercepts, namespace, register
from jaxpsy.core.irt.items.thresholds import ThresholdArrays, WithThresholds, running_sums
from jaxpsy.numerics.logistic import log_logistic


class GradedResponse(WithThresholds):
    def log_probabilities(self, values: Values, theta: Array, categories: Array | int) -> Array:
        # The difference of two logistic curves is a product, which keeps its tails exact.
        a, b = values[0], values[1:]
        present, logits = np.arange(1, len(values)) < categories, a * (theta - b)
        gaps = jnp.log(-jnp.expm1(-jnp.where(present[1:], a * jnp.diff(b), 1)))
        return (
            jnp.pad(log_logistic(logits), (1, 0))
            + jnp.pad(present * log_logistic(-logits), (0, 1))
            + jnp.pad(present[1:] * gaps, (1, 1))
        )

    def start_values(self, shares: ndarray, slopes: ndarray) -> Values:
        a = slopes[:, None]
        return np.hstack([a, -marginal_intercepts(1 - shares[:, :-1].cumsum(axis=1), a) / a])

    def fault(self, values: Mapping[str, float]) -> str | None:
        slope, *thresholds = values.values()
        if all(slope * (high - low) > 0 for low, high in pairwise(thresholds)):
            return None
        return (
            f"its GRM thresholds {', '.join(f'{b:g}' for b in thresholds)} are out of order. "
            "They must rise where the slope is positive, and fall where it is negative."
        )

    # The logs of the gaps keep the thresholds in order.
    def to_free(self, values: Values) -> Values:
        xp, a, b = namespace(values), values[..., :1], values[..., 1:]
        return xp.concatenate([a, -a * b[..., :1], xp.log(a * xp.diff(b))], axis=-1)

    def from_free(self, free: Values) -> Values:
        xp, a = namespace(free), free[..., :1]
        return xp.concatenate([a, (running_sums(xp.exp(free[..., 2:])) - free[..., 1:2]) / a], -1)

    def boundaries(self, theta: Array, params: Values) -> Array:
        return jax.nn.sigmoid(params[0] * theta + params[1:])

    def group(self, values: Values) -> "Graded":
        return Graded(values[..., 0], values[..., 1:])


class Graded(ThresholdArrays):
    """Samejima's graded response model: P(category ≥ k) = logistic(a(θ − bₖ)).

    `a` has shape (items,) and `b` (items, categories − 1), with a·bₖ rising in k.
    """

    family = register(GradedResponse("GRM"))
