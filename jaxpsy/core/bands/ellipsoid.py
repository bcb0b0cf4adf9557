"""The confidence ellipsoid, as the points estimate + axes @ z with |z| ≤ 1."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaincc
from scipy.special import chdtri, log_ndtr

from jaxpsy.numerics.linear import matmul
from jaxpsy.numerics.roots import nearby_root

# How far below zero, relative to a variance, rounding may take what is left of it.
_ROUNDING = 1e-3


def radius(level: Any, df: Any) -> Any:
    """The root of the χ² quantile with `df` degrees of freedom; NaN unless 0 < level < 1."""
    if isinstance(level, jax.Array) or isinstance(df, jax.Array):
        return jnp.vectorize(_traced_radius)(level, df)
    # Plain numbers spare the compilation of the incomplete gamma function.
    found = np.sqrt(chdtri(np.maximum(df, 1), 1 - level))
    return np.where((level > 0) & (level < 1), found, np.nan)


@jax.jit
def _traced_radius(level: Array, df: Array) -> Array:
    df = jax.lax.stop_gradient(jnp.maximum(df, 1).astype(level.dtype))

    def excess_outside(r: Array) -> Array:
        return gammaincc(df / 2, r * jnp.abs(r) / 2) - (1 - level)

    found = nearby_root(excess_outside, jnp.sqrt(df - 0.9), max_step=0.3).params
    return jnp.where((level > 0) & (level < 1), found, jnp.nan)


def radii_by_rank(level: Any, df: Any, size: int) -> Any:
    """The radius for each rank from 0 to `size`; all the same where `df` is given."""
    ranks = np.arange(size + 1)
    return radius(level, ranks if df is None else df * np.ones_like(ranks))


def safe_sqrt(square: Array) -> Array:
    """A square root whose derivative at zero is zero."""
    return jnp.where(square <= 0, 0, jnp.sqrt(jnp.where(square <= 0, 1, square)))


def semidefinite_root(cov: Array) -> Array:
    """Cholesky's factor, with a zero column for each parameter that the earlier ones determine.

    It is NaN for a matrix that isn't positive semi-definite.
    """
    variances = jnp.diagonal(cov)
    negligible = jnp.finfo(cov.dtype).eps ** 0.75 * variances

    def peel(rest: Array, k: Array) -> tuple[Array, Array]:
        free = rest[k, k] > negligible[k]
        column = free * rest[k] * jax.lax.rsqrt(jnp.where(free, rest[k, k], 1))
        return rest - column * column[:, None], column

    rest, columns = jax.lax.scan(peel, (cov + cov.T) / 2, jnp.arange(len(cov)))
    sds = jnp.sqrt(jax.lax.stop_gradient(variances))
    return jnp.where((jnp.abs(rest) <= _ROUNDING * sds * sds[:, None]).all(), columns.T, jnp.nan)


def ellipsoid_axes(cov: Array, radii: Array) -> Array:
    """Conjugate half-axes, as columns, with the radius that suits the rank of `cov`."""
    root = semidefinite_root(cov)
    return radii[jnp.count_nonzero(jnp.diagonal(root))].astype(cov.dtype) * root


def point(estimate: Array, axes: Array, z: Array) -> Array:
    """The parameters at `z` in the unit ball."""
    return estimate + matmul(axes, z)


def as_floats(*values: Any) -> list[Array]:
    """Arrays of one floating-point type."""
    arrays = [jnp.asarray(value) for value in values]
    return [array.astype(jnp.result_type(float, *arrays)) for array in arrays]


def expected_range(log_size: float) -> float:
    """Of n standard normal draws: ∫ 1 − Φⁿ − (1 − Φ)ⁿ dx, from log n, since n outgrows a float."""
    x, spacing = np.linspace(0, math.sqrt(2 * log_size) + 9, 4001, retstep=True)
    log_tail = log_ndtr(-x)
    # Far out, −log Φ is the upper tail itself, and would underflow.
    log_rate = np.where(x > 9, log_tail, np.log(-log_ndtr(np.minimum(x, 9))))
    all_below, all_above = (
        np.exp(-np.exp(np.minimum(log_size + rate, 7))) for rate in (log_rate, np.log(-log_tail))
    )
    return 2 * float(np.trapezoid(1 - all_below - all_above, dx=spacing))
