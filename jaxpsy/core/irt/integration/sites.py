"""Expectation propagation: a normal site stands in for each trait's likelihood.

Everything is in standard units, where the prior is N(0, correlation), and people come last.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpsy.core.latent.posteriors import relative_weights
from jaxpsy.numerics.implicit import implicit_root
from jaxpsy.numerics.linear import matmul
from jaxpsy.numerics.solver import Solution, Status

_MOST_SWEEPS = 60
_UNDAMPED_SWEEPS = 6
# In standard units. Sites of negative precision, which 3PL items give, can make a cavity improper.
_WIDEST_CAVITY = 4.0


class Normal(NamedTuple):
    """The prior times a site exp(shift·z − precision·z²/2) for each trait."""

    shift: Array  # (traits, people)
    precision: Array  # (traits, people)
    mean: Array  # (traits, people)
    cov: Array  # (traits, traits, people)
    log_shrinkage: Array  # log det cov − log det correlation, (people,)

    @property
    def variance(self) -> Array:
        return jnp.moveaxis(self.cov.diagonal(), -1, 0)


class _Visit(NamedTuple):
    """The outcome at one trait. Its change to the covariance waits for the next turn of the loop.

    XLA then makes that change in place and in one plain pass, which is many times faster.
    """

    normal: Normal
    slopes: Array  # of every trait on this one
    growths: Array  # of their covariances with it
    gap: Array  # between its moments and the tilted ones

    def applied(self) -> Normal:
        return self.normal._replace(cov=self.normal.cov + self.slopes[:, None] * self.growths)


def propagate(
    logliks: Array, nodes: Array, correlation: Array, tolerance: float, pulls: Array | float = 0.0
) -> tuple[Normal, Array]:
    """Sweep over the traits until each person's moments settle; also says whose did.

    A person stops once a sweep moves no mean or standard deviation by `tolerance`, so the
    result owes nothing to the others. It has no derivative: see `differentiable`.

    Args:
        logliks: Shape (traits, nodes, people).
        nodes: Evenly spaced, of shape (traits, nodes).
        correlation: The prior's.
        tolerance: In standard units.
        pulls: Slopes that the log-likelihoods are known to have, from which the sites start.
    """
    logliks, nodes, correlation = jax.lax.stop_gradient((logliks, nodes, correlation))
    traits, _, people = logliks.shape
    limit = jnp.maximum(tolerance, 256 * jnp.finfo(logliks.dtype).eps)

    def sweep(state: tuple[Normal, Array, Array]) -> tuple[Normal, Array, Array]:
        normal, moving, sweeps = state
        share = jnp.where(moving, jnp.where(sweeps < _UNDAMPED_SWEEPS, 1, 0.5), 0)

        def visit(trait: Array, last: _Visit) -> _Visit:
            found = _match(last.applied(), trait, logliks[trait], nodes[trait], share)
            return found._replace(gap=jnp.maximum(last.gap, found.gap))

        last = jax.lax.fori_loop(0, traits, visit, _Visit(normal, flat, flat, flat[0]))
        return last.applied(), moving & ~(last.gap <= limit), sweeps + 1

    flat = jnp.zeros((traits, people), logliks.dtype)
    shift = flat + pulls
    prior = Normal(
        shift, flat, matmul(correlation, shift), correlation[..., None] + flat[0], flat[0]
    )
    normal, moving, _ = jax.lax.while_loop(
        lambda state: state[1].any() & (state[2] < _MOST_SWEEPS),
        sweep,
        (prior, jnp.ones(people, bool), jnp.int32(0)),
    )
    return normal, ~moving


def _match(normal: Normal, trait: Array, loglik: Array, nodes: Array, share: Array) -> _Visit:
    """Move one trait's moments `share` of the way to its tilted ones.

    The update has rank one and sets a variance to a positive number, so the covariance stays
    positive definite whatever the shape of the likelihood.
    """
    column = normal.cov[trait]
    mean, variance = normal.mean[trait], column[trait]
    site = normal.shift[trait], normal.precision[trait]
    target, spread = _moments(_log_tilted(loglik, nodes, mean, variance, *site), nodes, mean)
    step, growth = share * (target - mean), share * (spread - variance)
    new_mean, new_variance = mean + step, variance + growth
    slopes = column / variance
    moved = normal._replace(
        shift=normal.shift.at[trait].add(new_mean / new_variance - mean / variance),
        precision=normal.precision.at[trait].add(1 / new_variance - 1 / variance),
        mean=normal.mean + slopes * step,
        log_shrinkage=normal.log_shrinkage + jnp.log(new_variance / variance),
    )
    gap = jnp.maximum(abs(target - mean), abs(jnp.sqrt(spread) - jnp.sqrt(variance)))
    return _Visit(moved, slopes, slopes * growth, gap)


def _log_tilted(
    loglik: Array, nodes: Array, mean: Array, variance: Array, shift: Array, precision: Array
) -> Array:
    """One trait's normal marginal with the likelihood in place of its site, less a constant."""
    cavity = jnp.maximum(1 / variance - precision, 1 / _WIDEST_CAVITY)
    offset = nodes[:, None] - mean
    return loglik + offset * (precision * mean - shift - cavity * offset / 2)


