"""Nodes that all items share: one trait's even grid, or points scattered over several traits."""

from dataclasses import dataclass, field
from itertools import chain, islice
from typing import Annotated

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from numpy import ndarray

from jaxpsy.core.irt.integration.integrator import (
    CompleteScores,
    Expected,
    Integrator,
    Posterior,
    Priors,
    Scored,
    in_dtype,
    rows_at_once,
    sums_of_features,
)
from jaxpsy.core.irt.integration.polynomials import (
    joint_polynomials,
    negligible_share,
    polynomials,
    series,
)
from jaxpsy.core.irt.people import Indicators, Table
from jaxpsy.core.latent.posteriors import NO_WEIGHT, log_evidence, relative_weights
from jaxpsy.core.population import Population, log_density_at
from jaxpsy.numerics.kernels import bucket, kernel, padded
from jaxpsy.numerics.linear import matmul

_BLOCK_ROWS, _BLOCKS, _BLOCK = 160, 4, 64


def tile_shape(nodes: int, large: bool, fewest: int = 128) -> tuple[int, int]:
    """People and nodes in a tile. Small jobs share one shape; large ones are worth their own."""
    width = nodes if large else bucket(nodes, fewest, 1 if nodes <= 512 else 4)
    return rows_at_once(width, 2048 if large else 256), width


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
        self._in_blocks = not large and count <= _BLOCKS * _BLOCK

    @property
    def pass_rows(self) -> int:
        return 4096 if self._in_blocks else self.rows

    def expect(
        self, table: Table, answers: Indicators, priors: Priors, weights: ndarray
    ) -> Expected:
        """In a small job, a row of a tile holds one person of many nodes, or several of few."""
        if not self._in_blocks:
            return super().expect(table, answers, priors, weights)
        (points,), dtype = self.points, table.base.dtype
        people, nodes = len(weights), points.shape[1]
        each = bucket(-(-nodes // _BLOCK))  # blocks a person
        step = _BLOCK_ROWS * _BLOCKS // each
        rows, width = step * -(-people // step), each * _BLOCK
        products = self.logliks(table, answers, priors, rows, width)
        products = products.reshape(-1, _BLOCK_ROWS, _BLOCKS, _BLOCK)
        log_weights = (table.base[0] + self._log_weights(priors)).astype(dtype)
        log_weights = np.resize(padded(log_weights, width, fill=NO_WEIGHT), (_BLOCKS, _BLOCK))
        shares = np.repeat(padded(weights.astype(dtype), rows) / each, each)
        owners = np.arange(_BLOCKS) // each
        together = np.where(owners == owners[:, None], 0, NO_WEIGHT).astype(dtype)
        tiles = zip(products, shares.reshape(products.shape[:3]), strict=True)
        results = [_expect_in_blocks(*tile, log_weights, together) for tile in tiles]
        parts = [np.asarray(part) for _, part in results]
        marginals = parts[0] if len(parts) == 1 else np.concatenate(parts)
        marginals = marginals.reshape(1, rows, width)[:, :people, :nodes]
        totals = np.ones(people, dtype) @ marginals
        loglik = sum(float(value) for value, _ in results)
        return Expected(loglik, marginals, totals, points * totals @ points.T)

    def integral(self, priors: Priors, dtype: DTypeLike) -> "WeightedSum":
        integral = WeightedSum(
            padded(self.points[0].T, self.width),
            padded(self._log_weights(priors), self.width, fill=NO_WEIGHT),
            priors.shared,
            self._batches,
        )
        return in_dtype(integral, dtype)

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
        negligible = negligible_share(posterior.dtype, scores.exact)
        if scores.exact or posterior.dtype == np.float32:
            return series(map(term, polynomials(posterior)), negligible)
        # The first term is nearly the whole, so float32 does for the others.
        rest = islice(polynomials(posterior.astype(np.float32)), 1, None)
        return series(map(term, chain(islice(polynomials(posterior), 1), rest)), negligible)

    def _log_weights(self, priors: Priors) -> Annotated[ndarray, "nodes"]:
        if priors.log_weights is not None:
            return priors.log_weights
        return log_density_at(self.points[0], priors.shared) + self._log_volumes


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class WeightedSum:
    """The `Integral` of `Points`."""

    points: Annotated[Array | ndarray, "nodes traits"]
    log_weights: Annotated[Array | ndarray, "nodes"]
    prior: Population
    batches: int = field(default=1, metadata={"static": True})

    def expect(self, products: Array, base: Array, weights: Array, pulls: Array) -> Expected:
        return _expect(self, products, base, weights)

    def score(self, products: Array, base: Array, pulls: Array) -> Scored:
        return _score(self, products, base)


@kernel
def _expect(integral: WeightedSum, products: Array, base: Array, weights: Array) -> Expected:
    def loglik(products: Array) -> Array:
        each = log_evidence(products[0] + (base[0] + integral.log_weights))
        return jnp.sum(weights * each, dtype=float)

    value, marginals = jax.value_and_grad(loglik)(products)
    totals = matmul(jnp.ones_like(weights), marginals)
    second = matmul(integral.points.T * totals, jnp.asarray(integral.points))
    return Expected(value, marginals, totals, second)


@kernel
def _expect_in_blocks(
    products: Annotated[Array, "rows blocks nodes"],
    weights: Annotated[Array, "rows blocks"],
    log_weights: Annotated[Array, "blocks nodes"],
    together: Annotated[Array, "blocks blocks"],
) -> tuple[Array, Array]:
    def loglik(products: Array) -> Array:
        by_block = log_evidence(products + log_weights)
        return jnp.sum(weights * log_evidence(by_block[:, None] + together))

    return jax.value_and_grad(loglik)(products)


@kernel
def _score(integral: WeightedSum, products: Array, base: Array) -> Scored:
    prior = integral.prior
    log_joint = products[0] + (base[0] + integral.log_weights)
    standard = (integral.points - prior.mean) / prior.sd
    posterior, error = _moments(integral.batches, log_joint, standard)
    return Scored(posterior.on_scale_of(prior), error=None if error is None else error * prior.sd)


def posterior_moments(log_posterior: Array, nodes: Array) -> tuple[Array, Array]:
    """The mean and variance of each row of unnormalised log weights."""
    weights, _ = relative_weights(log_posterior)
    total = weights.sum(axis=1)
    mean = (weights * nodes).sum(axis=1) / total
    return mean, (weights * (nodes - mean[:, None]) ** 2).sum(axis=1) / total


def from_sums(total: Array, first: Array, second: Array) -> Posterior:
    """A posterior from the weighted sums of 1, θ and θθ′."""
    mean = first / total[:, None]
    cov = second / total[:, None, None] - mean[:, None] * mean[:, :, None]
    # With all the weight on one node, rounding decides the sign of a variance.
    return Posterior(mean, jnp.where(jnp.eye(mean.shape[1], dtype=bool), abs(cov), cov))


def _moments(
    batches: int, log_posterior: Array, points: Annotated[Array, "nodes traits"]
) -> tuple[Posterior, Array | None]:
    # Raw moments are one product, and much quicker, but in float32 a narrow variance cancels out.
    if points.shape[1] == batches == 1 and log_posterior.dtype == jnp.float32:
        mean, variance = posterior_moments(log_posterior, points[:, 0])
        return Posterior(mean[:, None], variance[:, None, None]), None
    weights, _ = relative_weights(log_posterior)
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
