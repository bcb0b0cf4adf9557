"""Newton's method with one pass over the rows for each step."""

from collections.abc import Callable
from dataclasses import replace

import jax
import numpy as np

from jaxpsy.api.penalised.problem import Problem
from jaxpsy.core.regression.penalties import Penalty, Scaling
from jaxpsy.numerics.kernels import padded
from jaxpsy.numerics.proximal import proximal_newton
from jaxpsy.numerics.solver import Solution, Stopping

Monitor = Callable[[Solution], None]

# The rule on the loss ends a separated fit while its Hessian can still be solved.
_UNPENALISED = Stopping(parameters=1e-9, loss=1e-12)
_PENALISED = Stopping(parameters=1e-9)
_FIRST_WORKING_SET = 128


def solve_newton(problem: Problem, monitor: Monitor) -> Solution:
    """Minimise the problem from its constant model."""
    if suits_working_sets(problem):
        return _solve_by_working_sets(problem, monitor)
    return solve_from(problem, problem.start, monitor)


def suits_working_sets(problem: Problem) -> bool:
    """Whether most predictors may be left out of the Hessian, because the lasso zeroes them."""
    wide = problem.size > 2 * _FIRST_WORKING_SET
    return wide and problem.penalty.l1 is not None and isinstance(problem.sample.x, np.ndarray)


def solve_from(problem: Problem, start: np.ndarray, monitor: Monitor | None = None) -> Solution:
    """Minimise over every parameter at once."""
    stopping = _PENALISED if problem.is_penalised else _UNPENALISED

    def counting_moves(solution: Solution) -> Solution:
        """The solver's first step only evaluates the start."""
        solution = Solution(*map(np.asarray, solution))  # type: ignore[arg-type]
        return solution._replace(params=solution.params[: problem.size], steps=solution.steps - 1)

    wide = problem.padded
    solution = proximal_newton(
        wide.expand, padded(start, wide.size), wide.penalty.l1, stopping=stopping, compiled=False,
        monitor=None if monitor is None else lambda solution: monitor(counting_moves(solution)),
    )  # fmt: skip
    return counting_moves(solution)


def _solve_by_working_sets(problem: Problem, monitor: Monitor) -> Solution:
    """Fit the most promising predictors, until none of the rest would leave 0."""
    params, steps, size = problem.start, 0, _FIRST_WORKING_SET
    left_out = np.ones(problem.size, bool)

    def widened(part: Solution) -> Solution:
        whole = np.zeros(problem.size)
        whole[~left_out] = part.params
        return part._replace(params=whole, steps=steps + part.steps)

    pull = _pull(problem, params)
    while True:  # Each round lowers the loss, so no working set comes twice.
        kept = (params != 0) | (problem.penalty.l1 == 0)
        while size < 1.5 * kept.sum():
            size *= 2
        left_out[:] = True
        left_out[np.argsort(np.where(kept, -np.inf, -pull))[:size]] = False
        part = _restricted(problem, ~left_out)
        solution = widened(solve_from(part, params[~left_out], lambda s: monitor(widened(s))))
        moved = solution.steps > steps
        params, steps, pull = solution.params, int(solution.steps), _pull(problem, solution.params)
        if not (solution.converged and moved and np.any(pull[left_out] > 0)):
            return solution


def _pull(problem: Problem, params: np.ndarray) -> np.ndarray:
    """By how much the gradient outweighs the lasso, which would move a parameter from 0."""
    return np.abs(problem.loss_and_gradient(params)[1]) - problem.penalty.l1


def _restricted(problem: Problem, wanted: np.ndarray) -> Problem:
    columns = wanted[int(problem.has_intercept) :]
    return replace(
        problem,
        sample=replace(problem.sample, x=problem.sample.x[:, columns]),
        scaling=Scaling(*jax.tree.map(lambda x: x[columns], problem.scaling)),
        penalty=Penalty(*(weights[wanted] for weights in problem.penalty)),
    )
