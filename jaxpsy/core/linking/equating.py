"""The score on the old form that matches each sum score on the new one."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpsy.core.irt.curves import expected_scores, sum_score_probabilities
from jaxpsy.core.irt.items.mixed import Items, top_scores
from jaxpsy.core.linking.anchors import abilities
from jaxpsy.core.population import Population
from jaxpsy.numerics.linear import matmul
from jaxpsy.numerics.quadrature import even_grid
from jaxpsy.numerics.roots import nearby_root

DEFAULT_NODES = 121
# Dense near 0, and out to ±11,000, where a test curve has reached its asymptotes.
_SEARCH_GRID = np.sinh(np.linspace(-10, 10, 201))


class TrueScores(NamedTuple):
    """For each sum score of the new form, from 0.

    Attributes:
        equated: The old form's score.
        theta: The ability on the old scale at which both are true scores; NaN where there is
            none.
    """

    equated: Array
    theta: Array


@jax.jit
def equate_true_scores(new: Items, old: Items, A: Any = 1.0, B: Any = 0.0) -> TrueScores:
    """Match the scores that two whole forms expect at the same ability.

    Each form is on its own scale, and its test curve must rise. No ability gives a score below
    the sum of the guessing parameters, so there the equated score is interpolated from 0, and
    likewise above an upper asymptote.
    """
    grid = jnp.asarray(_SEARCH_GRID, _dtype(new, old))
    new_top, old_top = _top_score(new), _top_score(old)
    scores = jnp.arange(new_top + 1, dtype=grid.dtype)
    curve, old_ends = _test_curve(new, grid), _test_curve(old, jnp.stack([grid[0], grid[-1]]))
    low, high = curve[0], curve[-1]
    rounding = 16 * jnp.finfo(grid.dtype).eps
    below, above = scores <= low * (1 + rounding) + rounding, scores >= high * (1 - rounding)

    def ability(score: Array) -> Array:
        first = jax.lax.stop_gradient(jnp.interp(score, curve, grid))
        return nearby_root(lambda x: score - _test_curve(new, x), first, 1 + jnp.abs(first)).params

    theta = A * jax.vmap(ability)(jnp.where(below | above, (low + high) / 2, scores)) + B
    from_bottom = old_ends[0] * scores / jnp.maximum(low, 0.5)
    from_top = (old_top - old_ends[1]) * (new_top - scores) / jnp.maximum(new_top - high, 0.5)
    equated = jnp.select([below, above], [from_bottom, old_top - from_top], _test_curve(old, theta))
    return TrueScores(equated, jnp.where(below | above, jnp.nan, theta))


@jax.jit(static_argnames="nodes")
def equate_observed_scores(
    new: Items,
    old: Items,
    A: Any = 1.0,
    B: Any = 0.0,
    population: Population | None = None,
    nodes: int = DEFAULT_NODES,
    *,
    new_population: Population | None = None,
    new_share: Any = 0.5,
) -> Array:
    """Match the percentile ranks of two whole forms' sum scores, in a mixture of their groups.

    Args:
        new: The new form, on its own scale.
        old: The old form.
        A: The slope of the link from the new scale to the old.
        B: Its intercept.
        population: The old form's group, on the old scale; standard normal by default.
        nodes: The number of evenly spaced nodes for each group; static.
        new_population: The new form's group, on the new scale; standard normal by default.
        new_share: The new group's share of the mixture.

    Returns:
        The old form's score for each sum score of the new form, from 0.
    """
    ours, theirs = (
        abilities(group, even_grid(nodes), _dtype(new, old))
        for group in (new_population, population)
    )
    theta = jnp.concatenate([A * ours.nodes + B, theirs.nodes])
    weights = jnp.concatenate([new_share * ours.weights, (1 - new_share) * theirs.weights])
    new_shares = matmul(weights, sum_score_probabilities(new, (theta - B) / A))
    old_shares = matmul(weights, sum_score_probabilities(old, theta))
    # A rank near 1 has lost its digits, so the upper half is counted down from the top.
    from_top = _top_score(old) - _equipercentile(new_shares[::-1], old_shares[::-1])[::-1]
    return jnp.where(_ranks(new_shares) < 0.5, _equipercentile(new_shares, old_shares), from_top)


def _ranks(shares: Array) -> Array:
    return jnp.cumsum(shares) - shares / 2


def _equipercentile(new_shares: Array, old_shares: Array) -> Array:
    """Each score stands for the unit interval around it, over which its people are spread."""
    ranks, at_most = _ranks(new_shares), jnp.cumsum(old_shares)
    score = jnp.minimum(jnp.sum(at_most <= ranks[:, None], axis=1), len(old_shares) - 1)
    # The quotient's derivative squares its divisor.
    share = jnp.maximum(old_shares[score], jnp.finfo(ranks.dtype).tiny ** 0.45)
    return score - 0.5 + jnp.clip((ranks - jnp.pad(at_most, (1, 0))[score]) / share, 0, 1)


def _test_curve(items: Items, theta: Array) -> Array:
    return jnp.sum(expected_scores(items, theta), axis=-1)


def _top_score(items: Items) -> int:
    return sum(top_scores(items))


def _dtype(*forms: Items) -> Any:
    return jnp.result_type(float, *jax.tree.leaves(forms))
