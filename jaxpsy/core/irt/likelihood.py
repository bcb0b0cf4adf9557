"""The marginal likelihood, as one matrix product of responses and log probabilities."""

from typing import Annotated, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpsy.core.irt.items.mixed import Items, categories, each_item
from jaxpsy.core.irt.nodes import SPAN
from jaxpsy.core.irt.people import Layout
from jaxpsy.core.latent.posteriors import log_evidence
from jaxpsy.core.latent.posteriors import weights as posterior_weights
from jaxpsy.core.population import Population
from jaxpsy.numerics.linear import matmul
from jaxpsy.numerics.process import under_usual_rules

DEFAULT_NODES = 121
# A posterior narrower than this many spacings of its nodes has a variance that is over 2% out.
_NARROWEST = 0.6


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


def possible(items: Items, responses: Any) -> Annotated[Array, "people"]:
    """Whether all of each person's answers are categories of their items, or −1."""
    return Layout(categories(items)).possible(jnp.asarray(responses))


def resolved(sd: Array, nodes: int) -> Array:
    """Whether so many `even_nodes` show a posterior of this width, in the prior's deviations."""
    return sd >= _NARROWEST * 2 * SPAN / (nodes - 1)


def log_joint(table: Array, responses: Any, items: Items) -> Annotated[Array, "people nodes"]:
    """For a table on `even_nodes`, whose weights are the same in every population."""
    standard = jnp.linspace(-SPAN, SPAN, table.shape[1], dtype=table.dtype)
    return summed(table, responses, items)[0] + jax.nn.log_softmax(-(standard**2) / 2)


def table_loglik(table: Array, responses: Any, items: Items, weights: Any) -> Array:
    """The marginal log-likelihood. Its gradient in the table is the E-step's expected counts."""
    return weighted_total(log_evidence(log_joint(table, responses, items)), weights)


def weighted_total(
    each: Array, weights: Any, possible: Array | bool = True, resolved: Array | bool = True
) -> Array:
    """It is NaN unless all who have any weight are both.

    Too few nodes leave the gradient as it is, so that an optimiser can pass through steep items.
    """
    weights = jnp.asarray(1 if weights is None else weights, each.dtype)
    total = jnp.sum(weights * each) * jnp.where(jnp.all(possible | (weights == 0)), 1, jnp.nan)
    return total + jnp.where(jnp.all(resolved | (weights == 0)), 0, jnp.nan)


@jax.jit(static_argnames="nodes")
@under_usual_rules
def marginal_loglik(
    items: Items,
    responses: Any,
    population: Population | None = None,
    nodes: int = DEFAULT_NODES,
    *,
    weights: Any = None,
) -> Array:
    """The log-likelihood of all responses, with ability integrated out.

    It is NaN if an answer is impossible, or if a posterior is too narrow for the nodes.

    Args:
        items: One model's items, a list of such groups, or a `Mixed`.
        responses: Categories from 0 of shape (people, items), with −1 for missing.
        population: The abilities' distribution; standard normal by default.
        nodes: Evenly spaced nodes within six standard deviations. The default suits a test
            information of up to 150; beyond that take 10·√information.
        weights: One weight a person.
    """
    population = population_for(items, population)
    joint = log_joint(log_table(items, even_nodes(population, nodes)), responses, items)
    standard = jnp.linspace(-SPAN, SPAN, nodes, dtype=joint.dtype)
    posterior = posterior_weights(jax.lax.stop_gradient(joint))
    mean, square = matmul(posterior, jnp.stack([standard, standard**2], axis=1)).T
    wide_enough = resolved(jnp.sqrt(square - mean**2), nodes)
    return weighted_total(log_evidence(joint), weights, possible(items, responses), wide_enough)
