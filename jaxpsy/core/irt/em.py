"""Calibration by EM, in stretches on nodes that follow the estimates."""

from collections.abc import Callable
from functools import lru_cache
from typing import Annotated, NamedTuple, Self

import numpy as np
from jax.typing import DTypeLike
from numpy import ndarray

from jaxpsy.core.irt.coarse import Coarse
from jaxpsy.core.irt.e_step import loglik_correction
from jaxpsy.core.irt.expectations import Expectations, Point
from jaxpsy.core.irt.grid import Grid
from jaxpsy.core.irt.integration.integrator import Integrator
from jaxpsy.core.irt.m_step import MStep
from jaxpsy.core.irt.problem import HELD, Problem
from jaxpsy.numerics.accelerated_em import em_on_host
from jaxpsy.numerics.solver import Status, Stopping

_MOST_GRIDS = 16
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
    dtypes: tuple[DTypeLike, DTypeLike] = (np.float64, np.float64)
    sd_limits: tuple[ndarray | float, ndarray | float] = (0, np.inf)


class _CutShort(Exception):
    """A stretch can't go on. Its argument is the `Status`."""


class Ascent:
    """Where EM stands. `run` takes it to the end.

    Args:
        expectations: The problem, and its E-steps.
        options: How it runs.
        done: Hears of each pass.

    Attributes:
        point: The best so far; there is none if the start has no finite likelihood.
        status: `DIVERGED` means that a variance left its limits.
        history: The objective at each point that the last stretch accepted.
        flat: The traits whose slopes all ended at 0, which is no maximum.
    """

    point: Point

    def __init__(
        self,
        expectations: Expectations,
        options: Options,
        done: Callable[[int], None] | None = None,
    ) -> None:
        self.expectations = expectations
        self.problem = expectations.problem
        self.passes = expectations.passes
        self.options = options
        self.vector = self.problem.start()
        self.status = Status.RUNNING
        self.iterations = 0
        self.history: list[float] = []
        self.flat = np.zeros(len(self.problem.population.free_means), bool)
        self._done = done
        self._grid = Grid(self.problem, self.passes, options.rule, self.vector)

    @property
    def integrator(self) -> Integrator:
        return self._grid.integrator

    def run(self) -> Self:
        problem = self.problem
        self._climb()
        if (
            self.history
            and (flat := _flat_traits(problem, self.vector)).any()
            and self._passes_left
        ):
            # With no slopes at all EM stands still, though the likelihood rises along the items'
            # first principal direction. From a little way along it, there is no way back.
            slopes = (problem.kinds == "slope") & flat[problem.items.trait[problem.items.owners]]
            problem.split(self.vector).items[slopes] = 0.2 * problem.values[slopes]
            self._climb()
        if self.history:
            self.flat = _flat_traits(problem, self.vector)
        if self.flat.any() and self.status == Status.CONVERGED:
            self.status = Status.STALLED
        return self

    def loglik(self) -> float:
        """The best there is at the end, without priors."""
        loglik = float(self.point.sums.loglik)
        if self.integrator.name == "ep":
            loglik += float(self.passes.total(loglik_correction, self.point.integrand))
        return loglik

    @property
    def _passes_left(self) -> int:
        return max(self.options.max_passes - self.iterations, 0)

    def _climb(self) -> None:
        early, last = self.options.dtypes
        suitable = self._follow_estimates()
        if not self.history:
            return
        precise = self.point.integrand.table.base.dtype == last and self.status == Status.CONVERGED
        if early != last and not (precise and self._tolerance(early) == self._tolerance(last)):
            self._stretch(last, watch=self.status == Status.DIVERGED)
        if self.status == Status.STALLED and self._passes_left:
            # Expansion is exact for the integral, not for its grid; plain EM always climbs.
            self._stretch(last, expand=False)
        if not suitable and self.status == Status.CONVERGED:
            self.status = Status.STALLED

    def _follow_estimates(self) -> bool:
        """Stretches on ever newer nodes. Returns whether the last suit the estimates."""
        early, last = self.options.dtypes
        for left in reversed(range(_MOST_GRIDS)):
            self._stretch(early, draft=early != last, watch=bool(left))
            if not self.history:
                break
            cut_short = self.status == Status.RUNNING
            # A prior that has narrowed past the nodes is likely to go on narrowing.
            narrower = 3 if cut_short else 1
            grid = Grid(self.problem, self.passes, self.options.rule, self.vector, narrower)
            if not cut_short and self._grid.serves_for(grid):
                return True
            if not left or not self._passes_left or self.status == Status.DIVERGED:
                break
            self._grid = grid
        return False

    def _stretch(
        self, dtype: DTypeLike, *, draft: bool = False, expand: bool = True, watch: bool = False
    ) -> None:
        """EM on the present nodes. A `draft` is in a lower precision than the last passes."""

        @lru_cache(1)
        def m_step(integrator: Integrator, coarse: Coarse | None) -> MStep:
            if coarse is None:
                return MStep(self.problem, integrator.points, self.passes.layout.axes, expand)
            return MStep(self.problem, coarse.points, coarse.layout.axes, expand)

        tolerance = self._tolerance(dtype)
        latest: list[Point] = []
        noise = self._noise(dtype)
        steps = [0.0, 0.0]

        def update(vector: ndarray) -> tuple[float, ndarray]:
            nonlocal dtype
            self.iterations += 1
            if self._done is not None:
                self._done(1)
            # Once the steps foretell that a draft's next pass is its last, it goes on in full.
            if draft and 0 < steps[-1] ** 2 < tolerance * steps[-2] / 2:
                dtype = self.options.dtypes[1]
            integrator = self._integrator_for(dtype)
            point = self.expectations.at(vector, integrator, dtype)
            latest[:] = [point]
            maximised = m_step(integrator, point.coarse)
            after, penalty = maximised(vector, point.counts, point.sums.moments)
            penalty += self.problem.population.penalty(point.integrand.population)
            steps.append(np.max(abs(after - vector) / (1 + abs(vector))))
            return float(penalty - point.sums.loglik), after

        def accept(loss: float) -> None:
            (self.point,) = latest
            self.vector = self.point.vector
            self.history.append(-loss)
            if watch and not self._grid.fixed and self.problem.population.estimated.any():
                self._watch()

        # A draft leaves a pass for float64.
        passes = min(self._passes_left - 1, _DRAFT_STEPS) if draft else self._passes_left
        stopping = Stopping(passes, tolerance)
        self.history.clear()
        try:
            _, self.status = em_on_host(update, self.vector, stopping, noise, accept)
        except _CutShort as stop:
            self.status = stop.args[0] if self._passes_left else Status.MAX_STEPS
            return
        if not np.isfinite(self.history[:1]).all():
            self.history.clear()

    def _integrator_for(self, dtype: DTypeLike) -> Integrator:
        # With a sufficient statistic or sparse answers, fewer nodes would save next to nothing.
        nodes_cost = self.expectations.sufficient is None and not self.passes.sparse
        is_draft = nodes_cost and dtype != self.options.dtypes[1]
        return self._grid.draft if is_draft else self.integrator

    def _tolerance(self, dtype: DTypeLike) -> float:
        """The relative change in parameters at which a stretch ends."""
        usual = 1e-7 if self.integrator.points.shape[1] == 1 else 1e-6
        if self.passes.large or self.integrator.name == "ep":
            usual = 1e-5
        tolerance = float(self.options.tolerance or usual)
        if dtype == np.float64:
            return tolerance
        # Don't ask for more than float32's noise allows.
        return max(tolerance, 1e-5, _FLOAT32_STEP * self.passes.longest)

    def _noise(self, dtype: DTypeLike) -> float:
        """The relative error of a pass's loss."""
        if dtype != np.float64:
            return 2e-6
        return 1e-10 if self.integrator.name == "ep" else 1e-12

    def _watch(self) -> None:
        population = self.point.integrand.population
        lowest, highest = self.options.sd_limits
        sd = population.cov[0].diagonal() ** 0.5
        if np.any((sd < lowest) | (sd > highest)):
            raise _CutShort(Status.DIVERGED)
        if self._grid.outgrown_by(population):
            raise _CutShort(Status.RUNNING)


def _flat_traits(problem: Problem, vector: ndarray) -> Annotated[ndarray, "traits"]:
    """Whether all of each trait's slopes are estimated, and next to 0."""
    items = problem.items
    values, population = problem.unpack(vector)
    traits = items.trait[items.owners]
    scaled = np.array([family.scaled for family in items.families])
    slopes = (problem.kinds == "slope") & scaled[items.owners]
    sd = population.cov[0].diagonal() ** 0.5
    steep = (problem.labels == HELD) | (abs(values) * sd[traits] > _FLAT)
    every = np.arange(len(sd))
    return np.isin(every, traits[slopes]) & ~np.isin(every, traits[slopes & steep])
