"""The way from a start to a maximum, by BFGS on nodes that follow the estimates."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxpsy.api.estimation.integral import MANY_PEOPLE, Integral
from jaxpsy.api.estimation.model import Program
from jaxpsy.numerics import quasi_newton
from jaxpsy.numerics.compiling import LIGHT_OPTIONS
from jaxpsy.numerics.kernels import bucket, kernel, padded
from jaxpsy.numerics.quasi_newton import Dense, Limited
from jaxpsy.numerics.solver import State, Status, Stopping

# Past this many parameters, BFGS keeps a few steps in place of a matrix.
MOST_DENSE = 2048
_MOST_ROUNDS = 8
_REHEARSAL_STEPS = 50
_MOST_DISAPPOINTMENTS = 8
# A climb ends once a step gains, and the next promises, less than this share of the log-likelihood.
_GAIN = 1e-11
# Points around the modes leave a far larger error than this gain, in the log-likelihood's units.
_GAIN_ON_POINTS = 1e-5
# Where a pass is dear, it is enough to come within this share of a standard error.
_NEAR = 0.002
_MOST_GAIN = 4e-4


class Height(NamedTuple):
    """The log-likelihood plus the log prior, its gradient, and the rule's survey."""

    value: float
    gradient: np.ndarray
    survey: Any


@dataclass(frozen=True)
class Objective:
    """An integral and a prior, as functions of the free vector.

    Attributes:
        share: Of the sample's weight, where the integral is over only some of the people.
    """

    integral: Integral
    prior: Program | None = None
    share: float = 1.0

    def at(self, free: np.ndarray) -> Height:
        value, gradient, survey, _ = self.integral.slope(free)
        value = value / self.share
        gradient = gradient / self.share
        if self.prior is None:
            return Height(float(value), gradient, survey)
        log_prior, pull = jax.device_get(_prior_slope(self.prior, free))
        return Height(float(value + log_prior), gradient + pull, survey)

    def placed(self, free: np.ndarray) -> Objective:
        return replace(self, integral=self.integral.placed(free))

    def followed(self, free: np.ndarray) -> tuple[Objective, Height]:
        """The height at a point, on nodes that are placed anew if they don't suit it."""
        height = self.at(free)
        if self.integral.suits(height.survey):
            return self, height
        objective = self.placed(free)
        return objective, objective.at(free)

    def prior_hessian(self, free: np.ndarray) -> np.ndarray | float:
        return 0.0 if self.prior is None else np.asarray(_prior_hessian(self.prior, free))


class Summit(NamedTuple):
    """Where a climb ended.

    Attributes:
        objective: With the nodes that it ended on.
        cov: What the solver learnt of the estimates' covariance, if anything.
    """

    free: np.ndarray
    value: float
    status: Status
    steps: int
    objective: Objective
    cov: np.ndarray | None = None


def rehearsed(start: Summit, done: Callable[[int], None]) -> Summit:
    """Where there are many people, take the first steps and learn the curvature on a few."""
    thinned = start.objective.integral.thinned()
    if thinned is None:
        return start
    draft = Objective(thinned[0], start.objective.prior, thinned[1])
    reached = _climb(start._replace(objective=draft), _REHEARSAL_STEPS, done)
    objective, height = start.objective.followed(reached.free)
    if not height.value > start.value:  # those people were unlike the rest
        return start
    return start._replace(
        free=reached.free, value=height.value, objective=objective, cov=reached.cov
    )


def ascend(start: Summit, max_steps: int, done: Callable[[int], None]) -> Summit:
    """Climb; then place the nodes at the top and climb again, until that changes nothing."""
    summit = start
    for _ in range(_MOST_ROUNDS):
        before = summit
        summit = _climb(summit, max_steps, done)
        if summit.status in (Status.MAX_STEPS, Status.DIVERGED):
            return summit
        objective = summit.objective.placed(summit.free)
        settled = objective.integral.rule is summit.objective.integral.rule
        settled &= summit.status == Status.CONVERGED or summit.steps <= before.steps + 1
        if settled:
            return summit
        summit = summit._replace(objective=objective, value=objective.at(summit.free).value)
    return summit


