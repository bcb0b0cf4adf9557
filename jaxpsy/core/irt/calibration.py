"""Calibration as one JAX function, for pipelines: the engine's objectives under `jit`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpsy.core.irt.item_loss import Setting, item_loss, natural, wall
from jaxpsy.core.irt.items.mixed import Group, Items, Mixed, as_mixed, categories
from jaxpsy.core.irt.likelihood import (
    DEFAULT_NODES,
    even_nodes,
    log_table,
    marginal_loglik,
    population_for,
    table_loglik,
)
from jaxpsy.core.irt.priors import Prior, as_numbers, penalties, prior_on
from jaxpsy.core.irt.unknowns import Constraints, Unknowns
from jaxpsy.core.population import Population
from jaxpsy.numerics.accelerated_em import em
from jaxpsy.numerics.implicit import implicit_minimum
from jaxpsy.numerics.newton_raphson import newton
from jaxpsy.numerics.solver import Solution, Status, Stopping

# Newton's error after a step is about the square of that step.
_M_STEP = Stopping(max_steps=12, parameters=1e-4)


class Calibrated(NamedTuple):
    """Estimated items, their log-likelihood without priors, the EM steps taken and a `Status`."""

    items: Any
    loglik: Array
    steps: Array
    status: Array

    @property
    def converged(self) -> Array:
        return self.status == Status.CONVERGED.value


class CalibratedWithPopulation(NamedTuple):
    """What `Calibrated` has, and then the estimated population."""

    items: Any
    loglik: Array
    steps: Array
    status: Array
    population: Population

    @property
    def converged(self) -> Array:
        return self.status == Status.CONVERGED.value


def calibrate(
    start: Items,
    responses: ArrayLike,
    population: Population | None = None,
    nodes: int = DEFAULT_NODES,
    *,
    weights: ArrayLike | None = None,
    priors: Mapping[str, Prior] | None = None,
    stopping: Stopping = Stopping(max_steps=1000, parameters=1e-7),
    hold: Mapping[str, bool | Sequence[int]] | None = None,
    equal: Mapping[str, bool | Sequence[Sequence[int]]] | None = None,
    estimate: str | Sequence[str] = (),
) -> Calibrated | CalibratedWithPopulation:
    """Estimate the parameters of the items `start`, and if asked those of the population.

    The estimates come back in the form of `start`, and are differentiated implicitly with
    respect to the weights, the priors, and whatever is held. Where `marginal_loglik` is NaN at the
    end, so is `loglik`, and the status is `STALLED`.

    Args:
        start: The items' start values, and the values that are held.
        responses: As for `marginal_loglik`, like `population`, `nodes` and `weights`.
        priors: By parameter name. A prior applies to each group that has its parameter.
        stopping: When EM ends.
        hold: For a parameter's name, the columns of the items that keep their start value, or
            True for all. The name `b` covers `b1`, `b2` and so on. It is static, like the next two.
        equal: For a parameter's name, lists of the columns that share one value, or True for all.
        estimate: The population's "mean", its "sd" or both. The result then has `.population`.
            What is held must set the scale: a Rasch model is `hold={"a": True}, estimate="sd"`.
    """
    constraints = Constraints.of(hold or {}, equal or {}, estimate)
    fit = _calibrate(start, responses, population, weights, priors, stopping, nodes, constraints)
    return fit if constraints.estimate else Calibrated(*fit[:4])


@jax.jit(static_argnames=("nodes", "constraints"))
def _calibrate(
    start: Items,
    responses: Array,
    population: Population | None,
    weights: Array | None,
    priors: Mapping[str, Prior] | None,
    stopping: Stopping,
    nodes: int,
    constraints: Constraints,
) -> CalibratedWithPopulation:
    model = _Model(as_mixed(start), population_for(start, population), priors or {}, constraints)

    def loglik(table: Array) -> Array:
        return table_loglik(table, responses, model.start, weights)

    def loss(vector: Array) -> Array:
        return model.penalty(vector) - loglik(model.table(vector, nodes))

    def update(vector: Array) -> tuple[Array, Array]:
        value, counts = jax.value_and_grad(loglik)(model.table(vector, nodes))
        return model.penalty(vector) - value, model.maximise(vector, counts)

    def solve(vector: Array) -> Solution:
        return em(update, vector, stopping=stopping)

    solution = implicit_minimum(loss, solve, jax.lax.stop_gradient(model.first()))
    items: Any = model.items(solution.params)
    estimated = model.population(solution.params)
    value = marginal_loglik(items, responses, estimated, nodes, weights=weights)
    spoilt = jnp.isnan(value) & solution.converged
    status = jnp.where(spoilt, Status.STALLED.value, solution.status)
    if not isinstance(start, Mixed):
        items = items.groups[0] if isinstance(start, Group) else list(items.groups)
    return CalibratedWithPopulation(items, value, solution.steps, status, estimated)


class _Part(NamedTuple):
    """One group of items, and what keeps each near its priors and from running away."""

    group: Group
    places: Annotated[np.ndarray, "items parameters"]
    start: Annotated[Array, "items parameters"]  # on the scale of estimation
    settings: Setting
    priors: Annotated[Array, "items parameters 4"]
    cells: Annotated[np.ndarray, "items categories"]

    def free(self, vector: Array) -> Annotated[Array, "items parameters"]:
        return jnp.where(self.places < 0, self.start, vector[self.places.clip(0)])

    def values(self, vector: Array) -> Annotated[Array, "items parameters"]:
        free = self.free(vector)
        values = natural(self.group.family, free.shape[1], free, self.settings.direct)
        return jnp.where(self.places < 0, self.group.values, values)

    def penalty(self, vector: Array) -> Array:
        def one(values: Array, setting: Setting, priors: Array) -> Array:
            walls = wall(self.group.family, len(values), values, setting)
            return penalties(priors, values).sum() + walls

        return jax.vmap(one)(self.values(vector), self.settings, self.priors).sum()

    def maximised(self, vector: Array, tied: int, grid: Array, counts: Array) -> Array:
        """The vector after the M-step of each item's own entries."""
        alone = self.places >= tied

        def one(before: Array, moving: ArrayLike, *given: Any) -> Array:
            def loss(entries: Array) -> Array:
                # The other entries get a bowl of their own, in which they stay where they are.
                strays = jnp.where(moving, 0, entries - before)
                free = jnp.where(moving, entries, before)
                return self._loss(free, grid, *given) + jnp.sum(strays**2)

            return newton(loss, before, stopping=_M_STEP, implicit=False).params

        given = self.settings, self.priors, counts[self.cells]
        return vector.at[self.places[alone]].set(
            jax.vmap(one)(self.free(vector), alone, *given)[alone]
        )

    def _loss(
        self, free: Array, grid: Array, setting: Setting, priors: Array, counts: Array
    ) -> Array:
        def prior_penalty(values: Array) -> Array:
            return penalties(priors, values).sum()

        family = self.group.family
        return item_loss(family, len(free), free, setting, grid[None], counts, prior_penalty)[0]


