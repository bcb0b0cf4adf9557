"""The two ways in which an unpenalised fit has no solution: collinearity and separation."""

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from jaxpsy.api.notes import listing
from jaxpsy.api.penalised.newton import solve_from
from jaxpsy.api.penalised.problem import Problem
from jaxpsy.errors import InputError
from jaxpsy.numerics.proximal import Quadratic
from jaxpsy.numerics.solver import Solution

_COLLINEAR = 1e-12  # the share of a term's variance that earlier terms must leave unexplained
_FLAT = 1e-5
_ROUNDING = 1e-3


def cross_products(problem: Problem) -> np.ndarray:
    """The standardised design's mean cross-products: from a sample, if that is a fair one."""
    sample = problem.sample
    blocks = sample.blocks(np.random.default_rng(0), max(8192, 16 * problem.size))
    designs = (problem.scaling.design(x) for x, _ in sample.chunks(blocks))
    total, rows = np.zeros((problem.size, problem.size)), 0
    for design in designs:
        total, rows = total + design.T @ design, rows + len(design)
    gram = total / rows
    fair = np.all(np.abs(np.diagonal(gram) - 1) < 0.5) and _first_dependent(gram) is None
    if fair or rows == len(sample):
        return gram

    def products(x: np.ndarray, y: np.ndarray, present: np.ndarray) -> np.ndarray:
        design = problem.scaling.design(x[: int(present.sum())])
        return design.T @ design

    return sample.mean(products)


def require_independent(gram: np.ndarray, names: Sequence[str]) -> None:
    """Name the first term that is a combination of earlier ones."""
    term = _first_dependent(gram)
    if term is None:
        return
    remedy = "Leave it out, or add a penalty such as penalty=0.01."
    if gram[term, term] <= _COLLINEAR:
        raise InputError(f"'{names[term]}' has the same value in every row used. {remedy}")
    weights = np.abs(np.linalg.solve(gram[:term, :term], gram[:term, term]))
    others = [f"'{names[j]}'" for j in range(term) if weights[j] > 1e-5 * weights.max()]
    raise InputError(
        f"'{names[term]}' is collinear with {listing(others)}, so their effects can't be told "
        f"apart. {remedy}"
    )


def _first_dependent(gram: np.ndarray) -> int | None:
    factor, failed = linalg.lapack.dpotrf(gram)
    pivots = np.diagonal(factor)[: failed - 1 if failed else None] ** 2
    small = np.flatnonzero(pivots <= _COLLINEAR)
    return int(small[0]) if len(small) else failed - 1 if failed else None


def runaway_terms(
    problem: Problem, solution: Solution, local: Quadratic, gram: np.ndarray, *, exact: bool
) -> np.ndarray:
    """Which parameters of an unpenalised logistic fit grow for ever, as separation makes them.

    Separation leaves a direction in which the loss is flat, because the only rows that it moves
    are already certain, and it moves none of them away from its own class.

    Args:
        problem: The fit.
        solution: Where its solver stopped.
        local: The loss around that point.
        gram: The standardised design's mean cross-products.
        exact: Whether the solver was Newton's. SGD may stop before the loss is flat.
    """
    nothing = np.zeros(problem.size, bool)
    params = solution.params
    flat = _flat_directions(local, gram)
    if not exact and (flat.size or _next_move(problem, local) > 0.1):
        params = solve_from(problem, problem.start).params
        flat = _flat_directions(problem.expand(params), gram)
    if not flat.size:
        return nothing
    if _margins(problem, params)[0] > 0:
        return ~nothing
    direction = flat @ (flat.T @ gram @ params)
    least, most = _margins(problem, direction)
    if most <= 0 or least < -_ROUNDING * most:
        return nothing
    runaway = np.abs(direction) > _ROUNDING * np.abs(direction).max()
    slopes = runaway[int(problem.has_intercept) :]
    # One wild value of a predictor makes every other row's move look like rounding.
    return nothing if slopes.sum() == 1 and not lone_separators(problem)[slopes] else runaway


def lone_separators(problem: Problem) -> np.ndarray:
    """Which predictors have a cut-off with one class on each side, ties aside."""
    sample = problem.sample
    low, high = (np.full((2, sample.x.shape[1]), limit) for limit in (np.inf, -np.inf))
    for x, y in sample.in_order():
        for label in (0, 1):
            low[label] = np.minimum(low[label], x[y == label].min(axis=0, initial=np.inf))
            high[label] = np.maximum(high[label], x[y == label].max(axis=0, initial=-np.inf))
    return (high[0] <= low[1]) | (high[1] <= low[0])


def _flat_directions(local: Quadratic, gram: np.ndarray) -> np.ndarray:
    """The directions, as columns, along which the rows' mean p·(1 − p) is all but 0."""
    curvatures, directions = linalg.eigh(local.hessian, gram)
    return directions[:, curvatures < _FLAT]


def _next_move(problem: Problem, local: Quadratic) -> float:
    """The most that a Newton step would change any row's log-odds."""
    return np.abs(_margins(problem, np.linalg.lstsq(local.hessian, local.gradient)[0])).max()


def _margins(problem: Problem, params: np.ndarray) -> tuple[float, float]:
    """The least and the most that `params` add to a row's log-odds of its own class."""
    coef = problem.coef(params)
    intercept, slopes = (coef[0], coef[1:]) if problem.has_intercept else (0.0, coef)
    least, most = np.inf, -np.inf
    for x, y in problem.sample.in_order():
        margins = (2 * y - 1) * (intercept + x @ slopes)
        least, most = min(least, margins.min()), max(most, margins.max())
    return least, most
