"""Draws from a person's posterior, which are continuous though the integral's nodes are not.

A node drawn by its posterior weight is already distributed nearly as it should be. Metropolis steps
on the model itself then spread the draws between the nodes.
"""

from collections.abc import Callable
from typing import Annotated

import jax
import jax.numpy as jnp
from jax import Array

from jaxpsy.core.latent import posteriors
from jaxpsy.core.latent.integrand import Integrand, Rule
from jaxpsy.numerics.linear import inverse_factor, matmul
from jaxpsy.numerics.solver import PyTree

_STEPS = 24
# Proposals are Crank-Nicolson steps about a normal a little wider than the posterior.
_WIDER = 1.1
_LONG_STEP = 0.95
_SHORT_STEP = 0.35


def draws(
    integrand: Integrand, params: PyTree, rule: Rule, person: PyTree, row: Array, keys: Array
) -> tuple[Annotated[Array, "draws traits"], Annotated[Array, "draws"]]:
    """Traits and a class for each key."""
    log_joint, points = integrand.log_joint(params, rule, person, row)
    cumulative = posteriors.weights(log_joint.ravel()).cumsum()
    means, covs = jax.vmap(posteriors.moments)(posteriors.weights(log_joint), points)
    whiteners = jax.vmap(inverse_factor)(covs) / _WIDER if integrand.space.traits else covs

    def draw(key: Array) -> tuple[Array, Array]:
        for_node, for_steps = jax.random.split(key)
        chosen = jnp.searchsorted(cumulative, cumulative[-1] * jax.random.uniform(for_node))
        member, node = jnp.divmod(chosen, log_joint.shape[1])
        if not integrand.space.traits:
            return points[member, node], member
        mean = means[member]
        whiten = whiteners[member]
        root = _WIDER**2 * matmul(covs[member], whiten.T)

        def log_ratio(white: Array) -> Array:
            theta = mean + matmul(root, white)
            return integrand.density(params, theta, member, person) + jnp.sum(white**2) / 2

        white = matmul(whiten, points[member, node] - mean)
        return mean + matmul(root, _wander(log_ratio, white, for_steps)), member

    return jax.vmap(draw)(keys)


def _wander(log_ratio: Callable[[Array], Array], white: Array, key: Array) -> Array:
    """Metropolis steps, for a density whose log ratio to a standard normal is `log_ratio`."""
    for_noise, for_chance = jax.random.split(key)
    noise = jax.random.normal(for_noise, (_STEPS, len(white)), white.dtype)
    hurdles = jnp.log(jax.random.uniform(for_chance, (_STEPS,), white.dtype))
    lengths = jnp.resize(jnp.array([_LONG_STEP, _SHORT_STEP], white.dtype), (_STEPS,))

    def step(
        state: tuple[Array, Array], luck: tuple[Array, ...]
    ) -> tuple[tuple[Array, Array], None]:
        here, height = state
        noise, hurdle, length = luck
        there = jnp.sqrt(1 - length**2) * here + length * noise
        reached = log_ratio(there)
        accepted = reached - height > hurdle
        return (jnp.where(accepted, there, here), jnp.where(accepted, reached, height)), None

    (white, _), _ = jax.lax.scan(step, (white, log_ratio(white)), (noise, hurdles, lengths))
    return white
