"""A general trait and specific ones, of which an item has at most one.

Given the general trait the specific ones are independent, so each is a sum of its own (Gibbons
and Hedeker, 1992), and the cost is linear in their number. `NestedSum` takes these sums for each
person. On a CPU, a calibration takes them once for each of the `patterns` of answers.
"""

from collections.abc import Sequence
from itertools import islice
from typing import Annotated, NamedTuple, cast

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
    ScoresAtNodes,
    in_dtype,
    rows_at_once,
)
from jaxpsy.core.irt.integration.patterns import Patterns, Specific, patterns_by_axis
from jaxpsy.core.irt.integration.polynomials import centred_products, polynomials
from jaxpsy.core.irt.people import Chunk, Indicators, Table
from jaxpsy.core.latent import posteriors
from jaxpsy.core.population import Population
from jaxpsy.numerics.kernels import kernel
from jaxpsy.numerics.linear import matmul
from jaxpsy.numerics.quadrature import Rule

_DEGREE = 5
# The numbers that are kept for some people, and those that are worked on at once.
_MOST_KEPT, _AT_ONCE = 2**23, 2**18


class _Posteriors(NamedTuple):
    """Some people's log evidence, and their posteriors."""

    evidence: Annotated[ndarray, "people"]
    general: Annotated[ndarray, "people general"]
    specific: list[Specific]


