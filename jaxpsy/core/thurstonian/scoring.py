"""MAP scores, and the two kinds of information about them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpsy.core.thurstonian.model import PairCurves
from jaxpsy.numerics.kernels import kernel
from jaxpsy.numerics.linear import matmul, solve_modified
from jaxpsy.numerics.newton_raphson import newton
from jaxpsy.numerics.process import under_usual_rules
from jaxpsy.numerics.solver import Stopping
from jaxpsy.numerics.univariate_normal import inverse_mills, log_cdf, log_density

# Newton's error is about the square of its last step.
_STOPPING = Stopping(max_steps=50, parameters=1e-5)
_ROUGH_STEPS = 4


class Scores(NamedTuple):
    """Posterior modes and their standard errors, (people, traits), and each solver's `Status`."""

    theta: Array
    se: Array
    status: Array


def _pair_losses(probits: Array, outcomes: Array) -> Array:
    return jnp.where(outcomes < 0, 0, -log_cdf(jnp.where(outcomes > 0, probits, -probits)))


def negative_log_posterior(
    theta: Array, curves: PairCurves, precision: Array, outcomes: Array
) -> Array:
    """One person's objective, with pairs taken as independent given the traits.

    `precision` is the inverse of the traits' correlation matrix.
    """
    prior = matmul(theta, matmul(precision, theta)) / 2
    return prior + jnp.sum(_pair_losses(curves.probit(theta), outcomes))


def posterior_hessian(theta: Array, curves: PairCurves, precision: Array, outcomes: Array) -> Array:
    """The objective's Hessian, arranged as one matrix product over all people under `vmap`."""
    probits = curves.probit(theta)
    gradient = jax.grad(lambda z: jnp.sum(_pair_losses(z, outcomes)))
    _, bends = jax.jvp(gradient, (probits,), (jnp.ones_like(probits),))
    outer = curves.slopes[:, :, None] * curves.slopes[:, None, :]
    return precision + matmul(bends, outer.reshape(len(bends), -1)).reshape(precision.shape)


def _rough_mode(curves: PairCurves, precision: Array, outcomes: Array) -> Array:
    """A start from plain Newton steps in float32, which cost a fraction of safeguarded ones."""
    curves, precision = jax.tree.map(
        lambda x: jax.lax.stop_gradient(x).astype(jnp.float32), (curves, precision)
    )

    def step(_: int, theta: Array) -> Array:
        gradient = jax.grad(negative_log_posterior)(theta, curves, precision, outcomes)
        hessian = posterior_hessian(theta, curves, precision, outcomes)
        return theta - solve_modified(hessian, gradient)

    theta = jax.lax.fori_loop(0, _ROUGH_STEPS, step, jnp.zeros(len(precision), jnp.float32))
    return jnp.where(jnp.isfinite(theta).all(), theta, 0)


@jax.jit
@under_usual_rules
def map_scores(curves: PairCurves, correlation: Array, outcomes: Array) -> Scores:
    """Each person's posterior mode, with standard errors from the inverse Hessian.

    Derivatives by `curves` and `correlation` come from the implicit function theorem.

    Args:
        curves: The pairs in intercept/slope form.
        correlation: The traits' correlation matrix, which is the prior's covariance.
        outcomes: Shape (people, pairs): 1 where the first item is preferred, 0 where the
            second is, and −1 where that isn't known.
    """
    theta, covariance, status = _modes(curves, correlation, outcomes)
    return Scores(theta, jnp.sqrt(jnp.diagonal(covariance, 0, 1, 2)), status)


def _modes(curves: PairCurves, correlation: Array, outcomes: Array) -> tuple[Array, Array, Array]:
    precision = jnp.linalg.inv(correlation)
    dtype = jnp.result_type(precision, *curves)

    def score(row: Array) -> tuple[Array, Array, Array]:
        given = (curves, precision, row)
        start = _rough_mode(*given).astype(dtype)
        mode = newton(
            negative_log_posterior, start, *given, stopping=_STOPPING, curvature=posterior_hessian
        )
        return mode.params, jnp.linalg.inv(posterior_hessian(mode.params, *given)), mode.status

    return jax.vmap(score)(outcomes)


@jax.jit
@under_usual_rules
def pair_information(
    curves: PairCurves, correlation: Array, theta: Array, direction: Array
) -> tuple[Array, Array]:
    """Each pair's information at `theta` along a weighted sum of the traits, and the prior's.

    This is Brown and Maydeu-Olivares's directional information: the direction's cosines with the
    axes are its correlations with the traits.
    """
    unit = direction / jnp.sqrt(matmul(direction, matmul(correlation, direction)))
    slopes = matmul(curves.slopes, matmul(correlation, unit))
    prior = matmul(unit, jnp.linalg.solve(correlation, unit))
    return _probit_information(curves.probit(theta)) * slopes**2, prior


@jax.jit
@under_usual_rules
def directional_se(curves: PairCurves, correlation: Array, theta: Array, outcomes: Array) -> Array:
    """One over the root of the posterior information along each trait, from the answered pairs."""
    weights = jnp.where(outcomes < 0, 0, _probit_information(curves.probit(theta)))
    test = matmul(weights, matmul(curves.slopes, correlation) ** 2)
    return jax.lax.rsqrt(test + jnp.diagonal(jnp.linalg.inv(correlation)))


@kernel
def pairwise_scores(
    outcomes: Array, curves: PairCurves, correlation: Array
) -> tuple[Array, Array, Array, Array]:
    """The modes of `map_scores`, their inverse Hessians, `Status` and `directional_se`."""
    theta, covariance, status = _modes(curves, correlation, outcomes)
    return theta, covariance, status, directional_se(curves, correlation, theta, outcomes)


@kernel(light=True)
def information_by_point(
    theta: Array, curves: PairCurves, correlation: Array, direction: Array
) -> tuple[Array, Array]:
    """`pair_information`, with a row of both results for each row of `theta`."""
    each, prior = pair_information(curves, correlation, theta, direction)
    return each, jnp.full(len(theta), prior)


def _probit_information(probits: Array) -> Array:
    """φ² / (P (1 − P)), which is symmetric, so one call of the CDF's lower tail serves."""
    ratio, density = inverse_mills(-jnp.abs(probits)), jnp.exp(log_density(probits))
    return ratio * density / (1 - density / ratio)