class _Model:
    """Items and a population as functions of a vector: shared unknowns, the items', and theirs."""

    def __init__(
        self,
        start: Mixed,
        population: Population,
        priors: Mapping[str, Prior],
        constraints: Constraints,
    ) -> None:
        self.start = start
        self._population = population
        self._estimate = constraints.estimate
        self._unknowns = Unknowns.of(start, constraints)
        if not self._unknowns.total + len(self._estimate):
            raise ValueError("Every parameter is held, so there is nothing to estimate.")
        self._parts = [self._part(k, priors) for k in range(len(start.groups))]

    def first(self) -> Array:
        """Entries that are one unknown start at their mean."""
        places = np.concatenate([part.places.ravel() for part in self._parts])
        entries = jnp.concatenate([part.start.ravel() for part in self._parts])[places >= 0]
        places = places[places >= 0]
        means = jax.ops.segment_sum(entries, places, self._unknowns.total) / np.bincount(places)
        return jnp.pad(means.astype(entries.dtype), (0, len(self._estimate)))

    def items(self, vector: Array) -> Mixed:
        groups = (part.group._with_values(part.values(vector)) for part in self._parts)
        return Mixed(tuple(groups), self.start.columns)

    def population(self, vector: Array) -> Population:
        """Its entries are a shift in standard deviations, and the log of a stretch."""
        entries = dict(zip(self._estimate, vector[self._unknowns.total :], strict=True))
        mean = self._population.mean + self._population.sd * entries.get("mean", 0)
        stretch = jnp.exp(2 * entries["sd"]) if "sd" in entries else 1
        return Population(mean, cov=self._population.cov * stretch)

    def table(self, vector: Array, nodes: int) -> Annotated[Array, "cells nodes"]:
        """On nodes that move with the population, so that their weights never change."""
        return log_table(self.items(vector), even_nodes(self.population(vector), nodes))

    def penalty(self, vector: Array) -> Array:
        return sum((part.penalty(vector) for part in self._parts), jnp.zeros((), vector.dtype))

    def maximise(self, vector: Array, counts: Annotated[Array, "cells nodes"]) -> Array:
        """Each item's own entries, and then all that the items share."""
        nodes = counts.shape[1]
        grid = even_nodes(self.population(vector), nodes)
        for part in self._parts:
            vector = part.maximised(vector, self._unknowns.tied, grid, counts)
        shared = np.r_[: self._unknowns.tied, self._unknowns.total : len(vector)]
        if not len(shared):
            return vector

        def loss(entries: Array) -> Array:
            moved = vector.at[shared].set(entries)
            return self.penalty(moved) - jnp.sum(counts * self.table(moved, nodes))

        best = newton(loss, vector[shared], stopping=_M_STEP, implicit=False)
        return vector.at[shared].set(best.params)

    def _part(self, k: int, priors: Mapping[str, Prior]) -> _Part:
        group, places, direct = (
            self.start.groups[k],
            self._unknowns.places[k],
            self._unknowns.direct[k],
        )
        family, values = group.family, group.values
        names = [parameter.name for parameter in family.parameters(group.categories)]
        rows = [(*as_numbers(prior_on(name, priors, family.scaled)), 1) for name in names]
        none = np.array([*as_numbers(None), 1], values.dtype)
        numbers = jnp.where(places[..., None] < 0, none, jnp.array(rows, values.dtype))
        estimated = (places >= 0).any(axis=1, keepdims=True)
        settings = Setting(
            np.full(len(values), group.categories),
            direct,
            jnp.broadcast_to(self._population.sd * estimated, values.shape),
            jnp.broadcast_to(self._population.mean, len(values)),
        )
        start = jnp.where(direct[:, None], family.release(values), family.to_free(values))
        first_cells = np.cumsum([0, *categories(self.start)])[list(self.start.columns[k]), None]
        return _Part(
            group, places, start, settings, numbers, first_cells + np.arange(group.categories)
        )
