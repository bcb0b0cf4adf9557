"""The marginal likelihood, as one matrix product of responses and log probabilities."""

from typing import Annotated, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpsy.core.irt.integration.points import log_evidence
from jaxpsy.core.irt.items.mixed import Items, categories, each_item
from jaxpsy.core.irt.nodes import SPAN
from jaxpsy.core.irt.people import Layout
from jaxpsy.core.population import Population

DEFAULT_NODES = 121


def by_cell(table: Annotated[Array, "items categories nodes"], items: Items) -> Array:
    """A table with a row for each category that an item has."""
    present = np.arange(table.shape[1]) < np.array(categories(items))[:, None]
    flat = table.reshape(-1, table.shape[2])
    return flat if present.all() else flat[np.flatnonzero(present)]


def log_table(items: Items, nodes: Array) -> Annotated[Array, "cells nodes"]:
    """Log probabilities on nodes that the items share, or on a row of nodes for each item."""
    own = jnp.broadcast_to(nodes, (len(categories(items)), nodes.shape[-1]))
    table = each_item(lambda item, at: jax.vmap(item.log_probs, out_axes=1)(at), items, own)
    return by_cell(table, items)


def summed(
    table: Annotated[Array, "cells nodes"], responses: Any, items: Items, axes: Any = None
) -> Annotated[Array, "axes people nodes"]:
    """The sum of the rows of each person's answers: from a `log_table`, log-likelihoods."""
    layout = Layout(categories(items), axes)
    return layout.table(table).times(layout.indicators(jnp.asarray(responses), table.dtype))


def log_density(population: Population, theta: Array) -> Array:
    """A one-trait population's log density, less its constant."""
    return -((theta - population.mean[0]) ** 2) / (2 * population.cov[0, 0])


def population_for(items: Items, population: Population | None) -> Population:
    """A one-trait population in the items' dtype; standard normal by default."""
    population = Population() if population is None else population
    if population.mean.shape != (1,):
        raise ValueError(f"This needs a population of one trait, not {len(population.mean)}.")
    dtype = jnp.result_type(float, *jax.tree.leaves(items))
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), population)


def even_nodes(population: Population, count: int) -> Annotated[Array, "nodes"]:
    """`count` evenly spaced abilities within six standard deviations of the mean."""
    standard = jnp.linspace(-SPAN, SPAN, count, dtype=population.mean.dtype)
    return population.mean[0] + population.sd[0] * standard


def table_loglik(
    table: Array, responses: Any, items: Items, log_prior: Array, weights: Any
) -> Array:
    """The marginal log-likelihood. Its gradient in the table is the E-step's expected counts."""
    each = log_evidence(summed(table, responses, items)[0], jax.nn.log_softmax(log_prior))
    return jnp.sum(each if weights is None else jnp.asarray(weights, each.dtype) * each)


@jax.jit(static_argnames="nodes")
def marginal_loglik(
    items: Items,
    responses: Any,
    population: Population | None = None,
    nodes: int = DEFAULT_NODES,
    *,
    weights: Any = None,
) -> Array:
    """The log-likelihood of all responses, with ability integrated out.

    Args:
        items: One model's items, a list of such groups, or a `Mixed`.
        responses: Categories from 0 of shape (people, items), with −1 for missing.
        population: The abilities' distribution; standard normal by default.
        nodes: Evenly spaced nodes within six standard deviations. The default suits a test
            information of up to 150; beyond that take 10·√information.
        weights: One weight a person.
    """
    population = population_for(items, population)
    grid = even_nodes(population, nodes)
    log_prior = log_density(population, grid)
    return table_loglik(log_table(items, grid), responses, items, log_prior, weights)
