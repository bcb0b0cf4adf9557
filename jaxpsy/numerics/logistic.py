"""Logs of logistic curves, which stay exact far out."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


@jax.custom_jvp
def log_logistic(x: Array) -> Array:
    """`jax.nn.log_sigmoid`, with derivatives that take a fraction of the time to compile."""
    return jnp.minimum(x, 0) - jnp.log1p(jnp.exp(-jnp.abs(x)))


@log_logistic.defjvp
def _log_logistic_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (x,), (dx,) = primals, tangents
    return log_logistic(x), jax.lax.logistic(-x) * dx


def log_raised_logistic(x: Array, floor: Array, rise: Array) -> Array:
    """log(floor + rise · logistic(x))."""
    # Far down the curve the logistic underflows; with no floor its log is x itself.
    kept = jnp.maximum(x, jnp.finfo(x.dtype).minexp / 6)
    return jnp.log(floor + rise * jax.lax.logistic(kept)) + jnp.where(floor > 0, 0, x - kept)


def log_shares(logits: Array, count: Array | int) -> Array:
    """The log softmax of the first `count` logits. The rest get no share, and a finite log."""
    return jax.nn.log_softmax(jnp.where(np.arange(len(logits)) < count, logits, -1e30))
