"""From a checked model to its highest maximum, and what is known there."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from jaxpsy.api.estimation import limits
from jaxpsy.api.estimation.ascent import Objective, Summit, ascend, rehearsed
from jaxpsy.api.estimation.integral import Accuracy
from jaxpsy.api.estimation.limits import Escapes
from jaxpsy.api.estimation.uncertainty import Uncertainty, information_at, invert
from jaxpsy.api.sample.design import SampleDesign
from jaxpsy.numerics.linear import modified_inverse
from jaxpsy.numerics.solver import Status

_MAX_STEPS = 2000
_MOST_RESUMPTIONS = 3
# What Newton's step may still promise at a maximum: by BFGS, and by a stochastic optimiser.
_LEFT = 1e-3
_ROUGHLY_LEFT = 0.5
# Where something has run off, whatever has less information than this went with it.
_NO_INFORMATION = 1e-4


@dataclass(frozen=True)
class Solver:
    """BFGS, or an optax optimiser on mini-batches. The options are those of `jp.estimate`."""

    optimizer: Any
    batch_size: int | None
    max_steps: int | None
    seed: int

    @property
    def stochastic(self) -> bool:
        return self.optimizer is not None or self.batch_size is not None

    @property
    def name(self) -> str:
        return "optax" if self.stochastic else "BFGS"

    @property
    def step(self) -> str:
        return "epoch" if self.stochastic else "step"

    def run(self, start: Summit, done: Callable[[int], None]) -> Summit:
        if not self.stochastic:
            start = start if start.steps else rehearsed(start, done)
            return ascend(start, self.max_steps or _MAX_STEPS, done)
        from jaxpsy.api.estimation.descent import descend

        return descend(start, self.optimizer, self.batch_size, self.max_steps, self.seed, done)


class Outcome(NamedTuple):
    """The end of a search.

    Attributes:
        uncertainty: None if the information wasn't asked for, or isn't finite.
    """

    summit: Summit
    accuracy: Accuracy
    escapes: Escapes
    uncertainty: Uncertainty | None


def scattered(first: Summit, unused: np.ndarray, random: np.random.Generator) -> Summit:
    """Another start: standard normal noise on the free scale, halved until it isn't absurd."""
    noise = random.standard_normal(len(first.free)) * ~unused
    floor = first.value - abs(first.value) - first.objective.integral.sample.weights.sum()
    for _ in range(30):
        free = first.free + noise
        height = first.objective.at(free)
        if height.value > floor and np.isfinite(height.gradient).all():
            break
        noise /= 2
    objective, height = first.objective.followed(free)
    return begun(objective, free, height.value)


def begun(objective: Objective, free: np.ndarray, value: float) -> Summit:
    return Summit(free, value, Status.RUNNING, 0, objective)


@dataclass(frozen=True)
class Examiner:
    """Checks a summit's integral, limits and curvature, and climbs on if it isn't the top.

    Attributes:
        start: The free numbers of the user's start.
        bounded: Which of them belong to constraints with limits.
        unused: Which of them the model ignores.
        design: The sample's, or None if no standard errors are wanted.
    """

    solver: Solver
    done: Callable[[int], None]
    start: np.ndarray
    bounded: np.ndarray
    unused: np.ndarray
    design: SampleDesign | None

    def finish(self, summit: Summit) -> Outcome:
        for _ in range(_MOST_RESUMPTIONS):
            outcome, resumption = self._examine(summit)
            if resumption is None:
                return outcome
            summit = self._climb(resumption)
        return self._examine(summit)[0]

    def _climb(self, start: Summit) -> Summit:
        return self.solver.run(start, self.done)

    def _escapes(self, summit: Summit, cov: np.ndarray | None, accuracy: Accuracy) -> Escapes:
        return limits.escapes(summit, self.start, cov, self.bounded, accuracy.error)

    def _refined(self, summit: Summit) -> tuple[Summit, Accuracy, Escapes]:
        """While the integral at the top is too rough, take more nodes and climb on.

        No grid can follow a slope that runs away, so that ends it, and is returned too.
        """
        while True:
            integral = summit.objective.integral
            accuracy = integral.accuracy(summit.free)
            if accuracy.good or summit.status not in (Status.CONVERGED, Status.STALLED):
                return summit, accuracy, {}
            escapes = self._escapes(summit, summit.cov, accuracy)
            if not self.bounded[list(escapes)].all():
                return summit, accuracy, escapes
            if (finer := integral.finer(summit.free)) is None:
                return summit, accuracy, {}
            objective = replace(summit.objective, integral=finer)
            value = objective.at(summit.free).value
            summit = self._climb(summit._replace(objective=objective, value=value))

    def _examine(self, summit: Summit) -> tuple[Outcome, Summit | None]:
        """What holds at a summit, and where to climb on from if it is no maximum."""
        summit, accuracy, escapes = self._refined(summit)
        if summit.status == Status.DIVERGED:
            return Outcome(summit, accuracy, {}, None), None
        information = None if self.design is None else information_at(summit, self.design)
        if information is None or not np.isfinite(information.observed).all():
            escapes = escapes or self._escapes(summit, summit.cov, accuracy)
            return Outcome(summit, accuracy, escapes, None), None

        escapes = escapes or self._escapes(summit, modified_inverse(information.observed), accuracy)
        held = self.unused | np.isin(np.arange(len(self.start)), list(escapes))
        if escapes:
            held |= abs(information.observed.diagonal()) < _NO_INFORMATION
        rough = self.solver.stochastic or not summit.objective.integral.rule.shared
        uncertainty = invert(information, held, rough)
        gradient = summit.objective.at(summit.free).gradient
        left = gradient @ uncertainty.inverse @ gradient / 2
        at_the_top = uncertainty.uphill is None and left < (_ROUGHLY_LEFT if rough else _LEFT)
        if at_the_top and summit.status == Status.STALLED:
            summit = summit._replace(status=Status.CONVERGED)
        # A network's weights never lie at a strict maximum, so there the gradient alone decides.
        excused = self.solver.stochastic and uncertainty.uphill is not None
        if not (at_the_top or excused) and summit.status == Status.CONVERGED:
            summit = summit._replace(status=Status.STALLED)
        outcome = Outcome(summit, accuracy, escapes, uncertainty)
        hopeless = summit.status == Status.MAX_STEPS or not accuracy.good
        if at_the_top or hopeless or self.solver.stochastic:
            return outcome, None
        return outcome, _resumption(summit, uncertainty)


def _resumption(summit: Summit, uncertainty: Uncertainty) -> Summit:
    """Off a saddle, such as classes that started alike; or else with the true curvature."""
    if uncertainty.uphill is None:
        return summit._replace(cov=uncertainty.inverse + np.diag(uncertainty.scale**2) / 1000)
    # Noise of about a standard error breaks whatever symmetry held the solver there.
    noise = np.random.default_rng(summit.steps).standard_normal(len(summit.free))
    free = summit.free + np.minimum(uncertainty.scale, 1) * noise
    objective, height = summit.objective.followed(free)
    return summit._replace(free=free, value=height.value, objective=objective, cov=None)
