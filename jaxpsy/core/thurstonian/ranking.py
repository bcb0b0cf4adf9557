"""The exact likelihood of a block: the chance that independent normal utilities fall in an order.

From the least liked item up, each item's density is multiplied by the chance that those before
it lie below, in their order. So a ranking is a chain of running integrals on one grid.
"""

from functools import cache
from itertools import combinations
from types import ModuleType
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpsy.numerics.linear import matmul
from jaxpsy.numerics.normal_orthant import log_orthant
from jaxpsy.numerics.univariate_normal import cdf, log_cdf, log_density

Tie = tuple[int, int]  # the places from `start` up to `stop`, whose order isn't known
NO_TIE: Tie = (0, 0)
Values = TypeVar("Values", Array, np.ndarray)

_STENCIL = 12
MOST_EXPANDED = 5


def block_log_likelihood(
    means: Array, sds: Array, orders: Array, tie: Tie = NO_TIE, nodes: int = 192
) -> Array:
    """The log probability of one person's answer to a block, given their traits.

    Args:
        means: The utilities' means μ + λθ, of shape (items,).
        sds: The roots of the uniquenesses, of shape (items,).
        orders: The items from most to least liked, of shape (places,). For an answer with gaps,
            every order that it allows, of shape (orders, places).
        tie: Places (start, stop), as in a slice, whose items may come in any order among
            themselves: (1, items − 1) for most/least, and (1, items) for most only. It is static.
        nodes: The size of the grid, which is static. Unequal `sds` need more.
    """
    means, sds = jnp.asarray(means), jnp.asarray(sds)
    each = jax.vmap(lambda order: order_log_probability(means[order], sds[order], tie, nodes))
    return jax.nn.logsumexp(each(jnp.atleast_2d(jnp.asarray(orders))))


def order_log_probability(means: Array, sds: Array, tie: Tie, nodes: int) -> Array:
    """The log probability that the utilities descend as given, but for the tied places."""
    size = len(means)
    start, stop = tie if tie[1] - tie[0] > 1 else NO_TIE
    if size == 1 or stop - start == size:
        return jnp.zeros((), means.dtype)
    if size <= 3 and not stop:
        return _short_chain(means, sds)

    low, high = _span(jax.lax.stop_gradient(means), jax.lax.stop_gradient(sds), tie, jnp)
    grid = low + (high - low) * jnp.linspace(0, 1, nodes, dtype=means.dtype)
    z = [(grid - means[place]) / sds[place] for place in range(size)]

    def density(place: int) -> Array:
        return jnp.exp(log_density(z[place])) * ((high - low) / (nodes - 1) / sds[place])

    # Items beyond either end of the chain need no integral: each gives a normal CDF.
    top = stop if start == 0 < stop else 0 if start == 1 else 1
    bottom = start if stop == size else size if stop == size - 1 else size - 1
    lowest, *others = (place for place in range(top, bottom)[::-1] if not start <= place < stop)
    mass = density(lowest)
    for place in range(bottom, size):
        mass *= cdf(z[place])
    for place in others:
        between = range(start, stop) if place == start - 1 else ()
        mass = density(place) * _below(mass, [cdf(z[tied]) for tied in between])
    for place in range(top):
        mass *= cdf(-z[place])
    return jnp.log(jnp.maximum(mass.sum(), jnp.finfo(mass.dtype).tiny))


def _short_chain(means: Array, sds: Array) -> Array:
    """Two items have one normal difference, and three have two."""
    spreads = [jnp.sqrt(sds[k] ** 2 + sds[k + 1] ** 2) for k in range(len(means) - 1)]
    probits = [(means[k] - means[k + 1]) / spread for k, spread in enumerate(spreads)]
    if len(probits) == 1:
        return log_cdf(probits[0])
    return log_orthant(*probits, -(sds[1] ** 2) / (spreads[0] * spreads[1]))


def _below(mass: Array, cdfs: list[Array]) -> Array:
    """At each node x, the integral over y < x of mass(y) · Π (F(x) − F(y))."""
    weights = jnp.asarray(_running_weights(len(mass)), mass.dtype)
    if not cdfs:
        return matmul(mass, weights)
    if len(cdfs) > MOST_EXPANDED or mass.dtype != jnp.float64:
        for chances in cdfs:
            weights *= chances - chances[:, None]
        return matmul(mass, weights)
    # Multiplied out, this is a few matrix products; but its terms cancel, so it needs float64.
    at_x, at_y = jnp.ones_like(mass)[None], mass[None]
    for chances in cdfs:
        at_x = jnp.concatenate([at_x * chances, at_x])
        at_y = jnp.concatenate([at_y, -at_y * chances])
    return jnp.sum(at_x * matmul(at_y, weights), axis=0)


@cache
def _running_weights(nodes: int) -> np.ndarray:
    """The weight of node y in the integral up to node x, as [y, x], for steps of 1.

    Each step is integrated by the polynomial through its nearest nodes. Unlike a spectral rule,
    that keeps its relative accuracy in the tails.
    """
    offsets = np.arange(_STENCIL) - _STENCIL // 2 + 1
    step = []
    for offset in offsets:
        basis = np.polynomial.Polynomial.fromroots(offsets[offsets != offset])
        step.append(basis.integ()(1) / basis(offset))
    shares = np.r_[0, np.cumsum(step)]
    ahead = np.arange(nodes) - np.arange(nodes)[:, None]
    return shares[np.clip(ahead + _STENCIL // 2, 0, _STENCIL)]


def _span(means: Values, sds: Values, tie: Tie, xp: ModuleType) -> tuple[Values, Values]:
    """Limits for the items on the grid. Places are on the first axis, and `xp` is a NumPy."""
    size = len(means)
    # An end of a ranking is off the grid, and two items are seldom both far out.
    reach = 5.2 if tie[0] == 1 or tie[1] == size - 1 else 4.2
    return xp.min(means - reach * sds, axis=0), xp.max(means + reach * sds, axis=0)


def nodes_needed(means: np.ndarray, sds: np.ndarray, tie: Tie) -> np.ndarray:
    """How fine a grid each order needs, from arrays of shape (places, orders).

    The integrand is steep where an item has a small uniqueness, and where the order goes against
    the means.
    """
    low, high = _span(means, sds, tie, np)
    precisions, tied = sds**-2, slice(*tie)
    means = means.copy()
    means[tied] = -np.sort(-means[tied], axis=0)
    steepness = np.sqrt(precisions.sum(axis=0))
    for first, last in combinations(range(len(means)), 2):
        # The pull that it takes to hold these neighbours together against their means.
        weights, own = precisions[first : last + 1], means[first : last + 1]
        centre = np.sum(weights * own, axis=0) / weights.sum(axis=0)
        pull = np.cumsum(weights * (centre - own), axis=0).max(axis=0)
        steepness = np.maximum(steepness, 1.3 * pull)
    return (high - low) * steepness
