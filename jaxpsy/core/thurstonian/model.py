"""The Thurstonian factor model of utilities, and what it implies for pairs of items."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpsy.numerics.linear import matmul
from jaxpsy.numerics.process import under_usual_rules


class Layout(NamedTuple):
    """Which trait each item measures, and which items each pair compares, as indices."""

    trait: Any  # (items,)
    first: Any  # (pairs,)
    second: Any  # (pairs,)


class Factors(NamedTuple):
    """The covariance structure of the utilities."""

    loadings: Any  # (items,)
    uniquenesses: Any  # (items,), variances
    correlation: Any  # (traits, traits)


class PairCurves(NamedTuple):
    """The intercept/slope form: P(first is preferred | θ) = Φ(intercept + slopes · θ)."""

    intercepts: Any  # (pairs,)
    slopes: Any  # (pairs, traits)

    def probit(self, theta: Array) -> Array:
        """Each pair's probit, of shape (..., pairs), at `theta` of shape (..., traits)."""
        return self.intercepts + matmul(theta, self.slopes.T)


def pair_loadings(factors: Factors, layout: Layout) -> Array:
    """The loadings of each pair's difference in utility, of shape (pairs, traits)."""
    loadings = jnp.asarray(factors.loadings)
    on_trait = jax.nn.one_hot(layout.trait, len(factors.correlation), dtype=loadings.dtype)
    matrix = loadings[:, None] * on_trait
    return matrix[layout.first] - matrix[layout.second]


def pair_covariance(factors: Factors, layout: Layout) -> Array:
    """The covariance of the pairs' differences in utility, A (ΛΦΛ′ + Ψ²) A′."""
    common = pair_loadings(factors, layout)
    uniquenesses = jnp.asarray(factors.uniquenesses)

    def shared(item: Array) -> Array:
        signs = 1 * (item[:, None] == layout.first) - (item[:, None] == layout.second)
        return uniquenesses[item][:, None] * signs

    unique = shared(jnp.asarray(layout.first)) - shared(jnp.asarray(layout.second))
    return matmul(matmul(common, factors.correlation), common.T) + unique


def pair_uniquenesses(factors: Factors, layout: Layout) -> Array:
    """The unique variance of each pair's difference in utility."""
    uniquenesses = jnp.asarray(factors.uniquenesses)
    return uniquenesses[layout.first] + uniquenesses[layout.second]


def pair_sds(factors: Factors, layout: Layout) -> Array:
    """The standard deviation of each pair's difference in utility."""
    common = pair_loadings(factors, layout)
    shared = jnp.sum(matmul(common, factors.correlation) * common, axis=1)
    return jnp.sqrt(shared + pair_uniquenesses(factors, layout))


def implied_correlations(factors: Factors, layout: Layout) -> Array:
    """The tetrachoric correlations that the model implies, of shape (pairs, pairs)."""
    sds = pair_sds(factors, layout)
    return pair_covariance(factors, layout) / sds / sds[:, None]


@jax.jit
@under_usual_rules
def pair_curves(factors: Factors, thresholds: Array, layout: Layout) -> PairCurves:
    """The intercept/slope form of a model given by its loadings and thresholds."""
    scale = jax.lax.rsqrt(pair_uniquenesses(factors, layout))
    return PairCurves(-thresholds * scale, pair_loadings(factors, layout) * scale[:, None])
