"""What a survey's design does to likelihood-ratio tests of DIF, from each unit's scores.

Twice the gain in a weighted log-likelihood is, in large samples, the squared length of the
whitened efficient score. So it takes Rao and Scott's corrections, as Lumley and Scott (2014) show.
"""

from typing import Annotated

import numpy as np
from numpy import ndarray

from jaxpsy.core.irt.complete_data import CompleteData, Scores
from jaxpsy.core.irt.covariance import pooled
from jaxpsy.core.irt.e_step import Integrand, Passes
from jaxpsy.core.irt.people import Chunk
from jaxpsy.core.review.rao_scott import Correction, Membership, Totals
from jaxpsy.core.review.refits import Apart, Fit, Refits
from jaxpsy.core.sampling import totals_by
from jaxpsy.numerics.chunking import added
from jaxpsy.numerics.linear import modified_inverse


class DesignScores:
    """The sampling units' scores in the models of `refits`.

    Args:
        refits: The models.
        passes: Over everyone and all the copies, with each person's unit as their cluster.
        units: The same units.
        design_df: What each group's comparison with the reference has at most, or NaN.
    """

    def __init__(
        self,
        refits: Refits,
        passes: Passes,
        units: Membership,
        design_df: Annotated[ndarray, "groups"],
    ) -> None:
        self._refits = refits
        self._passes = passes
        self._units = units
        self.design_df = design_df
        self._found: dict[bytes, tuple[Totals, ndarray]] = {}

    def correction(self, near: Fit, tied: Apart, loose: Apart) -> Correction:
        """For setting `loose` free in the model `tied`, from the scores at a fit near both."""
        refits = self._refits
        totals, information = self._at(near)
        owners = refits.problem.items.owners[: len(refits.own)]
        own = np.searchsorted(refits.entries, np.flatnonzero(loose[:, owners] & refits.own))
        unknowns = refits._unknowns(tied)
        crossed = pooled(information, unknowns, [1])
        explained = modified_inverse(pooled(crossed, unknowns, [0])) @ crossed[own].T
        efficient = totals[:, own] - pooled(totals, unknowns, [1]) @ explained
        left = information[np.ix_(own, own)] - crossed[own] @ explained
        values, vectors = np.linalg.eigh(modified_inverse(left))
        most_df = np.fmax.reduce(self.design_df[loose.any(axis=1)])
        units = self._units._replace(most_df=most_df)
        return units.correction(efficient @ vectors * np.sqrt(values.clip(0)), len(own))

    def covariance(self, fit: Fit) -> Annotated[ndarray, "estimated estimated"]:
        """The sandwich."""
        rows = self._units.deviations(self._totals(fit)) @ self._refits.covariance(fit)
        return rows.T @ rows

    def _at(self, fit: Fit) -> tuple[Totals, ndarray]:
        if (key := fit.apart.tobytes()) not in self._found:
            self._found = {key: (self._totals(fit), self._refits.information(fit.vector))}
        return self._found[key]

    def _totals(self, fit: Fit) -> Totals:
        point = self._refits._expect(fit.vector)
        scores = CompleteData(self._refits.problem, point, self._passes.layout).scores(np.float64)
        return self._passes.total(_by_unit, point.integrand, scores, len(self._units.stratum))


def _by_unit(chunk: Chunk, integrand: Integrand, scores: Scores, count: int) -> Totals:
    table, _, integrator = integrand
    return added(
        totals_by(
            integrator.mean_scores(table, answers, priors, people.weighing(), scores.of(people)),
            np.asarray(people.cluster),
            count,
        )
        for people, answers, priors in integrand.parts(chunk)
    )
