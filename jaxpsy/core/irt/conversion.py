"""From a raw score to an ability and its conditional standard error, without a prior.

Both methods see only the raw score, so their errors are those of the raw score. They equal one
over the root of the test's information where that score is sufficient, and are larger elsewhere.
"""

from collections.abc import Sequence
from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy import ndarray

from jaxpsy.core.irt.curves import with_item
from jaxpsy.core.irt.nodes import wide_nodes
from jaxpsy.core.irt.tiles import TiledItems, node_tiles
from jaxpsy.core.latent.posteriors import NO_WEIGHT
from jaxpsy.core.population import Population
from jaxpsy.numerics.kernels import bucket, kernel, padded
from jaxpsy.numerics.roots import roots_on_host

# A score at either end of the test curve counts as this many steps short of that end.
EXTREME = 0.3
_NODES = 2048
# No weighted likelihood peaks where the curve is within this many steps of an end.
_FLAT = 1e-3
_TINY = 1e-280


class Abilities(NamedTuple):
    theta: Annotated[ndarray, "scores"]
    se: Annotated[ndarray, "scores"]


class Curve(NamedTuple):
    """The raw score's mean, that mean's slope, and its variance."""

    mean: Annotated[ndarray, "abilities"]
    slope: Annotated[ndarray, "abilities"]
    variance: Annotated[ndarray, "abilities"]


