"""What one group's parameters imply for its variables, which are pairs and Likert items.

A Likert item counts as a pair: its own response against an item whose utility is always 0.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxpsy.core.thurstonian.model import (
    Factors,
    Layout,
    implied_correlations,
    pair_loadings,
    pair_sds,
)
from jaxpsy.numerics.kernels import bucket, kernel, padded
from jaxpsy.numerics.linear import matmul

Values = Array | np.ndarray

_FEWEST_CUTS = 2048


class Structure(NamedTuple):
    """A group's parameters but for the thresholds. `factors` holds its traits' covariance."""

    factors: Factors
    links: Values  # (items,), the correlation of a rating's unique part with its partner's
    means: Values  # (traits,)


class Plan(NamedTuple):
    """Which items each variable compares, and which statement each Likert item repeats."""

    layout: Layout
    partner: Values | None  # (items,); None without Likert items


class Moments(NamedTuple):
    """The variables' distribution."""

    correlations: Values  # (variables, variables), of which only those above the diagonal count
    sds: Values  # (variables,)
    shifts: Values  # (variables,), how far the traits' means move each variable


def linked_correlations(structure: Structure, plan: Plan) -> Array:
    """What a statement's unique part adds to its pairs' correlations with its own rating."""
    if plan.partner is None:
        return jnp.zeros((), structure.links.dtype)
    _, first, second = plan.layout
    partner, sds = plan.partner[first], pair_sds(structure.factors, plan.layout)
    # The item that is always 0 has no variance, where a root would have no derivative.
    spreads = jnp.sqrt(jnp.maximum(structure.factors.uniquenesses, 1e-30))
    signs = 1 * (first[:, None] == partner) - (second[:, None] == partner)
    return signs * (structure.links[first] * spreads[first] * spreads[partner] / sds) / sds[:, None]


def locations(structure: Structure, plan: Plan) -> tuple[Array, Array]:
    """The `sds` and `shifts` of `Moments`."""
    shifts = matmul(pair_loadings(structure.factors, plan.layout), jnp.asarray(structure.means))
    return pair_sds(structure.factors, plan.layout), shifts


def best_thresholds(observed: Values, weights: Values, sds: Values, shifts: Values) -> Values:
    """The thresholds γ for which (γ − shifts) / sds is nearest to each group's `observed`.

    Groups are on the first axis.
    """
    total = (weights / sds**2).sum(axis=0)
    return (weights * (observed + shifts / sds) / sds).sum(axis=0) / (total + (total == 0))


def standardised(thresholds: Values, shifts: Values, sds: Values) -> Values:
    return (thresholds - shifts) / sds


def standardised_slopes(thresholds: np.ndarray, shifts: np.ndarray, sds: np.ndarray) -> np.ndarray:
    """The derivatives of `standardised` in each of its three arguments, along a first axis."""
    given = np.stack(np.broadcast_arrays(thresholds, shifts, sds))
    flat = padded(given.reshape(3, -1), 3, bucket(sds.size, _FEWEST_CUTS), fill=1)
    return np.asarray(_standardised_slopes(flat))[:, : sds.size].reshape(given.shape)


@kernel(light=True)
def _standardised_slopes(given: Array) -> Array:
    return jax.grad(lambda given: standardised(*given).sum())(given)


@kernel(light=True)
def moments_and_slopes(structure: Structure, plan: Plan, entries: Array) -> tuple[Moments, Moments]:
    """The moments, and on a first axis their slopes by these entries of the flat `structure`.

    An entry of the covariance above its diagonal moves its mirror image too.
    """
    flat, unflatten = ravel_pytree(structure)

    def moments(x: Array) -> Moments:
        factors, links, means = unflatten(x)
        covariance = jnp.triu(factors.correlation) + jnp.triu(factors.correlation, 1).T
        moved = Structure(factors._replace(correlation=covariance), links, means)
        common = implied_correlations(moved.factors, plan.layout)
        return Moments(common + linked_correlations(moved, plan), *locations(moved, plan))

    along = jax.vmap(lambda step: jax.jvp(moments, (flat,), (step,)), out_axes=(None, 0))
    return along(jax.nn.one_hot(entries, len(flat), dtype=flat.dtype))
