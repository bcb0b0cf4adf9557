"""Unweighted least squares on the tetrachoric correlations, on a scale that can't run away."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxpsy.core.thurstonian.model import Factors, Layout, implied_correlations
from jaxpsy.core.thurstonian.structure import (
    Plan,
    Structure,
    Values,
    best_thresholds,
    linked_correlations,
    locations,
    standardised,
)
from jaxpsy.numerics.kernels import kernel
from jaxpsy.numerics.linear import matmul
from jaxpsy.numerics.quasi_newton import limited_bfgs

# The first two are in units of the mean uniqueness of the items that share a scale.
LEAST_UNIQUENESS = 0.03
LARGEST_LOADING = 10.0
LEAST_EIGENVALUE = 1e-3
LARGEST_LINK = 0.95


class Constraints(NamedTuple):
    """What identifies the model. Every field has an entry for each item."""

    reference: Any  # the index of the item whose uniqueness sets this item's scale
    lone_pair: Any  # True in a block of two that shares no item: both uniquenesses are ½
    fixed_loadings: Any  # on the reported scale; NaN where the loading is free


class Coordinates(NamedTuple):
    """Unbounded numbers that map onto every admissible model, those on a bound included."""

    loadings: Any  # (items,)
    spreads: Any  # (items,); squares are proportional to the uniqueness above its bound
    axes: Any  # (traits, traits); the rows of its lower triangle point along the traits


def discrepancy(factors: Factors, tetrachorics: Array, weights: Array, layout: Layout) -> Array:
    """Half the sum of squared residual correlations: the objective.

    `tetrachorics` and `weights` are (pairs, pairs), and a weight is 1 once for each usable
    couple. Thresholds are free, so they fit exactly and add nothing.
    """
    return jnp.sum(weights * (tetrachorics - implied_correlations(factors, layout)) ** 2) / 2


def bounded(coordinates: Coordinates, constraints: Constraints) -> Factors:
    """The model at these coordinates, with a mean uniqueness of 1 in each connected set."""
    reference, lone_pair, fixed = constraints
    squares = jnp.where(lone_pair, 1, coordinates.spreads**2)
    together = reference == reference[:, None]
    means = jnp.sum(together * squares, axis=1) / jnp.sum(together, axis=1)
    uniquenesses = LEAST_UNIQUENESS + (1 - LEAST_UNIQUENESS) * squares / means

    free = LARGEST_LOADING * jnp.sin(coordinates.loadings / LARGEST_LOADING)
    held = jnp.nan_to_num(fixed) * jnp.sqrt(_units(uniquenesses, constraints))

    axes = jnp.tril(coordinates.axes)
    axes /= jnp.linalg.norm(axes, axis=1, keepdims=True)
    identity = jnp.eye(len(axes), dtype=bool)
    correlation = jnp.where(identity, 1, (1 - LEAST_EIGENVALUE) * matmul(axes, axes.T))
    return Factors(jnp.where(jnp.isnan(fixed), free, held), uniquenesses, correlation)


def reported(factors: Factors, constraints: Constraints) -> Factors:
    """The same model with each reference uniqueness at 1, and each lone pair's two at ½."""
    units = _units(factors.uniquenesses, constraints)
    return Factors(factors.loadings / units**0.5, factors.uniquenesses / units, factors.correlation)


def _units(uniquenesses: Array, constraints: Constraints) -> Array:
    return uniquenesses[constraints.reference] * (1 + constraints.lone_pair)


class Problem(NamedTuple):
    """The data of a fit, with the groups on a first axis. Weights are shares of the people."""

    correlations: Values  # (groups, variables, variables)
    weights: Values
    thresholds: Values  # (groups, variables, cuts)
    threshold_weights: Values
    plan: Plan
    constraints: Constraints


class Search(NamedTuple):
    """The coordinates of a whole model. The first group has no entry in the last two."""

    coordinates: Coordinates
    links: Values  # (items,)
    roots: Values  # (groups − 1, traits, traits), Cholesky factors of the covariances
    means: Values  # (groups − 1, traits)


def blank_search(items: int, traits: int, groups: int) -> Search:
    """Coordinates of these sizes, which leave an item or a trait of padding harmless."""
    roots, zeros = np.tile(np.eye(traits), (groups - 1, 1, 1)), np.zeros(items)
    coordinates = Coordinates(zeros, np.ones(items), np.eye(traits))
    return Search(coordinates, zeros.copy(), roots, np.zeros((groups - 1, traits)))


def _structures(search: Search, problem: Problem) -> Structure:
    """The model, with a covariance and means for each group. The last item is always 0."""
    loadings, uniquenesses, correlation = bounded(search.coordinates, problem.constraints)
    real, identity = np.arange(len(loadings)) < len(loadings) - 1, np.eye(len(correlation))
    roots = jnp.tril(search.roots)
    others = matmul(roots, roots.swapaxes(1, 2)) + LEAST_EIGENVALUE * identity
    return Structure(
        Factors(loadings * real, uniquenesses * real, jnp.concatenate([correlation[None], others])),
        LARGEST_LINK * jnp.sin(search.links),
        jnp.concatenate([jnp.zeros_like(correlation[:1]), search.means]),
    )


def total_discrepancy(structures: Structure, problem: Problem) -> Array:
    """Every group's `discrepancy`, and what is left of the thresholds' once they fit best."""
    plan, each_group = problem.plan, Structure(Factors(None, None, 0), None, 0)  # type: ignore[arg-type]

    def of_group(structure: Structure, correlations: Array, weights: Array) -> Array:
        common = correlations - linked_correlations(structure, plan)
        return discrepancy(structure.factors, common, weights, plan.layout)

    each = jax.vmap(of_group, (each_group, 0, 0))
    loss = each(structures, jnp.asarray(problem.correlations), jnp.asarray(problem.weights)).sum()
    if len(problem.weights) == 1:
        return loss
    sds, shifts = (x[..., None] for x in jax.vmap(locations, (each_group, None))(structures, plan))
    observed, weights = problem.thresholds, problem.threshold_weights
    implied = standardised(best_thresholds(observed, weights, sds, shifts), shifts, sds)
    return loss + jnp.sum(weights * (observed - implied) ** 2) / 2


class Minimum(NamedTuple):
    """Where a search ended."""

    search: Search
    structures: Structure
    loss: Values
    steps: Values
    steepest: Values  # the largest slope left


@kernel
def minimise(start: Search, problem: Problem, tolerance: Array, max_steps: Array) -> Minimum:
    """Search by L-BFGS until no slope of the discrepancy exceeds `tolerance`."""
    flat, unflatten = ravel_pytree(start)

    def loss(x: Array) -> Array:
        return total_discrepancy(_structures(unflatten(x), problem), problem)

    found, gradient = limited_bfgs(loss, flat, tolerance, max_steps)
    search, steepest = unflatten(found.params), jnp.abs(gradient).max()
    return Minimum(search, _structures(search, problem), found.loss, found.steps, steepest)
