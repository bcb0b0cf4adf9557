"""Variances from the diagonal blocks of the observed information, for large sparse data.

Each item is a block, and the tied entries with the population are one more. A block is exact, by
Louis's identity. Inverting it alone treats the other blocks' parameters as known.
"""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
from numpy import ndarray

from jaxpsy.core.irt.complete_data import CompleteData, PopulationScores
from jaxpsy.core.irt.covariance import SINGULAR, Covariance
from jaxpsy.core.irt.e_step import Integrand, Passes
from jaxpsy.core.irt.expectations import Point
from jaxpsy.core.irt.people import Chunk, People
from jaxpsy.core.irt.problem import Problem
from jaxpsy.numerics.chunking import added

_ANSWERS_AT_ONCE = 1024


@dataclass
class _CommonScores:
    """Some people's `CompleteScores` for the last block."""

    tied: Annotated[ndarray, "unknowns people nodes"]
    population: PopulationScores
    people: People
    exact: bool = False
    has_population: bool = True

    def __post_init__(self) -> None:
        self.features = self.population.features

    def of_items(self, axis: int, weights: ndarray) -> ndarray:
        return np.vecdot(self.tied, weights).T

    def of_population(self, products: ndarray) -> ndarray:
        return self.population.of(self.people, products)


def block_variances(problem: Problem, passes: Passes, point: Point) -> Covariance:
    """For one trait and sparse responses. The variances of a singular block are NaN."""
    data = CompleteData(problem, point, passes.layout)
    (cells, nodes), tasks = point.counts.shape, [block.task for block in data.blocks]
    widest = np.diff(problem.items.first_entry).max()
    ties = 1 + max((task.shared.max() for task in tasks), default=-1)
    own, tied = np.zeros((cells + 1, widest, nodes)), np.zeros((ties + 1, cells + 1, nodes))
    common = np.zeros((ties + 1, ties + 1))
    for task, hessian, _, scores in data.blocks:
        rows, by_entry = task.tile.cells[: task.tile.count], scores.swapaxes(2, 3)
        own[rows, : by_entry.shape[2]] = by_entry[:, :, :widest]
        np.add.at(tied, (task.shared[:, None], rows[..., None]), by_entry)
        np.add.at(common, (task.shared[..., None], task.shared[:, None]), hessian)
    own, tied = own[:-1], tied[:-1, np.concatenate(passes.layout.cells)]
    products, missing = passes.total(_missing_blocks, point.integrand, own, tied, data.population)
    # The expected counts give the scores' second moments, with no pass over the people.
    spreads = problem.items.by_item(own * point.counts[:, None] @ own.mT - products)
    complete = np.zeros_like(missing)
    complete[:ties, :ties], complete[ties:, ties:] = common[:-1, :-1], data.population_information
    (common,) = _inverses(complete[None], missing[None]) if len(missing) else missing[None]
    variances, among_tied = np.zeros(len(point.vector) + 1), np.pad(common[:ties, :ties], (0, 1))
    for task, hessian, natural, _ in data.blocks:
        size, both = hessian.shape[1], task.own[:, None] & task.own[..., None]
        spread = np.pad(spreads[task.tile.items[: task.tile.count]], ((0, 0), (0, size), (0, size)))
        free = (
            _inverses(np.where(both, hessian, np.eye(size)), spread[:, :size, :size] * both) * both
        )
        free += among_tied[task.shared[..., None], task.shared[:, None]]
        variances[task.entries] = np.vecdot(natural @ free, natural)
    natural = data.population_natural
    variances[data.entries[len(data.entries) - len(natural) :]] = np.vecdot(
        natural @ common[ties:, ties:], natural
    )
    return Covariance(data.entries, variances[data.entries])


def _missing_blocks(
    chunk: Chunk,
    integrand: Integrand,
    own: Annotated[ndarray, "cells entries nodes"],
    tied: Annotated[ndarray, "unknowns columns nodes"],
    population: PopulationScores,
) -> tuple[ndarray, ndarray]:
    """Each cell's sum of outer products of posterior mean scores, and the last block's part."""
    table, _, integrator = integrand
    found = []
    for people, answers, priors in integrand.parts(chunk):
        (posterior,) = integrator.expect(table, answers, priors, np.ones(people.rows)).marginals
        rows = np.repeat(np.arange(people.rows), np.diff(answers[0].indptr))
        cells, means = (
            chunk.layout.cells[0][answers[0].indices],
            np.empty((len(rows), own.shape[1])),
        )
        for at in range(0, len(rows), _ANSWERS_AT_ONCE):
            some = slice(at, at + _ANSWERS_AT_ONCE)
            means[some] = np.vecdot(own[cells[some]], posterior[rows[some], None])
        weighted = means.T * people.weighing()[rows]
        products = [[np.bincount(cells, x * y, len(own)) for x in means.T] for y in weighted]
        missing = np.zeros((0, 0))
        if len(tied) or population.estimated.any():
            sums = np.reshape([answers[0] @ part for part in tied], (len(tied), *posterior.shape))
            scores = _CommonScores(sums, population, people)
            missing = integrator.missing(table, answers, priors, people.weighing(), scores)
        found.append((np.transpose(products), missing))
    return added(found)


def _inverses(complete: ndarray, missing: ndarray) -> ndarray:
    """NaN where, in some direction, next to none of the complete information is left."""
    scale = np.abs(complete.diagonal(axis1=1, axis2=2)).clip(np.finfo(float).tiny) ** -0.5
    scales = scale[:, :, None] * scale[:, None]
    values, vectors = np.linalg.eigh(np.nan_to_num((complete - missing) * scales))
    values = np.where(values[:, :1] > SINGULAR, values, np.nan)
    return (vectors / values[:, None]) @ vectors.mT * scales
