"""A normal population's expected log density, and the entries in which it is estimated.

They are the means, the log standard deviations, and the lower part of the correlations' factor
once its diagonal is 1. Any entries give a positive definite covariance.
"""

from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy import ndarray

from jaxpsy.core.irt.items.family import namespace
from jaxpsy.numerics.kernels import kernel
from jaxpsy.numerics.linear import matmul

# A wall near this 1 / (1 − R²) of one trait on the others, a correlation of 0.995, stops a
# likelihood that rises all the way to a singular matrix. At 0.95 it is 1e-8.
INFLATION_LIMIT = 100.0


def pack(cov: Annotated[ndarray, "groups traits traits"]) -> Annotated[ndarray, "groups spread"]:
    """The entries that stand for covariances."""
    if cov.shape[1] == 1:
        return np.log(cov[:, 0]) / 2
    factor = np.linalg.cholesky(cov)
    rows = factor / factor.diagonal(axis1=1, axis2=2)[..., None]
    below = rows[:, *np.tril_indices(cov.shape[1], -1)]
    return np.hstack([np.log(cov.diagonal(axis1=1, axis2=2)) / 2, below])


def unpack(
    spread: Annotated[Any, "... spread"], traits: int
) -> Annotated[Any, "... traits traits"]:
    if traits == 1:
        return namespace(spread).exp(2 * spread[..., None])
    below, scales = _factor(spread, traits)
    factor = (below + np.eye(traits)) * scales[..., None]
    return factor @ factor.mT


def wall(inflation: Annotated[Any, "... traits"]) -> Any:
    """The penalty that keeps the correlations away from a singular matrix."""
    return ((inflation / INFLATION_LIMIT) ** 8).sum()


class Derivatives(NamedTuple):
    """Of one group's expected loss, in a shift of its means and in its spread."""

    loss: Any
    gradient: Annotated[Any, "entries"]
    hessian: Annotated[Any, "entries entries"]
    form: Annotated[Any, "1+traits 1+traits entries"]  # of Λ, where the log density is x′Λx
    natural: Annotated[Any, "entries entries"]  # of the means, variances and correlations


@kernel(light=True)
def derivatives(spread: Array, moments: Annotated[Array, "1+traits 1+traits"]) -> Derivatives:
    """`moments` is the sum of E[xx′], where x = (1, θ − the mean)."""
    traits = len(moments) - 1

    def loss(entries: Array) -> tuple[Array, tuple[Array, Array]]:
        form, cov = _quadratic_form(entries, traits), unpack(entries[traits:], traits)
        variances = jnp.exp(2 * entries[traits : 2 * traits])
        correlations = (cov / jnp.sqrt(variances * variances[:, None]))[np.tril_indices(traits, -1)]
        value = wall(-2 * form.diagonal()[1:] * variances) - jnp.sum(form * moments)
        return value, (form, jnp.concatenate([entries[:traits], variances, correlations]))

    def gradient(entries: Array) -> tuple[Any, Any]:
        (value, parts), slopes = jax.value_and_grad(loss, has_aux=True)(entries)
        return (slopes, *parts), (value, slopes)

    seconds, firsts = jax.jacfwd(gradient, has_aux=True)(jnp.pad(spread, (traits, 0)))
    return Derivatives(*firsts, *seconds)


def _factor(spread: Any, traits: int) -> tuple[Any, Any]:
    """The Cholesky factor is (I + the first) with its rows scaled by the second."""
    xp, (rows, columns) = namespace(spread), np.tril_indices(traits, -1)
    places = np.zeros((traits, traits), int)
    places[rows, columns] = traits + np.arange(len(rows))
    below = spread[..., places] * (places > 0)
    return below, xp.exp(spread[..., :traits]) / xp.sqrt(1 + (below**2).sum(axis=-1))


def _quadratic_form(entries: Array, traits: int) -> Array:
    below, scales = _factor(entries[traits:], traits)
    # The powers of a strictly triangular matrix vanish, so a short series is its exact inverse.
    inverse, power = jnp.eye(traits), -below
    for _ in range((traits - 1).bit_length()):
        inverse, power = inverse + matmul(power, inverse), matmul(power, power)
    white = matmul(inverse / scales, jnp.column_stack([-entries[:traits], jnp.eye(traits)]))
    return (-matmul(white.T, white) / 2).at[0, 0].add(-jnp.log(scales).sum())
