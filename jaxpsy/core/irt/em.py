"""Calibration by EM, in stretches on nodes that follow the estimates."""

from collections.abc import Callable
from typing import Annotated, Any, NamedTuple, Self

import numpy as np
from numpy import ndarray

from jaxpsy.core.irt.e_step import Integrand, Passes, Sums, expectation, loglik_correction
from jaxpsy.core.irt.integration.choice import for_calibration, on_even_nodes
from jaxpsy.core.irt.integration.integrator import Integrator
from jaxpsy.core.irt.m_step import MStep
from jaxpsy.core.irt.nodes import SPAN, Survey, survey_within
from jaxpsy.core.irt.populations import Normals
from jaxpsy.core.irt.problem import HELD, Problem
from jaxpsy.core.population import Population
from jaxpsy.numerics.accelerated_em import em
from jaxpsy.numerics.kernels import bucket, padded
from jaxpsy.numerics.solver import Status, Stopping

_MOST_GRIDS = 16
# Nodes are kept while their spacing is within this factor of what the estimates ask for,
_LEEWAY = 1.15
# and while they reach this many standard deviations from the mean.
_LEAST_REACH = SPAN - 0.4
# A stretch is cut short once they reach only this many, or lie this many apart.
_OUTGROWN, _TOO_SPARSE = 3.6, 1.3
_DRAFT_STEPS = 200
_FLOAT32_STEP = 1e-7  # rounding in a parameter, for each item that a person answers
# In logits per standard deviation, slopes that are all below this are none.
_FLAT = 0.02


class Options(NamedTuple):
    """How EM runs.

    Attributes:
        max_passes: Over the data.
        tolerance: The relative change in parameters at which to stop, or None for the usual.
        rule: "auto", "grid" or "ep".
        dtypes: That of most passes, and that of the last ones.
        sd_limits: EM ends where the reference group's standard deviation leaves these.
    """

    max_passes: int = 2000
    tolerance: float | None = None
    rule: str = "auto"
    dtypes: tuple[Any, Any] = (np.float64, np.float64)
    sd_limits: Annotated[Any, "2 traits"] = (0, np.inf)


class Point(NamedTuple):
    """A vector, and what an E-step found there."""

    vector: ndarray
    integrand: Integrand
    sums: Sums
    counts: Annotated[ndarray, "cells nodes"]


class _Outgrown(Exception):
    """The population has moved off the nodes, or between them."""


