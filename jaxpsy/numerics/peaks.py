"""The maximum of a smooth function that is known only on a grid."""

from collections.abc import Callable
from functools import partial, reduce
from itertools import pairwise
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpsy.numerics.linear import matmul

REACH = 4  # the polynomial passes through this many nodes on either side of a peak
_OFFSETS = np.arange(-REACH, REACH + 1)
_TO_COEFFICIENTS = np.linalg.inv(np.vander(_OFFSETS.astype(float), increasing=True))
_NEWTON_STEPS = 4


class Peak(NamedTuple):
    """One maximum for each row. `inside` is false where an end of the grid is as high."""

    location: Array
    height: Array
    curvature: Array
    inside: Array
    centre: Array  # the node about which it was interpolated


def highest_peak(values: Array, nodes: Array, peaks: int = 1) -> Peak:
    """Interpolate each row of `values` around its highest local maxima, and keep the best.

    The nodes needn't be even, so long as their spacing changes smoothly. Two maxima of nearly
    the same height may swap order between nodes, which is why `peaks` can exceed 1.
    """
    candidates = values
    if peaks > 1:
        edged = jnp.pad(values, ((0, 0), (1, 1)), constant_values=-jnp.inf)
        candidates = jnp.where(
            (values > edged[:, :-2]) & (values >= edged[:, 2:]), values, -jnp.inf
        )
    index = _position_of_highest(candidates)
    best = _interpolate(values, nodes, index)
    for _ in range(peaks - 1):
        candidates = jnp.where(jnp.arange(len(nodes)) == index[:, None], -jnp.inf, candidates)
        index = _position_of_highest(candidates)
        other = _interpolate(values, nodes, index)
        better = other.inside & (other.height > best.height)
        best = Peak(*(jnp.where(better, new, old) for new, old in zip(other, best, strict=True)))
    return best


def _position_of_highest(values: Array) -> Array:
    """Two plain reductions, which run several times faster than argmax on a CPU."""
    positions = jnp.arange(values.shape[1], dtype=values.dtype)
    highest = values == values.max(axis=1, keepdims=True)
    return jnp.where(highest, positions, 0).max(axis=1).astype(jnp.int32)


def _interpolate(values: Array, nodes: Array, index: Array) -> Peak:
    centre = jnp.clip(index, REACH, len(nodes) - 1 - REACH)
    to_coefficients = jnp.asarray(_TO_COEFFICIENTS, values.dtype)
    window = jax.vmap(lambda row, at: jax.lax.dynamic_slice_in_dim(row, at, len(_OFFSETS)))(
        values, centre - REACH
    )
    middle = window[:, REACH]
    curve = matmul(to_coefficients, (window - middle[:, None]).T)

    def newton_step(step: int, t: Array) -> Array:
        _, slope, bend = _polynomial(curve, t)
        return jnp.clip(t + jnp.where(slope == 0, 0, slope / jnp.abs(bend)), -1, 1)

    t = jax.lax.fori_loop(0, _NEWTON_STEPS, newton_step, jnp.zeros_like(middle))
    rise, _, bend = _polynomial(curve, t)
    nearby = np.clip(np.arange(len(nodes)) + _OFFSETS[:, None], 0, len(nodes) - 1)
    location, spacing, _ = _polynomial(matmul(to_coefficients, nodes[nearby])[:, centre], t)
    rounding = 64 * jnp.finfo(values.dtype).eps * (1 + jnp.abs(middle))
    above_ends = middle + rise > jnp.maximum(values[:, 0], values[:, -1]) + rounding
    # At the start of a plateau the polynomial overshoots, which is no peak.
    falls_away = middle > jnp.maximum(window[:, 0], window[:, -1]) + rounding
    inside = above_ends & falls_away & (centre == index)
    return Peak(location, middle + rise, bend / spacing**2, inside, centre)


def around(values: Array, centre: Array) -> Callable[[Array], tuple[Array, Array, Array]]:
    """Each row's polynomial about its `centre`, as a function of the distance in nodes.

    It gives the value and two derivatives. `values` may be one row for all.
    """
    places = centre[:, None] + _OFFSETS.astype(np.int32)
    values = jnp.broadcast_to(values, (*centre.shape, values.shape[-1]))
    window = jnp.take_along_axis(values, places, 1, mode="clip")
    middle = window[:, REACH]
    curve = matmul(jnp.asarray(_TO_COEFFICIENTS, values.dtype), (window - middle[:, None]).T)
    return partial(_polynomial, curve.at[0].set(middle))


def interpolate(values: Array, nodes: Array, at: Array, count: int) -> Array:
    """The polynomial through the `count` nearest of some even nodes; level beyond the ends.

    The nodes run along the first axis of `values`, and `at` has the shape of a few such rows.
    """
    position = jnp.clip((at - nodes[0]) / (nodes[1] - nodes[0]), 0, len(nodes) - 1)
    first = jnp.clip(position.astype(jnp.int32) + 1 - count // 2, 0, len(nodes) - count)
    rows = [jnp.take_along_axis(values, first + k, axis=0, mode="clip") for k in range(count)]
    total, weight = rows[0], jnp.ones_like(position)
    for k in range(1, count):  # Newton's forward differences
        rows = [after - before for before, after in pairwise(rows)]
        weight *= (position - first - k + 1) / k
        total += weight * rows[0]
    return total


def _polynomial(coefficients: Array, t: Array) -> tuple[Array, Array, Array]:
    """A polynomial's value and first two derivatives."""
    highest_first = list(coefficients)[::-1]

    def horner(t: Array) -> Array:
        return reduce(lambda total, coefficient: total * t + coefficient, highest_first)

    def with_slope(t: Array) -> tuple[Array, Array]:
        return jax.jvp(horner, (t,), (jnp.ones_like(t),))

    (value, slope), (_, bend) = jax.jvp(with_slope, (t,), (jnp.ones_like(t),))
    return value, slope, bend
