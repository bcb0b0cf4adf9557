"""Passes over groups that each have their own copy of every item.

Nobody answers another group's copies, so a pass takes one group at a time, on its own items and
under its own prior. That leaves out of the products what would only be zeros.
"""

from collections.abc import Iterator, Sequence
from typing import Annotated

import numpy as np
from jax.typing import DTypeLike
from numpy import ndarray

from jaxpsy.core.irt.complete_data import CompleteData, PopulationScores, Scores
from jaxpsy.core.irt.e_step import Integrand, Passes, Sums, e_step
from jaxpsy.core.irt.expectations import Expectations, Point
from jaxpsy.core.irt.integration.integrator import Integrator
from jaxpsy.core.irt.missing_information import total_missing
from jaxpsy.core.irt.people import Table
from jaxpsy.core.irt.populations import Moments, Normals
from jaxpsy.core.irt.problem import Problem


class GroupExpectations(Expectations):
    """The E-steps of a problem `with_copies`, of one trait.

    Args:
        problem: With the copies, group by group.
        passes: Over everyone and all the copies. They say how many nodes are needed.
        groups: Each group's passes, over one copy.
    """

    def __init__(self, problem: Problem, passes: Passes, groups: Sequence[Passes]) -> None:
        self.problem = problem
        self.passes = passes
        self.groups = groups
        self.sufficient = None

    def at(self, vector: ndarray, integrator: Integrator, dtype: DTypeLike = np.float64) -> Point:
        log_probs, normals = self._at(vector, integrator)
        integrands = self._integrands(log_probs.astype(dtype, copy=False), normals, integrator)
        found = [e_step(*pair) for pair in integrands]
        counts = np.vstack(
            [own.layout.counts(sums.gradient) for own, sums in zip(self.groups, found, strict=True)]
        )
        layout, totals = self.passes.layout, sum(sums.gradient.base for sums in found)
        moments = Moments(*map(np.concatenate, zip(*(sums.moments for sums in found), strict=True)))
        gradient = Table([counts[layout.cells[0]]], totals)
        sums = Sums(np.sum([sums.loglik for sums in found]), gradient, moments)
        integrand = Integrand(layout.table(log_probs), normals, integrator)
        return Point(vector, integrand, sums, counts)

    def information(self, point: Point) -> Annotated[ndarray, "estimated estimated"]:
        """The observed information in every copy's entries, as if none were tied."""
        data = CompleteData(self.problem, point, self.passes.layout)
        (table,), (owners,), population, _ = data.scores(np.float64)
        count, total = len(self.groups), data.information()
        copy, item = np.divmod(owners, len(self.problem.items) // count)
        # The population's entries are each group's mean, and then each group's spread.
        whose = np.append(copy, np.flatnonzero(population.estimated) % count)
        integrator = point.integrand.integrator
        integrands = self._integrands(*self._at(point.vector, integrator), integrator)
        for group, (own, integrand) in enumerate(integrands):
            of_population = PopulationScores(
                integrand.population,
                population.coefficients[group : group + 1],
                population.estimated[group::count],
            )
            mine, places = copy == group, np.flatnonzero(whose == group)
            scores = Scores([np.ascontiguousarray(table[..., mine])], [item[mine]], of_population)
            total[np.ix_(places, places)] -= total_missing(own, integrand, scores)
        return total

    def _at(
        self, vector: ndarray, integrator: Integrator
    ) -> tuple[Annotated[ndarray, "cells nodes"], Normals]:
        values, normals = self.problem.unpack(vector)
        (log_probs,) = self.problem.items.curves(
            values, integrator.points, self.passes.layout.axes, 1
        )
        return log_probs, normals

    def _integrands(
        self, log_probs: ndarray, whole: Normals, integrator: Integrator
    ) -> Iterator[tuple[Passes, Integrand]]:
        for k, part in enumerate(np.split(log_probs, len(self.groups))):
            normals = whole._replace(means=whole.means[k : k + 1], cov=whole.cov[k : k + 1])
            yield self.groups[k], Integrand(self.groups[k].layout.table(part), normals, integrator)
