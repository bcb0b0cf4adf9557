"""Estimates and standard errors from any JAX log-likelihood."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxpsy.api.notes import Notes, choose, counted, listing
from jaxpsy.api.precision import in_float64
from jaxpsy.api.regression.likelihood import Likelihood
from jaxpsy.api.regression.result import coefficient_table, printed_coefficients
from jaxpsy.api.results import Description, Result
from jaxpsy.errors import ConvergenceWarning, InputError
from jaxpsy.numerics.solver import PyTree, Solution, Status, Stopping

__all__ = ["MaximumLikelihood", "maximize"]

_MAX_STEPS = {"newton": 200, "bfgs": 2000}
_SOLVER_NAMES = {"newton": "Newton", "bfgs": "BFGS"}
_FLAT = 1e-11  # an eigenvalue of the information, scaled to a unit diagonal, that counts as 0


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class MaximumLikelihood(Result):
    """A maximised log-likelihood.

    Attributes:
        params: The estimates, in the shape of the start.
        params_se: Their standard errors, in the same shape.
        coef: The estimates as a Series, with names such as "beta[0]".
        cov: Their covariance; NaN unless the fit ended at a strict maximum.
        loglik: The maximum.
        n_rows: How many terms the log-likelihood sums; None if it returned only their total.
        converged: Whether a strict maximum was found.
        iterations: The solver's steps.
        notes: Whatever deserves a look.
    """

    params: PyTree
    params_se: PyTree
    coef: pd.Series
    cov: pd.DataFrame
    loglik: float
    n_rows: int | None
    converged: bool
    iterations: int
    notes: Sequence[str]
    _solver: str
    _errors: str

    @property
    def se(self) -> pd.Series:
        """The standard errors, named as `coef` is."""
        return pd.Series(np.sqrt(np.diagonal(self.cov)), self.coef.index, name="se")

    @property
    def aic(self) -> float:
        """Akaike's information criterion."""
        return 2 * len(self.coef) - 2 * self.loglik

    def to_frame(self, *, level: float = 0.95) -> pd.DataFrame:
        """A row for each parameter: term, coef, se, statistic, p, lower and upper."""
        return coefficient_table(self.coef, self.se, level)

    def _describe(self) -> Description:
        table = printed_coefficients(self.to_frame())
        facts = {
            **({} if self.n_rows is None else {"Rows": self.n_rows}),
            "Solver": f"{_SOLVER_NAMES[self._solver]}, {counted(self.iterations, 'step')}",
            "Converged": self.converged,
            "Standard errors": self._errors,
            "Log-likelihood": self.loglik,
            "AIC": self.aic,
        }
        return Description("Maximum likelihood", facts, {"Estimates": table}, self.notes)


@in_float64
def maximize(
    loglik: Callable[..., Any],
    start: PyTree,
    data: Any = None,
    *,
    se: str = "observed",
    cluster: Any = None,
    solver: str = "newton",
    stopping: Stopping | None = None,
) -> MaximumLikelihood:
    """Maximise a log-likelihood written in JAX, and estimate its standard errors.

    Args:
        loglik: `loglik(params, data)`, or `loglik(params)` without data. It returns one value
            for each row, or their sum. Parameters are unconstrained, so pass a variance as its
            logarithm, say.
        start: The parameters to start from: a number, an array, or a dict or other pytree.
        data: An array or a pytree of arrays. A path or a frame arrives as a dict of its numeric
            columns.
        se: "observed" inverts the observed information. "sandwich" stays valid when the model is
            wrong, so long as rows are independent.
        cluster: Each row's cluster, or the name of a frame's column that holds it. This gives
            sandwich errors for independent clusters, with the factor G / (G − 1).
        solver: "newton", or "bfgs", which forms the Hessian only once.
        stopping: A `jaxpsy.numerics.Stopping`, for minus the log-likelihood.

    Raises:
        InputError: If the log-likelihood or its gradient isn't finite at the start.

    Warns:
        ConvergenceWarning: If the solver doesn't converge, or parameters aren't identified.
    """
    sandwich = choose("se", se, ("observed", "sandwich")) == "sandwich" or cluster is not None
    solver = choose("solver", solver, tuple(_MAX_STEPS))
    if not isinstance(stopping, Stopping | None):
        raise InputError("stopping must be like jaxpsy.numerics.Stopping(max_steps=500).")
    notes = Notes()
    likelihood = Likelihood(loglik, start, data, cluster, notes)
    solution = likelihood.maximum(solver, stopping or Stopping(_MAX_STEPS[solver]))
    estimate, names = solution.params, pd.Index(likelihood.names, name="term")

    bread = None
    if solution.converged:
        bread = _inverse(likelihood.information(estimate), names, notes)
    else:
        notes.warn(_failure(solution, solver), ConvergenceWarning)
    cov = np.full((len(names), len(names)), np.nan) if bread is None else bread
    if sandwich and bread is not None:
        cov = likelihood.sandwich(estimate, bread, notes)
    errors = "sandwich" if cluster is None else f"sandwich, {likelihood.n_clusters:,} clusters"
    order = likelihood.table_order
    return MaximumLikelihood(
        params=likelihood.unflatten(estimate),
        params_se=likelihood.unflatten(np.sqrt(np.diagonal(cov))),
        coef=pd.Series(estimate, names, name="coef").iloc[order],
        cov=pd.DataFrame(cov, names, names).iloc[order, order],
        loglik=-float(solution.loss),
        n_rows=likelihood.n_rows,
        converged=bread is not None,
        iterations=int(solution.steps),
        notes=tuple(notes),
        _solver=solver,
        _errors=errors if sandwich else "observed information",
    )


def _inverse(information: np.ndarray, names: pd.Index, notes: Notes) -> np.ndarray | None:
    """The inverse of a positive definite information; otherwise None, with a warning."""
    if not np.isfinite(information).all():
        problem = "The log-likelihood has no second derivative at the estimates. Smooth it."
    else:
        scale = np.sqrt(np.abs(np.diagonal(information)))
        scale[scale == 0] = 1
        values, vectors = np.linalg.eigh(information / np.outer(scale, scale))
        if values[0] > _FLAT:
            root = vectors / scale[:, None] / np.sqrt(values)
            return root @ root.T
        loadings = np.abs(vectors[:, values <= _FLAT]).max(axis=1)
        involved = listing(names[loadings > 0.1 * loadings.max()])
        problem = (
            f"The solver stopped at a saddle point or a minimum in {involved}. Try another start."
            if values[0] < -1e-6
            else f"The log-likelihood is flat in {involved}, which the data don't identify, or "
            "which ran to a limit. Fix or remove a parameter."
        )
    notes.warn(f"{problem} There are no standard errors.", ConvergenceWarning)
    return None


def _failure(solution: Solution, solver: str) -> str:
    steps = counted(int(solution.steps), "step")
    reason = {
        Status.MAX_STEPS: "An estimate may be running to a limit. Try another start, or allow "
        "more steps with stopping=",
        Status.STALLED: "No step raised the log-likelihood. Check that it is smooth, that its "
        "gradient is finite, and that its maximum isn't on a boundary",
        Status.DIVERGED: "The log-likelihood grows without limit. Check its sign",
    }[Status(int(solution.status))]
    return f"{_SOLVER_NAMES[solver]} didn't converge in {steps}. {reason}."
