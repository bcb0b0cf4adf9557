"""What every integrator takes and gives."""

from abc import ABC, abstractmethod
from typing import Annotated, Any, NamedTuple, Protocol, TypeVar

import jax
import numpy as np
from numpy import ndarray

from jaxpsy.core.irt.integration.polynomials import centred_products
from jaxpsy.core.irt.people import Indicators, Table
from jaxpsy.core.population import Population

T = TypeVar("T")

# Tiles of about this many numbers stay in a core's cache.
_CELLS = 2**18
_CELLS_AT_MOST = 2**23


class Priors(NamedTuple):
    """A normal prior for some people, and how each one's own departs from it."""

    shared: Population
    means: Annotated[ndarray, "people traits"] | None = None
    variances: Annotated[ndarray, "people"] | None = None  # for one trait
    log_weights: Annotated[ndarray, "nodes"] | None = None  # in place of the normal's

    def own_means(self) -> Annotated[ndarray, "people|1 traits"]:
        return self.shared.mean[None] if self.means is None else self.means

    def pulls(self) -> Annotated[ndarray, "people|1 traits"]:
        """The slope at 0 of each own log density, less that of the shared one."""
        precision = np.linalg.inv(self.shared.cov)
        means = self.own_means()
        own = means @ precision if self.variances is None else means / self.variances[:, None]
        return own - self.shared.mean @ precision


class Expected(NamedTuple):
    """An E-step's outcome for some people, with their weights in it."""

    loglik: float
    marginals: Annotated[ndarray, "axes people nodes"]
    totals: Annotated[ndarray, "axes nodes"]
    second: Annotated[ndarray, "traits traits"]  # the sum of E[θθ′]
    # In the table, where the marginals are of the population's traits alone.
    gradient: Table | None = None


class Posterior(NamedTuple):
    """Abilities of shape (people, traits), and their covariances (people, traits, traits)."""

    theta: Annotated[Any, "people traits"]
    cov: Annotated[Any, "people traits traits"]

    @property
    def se(self) -> Annotated[Any, "people traits"]:
        """Standard errors, of shape (people, traits)."""
        return self.cov.diagonal(axis1=-2, axis2=-1) ** 0.5

    def on_scale_of(self, population: Population) -> "Posterior":
        """From standard units to the population's own."""
        mean, sd = (x.astype(self.theta.dtype) for x in (population.mean, population.sd))
        return Posterior(mean + sd * self.theta, self.cov * (sd * sd[:, None]))


class Scored(NamedTuple):
    """Posteriors, and what a rule knows of its own accuracy."""

    posterior: Posterior
    settled: Annotated[Any, "people"] | None = None  # whether the iterations converged
    error: Annotated[Any, "people traits"] | None = None  # the sampling error of each mean


class CompleteScores(Protocol):
    """The derivatives of some people's complete-data log-likelihoods, as functions of ability.

    Attributes:
        exact: Whether their covariance is needed to rounding error, and not to eight digits.
        has_population: Whether any of the population's entries is estimated.
        features: What those entries' scores are linear in, if not the products in xx′.
    """

    exact: bool
    has_population: bool
    features: Annotated[ndarray, "nodes features"] | None

    def of_items(self, axis: int, weights: Annotated[ndarray, "... people nodes"]) -> ndarray:
        """The weighted sum over nodes, for each of an axis's entries."""

    def of_population(self, products: Annotated[ndarray, "... people products"]) -> ndarray:
        """The same for the population's, from weighted sums of the products in xx′.

        x is (1, θ − the person's prior mean), and the products are its upper triangle.
        """


class ScoresAtNodes(CompleteScores, Protocol):
    """Those that can also be had unsummed."""

    def at_nodes(
        self, axis: int, rows: slice | ndarray
    ) -> Annotated[ndarray, "entries people nodes"]:
        """An axis's, for some of the people."""

    def among(self, rows: slice) -> "ScoresAtNodes":
        """The same for fewer people."""


