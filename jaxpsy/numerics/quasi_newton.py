"""BFGS and L-BFGS, which learn the inverse Hessian from gradients alone."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxpsy.numerics.implicit import implicit_minimum
from jaxpsy.numerics.linear import matmul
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
    select,
)

_MAX_TRIALS = 50


class _Point(NamedTuple):
    """A point on a search line."""

    length: Array
    value: Array
    gradient: Array


class _Search(NamedTuple):
    """A bracket around an acceptable step."""

    short: _Point  # the furthest point that lowered the loss enough
    long: Array  # the shortest length that didn't
    trial: Array
    trials: Array
    found: Array


class _Memory(NamedTuple):
    gradient: Array
    inverse_hessian: Array
    change: Array


def bfgs(
    loss: Callable[..., Array],
    start: PyTree,
    *args: Any,
    stopping: Stopping = Stopping(max_steps=1000),
    implicit: bool = True,
) -> Solution:
    """Minimise `loss(params, *args)` over a pytree by BFGS with a Wolfe line search.

    Args:
        loss: A JAX function that returns a scalar.
        start: The parameters to start from.
        *args: Further arguments of `loss`.
        stopping: When to stop.
        implicit: Make the solution differentiable through the implicit function theorem.
            Turning it off shortens tracing where no derivative is wanted.
    """
    flat_start, unflatten = ravel_pytree(jax.tree.map(lambda leaf: leaf * 1.0, start))

    def flat_loss(x: Array) -> Array:
        return loss(unflatten(x), *args)

    def evaluate(x: Array) -> tuple[Array, Array]:
        value, gradient = jax.value_and_grad(flat_loss)(x)
        return value.astype(x.dtype), gradient

    def solve(x: Array) -> Solution:
        value, gradient = evaluate(x)
        memory = _Memory(gradient, jnp.eye(len(x), dtype=x.dtype), jnp.full_like(value, jnp.inf))
        return iterate(lambda s: _step(evaluate, s, stopping), begin(x, value, memory)).solution

    solution = implicit_minimum(flat_loss, solve, flat_start) if implicit else solve(flat_start)
    return solution._replace(params=unflatten(solution.params))


def limited_bfgs(
    loss: Callable[[Array], Array], start: Array, tolerance: Array, max_steps: Array
) -> tuple[Solution, Array]:
    """Minimise `loss` over a long vector by L-BFGS. Returns the solution and its gradient.

    It has converged once no slope exceeds `tolerance`, and stalls when the loss stops falling.
    """
    import optax

    directions, evaluate = optax.scale_by_lbfgs(), jax.value_and_grad(loss)

    def step(state: State) -> State:
        (x, value, steps, _), (gradient, history) = state
        uphill, longer = directions.update(gradient, history, x)
        here = _Point(jnp.zeros_like(value), value, gradient)
        length, reached, gradient = _wolfe_search(
            lambda t: evaluate(x - t * uphill), here, -uphill, jnp.ones_like(value)
        )
        status = jnp.select(
            [jnp.abs(gradient).max() <= tolerance, ~(reached < value), steps + 1 >= max_steps],
            [Status.CONVERGED.value, Status.STALLED.value, Status.MAX_STEPS.value],
            Status.RUNNING.value,
        )
        solution = Solution(x - length * uphill, reached, steps + 1, status.astype(jnp.int32))
        return State(solution, (gradient, select(steps < 0, history, longer)))

    # A step of nothing comes first, so that the loss is compiled in one place only.
    unknown = jnp.full((), jnp.inf, start.dtype)
    solution, memory = begin(start, unknown, (jnp.zeros_like(start), directions.init(start)))
    solution, (gradient, _) = iterate(step, State(solution._replace(steps=jnp.int32(-1)), memory))
    return solution, gradient


def _step(
    evaluate: Callable[[Array], tuple[Array, Array]], state: State, stopping: Stopping
) -> State:
    (x, value, steps, _), memory = state
    direction = -matmul(memory.inverse_hessian, memory.gradient)
    # The first direction has the gradient's units, not the parameters'.
    first_trial = jnp.where(steps == 0, 1 / jnp.maximum(1, jnp.linalg.norm(direction)), 1)
    here = _Point(jnp.zeros_like(value), value, memory.gradient)
    reached = _wolfe_search(lambda t: evaluate(x + t * direction), here, direction, first_trial)
    stalled = reached.length == 0
    move = jnp.where(stalled, 0, reached.length * direction)

    change = relative_change(x, x + jnp.maximum(1, reached.length) * direction)
    # Steps that no longer shrink or gain are rounding noise: the dtype can do no better.
    eps = jnp.finfo(x.dtype).eps
    gain = -matmul(memory.gradient, direction)
    noise = (gain <= eps * jnp.abs(value)) & (change >= memory.change)
    noise |= stalled & (gain <= rounding_error(value))
    noise &= change <= eps ** (1 / 3)
    # One short step may only have crossed a narrow valley, so it takes two to converge.
    solution = advance(
        state.solution, x + move, reached.value, stopping, gradient=reached.gradient,
        change=jnp.where(noise, 0, jnp.maximum(change, memory.change)), stalled=stalled,
    )  # fmt: skip
    inverse = _updated(memory.inverse_hessian, move, reached.gradient - memory.gradient)
    return State(solution, _Memory(reached.gradient, inverse, change))


def _updated(inverse_hessian: Array, move: Array, gradient_change: Array) -> Array:
    """The BFGS update, skipped where it would not be positive definite."""
    curvature = matmul(move, gradient_change)
    scaled = move / curvature
    half = inverse_hessian - jnp.outer(scaled, matmul(gradient_change, inverse_hessian))
    updated = half + jnp.outer(move - matmul(half, gradient_change), scaled)
    return jnp.where((curvature > 0) & jnp.isfinite(updated).all(), updated, inverse_hessian)


def _wolfe_search(
    evaluate: Callable[[Array], tuple[Array, Array]], origin: _Point, direction: Array, trial: Array
) -> _Point:
    """A step that lowers the loss and flattens its slope; of length 0 if none lowers it."""
    slope = matmul(origin.gradient, direction)

    def narrow(search: _Search) -> _Search:
        point = _Point(search.trial, *evaluate(search.trial))
        new_slope = matmul(point.gradient, direction)
        excess = point.value - origin.value - 1e-4 * point.length * slope
        # Where rounding hides the change in the loss, the slope shows whether it fell.
        hidden = (excess <= rounding_error(origin.value)) & (new_slope <= -slope)
        lower = ((excess <= 0) | hidden) & jnp.isfinite(new_slope)
        short = select(lower, point, search.short)
        long = jnp.where(lower, search.long, point.length)
        # The minimum of a parabola, kept well inside the bracket.
        fall = -matmul(short.gradient, direction) * (long - short.length)
        share = jnp.nan_to_num(fall / (2 * (point.value - short.value + fall)), nan=0.5)
        inside = short.length + jnp.clip(share, 0.1, 0.5) * (long - short.length)
        trial = jnp.where(jnp.isinf(long), 4 * short.length, inside)
        return _Search(short, long, trial, search.trials + 1, lower & (new_slope >= 0.9 * slope))

    search = _Search(origin, jnp.full_like(trial, jnp.inf), trial, jnp.int32(0), jnp.bool(False))
    return jax.lax.while_loop(lambda s: ~s.found & (s.trials < _MAX_TRIALS), narrow, search).short
