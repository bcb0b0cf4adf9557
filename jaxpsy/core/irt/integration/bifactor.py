"""A general trait and specific ones, of which an item has at most one.

Given the general trait the specific ones are independent, so each is a sum of its own (Gibbons
and Hedeker, 1992), and the cost is linear in their number.
"""

from itertools import islice
from typing import Annotated

import jax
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
)
from jaxpsy.core.irt.integration.points import log_evidence
from jaxpsy.core.irt.integration.polynomials import centred_products, joint_polynomials, polynomials
from jaxpsy.core.irt.people import Indicators, Table
from jaxpsy.core.population import Population, log_density_at
from jaxpsy.numerics.kernels import kernel
from jaxpsy.numerics.quadrature import Rule

_DEGREE = 5


class Bifactor(Integrator):
    """Each specific trait has an axis, whose nodes pair the general trait's with its own.

    Args:
        general: Even nodes.
        standard: A rule for a standard normal.
        specific: The specific traits, which are independent.
    """

    name = "bifactor"

    def __init__(self, general: ndarray, standard: Rule, specific: Population) -> None:
        self._general, self._log_weights = general, np.log(standard.weights)
        self._specific = specific.mean[:, None] + specific.sd[:, None] * standard.nodes
        axes, self.width = len(self._specific), len(general) * len(standard.nodes)
        self.points = np.zeros((axes, 1 + axes, self.width))
        self.points[:, 0] = np.repeat(general, len(standard.nodes))
        self.points[range(axes), range(1, 1 + axes)] = np.tile(self._specific, len(general))
        self.rows = rows_at_once(self.width, 128)

    @property
    def own_points(self) -> ndarray:
        return self.points[:, :1] * (np.arange(len(self.points)) == 0)[:, None, None]

    def expect(
        self, table: Table, answers: Indicators, priors: Priors, weights: ndarray
    ) -> Expected:
        evidence, general, given = self._posteriors(table, answers, priors)
        general = general * weights.astype(general.dtype)[:, None]
        marginals = np.empty((len(given), len(weights), self.width), general.dtype)
        for joint, own in zip(marginals, given, strict=True):
            np.multiply(own, general[..., None], out=joint.reshape(own.shape))
        totals = np.ones(len(weights), general.dtype) @ marginals
        second = general.sum(axis=0) @ self._general**2
        return Expected(weights @ evidence, marginals, totals, second.reshape(1, 1))

    def score(self, table: Table, answers: Indicators, priors: Priors) -> Scored:
        _, general, given = self._posteriors(table, answers, priors)
        pairs = list(zip(given, self._specific, strict=True))
        means = [np.broadcast_to(self._general, general.shape), *(own @ at for own, at in pairs)]
        spreads = [own @ at**2 - (own @ at) ** 2 for own, at in pairs]
        offsets = np.stack(means, axis=1)
        theta = np.vecdot(offsets, general[:, None])
        offsets -= theta[..., None]
        cov, specific = offsets * general[:, None] @ offsets.mT, range(1, len(means))
        cov[:, specific, specific] += np.vecdot(np.stack(spreads, axis=1), general[:, None])
        return Scored(Posterior(theta.astype(general.dtype), cov.astype(general.dtype)))

    def missing(
        self,
        table: Table,
        answers: Indicators,
        priors: Priors,
        weights: ndarray,
        scores: CompleteScores,
    ) -> ndarray:
        """Scores on different axes covary only through the general trait."""
        _, general, given = self._posteriors(table, answers, priors)
        root, people = np.sqrt(weights, dtype=general.dtype)[:, None], len(weights)
        basis = np.stack(list(islice(polynomials(general), _DEGREE))) * root
        parts = [
            scores.of_items(axis, (basis[..., None] * own).reshape(_DEGREE, people, -1))
            for axis, own in enumerate(given)
        ]
        products = [centred_products(one, self._general[None], priors.own_means()) for one in basis]
        terms = np.concatenate([*parts, scores.of_population(np.stack(products))], axis=2)
        total = np.tensordot(terms, terms, ((0, 1), (0, 1)))
        ends = np.cumsum([0, *(part.shape[2] for part in parts)])
        for axis, own in enumerate(given):
            joint = (own * general[..., None]).reshape(people, -1).astype(float)
            within = joint_polynomials(joint, self.points[axis, [0, 1 + axis]]) * root
            terms, block = (
                scores.of_items(axis, within.astype(root.dtype)),
                slice(*ends[axis : axis + 2]),
            )
            total[block, block] = np.tensordot(terms, terms, ((0, 1), (0, 1)))
        return total

    def _posteriors(
        self, table: Table, answers: Indicators, priors: Priors
    ) -> tuple[
        ndarray,
        Annotated[ndarray, "people general"],
        list[Annotated[ndarray, "people general specific"]],
    ]:
        """The log evidence, the general trait's posterior, and each specific one's given that."""
        people, nodes, dtype = answers[0].shape[0], self._general, table.base.dtype
        logliks = self.logliks(table, answers, priors).reshape(
            len(table.odds), self.rows, len(nodes), -1
        )
        bases = (table.base.reshape(len(logliks), len(nodes), -1) + self._log_weights).astype(dtype)
        inner = [_last_axis(*axis) for axis in zip(logliks, bases, strict=True)]
        prior = Population(priors.shared.mean[:1], cov=priors.shared.cov[:1, :1])
        log_prior = log_density_at(nodes[None], prior) + np.log(nodes[1] - nodes[0])
        evidence, general = _last_axis(
            sum(np.asarray(each) for each, _ in inner), log_prior.astype(dtype)
        )
        given = [np.asarray(own)[:people] for _, own in inner]
        return np.asarray(evidence)[:people], np.asarray(general)[:people], given


@kernel
def _last_axis(logliks: Array, log_weights: Array) -> tuple[Array, Array]:
    """The log evidence over the last axis, and its gradient, which is the posterior there."""
    each, back = jax.vjp(lambda logliks: log_evidence(logliks, log_weights), logliks)
    return each, back(jax.numpy.ones_like(each))[0]
