"""Every combination of several traits' nodes, where each item measures one trait."""

from functools import reduce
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
    unpadded,
)
from jaxpsy.core.irt.integration.points import from_sums
from jaxpsy.core.irt.integration.propagation import Propagation, an_axis_a_trait, standardised
from jaxpsy.core.irt.people import Indicators, Table
from jaxpsy.core.population import Population, log_density_at
from jaxpsy.numerics.kernels import kernel, padded
from jaxpsy.numerics.linear import matmul


class ProductGrid(Integrator):
    """The likelihood is a product, so it is needed at each trait's own nodes alone.

    Args:
        nodes: Of shape (traits, nodes).
        log_widths: What each node stands for, in the same shape; by default they are even.
        name: The rule's.
    """

    def __init__(
        self, nodes: ndarray, log_widths: ndarray | None = None, name: str = "grid"
    ) -> None:
        traits, self.width = nodes.shape
        self.points, self.name, self._nodes = an_axis_a_trait(nodes), name, nodes
        self.rows = rows_at_once(3 * self.width ** max(traits - 1, 1), 512)
        self._log_widths = np.log(np.gradient(nodes, axis=1)) if log_widths is None else log_widths
        self._grid = np.stack(np.meshgrid(*nodes, indexing="ij")).reshape(traits, -1)
        self._last: tuple[bytes, ndarray] = b"", np.zeros(0)

    def expect(
        self, table: Table, answers: Indicators, priors: Priors, weights: ndarray
    ) -> Expected:
        prior, logliks = self._weights(priors.shared), self.logliks(table, answers, priors)
        loglik, shares, slopes = _expect(logliks, table.base, prior, padded(weights, self.rows))
        marginals = np.asarray(shares)[:, : len(weights)]
        second = self._grid * (np.asarray(slopes) * prior) @ self._grid.T
        return Expected(float(loglik), marginals, marginals.sum(axis=1), second)

    def score(self, table: Table, answers: Indicators, priors: Priors) -> Scored:
        shared, dtype = priors.shared, table.base.dtype
        given = (standardised(self._nodes, shared), self._weights(shared))
        logliks = self.logliks(table, answers, priors)
        found = _moments(logliks, table.base, *(part.astype(dtype, copy=False) for part in given))
        return Scored(unpadded(found, answers).on_scale_of(shared))

    def missing(
        self,
        table: Table,
        answers: Indicators,
        priors: Priors,
        weights: ndarray,
        scores: CompleteScores,
    ) -> ndarray:
        return Propagation(self._nodes, self.rows).missing(table, answers, priors, weights, scores)

    def _weights(self, prior: Population) -> ndarray:
        key, weights = self._last
        if key != (wanted := prior.mean.tobytes() + prior.cov.tobytes()):
            log_volumes = reduce(np.add.outer, self._log_widths).ravel()
            weights = np.exp(log_density_at(self._grid, prior) + log_volumes)
            self._last = wanted, weights
        return weights


def _contract(factors: Annotated[Array, "traits people choices nodes"], weights: Array) -> Array:
    """Sum the weights against one factor of each trait, for every choice of factors.

    The last trait is one matrix product, and the others cost far less.
    """
    _, people, choices, count = factors.shape
    total = matmul(factors[-1].reshape(-1, count), weights.reshape(-1, count).T)
    for done, factor in enumerate(factors[-2::-1], 1):
        ahead = total.reshape(people, choices**done, weights.size // count ** (done + 1), count)
        total = jnp.einsum("pkrn,pcn->pkcr", ahead, factor, precision="highest")
    return total.reshape(people, choices ** len(factors))


def _scaled(logliks: Annotated[Array, "traits people nodes"]) -> tuple[Array, Array]:
    top = jax.lax.stop_gradient(logliks.max(axis=2, keepdims=True))
    return jnp.exp(logliks - top)[:, :, None], top.sum(axis=(0, 2))


@kernel
def _expect(logliks: Array, base: Array, prior: Array, weights: Array) -> tuple[Array, ...]:
    def loglik(logliks: Array, prior: Array) -> Array:
        likelihoods, log_scale = _scaled(logliks + base[:, None])
        # Padding may have no likelihood left at all.
        evidence = jnp.where(weights > 0, _contract(likelihoods, prior)[:, 0], 1)
        return jnp.sum(weights * (jnp.log(evidence) + log_scale))

    value, gradients = jax.value_and_grad(loglik, (0, 1))(logliks, prior)
    return value, *gradients


@kernel
def _moments(logliks: Array, base: Array, nodes: Array, prior: Array) -> Posterior:
    powers = jnp.stack([jnp.ones_like(nodes), nodes, nodes**2], axis=1)
    sums = _contract(_scaled(logliks + base[:, None])[0] * powers[:, None], prior)
    linear = 3 ** np.arange(len(nodes))
    return from_sums(sums[:, 0], sums[:, linear], sums[:, linear + linear[:, None]])
