"""The score on the old form that matches each sum score on the new one."""

from collections.abc import Sequence
from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpsy.core.irt.curves import expected_scores, sum_score_probabilities
from jaxpsy.core.irt.items.family import namespace
from jaxpsy.core.irt.items.mixed import Items, top_scores
from jaxpsy.core.linking.anchors import abilities
from jaxpsy.core.linking.criterion import X, on_other_scale
from jaxpsy.core.population import Population
from jaxpsy.numerics.linear import matmul
from jaxpsy.numerics.process import under_usual_rules
from jaxpsy.numerics.quadrature import Rule, even_grid
from jaxpsy.numerics.roots import nearby_root

DEFAULT_NODES = 121
# Dense near 0, and out to ±11,000, where a test curve has reached its asymptotes.
SEARCH_GRID = np.sinh(np.linspace(-10, 10, 201))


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
@under_usual_rules
def equate_true_scores(new: Items, old: Items, A: Any = 1.0, B: Any = 0.0) -> TrueScores:
    """Match the scores that two whole forms expect at the same ability.

    Each form is on its own scale, and its test curve must rise. No ability gives a score below
    the sum of the guessing parameters, so there the equated score is interpolated from 0, and
    likewise above an upper asymptote.
    """
    grid = jnp.asarray(SEARCH_GRID, _dtype(new, old))
    tops = np.array([_top_score(new), _top_score(old)], grid.dtype)
    scores = jnp.arange(_top_score(new) + 1, dtype=grid.dtype)
    curve, far = _test_curve(new, grid), np.array([0, -1])
    ends = jnp.stack([curve[far], _test_curve(old, grid[far])])

    def ability(score: Array) -> Array:
        first = jax.lax.stop_gradient(jnp.interp(score, curve, grid))
        return nearby_root(lambda x: score - _test_curve(new, x), first, 1 + jnp.abs(first)).params

    theta = A * jax.vmap(ability)(reachable(ends, scores)) + B
    return true_equivalents(scores, theta, _test_curve(old, theta), ends, jnp.asarray(tops))


def reachable(ends: Annotated[X, "forms 2"], scores: X) -> X:
    """The true scores to solve for, with a harmless one wherever no ability gives the score."""
    below, above = beyond_the_curve(ends[0], scores)
    return namespace(ends).where(below | above, ends[0].mean(), scores)


def true_equivalents(
    scores: X, theta: X, old_scores: X, ends: Annotated[X, "forms 2"], tops: Annotated[X, "forms"]
) -> TrueScores:
    """The old form's true scores at `theta`, or `interpolated` ones beyond the asymptotes."""
    xp = namespace(ends)
    below, above = beyond_the_curve(ends[0], scores)
    equated = xp.where(below | above, interpolated(ends, tops, scores), old_scores)
    return TrueScores(equated, xp.where(below | above, np.nan, theta))


def beyond_the_curve(ends: Any, scores: Any) -> tuple[Any, Any]:
    """Which scores lie below a test curve's lower asymptote, and which above its upper one."""
    rounding = 16 * jnp.finfo(ends.dtype).eps
    return scores <= ends[0] * (1 + rounding) + rounding, scores >= ends[1] * (1 - rounding)


def interpolated(
    ends: Annotated[Any, "forms 2"], tops: Annotated[Any, "forms"], scores: Any
) -> Any:
    """The equated scores beyond the new form's asymptotes, in NumPy or in JAX."""
    xp, ((low, high), (old_low, old_high)), (new_top, old_top) = namespace(ends), ends, tops
    from_bottom = old_low * scores / xp.maximum(low, 0.5)
    from_top = (old_top - old_high) * (new_top - scores) / xp.maximum(new_top - high, 0.5)
    return xp.where(beyond_the_curve(ends[0], scores)[0], from_bottom, old_top - from_top)


@jax.jit(static_argnames="nodes")
@under_usual_rules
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
    mixture = Mixture.of(ours, theirs, new_share)
    constants = jnp.array([A, B], mixture.theta.dtype)
    weights = jnp.asarray(mixture.weights)
    shares = [
        matmul(weights, sum_score_probabilities(form, mixture.on(constants, is_new)))
        for form, is_new in ((new, True), (old, False))
    ]
    return matched_ranks(shares)


class Mixture(NamedTuple):
    """Both forms' groups as one rule, each group's abilities on its own scale; NumPy or JAX."""

    theta: Array | np.ndarray
    weights: Array | np.ndarray
    of_new_group: Array | np.ndarray

    @classmethod
    def of(cls, new_group: Rule, old_group: Rule, new_share: Array | float) -> "Mixture":
        xp = namespace(new_group.nodes, new_share)
        theta = xp.concatenate([new_group.nodes, old_group.nodes])
        weights = [new_share * new_group.weights, (1 - new_share) * old_group.weights]
        return cls(theta, xp.concatenate(weights), xp.arange(len(theta)) < len(new_group.nodes))

    def on(self, constants: X, new_scale: Array | bool) -> X:
        """Everyone's abilities on one of the two scales."""
        xp = namespace(constants, self.theta)
        theta, of_new_group = xp.asarray(self.theta), xp.asarray(self.of_new_group)
        moved = on_other_scale(constants, theta, of_new_group)
        return xp.where(of_new_group == new_scale, theta, moved)


def matched_ranks(shares: Sequence[Any]) -> Any:
    """Equate by the new and the old form's distributions of scores, in NumPy or in JAX."""
    (new, old), xp = shares, namespace(*shares)
    # A rank near 1 has lost its digits, so the upper half is counted down from the top.
    from_top = len(old) - 1 - _equipercentile(new[::-1], old[::-1])[::-1]
    return xp.where(_ranks(new) < 0.5, _equipercentile(new, old), from_top)


def _ranks(shares: Any) -> Any:
    return shares.cumsum() - shares / 2


def _equipercentile(new_shares: Any, old_shares: Any) -> Any:
    """Each score stands for the unit interval around it, over which its people are spread."""
    xp, ranks, at_most = namespace(new_shares), _ranks(new_shares), old_shares.cumsum()
    score = xp.minimum(xp.sum(at_most <= ranks[:, None], axis=1), len(old_shares) - 1)
    # The quotient's derivative squares its divisor.
    share = xp.maximum(old_shares[score], jnp.finfo(ranks.dtype).tiny ** 0.45)
    return score - 0.5 + xp.clip((ranks - xp.pad(at_most, (1, 0))[score]) / share, 0, 1)


def _test_curve(items: Items, theta: Array) -> Array:
    return jnp.sum(expected_scores(items, theta), axis=-1)


def _top_score(items: Items) -> int:
    return sum(top_scores(items))


def _dtype(*forms: Items) -> Any:
    return jnp.result_type(float, *jax.tree.leaves(forms))
