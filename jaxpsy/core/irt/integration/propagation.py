"""Expectation propagation as an integrator, for any number of traits."""

from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from numpy import ndarray

from jaxpsy.core.irt.integration import linear_response
from jaxpsy.core.irt.integration.correction import correct
from jaxpsy.core.irt.integration.integrator import (
    CompleteScores,
    Expected,
    Integrator,
    Posterior,
    Priors,
    Scored,
    in_dtype,
    rows_at_once,
    unpadded,
)
from jaxpsy.core.irt.integration.sites import Normal, differentiable, log_evidence, propagate
from jaxpsy.core.irt.people import Indicators, Table
from jaxpsy.core.population import Population
from jaxpsy.numerics.kernels import kernel, padded
from jaxpsy.numerics.linear import matmul

# The error left is a small fraction of the last sweep's change.
_TO_SCORE = 1e-2
# EM differences its steps, so it needs the posteriors settled further than scoring does.
_TO_CALIBRATE = 1e-5


class Sites(NamedTuple):
    """The `Integral` of `Propagation`, on nodes in standard units."""

    nodes: Annotated[Array, "traits nodes"]
    prior: Population

    def propagated(
        self, products: Array, base: Array, pulls: Array, tolerance: Any = _TO_SCORE
    ) -> tuple[Annotated[Array, "traits nodes people"], Normal, Array]:
        """The traits' log-likelihoods, their normal approximation, and whose has settled."""
        logliks = (products + base[:, None]).swapaxes(1, 2)
        pulls = jax.lax.stop_gradient(pulls * self.prior.sd).T
        return logliks, *propagate(logliks, self.nodes, self.prior.correlation, tolerance, pulls)

    def expect(self, products: Array, base: Array, weights: Array, pulls: Array) -> Expected:
        return _with_posterior(self, products, base, weights, pulls)[0]

    def score(self, products: Array, base: Array, pulls: Array) -> Scored:
        return _corrected(self, products, base, pulls, np.asarray(_TO_SCORE, base.dtype))[0]


class Propagation(Integrator):
    """A normal site stands in for each trait's likelihood. `nodes` are even: (traits, nodes)."""

    name = "ep"

    def __init__(self, nodes: ndarray, rows: int | None = None) -> None:
        traits, self.width = nodes.shape
        self.points, self._nodes = an_axis_a_trait(nodes), nodes
        self.rows = rows or rows_at_once(traits * (traits + self.width), 512)

    def integral(self, priors: Priors, dtype: DTypeLike) -> Sites:
        nodes: Any = standardised(self._nodes, priors.shared)
        return in_dtype(Sites(nodes, priors.shared), dtype)

    def correction(self, table: Table, answers: Indicators, priors: Priors) -> ndarray:
        """What the second-order correction adds to each person's log evidence."""
        tolerance = np.asarray(_TO_CALIBRATE, table.base.dtype)
        _, log_ratios = _corrected(*self.arguments(table, answers, priors), tolerance)
        return unpadded(np.asarray(log_ratios), answers)

    def missing(
        self,
        table: Table,
        answers: Indicators,
        priors: Priors,
        weights: ndarray,
        scores: CompleteScores,
    ) -> ndarray:
        sites, products, base, pulls = self.arguments(table, answers, priors)
        everyone = padded(np.ones(len(weights), base.dtype), self.rows)
        sums, posterior = _with_posterior(sites, products, base, everyone, pulls)
        marginals = np.asarray(sums.marginals)[:, : len(weights)]
        return linear_response.missing_information(
            marginals,
            self._nodes,
            unpadded(posterior, answers),
            priors.own_means(),
            weights,
            scores,
        )


def an_axis_a_trait(nodes: Annotated[ndarray, "traits nodes"]) -> ndarray:
    return np.eye(len(nodes))[..., None] * nodes


def standardised(nodes: Annotated[ndarray, "traits nodes"], population: Population) -> ndarray:
    return (nodes - population.mean[:, None]) / population.sd[:, None]


@kernel
def _with_posterior(
    sites: Sites, products: Array, base: Array, weights: Array, pulls: Array
) -> tuple[Expected, Posterior]:
    """The evidence is stationary in the sites, so the gradient that holds them still is whole."""

    def loglik(products: Array) -> tuple[Array, Normal]:
        logliks, normal, _ = sites.propagated(products, base, pulls, _TO_CALIBRATE)
        return jnp.sum(weights * log_evidence(logliks, sites.nodes, normal)), normal

    (value, normal), marginals = jax.value_and_grad(loglik, has_aux=True)(products)
    posterior = Posterior(normal.mean.T, jnp.moveaxis(normal.cov, -1, 0)).on_scale_of(sites.prior)
    second = matmul(posterior.theta.T * weights, posterior.theta)
    second += jnp.sum(weights[:, None, None] * posterior.cov, axis=0)
    return Expected(value, marginals, marginals.sum(axis=1), second), posterior


@kernel
def _corrected(
    sites: Sites, products: Array, base: Array, pulls: Array, tolerance: Array
) -> tuple[Scored, Array]:
    logliks, normal, settled = sites.propagated(products, base, pulls, tolerance)
    normal = _as_fixed_point(logliks, sites, normal)
    posterior, log_ratio = correct(logliks, sites.nodes, normal)
    return Scored(posterior.on_scale_of(sites.prior), settled), log_ratio


@jax.custom_jvp
def _as_fixed_point(logliks: Array, sites: Sites, normal: Normal) -> Normal:
    """`normal` as it is. Only a derivative pays for solving the fixed point's equations."""
    return normal


@_as_fixed_point.defjvp
def _fixed_point_tangent(
    primals: tuple[Array, Sites, Normal], tangents: tuple[Array, Sites, Normal]
) -> tuple[Normal, Normal]:
    def solved(logliks: Array, sites: Sites) -> Normal:
        return differentiable(logliks, sites.nodes, sites.prior.correlation, primals[2])

    return primals[2], jax.jvp(solved, primals[:2], tangents[:2])[1]
