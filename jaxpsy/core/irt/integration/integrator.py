"""What every integrator takes and gives."""

from abc import ABC, abstractmethod
from typing import Annotated, Any, NamedTuple, Protocol, TypeVar

import jax
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from numpy import ndarray

from jaxpsy.core.irt.integration.polynomials import centred_products
from jaxpsy.core.irt.items.family import namespace
from jaxpsy.core.irt.people import Chunk, Indicators, Table
from jaxpsy.core.population import Population
from jaxpsy.numerics.kernels import padded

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
        precision = self._precision()
        means = self.own_means()
        slopes = means @ precision if self.variances is None else means / self.variances[:, None]
        return slopes - self.shared.mean @ precision

    def tilts(
        self, points: Annotated[ndarray, "axes traits nodes"]
    ) -> tuple[Annotated[ndarray, "people terms"], Annotated[ndarray, "axes terms nodes"]]:
        """Factors whose product, summed over axes, is each own log density less the shared one."""
        mean, means, pulls = self.shared.mean, self.own_means(), self.pulls()
        xp = namespace(means, points)
        slope = self._precision() @ mean
        level = (mean @ slope - xp.sum(means * (pulls + slope), axis=1, keepdims=True)) / 2
        on_first_axis = xp.ones_like(points[:, :1]) * (np.arange(len(points)) == 0)[:, None, None]
        if self.variances is None:
            return xp.hstack([pulls, level]), xp.hstack([points, on_first_axis])
        variance, variances = self.shared.cov[0, 0], self.variances[:, None]
        level -= xp.log(variances / variance) / 2
        bend = (1 / variance - 1 / variances) / 2
        return xp.hstack([pulls, level, bend]), xp.hstack([points, on_first_axis, points**2])

    def _precision(self) -> Annotated[ndarray, "traits traits"]:
        cov = self.shared.cov
        return 1 / cov if len(cov) == 1 else namespace(cov).linalg.inv(cov)


class Expected(NamedTuple):
    """An E-step's outcome for some people, with their weights in it."""

    loglik: Annotated[Any, ""]
    marginals: Annotated[Any, "axes people nodes"]
    totals: Annotated[Any, "axes nodes"]
    second: Annotated[Any, "traits traits"]  # the sum of E[θθ′]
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


class Estimator(Protocol):
    """A pytree that takes a tile of people from their log-likelihoods to scores, by a kernel.

    A person's log-likelihoods are their `products` plus the `base`. Where their prior isn't the
    shared one, the products hold its `tilts`, of which the `pulls` are the slopes.
    """

    def score(
        self,
        products: Annotated[Array, "axes people nodes"],
        base: Annotated[Array, "axes nodes"],
        pulls: Annotated[Array, "people|1 traits"],
    ) -> Scored:
        """On the population's scale."""


class Integral(Estimator, Protocol):
    """An integrator under one prior. It scores by posterior means and covariances."""

    def expect(self, products: Array, base: Array, weights: Array, pulls: Array) -> Expected:
        """The weighted log evidence, and its gradient in the products and in the prior."""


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


class Integrator(ABC):
    """Combines each axis's log-likelihoods with a prior.

    Attributes:
        name: What results call it.
        points: Each axis's nodes. A trait that an axis's items don't measure is 0 there.
        rows: The people that it takes at a time.
        width: The nodes that its kernels take, padding included.
        quicker_on_host: Whether a CPU should take `expect`'s route, however many the people.
    """

    name: str
    points: Annotated[ndarray, "axes traits nodes"]
    rows: int
    width: int
    quicker_on_host = False

    @property
    def pass_rows(self) -> int:
        """The people that `expect` and `missing` take at a time."""
        return self.rows

    @property
    def own_points(self) -> Annotated[ndarray, "axes traits nodes"]:
        """The population's traits, each on one axis only."""
        return self.points

    @property
    def prior_points(self) -> Annotated[ndarray, "axes traits nodes"]:
        """The same on all the nodes that an `Integral` takes."""
        return self.points

    @abstractmethod
    def integral(self, priors: Priors, dtype: DTypeLike) -> Integral:
        """Under the prior that some people share."""

    def answers_in(self, chunk: Chunk, dtype: DTypeLike) -> Indicators:
        """What `expect` and `missing` take of a chunk's answers."""
        return chunk.indicators(dtype)

    def expect(
        self, table: Table, answers: Indicators, priors: Priors, weights: ndarray
    ) -> Expected:
        """`Integral.expect`, from indicators on the host."""
        integral, products, base, pulls = self.arguments(table, answers, priors)
        padded_weights = padded(weights.astype(base.dtype), self.rows)
        loglik, marginals, totals, second = map(
            np.asarray, integral.expect(products, base, padded_weights, pulls)[:4]
        )
        people, nodes = len(weights), table.base.shape[1]
        return Expected(float(loglik), marginals[:, :people, :nodes], totals[:, :nodes], second)

    def score(self, table: Table, answers: Indicators, priors: Priors) -> Scored:
        """`Integral.score`, from indicators on the host."""
        integral, *arguments = self.arguments(table, answers, priors)
        return unpadded(integral.score(*arguments), answers)

    def arguments(
        self, table: Table, answers: Indicators, priors: Priors
    ) -> tuple[Any, ndarray, ndarray, ndarray]:
        """The integral, and the products, base and pulls that it takes."""
        dtype = table.base.dtype
        pulls = priors.pulls().astype(dtype)
        return (
            self.integral(priors, dtype),
            self.logliks(table, answers, priors, self.rows, self.width),
            padded(table.base, len(table.base), self.width),
            pulls if priors.means is None else padded(pulls, self.rows),
        )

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
        self, table: Table, answers: Indicators, priors: Priors, rows: int, width: int
    ) -> ndarray:
        """Padded log-likelihoods less the base, times each own prior over the shared one."""
        logliks = table.times(answers, rows, width)
        if priors.means is None:
            return logliks
        natural, powers = (part.astype(logliks.dtype) for part in priors.tilts(self.own_points))
        for axis, of_axis in enumerate(powers):
            logliks[axis, : len(natural), : of_axis.shape[1]] += natural @ of_axis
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
    """A kernel's rows for these people, on the host."""
    return jax.tree.map(lambda part: np.asarray(part)[: answers[0].shape[0]], tree)


def in_dtype(tree: T, dtype: DTypeLike) -> T:
    return jax.tree.map(lambda part: np.asarray(part, dtype), tree)
