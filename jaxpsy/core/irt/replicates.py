"""A population estimated again under each of a survey's replicate weights, all in one EM.

The items are held, so one pass works out each person's likelihood once for all the replicates.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Annotated, Any

import numpy as np
from numpy import ndarray

from jaxpsy.core.irt.e_step import Integrand
from jaxpsy.core.irt.em import Ascent
from jaxpsy.core.irt.people import Chunk
from jaxpsy.core.irt.populations import Moments, NormalPopulations, Normals
from jaxpsy.numerics.accelerated_em import em
from jaxpsy.numerics.chunking import added
from jaxpsy.numerics.kernels import bucket, padded
from jaxpsy.numerics.linear import product
from jaxpsy.numerics.solver import Status, Stopping

# A jackknife's replicates lie about a thousandth from the estimate.
_TOLERANCE = 1e-6


def reweighted(population: NormalPopulations) -> list[NormalPopulations]:
    """The population under each column of its people's `replicates`."""
    people = population.background
    assert people.replicates is not None
    return [
        replace(population, background=people._replace(weights=weights))
        for weights in people.replicates.T
    ]


def refitted(fit: Ascent, each: Sequence[NormalPopulations]) -> tuple[list[Normals], bool]:
    """Each replicate's estimates, on the fit's own nodes; and whether they all converged."""
    start = np.tile(fit.problem.split(fit.vector).population, (len(each), 1))
    integrand = fit.point.integrand._replace(table=fit.point.integrand.table.astype(np.float64))
    room, held = bucket(start.size, 512), np.zeros((2, len(each[0].free_means)), bool)

    def rows(vector: Any) -> ndarray:
        return np.array(vector)[: start.size].reshape(start.shape)

    def update(trial: Any) -> tuple[float, ndarray]:
        entries = rows(trial)
        normals = [one.at(own) for one, own in zip(each, entries, strict=True)]
        try:
            with np.errstate(all="ignore"):
                loglik, moments = fit.passes.total(_expectations, integrand, normals)
                after = [
                    one.pack(one.maximise(own, Moments(*sums), held))
                    for one, own, *sums in zip(each, entries, *moments, strict=True)
                ]
                penalty = sum(map(each[0].penalty, normals))
        except np.linalg.LinAlgError:  # an extrapolation went far astray
            return np.inf, np.array(trial)
        return float(penalty - loglik), padded(np.concatenate(after), room)

    stopping = Stopping(fit.options.max_passes, _TOLERANCE)
    found = em(update, padded(start.ravel(), room), stopping=stopping, noise=1e-10, compiled=False)
    return list(map(each[0].at, rows(found.params))), int(found.status) == Status.CONVERGED


def _expectations(
    chunk: Chunk, integrand: Integrand, normals: Sequence[Normals]
) -> tuple[float, Moments]:
    """The replicates' total log-likelihood, and their moments along a first axis."""
    table, _, integrator = integrand

    def parts() -> Iterator[tuple[float, Moments]]:
        for people, answers, _ in integrand.parts(chunk):
            own, nodes = table, table.base.shape[1]
            if max(map(len, table.odds)) > nodes:
                # The likelihoods stand in for the answers, against a table that changes nothing.
                answers = [product(*pair) for pair in zip(answers, table.odds, strict=True)]
                own = table._replace(odds=[np.eye(nodes)] * len(answers))
            assert people.replicates is not None
            loglik, moments = 0.0, []
            for one, weights in zip(normals, people.replicates.T, strict=True):
                some, priors = people._replace(weights=weights), one.priors(people)
                found = integrator.expect(own, answers, priors, weights)
                loglik += found.loglik
                moments.append(one.moments(some, priors, found, integrator))
            yield loglik, Moments(*map(np.stack, zip(*moments, strict=True)))

    return added(parts())


def parameters(normals: Normals) -> Annotated[ndarray, "entries"]:
    """One group's intercepts, coef, variances and correlations, in a covariance's order."""
    coef, (cov,) = normals.coef / normals.unit[:, None], normals.cov
    sd = cov.diagonal() ** 0.5
    correlations = (cov / sd / sd[:, None])[np.tril_indices(len(sd), -1)]
    intercepts = normals.means[0] - normals.origin @ coef
    return np.concatenate([intercepts, coef.ravel(), sd**2, correlations])
