"""The derivatives that need no pass over the people: those of the complete-data likelihood."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Annotated, Any, NamedTuple

import jax
import numpy as np
from numpy import ndarray

from jaxpsy.core.irt import normal_density
from jaxpsy.core.irt.expectations import Point
from jaxpsy.core.irt.histogram import Histogram
from jaxpsy.core.irt.item_loss import tile_scores
from jaxpsy.core.irt.items.family import namespace
from jaxpsy.core.irt.m_step import Task, tasks_for
from jaxpsy.core.irt.people import Layout, People
from jaxpsy.core.irt.populations import NormalPopulations, Normals
from jaxpsy.core.irt.problem import HELD, Problem
from jaxpsy.numerics.kernels import padded


class ItemBlocks(NamedTuple):
    """A tile's derivatives in its items' entries."""

    task: Task
    hessian: Annotated[ndarray, "items entries entries"]
    natural: Annotated[ndarray, "items entries entries"]
    scores: Annotated[ndarray, "items categories nodes entries"]


class PopulationScores(NamedTuple):
    """A person's score is linear in the products in xx′, where x = (1, θ − their prior mean)."""

    normals: Normals | None
    coefficients: Annotated[ndarray, "groups products traits+spread"]
    estimated: Annotated[ndarray, "entries"]
    features: Annotated[ndarray, "nodes entries"] | None = None  # a histogram's scores themselves

    def of(self, people: People, products: Annotated[ndarray, "... people products"]) -> ndarray:
        if not self.estimated.any():
            return products[..., :0]
        if self.normals is None:
            return products
        whole = self.of_every_entry(people, products)
        return whole[..., self.estimated].astype(products.dtype, copy=False)

    def of_every_entry(self, people: People, products: Any) -> Any:
        """A normal population's, held entries included; on the host or under a trace."""
        assert self.normals is not None
        xp = namespace(products)
        groups, traits = self.normals.means.shape
        group = np.zeros(people.rows, int) if people.group is None else people.group
        if groups == 1 or self.normals.apart:
            local = products @ self.coefficients[group[0]]
        else:
            local = xp.einsum("...pf,pfl->...pl", products, self.coefficients[group])
        member = group[:, None] == np.arange(groups)
        design = xp.hstack([member, self.normals.design(people)[:, 1:]])
        parts = (
            design[..., None] * local[..., None, :traits],
            member[..., None] * local[..., None, traits:],
        )
        return xp.concatenate([part.reshape(*products.shape[:-1], -1) for part in parts], axis=-1)

    def padded(self, nodes: int) -> tuple[PopulationScores, ndarray]:
        """One trait's in the kernels' shape, and where the estimated entries are then."""
        nothing = np.zeros(0)
        if self.normals is None:
            features = padded(self.features, nodes)
            return PopulationScores(None, nothing, nothing, features), np.arange(features.shape[1])
        normals = self.normals.padded()
        groups = np.arange(len(self.normals.means))
        terms = len(normals.means) + np.arange(len(self.normals.coef))
        spreads = len(normals.means) + len(normals.coef) + groups
        coefficients = padded(self.coefficients, len(normals.means))
        places = np.concatenate([groups, terms, spreads])
        return PopulationScores(normals, coefficients, nothing), places[self.estimated]

    def on_nodes(self, nodes: ndarray) -> Annotated[ndarray, "groups nodes estimated"]:
        """For one trait and no covariates, the scores of each group's people."""
        if self.normals is None:
            assert self.features is not None
            return self.features[None]
        offsets = nodes[:, None] - self.normals.means[:, 0]
        groups = People(self.normals.means, group=np.arange(len(self.normals.means)))
        return self.of(groups, offsets[..., None] ** np.arange(3)).swapaxes(0, 1)


class Scores(NamedTuple):
    """The complete-data scores of the estimated entries, axis by axis and then the population's."""

    tables: Sequence[Annotated[ndarray, "nodes categories entries"]]
    owners: Sequence[Annotated[ndarray, "entries"]]
    population: PopulationScores
    exact: bool = False

    def of(self, people: People) -> _OwnScores:
        return _OwnScores(self, people)


