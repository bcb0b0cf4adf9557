"""Log probabilities for a model of one person. Each adds up its terms, and skips what is missing.

An answer is missing if it is NaN, or a negative category or count. An impossible one gives NaN.

Each function of answers is a dot product of their statistics with natural parameters. Where the
parameters don't depend on the person, `vmap` over people and nodes makes one matrix product of it.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln
from jax.typing import ArrayLike

from jaxpsy.numerics.linear import inverse_factor, matmul
from jaxpsy.numerics.process import under_usual_rules

__all__ = ["bernoulli", "binomial", "categorical", "multinormal", "normal", "poisson"]

_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2
# In a dot product, 0 times an infinite parameter would be NaN.
_FARTHEST = 1e30
_WORTH_A_PRODUCT = 8


@jax.jit
@under_usual_rules
def bernoulli(y: ArrayLike, logits: ArrayLike) -> Array:
    """Answers of 0 or 1, where a 1 has these log odds."""
    y, logits = _paired("bernoulli", y, logits)
    return _dot([y == 1, y == 0], _right_and_wrong(logits)) + _nan_if(outside(y, 1), logits)


@jax.jit
@under_usual_rules
def categorical(y: ArrayLike, logits: ArrayLike) -> Array:
    """Categories from 0. The last axis of `logits` has their log probabilities, up to a constant.

    So `logits` may be log probabilities, and −inf rules a category out.
    """
    y = jnp.asarray(y)
    logits = _floats(logits)
    if not logits.ndim:
        raise ValueError(
            "jp.logp.categorical needs a logit for each category, on the last axis, and got one "
            "number. For answers of 0 or 1, use jp.logp.bernoulli."
        )
    y = _shaped_for("categorical", y, logits.shape[:-1], "logits, less their last axis,")
    count = logits.shape[-1]
    log_probs = jax.nn.log_softmax(_within(logits, _FARTHEST))
    chosen = y[..., None] == jnp.arange(count)
    total = _dot([chosen], [jnp.broadcast_to(log_probs, chosen.shape)])
    return total + _nan_if(outside(y, count - 1), log_probs)


@jax.jit
@under_usual_rules
def binomial(y: ArrayLike, trials: ArrayLike, logits: ArrayLike) -> Array:
    """Successes out of so many trials, each of which has these log odds."""
    y, logits = _paired("binomial", y, logits)
    y = _shaped_for("binomial", y, jnp.shape(trials), "trials")
    given = y >= 0
    successes = jnp.where(given, y, 0).astype(logits.dtype)
    failures = jnp.where(given, trials, 0).astype(logits.dtype) - successes
    ways = gammaln(successes + failures + 1) - gammaln(successes + 1) - gammaln(failures + 1)
    total = _dot([successes, failures], _right_and_wrong(logits))
    return total + ways.sum() + _nan_if(outside(y, trials), logits)


@jax.jit
@under_usual_rules
def poisson(y: ArrayLike, log_rate: ArrayLike) -> Array:
    """Counts whose means have these logarithms."""
    y, log_rate = _paired("poisson", y, log_rate)
    given = y >= 0
    counts = jnp.where(given, y, 0).astype(log_rate.dtype)
    log_rate = _within(log_rate, math.log(_FARTHEST))
    total = _dot([counts, given], [log_rate, -jnp.exp(log_rate)])
    return total - gammaln(counts + 1).sum() + _nan_if(outside(y, jnp.inf), log_rate)


@jax.jit
@under_usual_rules
def normal(y: ArrayLike, mean: ArrayLike, sd: ArrayLike) -> Array:
    """Independent normal values: a trait, measurements, or parameters under a prior."""
    y = _floats(y)
    y = _shaped_for("normal", y, jnp.shape(mean), "mean")
    y = _shaped_for("normal", y, jnp.shape(sd), "sd")
    given = ~jnp.isnan(y)
    y = jnp.where(given, y, 0)
    constant = -jnp.log(sd) - _LOG_ROOT_TWO_PI
    # In float32, 1, y and y² would cancel to nothing where the mean is many sd from 0.
    if y.size < _WORTH_A_PRODUCT or jnp.result_type(y, mean, sd) != jnp.float64:
        return jnp.sum(jnp.where(given, constant - ((y - mean) / sd) ** 2 / 2, 0))
    precision = jnp.broadcast_to(1 / jnp.square(sd), y.shape)
    natural = [constant - precision * mean * mean / 2, precision * mean, -precision / 2]
    return _dot([given, y, y**2], natural)


@jax.jit
@under_usual_rules
def multinormal(y: ArrayLike, mean: ArrayLike, cov: ArrayLike) -> Array:
    """A normal vector, or rows of them. With gaps, it is the density of the values given."""
    y = jnp.atleast_1d(_floats(y))
    cov = jnp.atleast_2d(_floats(cov))
    size = y.shape[-1]
    y = _shaped_for("multinormal", y, jnp.shape(mean), "mean")
    if cov.shape != (size, size):
        raise ValueError(
            f"jp.logp.multinormal got vectors of {size} values, so cov must have the shape "
            f"{(size, size)}, and has {cov.shape}."
        )
    given = ~jnp.isnan(y)
    residuals = jnp.where(given, y - mean, 0).reshape(-1, size)

    def whole(residuals: Array, given: Array, cov: Array) -> Array:
        return _centred_normal(residuals, cov) - residuals.size * _LOG_ROOT_TWO_PI

    @jax.checkpoint
    def with_gaps(residuals: Array, given: Array, cov: Array) -> Array:
        # A gap becomes an independent standard normal at 0, whose constant is left out.
        covs = jnp.where(given[:, None] & given[..., None], cov, jnp.eye(size, dtype=cov.dtype))
        constant = given.sum(dtype=cov.dtype) * _LOG_ROOT_TWO_PI
        return jax.vmap(_centred_normal)(residuals[:, None], covs).sum() - constant

    operands = residuals, given.reshape(-1, size), cov.astype(residuals.dtype)
    return jax.lax.cond(_any_in_the_batch(~given), with_gaps, whole, *operands)


def outside(y: Array, highest: ArrayLike) -> Array:
    """Which answers are neither missing nor a whole number up to `highest`."""
    if not jnp.issubdtype(y.dtype, jnp.floating):
        return y > highest
    return (y >= 0) & ~((y <= highest) & (y % 1 == 0))


def _within(values: Array, highest: float) -> Array:
    """Like `jnp.clip`, whose derivatives take much longer to compile."""
    return jnp.where(values < -_FARTHEST, -_FARTHEST, jnp.where(values > highest, highest, values))


def _right_and_wrong(logits: Array) -> list[Array]:
    logits = _within(logits, _FARTHEST)
    log_right = jax.nn.log_sigmoid(logits)
    return [log_right, log_right - logits]


def _centred_normal(residuals: Array, cov: Array) -> Array:
    whiten = inverse_factor(cov)
    white = matmul(residuals, whiten.T)
    return len(residuals) * jnp.log(whiten.diagonal()).sum() - jnp.sum(white**2) / 2


@jax.custom_batching.custom_vmap
def _any_in_the_batch(flags: Array) -> Array:
    """One answer for all that `vmap` maps over, so that nodes without gaps share one factor."""
    return flags.any()


@_any_in_the_batch.def_vmap
def _any_in_the_larger_batch(size: int, batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return _any_in_the_batch(flags), False


def _dot(statistics: list[Array], natural: list[Array]) -> Array:
    parameters = jnp.stack(natural).ravel()
    return matmul(jnp.stack(statistics).ravel().astype(parameters.dtype), parameters)


def _nan_if(impossible: Array, like: Array) -> Array:
    return jnp.where(impossible.any(), jnp.nan, 0).astype(like.dtype)


def _floats(values: ArrayLike) -> Array:
    array = jnp.asarray(values)
    return array.astype(jnp.result_type(array, float))


def _paired(name: str, y: ArrayLike, natural: ArrayLike) -> tuple[Array, Array]:
    y = jnp.asarray(y)
    natural = _floats(natural)
    y = _shaped_for(name, y, natural.shape, "log_rate" if name == "poisson" else "logits")
    return y, jnp.broadcast_to(natural, y.shape)


def _shaped_for(name: str, y: Array, other: tuple[int, ...], what: str) -> Array:
    """`y` with as many axes as its parameter. Broadcasting it would count an answer twice."""
    shape = (1,) * (len(other) - y.ndim) + y.shape
    pairs = zip(reversed(other), reversed(shape), strict=False)
    if any(size not in (1, wanted) for size, wanted in pairs):
        raise ValueError(
            f"jp.logp.{name} got y of the shape {y.shape} and {what} of the shape {other}. "
            "Give one for each value of y, or one for them all."
        )
    return y.reshape(shape)
