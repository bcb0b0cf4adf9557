"""The variance of the estimating equations under a survey's design, in one pass."""

from typing import Annotated

from numpy import ndarray

from jaxpsy.core.irt.complete_data import Scores
from jaxpsy.core.irt.e_step import Integrand, Passes
from jaxpsy.core.irt.people import Chunk, People
from jaxpsy.core.sampling import Sums, Units, sums_of
from jaxpsy.numerics.chunking import added


def design_variance(
    people: People, passes: Passes, integrand: Integrand, scores: Scores
) -> Annotated[ndarray, "entries entries"]:
    """Of the weighted sum of everyone's score. Clusters are numbered across strata."""
    units = Units(people.rows, people.cluster, people.stratum)
    return units.variance_from(passes.total(_score_sums, integrand, scores, units.factors))


def _score_sums(chunk: Chunk, integrand: Integrand, scores: Scores, factors: ndarray) -> Sums:
    """By Fisher's identity, a person's score is the posterior mean of the complete-data one."""
    table, _, integrator = integrand
    return added(
        sums_of(
            integrator.mean_scores(table, answers, priors, people.weighing(), scores.of(people)),
            people.cluster,
            people.stratum,
            factors,
        )
        for people, answers, priors in integrand.parts(chunk)
    )