class Bifactor(Integrator):
    """Each specific trait has an axis, whose nodes pair the general trait's with its own.

    Args:
        general: Even nodes.
        standard: A rule for a standard normal.
        specific: The specific traits, which are independent.
    """

    name = "bifactor"
    quicker_on_host = True

    def __init__(self, general: ndarray, standard: Rule, specific: Population) -> None:
        self._general = general
        self._log_weights = np.log(standard.weights)
        self._specific = specific.mean[:, None] + specific.sd[:, None] * standard.nodes
        axes = len(self._specific)
        self.width = len(general) * len(standard.nodes)
        self.points = np.zeros((axes, 1 + axes, self.width))
        self.points[:, 0] = np.repeat(general, len(standard.nodes))
        self.points[range(axes), range(1, 1 + axes)] = np.tile(self._specific, len(general))
        self.rows = rows_at_once(self.width, 128)

    @property
    def pass_rows(self) -> int:
        return min(_MOST_KEPT // (len(self.points) * len(self._general)), 4096)

    @property
    def own_points(self) -> ndarray:
        return self._general[None, None]

    @property
    def prior_points(self) -> ndarray:
        on_first_axis = np.arange(len(self.points)) == 0
        return self.points[:, :1] * on_first_axis[:, None, None]

    def answers_in(self, chunk: Chunk, dtype: DTypeLike) -> list[Patterns]:
        return chunk.kept(patterns_by_axis)

    def expect(
        self, table: Table, answers: Indicators, priors: Priors, weights: ndarray
    ) -> Expected:
        evidence, general, specific = self._posteriors(table, answers, priors)
        people = general * weights[:, None]
        counts = [own.counts(own.patterns.added(people)) for own in specific]
        odds, base = zip(*counts, strict=True)
        totals = np.ones((1, len(weights))) @ people
        second = totals @ self._general[:, None] ** 2
        gradient = Table(list(odds), np.stack(base))
        return Expected(weights @ evidence, people[None], totals, second, gradient)

    def integral(self, priors: Priors, dtype: DTypeLike) -> "NestedSum":
        (log_prior,) = self._log_priors(Priors(priors.shared))
        integral = NestedSum(self._general, log_prior, self._specific, self._log_weights)
        return in_dtype(integral, dtype)

    def logliks(
        self, table: Table, answers: Indicators, priors: Priors, rows: int, width: int
    ) -> ndarray:
        """Without the own priors, which a `NestedSum` takes as their pulls."""
        return table.times(answers, rows)

    def missing(
        self,
        table: Table,
        answers: Indicators,
        priors: Priors,
        weights: ndarray,
        scores: CompleteScores,
    ) -> ndarray:
        """The covariance of the scores' means given the general trait, plus each axis's own."""
        found = self._posteriors(table, answers, priors)
        basis = np.stack(list(islice(polynomials(found.general), _DEGREE)))
        basis *= np.sqrt(weights)[:, None]
        people = found.general * weights[:, None]
        terms, within = self._weighed(found.specific, basis, priors, scores, people)
        total = np.tensordot(terms, terms, ((0, 1), (0, 1)))
        start = 0
        for block in within:
            own = slice(start, start + len(block))
            total[own, own] += block
            start = own.stop
        return total

    def mean_scores(
        self,
        table: Table,
        answers: Indicators,
        priors: Priors,
        weights: ndarray,
        scores: CompleteScores,
    ) -> ndarray:
        found = self._posteriors(table, answers, priors)
        (means,), _ = self._weighed(found.specific, found.general[None], priors, scores)
        return means * weights[:, None]

    def _weighed(
        self,
        specific: Sequence[Specific],
        basis: Annotated[ndarray, "terms people general"],
        priors: Priors,
        scores: CompleteScores,
        people: ndarray | None = None,
    ) -> tuple[Annotated[ndarray, "terms people entries"], list[ndarray]]:
        """Sums of the scores' means over the general trait; with `people`, what means leave out."""
        parts, within = [], []
        for axis, own in enumerate(specific):
            means, block = self._moments(axis, own, cast(ScoresAtNodes, scores), people)
            step = max(_AT_ONCE // max(means[0].size, 1), 1)
            of_person = own.patterns.of_person
            found = [
                basis[:, at : at + step].swapaxes(0, 1) @ means[of_person[at : at + step]].mT
                for at in range(0, len(of_person), step)
            ]
            parts.append(np.concatenate(found).swapaxes(0, 1))
            within.append(block)
        centres = priors.own_means()
        products = np.stack([centred_products(one, self._general[None], centres) for one in basis])
        return np.concatenate([*parts, scores.of_population(products)], axis=2), within

    def _moments(
        self, axis: int, own: Specific, scores: ScoresAtNodes, people: ndarray | None
    ) -> tuple[Annotated[ndarray, "patterns entries general"], ndarray]:
        """An axis's scores given the general trait: their means, and their covariances' sum."""
        entries, means = len(scores.at_nodes(axis, slice(0))), []
        within = np.zeros((entries, entries))
        counts = None if people is None else own.patterns.added(people)
        for some, given in own.posteriors(max(_AT_ONCE // (self.width * max(entries, 1)), 1)):
            at = scores.at_nodes(axis, own.patterns.people[some]).reshape(entries, *given.shape)
            means.append(mean := np.einsum("epgs,pgs->epg", at, given.astype(at.dtype)))
            if counts is not None:
                at -= mean[..., None]
                at *= np.sqrt(given * counts[some, :, None], dtype=at.dtype)
                flat = at.reshape(entries, given.size)
                within += flat @ flat.T
        return np.ascontiguousarray(np.hstack(means).swapaxes(0, 1), float), within

    def _posteriors(self, table: Table, answers: Sequence[Patterns], priors: Priors) -> _Posteriors:
        table = table.astype(float)
        bases = table.base.reshape(len(answers), len(self._general), -1) + self._log_weights
        specific = [Specific(*axis) for axis in zip(answers, table.odds, bases, strict=True)]
        log_joint = self._log_priors(priors)
        for own in specific:
            log_joint = log_joint + own.log_evidence[own.patterns.of_person]
        return _Posteriors(*posteriors.in_tiles(log_joint), specific)

    def _log_priors(self, priors: Priors) -> Annotated[ndarray, "people|1 general"]:
        """The log weights of the general trait's nodes."""
        nodes, variance = self._general, priors.shared.cov[0, 0]
        variance = variance if priors.variances is None else priors.variances[:, None]
        squares = (nodes - priors.own_means()[:, :1]) ** 2 / variance
        return np.log(nodes[1] - nodes[0]) - (squares + np.log(2 * np.pi * variance)) / 2


class NestedSum(NamedTuple):
    """The `Integral` of a `Bifactor`, with each trait's nodes and their log weights."""

    general: Annotated[Array | ndarray, "general"]
    general_weights: Annotated[Array | ndarray, "general"]
    specific: Annotated[Array | ndarray, "axes specific"]
    specific_weights: Annotated[Array | ndarray, "specific"]

    def expect(self, products: Array, base: Array, weights: Array, pulls: Array) -> Expected:
        def loglik(products: Array) -> Array:
            given_general = posteriors.log_evidence(self.log_joint(products, base))
            each = posteriors.log_evidence(self.general_weights + given_general.sum(axis=0))
            return jnp.sum(weights * each, dtype=float)

        value, marginals = jax.value_and_grad(loglik)(products)
        totals = matmul(jnp.ones_like(weights), marginals)
        at_general = totals[0].reshape(len(self.general), -1).sum(axis=1)
        second = jnp.sum(at_general * self.general**2).reshape(1, 1)
        return Expected(value, marginals, totals, second)

    def score(self, products: Array, base: Array, pulls: Array) -> Scored:
        return _score(self, products, base, pulls)

    def log_joint(
        self, products: Array, base: Array
    ) -> Annotated[Array, "axes people general specific"]:
        """Of an axis's answers and its specific trait, given the general trait."""
        shape = (*products.shape[:2], len(self.general), len(self.specific_weights))
        return (products + base[:, None]).reshape(shape) + self.specific_weights


@kernel
def _score(nested: NestedSum, products: Array, base: Array, pulls: Array) -> Scored:
    log_joint = nested.log_joint(products, base)
    axes, people, *_ = shape = log_joint.shape
    # Each specific trait's evidence and moments, given the general trait.
    joint, highest = posteriors.relative_weights(log_joint)
    powers = nested.specific[..., None] ** np.arange(3)
    sums = matmul(joint.reshape(axes, people * shape[2], shape[3]), powers).reshape(*shape[:3], 3)
    means = sums[..., 1] / sums[..., 0]
    variances = sums[..., 2] / sums[..., 0] - means**2
    log_priors = nested.general_weights + pulls[:, :1] * nested.general
    given_general = highest[..., 0] + jnp.log(sums[..., 0])
    general = posteriors.weights(log_priors + given_general.sum(axis=0))
    means = jnp.concatenate([jnp.broadcast_to(nested.general, (1, *shape[1:3])), means])
    theta = jnp.sum(means * general, axis=2)
    offsets = (means - theta[..., None]).swapaxes(0, 1)
    within = jnp.pad(jnp.sum(variances * general, axis=2).T, ((0, 0), (1, 0)))
    cov = matmul(offsets * general[:, None], offsets.mT)
    return Scored(Posterior(theta.T, cov + within[:, None] * jnp.eye(1 + axes, dtype=cov.dtype)))
