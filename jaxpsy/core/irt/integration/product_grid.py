"""Every combination of several traits' nodes, where each item measures one trait."""

from functools import reduce
from typing import Annotated, NamedTuple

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
    Priors,
    Scored,
    in_dtype,
    rows_at_once,
)
from jaxpsy.core.irt.integration.points import from_sums
from jaxpsy.core.irt.integration.propagation import Propagation, an_axis_a_trait
from jaxpsy.core.irt.people import Indicators, Table
from jaxpsy.core.latent.posteriors import relative_weights
from jaxpsy.core.population import Population, log_density_at
from jaxpsy.numerics.kernels import kernel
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

    def integral(self, priors: Priors, dtype: DTypeLike) -> "GridSum":
        return in_dtype(GridSum(self._nodes, self._weights(priors.shared), priors.shared), dtype)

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


class GridSum(NamedTuple):
    """The `Integral` of a `ProductGrid`."""

    nodes: Annotated[Array | ndarray, "traits nodes"]
    weights: Annotated[Array | ndarray, "grid"]
    prior: Population

    def expect(self, products: Array, base: Array, weights: Array, pulls: Array) -> Expected:
        return _expect(self, products, base, weights)

    def score(self, products: Array, base: Array, pulls: Array) -> Scored:
        return _score(self, products, base)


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
    likelihoods, highest = relative_weights(logliks)
    return likelihoods[:, :, None], highest.sum(axis=(0, 2))


@kernel
def _expect(grid: GridSum, products: Array, base: Array, weights: Array) -> Expected:
    def loglik(products: Array, prior: Array) -> Array:
        likelihoods, log_scale = _scaled(products + base[:, None])
        # Padding may have no likelihood left at all.
        evidence = jnp.where(weights > 0, _contract(likelihoods, prior)[:, 0], 1)
        return jnp.sum(weights * (jnp.log(evidence) + log_scale))

    value, (marginals, slopes) = jax.value_and_grad(loglik, (0, 1))(products, grid.weights)
    sums = _contract(_powers(grid.nodes)[:, None], slopes * grid.weights)
    return Expected(value, marginals, marginals.sum(axis=1), _by_degree(sums, len(base))[2][0])


@kernel
def _score(grid: GridSum, products: Array, base: Array) -> Scored:
    standard = (grid.nodes - grid.prior.mean[:, None]) / grid.prior.sd[:, None]
    likelihoods, _ = _scaled(products + base[:, None])
    sums = _contract(likelihoods * _powers(standard)[:, None], jnp.asarray(grid.weights))
    return Scored(from_sums(*_by_degree(sums, len(base))).on_scale_of(grid.prior))


def _powers(nodes: Array | ndarray) -> Annotated[Array, "traits 3 nodes"]:
    return jnp.stack([jnp.ones_like(nodes), nodes, nodes**2], axis=1)


def _by_degree(sums: Array, traits: int) -> tuple[Array, Array, Array]:
    """The sums of 1, θ and θθ′, among those of every choice of `_powers`."""
    linear = 3 ** np.arange(traits)
    return sums[:, 0], sums[:, linear], sums[:, linear + linear[:, None]]