class _OwnScores:
    """Some people's `CompleteScores`."""

    def __init__(self, scores: Scores, people: People) -> None:
        self._scores, self._people, answers = scores, people, people.answers()
        self.exact, self.has_population = scores.exact, bool(scores.population.estimated.any())
        self.features, self._answers = scores.population.features, answers
        self._by_entry: dict[int, ndarray] = {}
        self._chosen = [
            answers.take(owners, axis=1)[:, None]
            == np.arange(table.shape[1], dtype=np.int8)[:, None]
            for table, owners in zip(scores.tables, scores.owners, strict=True)
        ]

    def of_items(self, axis: int, weights: ndarray) -> ndarray:
        table = self._scores.tables[axis].astype(weights.dtype, copy=False)
        if self._chosen[axis].dtype != weights.dtype:
            self._chosen[axis] = self._chosen[axis].astype(weights.dtype)
        every = (weights @ table.reshape(len(table), -1)).reshape(
            *weights.shape[:-1], *table.shape[1:]
        )
        return np.einsum("...pke,pke->...pe", every, self._chosen[axis])

    def at_nodes(self, axis: int, rows: slice | ndarray) -> ndarray:
        if axis not in self._by_entry:  # the last category stands for no answer
            table = np.ascontiguousarray(self._scores.tables[axis].T)
            self._by_entry[axis] = np.pad(table, ((0, 0), (0, 1), (0, 0)))
        owners = self._scores.owners[axis]
        answers = self._answers[rows].T[owners]
        return self._by_entry[axis][np.arange(len(owners))[:, None], answers]

    def of_population(self, products: ndarray) -> ndarray:
        return self._scores.population.of(self._people, products)


class CompleteData:
    """The derivatives at the end of EM.

    Attributes:
        entries: The vector's estimated entries, in the order that `Scores` has them.
        blocks: The items' derivatives.
        population: The population's scores.
        population_information: The Hessian in its estimated entries.
        population_natural: The Jacobian of their parameters.
    """

    def __init__(self, problem: Problem, point: Point, layout: Layout) -> None:
        free, entries = problem.split(point.vector)
        free, counts = np.append(free, 0), np.vstack([point.counts, 0 * point.counts[:1]])
        tasks = tasks_for(problem, problem.labels, point.integrand.integrator.points, layout.axes)
        self.blocks = [_item_blocks(task, free, counts) for task in tasks]
        found = _population(problem.population, entries, point.sums.moments)
        self.population, self.population_information, self.population_natural = found
        own, owners = np.flatnonzero(problem.labels != HELD), problem.items.owners
        by_axis = [own[layout.axes[owners[own]] == axis] for axis in range(len(layout.members))]
        self._owners, self._layout, self._nodes = (
            [owners[part] for part in by_axis],
            layout,
            counts.shape[1],
        )
        self.entries = np.concatenate(
            [*by_axis, len(owners) + np.flatnonzero(problem.population.estimated)]
        )
        # Held and spare entries share one place past the end.
        self._places = np.full(len(free), len(self.entries))
        self._places[self.entries[: len(own)]] = np.arange(len(own))
        self._last = slice(len(own), len(self.entries))

    def scores(self, dtype: Any) -> Scores:
        most = self._layout.categories.max()
        table = np.zeros((len(self.entries) + 1, most, self._nodes), dtype)
        for task, _, _, scores in self.blocks:
            table[self._places[task.entries], : scores.shape[1]] = scores.transpose(0, 3, 1, 2)[
                :, :, :most
            ]
        parts = np.split(table, np.cumsum([len(owners) for owners in self._owners]))
        tables = [
            np.ascontiguousarray(part[:, : self._layout.categories[owners].max(initial=1)].T)
            for part, owners in zip(parts, self._owners, strict=False)
        ]
        return Scores(tables, self._owners, self.population)

    def information(self) -> Annotated[ndarray, "entries entries"]:
        total = np.zeros((len(self.entries) + 1,) * 2)
        for task, hessian, _, _ in self.blocks:
            places = self._places[task.entries]
            total[places[..., None], places[:, None]] = hessian
        total[self._last, self._last] = self.population_information
        return total[:-1, :-1]

    def to_natural(self, matrix: Annotated[ndarray, "entries columns"]) -> ndarray:
        """The product with the Jacobian of the parameters in the entries."""
        source, target = (
            np.vstack([matrix, 0 * matrix[:1]]),
            np.empty((len(matrix) + 1, matrix.shape[1])),
        )
        for task, _, natural, _ in self.blocks:
            places = self._places[task.entries]
            target[places] = natural @ source[places]
        target[self._last] = self.population_natural @ matrix[self._last]
        return target[:-1]


