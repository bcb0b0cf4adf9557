"""Nodes that all items share: one trait's even grid, or points scattered over several traits."""

from collections.abc import Iterator
from itertools import combinations_with_replacement
from math import comb
from typing import Annotated

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy import ndarray

from jaxpsy.core.irt.integration.integrator import (
    CompleteScores,
    Expected,
    Integrator,
    Posterior,
    Priors,
    Scored,
    polynomials,
    rows_at_once,
    unpadded,
)
from jaxpsy.core.irt.people import Indicators, Table
from jaxpsy.core.population import log_density_at
from jaxpsy.numerics.kernels import bucket, kernel, padded
from jaxpsy.numerics.linear import matmul

_NO_WEIGHT = -1e30
# Polynomials in several traits go up to the highest degree that has no more terms than this.
_MOST_POLYNOMIALS = 36


def log_evidence(logliks: Annotated[Array, "people nodes"], log_weights: Array) -> Array:
    """Each person's marginal log-likelihood."""
    return jax.nn.logsumexp(logliks + log_weights, axis=1)


def tile_shape(nodes: int, large: bool) -> tuple[int, int]:
    """People and nodes in a tile. Small jobs share one shape; large ones are worth their own."""
    width = nodes if large else bucket(nodes, 128)
    return rows_at_once(width, 2048 if large else 1024), width


class Points(Integrator):
    """A weighted sum over points.

    Args:
        points: Of shape (traits, nodes).
        log_volumes: What each point stands for; the prior's density times this is its weight.
        large: Whether there are people enough to repay compiling for this very shape.
        name: The rule's.
        batches: Where the points are so many independent batches of draws, errors come too.
    """

    def __init__(
        self,
        points: ndarray,
        log_volumes: ndarray | float,
        large: bool,
        name: str = "grid",
        batches: int = 1,
    ) -> None:
        self.points, self.name, self._log_volumes, self._batches = (
            points[None],
            name,
            log_volumes,
            batches,
        )
        self.rows, self.width = tile_shape(points.shape[1], large or batches > 1)

    def expect(
        self, table: Table, answers: Indicators, priors: Priors, weights: ndarray
    ) -> Expected:
        logliks, (points,) = self.logliks(table, answers, priors), self.points
        weights = padded(weights.astype(logliks.dtype), self.rows)
        loglik, marginals, totals = _expect(logliks, self._log_weights(table, priors), weights)
        totals = np.asarray(totals)[None, : points.shape[1]]
        marginals = np.asarray(marginals)[:, : answers[0].shape[0], : points.shape[1]]
        return Expected(float(loglik), marginals, totals, points * totals @ points.T)

    def score(self, table: Table, answers: Indicators, priors: Priors) -> Scored:
        shared, dtype = priors.shared, table.base.dtype
        logliks = self.logliks(table, answers, priors)
        count = logliks.shape[2]
        standard = padded(((self.points[0].T - shared.mean) / shared.sd).astype(dtype), count)
        found = _moments.given(self._batches)(
            logliks, self._log_weights(table, priors)[:count], standard
        )
        posterior, error = unpadded(found, answers)
        error = None if error is None else error * shared.sd.astype(dtype)
        return Scored(posterior.on_scale_of(shared), error=error)

    def missing(
        self,
        table: Table,
        answers: Indicators,
        priors: Priors,
        weights: ndarray,
        scores: CompleteScores,
    ) -> ndarray:
        (posterior,) = self.expect(table, answers, priors, np.ones(len(weights))).marginals
        (points,), root = self.points, np.sqrt(weights, dtype=posterior.dtype)[:, None]

        def term(basis: ndarray) -> ndarray:
            products = centred_products(basis, points, priors.own_means())
            return np.hstack([scores.of_items(0, basis), scores.of_population(products)])

        if len(points) == 1:
            return series(term(basis * root) for basis in polynomials(posterior))
        terms = np.vstack([term(basis * root) for basis in joint_polynomials(posterior, points)])
        return terms.T @ terms

    def _log_weights(self, table: Table, priors: Priors) -> ndarray:
        log_prior = log_density_at(self.points[0], priors.shared) + self._log_volumes
        return padded(
            (table.base[0] + log_prior).astype(table.base.dtype), self.width, fill=_NO_WEIGHT
        )


def series(terms: Iterator[Annotated[ndarray, "people entries"]]) -> ndarray:
    """The sum of the terms' outer products. Scores are smooth, so a few terms exhaust them."""
    total, captured, last, going = 0, 0, 0, True
    for term in terms:
        negligible = 1e-5 if term.dtype == np.float32 else 1e-12
        term *= np.reshape(going, (-1, 1))
        size = np.vecdot(term, term)
        total, captured = total + term.T @ term, captured + size
        # Over all people the terms fall about geometrically, which foretells the next.
        if size.sum() ** 2 <= negligible * np.sum(captured) * np.sum(last):
            break
        # By symmetry one person's term may vanish early, so judge by two. A finished person
        # stops for good, since the recurrence loses its orthogonality in the end.
        going, last = going & (size + last > negligible * captured), size
    return np.asarray(total)


