"""The covariance of the estimates, by Louis's identity.

The observed information is what complete data would give, less each person's posterior
variance of the complete-data score. Both come from autodiff of the model on the nodes, and the
second needs a few matrix products where `jax.hessian` needs a pass for every parameter.
"""

from collections.abc import Iterable
from typing import Annotated, Any, NamedTuple

import numpy as np
from numpy import ndarray

from jaxpsy.core.irt.complete_data import CompleteData, Scores
from jaxpsy.core.irt.e_step import Integrand
from jaxpsy.core.irt.expectations import Expectations, Point
from jaxpsy.core.irt.missing_information import total_missing
from jaxpsy.core.irt.people import People
from jaxpsy.core.irt.sandwich import design_variance

SINGULAR = 1e-9
# Below this, the little that is left needs every digit of the missing information.
_NEARLY_SINGULAR = 1e-4
# Beyond the error of any integrator, as a share of the complete information.
_NEGATIVE = 5e-3


class Covariance(NamedTuple):
    """Of the parameters that the vector's estimated entries stand for, with D in the slopes.

    The population's are its means, coef, variances and correlations.
    """

    entries: Annotated[ndarray, "estimated"]
    variances: Annotated[ndarray, "estimated"]
    matrix: Annotated[ndarray, "estimated estimated"] | None = None


class NoInverse(Exception):
    """The information is singular; or, where `args[0]` is true, the point is no maximum."""


def covariance(
    expectations: Expectations,
    point: Point,
    dtype: Any = np.float64,
    design: People | None = None,
) -> Covariance:
    """Invert the observed information, priors included, and carry it to the parameters' scale.

    With the people of a survey's `design`, it is the sandwich.
    """
    problem, passes = expectations.problem, expectations.passes
    point = expectations.refined(point)
    data = CompleteData(problem, point, passes.layout)
    scores = data.scores(dtype)
    integrand = point.integrand._replace(table=point.integrand.table.astype(dtype))
    unknowns, complete = problem.unknowns[data.entries], data.information()
    observed = complete - missing_of(expectations, integrand, scores)
    try:
        inverse = _inverse(pooled(observed, unknowns), pooled(complete, unknowns), _NEARLY_SINGULAR)
    except NoInverse:
        exact = data.scores(np.float64)._replace(exact=True)
        table = point.integrand.table.astype(np.float64)
        observed = complete - total_missing(passes, integrand._replace(table=table), exact)
        inverse = _inverse(pooled(observed, unknowns), pooled(complete, unknowns), SINGULAR)
    if design is not None:
        inverse = (
            inverse @ pooled(design_variance(design, passes, integrand, scores), unknowns) @ inverse
        )
    natural = data.to_natural(data.to_natural(inverse[np.ix_(unknowns, unknowns)]).T)
    return Covariance(data.entries, natural.diagonal().copy(), (natural + natural.T) / 2)


def missing_of(expectations: Expectations, integrand: Integrand, scores: Scores) -> ndarray:
    if expectations.sufficient is not None:
        of_groups = scores.population.on_nodes(integrand.integrator.points[0, 0])
        (table,), (owners,) = scores.tables, scores.owners
        missing = expectations.sufficient.missing(integrand, table, owners, of_groups)
        if missing is not None:
            return missing
    return total_missing(expectations.passes, integrand, scores)


def pooled(matrix: ndarray, unknowns: ndarray, axes: Iterable[int] = (0, 1)) -> ndarray:
    """Add up the rows and columns of entries that hold the same unknown."""
    order = np.argsort(unknowns, kind="stable")
    starts = np.flatnonzero(np.diff(unknowns[order], prepend=-1))
    for axis in axes:
        matrix = matrix.take(order, axis)
        matrix = matrix if len(starts) == len(order) else np.add.reduceat(matrix, starts, axis)
    return matrix


def _inverse(observed: ndarray, complete: ndarray, least: float) -> ndarray:
    """It fails where, in some direction, next to none of the complete information is left."""
    scale = np.abs(complete.diagonal()).clip(np.finfo(float).tiny) ** -0.5
    scaled = observed * scale * scale[:, None]
    if not np.isfinite(scaled).all():
        raise NoInverse(False)
    if not _above(scaled, least):
        raise NoInverse(not _above(scaled, -_NEGATIVE))
    return np.linalg.inv(scaled) * scale * scale[:, None]


def _above(matrix: ndarray, level: float) -> bool:
    """Whether every eigenvalue is."""
    try:
        np.linalg.cholesky(matrix - level * np.eye(len(matrix)))
    except np.linalg.LinAlgError:
        return False
    return True