class Ascent:
    """Where EM stands. `run` takes it to the end.

    Attributes:
        point: The best so far; there is none if the start has no finite likelihood.
        status: `DIVERGED` means that a variance left its limits.
        history: The objective at each point that the last stretch accepted.
        flat: The traits whose slopes all ended at 0, which is no maximum.
    """

    point: Point

    def __init__(
        self,
        problem: Problem,
        passes: Passes,
        options: Options,
        done: Callable[[int], None] | None = None,
    ) -> None:
        self.problem, self.passes, self.options, self._done = problem, passes, options, done
        self.vector, self.status, self.iterations = problem.start(), Status.RUNNING, 0
        self.history: list[float] = []
        self.flat = np.zeros(len(problem.population.free_means), bool)
        self._fixed_nodes = getattr(problem.population, "nodes", None)
        self._place_nodes(self._survey())

    def run(self) -> Self:
        self._climb()
        if self.history and (flat := self._flat_traits()).any() and self._passes_left:
            # With no slopes at all EM stands still, though the likelihood rises along the items'
            # first principal direction. From a little way along it, there is no way back.
            problem, size = self.problem, len(self.problem.values)
            slopes = (problem.kinds == "slope") & flat[problem.items.trait[problem.items.owners]]
            self.vector[:size][slopes] = 0.2 * problem.values[slopes]
            self._climb()
        if self.history:
            self.flat = self._flat_traits()
        if self.flat.any() and self.status == Status.CONVERGED:
            self.status = Status.STALLED
        return self

    def loglik(self) -> float:
        """The best there is at the end, without priors."""
        loglik, integrand = float(self.point.sums.loglik), self.point.integrand
        if self.integrator.name == "ep":
            loglik += float(self.passes.total(loglik_correction, integrand))
        return loglik

    def expect(self, vector: ndarray, dtype: Any = np.float64) -> Point:
        """One pass over the people."""
        layout, (values, population) = self.passes.layout, self.problem.unpack(vector)
        (log_probs,) = self.problem.items.curves(values, self.integrator.points, layout.axes, 1)
        integrand = Integrand(layout.table(log_probs).astype(dtype), population, self.integrator)
        sums = self.passes.total(expectation, integrand)
        return Point(vector, integrand, sums, layout.counts(sums.gradient))

    @property
    def _passes_left(self) -> int:
        return max(self.options.max_passes - self.iterations, 0)

    def _climb(self) -> None:
        early, last = self.options.dtypes
        for left in reversed(range(_MOST_GRIDS)):
            self._stretch(early, draft=early != last, watch=bool(left))
            if not self.history:
                return
            # A prior that has narrowed past the nodes is likely to go on narrowing.
            found = self._survey(3 if self.status == Status.RUNNING else 1)
            suitable = self.status != Status.RUNNING and self._nodes_suit(found)
            if suitable or not left or not self._passes_left or self.status == Status.DIVERGED:
                break
            self._place_nodes(found)
        precise = self.point.integrand.table.base.dtype == last and self.status == Status.CONVERGED
        if early != last and not (
            precise and self._stopping(early, True)[0][1] == self._stopping(last, False)[0][1]
        ):
            self._stretch(last, watch=self.status == Status.DIVERGED)
        if self.status == Status.STALLED and self._passes_left:
            # Expansion is exact for the integral, not for its grid; plain EM always climbs.
            self._stretch(last, expand=False)
        if not suitable and self.status == Status.CONVERGED:
            self.status = Status.STALLED

    def _stretch(
        self, dtype: Any, *, draft: bool = False, expand: bool = True, watch: bool = False
    ) -> None:
        problem, size, latest = self.problem, len(self.vector), list[Point]()
        maximise = MStep(problem, self.integrator.points, self.passes.layout.axes, expand)
        room, (stopping, noise) = bucket(size, 512), self._stopping(dtype, draft)
        steps = [0.0, 0.0]

        def update(trial: Any) -> tuple[float, ndarray]:
            vector = np.array(trial)[:size]
            self.iterations += 1
            # Where the steps foretell that a draft's next pass is its last, it is made in full.
            last = draft and 0 < steps[-1] ** 2 < stopping.parameters * steps[-2] / 2
            if self._done is not None:
                self._done(1)
            try:
                with np.errstate(all="ignore"):
                    latest[:] = [
                        point := self.expect(vector, self.options.dtypes[1] if last else dtype)
                    ]
                    after, penalty = maximise(vector, point.counts, point.sums.moments)
                    penalty += problem.population.penalty(point.integrand.population)
            except np.linalg.LinAlgError:  # an extrapolation went far astray
                return np.inf, padded(vector, room)
            steps.append(np.max(abs(after - vector) / (1 + abs(vector))))
            return float(penalty - point.sums.loglik), padded(after, room)

        def accept(loss: float) -> None:
            (self.point,) = latest
            self.vector = self.point.vector
            self.history.append(-loss)
            if watch and self._fixed_nodes is None and problem.population.estimated.any():
                self._watch(self.point.integrand.population)

        self.history.clear()
        try:
            start = padded(self.vector, room)
            solution = em(
                update, start, stopping=stopping, noise=noise, compiled=False, accepted=accept
            )
        except _Outgrown as stop:
            self.status = stop.args[0] if self._passes_left else Status.MAX_STEPS
            return
        self.status = Status(int(solution.status))
        if not np.isfinite(self.history[:1]).all():
            self.history.clear()

    def _stopping(self, dtype: Any, draft: bool) -> tuple[Stopping, float]:
        """When a stretch ends, and the relative noise in its loss."""
        one_axis, approximate = self.integrator.points.shape[1] == 1, self.integrator.name == "ep"
        usual = 1e-5 if self.passes.large or approximate else 1e-7 if one_axis else 1e-6
        tolerance, steps = float(self.options.tolerance or usual), self._passes_left
        if draft:  # leave a pass for float64
            steps = min(steps - 1, _DRAFT_STEPS)
        if dtype == np.float64:
            return Stopping(steps, tolerance), 1e-10 if approximate else 1e-12
        # Don't ask for more than float32's noise allows.
        return Stopping(steps, max(tolerance, 1e-5, _FLOAT32_STEP * self.passes.longest)), 2e-6

    def _watch(self, population: Normals) -> None:
        lowest, highest = self.options.sd_limits
        sd = population.cov[0].diagonal() ** 0.5
        if np.any((sd < lowest) | (sd > highest)):
            raise _Outgrown(Status.DIVERGED)
        sparse = np.any(self._spacing[: len(sd)] ** 2 * _precision(population) > _TOO_SPARSE**2)
        if (sparse and not self._finest) or not self._reaches(population, _OUTGROWN):
            raise _Outgrown(Status.RUNNING)

    def _survey(self, narrower: float = 1) -> Survey:
        items, (values, population) = self.problem.items, self.problem.unpack(self.vector)
        if self._fixed_nodes is not None:
            return Survey(self._fixed_nodes[:1], self._fixed_nodes[-1:], np.ones(1), np.ones(1))
        ends, precision = (
            self.problem.population.ends(population),
            narrower * _precision(population),
        )
        # A bifactor model's specific traits are standard.
        specific = np.ones(max(map(max, items.traits)) + 1 - len(precision))
        low, high = np.hstack([ends, np.outer([-SPAN, SPAN], specific)])
        return survey_within(
            items, values, low, high, np.append(precision, specific), self.passes.longest
        )

    def _place_nodes(self, found: Survey) -> None:
        self.integrator: Integrator
        self.integrator, self._spacing = self._integrator(found)
        self._placed, self._correlation = (
            found,
            Population(cov=self._population().cov[0]).correlation,
        )
        self._finest = bool(np.any(self._spacing > 1.001 * found.spacing))

    def _integrator(self, found: Survey) -> tuple[Integrator, ndarray]:
        if self._fixed_nodes is not None:
            return on_even_nodes(self._fixed_nodes[None], "grid", self.passes.many), found.spacing
        cov = self._population().cov[0]
        rule, passes = self.options.rule, self.passes
        return for_calibration(self.problem.items, found, cov, rule, passes.many, passes.layout)

    def _nodes_suit(self, found: Survey) -> bool:
        if self._fixed_nodes is not None:
            return True
        population, fine = self._population(), np.all(self._spacing <= _LEEWAY * found.spacing)
        # Where a limit on the nodes holds the spacing, there are none finer to be had.
        fine = fine or np.all(
            self._spacing <= _LEEWAY * np.maximum(found.spacing, self._integrator(found)[1])
        )
        # Scattered points follow the correlations too.
        drift = abs(Population(cov=population.cov[0]).correlation - self._correlation).max()
        return bool(fine and (self.problem.items.simple or drift < 0.1)) and self._reaches(
            population, _LEAST_REACH
        )

    def _population(self) -> Normals:
        return self.problem.population.at(self.problem.split(self.vector).population)

    def _reaches(self, population: Normals, span: float) -> bool:
        low, high = self.problem.population.ends(population, span)
        return bool(
            np.all((self._placed.low[: len(low)] <= low) & (high <= self._placed.high[: len(low)]))
        )

    def _flat_traits(self) -> ndarray:
        problem, (values, population) = self.problem, self.problem.unpack(self.vector)
        traits, slopes = problem.items.trait[problem.items.owners], problem.kinds == "slope"
        slopes &= np.array([family.scaled for family in problem.items.families])[
            problem.items.owners
        ]
        steep = (problem.labels == HELD) | (
            abs(values) * population.cov[0][traits, traits] ** 0.5 > _FLAT
        )
        every = np.arange(len(self.flat))
        return np.isin(every, traits[slopes]) & ~np.isin(every, traits[slopes & steep])


def _precision(population: Normals) -> Annotated[ndarray, "traits"]:
    return np.linalg.inv(population.cov).diagonal(axis1=1, axis2=2).max(axis=0)