class RawScore:
    """The sum of some items' steps.

    Args:
        items: Of one trait.
        values: Their entries.
        steps: The whole number that each category of each item adds, with 0 for the least.
        population: It only says where to look for abilities.

    Attributes:
        chance: The mean at the lowest abilities.
        ceiling: That at the highest.
    """

    def __init__(
        self,
        items: TiledItems,
        values: ndarray,
        steps: Sequence[Sequence[int]],
        population: Population,
    ) -> None:
        self._items = items
        self._values = values
        self._steps = np.concatenate(steps)
        self._top = sum(map(max, steps))
        nodes = wide_nodes(population, _NODES)
        means = np.concatenate([self.curve(part).mean for part in np.split(nodes, 8)])
        # A slope of the wrong sign turns the curve back far out, where the table mustn't follow.
        rising = slice(means[: _NODES // 2].argmin(), _NODES - means[::-1][: _NODES // 2].argmax())
        self._nodes = nodes[rising]
        self._means = np.maximum.accumulate(means[rising])
        self.chance = float(self._means[0])
        self.ceiling = float(self._means[-1])

    def curve(self, theta: ndarray) -> Curve:
        log_probs, slopes, _ = self._items.at(self._values, theta)
        earned = np.exp(log_probs) * self._steps[:, None]
        means = self._items.by_item(earned)
        variance = self._steps @ earned - np.sum(means**2, axis=0)
        return Curve(means.sum(axis=0), np.sum(earned * slopes, axis=0), variance.clip(0))

    def by_test_curve(self, scores: ndarray) -> Abilities:
        """The ability at which each score is the expected one.

        Scores that no ability expects count as `EXTREME` inside the curve's end, or as halfway to
        the nearest whole score inside it, if that is less.
        """
        near_end = 1e-6
        above_chance = np.floor(self.chance + near_end) + 1 - self.chance
        below_ceiling = self.ceiling - np.ceil(self.ceiling - near_end) + 1
        targets = np.clip(
            scores,
            self.chance + min(EXTREME, above_chance / 2),
            self.ceiling - min(EXTREME, below_ceiling / 2),
        )
        after = np.searchsorted(self._means, targets).clip(1, len(self._nodes) - 1)
        bracket = self._nodes[after - 1], self._nodes[after]

        def shortfall(theta: ndarray) -> tuple[ndarray, ndarray]:
            curve = self.curve(theta)
            return targets - curve.mean, -curve.slope

        theta = roots_on_host(shortfall, np.mean(bracket, axis=0), bracket)
        curve = self.curve(theta)
        return Abilities(theta, curve.variance**0.5 / abs(curve.slope))

    def by_weighted_likelihood(self, scores: ndarray) -> Abilities:
        """Where each whole score's own likelihood, times Warm's weight, is highest."""
        first, last = np.searchsorted(self._means, [self.chance + _FLAT, self.ceiling - _FLAT])
        nodes = self._nodes[max(first - 1, 0) : last + 1]
        slopes, _ = self._weighted_slopes(nodes, scores)
        heights = np.cumsum((slopes[:, 1:] + slopes[:, :-1]) * np.diff(nodes), axis=1)
        peaks = np.pad(heights, ((0, 0), (1, 0))).argmax(axis=1)
        rows = np.arange(len(scores))
        before = (peaks - (slopes[rows, peaks] < 0)).clip(0, len(nodes) - 2)
        bend = (slopes[rows, before + 1] - slopes[rows, before]) / np.diff(nodes)[before]
        bracket = nodes[before], nodes[before + 1]
        theta, slope = bracket[0], slopes[rows, before]
        # Between two nodes the slope is all but straight, so each secant gains two digits.
        for _ in range(3):
            theta = np.clip(theta - slope / np.minimum(bend, -_TINY), *bracket)
            each, information = self._weighted_slopes(theta, scores)
            slope = each.diagonal()
        return Abilities(theta, information**-0.5)

    def _weighted_slopes(
        self, theta: ndarray, scores: ndarray
    ) -> tuple[Annotated[ndarray, "scores abilities"], ndarray]:
        """The slope of each score's log weighted likelihood; and the raw score's information."""
        shares, rises, bends = self._distribution(theta)
        with np.errstate(all="ignore"):
            log_slopes = np.where(shares > _TINY, rises / shares, 0)
        information = np.sum(log_slopes * rises, axis=0)
        skew = np.sum(log_slopes * bends, axis=0)
        # Where a score is too unlikely to hold, its likelihood still rises towards its own place.
        towards = np.sign(scores[:, None] - np.arange(len(shares)) @ shares)
        own = np.where(shares[scores] > _TINY, log_slopes[scores], towards * abs(log_slopes).max())
        return own + skew / (2 * information), information

    def _distribution(self, theta: ndarray) -> Annotated[ndarray, "3 sums abilities"]:
        categories = self._items.categories
        shape = bucket(len(categories), 64), bucket(categories.max(), 2)
        present = padded(np.arange(categories.max()) < categories[:, None], *shape)
        steps = np.zeros(shape, np.int32)
        steps[present] = self._steps
        curves = np.zeros((3, *shape, len(theta)))
        curves[0, :, 1:] = NO_WEIGHT
        curves[:, present] = self._items.at(self._values, theta)
        run = _distribution.given(bucket(self._top + 1, 64))
        parts = [run(tile, steps) for tile in node_tiles(curves)]
        return np.concatenate(parts, axis=2)[:, : self._top + 1, : len(theta)]


@kernel(light=True)
def _distribution(
    sums: int, curves: Annotated[Array, "3 items categories nodes"], steps: Array
) -> Annotated[Array, "3 sums nodes"]:
    """The raw score's distribution and its two derivatives, from the items' `Curves`."""
    log_probs, slopes, bends = curves

    def distribution(offset: Array) -> Array:
        shares = jnp.exp(log_probs + offset * (slopes + offset * bends / 2))
        nothing_yet = jnp.zeros((sums, shares.shape[2]), shares.dtype).at[0].set(1)

        def add(so_far: Array, item: tuple[Array, Array]) -> tuple[Array, None]:
            return with_item(so_far, *item), None

        return jax.lax.scan(add, nothing_yet, (shares, steps))[0]

    def with_slope(offset: Array) -> tuple[Array, Array]:
        return jax.jvp(distribution, (offset,), (jnp.ones_like(offset),))

    zero = jnp.zeros((), curves.dtype)
    (shares, rises), (_, curvatures) = jax.jvp(with_slope, (zero,), (jnp.ones_like(zero),))
    return jnp.stack([shares, rises, curvatures])
