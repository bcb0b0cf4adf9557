"""A latent regression's covariance from a refit under each replicate's weights."""

from dataclasses import replace

import numpy as np

from jaxpsy.api.calibration.background import Sample, require_full_rank
from jaxpsy.api.notes import Notes, placed
from jaxpsy.core.irt import replicates as batch
from jaxpsy.core.irt.covariance import Covariance
from jaxpsy.core.irt.em import Ascent
from jaxpsy.core.irt.populations import NormalPopulations
from jaxpsy.errors import ConvergenceWarning

_TRACE = 1e-5


def replicated_covariance(fit: Ascent, sample: Sample, notes: Notes) -> Covariance:
    assert sample.design.replicates is not None
    replicates = sample.design.replicates.method
    names = sample.design.replicates.names
    each = batch.reweighted(fit.problem.population)
    if replicates.method != "brr":
        each = [_determined(one, sample) for one in each]
    for name, one in zip(names, each, strict=True):
        if _lacks_a_term(one):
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


def _lacks_a_term(population: NormalPopulations) -> bool:
    return bool(np.linalg.eigvalsh(population.gram[0])[0] < 1e-8 * population.gram[0, 0, 0])


def _determined(population: NormalPopulations, sample: Sample) -> NormalPopulations:
    """A dropped cluster that alone informs a term keeps a trace of its weight.

    That moves no other term, and this one gets no standard error in any case.
    """
    if not _lacks_a_term(population):
        return population
    weights = np.maximum(population.background.weighing(), _TRACE * sample.people.weighing())
    return replace(population, background=population.background._replace(weights=weights))
