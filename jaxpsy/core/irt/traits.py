"""Several correlated traits, where each item measures one of them."""

from collections.abc import Sequence
from typing import Annotated, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpsy.core.irt.integration.correction import correct
from jaxpsy.core.irt.integration.integrator import Posterior
from jaxpsy.core.irt.integration.sites import Normal, differentiable, log_evidence, propagate
from jaxpsy.core.irt.items.mixed import Items, categories
from jaxpsy.core.irt.likelihood import log_table, possible, resolved, summed, weighted_total
from jaxpsy.core.irt.modes import joint_modes, marginal_peaks
from jaxpsy.core.irt.nodes import SPAN
from jaxpsy.core.population import Population

__all__ = ["Posterior", "eap", "map", "marginal_loglik"]

DEFAULT_NODES = 64
_TOLERANCE = 1e-9


def eap(
    items: Items,
    responses: Any,
    dimensions: Sequence[int],
    population: Population | None = None,
    nodes: int = DEFAULT_NODES,
) -> Posterior:
    """Posterior means and covariances by expectation propagation, with its correction.

    Someone gets NaN for an impossible answer, or a posterior that is too narrow for the nodes.

    Args:
        items: One model's items, a list of such groups, or a `Mixed`.
        responses: Categories from 0 of shape (people, items), with −1 for missing.
        dimensions: For each item, the position of its trait. It is static, like `nodes`.
        population: The traits' distribution; independent standard normals by default.
        nodes: Evenly spaced nodes a trait, within six standard deviations. The default suits
            posterior standard deviations down to 0.16 of the population's.
    """
    return _eap(items, jnp.asarray(responses), *_model(items, dimensions, population), nodes)


def map(
    items: Items,
    responses: Any,
    dimensions: Sequence[int],
    population: Population | None = None,
    nodes: int = DEFAULT_NODES,
) -> Posterior:
    """Joint posterior modes, with the inverse of the observed information as their covariance.

    The arguments are those of `eap`, whose marginals' peaks start Newton's method.
    """
    return _map(items, jnp.asarray(responses), *_model(items, dimensions, population), nodes)


def marginal_loglik(
    items: Items,
    responses: Any,
    dimensions: Sequence[int],
    population: Population | None = None,
    nodes: int = DEFAULT_NODES,
    *,
    weights: Any = None,
) -> Array:
    """The log-likelihood of all responses, approximated as in `eap`, with one weight a person."""
    model = _model(items, dimensions, population)
    each, *checks = _logliks(items, jnp.asarray(responses), *model, nodes)
    return weighted_total(each, weights, *checks)


@jax.jit(static_argnums=(2, 4))
def _eap(
    items: Items, responses: Array, axes: tuple[int, ...], population: Population, count: int
) -> Posterior:
    logliks, nodes, found = _propagated(items, responses, axes, population, count)
    normal = differentiable(logliks, nodes, population.correlation, found)
    posterior = correct(logliks, nodes, normal).posterior.on_scale_of(population)
    return _where_sound(possible(items, responses) & _resolved(found, count), posterior)


@jax.jit(static_argnums=(2, 4))
def _map(
    items: Items, responses: Array, axes: tuple[int, ...], population: Population, count: int
) -> Posterior:
    def loglik(z: Array, answers: Array) -> Array:
        theta = (population.mean + population.sd * z)[np.array(axes), None]
        return summed(log_table(items, theta), answers[None], items).sum()

    starts = marginal_peaks(*_propagated(items, responses, axes, population, count))
    found = joint_modes(loglik, responses, population.correlation, starts, implicit=True)
    return _where_sound(possible(items, responses), found.posterior.on_scale_of(population))


@jax.jit(static_argnums=(2, 4))
def _logliks(
    items: Items, responses: Array, axes: tuple[int, ...], population: Population, count: int
) -> tuple[Array, Array, Array]:
    logliks, nodes, found = _propagated(items, responses, axes, population, count)
    normal = differentiable(logliks, nodes, population.correlation, found)
    each = log_evidence(logliks, nodes, normal) + correct(logliks, nodes, normal).log_ratio
    return each, possible(items, responses), _resolved(found, count)


def _resolved(normal: Normal, count: int) -> Array:
    return resolved(jnp.sqrt(normal.variance), count).all(axis=0)


def _where_sound(sound: Array, posterior: Posterior) -> Posterior:
    theta = jnp.where(sound[:, None], posterior.theta, jnp.nan)
    return Posterior(theta, jnp.where(sound[:, None, None], posterior.cov, jnp.nan))


def _propagated(
    items: Items, responses: Array, axes: tuple[int, ...], population: Population, count: int
) -> tuple[Annotated[Array, "traits nodes people"], Array, Normal]:
    traits, standard = (
        len(population.mean),
        jnp.linspace(-SPAN, SPAN, count, dtype=population.mean.dtype),
    )
    own = (population.mean[:, None] + population.sd[:, None] * standard)[np.array(axes)]
    logliks = summed(log_table(items, own), responses, items, axes).swapaxes(1, 2)
    logliks = jnp.pad(logliks, ((0, traits - len(logliks)), (0, 0), (0, 0)))
    nodes = jnp.broadcast_to(standard, (traits, count))
    return logliks, nodes, propagate(logliks, nodes, population.correlation, _TOLERANCE)[0]


def _model(
    items: Items, dimensions: Sequence[int], population: Population | None
) -> tuple[tuple[int, ...], Population]:
    """Each item's trait, and the population in the items' dtype."""
    counts, positions = categories(items), tuple(np.asarray(dimensions, int).tolist())
    if population is None:
        population = Population(np.zeros(max(positions) + 1))
    traits = len(population.mean)
    if len(positions) != len(counts) or not all(0 <= at < traits for at in positions):
        raise ValueError(
            f"dimensions needs a trait from 0 to {traits - 1} for each of {len(counts)} items; "
            f"got {positions}."
        )
    dtype = jnp.result_type(float, *jax.tree.leaves(items))
    population = jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), population)
    return positions, population