def _climb(start: Summit, max_steps: int, done: Callable[[int], None]) -> Summit:
    """One run of BFGS. Its loss is an average person's, so that its first step has a fair size."""
    size = len(start.free)
    people = start.objective.integral.sample.weights.sum()
    room = bucket(size, 64, steps=1 if size <= 256 else 4)
    stopping = Stopping(max(max_steps - start.steps, 1), parameters=1e-10)
    state = quasi_newton.start_at(padded(start.free, room), _first_inverse(start, people, room))
    summit = start._replace(value=-np.inf, status=Status.RUNNING)
    trial = start.free
    steps = -1
    disappointments = 0
    while summit.status == Status.RUNNING:
        objective, height = _tried(summit, trial)
        told = _tell(
            state,
            np.float64(-height.value / people),
            padded(-height.gradient / people, room),
            stopping,
        )
        state = told[0]
        solution, trial, promise = jax.device_get((state.solution, *told[1:]))
        trial = trial[:size]
        if solution.steps == steps:
            # Trials that keep failing on their own nodes show that the grid flatters this point.
            disappointments += objective is not summit.objective
            if disappointments == _MOST_DISAPPOINTMENTS:
                summit = summit._replace(status=Status.STALLED)
            continue
        steps = int(solution.steps)
        done(1)
        value = -float(solution.loss) * people
        enough = _negligible_gain(objective.integral, value, size)
        status = Status(int(solution.status))
        if status != Status.DIVERGED and max(value - summit.value, promise * people) < enough:
            status = Status.CONVERGED
        summit = Summit(solution.params[:size], value, status, start.steps + steps, objective)
    inverse = state.memory.inverse_hessian
    if isinstance(inverse, Dense):
        return summit._replace(cov=np.asarray(inverse.matrix)[:size, :size] / people)
    return summit


def _negligible_gain(integral: Integral, value: float, parameters: int) -> float:
    gain = _GAIN * (100 + abs(value)) if integral.rule.shared else _GAIN_ON_POINTS
    if len(integral.sample) < MANY_PEOPLE:
        return gain
    return max(gain, min(parameters * _NEAR**2 / 2, _MOST_GAIN))


def _tried(summit: Summit, trial: np.ndarray) -> tuple[Objective, Height]:
    """A trial that seems better is tried again on its own nodes, lest it be their error."""
    objective = summit.objective
    height = objective.at(trial)
    # A rehearsal keeps its nodes, since everyone's likelihood judges where it ends.
    promising = summit.value < height.value < np.inf and objective.share == 1
    if promising and not objective.integral.suits(height.survey):
        objective = objective.placed(trial)
        height = objective.at(trial)
    return objective, height


def _first_inverse(start: Summit, people: float, room: int) -> Dense | Limited:
    if room > MOST_DENSE:
        return Limited.empty(np.zeros(room))  # type: ignore[arg-type]
    matrix = np.eye(room)
    if start.cov is not None:
        matrix[: len(start.cov), : len(start.cov)] = start.cov * people
    return Dense(matrix)  # type: ignore[arg-type]


@kernel(light=True)
def _tell(
    state: State, loss: Array, gradient: Array, stopping: Stopping
) -> tuple[State, Array, Array]:
    """The solver's next state, its next trial, and the fall in the loss that it expects."""
    state = quasi_newton.tell(state, loss, gradient, stopping)
    promise = -(state.memory.gradient * state.memory.direction).sum() / 2
    return state, quasi_newton.trial(state), promise


@functools.partial(jax.jit, compiler_options=LIGHT_OPTIONS)
def _prior_slope(prior: Program, free: Array) -> tuple[Array, Array]:
    return jax.value_and_grad(lambda free: prior(free)[0])(free)


@functools.partial(jax.jit, compiler_options=LIGHT_OPTIONS)
def _prior_hessian(prior: Program, free: Array) -> Array:
    return jax.hessian(lambda free: prior(free)[0])(free)
