"""A latent regression is fitted on centred covariates, and then restated on the user's own.

A predictor such as a year would otherwise put every ability hundreds of deviations from 0.
"""

from dataclasses import replace

import numpy as np
from numpy import ndarray

from jaxpsy.core.irt.covariance import Covariance
from jaxpsy.core.irt.problem import Problem


def centred(problem: Problem) -> Problem:
    """The same problem about the covariates' means, unless a prior or a held value forbids it."""
    population = problem.population
    covariates = population.background.covariates
    if covariates is None or not np.all(problem.foldable[0] | population.free_means):
        return problem
    start = population.start._replace(origin=covariates.mean(axis=0))
    return replace(problem, population=replace(population, start=start))


def uncentred(
    problem: Problem, vector: ndarray, cov: Covariance | None
) -> tuple[Problem, ndarray, Covariance | None]:
    """Estimates whose intercept is where the covariates are 0; if it is held, the items move."""
    values, normals = problem.unpack(vector)
    if not np.any(getattr(normals, "origin", 0)):
        return problem, vector, cov
    shift, folded = normals.origin / normals.unit @ normals.coef, problem.foldable[0]
    raw = normals._replace(means=normals.means - shift, origin=0 * normals.origin)
    if cov is not None and cov.matrix is not None:
        matrix = cov.matrix
        for _ in range(2):
            whole = np.zeros((len(vector) + 1, len(matrix)))
            whole[cov.entries] = matrix
            matrix = _tangents(problem, whole, values, normals.origin, shift * folded)[
                cov.entries
            ].T
        cov = Covariance(cov.entries, matrix.diagonal().copy(), matrix)
    vector = problem.rescaled(values, raw, np.ones(len(shift)), shift * folded)
    start = problem.population.start._replace(origin=raw.origin)
    return replace(problem, population=replace(problem.population, start=start)), vector, cov


def _tangents(
    problem: Problem, changes: ndarray, values: ndarray, origin: ndarray, B: ndarray
) -> ndarray:
    """What becomes of each column of changes in the parameters. Its last row is spare."""
    size, folded = len(values), problem.foldable[0]
    means, coef, _ = problem.population.split(np.arange(size, len(changes) - 1))
    shifts = np.tensordot(origin, changes[coef], 1)
    changes[means] -= shifts * ~folded[:, None]
    for tile in problem.items.tiles if folded.any() else ():
        entries, trait = tile.entries[: tile.count], tile.traits[: tile.count]
        own, rows = np.append(values, 0)[entries], np.where(entries < size, entries, -1)
        # Rescaling is affine in the values, and in B.
        moved = tile.family.rescale(np.moveaxis(changes[rows], 2, 0), 1, B[trait])
        moved -= tile.family.rescale(0 * own, 1, B[trait])
        along = (tile.family.rescale(own, 1, 1) - own) * folded[trait]
        changes[rows] = np.moveaxis(moved, 0, 2) + along[..., None] * shifts[trait]
        changes[-1] = 0
    return changes
