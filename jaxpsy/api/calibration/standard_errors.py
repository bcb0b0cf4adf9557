"""Which covariance a calibration gets, and what is said of it."""

import numpy as np

from jaxpsy.api.notes import Notes, counted
from jaxpsy.api.progress import progress
from jaxpsy.api.scale.passes import Passes
from jaxpsy.core.irt.block_covariance import block_variances
from jaxpsy.core.irt.covariance import Covariance, NoInverse, covariance
from jaxpsy.core.irt.em import Ascent
from jaxpsy.core.irt.problem import HELD, Problem
from jaxpsy.errors import ConvergenceWarning, InputError
from jaxpsy.numerics.solver import Status

# The covariance is dense: this many parameters take 0.8 GB for each copy.
MOST_PARAMETERS = 10_000
MOST_SPARSE_WORK = 10**10


def check_size(problem: Problem, passes: Passes, surveyed: bool) -> None:
    """Refuse, before EM begins, a covariance that couldn't be held."""
    if (size := _size(problem)) > MOST_PARAMETERS and (surveyed or not _by_blocks(problem, passes)):
        raise InputError(
            f"The covariance of {size:,} parameters is too large; the limit is "
            f"{MOST_PARAMETERS:,}. Calibrate with se=False (--no-se)."
        )


def covariance_of(fit: Ascent, passes: Passes, surveyed: bool, notes: Notes) -> Covariance | None:
    """None where the information has no inverse. A fit that is no maximum has then stalled."""
    with progress("Standard errors: person", passes.people.rows) as passes.progress:
        if not surveyed and _by_blocks(fit.problem, passes):
            return _reported(block_variances(fit.problem, passes, fit.point), fit.problem, notes)
        try:
            design = passes.people if surveyed else None
            return covariance(fit.expectations, fit.point, fit.options.dtypes[0], design)
        except NoInverse as failure:
            if failure.args[0] and fit.status == Status.CONVERGED:
                fit.status = Status.STALLED
    notes.warn(
        "There are no standard errors, because the information matrix is singular: these "
        "responses don't determine every parameter. Try a simpler model, or priors.",
        ConvergenceWarning,
    )
    return None


def _size(problem: Problem) -> int:
    return int(np.count_nonzero(problem.unknowns != HELD))


def _by_blocks(problem: Problem, passes: Passes) -> bool:
    """The whole matrix's cost ignores the responses' sparsity."""
    size, one_trait = _size(problem), len(passes.layout.members) == 1 and problem.items.simple
    costly = size**2 * max(passes.people.rows, size) > MOST_SPARSE_WORK
    return passes.sparse and one_trait and costly and bool((problem.labels != HELD).any())


def _reported(cov: Covariance, problem: Problem, notes: Notes) -> Covariance:
    notes.append(
        "The standard errors are approximate, and somewhat too small: with sparse responses of "
        "this size, each item's treat the other items as known. The bank has no parameter_cov."
    )
    lacking = cov.entries[np.isnan(cov.variances) & (cov.entries < len(problem.values))]
    if singular := len(set(problem.items.owners[lacking])):
        notes.warn(
            f"{counted(singular, 'item has', 'items have')} no standard errors, because the "
            "responses don't determine every parameter. Try a simpler model, or priors.",
            ConvergenceWarning,
        )
    return cov
