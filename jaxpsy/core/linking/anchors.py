"""What every linking method takes, and what it returns."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpsy.core.irt.items.mixed import Group, Items, as_mixed, categories, take_rows
from jaxpsy.core.population import Population
from jaxpsy.numerics.quadrature import Rule
from jaxpsy.numerics.solver import Status


class Constants(NamedTuple):
    """θ_old = A·θ_new + B, with the loss, the Newton steps taken and a `Status`.

    The moment methods have a loss of 0 and take no steps.
    """

    A: Array
    B: Array
    loss: Array
    steps: Array
    status: Array

    @property
    def converged(self) -> Array:
        return self.status == Status.CONVERGED.value


class Anchors(NamedTuple):
    """One group of items as each form has them, and how much each item counts."""

    new: Group
    old: Group
    weights: Array

    def swapped(self) -> Anchors:
        return Anchors(self.old, self.new, self.weights)


def paired(new: Items, old: Items, weights: Any = None) -> list[Anchors]:
    """Both forms' anchors group by group, in one dtype."""
    new, old = as_mixed(new), as_mixed(old)
    counts = categories(new)
    if new.columns != old.columns or counts != categories(old):
        raise ValueError(
            "Both forms need the same anchors, in the same order and groups. The new form's have "
            f"{counts} categories, and the old form's {categories(old)}."
        )
    dtype = jnp.result_type(*jax.tree.leaves((new, old)))
    weights = jnp.broadcast_to(jnp.asarray(1 if weights is None else weights), len(counts))
    groups = zip(new.groups, old.groups, new.columns, strict=True)
    anchors = [Anchors(ours, theirs, take_rows(weights, rows)) for ours, theirs, rows in groups]
    return jax.tree.map(lambda leaf: leaf.astype(dtype), anchors)


def abilities(population: Population | Rule | None, standard: Rule, dtype: Any) -> Rule:
    """A standard normal rule moved onto a population, or the caller's own points and weights."""
    if isinstance(population, Rule):
        nodes, weights = (jnp.asarray(part, dtype) for part in population)
        return Rule(nodes, weights / jnp.sum(weights))
    population = Population() if population is None else population
    if population.mean.shape != (1,):
        raise ValueError(f"Linking needs a population of one trait, not {len(population.mean)}.")
    mean, sd, nodes, weights = (
        jnp.asarray(part, dtype) for part in (population.mean[0], population.sd[0], *standard)
    )
    return Rule(mean + sd * nodes, weights)
