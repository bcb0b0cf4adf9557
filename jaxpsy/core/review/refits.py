"""One test in several groups, refitted with some items' parameters set free in some groups.

Every group has its own copy of every item, so each model is only a set of ties. The joint fit's
observed information in all the copies is worked out once and serves every refit, which starts
from the joint fit and so needs only a pass or two over the people.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Annotated, NamedTuple

import numpy as np
from numpy import ndarray

from jaxpsy.core.irt import normal_density
from jaxpsy.core.irt.covariance import pooled
from jaxpsy.core.irt.e_step import Passes
from jaxpsy.core.irt.em import Ascent, Options
from jaxpsy.core.irt.expectations import Point
from jaxpsy.core.irt.m_step import tasks_for
from jaxpsy.core.irt.people import Copies
from jaxpsy.core.irt.problem import HELD, Problem
from jaxpsy.core.irt.tiles import TiledItems
from jaxpsy.core.review.group_passes import GroupExpectations
from jaxpsy.numerics.linear import modified_inverse
from jaxpsy.numerics.quasi_newton import bfgs_update
from jaxpsy.numerics.solver import Status

# Which items have parameters of their own in which groups. The reference's row is all false.
Apart = Annotated[ndarray, "groups items"]

# What is left to gain, in χ², when the last step is taken on trust.
_TOLERANCE = 0.005
_MOST_PASSES = 30
_LONGEST_STEP = 1.0


class Fit(NamedTuple):
    """A model's best vector, its negative log-likelihood with penalties, and the gradient."""

    apart: Apart
    vector: ndarray
    loss: float
    gradient: Annotated[ndarray, "estimated"]
    converged: bool = True


def with_copies(problem: Problem, groups: int) -> tuple[Problem, Copies]:
    """A copy of the items for each group, all tied, with each prior counted once."""
    items, start = problem.items, problem.population.start
    group, column = np.divmod(np.arange(groups * len(items)), len(items))
    start = start._replace(means=start.means.repeat(groups, 0), cov=start.cov.repeat(groups, 0))
    copied = Problem(
        TiledItems(
            [*items.families] * groups, [*items.categories] * groups, [*items.traits] * groups
        ),
        np.tile(problem.values, groups),
        np.tile(problem.labels, groups),
        np.tile(problem.direct, groups),
        [*problem.priors, *[None] * (groups - 1) * len(problem.values)],
        np.tile(problem.divisors, groups),
        dataclasses.replace(problem.population, start=start),
    )
    return copied, Copies(column, group)


