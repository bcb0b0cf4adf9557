"""What one pass does with a chunk of people. Each function is pure, and gives sums or rows.

A Python loop calls them on chunks that stay on the device, so that it can show progress, and can
change the number of nodes between passes.
"""

from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpsy.core.latent.draws import draws
from jaxpsy.core.latent.integrand import Integrand, Posterior, Rule
from jaxpsy.numerics.linear import matmul
from jaxpsy.numerics.solver import PyTree


class Chunk(NamedTuple):
    """Some people. Padding repeats the last of them, with no weight.

    Attributes:
        row: Each one's number in the whole sample.
    """

    data: PyTree
    weights: Annotated[Any, "people"]
    row: Annotated[Any, "people"]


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
        squares: The same with squared weights and the `Units`' factors, where there are any.
        totals: The weighted sum of the scores in each of the `Units`.
    """

    hessian: Annotated[Any, "free free"]
    products: Annotated[Any, "free free"]
    squares: Annotated[Any, "free free"] = None
    totals: Annotated[Any, "units free"] = None


class Expansion(NamedTuple):
    """The weighted log-likelihood, its derivatives and the rule's survey. All are sums."""

    value: Any
    gradient: Annotated[Any, "free"]
    survey: Any
    curvature: Curvature | None = None


def look(integrand: Integrand, chunk: Chunk, free: Array, rule: Rule) -> tuple[Array, Any]:
    """Each person's log evidence, and the rule's survey."""
    log_evidence, posterior = integrand.integrate(free, rule, chunk.data, chunk.row)
    # Someone whose evidence is NaN mustn't move everybody's nodes.
    return log_evidence, rule.survey(posterior, (chunk.weights > 0) & jnp.isfinite(log_evidence))


def scout(integrand: Integrand, chunk: Chunk, free: Array, rule: Rule) -> Any:
    """The rule's survey, passing over any node at which the model is NaN."""
    return look(integrand.forgiving(), chunk, free, rule)[1]


def expand(
    integrand: Integrand,
    chunk: Chunk,
    free: Array,
    rule: Rule,
    units: Units | None,
    second_order: Array | None,
) -> tuple[Expansion, Array]:
    """The log-likelihood with its derivatives, and each person's log evidence.

    `second_order` is None for a pass that never gives the curvature. Otherwise it says whether
    this call does, so that a small job can compile one function for all of its passes.
    """

    def loglik(free: Array) -> tuple[Array, tuple[Array, Any]]:
        log_evidence, survey = look(integrand, chunk, free, rule)
        return jnp.sum(chunk.weights * log_evidence), (log_evidence, survey)

    def first_order(free: Array) -> tuple[tuple[Array, Array], tuple[Array, Any]]:
        (value, (log_evidence, survey)), gradient = jax.value_and_grad(loglik, has_aux=True)(free)
        return (gradient, log_evidence), (value, survey)

    if second_order is None:
        (gradient, log_evidence), (value, survey) = first_order(free)
        return Expansion(value, gradient, survey), log_evidence
    (gradient, log_evidence), along, (value, survey) = jax.linearize(
        first_order, free, has_aux=True
    )

    # One forward derivative gives a row of the Hessian, and a row of everyone's scores. They are
    # taken one at a time, so that memory doesn't grow with the parameters.
    def add_row(row: Array, rows: tuple[Array, Array]) -> tuple[Array, Array]:
        found = along(jax.nn.one_hot(row, len(free), dtype=free.dtype))
        return jax.tree.map(
            lambda matrix, new: jax.lax.dynamic_update_index_in_dim(matrix, new, row, 0),
            rows,
            found,
        )

    empty = tuple(jnp.zeros((len(free), len(x)), free.dtype) for x in (gradient, log_evidence))
    hessian, scores = jax.lax.fori_loop(0, second_order * len(free), add_row, empty)
    curvature = _curvature(hessian, scores, chunk, units)
    return Expansion(value, gradient, survey, curvature), log_evidence


def _curvature(hessian: Array, scores: Array, chunk: Chunk, units: Units | None) -> Curvature:
    weighted = scores * chunk.weights
    products = matmul(weighted, scores.T)
    if units is None:
        return Curvature(hessian, products)
    unit = units.of_person[chunk.row]
    squares = matmul(weighted * units.factors[unit], weighted.T)
    totals = jax.ops.segment_sum(weighted.T, unit, len(units.factors))
    return Curvature(hessian, products, squares, totals)


def summary(integrand: Integrand, chunk: Chunk, free: Array, rule: Rule) -> Posterior:
    return integrand.summarise(free, rule, chunk.data, chunk.row)


def plausible_values(
    integrand: Integrand, chunk: Chunk, free: Array, rule: Rule, seed: Array, numbers: Array
) -> tuple[Annotated[Array, "people draws traits"], Annotated[Array, "people draws"]]:
    """A draw follows from the seed, its own number and the person's row."""

    def one(person: PyTree, row: Array) -> tuple[Array, Array]:
        key = jax.random.fold_in(jax.random.key(seed), row)
        keys = jax.vmap(jax.random.fold_in, (None, 0))(key, numbers)
        return draws(integrand, free, rule, person, row, keys)

    return jax.vmap(one)(chunk.data, chunk.row)
