"""From log joint densities on nodes to each person's evidence, weights and moments.

A *log joint* is log p(a person's data, a node) plus the log of the volume that the node stands for.
"""

from typing import Annotated

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpsy.numerics.kernels import bucket, kernel, padded
from jaxpsy.numerics.linear import matmul

# The log volume of a node that only pads. Unlike −inf, it keeps every derivative finite.
NO_WEIGHT = -1e30
_TILE_ROWS, _FEWEST_NODES = 1024, 48


def log_evidence(log_joint: Annotated[Array, "... nodes"]) -> Array:
    """The log of the integral. Its gradient in the log joint is the posterior."""
    return jax.nn.logsumexp(log_joint, axis=-1)


def weights(log_joint: Annotated[Array, "... nodes"]) -> Annotated[Array, "... nodes"]:
    """The posterior probability of each node."""
    return jax.nn.softmax(log_joint, axis=-1)


def relative_weights(log_joint: Array, axis: int = -1) -> tuple[Array, Array]:
    """Weights whose highest along an axis is 1, and the log of what they were divided by.

    A sum that is to be divided by their total anyway needs no more than these.
    """
    highest = jax.lax.stop_gradient(log_joint.max(axis=axis, keepdims=True))
    return jnp.exp(log_joint - highest), highest


def in_tiles(log_joint: Annotated[np.ndarray, "people nodes"]) -> tuple[np.ndarray, np.ndarray]:
    """`log_evidence` and `weights` for an array on the host, by a kernel of few shapes."""
    people, nodes = log_joint.shape
    tiles = -(-people // _TILE_ROWS)
    whole = padded(log_joint, tiles * _TILE_ROWS, bucket(nodes, _FEWEST_NODES), fill=NO_WEIGHT)
    evidence, posterior = zip(*map(_evidence_and_weights, np.split(whole, tiles)), strict=True)
    return np.concatenate(evidence)[:people], np.concatenate(posterior)[:people, :nodes]


@kernel
def _evidence_and_weights(log_joint: Array) -> tuple[Array, Array]:
    evidence, pull_back = jax.vjp(log_evidence, log_joint)
    (posterior,) = pull_back(jnp.ones_like(evidence))
    return evidence, posterior


def moments(
    posterior: Annotated[Array, "nodes"], points: Annotated[Array, "nodes traits"]
) -> tuple[Annotated[Array, "traits"], Annotated[Array, "traits traits"]]:
    """One person's mean and covariance. Centring first keeps a narrow variance in float32."""
    mean = matmul(posterior, points)
    centred = points - mean
    return mean, jnp.sum(posterior[:, None, None] * centred[:, None] * centred[..., None], axis=0)
