"""What expectation propagation misses, to second order.

The true posterior is the normal one times a factor 1 + ε(z) for each trait, where ε is the
marginal's departure from normality. Once moments match, single factors add nothing, and the
pairs follow from Mehler's formula: E[Heⱼ(x)·Heₖ(y)] is k!·ρᵏ where j = k, and otherwise 0.
"""

import math
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpsy.core.irt.integration.integrator import Posterior
from jaxpsy.core.irt.integration.sites import Normal, log_marginals
from jaxpsy.numerics.linear import matmul

ORDER = 6


class Corrected(NamedTuple):
    """A posterior in standard units, and what to add to each person's log evidence."""

    posterior: Posterior
    log_ratio: Array


def correct(logliks: Array, nodes: Array, normal: Normal) -> Corrected:
    """Add the terms that each pair of traits brings to the mean, covariance and evidence.

    By Stein's lemma, weighting by z or z² differentiates ε, which raises the degree of its
    moments by one or two.
    """
    sd = jnp.sqrt(normal.variance)
    marginals = jax.nn.softmax(log_marginals(logliks, nodes, normal), axis=1)
    moments = _hermite_moments(marginals, (nodes[..., None] - normal.mean[:, None]) / sd[:, None])
    identity = jnp.eye(len(sd), dtype=sd.dtype)[..., None]
    between = normal.cov / sd / sd[:, None] * (1 - identity)
    others = _from_the_others(moments, between)
    ratio, slope, bend = (
        reduce(jnp.add, (moments[k + raised] * others[k] for k in range(3, ORDER + 1 - raised)))
        for raised in range(3)
    )
    cross = sum(
        moments[k + 1] * moments[k + 1][:, None] * _mehler(between, k) for k in range(2, ORDER)
    )
    terms = jnp.concatenate([slope[:, None], cross + identity * bend], axis=1)
    loadings = jnp.moveaxis(normal.cov / sd, -1, 0)
    spread = matmul(loadings, jnp.moveaxis(terms, -1, 0))
    cov = jnp.moveaxis(normal.cov, -1, 0) + matmul(spread[..., 1:], loadings.swapaxes(1, 2))
    return Corrected(Posterior(normal.mean.T + spread[..., 0], cov), ratio.sum(axis=0) / 2)


def _hermite_moments(marginals: Array, z: Array) -> dict[int, Array]:
    """E[Heₖ(z)] by degree from 3, for each trait and person. The lower ones are 0."""
    polynomials = [jnp.ones_like(z), z]
    for k in range(1, ORDER):
        polynomials.append(z * polynomials[k] - k * polynomials[k - 1])
    return {k: jnp.sum(marginals * polynomials[k], axis=1) for k in range(3, ORDER + 1)}


def _mehler(correlation: Array, degree: int) -> Array:
    return correlation**degree / math.factorial(degree)


def _from_the_others(moments: dict[int, Array], between: Array) -> dict[int, Array]:
    """By degree, each trait's sum of the other traits' moments, weighted by `_mehler`."""

    def add(total: dict[int, Array], other: tuple[dict[int, Array], Array]) -> tuple[Any, None]:
        return {k: total[k] + other[0][k] * _mehler(other[1], k) for k in total}, None

    # On a CPU this loop is many times faster than a sum over the axis.
    return jax.lax.scan(add, jax.tree.map(jnp.zeros_like, moments), (moments, between))[0]
