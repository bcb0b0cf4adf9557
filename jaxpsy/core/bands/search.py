"""Thissen and Wainer's envelope of any function, by a search of the ellipsoid from many starts.

The map w → 2w / (1 + |w|²) folds all of space onto the unit ball, with |w| = 1 on its surface.
So an unconstrained search in w finds the extremes on the surface, where a monotonic function
has them, and also those inside.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpsy.core.bands.ellipsoid import as_floats, ellipsoid_axes, point, radii_by_rank
from jaxpsy.numerics.linear import matmul
from jaxpsy.numerics.quasi_newton import Dense

Function = Callable[[Array, Array], Array]

_PROBES = 32  # in each sector
_MAX_STEPS = 200
_LONGEST_STEP = 0.3


class Envelope(NamedTuple):
    """A fitted curve and its envelope.

    Attributes:
        curve: The function at the estimate.
        lower: Its least value on the ellipsoid.
        upper: Its greatest.
        converged: Whether the searches that found both came to rest.
        defined: Whether the function was finite at every probe. Where it isn't, the limits are
            those of the rest of the ellipsoid.
    """

    curve: Array
    lower: Array
    upper: Array
    converged: Array
    defined: Array


class _Climb(NamedTuple):
    w: Array
    height: Array
    slope: Array
    inverse: Array  # BFGS's estimate of the inverse curvature
    share: Array  # of the full step, to be tried next
    steps: Array
    halfway: Array  # the height when half of the steps were spent


def envelope(
    f: Function, estimate: Any, cov: Any, x: Any, level: Any = 0.95, *, df: Any = None
) -> Envelope:
    """The extremes of `f(x, params)` over the confidence ellipsoid of `params`.

    First derivatives of the limits are exact, by the envelope theorem; higher ones aren't.

    Args:
        f: A JAX function of one entry of `x` and a vector of parameters. It may return an array.
        estimate: The parameters, of shape (k,).
        cov: Their covariance, with a row and column of zeros for one that is fixed. One that
            isn't positive semi-definite gives NaN.
        x: The points, along the first axis.
        level: The probability that the envelope holds the whole curve.
        df: The degrees of freedom, by default the rank of `cov`. 1 gives a pointwise envelope.

    Returns:
        Arrays of shape (points, *the shape that `f` returns).
    """
    return _envelope(f, estimate, cov, x, radii_by_rank(level, df, len(estimate)))


@jax.jit(static_argnames="f")
def _envelope(f: Function, estimate: Any, cov: Any, x: Any, radii: Array) -> Envelope:
    estimate, cov = as_floats(estimate, cov)
    return extremes(f, estimate, ellipsoid_axes(cov, radii), jnp.atleast_1d(jnp.asarray(x)))


def extremes(f: Function, estimate: Array, axes: Array, x: Array) -> Envelope:
    """The envelope over the ellipsoid with these half-axes."""
    return jax.vmap(lambda one: _extremes_at(f, estimate, axes, one))(x)


def _extremes_at(f: Function, estimate: Array, axes: Array, x: Array) -> Envelope:
    def values(w: Array, estimate: Array = estimate, axes: Array = axes, x: Array = x) -> Array:
        return jnp.ravel(f(x, point(estimate, axes, 2 * w / (1 + jnp.sum(w * w)))))

    fixed = jax.lax.stop_gradient((estimate, axes, x))
    probes = jnp.asarray(_probes(len(estimate)), estimate.dtype)
    probed = jax.vmap(jax.vmap(lambda w: values(w, *fixed)))(probes)

    def limit(sign: Array, output: Array) -> tuple[Array, Array]:
        best, converged = jax.lax.stop_gradient(
            _summit(lambda w: sign * values(w, *fixed)[output], probes, sign * probed[..., output])
        )
        return values(best)[output], converged

    signs, outputs = jnp.array([-1, 1], probed.dtype), jnp.arange(probed.shape[-1])
    (lower, upper), converged = jax.vmap(jax.vmap(limit, (None, 0)), (0, None))(signs, outputs)
    curve = jnp.asarray(f(x, estimate))
    found = (
        jnp.minimum(lower, curve.ravel()),
        jnp.maximum(upper, curve.ravel()),
        converged.all(axis=0),
        jnp.isfinite(probed).all(axis=(0, 1)),
    )
    return Envelope(curve, *(part.reshape(curve.shape) for part in found))


@cache
def _probes(size: int) -> np.ndarray:
    """Fixed points in each sector around a half-axis, of shape (sectors, probes, size).

    Three in four are just under the surface: a climb that starts on it could never leave it.
    """
    rng = np.random.default_rng(0)
    half_axes = np.concatenate([np.eye(size), -np.eye(size)])[:, None]

    def shell(lengths: np.ndarray) -> np.ndarray:
        # A Latin hypercube on each face of a cube leaves no wide gap.
        even = np.linspace(-1, 1, 2 * len(lengths) + 1)[1::2, None]
        spread = rng.permuted(np.tile(even, (2 * size, 1, size)), axis=1)
        on_cube = np.where(half_axes != 0, half_axes, spread)
        return on_cube / np.linalg.norm(on_cube, axis=-1, keepdims=True) * lengths[:, None]

    inner = rng.permutation(np.linspace(0.05, 0.6, _PROBES // 4))
    return np.concatenate([shell(inner), shell(np.full(_PROBES - len(inner), 0.95))], axis=1)


def _summit(height: Callable[[Array], Array], probes: Array, heights: Array) -> tuple[Array, Array]:
    """Climb from the highest probe of each sector: the best end, and whether it is at rest."""
    heights = jnp.where(jnp.isnan(heights), -jnp.inf, heights)
    starts = probes[jnp.arange(len(probes)), jnp.argmax(heights, axis=1)]
    size = jnp.max(jnp.where(jnp.isfinite(heights), jnp.abs(heights), 0))
    eps = jnp.finfo(probes.dtype).eps
    ends = jax.vmap(lambda w: _climb(height, w, eps * size))(starts)
    best = jnp.argmax(jnp.where(jnp.isnan(ends.height), -jnp.inf, ends.height))
    # On a kink, such as a parameter's bound, a climb shuffles on without gaining anything.
    at_rest = (ends.steps < _MAX_STEPS) | (ends.height - ends.halfway <= eps**0.5 * size)
    return ends.w[best], at_rest[best]


def _climb(height: Callable[[Array], Array], start: Array, negligible: Array) -> _Climb:
    """BFGS with capped steps in place of a line search, which is slow to compile under vmap."""
    evaluate = jax.value_and_grad(height)

    def stride(state: _Climb) -> Array:
        full = matmul(state.inverse, state.slope)
        return state.share * full * jnp.minimum(1, _LONGEST_STEP / jnp.linalg.norm(full))

    def rising(state: _Climb) -> Array:
        return (jnp.sum(stride(state) * state.slope) > negligible) & (state.steps < _MAX_STEPS)

    def step(state: _Climb) -> _Climb:
        move = stride(state)
        reached, slope = evaluate(state.w + move)
        # Where the ground curves upward there is nothing to learn, and the next step is longer.
        curves_down = jnp.sum(move * (state.slope - slope)) > 0
        _, updated = Dense(state.inverse).learn(move, -state.slope, -slope, state.w + move)
        inverse = jnp.where(curves_down, updated.matrix, 2 * state.inverse)
        higher = (reached > state.height) & jnp.isfinite(slope).all()
        moved = _Climb(state.w + move, reached, slope, inverse, jnp.ones_like(reached), *state[-2:])
        # A step that overshot still shows the curvature, and so the direction of a ridge.
        learnt = curves_down & jnp.isfinite(slope).all()
        stayed = state._replace(
            inverse=jnp.where(learnt, inverse, state.inverse),
            share=state.share * jnp.where(learnt, 0.8, 0.25).astype(state.share.dtype),
        )
        chosen = jax.tree.map(lambda new, old: jnp.where(higher, new, old), moved, stayed)
        halfway = jnp.where(state.steps == _MAX_STEPS // 2, state.height, state.halfway)
        return chosen._replace(steps=state.steps + 1, halfway=halfway)

    first, slope = evaluate(start)
    scale = _LONGEST_STEP / jnp.maximum(jnp.linalg.norm(slope), negligible)
    inverse = scale * jnp.eye(len(start), dtype=start.dtype)
    begun = _Climb(start, first, slope, inverse, jnp.ones_like(first), jnp.zeros((), int), first)
    return jax.lax.while_loop(rising, step, begun)
