"""What items say at given abilities. `theta` has any shape, which leads the result's."""

from collections.abc import Callable, Iterable, Sequence
from typing import Annotated, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpsy.core.irt.items.mixed import Items, categories, each_item, top_scores
from jaxpsy.numerics.process import under_usual_rules

Curve = Callable[[Array], Array]


def derivative(curve: Curve) -> Curve:
    """The derivative of a function of one ability."""
    return lambda theta: jax.jvp(curve, (theta,), (jnp.ones_like(theta),))[1]


def at_abilities(
    function: Callable[[Any, Array], Array], items: Items, theta: Any, fill: float = 0
) -> Array:
    """`function(item, ability)` for every ability and item: shape (*theta, items, ...)."""
    theta = jnp.asarray(theta) * 1.0

    def at(ability: Array) -> Array:
        return each_item(lambda item: function(item, ability), items, fill=fill)

    values = jax.vmap(at)(theta.ravel())
    return values.reshape(theta.shape + values.shape[1:])


@jax.jit
@under_usual_rules
def log_probs(items: Items, theta: Any) -> Array:
    """Shape (*theta, items, categories), with −inf for categories that an item lacks."""
    return at_abilities(lambda item, ability: item.log_probs(ability), items, theta, -jnp.inf)


@jax.jit
@under_usual_rules
def probabilities(items: Items, theta: Any) -> Array:
    """Shape (*theta, items, categories), with 0 for categories that an item lacks."""
    return jnp.exp(log_probs(items, theta))


def by_score(shares: Annotated[Any, "... categories"], scores: Sequence[int]) -> Any:
    """The share of each score from 0, given what each category scores, in NumPy or in JAX."""
    earns = np.array(scores)[:, None] == np.arange(max(scores) + 1)
    return (shares[..., None] * earns).sum(axis=-2)


def _score_probabilities(items: Items, theta: Any) -> Array:
    return at_abilities(lambda i, at: by_score(jnp.exp(i.log_probs(at)), i.scores), items, theta)


@jax.jit
@under_usual_rules
def expected_scores(items: Items, theta: Any) -> Array:
    """Each item's expected score, of shape (*theta, items); their sum is the test curve."""
    shares = _score_probabilities(items, theta)
    return jnp.sum(shares * jnp.arange(shares.shape[-1]), axis=-1)


def item_information(item: Any, theta: Array) -> Array:
    """The Fisher information of one item at one ability."""
    return jnp.sum(jnp.exp(item.log_probs(theta)) * derivative(item.log_probs)(theta) ** 2)


@jax.jit
@under_usual_rules
def information(items: Items, theta: Any) -> Array:
    """Each item's Fisher information, of shape (*theta, items); their sum is the test's."""
    return at_abilities(item_information, items, theta)


@jax.jit
@under_usual_rules
def sum_score_probabilities(items: Items, theta: Any) -> Array:
    """The distribution of the sum score by Lord and Wingersky's recursion: (*theta, scores)."""
    shares = jnp.moveaxis(_score_probabilities(items, theta), (-2, -1), (0, 1))
    scores = sum(top_scores(items)) + 1

    def add_item(so_far: Array, item_shares: Array) -> tuple[Array, None]:
        return with_item(so_far, item_shares, range(len(item_shares))), None

    nothing_yet = jnp.zeros((scores, *shares.shape[2:]), shares.dtype).at[0].set(1)
    return jnp.moveaxis(jax.lax.scan(add_item, nothing_yet, shares)[0], 0, -1)


def with_item(
    so_far: Annotated[Any, "sums ..."],
    shares: Annotated[Any, "categories ..."],
    scores: Sequence[int] | Array,
) -> Any:
    """One step of Lord and Wingersky's recursion: a sum score's distribution with one more item.

    Category k has the probability `shares[k]`, and adds `scores[k]`. A NumPy array grows by the
    item's top score. A JAX array keeps its shape, so it needs room for that from the start.
    """
    return shifted_sum((share * so_far for share in shares), scores)


def shifted_sum(joint: Iterable[Annotated[Any, "sums ..."]], scores: Sequence[int] | Array) -> Any:
    """Add up each category's joint probabilities with the earlier sums, moved by its score."""
    total: Any = None
    for score, term in zip(scores, joint, strict=False):
        if isinstance(term, Array):
            moved = jnp.roll(term, score, axis=0)
            total = moved if total is None else total + moved
            continue
        if total is None:
            total = np.zeros((len(term) + max(scores), *term.shape[1:]))
        total[score : score + len(term)] += term
    return total


def responses_at(draws: Any, shares: Annotated[Any, "... items categories"]) -> Any:
    """The categories that uniform draws of shape (..., items) pick, in NumPy or in JAX."""
    return (draws[..., None] < shares[..., :0:-1].cumsum(axis=-1)).sum(axis=-1).astype("int8")


@jax.jit
@under_usual_rules
def simulate(key: Array, items: Items, theta: Any) -> Array:
    """Draw int8 responses of shape (*theta, items)."""
    draws = jax.random.uniform(key, (*jnp.shape(theta), len(categories(items))))
    return responses_at(draws, probabilities(items, theta))
