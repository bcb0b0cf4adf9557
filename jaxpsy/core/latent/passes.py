"""What one pass does with a chunk of people. Each function is pure, and gives sums or rows.

A Python loop calls them on chunks that stay on the device, so that it can show progress, and can
change the number of nodes between passes.
"""

from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpsy.core.latent import own_points
from jaxpsy.core.latent.draws import draws
from jaxpsy.core.latent.integrand import Integrand, Posterior, Rule
from jaxpsy.core.latent.own_points import Centre
from jaxpsy.numerics.linear import matmul
from jaxpsy.numerics.solver import PyTree


class Chunk(NamedTuple):
    """Some people. Padding repeats the last of them, with no weight.

    Attributes:
        row: Each one's number in the whole sample.
        centres: Where their points are, if they have their own.
    """

    data: PyTree
    weights: Annotated[Any, "people"]
    row: Annotated[Any, "people"]
    centres: Centre | None = None


class Units(NamedTuple):
    """How people's scores add up, for the sandwich.

    Attributes:
        of_person: Each person's cluster; or their stratum, where they are sampled one by one.
        factors: For each cluster or stratum, the G / (G − 1) of the stratum's G sampled units.
    """

    of_person: Annotated[Any, "people"]
    factors: Annotated[Any, "units"]


class Curvature(NamedTuple):
    """Second-order sums over people. A person's score is the gradient of their log evidence.

    Attributes:
        hessian: Of the weighted log-likelihood.
        products: The weighted sum of each score times its transpose.
        squares: The same with squared weights, and the factors of the `Units`.
        totals: The weighted sum of the scores in each of the `Units`.
    """

    hessian: Annotated[Any, "free free"]
    products: Annotated[Any, "free free"]
    squares: Annotated[Any, "free free"] | None = None
    totals: Annotated[Any, "units free"] | None = None


def look(integrand: Integrand, chunk: Chunk, free: Array, rule: Rule) -> tuple[Array, Any]:
    """Each person's log evidence, and the rule's survey."""
    log_evidence, posterior = integrand.integrate(free, rule, chunk.data, chunk.centres)
    # Someone whose evidence is NaN mustn't move everybody's nodes.
    return log_evidence, rule.survey(posterior, (chunk.weights > 0) & jnp.isfinite(log_evidence))


def loglik(integrand: Integrand, chunk: Chunk, free: Array, rule: Rule) -> tuple[Array, Any]:
    """The weighted log-likelihood; and beside it, what `look` gives."""
    log_evidence, survey = look(integrand, chunk, free, rule)
    return jnp.sum(chunk.weights * log_evidence), (log_evidence, survey)


def slope(integrand: Integrand, chunk: Chunk, free: Array, rule: Rule) -> tuple[Array, Array, Any]:
    """The log-likelihood, its gradient and the rule's survey."""
    differentiated = jax.value_and_grad(loglik, argnums=2, has_aux=True)
    (value, (_, survey)), gradient = differentiated(integrand, chunk, free, rule)
    return value, gradient, survey


def curvature(
    integrand: Integrand, chunk: Chunk, free: Array, rule: Rule, units: Units | None
) -> Curvature:
    """One forward derivative for each parameter gives a row of the Hessian, and everyone's score."""

    def gradient_and_evidence(free: Array) -> tuple[Array, Array]:
        gradient, (log_evidence, _) = jax.grad(loglik, 2, has_aux=True)(
            integrand, chunk, free, rule
        )
        return gradient, log_evidence

    _, along = jax.linearize(gradient_and_evidence, free)
    # One at a time, so that memory doesn't grow with the parameters.
    hessian, scores = jax.lax.map(along, jnp.eye(len(free), dtype=free.dtype))
    weighted = scores * chunk.weights
    products = matmul(weighted, scores.T)
    if units is None:
        return Curvature(hessian, products)
    unit = units.of_person[chunk.row]
    squares = matmul(weighted * units.factors[unit], weighted.T)
    totals = jax.ops.segment_sum(weighted.T, unit, len(units.factors))
    return Curvature(hessian, products, squares, totals)


def centres(integrand: Integrand, chunk: Chunk, free: Array, seed: Array, apart: Array) -> Centre:
    """Each person's modes. Their points are turned alike, or `apart` by their row numbers."""
    assert chunk.centres is not None

    def one(person: PyTree, guess: Array, row: Array) -> Centre:
        key = jax.random.fold_in(jax.random.key(seed), row * apart)
        return own_points.centre_of(integrand, free, person, guess, key)

    return jax.vmap(one)(chunk.data, chunk.centres.mode, chunk.row)


def summary(integrand: Integrand, chunk: Chunk, free: Array, rule: Rule) -> Posterior:
    return integrand.summarise(free, rule, chunk.data, chunk.centres)


def plausible_values(
    integrand: Integrand, chunk: Chunk, free: Array, rule: Rule, seed: Array, numbers: Array
) -> tuple[Annotated[Array, "people draws traits"], Annotated[Array, "people draws"]]:
    """A draw follows from the seed, its own number and the person's row."""

    def one(person: PyTree, centre: Centre | None, row: Array) -> tuple[Array, Array]:
        key = jax.random.fold_in(jax.random.key(seed), row)
        keys = jax.vmap(jax.random.fold_in, (None, 0))(key, numbers)
        return draws(integrand, free, rule.nodes(centre), person, keys)

    return jax.vmap(one)(chunk.data, chunk.centres, chunk.row)
