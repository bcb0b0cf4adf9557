"""How much of the items' variance each trait explains, and how well each trait is measured."""

from typing import Annotated, NamedTuple

import numpy as np
from numpy import ndarray

from jaxpsy.core.irt.tiles import Curves, TiledItems
from jaxpsy.core.population import Population

Loadings = Annotated[ndarray, "items traits"]

# A logistic curve is nearly a normal ogive with this many times less slope.
NORMAL_METRIC = 1.702
_ABILITIES = 2**11


def standardised(slopes: Loadings, correlation: ndarray) -> Loadings:
    """Factor loadings, from slopes in logits per standard deviation."""
    alpha = slopes / NORMAL_METRIC
    return alpha / np.sqrt(1 + np.vecdot(alpha @ correlation, alpha))[:, None]


class Shares(NamedTuple):
    """For each of some independent traits, among the items that measure it.

    Attributes:
        ecv: Its share of their common variance.
        omega: All traits' share of the variance of the sum of their latent responses.
        omega_hierarchical: Its own share of that.
    """

    ecv: Annotated[ndarray, "traits"]
    omega: Annotated[ndarray, "traits"]
    omega_hierarchical: Annotated[ndarray, "traits"]


def shares(loadings: Loadings, members: Annotated[ndarray, "items traits"]) -> Shares:
    squares, common = members.T @ loadings**2, (members.T @ loadings) ** 2
    total = common.sum(axis=1) + members.sum(axis=0) - squares.sum(axis=1)
    ecv = squares.diagonal() / squares.sum(axis=1)
    return Shares(ecv, common.sum(axis=1) / total, common.diagonal() / total)


def reliabilities(
    items: TiledItems,
    values: ndarray,
    population: Population,
    given: Annotated[ndarray, "people items"] | None = None,
) -> Annotated[ndarray, "traits"]:
    """1 less the mean share of each trait's variance that the test's information leaves.

    `given` says which items each of some people, in a random order, answered; by default all.
    """
    from scipy.stats.qmc import MultivariateNormalQMC

    theta = MultivariateNormalQMC(population.mean, population.cov, seed=0).random(_ABILITIES)
    curves = Curves(*items.curves(values, theta.T[None], np.zeros(len(items), int)))
    weights = items.loading_matrix(values)
    by_item = items.by_item(curves.information())
    if given is not None:
        by_item = by_item * given[np.arange(_ABILITIES) % len(given)].T
    information = np.tensordot(by_item, weights[:, None] * weights[..., None], (0, 0))
    left = np.linalg.inv(information + np.linalg.inv(population.cov)).mean(axis=0)
    return 1 - left.diagonal() / population.cov.diagonal()
