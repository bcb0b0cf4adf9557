"""The variance of the estimating equations under a survey's design, by Taylor linearisation.

Clusters, or else people, are taken as drawn with replacement within each stratum.
"""

from typing import Annotated

import numpy as np
from numpy import ndarray

from jaxpsy.core.irt.complete_data import Scores
from jaxpsy.core.irt.e_step import Integrand, Passes
from jaxpsy.core.irt.people import Chunk, People
from jaxpsy.numerics.chunking import added


def design_variance(
    people: People, passes: Passes, integrand: Integrand, scores: Scores
) -> Annotated[ndarray, "entries entries"]:
    """Of the weighted sum of everyone's score. Clusters are numbered across strata."""
    strata = np.zeros(people.rows, int) if people.stratum is None else people.stratum
    if people.cluster is not None:
        strata = strata[np.unique(people.cluster, return_index=True)[1]]
    sizes = np.bincount(strata)
    factors = sizes / (sizes - 1)
    if people.cluster is None:
        squares, sums = passes.total(_by_person, integrand, scores, factors)
    else:
        each = passes.total(_by_cluster, integrand, scores, len(strata))
        squares, sums = each.T * factors[strata] @ each, _sums(each, strata, len(sizes))
    return squares - sums.T * (factors / sizes) @ sums


def _by_person(
    chunk: Chunk, integrand: Integrand, scores: Scores, factors: ndarray
) -> tuple[ndarray, ndarray]:
    def parts(people: People, each: ndarray) -> tuple[ndarray, ndarray]:
        strata = np.zeros(people.rows, int) if people.stratum is None else people.stratum
        return each.T * factors[strata] @ each, _sums(each, strata, len(factors))

    return added(parts(*pair) for pair in _mean_scores(chunk, integrand, scores))


def _by_cluster(chunk: Chunk, integrand: Integrand, scores: Scores, count: int) -> ndarray:
    return added(
        _sums(each, people.cluster, count)
        for people, each in _mean_scores(chunk, integrand, scores)
    )


def _mean_scores(
    chunk: Chunk, integrand: Integrand, scores: Scores
) -> list[tuple[People, ndarray]]:
    """By Fisher's identity, a person's score is the posterior mean of the complete-data one."""
    table, _, integrator = integrand
    return [
        (
            people,
            integrator.mean_scores(table, answers, priors, people.weighing(), scores.of(people)),
        )
        for people, answers, priors in integrand.parts(chunk)
    ]


def _sums(rows: ndarray, owners: ndarray | None, count: int) -> ndarray:
    sums = np.zeros((count, rows.shape[1]))
    np.add.at(sums, owners, rows)  # type: ignore[arg-type]
    return sums
