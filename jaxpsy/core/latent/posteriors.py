"""From log joint densities on nodes to each person's evidence, weights and moments.

A *log joint* is log p(a person's data, a node) plus the log of the volume that the node stands for.
"""

from typing import Annotated

import jax
import jax.numpy as jnp
from jax import Array

from jaxpsy.numerics.linear import matmul

# The log volume of a node that only pads. Unlike −inf, it keeps every derivative finite.
NO_WEIGHT = -1e30


def log_evidence(log_joint: Annotated[Array, "... nodes"]) -> Array:
    """The log of the integral. Its gradient in the log joint is the posterior."""
    return jax.nn.logsumexp(log_joint, axis=-1)


def weights(log_joint: Annotated[Array, "... nodes"]) -> Annotated[Array, "... nodes"]:
    """The posterior probability of each node."""
    return jax.nn.softmax(log_joint, axis=-1)


def moments(
    posterior: Annotated[Array, "nodes"], points: Annotated[Array, "nodes traits"]
) -> tuple[Annotated[Array, "traits"], Annotated[Array, "traits traits"]]:
    """One person's mean and covariance. Centring first keeps a narrow variance in float32."""
    mean = matmul(posterior, points)
    centred = points - mean
    return mean, jnp.sum(posterior[:, None, None] * centred[:, None] * centred[..., None], axis=0)
