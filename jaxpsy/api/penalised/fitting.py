"""From checked rows to coefficients: choose a solver, run it, and say how it went."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxpsy.api.notes import Notes, counted, listing
from jaxpsy.api.penalised import diagnosis
from jaxpsy.api.penalised.newton import solve_newton, suits_working_sets
from jaxpsy.api.penalised.options import Options
from jaxpsy.api.penalised.problem import Family, Problem, Sample, standardise
from jaxpsy.api.progress import progress
from jaxpsy.core.regression.penalties import Penalty
from jaxpsy.errors import ConvergenceWarning, InputError
from jaxpsy.numerics.solver import Solution, Status

_MAX_DENSE = 2000  # parameters whose Hessian is still quick to form and solve
_NEWTON_WORK = 2e9  # rows × parameters² of one Hessian, below which `auto` takes Newton
_MAX_NEWTON = 10_000


@dataclass(frozen=True)
class Fit:
    """A finished fit, on the predictors' own scale.

    Attributes:
        coef: The intercept, if any, then the slopes.
        inverse_information: The inverse Hessian of the summed loss, if there is no penalty.
        loss: The mean loss, without the penalty.
        holdout_loss: That of the held-out rows, if any.
        history: The loss, with the penalty, and any held-out loss, by step.
        solver: "newton" or "sgd".
        steps: Newton's steps, or SGD's epochs.
        converged: Whether the minimum was reached.
    """

    coef: np.ndarray
    inverse_information: np.ndarray | None
    loss: float
    holdout_loss: float | None
    history: pd.DataFrame
    solver: str
    steps: int
    converged: bool


def fit(
    sample: Sample,
    family: Family,
    names: Sequence[str],
    options: Options,
    notes: Notes,
    *,
    heldout: Sample | None = None,
    errors: bool = True,
) -> Fit:
    """Fit a regression, in float64. `names` start with the intercept's, if there is to be one.

    With `errors=False`, a converged SGD fit is spared the pass that forms its Hessian.
    """
    terms = sample.x.shape[1]
    intercept = len(names) > terms
    scaling = standardise(sample, intercept, names[int(intercept) :])
    penalty = Penalty.mixed(float(options.penalty), float(options.l1_ratio), terms, intercept)
    problem = Problem(sample, family, scaling, penalty)
    solver = _choose_solver(problem, options.solver)
    gram = _checked_cross_products(problem, solver, names)

    history: dict[int, dict[str, float]] = {}
    with progress(f"Fitting, {'epoch' if solver == 'sgd' else 'step'}") as advance:

        def record(solution: Solution) -> None:
            losses = history[int(solution.steps)] = {"loss": float(solution.loss)}
            if heldout is not None:
                losses["holdout_loss"] = problem.loss_and_gradient(solution.params, heldout)[0]
            advance(1)

        if solver == "sgd":
            from jaxpsy.api.penalised.descent import solve_sgd  # Only SGD needs optax.

            solution = solve_sgd(problem, gram, options, record)
        else:
            solution = solve_newton(problem, record)

    inverse, runaway = None, np.zeros(problem.size, bool)
    inspect = errors or solver == "newton" or not solution.converged
    if gram is None and not problem.is_penalised:
        notes.append(f"With over {_MAX_DENSE:,} terms, SGD gives no standard errors.")
    elif gram is not None and not problem.is_penalised and inspect:
        local = problem.expand(solution.params)
        if family.can_separate:
            runaway = diagnosis.runaway_terms(problem, solution, local, gram, exact=solver != "sgd")
        inverse = _inverse_information(problem, np.asarray(local.hessian), runaway)
    if runaway.any():
        notes.warn(_separation(problem, runaway, names), ConvergenceWarning)
    elif not solution.converged:
        notes.warn(_failure(solution, solver, options), ConvergenceWarning)

    params = solution.params
    shrinkage = params**2 @ penalty.l2 / 2 + (0 if penalty.l1 is None else abs(params) @ penalty.l1)
    return Fit(
        coef=problem.coef(params),
        inverse_information=inverse if solution.converged or runaway.any() else None,
        loss=float(solution.loss - shrinkage),
        holdout_loss=None if heldout is None else problem.loss_and_gradient(params, heldout)[0],
        history=pd.DataFrame.from_dict(history, orient="index").rename_axis("step"),
        solver=solver,
        steps=int(solution.steps),
        converged=bool(solution.converged and not runaway.any()),
    )


def _choose_solver(problem: Problem, wanted: str) -> str:
    rows, size, sparse = len(problem.sample), problem.size, suits_working_sets(problem)
    if wanted == "newton" and size > _MAX_NEWTON and not sparse:
        raise InputError(
            f"{size:,} terms are too many for Newton's method, which holds a matrix of "
            f"{8e-9 * size**2:.1f} GB. Use solver='sgd', or a lasso penalty."
        )
    if wanted != "auto":
        return wanted
    active = min(size, rows) if sparse else size
    return "newton" if active <= _MAX_DENSE and rows * active**2 <= _NEWTON_WORK else "sgd"


def _checked_cross_products(
    problem: Problem, solver: str, names: Sequence[str]
) -> np.ndarray | None:
    """The design's cross-products where they are of use; refuses a fit with no one solution."""
    rows = len(problem.sample)
    if problem.is_penalised:
        return diagnosis.cross_products(problem) if solver == "sgd" and problem.whitens else None
    if problem.size > rows:
        raise InputError(
            f"There are {problem.size:,} terms but only {counted(rows, 'row')}. Add a penalty, "
            "such as penalty=0.1 with l1_ratio=1 for the lasso, or use fewer terms."
        )
    if problem.size > _MAX_DENSE and solver == "sgd":
        return None
    gram = diagnosis.cross_products(problem)
    diagnosis.require_independent(gram, names)
    return gram