def joint_polynomials(posterior: ndarray, points: Annotated[ndarray, "traits nodes"]) -> ndarray:
    """Like `polynomials`, in several traits and to a fixed degree: (terms, people, nodes)."""
    traits = len(points)
    highest = max(d for d in range(2, 6) if d == 2 or comb(traits + d, d) <= _MOST_POLYNOMIALS)
    offsets = points[:, None] - (posterior @ points.T).T[..., None]
    offsets /= np.sqrt(np.vecdot(offsets**2, posterior))[..., None] + np.finfo(float).tiny ** 0.1
    root = np.sqrt(posterior)
    powers: dict[tuple[int, ...], ndarray] = {(): root}
    for degree in range(1, highest + 1):
        for factors in combinations_with_replacement(range(traits), degree):
            powers[factors] = powers[factors[1:]] * offsets[factors[0]]
    columns = np.stack(list(powers.values()), axis=1)
    gram = columns @ columns.mT
    factor = np.linalg.cholesky(
        gram * (1 + 1e-10 * np.eye(len(powers))) + 1e-12 * np.eye(len(powers))
    )
    return (np.linalg.inv(factor)[:, 1:] @ columns).swapaxes(0, 1) * root


def centred_products(weights: ndarray, points: ndarray, means: ndarray) -> ndarray:
    """Weighted sums over nodes of the products in xx′, where x = (1, θ − a person's mean)."""
    extended = np.vstack([np.ones_like(points[:1]), points - means[0, :, None]])
    shift = np.pad(means - means[0], ((0, 0), (1, 0)))
    a, b = np.triu_indices(len(extended))
    raw = weights @ (extended[a] * extended[b]).T.astype(weights.dtype)
    first = raw[:, : len(extended)]
    if len(means) == 1:
        return raw
    return (
        raw - shift[:, a] * first[:, b] - shift[:, b] * (first[:, a] - shift[:, a] * first[:, :1])
    )


@kernel
def _expect(logliks: Array, log_weights: Array, weights: Array) -> tuple[Array, Array, Array]:
    def loglik(logliks: Array, log_weights: Array) -> Array:
        return jnp.sum(weights * log_evidence(logliks[0], log_weights))

    value, gradients = jax.value_and_grad(loglik, (0, 1))(logliks, log_weights)
    return value, *gradients


def posterior_moments(log_posterior: Array, nodes: Array) -> tuple[Array, Array]:
    """The mean and variance of each row of unnormalised log weights."""
    top = jax.lax.stop_gradient(log_posterior.max(axis=1, keepdims=True))
    weights = jnp.exp(log_posterior - top)
    total = weights.sum(axis=1)
    mean = (weights * nodes).sum(axis=1) / total
    return mean, (weights * (nodes - mean[:, None]) ** 2).sum(axis=1) / total


def from_sums(total: Array, first: Array, second: Array) -> Posterior:
    """A posterior from the weighted sums of 1, θ and θθ′."""
    mean = first / total[:, None]
    cov = second / total[:, None, None] - mean[:, None] * mean[:, :, None]
    # With all the weight on one node, rounding decides the sign of a variance.
    return Posterior(mean, jnp.where(jnp.eye(mean.shape[1], dtype=bool), abs(cov), cov))


@kernel
def _moments(
    batches: int, logliks: Array, log_weights: Array, points: Annotated[Array, "nodes traits"]
) -> tuple[Posterior, Array | None]:
    log_posterior = logliks[0] + log_weights
    if points.shape[1] == batches == 1:
        mean, variance = posterior_moments(log_posterior, points[:, 0])
        return Posterior(mean[:, None], variance[:, None, None]), None
    weights = jnp.exp(log_posterior - log_posterior.max(axis=1, keepdims=True))
    extended = jnp.pad(points, ((0, 0), (1, 0)), constant_values=1)
    first, second = np.triu_indices(extended.shape[1])
    places = np.zeros((extended.shape[1],) * 2, int)
    places[first, second] = places[second, first] = np.arange(len(first))
    sums = matmul(weights, extended[:, first] * extended[:, second])[:, places]
    posterior = from_sums(sums[:, 0, 0], sums[:, 0, 1:], sums[:, 1:, 1:])
    return posterior, None if batches == 1 else _jackknife(weights, extended, batches)


def _jackknife(weights: Array, extended: Array, batches: int) -> Array:
    """The means' errors, which stay large when a single draw takes all the weight."""
    each = matmul(
        weights.reshape(weights.shape[0], batches, -1).swapaxes(0, 1),
        extended.reshape(batches, -1, extended.shape[1]),
    )
    others = 1 - jnp.eye(batches, dtype=each.dtype)
    without = matmul(others, each.reshape(batches, -1)).reshape(each.shape)
    means = without[..., 1:] / jnp.maximum(without[..., :1], jnp.finfo(each.dtype).tiny)
    return jnp.sqrt((batches - 1) * means.var(axis=0))
