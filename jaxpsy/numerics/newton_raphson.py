"""Newton-Raphson, safeguarded so that every step goes downhill."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxpsy.numerics.implicit import implicit_minimum
from jaxpsy.numerics.linear import modified_inverse, solve_modified
from jaxpsy.numerics.solver import (
    PyTree,
    Solution,
    State,
    Status,
    Stopping,
    advance,
    begin,
    iterate,
    relative_change,
    rounding_error,
)

_MAX_HALVINGS = 40


def backtrack(
    loss: Callable[[Array], Array], x: Array, value: Array, gradient: Array, direction: Array
) -> tuple[Array, Array, Array]:
    """Halve a step until it meets Armijo's rule; returns the point, its loss and success."""
    # Near the minimum the loss changes by less than its rounding error, yet steps still help.
    rounding = rounding_error(value.astype(x.dtype))
    slope = jnp.sum(gradient * direction)

    def enough(length: Array, reached: Array) -> Array:
        return reached <= value + 1e-4 * length * slope + rounding

    def too_long(trial: tuple[Array, Array]) -> Array:
        return ~enough(*trial) & (trial[0] > 2.0**-_MAX_HALVINGS)

    def halve(trial: tuple[Array, Array]) -> tuple[Array, Array]:
        length = trial[0] / 2
        return length, loss(x + length * direction)

    untried = (jnp.asarray(2, x.dtype), jnp.full_like(value, jnp.nan))
    length, reached = jax.lax.while_loop(too_long, halve, untried)
    found = enough(length, reached)
    return jnp.where(found, x + length * direction, x), jnp.where(found, reached, value), found


def newton(
    loss: Callable[..., Array],
    start: PyTree,
    *args: Any,
    stopping: Stopping = Stopping(),
    curvature: Callable[..., Array] | None = None,
    implicit: bool = True,
) -> Solution:
    """Minimise `loss(params, *args)` over a pytree by Newton-Raphson.

    A Hessian that isn't positive definite is modified until it is, and a step that doesn't
    lower the loss is halved.

    Args:
        loss: A JAX function that returns a scalar.
        start: The parameters to start from.
        *args: Further arguments of `loss`.
        stopping: When to stop.
        curvature: `curvature(params, *args)` stands in for the Hessian of the flattened
            parameters, as a Gauss-Newton or information matrix does.
        implicit: Make the solution differentiable through the implicit function theorem.
            Turning it off shortens tracing where no derivative is wanted.
    """
    flat_start, unflatten = ravel_pytree(jax.tree.map(lambda leaf: leaf * 1.0, start))

    def flat_loss(x: Array) -> Array:
        return loss(unflatten(x), *args)

    def derivatives(x: Array) -> tuple[Array, tuple[Array, Array]]:
        def gradient_twice(x: Array) -> tuple[Array, tuple[Array, Array]]:
            value, gradient = jax.value_and_grad(flat_loss)(x)
            return gradient, (value, gradient)

        if curvature is None:
            return jax.jacfwd(gradient_twice, has_aux=True)(x)
        return curvature(unflatten(x), *args), jax.value_and_grad(flat_loss)(x)

    def step(state: State) -> State:
        x = state.solution.params
        hessian, (value, gradient) = derivatives(x)
        direction = -solve_modified(hessian, gradient)
        moved, reached, found = backtrack(flat_loss, x, value, gradient, direction)
        change = relative_change(x, x + direction)
        # Steps that no longer shrink or gain are rounding noise: the dtype can do no better.
        eps = jnp.finfo(x.dtype).eps
        gain = -jnp.sum(gradient * direction) / (1 + jnp.abs(value))
        noise = (gain <= eps) & (change >= state.memory) & (change <= eps ** (1 / 3))
        solution = advance(
            state.solution, moved, reached.astype(x.dtype), stopping,
            gradient=gradient, change=jnp.where(noise, 0, change), stalled=~found,
        )  # fmt: skip
        return State(solution, change)

    def solve(x: Array) -> Solution:
        unknown = jnp.full((), jnp.inf, x.dtype)
        return iterate(step, begin(x, unknown, unknown)).solution

    solution = implicit_minimum(flat_loss, solve, flat_start) if implicit else solve(flat_start)
    return solution._replace(params=unflatten(solution.params))


def newton_on_host(
    expansion: Callable[[np.ndarray], tuple[Any, np.ndarray, np.ndarray]],
    x: np.ndarray,
    stopping: Stopping,
    least_gain: float = 0.0,
) -> Solution:
    """`newton` in NumPy, given a function for the loss and its two derivatives.

    It stops by `max_steps` and `parameters`, and takes its last step on trust. It stays where it
    is if a step promises to lower the loss by less than `least_gain`.
    """

    def ended(x: np.ndarray, loss: Any, steps: int, status: Status) -> Solution:
        return Solution(x, loss, *np.array([steps, status]))

    loss, gradient, hessian = expansion(x)
    for steps in range(1, stopping.max_steps + 1):
        if not np.isfinite(loss + hessian.sum()):
            return ended(x, loss, steps, Status.DIVERGED)
        step = -modified_inverse(hessian) @ gradient
        if abs(gradient @ step) / 2 < least_gain:
            return ended(x, loss, steps, Status.CONVERGED)
        if (abs(step) <= stopping.parameters * (1 + abs(x))).all():
            return ended(x + step, loss + gradient @ step / 2, steps, Status.CONVERGED)
        allowed = loss + 64 * np.finfo(float).eps * (1 + abs(loss))
        for _ in range(_MAX_HALVINGS):
            if (trial := expansion(x + step))[0] <= allowed + 1e-4 * gradient @ step:
                break
            step /= 2
        else:
            return ended(x, loss, steps, Status.STALLED)
        x, (loss, gradient, hessian) = x + step, trial
    return ended(x, loss, stopping.max_steps, Status.MAX_STEPS)
