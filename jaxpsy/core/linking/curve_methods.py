"""Linking by the distance between the anchors' curves: Stocking-Lord and Haebara."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxpsy.core.irt.items.mixed import Items
from jaxpsy.core.linking.anchors import Anchors, Constants, abilities, paired
from jaxpsy.core.linking.criterion import STOPPING, distances, first_compared, from_free
from jaxpsy.core.linking.forms import category_curves
from jaxpsy.core.linking.moment_methods import slope_ratio, start
from jaxpsy.core.linking.pointwise import pointwise
from jaxpsy.core.population import Population
from jaxpsy.numerics.newton_raphson import newton
from jaxpsy.numerics.process import under_usual_rules
from jaxpsy.numerics.quadrature import Rule, gauss_hermite

DEFAULT_NODES = 30
_STATIC = ("nodes", "symmetric", "equal_slopes")

# From the anchors and the nodes on the old scale to the squared distance at each node, as a
# function of where those nodes lie on the new scale.
SquaredGaps = Callable[[list[Anchors], Array], Callable[[Array], Array]]


@jax.jit(static_argnames=_STATIC)
@under_usual_rules
def stocking_lord(
    new: Items,
    old: Items,
    population: Population | Rule | None = None,
    nodes: int = DEFAULT_NODES,
    *,
    weights: Any = None,
    symmetric: bool = False,
    new_population: Population | Rule | None = None,
    equal_slopes: bool = False,
) -> Constants:
    """Minimise the mean squared distance between the anchors' test curves.

    A and B are differentiated implicitly.

    Args:
        new: The anchors as the new form has them.
        old: The same anchors, in the same order, as the old form has them.
        population: What weights the abilities, on the old scale: a normal population, standard
            by default, or a `numerics.Rule` of your own points and weights.
        nodes: The number of Gauss-Hermite nodes for a normal population; static.
        weights: How much each anchor counts; 0 leaves it out.
        symmetric: Add the same distance, taken on the new scale; static.
        new_population: What weights that second distance; by default the same as `population`.
        equal_slopes: Hold A where the mean slopes agree, as the Rasch model needs; static.
    """
    populations = _populations(population, new_population, symmetric)
    return _minimise(_test_distance, paired(new, old, weights), populations, nodes, equal_slopes)


@jax.jit(static_argnames=_STATIC)
@under_usual_rules
def haebara(
    new: Items,
    old: Items,
    population: Population | Rule | None = None,
    nodes: int = DEFAULT_NODES,
    *,
    weights: Any = None,
    symmetric: bool = False,
    new_population: Population | Rule | None = None,
    equal_slopes: bool = False,
) -> Constants:
    """Minimise the mean squared distances between the anchors' own curves, summed.

    A binary item has one curve, and a longer item one for each category. The arguments are those
    of `stocking_lord`.
    """
    populations = _populations(population, new_population, symmetric)
    return _minimise(_item_distance, paired(new, old, weights), populations, nodes, equal_slopes)


def _populations(old: Any, new: Any, symmetric: bool) -> list[Any]:
    return [old, old if new is None else new] if symmetric else [old]


def _minimise(
    squared_gaps: SquaredGaps,
    anchors: list[Anchors],
    populations: list[Any],
    nodes: int,
    equal_slopes: bool,
) -> Constants:
    dtype = anchors[0].weights.dtype
    rules = [abilities(population, gauss_hermite(nodes), dtype) for population in populations]
    directions = zip([anchors, [group.swapped() for group in anchors]], rules, strict=False)
    squared = [squared_gaps(pairs, rule.nodes) for pairs, rule in directions]

    def constants(free: Array) -> tuple[Array, Array]:
        return (slope_ratio(anchors), free[0]) if equal_slopes else from_free(free)

    def loss(free: Array) -> Array:
        directions = zip(squared, rules, (False, True), strict=False)
        return reduce(jnp.add, (distances(constants(free), *each).sum() for each in directions))

    first = start(anchors, dtype)
    solution = newton(loss, first[1:] if equal_slopes else first, stopping=STOPPING)
    return Constants(*constants(solution.params), *solution[1:])


def _test_distance(anchors: list[Anchors], theta: Array) -> Callable[[Array], Array]:
    target = _test_curve([(group.old, group.weights) for group in anchors], theta)
    new = [(group.new, group.weights) for group in anchors]
    return lambda theta_new: (target - pointwise(_test_curve, new, theta_new)) ** 2


def _item_distance(anchors: list[Anchors], theta: Array) -> Callable[[Array], Array]:
    return partial(pointwise, _squared_gaps, (anchors, theta))


def _test_curve(groups: list[Any], theta: Array) -> Array:
    def score(item: Any, weight: Array) -> Array:
        curves = _curves(item, theta)
        scores = item.scores[-len(curves) :]
        return weight * sum(k * curve for k, curve in zip(scores, curves, strict=True))

    return _sum_over_items(score, groups, theta)


def _squared_gaps(data: tuple[list[Anchors], Array], theta_new: Array) -> Array:
    anchors, theta = data

    def squared_gap(new: Any, old: Any, weight: Array) -> Array:
        return weight * jnp.sum((_curves(old, theta) - _curves(new, theta_new)) ** 2, axis=0)

    return _sum_over_items(squared_gap, anchors, theta)


def _curves(item: Any, theta: Array) -> Array:
    """A binary item's one curve, or a longer item's categories: shape (curves, abilities)."""
    shares = category_curves(item.family, item.values, item.categories, theta)
    return shares[first_compared(item.scores) :]


def _sum_over_items(term: Callable[..., Array], groups: list[Any], theta: Array) -> Array:
    """Item by item, so that a batch of links never holds links × items × abilities."""
    total = jnp.zeros_like(theta)
    for group in groups:
        total = jax.lax.scan(lambda so_far, item: (so_far + term(*item), None), total, group)[0]
    return total
