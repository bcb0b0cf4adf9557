"""A latent regression's covariance from a refit under each replicate's weights."""

import numpy as np

from jaxpsy.api.calibration.background import Sample, require_full_rank
from jaxpsy.api.notes import Notes, placed
from jaxpsy.api.sample.replicates import Replicates
from jaxpsy.core.irt import replicates as batch
from jaxpsy.core.irt.covariance import Covariance
from jaxpsy.core.irt.em import Ascent
from jaxpsy.errors import ConvergenceWarning

__all__ = ["Replicates", "replicated_covariance"]


def replicated_covariance(fit: Ascent, sample: Sample, notes: Notes) -> Covariance:
    assert sample.design.replicates is not None
    replicates = sample.design.replicates.method
    names = sample.design.replicates.names
    each = batch.reweighted(fit.problem.population)
    for name, one in zip(names, each, strict=True):
        if np.linalg.eigvalsh(one.gram[0])[0] < 1e-8 * one.gram[0, 0, 0]:
            with placed(f"Among the people who have a weight in '{name}'"):
                require_full_rank(one.background, sample.terms)
    found, converged = batch.refitted(fit, each)
    if not converged:
        notes.warn(
            "The replicates didn't all converge, so the standard errors may be wrong. Raise "
            "max_iterations (--max-iterations), or use fewer predictors.",
            ConvergenceWarning,
        )
    estimate = batch.parameters(fit.point.integrand.population)
    matrix = replicates.variance(estimate, list(map(batch.parameters, found)))
    return Covariance(len(fit.problem.values) + np.arange(len(matrix)), matrix.diagonal(), matrix)
