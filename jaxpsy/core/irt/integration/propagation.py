"""Expectation propagation as an integrator, for any number of traits."""

from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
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
    rows_at_once,
    unpadded,
)
from jaxpsy.core.irt.integration.sites import Normal, log_evidence, propagate
from jaxpsy.core.irt.people import Indicators, Table
from jaxpsy.core.population import Population
from jaxpsy.numerics.kernels import kernel, padded

# The error left is a small fraction of the last sweep's change.
_TO_SCORE = 1e-2
# EM differences its steps, so it needs the posteriors settled further than scoring does.
_TO_CALIBRATE = 1e-5


class Standard(NamedTuple):
    """Some people's integrals in standard units, as the kernels take them."""

    products: Annotated[Any, "traits people nodes"]
    base: Annotated[Any, "traits nodes"]
    nodes: Annotated[Any, "traits nodes"]
    correlation: Annotated[Any, "traits traits"]
    pulls: Annotated[Any, "people|1 traits"]  # the part of each slope that is the person's prior's
    tolerance: Any

    def propagated(self) -> tuple[Annotated[Array, "traits nodes people"], Normal, Array]:
        """The traits' log-likelihoods, their normal approximation, and whose has settled."""
        logliks = (self.products + self.base[:, None]).swapaxes(1, 2)
        found = propagate(logliks, self.nodes, self.correlation, self.tolerance, self.pulls.T)
        return logliks, *found


class Propagation(Integrator):
    """A normal site stands in for each trait's likelihood. `nodes` are even: (traits, nodes)."""

    name = "ep"

    def __init__(self, nodes: ndarray, rows: int | None = None) -> None:
        traits, self.width = nodes.shape
        self.points, self._nodes = an_axis_a_trait(nodes), nodes
        self.rows = rows or rows_at_once(traits * (traits + self.width), 512)

    def standard(
        self, table: Table, answers: Indicators, priors: Priors, tolerance: float = _TO_SCORE
    ) -> Standard:
        shared, pulls = priors.shared, priors.pulls() * priors.shared.sd
        pulls = pulls if priors.means is None else padded(pulls, self.rows)
        rest = standardised(self._nodes, shared), shared.correlation, pulls, tolerance
        rest = (np.asarray(part, table.base.dtype) for part in rest)  # type: ignore[assignment]
        return Standard(self.logliks(table, answers, priors), table.base, *rest)

    def expect(
        self, table: Table, answers: Indicators, priors: Priors, weights: ndarray
    ) -> Expected:
        loglik, marginals, posterior = self._expected(table, answers, priors, weights)
        theta, cov = posterior.on_scale_of(priors.shared)
        second = theta.T * weights @ theta + np.tensordot(weights, cov, 1)
        return Expected(loglik, marginals, marginals.sum(axis=1), second)

    def score(self, table: Table, answers: Indicators, priors: Priors) -> Scored:
        posterior, settled, _ = unpadded(_corrected(self.standard(table, answers, priors)), answers)
        return Scored(posterior.on_scale_of(priors.shared), settled)

    def correction(self, table: Table, answers: Indicators, priors: Priors) -> ndarray:
        """What the second-order correction adds to each person's log evidence."""
        return unpadded(_corrected(self.standard(table, answers, priors, _TO_CALIBRATE)), answers)[
            2
        ]

    def missing(
        self,
        table: Table,
        answers: Indicators,
        priors: Priors,
        weights: ndarray,
        scores: CompleteScores,
    ) -> ndarray:
        _, marginals, posterior = self._expected(table, answers, priors, np.ones(len(weights)))
        posterior = posterior.on_scale_of(priors.shared)
        return linear_response.missing_information(
            marginals, self._nodes, posterior, priors.own_means(), weights, scores
        )

    def _expected(
        self, table: Table, answers: Indicators, priors: Priors, weights: ndarray
    ) -> tuple[float, ndarray, Posterior]:
        standard = self.standard(table, answers, priors, _TO_CALIBRATE)
        loglik, marginals, posterior = _expect(standard, padded(weights, self.rows))
        return float(loglik), np.asarray(marginals)[:, : len(weights)], unpadded(posterior, answers)


def an_axis_a_trait(nodes: Annotated[ndarray, "traits nodes"]) -> ndarray:
    return np.eye(len(nodes))[..., None] * nodes


def standardised(nodes: Annotated[ndarray, "traits nodes"], population: Population) -> ndarray:
    return (nodes - population.mean[:, None]) / population.sd[:, None]


@kernel
def _expect(standard: Standard, weights: Array) -> tuple[Array, Array, Posterior]:
    """The evidence is stationary in the sites, so the gradient that holds them still is whole."""

    def loglik(products: Array) -> tuple[Array, Normal]:
        logliks, normal, _ = standard._replace(products=products).propagated()
        return jnp.sum(weights * log_evidence(logliks, standard.nodes, normal)), normal

    (value, normal), marginals = jax.value_and_grad(loglik, has_aux=True)(standard.products)
    return value, marginals, Posterior(normal.mean.T, jnp.moveaxis(normal.cov, -1, 0))


@kernel
def _corrected(standard: Standard) -> tuple[Posterior, Any, Any]:
    logliks, normal, settled = standard.propagated()
    posterior, log_ratio = correct(logliks, standard.nodes, normal)
    return posterior, settled, log_ratio
