"""One trait's scores as differentiable functions: EAP, and the modes MAP, ML and WLE."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpsy.core.irt.curves import at_abilities, derivative, information, item_information
from jaxpsy.core.irt.integration.points import posterior_moments
from jaxpsy.core.irt.items.mixed import Items, each_item
from jaxpsy.core.irt.likelihood import (
    DEFAULT_NODES,
    even_nodes,
    log_density,
    log_table,
    population_for,
    possible,
    resolved,
    summed,
)
from jaxpsy.core.irt.modes import integral, warm_correction
from jaxpsy.core.irt.nodes import one_sided, wide_nodes
from jaxpsy.core.population import Population
from jaxpsy.numerics.linear import matmul
from jaxpsy.numerics.peaks import highest_peak
from jaxpsy.numerics.process import under_usual_rules
from jaxpsy.numerics.roots import nearby_root

WIDE_NODES = 241


class Scores(NamedTuple):
    """Abilities and their standard errors, each of shape (people,)."""

    theta: Array
    se: Array


@jax.jit(static_argnames="nodes")
@under_usual_rules
def eap(
    items: Items, responses: Any, population: Population | None = None, nodes: int = DEFAULT_NODES
) -> Scores:
    """Posterior means and standard deviations. The arguments are those of `marginal_loglik`.

    Someone gets NaN for an impossible answer, or a posterior that is too narrow for the nodes.
    """
    population = population_for(items, population)
    grid = even_nodes(population, nodes)
    log_posterior = _grid_loglik(items, responses, grid) + log_density(population, grid)
    mean, variance = posterior_moments(log_posterior, grid)
    sound = possible(items, responses) & resolved(jnp.sqrt(variance) / population.sd[0], nodes)
    return _where_found(sound, Scores(mean, jnp.sqrt(jnp.where(sound, variance, 1))))


@jax.jit(static_argnames="nodes")
@under_usual_rules
def map(
    items: Items, responses: Any, population: Population | None = None, nodes: int = DEFAULT_NODES
) -> Scores:
    """Posterior modes, with standard errors from the observed information.

    The highest peak on a grid of `nodes` starts Newton's method, so the mode is the global one.
    """
    population, responses = population_for(items, population), jnp.asarray(responses)
    grid = even_nodes(population, nodes)
    start = _scan(_grid_loglik(items, responses, grid) + log_density(population, grid), grid)

    def one(answers: Array, start: Array) -> Scores:
        def log_posterior(theta: Array) -> Array:
            return _loglik(items, answers, theta) + log_density(population, theta)

        return _mode(derivative(log_posterior), start, population)

    return _where_found(possible(items, responses), jax.vmap(one)(responses, start.location))


@jax.jit(static_argnames="nodes")
@under_usual_rules
def ml(
    items: Items, responses: Any, population: Population | None = None, nodes: int = WIDE_NODES
) -> Scores:
    """Maximum-likelihood abilities, with NaN where the likelihood has no finite maximum.

    The population only says where to search.
    """
    population, responses = population_for(items, population), jnp.asarray(responses)
    grid = wide_nodes(population, nodes)
    start = _scan(_grid_loglik(items, responses, grid), grid)
    sides = one_sided(derivative(lambda at: log_table(items, at))(grid))
    start = start._replace(inside=start.inside & (summed(sides, responses, items)[0] > 0).all(1))

    def one(answers: Array, start: Array, exists: Array) -> Scores:
        slope = derivative(lambda theta: _loglik(items, answers, theta))
        return _mode(_solvable(slope, exists), jnp.where(exists, start, 0), population)

    scores = jax.vmap(one)(responses, start.location, start.inside)
    return _where_found(start.inside & possible(items, responses), scores)


@jax.jit(static_argnames="nodes")
@under_usual_rules
def wle(
    items: Items, responses: Any, population: Population | None = None, nodes: int = WIDE_NODES
) -> Scores:
    """Warm's weighted likelihood estimates, with standard errors from the test information.

    A person with no answers gets NaN. The population only says where to search.
    """
    population, responses = population_for(items, population), jnp.asarray(responses)
    grid = wide_nodes(population, nodes)
    given = (responses >= 0).astype(grid.dtype)
    # Warm's equation may have several roots. Its integral says which is the highest maximum.
    slopes = jax.vmap(lambda mask: _warm_correction(items, mask, grid))(given)
    start = _scan(_grid_loglik(items, responses, grid) + integral(slopes, grid), grid)

    def one(answers: Array, mask: Array, start: Array, exists: Array) -> Scores:
        def equation(theta: Array) -> Array:
            slope = derivative(lambda theta: _loglik(items, answers, theta))(theta)
            return slope + _warm_correction(items, mask, theta)

        start = jnp.where(exists, start, 0)
        theta = nearby_root(_solvable(equation, exists), start, population.sd[0]).params
        total = jnp.sum(mask * information(items, theta))
        return Scores(theta, jax.lax.rsqrt(jnp.where(exists, total, 1)))

    scores = jax.vmap(one)(responses, given, start.location, start.inside)
    return _where_found(start.inside & possible(items, responses), scores)


def _loglik(items: Items, answers: Array, theta: Array) -> Array:
    """One person's log-likelihood at one ability."""
    log_probs = each_item(lambda item: item.log_probs(theta), items)
    return jnp.sum(jnp.where(answers[:, None] == jnp.arange(log_probs.shape[1]), log_probs, 0))


def _grid_loglik(items: Items, responses: Array, grid: Array) -> Array:
    return summed(log_table(items, grid), responses, items)[0]


def _scan(values: Array, grid: Array) -> Any:
    """A start for Newton's method; the solution's derivative owes nothing to it."""
    return highest_peak(*jax.lax.stop_gradient((values, grid)), peaks=2)


def _mode(slope: Callable[[Array], Array], start: Array, population: Population) -> Scores:
    theta = nearby_root(slope, start, population.sd[0]).params
    return Scores(theta, jax.lax.rsqrt(-derivative(slope)(theta)))


def _solvable(equation: Callable[[Array], Array], exists: Array) -> Callable[[Array], Array]:
    """Swap an equation with no root for a harmless one, to keep others' gradients finite."""
    return lambda theta: jnp.where(exists, equation(theta), -theta)


def _where_found(found: Array, scores: Scores) -> Scores:
    return jax.tree.map(lambda values: jnp.where(found, values, jnp.nan), scores)


def _warm_correction(items: Items, given: Array, theta: Array) -> Array:
    """Warm's J / 2I over the items given, where J sums P′P″/P over items and categories."""

    def terms(item: Any, ability: Array) -> Array:
        slopes, bends = jax.jvp(derivative(item.log_probs), (ability,), (jnp.ones_like(ability),))
        skew = jnp.sum(jnp.exp(item.log_probs(ability)) * slopes * (bends + slopes**2))
        return jnp.stack([skew, item_information(item, ability)])

    return warm_correction(*jnp.moveaxis(matmul(given, at_abilities(terms, items, theta)), -1, 0))