def _moments(log_weights: Array, nodes: Array, centre: Array) -> tuple[Array, Array]:
    """The mean and variance of unnormalised log weights, summed about a nearby centre."""
    weights, _ = relative_weights(log_weights, axis=0)
    offset = nodes[:, None] - centre
    total, first, second = (jnp.sum(weights * offset**power, axis=0) for power in range(3))
    variance = second / total - (first / total) ** 2
    # A posterior narrower than the grid can show would otherwise collapse onto one node.
    return centre + first / total, jnp.maximum(variance, (nodes[1] - nodes[0]) ** 2 / 12)


def log_marginals(logliks: Array, nodes: Array, normal: Normal) -> Array:
    """Each trait's posterior on its nodes as unnormalised log weights: (traits, nodes, people)."""
    sites = normal.shift, normal.precision
    return jax.vmap(_log_tilted)(logliks, nodes, normal.mean, normal.variance, *sites)


def log_evidence(logliks: Array, nodes: Array, normal: Normal) -> Array:
    """Each person's marginal log-likelihood. Its gradient in `logliks` is the marginals."""
    mean, variance = normal.mean, normal.variance
    tilted = jax.nn.logsumexp(log_marginals(logliks, nodes, normal), axis=1)
    spacing = nodes[:, 1:2] - nodes[:, :1]
    constants = jnp.log(spacing) - jnp.log(2 * math.pi * variance) / 2
    sites = (normal.precision * mean - normal.shift) * mean / 2
    return (tilted + constants + sites).sum(axis=0) + normal.log_shrinkage / 2


def differentiable(logliks: Array, nodes: Array, correlation: Array, found: Normal) -> Normal:
    """`found` again, with the derivatives that it has as a fixed point."""

    def person(logliks: Array, sites: Array) -> Normal:
        def mismatch(sites: Array) -> Array:
            normal = _with_sites(correlation, sites)
            tilted = log_marginals(logliks[..., None], nodes, normal)
            mean, variance = jax.vmap(_moments)(tilted, nodes, normal.mean)
            return jnp.concatenate([mean - normal.mean, variance - normal.variance])[:, 0]

        def known(sites: Array) -> Solution:
            return Solution(sites, jnp.zeros(()), jnp.int32(0), jnp.int32(Status.CONVERGED))

        normal = _with_sites(correlation, implicit_root(mismatch, known, sites).params)
        return jax.tree.map(lambda part: part[..., 0], normal)

    return jax.vmap(person, -1, -1)(logliks, jnp.concatenate([found.shift, found.precision]))


def _with_sites(correlation: Array, sites: Array) -> Normal:
    """The plain product of the prior and one person's shifts and precisions."""
    shift, precision = jnp.split(sites, 2)
    shrinkage = jnp.eye(len(shift), dtype=shift.dtype) + correlation * precision
    cov = jnp.linalg.solve(shrinkage, correlation)
    normal = Normal(shift, precision, matmul(cov, shift), cov, -jnp.linalg.slogdet(shrinkage)[1])
    return jax.tree.map(lambda part: part[..., None], normal)