def _item_blocks(task: Task, free: ndarray, counts: ndarray) -> ItemBlocks:
    tile, run = task.tile, tile_scores.given(task.tile.family, task.tile.width)
    parts = jax.device_get(
        [run(free[tile.entries], task.setting, points) for points in task.points]
    )
    scores = np.concatenate([part[: tile.count] for part, _ in parts], axis=2)[
        :, :, : counts.shape[1]
    ]
    return ItemBlocks(task, task.curvature(free, counts).hessian, parts[0][1][: tile.count], scores)


def _population(
    population: NormalPopulations | Histogram, entries: ndarray, moments: Any
) -> tuple[PopulationScores, ndarray, ndarray]:
    if isinstance(population, Histogram):
        *_, hessian, scores = population.derivatives(entries, moments)
        return (
            PopulationScores(None, np.zeros(0), population.estimated, scores),
            hessian,
            np.eye(len(entries)),
        )
    normals, kept = population.at(entries), population.estimated
    if not kept.any():
        return PopulationScores(normals, np.zeros(0), kept), np.zeros((0, 0)), np.zeros((0, 0))
    (means, coef, spreads), traits = (
        population.split(np.arange(len(entries))),
        normals.means.shape[1],
    )
    information, natural = np.zeros((len(entries),) * 2), np.eye(len(entries))
    natural[coef, coef] = 1 / normals.unit[:, None]
    coefficients, bends = [], []
    a, b = np.triu_indices(traits + 1)
    for group, spread in enumerate(spreads):
        first, people = moments.first[group], population.gram[group, 0, 0]
        sums = np.pad(moments.second[group], (1, 0))
        sums[0] = sums[:, 0] = np.append(people, first[0])
        whole = jax.device_get(normal_density.derivatives(entries[spread], sums))
        information[np.ix_(spread, spread)] = whole.hessian[traits:, traits:]
        natural[np.ix_(spread, spread)] = whole.natural[traits:, traits:]
        coefficients.append(whole.form[a, b] * (2 - (a == b))[:, None])
        # A person's mean is linear in the terms, so their Hessian is the mean's times the design.
        bends.append(whole.hessian[:traits, :traits] / people)
        crossed = np.tensordot(first, _crossed(entries[spread], traits), 1).reshape(-1, len(spread))
        terms = np.append(means[group], coef)
        information[np.ix_(terms, spread)] = crossed
        information[np.ix_(spread, terms)] = crossed.T
    located = slice(means.size + coef.size)
    information[located, located] = population.normal_equations(np.stack(bends))
    both = np.ix_(kept, kept)
    return PopulationScores(normals, np.stack(coefficients), kept), information[both], natural[both]


def _crossed(spread: ndarray, traits: int) -> Annotated[ndarray, "traits traits spread"]:
    """The Hessian in the means and the spread, for a unit of each trait's summed residuals."""
    units = np.zeros((traits, 1 + traits, 1 + traits))
    units[:, 0, 1:] = units[:, 1:, 0] = np.eye(traits)
    hessians = [normal_density.derivatives(spread, unit).hessian for unit in units]
    return np.stack(hessians)[:, :traits, traits:]
