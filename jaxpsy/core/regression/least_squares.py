"""Ordinary, weighted, generalised and errors-in-variables least squares.

The `padded_` kernels are the same fits for arrays grown to a few fixed sizes. A column marked in
`blank` is all zeros: its coefficient comes out as 0, and costs no degree of freedom.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_solve, solve_triangular

from jaxpsy.core.regression.measurement import MeasurementError, deviations, error_sources
from jaxpsy.numerics.cholesky import cross_product, triangularise
from jaxpsy.numerics.kernels import kernel
from jaxpsy.numerics.linear import matmul
from jaxpsy.numerics.process import under_usual_rules

STANDARD_ERRORS = ("classical", "robust", "HC3")


class LinearFit(NamedTuple):
    """A least-squares fit.

    Attributes:
        coef: The coefficients, (p,).
        cov: Their covariance, (p, p).
        residual_variance: The variance of the equation's error, at a weight of 1.
        loglik: The normal log-likelihood of y given x.
        identified: False if columns are collinear, or X′X − S isn't positive definite.
    """

    coef: Array
    cov: Array
    residual_variance: Array
    loglik: Array
    identified: Array

    @property
    def se(self) -> Array:
        """The standard errors, (p,)."""
        return jnp.sqrt(jnp.diagonal(self.cov, axis1=-2, axis2=-1))


@jax.jit(static_argnames="se")
@under_usual_rules
def ols(x: Array, y: Array, *, se: str = "classical", cluster: Array | None = None) -> LinearFit:
    """Ordinary least squares.

    Args:
        x: The design matrix, (rows, p), with its own column of ones.
        y: The outcome, (rows,).
        se: "classical", "robust" (HC1) or "HC3".
        cluster: Each row's cluster, as integers from 0 and below the number of rows. It
            gives clustered errors (CR1), whatever `se` says.
    """
    return padded_wls.given(se)(x, y, None, cluster, None)


@jax.jit(static_argnames="se")
@under_usual_rules
def wls(
    x: Array, y: Array, weights: Array, *, se: str = "classical", cluster: Array | None = None
) -> LinearFit:
    """Weighted least squares, as `ols` of scaled rows. A row of weight 0 doesn't count."""
    return padded_wls.given(se)(x, y, weights, cluster, None)


@jax.jit
@under_usual_rules
def gls(x: Array, y: Array, cov: Array) -> LinearFit:
    """Generalised least squares, as `ols` of whitened rows. `cov` is known up to a factor."""
    return padded_gls(x, y, cov, jnp.ones(len(y), bool), None)


@jax.jit
@under_usual_rules
def eiv(
    x: Array,
    y: Array,
    error: MeasurementError,
    *,
    weights: Array | None = None,
    cluster: Array | None = None,
) -> LinearFit:
    """Solve (X′X − S)β = X′y, with sandwich errors that allow for the correction.

    The residual variance is net of measurement error. The log-likelihood is that of y given
    the observed x, which the correction leaves as it was. A row of weight 0 doesn't count.
    """
    weights = jnp.ones(len(y), y.dtype) if weights is None else weights
    return padded_eiv(x, y, error, weights, cluster, None)


@kernel
def padded_wls(
    se: str, x: Array, y: Array, weights: Array | None, cluster: Array | None, blank: Array | None
) -> LinearFit:
    """`wls`, or `ols` if there are no weights."""
    if weights is None:
        x, y = as_floats(x, y)
        return _fit_whitened(x, y, jnp.ones(len(y), bool), 0, se, cluster, blank)
    x, y, weights = as_floats(x, y, weights)
    root, log_weight = weight_terms(weights)
    return _fit_whitened(x * root[:, None], y * root, weights > 0, -log_weight, se, cluster, blank)


@kernel
def padded_gls(x: Array, y: Array, cov: Array, used: Array, blank: Array | None) -> LinearFit:
    """`gls`. The rows that aren't `used` are zeros, with the identity for their covariance."""
    x, y, cov = as_floats(x, y, cov)
    factor = jnp.linalg.cholesky(cov)
    white = solve_triangular(factor, jnp.column_stack([x, y]), lower=True)
    logdet = 2 * jnp.sum(jnp.log(jnp.diagonal(factor)))
    return _fit_whitened(white[:, :-1], white[:, -1], used, logdet, "classical", None, blank)


