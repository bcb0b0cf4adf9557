"""Regression with any convex loss and an elastic-net penalty on standardised predictors."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpsy.numerics.implicit import implicit_root
from jaxpsy.numerics.linear import matmul
from jaxpsy.numerics.proximal import Quadratic, proximal_newton, soft_threshold
from jaxpsy.numerics.solver import Solution, Stopping

__all__ = ["elastic_net", "squared_loss"]

RowLoss = Callable[[Array, Array], Array]  # of the linear predictor and the outcome, by row


class Scaling(NamedTuple):
    """How predictors are standardised. A model with no intercept has no `centre`.

    Parameters are the coefficients of the standardised predictors, after any intercept.
    """

    centre: Any
    scale: Any

    def design(self, x: Any) -> Any:
        """The standardised predictors, after a column of ones if there is an intercept."""
        if self.centre is None:
            return x / self.scale
        standardised = (x - self.centre) / self.scale
        xp = standardised.__array_namespace__()  # NumPy's rows stay there, and compile nothing.
        return xp.concat([xp.ones((len(x), 1), standardised.dtype), standardised], axis=1)

    def coef(self, params: Array) -> Array:
        """The coefficients of the predictors as they were."""
        if self.centre is None:
            return params / self.scale
        slopes = params[1:] / self.scale
        return jnp.concatenate([params[:1] - matmul(self.centre, slopes), slopes])

    def predictor(self, params: Array, x: Array) -> Array:
        """`design(x) @ params`, without forming the design."""
        coef = self.coef(params)
        return matmul(x, coef) if self.centre is None else coef[0] + matmul(x, coef[1:])


class Penalty(NamedTuple):
    """The weights of Σ l1·|b| + Σ l2·b²/2, one for each parameter. `l1` is None for a ridge."""

    l1: Any
    l2: Any

    @classmethod
    def mixed(cls, strength: Any, l1_ratio: Any, terms: int, intercept: bool) -> "Penalty":
        """The elastic net on `terms` predictors, which leaves an intercept free."""
        penalised = np.arange(terms + intercept) >= intercept
        smooth = any(isinstance(x, int | float) and x == 0 for x in (strength, l1_ratio))
        l1 = None if smooth else strength * l1_ratio * penalised
        return cls(l1, strength * (1 - l1_ratio) * penalised)

    def ridge(self, params: Array) -> Array:
        return jnp.sum(self.l2 * params**2) / 2

    def lasso(self, params: Array) -> Array | float:
        return 0.0 if self.l1 is None else jnp.sum(self.l1 * jnp.abs(params))


def squared_loss(predictor: Array, y: Array) -> Array:
    """Half the squared error of each row."""
    return (y - predictor) ** 2 / 2


def smooth_loss(
    row_loss: RowLoss, penalty: Penalty, params: Array, design: Array, y: Array, weights: Array
) -> Array:
    """The weighted sum of the rows' losses, each with the ridge penalty."""
    return matmul(weights, row_loss(matmul(design, params), y) + penalty.ridge(params))


def expand(
    row_loss: RowLoss, penalty: Penalty, params: Array, design: Array, y: Array, weights: Array
) -> Quadratic:
    """`smooth_loss` to second order. The chain rule makes its Hessian one matrix product."""
    value, gradient = jax.value_and_grad(smooth_loss, 2)(
        row_loss, penalty, params, design, y, weights
    )
    curvature = jax.vmap(jax.grad(jax.grad(row_loss)))(matmul(design, params), y)
    hessian = matmul(design.T * (weights * curvature), design)
    return Quadratic(value, gradient, hessian + jnp.diag(jnp.sum(weights) * penalty.l2))


def elastic_net(
    row_loss: RowLoss,
    x: Array,
    y: Array,
    *,
    penalty: Array | float = 0.0,
    l1_ratio: Array | float = 0.0,
    weights: Array | None = None,
    intercept: bool = True,
    stopping: Stopping = Stopping(),
) -> Solution:
    """Minimise the mean loss + penalty·(l1_ratio·|b|₁ + (1 − l1_ratio)·|b|²/2).

    b are the coefficients of the standardised predictors. The solution is differentiable in
    the data, the weights and the penalty, through the implicit function theorem.

    Args:
        row_loss: `row_loss(predictor, y)`, elementwise and convex in the linear predictor.
        x: The predictors, (rows, terms), with no column of ones.
        y: The outcome, (rows,).
        penalty: The penalty's strength.
        l1_ratio: The lasso's share of it: 0 is ridge, and 1 is the lasso.
        weights: How many times each row counts.
        intercept: Whether to fit an intercept. Without one, predictors are scaled by their root
            mean square, and not centred.
        stopping: When Newton's method stops.

    Returns:
        A solution whose `params` are the intercept, if any, then the coefficients of `x`.
    """
    dtype = jnp.result_type(x, float)
    x, y = jnp.asarray(x, dtype), jnp.asarray(y, dtype)
    shares = jnp.ones_like(y) if weights is None else jnp.asarray(weights, dtype)
    shares /= jnp.sum(shares)
    scaling = _standardise(x, shares, intercept)
    net = Penalty.mixed(penalty, l1_ratio, x.shape[1], intercept)
    net = jax.tree.map(lambda weight: jnp.asarray(weight, dtype), net)
    rows = (scaling.design(x), y, shares)

    def loss(params: Array) -> Array:
        return smooth_loss(row_loss, net, params, *rows)

    def optimality(params: Array) -> Array:
        """Zero at the minimum, which a proximal gradient step leaves where it is."""
        gradient = jax.grad(loss)(params)
        return gradient if net.l1 is None else params - soft_threshold(params - gradient, net.l1)

    def solve(start: Array) -> Solution:
        return proximal_newton(
            lambda params: expand(row_loss, net, params, *rows), start, net.l1, stopping=stopping
        )

    solution = implicit_root(optimality, solve, jnp.zeros_like(net.l2))
    params = solution.params
    return solution._replace(params=scaling.coef(params), loss=loss(params) + net.lasso(params))


def _standardise(x: Array, shares: Array, intercept: bool) -> Scaling:
    # Measured from the first row, a constant column has a variance of exactly 0.
    centre = x[0] + matmul(shares, x - x[0]) if intercept else None
    variance = matmul(shares, (x if centre is None else x - centre) ** 2)
    return Scaling(centre, jnp.sqrt(jnp.where(variance > 0, variance, 1)))
