"""Calibration as one JAX function, for pipelines: the engine's objectives under `jit`."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxpsy.core.irt.item_loss import Setting, item_loss, wall
from jaxpsy.core.irt.items.mixed import Group, Items, Mixed, as_mixed, categories
from jaxpsy.core.irt.likelihood import (
    DEFAULT_NODES,
    even_nodes,
    log_density,
    log_table,
    population_for,
    table_loglik,
)
from jaxpsy.core.irt.priors import Prior, as_numbers, penalties, prior_on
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


@jax.jit(static_argnames="nodes")
def calibrate(
    start: Items,
    responses: Any,
    population: Population | None = None,
    nodes: int = DEFAULT_NODES,
    *,
    weights: Any = None,
    priors: Mapping[str, Prior] | None = None,
    stopping: Stopping = Stopping(max_steps=1000, parameters=1e-7),
) -> Calibrated:
    """Estimate every parameter of the items `start`, in a population that is held.

    The estimates come back in the form of `start`, and are differentiated implicitly with
    respect to the weights, the priors and the population. A prior applies to each group that
    has its parameter. The other arguments are those of `marginal_loglik`.
    """
    population, mixed = population_for(start, population), as_mixed(start)
    grid, first_cells = even_nodes(population, nodes), np.cumsum([0, *categories(mixed)])
    settings = [_Penalised.of(group, priors or {}, population) for group in mixed.groups]

    def items_at(free: list[Array]) -> Mixed:
        groups = (group.from_free(own) for group, own in zip(mixed.groups, free, strict=True))
        return Mixed(tuple(groups), mixed.columns)

    def loglik(table: Array) -> Array:
        return table_loglik(table, responses, mixed, log_density(population, grid), weights)

    def penalty(free: list[Array]) -> Array:
        return sum(
            map(_Penalised.total, settings, items_at(free).groups), jnp.zeros((), grid.dtype)
        )

    def loss(free: list[Array]) -> Array:
        return penalty(free) - loglik(log_table(items_at(free), grid))

    def update(free: list[Array]) -> tuple[Array, list[Array]]:
        value, counts = jax.value_and_grad(loglik)(log_table(items_at(free), grid))
        parts = zip(mixed.groups, settings, free, mixed.columns, strict=True)
        return penalty(free) - value, [
            _maximise(group, setting, own, grid, counts[_cells(first_cells, columns, group)])
            for group, setting, own, columns in parts
        ]

    def solve(vector: Array) -> Solution:
        found = em(update, unflatten(vector), stopping=stopping)
        return found._replace(params=ravel_pytree(found.params)[0])

    first, unflatten = ravel_pytree([group.to_free() for group in mixed.groups])
    solution = implicit_minimum(lambda x: loss(unflatten(x)), solve, jax.lax.stop_gradient(first))
    solution = solution._replace(params=unflatten(solution.params))
    found: Any = items_at(solution.params)
    if not isinstance(start, Mixed):
        found = found.groups[0] if isinstance(start, Group) else list(found.groups)
    return Calibrated(found, penalty(solution.params) - solution.loss, *solution[2:])


class _Penalised(NamedTuple):
    """What keeps one group's items near their priors, and from running away."""

    setting: Setting
    numbers: Array

    @classmethod
    def of(cls, group: Group, priors: Mapping[str, Prior], population: Population) -> "_Penalised":
        names = [parameter.name for parameter in group.family.parameters(group.categories)]
        rows = [(*as_numbers(prior_on(name, priors, group.family.scaled)), 1) for name in names]
        walls = jnp.broadcast_to(population.sd, len(names))
        setting = Setting(group.categories, np.array(False), walls, population.mean[0])
        return cls(setting, jnp.array(rows, walls.dtype))

    def prior(self, values: Array) -> Array:
        return penalties(self.numbers, values).sum()

    def total(self, group: Group) -> Array:
        def one(values: Array) -> Array:
            return self.prior(values) + wall(group.family, len(values), values, self.setting)

        return jax.vmap(one)(group.values).sum()


def _cells(first_cells: np.ndarray, columns: tuple[int, ...], group: Group) -> np.ndarray:
    return first_cells[list(columns), None] + np.arange(group.categories)


def _maximise(group: Group, kept: _Penalised, free: Array, grid: Array, counts: Array) -> Array:
    def loss(own: Array, counts: Array) -> Array:
        return item_loss(group.family, len(own), own, kept.setting, grid[None], counts, kept.prior)[
            0
        ]

    def one(own: Array, counts: Array) -> Array:
        return newton(loss, own, counts, stopping=_M_STEP, implicit=False).params

    return jax.vmap(one)(free, counts)
