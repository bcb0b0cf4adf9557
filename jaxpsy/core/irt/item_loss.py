"""What an item's M-step minimises, written once, and its derivatives for a tile of items."""

from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpsy.core.irt import priors
from jaxpsy.core.irt.items.family import Family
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
        priors: For each entry, what `priors.as_numbers` gives, and the D to take out first.
        walls: For each entry, the standard deviation of its trait, or 0 for no wall.
        centre: The mean of its predictor.
    """

    categories: Array
    direct: Array
    priors: Annotated[Array, "entries 4"]
    walls: Annotated[Array, "entries"]
    centre: Array


def penalty(family: Family, width: int, values: Array, setting: Setting) -> Array:
    """An item's negative log prior, and the walls that stop it running away."""
    total = -priors.log_density(setting.priors[:, :3], values / setting.priors[:, 3])
    if not family.scaled:
        return total
    own, loadings, walls = values[:width], values[width:], setting.walls
    logits = (own - setting.centre) * own[0] * family.are("location", width)
    logits += own * family.are("intercept", width)
    slopes = jnp.concatenate([own * family.are("slope", width), own[0] * loadings]) * walls
    sizes = jnp.concatenate([slopes / SLOPE_LIMIT, logits * (walls[:width] > 0) / LOGIT_LIMIT])
    return total + jnp.sum(sizes**32)


def natural(family: Family, width: int, free: Array, direct: Array) -> Array:
    """An item's parameters and loadings, from its entries on the scale of estimation."""
    own = free[:width]
    return jnp.append(jnp.where(direct, family.confine(own), family.from_free(own)), free[width:])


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
    share: Array | float = 1.0,
) -> tuple[Array, Array]:
    """The expected negative log-likelihood with a `share` of the penalty; and that share."""
    values = natural(family, width, free, setting.direct)
    cost = share * penalty(family, width, values, setting)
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
    share: Array,
) -> Annotated[Array, "rows entries+1 entries+2"]:
    """For each item: its Hessian above its gradient, and beside that its loss and penalty."""

    def one(free: Array, *own: Array) -> Array:
        def gradient(free: Array) -> tuple[Array, Array]:
            found = jax.value_and_grad(item_loss, 2, has_aux=True)
            losses, slopes = found(family, width, free, *own, share)
            return slopes, jnp.append(slopes, jnp.stack(losses))

        hessian, last = jax.jacfwd(gradient, has_aux=True)(free)
        return jnp.vstack([jnp.pad(hessian, ((0, 0), (0, 2))), last])

    return jax.vmap(one)(free, setting, points, counts)


@kernel(light=True)
def tile_scores(
    family: Family, width: int, free: Array, setting: Setting, points: Array
) -> tuple[Annotated[Array, "rows categories nodes entries"], Array]:
    """The derivatives, in each item's entries, of its log probabilities and of its parameters."""

    def one(free: Array, setting: Setting, points: Array) -> tuple[Array, Array]:
        values = natural(family, width, free, setting.direct)
        return log_probabilities(family, width, values, setting.categories, points), values

    return jax.vmap(jax.jacfwd(one))(free, setting, points)
