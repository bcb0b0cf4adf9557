"""Nodes that all items share: one trait's even grid, or points scattered over several traits."""

from itertools import chain, islice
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
    rows_at_once,
    sums_of_features,
    unpadded,
)
from jaxpsy.core.irt.integration.polynomials import (
    joint_polynomials,
    polynomials,
    series,
)
from jaxpsy.core.irt.people import Indicators, Table
from jaxpsy.core.population import log_density_at
from jaxpsy.numerics.kernels import bucket, kernel, padded
from jaxpsy.numerics.linear import matmul

_NO_WEIGHT = -1e30
_BLOCK_ROWS, _BLOCKS, _BLOCK = 160, 4, 64


def log_evidence(logliks: Annotated[Array, "people nodes"], log_weights: Array) -> Array:
    """Each person's marginal log-likelihood."""
    return jax.nn.logsumexp(logliks + log_weights, axis=-1)


def tile_shape(nodes: int, large: bool, fewest: int = 128) -> tuple[int, int]:
    """People and nodes in a tile. Small jobs share one shape; large ones are worth their own."""
    width = nodes if large else bucket(nodes, fewest, 1 if nodes <= 512 else 4)
    return rows_at_once(width, 4096 if large else 256), width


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
        self.points, self.name, self._log_volumes = points[None], name, log_volumes
        self._batches, count = batches, points.shape[1]
        self.rows, self.width = tile_shape(count, large or batches > 1)
        # In a small job's E-step, a row of a tile holds one person of many nodes, or several.
        self._blocks = _BLOCKS if not large and count <= _BLOCKS * _BLOCK else 1

    @property
    def pass_rows(self) -> int:
        return self.rows if self._blocks == 1 else 4096

    def expect(
        self, table: Table, answers: Indicators, priors: Priors, weights: ndarray
    ) -> Expected:
        (points,), blocks, people = self.points, self._blocks, len(weights)
        shape = (self.rows, 1, self.width) if blocks == 1 else (_BLOCK_ROWS, blocks, _BLOCK)
        each = bucket(-(-points.shape[1] // shape[2]))  # blocks a person
        width = each * shape[2]
        step = shape[0] * blocks // each
        rows = step * -(-people // step)
        logliks = self.logliks(table, answers, priors, (rows, width)).reshape(-1, *shape)
        dtype, owner = logliks.dtype, np.arange(blocks) // each
        log_weights = np.resize(self._log_weights(table, priors, width), shape[1:])
        shares = np.repeat(padded(weights.astype(dtype), rows) / each, each).reshape(-1, *shape[:2])
        together = np.where(owner == owner[:, None], 0, _NO_WEIGHT).astype(dtype)
        found = [
            _expect(*tile, log_weights, together) for tile in zip(logliks, shares, strict=True)
        ]
        values, parts = zip(
            *((float(value), np.asarray(part)) for value, part in found), strict=True
        )
        marginals = parts[0] if len(parts) == 1 else np.concatenate(parts)
        marginals = marginals.reshape(1, rows, width)[:, :people, : points.shape[1]]
        totals = np.ones(people, dtype) @ marginals
        return Expected(sum(values), marginals, totals, points * totals @ points.T)

    def score(self, table: Table, answers: Indicators, priors: Priors) -> Scored:
        shared, dtype = priors.shared, table.base.dtype
        logliks = self.logliks(table, answers, priors)
        count = logliks.shape[2]
        standard = padded(((self.points[0].T - shared.mean) / shared.sd).astype(dtype), count)
        found = _moments.given(self._batches)(
            logliks, self._log_weights(table, priors, count), standard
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
        posterior, (points,) = np.ascontiguousarray(posterior), self.points

        def term(basis: ndarray) -> ndarray:
            found = scores.of_items(0, basis)
            if scores.has_population:
                products = sums_of_features(basis, points, priors, scores)
                found = np.hstack([found, scores.of_population(products)])
            return found * np.sqrt(weights, dtype=posterior.dtype)[:, None]

        if len(points) > 1:
            terms = np.vstack(list(map(term, joint_polynomials(posterior, points))))
            return terms.T @ terms
        if scores.exact or posterior.dtype == np.float32:
            return series(map(term, polynomials(posterior)), 1e-12 if scores.exact else 1e-5)
        # The first term is nearly the whole, so float32 does for the others.
        rest = islice(polynomials(posterior.astype(np.float32)), 1, None)
        return series(map(term, chain(islice(polynomials(posterior), 1), rest)), 1e-7)

    def _log_weights(self, table: Table, priors: Priors, count: int) -> ndarray:
        log_prior = priors.log_weights
        if log_prior is None:
            log_prior = log_density_at(self.points[0], priors.shared) + self._log_volumes
        return padded((table.base[0] + log_prior).astype(table.base.dtype), count, fill=_NO_WEIGHT)


@kernel
def _expect(
    logliks: Annotated[Array, "rows blocks nodes"],
    weights: Array,
    log_weights: Array,
    together: Array,
) -> tuple[Array, Array]:
    def loglik(logliks: Array) -> Array:
        if len(together) == 1:
            return jnp.sum(weights[:, 0] * log_evidence(logliks[:, 0], log_weights))
        by_block = log_evidence(logliks, log_weights)
        return jnp.sum(weights * log_evidence(by_block[:, None], together))

    return jax.value_and_grad(loglik)(logliks)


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
    # Raw moments are one product, and much quicker, but in float32 a narrow variance cancels out.
    if points.shape[1] == batches == 1 and logliks.dtype == jnp.float32:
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