@kernel
def padded_eiv(
    x: Array,
    y: Array,
    error: MeasurementError,
    weights: Array,
    cluster: Array | None,
    blank: Array | None,
) -> LinearFit:
    """`eiv`."""
    x, y, weights = as_floats(x, y, weights)
    count, terms = jnp.sum(weights > 0), x.shape[1]
    # Each row's own squared deviation carries the sampling error of var(x) into the sandwich.
    sources = error_sources(error, deviations(error, x, weights) ** 2, terms)
    root, log_weight = weight_terms(weights)
    upper, projected = _triangle(x * root[:, None], y * root, blank)
    total = sources.total(weights)
    # X′X − S = R′(I − R′⁻¹SR⁻¹)R, so that X′X is never formed.
    share = solve_triangular(upper, solve_triangular(upper, total, trans=1).T, trans=1)
    inner = jnp.linalg.cholesky(jnp.eye(terms, dtype=x.dtype) - share)
    coef = solve_triangular(upper, cho_solve((inner, True), projected))
    residuals = y - matmul(x, coef)
    scores = weights[:, None] * (x * residuals[:, None] + sources.times(coef))
    net = jnp.sum(weights * residuals**2) - matmul(coef, matmul(total, coef))
    naive = y - matmul(x, solve_triangular(upper, projected))
    return LinearFit(
        coef,
        _sandwich(matmul(inner.T, upper), scores, weights > 0, cluster),
        net / (count - real_terms(x, blank)),
        _loglik(jnp.sum(weights * naive**2), count, -log_weight),
        _full_rank(upper) & jnp.isfinite(inner).all(),
    )


def as_floats(*arrays: Array) -> list[Array]:
    """The arrays in one floating-point type."""
    dtype = jnp.result_type(float, *arrays)
    return [jnp.asarray(array, dtype) for array in arrays]


def weight_terms(weights: Array) -> tuple[Array, Array]:
    """The weights' roots and the sum of their logs, with finite gradients where some are 0."""
    safe = jnp.where(weights == 0, 1, weights)
    return jnp.where(weights == 0, 0, jnp.sqrt(safe)), jnp.sum(jnp.log(safe))


def real_terms(x: Array, blank: Array | None) -> Array | int:
    """How many columns aren't padding."""
    return x.shape[1] if blank is None else jnp.sum(~blank)


def _triangle(x: Array, y: Array, blank: Array | None) -> tuple[Array, Array]:
    """`triangularise`, with a row that holds each blank column's coefficient at 0."""
    if blank is None:
        return triangularise(x, y)
    props = jnp.diag(blank.astype(x.dtype))
    return triangularise(jnp.concatenate([x, props]), jnp.pad(y, (0, len(blank))))


def _fit_whitened(
    x: Array,
    y: Array,
    used: Array,
    logdet: Array | float,
    se: str,
    cluster: Array | None,
    blank: Array | None,
) -> LinearFit:
    """Least squares on rows whose errors are alike; `logdet` is log |Σ| before whitening."""
    if se not in STANDARD_ERRORS:
        raise ValueError(f"se must be one of {STANDARD_ERRORS}, not {se!r}")
    upper, projected = _triangle(x, y, blank)
    coef = solve_triangular(upper, projected)
    residuals = y - matmul(x, coef)
    squares = jnp.sum(residuals**2)
    count = jnp.sum(used).astype(x.dtype)
    df = count - real_terms(x, blank)
    if cluster is not None:
        cov = _sandwich(upper, x * residuals[:, None], used, cluster) * (count - 1) / df
    elif se == "robust":
        cov = _sandwich(upper, x * residuals[:, None], used, None) * count / df
    elif se == "HC3":
        leverage = jnp.sum(solve_triangular(upper, x.T, trans=1) ** 2, axis=0)
        cov = _sandwich(upper, x * (residuals / (1 - leverage))[:, None], used, None)
    else:
        cov = cho_solve((upper, False), jnp.eye(len(coef), dtype=x.dtype)) * squares / df
    return LinearFit(coef, cov, squares / df, _loglik(squares, count, logdet), _full_rank(upper))


def _sandwich(upper: Array, scores: Array, used: Array, cluster: Array | None) -> Array:
    """The summed squares of each row's or cluster's influence (R′R)⁻¹ · score."""
    factor: Array | float = 1.0
    if cluster is not None:
        scores = jax.ops.segment_sum(scores, cluster, len(scores))
        clusters = jnp.sum(jnp.zeros_like(used).at[cluster].max(used)).astype(scores.dtype)
        factor = clusters / (clusters - 1)
    influence = cho_solve((upper, False), scores.T).T
    return factor * cross_product(influence, influence)


def _loglik(squares: Array, count: Array, logdet: Array | float) -> Array:
    return -(count * (1 + jnp.log(2 * jnp.pi * squares / count)) + logdet) / 2


def _full_rank(upper: Array) -> Array:
    pivots = jnp.abs(jnp.diagonal(upper)) / jnp.linalg.norm(upper, axis=0)
    return jnp.all(pivots > jnp.finfo(upper.dtype).eps ** 0.75)