def _inverse_information(problem: Problem, hessian: np.ndarray, runaway: np.ndarray) -> np.ndarray:
    """The coefficients' covariance; NaN for those that have no finite estimate."""
    scale = np.sqrt(np.diagonal(hessian)).clip(1e-100)
    scales = np.outer(scale, scale)
    inverse = np.linalg.pinv(hessian / scales, hermitian=True) / scales / len(problem.sample)
    cov = problem.coef(problem.coef(inverse).T)
    cov[runaway] = cov[:, runaway] = np.nan
    return cov


def _separation(problem: Problem, runaway: np.ndarray, names: Sequence[str]) -> str:
    slopes = slice(int(problem.has_intercept), None)
    lone = diagnosis.lone_separators(problem) & runaway[slopes]
    terms = [
        f"'{name}'" for name in np.array(names)[slopes][lone if lone.any() else runaway[slopes]]
    ]
    cause = listing(terms) if lone.any() or len(terms) == 1 else f"a mix of {listing(terms)}"
    return (
        f"Perfect separation: the outcome of {'every row' if runaway.all() else 'some rows'} is "
        f"predicted exactly by {cause}, so the coefficients grow without limit, and those shown "
        "are only where the solver stopped. Add a penalty, such as penalty=0.01."
    )


def _failure(solution: Solution, solver: str, options: Options) -> str:
    if solver == "newton":
        return (
            f"Newton's method didn't converge in {counted(int(solution.steps), 'step')}. Look "
            "for nearly collinear terms or extreme values, or raise the penalty."
        )
    epochs = counted(int(solution.steps), "epoch")
    if solution.status == Status.MAX_STEPS:
        return f"SGD didn't converge in {epochs}. Allow more epochs, or use solver='newton'."
    remedy = (
        "Look for extreme values, or use solver='newton'."
        if options.learning_rate is None
        else f"Lower learning_rate from {options.learning_rate:g}, or leave it out."
    )
    return (
        f"SGD diverged: the loss rose, so it stopped after {epochs} and kept the best "
        f"coefficients it had seen. {remedy}"
    )