class Integrator(ABC):
    """Combines each axis's log-likelihoods with a prior.

    Attributes:
        name: What results call it.
        points: Each axis's nodes. A trait that an axis's items don't measure is 0 there.
        rows: The people that it takes at a time.
        width: The nodes that its kernels take, padding included.
    """

    name: str
    points: Annotated[ndarray, "axes traits nodes"]
    rows: int
    width: int

    @property
    def pass_rows(self) -> int:
        """The people that `expect` and `missing` take at a time."""
        return self.rows

    @property
    def own_points(self) -> Annotated[ndarray, "axes traits nodes"]:
        """The population's traits, each on one axis only."""
        return self.points

    @abstractmethod
    def expect(
        self, table: Table, answers: Indicators, priors: Priors, weights: ndarray
    ) -> Expected:
        """The E-step: the gradient of the log evidence in the log-likelihoods and in the prior."""

    @abstractmethod
    def score(self, table: Table, answers: Indicators, priors: Priors) -> Scored:
        """Posterior means and covariances. The answers may be traced."""

    @abstractmethod
    def missing(
        self,
        table: Table,
        answers: Indicators,
        priors: Priors,
        weights: ndarray,
        scores: CompleteScores,
    ) -> Annotated[ndarray, "entries entries"]:
        """The weighted sum of the posterior covariances of the complete-data scores."""

    def mean_scores(
        self,
        table: Table,
        answers: Indicators,
        priors: Priors,
        weights: ndarray,
        scores: CompleteScores,
    ) -> Annotated[ndarray, "people entries"]:
        """Each person's weighted posterior mean of the complete-data scores."""
        marginals, points = self.expect(table, answers, priors, weights).marginals, self.own_points
        parts = [scores.of_items(axis, own) for axis, own in enumerate(marginals)]
        if not points[1:].any():
            products = sums_of_features(marginals[0], points[0], priors, scores)
        else:
            theta, cov = self.score(table, answers, priors).posterior
            x = np.pad(theta - priors.own_means(), ((0, 0), (1, 0)), constant_values=1)
            a, b = np.triu_indices(x.shape[1])
            products = (
                x[:, a] * x[:, b] + np.pad(cov, ((0, 0), (1, 0), (1, 0)))[:, a, b]
            ) * weights[:, None]
        return np.hstack([*parts, scores.of_population(products)])

    def logliks(
        self,
        table: Table,
        answers: Indicators,
        priors: Priors,
        shape: tuple[int, int] | None = None,
    ) -> Any:
        """Padded log-likelihoods less the base, times each own prior over the shared one."""
        logliks = table.times(answers, *(shape or (self.rows, self.width)))
        if priors.means is None:
            return logliks
        shared, means, pulls = priors.shared, priors.means, priors.pulls()
        slope = np.linalg.solve(shared.cov, shared.mean)
        terms = [
            pulls,
            (shared.mean @ slope - np.sum(means * (pulls + slope), 1, keepdims=True)) / 2,
        ]
        if priors.variances is not None:
            terms[1] -= np.log(priors.variances / shared.cov[0, 0])[:, None] / 2
            terms.append((1 / shared.cov[0, 0] - 1 / priors.variances[:, None]) / 2)
        natural = np.hstack(terms).astype(logliks.dtype)
        for axis, own in enumerate(self.own_points):
            powers = [own, np.full_like(own[:1], axis == 0), own**2][: len(terms)]
            if axis == 0 or own.any():
                logliks[axis, : len(means), : own.shape[1]] += natural @ np.vstack(powers).astype(
                    natural.dtype
                )
        return logliks


def sums_of_features(
    weights: ndarray, points: ndarray, priors: Priors, scores: CompleteScores
) -> ndarray:
    """What `of_population` takes, from each person's weights on one axis's points."""
    if scores.features is None:
        return centred_products(weights, points, priors.own_means())
    return weights @ scores.features.astype(weights.dtype)


def rows_at_once(width: int, most: int = 2048) -> int:
    """A power of two, given about how many numbers a kernel keeps for each person."""
    rows = max(min(_CELLS // width, most), min(_CELLS_AT_MOST // width, 64), 1)
    return 1 << (rows.bit_length() - 1)


def unpadded(tree: T, answers: Indicators) -> T:
    """A kernel's rows for these people, on the host; under a trace they are all there is."""
    if isinstance(answers[0], jax.Array):
        return tree
    return jax.tree.map(lambda part: np.asarray(part)[: answers[0].shape[0]], tree)