class Refits:
    """The models of a problem `with_copies`. Calling it gives one's `Fit`.

    `passes` and `groups` are those of `GroupExpectations`.

    Attributes:
        joint: The fit in which every item is the same in every group.
        scores: What each cell counts for in an expected score.
        own: Which of the first copy's entries a group can have for itself. Those that items
            share, and those with a prior or a bound, stay common to the groups.
        sizes: Their number, for each item.
    """

    def __init__(
        self,
        problem: Problem,
        passes: Passes,
        groups: Sequence[Passes],
        scores: ndarray,
        done: Callable[[int], None] | None = None,
    ) -> None:
        self.problem, self.scores, self._done = problem, scores, done
        self._groups = len(problem.population.start.means)
        first = slice(len(problem.values) // self._groups)
        labels, self._owners = problem.labels[first], problem.items.owners[first]
        self.own = (labels != HELD) & (np.bincount(labels + 1)[labels + 1] == 1)
        self.own &= (problem.kinds[first] != "bound") & (problem.prior_numbers[first, 0] == 0)
        self.sizes = np.bincount(self._owners, self.own).astype(int)
        self._expectations = GroupExpectations(problem, passes, groups)
        self._ascent = Ascent(self._expectations, Options(tolerance=1e-3), done).run()
        points, axes = self._ascent.integrator.points, passes.layout.axes
        self._tasks = tasks_for(problem, problem.labels, points, axes)
        self.entries = np.flatnonzero(problem.unknowns != HELD)
        self._fits: dict[bytes, Fit] = {}
        nowhere, vector = np.zeros((self._groups, len(self.sizes)), bool), self._ascent.vector
        self._information = self._expectations.information(point := self._expect(vector))
        self.joint = self(nowhere, Fit(nowhere, vector, *self._loss_at(point)))

    def __call__(self, apart: Apart, near: Fit) -> Fit:
        if (key := apart.tobytes()) not in self._fits:
            self._fits[key] = self._quasi_newton(apart, near) or self._em(apart, near)
        return self._fits[key]

    def centre_on(self, fit: Fit) -> None:
        """Later refits take their first curvature from this one."""
        self._information = self.information(fit.vector)

    def information(self, vector: ndarray) -> Annotated[ndarray, "estimated estimated"]:
        """The observed information in every copy's entries, as if none were tied."""
        return self._expectations.information(self._expect(vector))

    def covariance(self, fit: Fit) -> Annotated[ndarray, "estimated estimated"]:
        unknowns = self._unknowns(fit.apart)
        inverse = modified_inverse(pooled(self.information(fit.vector), unknowns))
        return inverse[np.ix_(unknowns, unknowns)]

    def score_test(self, fit: Fit, candidates: Apart) -> Annotated[ndarray, "items"]:
        """Rao's χ² for setting each item free in its candidate groups, with no pass at all."""
        unknowns = self._unknowns(fit.apart)
        crossed = pooled(self._information, unknowns, [1])
        explained = crossed @ modified_inverse(pooled(crossed, unknowns, [0]))
        loose = np.flatnonzero(candidates[:, self._owners] & self.own)
        places, owners = (
            np.searchsorted(self.entries, loose),
            np.tile(self._owners, self._groups)[loose],
        )
        found = np.zeros(len(self.sizes))
        for item in np.unique(owners):
            own = places[owners == item]
            left = self._information[np.ix_(own, own)] - explained[own] @ crossed[own].T
            found[item] = fit.gradient[own] @ modified_inverse(left) @ fit.gradient[own]
        return found

    def _labels(self, apart: Apart) -> ndarray:
        loose = (apart[:, self._owners] & self.own).ravel()
        return np.where(loose, np.arange(len(loose)), self.problem.labels)

    def _unknowns(self, apart: Apart) -> Annotated[ndarray, "estimated"]:
        return dataclasses.replace(self.problem, labels=self._labels(apart)).unknowns[self.entries]

    def _evaluate(self, vector: ndarray) -> tuple[float, ndarray]:
        if self._done is not None:
            self._done(1)
        return self._loss_at(self._expect(vector))

    def _loss_at(self, point: Point) -> tuple[float, ndarray]:
        """The loss, and its gradient, which by Fisher's identity is that of the M-step's loss."""
        population, (free, entries) = self.problem.population, self.problem.split(point.vector)
        free, counts = np.append(free, 0), np.vstack([point.counts, 0 * point.counts[:1]])
        loss, of_items = -float(point.sums.loglik), np.zeros(len(free))
        for task in self._tasks:
            found = task.curvature(free, counts)
            loss, of_items[task.entries] = loss + found.penalty.sum(), found.gradient
        of_groups, (first, second) = [], point.sums.moments
        for k, spread in enumerate(population.split(entries)[2]):
            sums = np.block([[population.gram[k], first[k]], [first[k], second[k]]])
            of_groups.append(np.asarray(normal_density.derivatives(spread, sums).gradient))
        return loss, np.append(of_items[:-1], np.transpose(of_groups))[self.entries]

    def _tied(self, vector: ndarray, unknowns: ndarray) -> ndarray:
        """Entries that are one unknown go to their mean."""
        tied, sums = vector.copy(), np.bincount(unknowns, vector[self.entries])
        tied[self.entries] = (sums / np.bincount(unknowns))[unknowns]
        return tied

    def _quasi_newton(self, apart: Apart, near: Fit) -> Fit | None:
        """BFGS from the shared information; None if it doesn't soon get there."""
        unknowns, (_, vector, loss, gradient, _) = self._unknowns(apart), near
        inverse = modified_inverse(pooled(self._information, unknowns))

        def moved(vector: ndarray, step: ndarray) -> ndarray:
            vector = vector.copy()
            vector[self.entries] += step[unknowns]
            return vector

        if (near.apart & ~apart).any():  # to the best of the quadratic that the new ties allow
            vector = self._tied(near.vector, unknowns)
            pull = self._information @ (near.vector - vector)[self.entries] - gradient
            vector = moved(vector, (inverse @ np.bincount(unknowns, pull)).clip(-1, 1))
            loss, gradient = self._evaluate(vector)
        share = 1.0
        for _ in range(_MOST_PASSES):
            slopes = np.bincount(unknowns, gradient)
            step = -inverse @ slopes
            if not np.isfinite(gain := -slopes @ step):
                break
            if gain < _TOLERANCE and abs(step).max() < _LONGEST_STEP / 10:
                gradient = gradient + self._information @ step[unknowns]
                return Fit(apart, moved(vector, step), loss - gain / 2, gradient)
            step *= share * min(1, _LONGEST_STEP / abs(step).max())
            with np.errstate(all="ignore"):
                trial_loss, trial_gradient = self._evaluate(trial := moved(vector, step))
            if not trial_loss <= loss:
                share /= 3
                continue
            change = np.bincount(unknowns, trial_gradient) - slopes
            if step @ change > 0:
                inverse = bfgs_update(inverse, step, change)
            vector, loss, gradient, share = trial, trial_loss, trial_gradient, 1.0
        return None

    def _expect(self, vector: ndarray) -> Point:
        return self._expectations.at(vector, self._ascent.integrator)

    def _em(self, apart: Apart, near: Fit) -> Fit:
        values, normals = self.problem.unpack(self._tied(near.vector, self._unknowns(apart)))
        population = dataclasses.replace(self.problem.population, start=normals)
        problem = dataclasses.replace(
            self.problem, values=values, labels=self._labels(apart), population=population
        )
        passes, groups = self._expectations.passes, self._expectations.groups
        expectations = GroupExpectations(problem, passes, groups)
        found = Ascent(expectations, Options(500, 1e-5), self._done).run()
        converged = found.status == Status.CONVERGED
        return Fit(apart, found.vector, *self._evaluate(found.vector), converged)
