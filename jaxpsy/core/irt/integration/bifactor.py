"""A general trait and specific ones, of which an item has at most one.

Given the general trait the specific ones are independent, so each is a sum of its own (Gibbons
and Hedeker, 1992), and the cost is linear in their number. Scores take these sums for each
person, and a calibration once for each of the `patterns` of answers.
"""

from collections.abc import Iterator, Sequence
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
from jaxpsy.core.irt.integration.patterns import Patterns, Specific
from jaxpsy.core.irt.integration.polynomials import centred_products, polynomials
from jaxpsy.core.irt.people import Indicators, Table
from jaxpsy.core.latent import posteriors
from jaxpsy.core.population import Population
from jaxpsy.numerics.chunking import added
from jaxpsy.numerics.kernels import kernel
from jaxpsy.numerics.linear import matmul
from jaxpsy.numerics.quadrature import Rule

_DEGREE = 5
# The numbers that are kept for some people, and those that are worked on at once.
_MOST_KEPT, _AT_ONCE = 2**23, 2**18


class _Piece(NamedTuple):
    """Some people's log evidence and posteriors."""

    rows: slice
    evidence: Annotated[ndarray, "people"]
    general: Annotated[ndarray, "people general"]
    specific: list[Specific]


class Bifactor(Integrator):
    """Each specific trait has an axis, whose nodes pair the general trait's with its own.

    Args:
        general: Even nodes.
        standard: A rule for a standard normal.
        specific: The specific traits, which are independent.
        items: For a calibration, the item of each axis's columns.
    """

    name = "bifactor"
    on_device = False

    def __init__(
        self, general: ndarray, standard: Rule, specific: Population, items: Sequence[ndarray] = ()
    ) -> None:
        self._general, self._log_weights, self._items = general, np.log(standard.weights), items
        self._specific = specific.mean[:, None] + specific.sd[:, None] * standard.nodes
        axes, self.width = len(self._specific), len(general) * len(standard.nodes)
        self.points = np.zeros((axes, 1 + axes, self.width))
        self.points[:, 0] = np.repeat(general, len(standard.nodes))
        self.points[range(axes), range(1, 1 + axes)] = np.tile(self._specific, len(general))
        self.rows = rows_at_once(self.width, 128)

    @property
    def pass_rows(self) -> int:
        return 4096

    @property
    def own_points(self) -> ndarray:
        return self._general[None, None]

    def expect(
        self, table: Table, answers: Indicators, priors: Priors, weights: ndarray
    ) -> Expected:
        general, parts = np.empty((1, len(weights), len(self._general))), list[tuple]()
        for rows, evidence, posterior, specific in self._pieces(table, answers, priors):
            people = np.multiply(posterior, weights[rows, None], out=general[0, rows])
            counts = (own.counts(own.patterns.added(people)) for own in specific)
            odds, base = zip(*counts, strict=True)
            part = weights[rows] @ evidence, Table(list(odds), np.stack(base))
            parts = [added([*parts, part]) if parts else part]
        ((loglik, gradient),), totals = parts, np.ones(len(weights)) @ general
        return Expected(loglik, general, totals, totals @ self._general[:, None] ** 2, gradient)

    def integral(self, priors: Priors, dtype: DTypeLike) -> "NestedSum":  # type: ignore[override]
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

        def of(piece: _Piece) -> ndarray:
            own = weights[piece.rows, None]
            basis = np.stack(list(islice(polynomials(piece.general), _DEGREE))) * own**0.5
            terms, within = self._weighed(piece, basis, priors, scores, piece.general * own)
            total, start = np.tensordot(terms, terms, ((0, 1), (0, 1))), 0
            for block in within:
                total[start : start + len(block), start : start + len(block)] += block
                start += len(block)
            return total

        return added(map(of, self._pieces(table, answers, priors)))

    def mean_scores(
        self,
        table: Table,
        answers: Indicators,
        priors: Priors,
        weights: ndarray,
        scores: CompleteScores,
    ) -> ndarray:
        pieces = self._pieces(table, answers, priors)
        each = [self._weighed(one, one.general[None], priors, scores)[0][0] for one in pieces]
        return np.vstack(each) * weights[:, None]

    def _weighed(
        self,
        piece: _Piece,
        basis: Annotated[ndarray, "terms people general"],
        priors: Priors,
        scores: CompleteScores,
        people: ndarray | None = None,
    ) -> tuple[Annotated[ndarray, "terms people entries"], list[ndarray]]:
        """Sums of the scores' means over the general trait; with `people`, what means leave out."""
        scores, parts, within = cast(ScoresAtNodes, scores).among(piece.rows), [], []
        for axis, own in enumerate(piece.specific):
            means, block = self._moments(axis, own, scores, people)
            step, of_person = max(_AT_ONCE // max(means[0].size, 1), 1), own.patterns.of_person
            found = [
                basis[:, at : at + step].swapaxes(0, 1) @ means[of_person[at : at + step]].mT
                for at in range(0, len(of_person), step)
            ]
            parts.append(np.concatenate(found).swapaxes(0, 1))
            within.append(block)
        centres = priors.own_means()[slice(1) if priors.means is None else piece.rows]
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

    def _pieces(self, table: Table, answers: Indicators, priors: Priors) -> Iterator[_Piece]:
        """All the people at once, unless their patterns are too many to keep."""
        people, nodes, table = answers[0].shape[0], len(self._log_weights), table.astype(float)
        bases = table.base.reshape(len(answers), -1, nodes) + self._log_weights
        log_priors = np.broadcast_to(self._log_priors(priors), (people, len(self._general)))

        def patterns(rows: slice) -> list[Patterns]:
            pairs = zip(answers, self._items, strict=True)
            return [Patterns.of(own[rows], items, nodes) for own, items in pairs]

        whole = patterns(slice(None))
        cells = len(self._general) * sum(own.cells(nodes) for own in whole)
        step = people if cells <= _MOST_KEPT else max(_MOST_KEPT // (len(whole) * self.width), 16)
        for rows in (slice(start, start + step) for start in range(0, people, step)):
            found = whole if step == people else patterns(rows)
            specific = [Specific(*axis) for axis in zip(found, table.odds, bases, strict=True)]
            logs = log_priors[rows].copy()
            for own in specific:
                logs += own.log_evidence[own.patterns.of_person]
            logs -= (highest := logs.max(axis=1, keepdims=True))
            total = np.exp(np.maximum(logs, -300, out=logs), out=logs).sum(axis=1, keepdims=True)
            yield _Piece(rows, (highest + np.log(total))[:, 0], logs / total, specific)

    def _log_priors(self, priors: Priors) -> Annotated[ndarray, "people|1 general"]:
        """The log weights of the general trait's nodes."""
        nodes, variance = self._general, priors.shared.cov[0, 0]
        variance = variance if priors.variances is None else priors.variances[:, None]
        squares = (nodes - priors.own_means()[:, :1]) ** 2 / variance
        return np.log(nodes[1] - nodes[0]) - (squares + np.log(2 * np.pi * variance)) / 2


class NestedSum(NamedTuple):
    """The `Estimator` of a `Bifactor`, with each trait's nodes and their log weights."""

    general: Annotated[Array | ndarray, "general"]
    general_weights: Annotated[Array | ndarray, "general"]
    specific: Annotated[Array | ndarray, "axes specific"]
    specific_weights: Annotated[Array | ndarray, "specific"]

    def score(self, products: Array, base: Array, pulls: Array) -> Scored:
        return _score(self, products, base, pulls)


@kernel
def _score(nested: NestedSum, products: Array, base: Array, pulls: Array) -> Scored:
    axes, people, _ = products.shape
    shape = (axes, people, len(nested.general), len(nested.specific_weights))
    log_joint = (products + base[:, None]).reshape(shape) + nested.specific_weights
    # Each specific trait's evidence and moments, given the general trait.
    top = jax.lax.stop_gradient(log_joint.max(axis=3))
    powers = nested.specific[..., None] ** np.arange(3)
    sums = matmul(
        jnp.exp(log_joint - top[..., None]).reshape(axes, people * shape[2], shape[3]), powers
    ).reshape(*shape[:3], 3)
    means = sums[..., 1] / sums[..., 0]
    variances = sums[..., 2] / sums[..., 0] - means**2
    log_priors = nested.general_weights + pulls[:, :1] * nested.general
    general = posteriors.weights(log_priors + jnp.sum(top + jnp.log(sums[..., 0]), axis=0))
    means = jnp.concatenate([jnp.broadcast_to(nested.general, (1, *shape[1:3])), means])
    theta = jnp.sum(means * general, axis=2)
    offsets = (means - theta[..., None]).swapaxes(0, 1)
    within = jnp.pad(jnp.sum(variances * general, axis=2).T, ((0, 0), (1, 0)))
    cov = matmul(offsets * general[:, None], offsets.mT)
    return Scored(Posterior(theta.T, cov + within[:, None] * jnp.eye(1 + axes, dtype=cov.dtype)))
