"""What an item's M-step minimises, written once, and its derivatives for a tile of items."""

from collections.abc import Callable
from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpsy.core.irt import priors
from jaxpsy.core.irt.items.family import Family, Values, namespace
from jaxpsy.numerics.kernels import kernel

# A steep wall near these, in logits per standard deviation and in logits at the mean, stops a
# parameter whose likelihood rises for ever. Halfway there it is below 1e-9.
SLOPE_LIMIT = 15.0
LOGIT_LIMIT = 60.0


class Setting(NamedTuple):
    """What stays the same for an item throughout a calibration.

    Attributes:
        categories: Its number of them.
        direct: Whether its locations are estimated as they are, so that one can be held or tied.
        walls: For each entry, the standard deviation of its trait, or 0 for no wall.
        centre: The mean of its predictor.
    """

    categories: Any
    direct: Any
    walls: Annotated[Any, "entries"]
    centre: Any


def wall(family: Family, width: int, values: Array, setting: Setting) -> Array:
    """The penalty that stops an item running away."""
    if not family.scaled:
        return jnp.zeros((), values.dtype)
    own, loadings, walls = values[:width], values[width:], setting.walls
    logits = (own - setting.centre) * own[0] * family.are("location", width)
    logits += own * family.are("intercept", width)
    slopes = jnp.concatenate([own * family.are("slope", width), own[0] * loadings]) * walls
    sizes = jnp.concatenate([slopes / SLOPE_LIMIT, logits * (walls[:width] > 0) / LOGIT_LIMIT])
    return jnp.sum(sizes**32)


def natural(family: Family, width: int, free: Values, direct: Any) -> Values:
    """An item's parameters and loadings, from its entries on the scale of estimation."""
    xp, own = namespace(free), free[..., :width]
    values = xp.where(direct[..., None], family.confine(own), family.from_free(own))
    return xp.concatenate([values, free[..., width:]], axis=-1)


def log_probabilities(
    family: Family, width: int, values: Array, categories: Array, points: Array
) -> Annotated[Array, "categories nodes"]:
    """At `points` of shape (loadings or 1, nodes)."""
    predictors = points[0] if len(values) == width else (values[width:, None] * points).sum(0)
    over_nodes = jax.vmap(family.log_probabilities, (None, 0, None), 1)
    return over_nodes(values[:width], predictors, categories)


def item_loss(
    family: Family,
    width: int,
    free: Annotated[Array, "entries"],
    setting: Setting,
    points: Annotated[Array, "loadings nodes"],
    counts: Annotated[Array, "categories nodes"],
    prior_penalty: Callable[[Array], Array],
) -> tuple[Array, Array]:
    """The expected negative log-likelihood with the penalties; and those alone."""
    values = natural(family, width, free, setting.direct)
    cost = prior_penalty(values) + wall(family, width, values, setting)
    log_probs = log_probabilities(family, width, values, setting.categories, points)
    return cost - jnp.sum(counts * log_probs), cost


@kernel(light=True)
def tile_loss(
    family: Family,
    width: int,
    free: Array,
    setting: Setting,
    points: Array,
    counts: Array,
    expansion: Annotated[Array, "rows 3 entries"],
) -> Annotated[Array, "rows entries+1 entries+2"]:
    """For each item: its Hessian above its gradient, and beside that its loss and penalty.

    The priors come as their `prior_expansion`, so that no family compiles them again.
    """

    def one(free: Array, setting: Setting, points: Array, counts: Array, terms: Array) -> Array:
        def prior_penalty(values: Array) -> Array:
            step = values - jax.lax.stop_gradient(values)
            return jnp.sum(terms[0] + step * (terms[1] + step * terms[2] / 2))

        def gradient(free: Array) -> tuple[Array, Array]:
            found = jax.value_and_grad(item_loss, 2, has_aux=True)
            losses, slopes = found(family, width, free, setting, points, counts, prior_penalty)
            return slopes, jnp.append(slopes, jnp.stack(losses))

        hessian, last = jax.jacfwd(gradient, has_aux=True)(free)
        return jnp.vstack([jnp.pad(hessian, ((0, 0), (0, 2))), last])

    return jax.vmap(one)(free, setting, points, counts, expansion)


@kernel(light=True)
def prior_expansion(numbers: Array, values: Array) -> Annotated[Array, "3 entries"]:
    """Each value's negative log prior, and its two derivatives."""

    def with_slopes(values: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda x: priors.penalties(numbers, x), (values,), (jnp.ones_like(values),))

    (penalties, slopes), (_, bends) = jax.jvp(with_slopes, (values,), (jnp.ones_like(values),))
    return jnp.stack([penalties, slopes, bends])


@kernel(light=True)
def tile_scores(
    family: Family, width: int, free: Array, setting: Setting, points: Array
) -> tuple[Annotated[Array, "rows categories nodes entries"], Array]:
    """The derivatives, in each item's entries, of its log probabilities and of its parameters."""

    def one(free: Array, setting: Setting, points: Array) -> tuple[Array, Array]:
        values = natural(family, width, free, setting.direct)
        return log_probabilities(family, width, values, setting.categories, points), values

    return jax.vmap(jax.jacfwd(one))(free, setting, points)
