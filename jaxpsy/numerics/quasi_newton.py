"""BFGS and L-BFGS, which learn the inverse Hessian from gradients alone.

The solver never calls the loss. It names a `trial` point, and `tell` gives it the loss and the
gradient there. So one solver runs under `jit`, and in a Python loop whose passes go through chunks.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxpsy.numerics.implicit import implicit_minimum
from jaxpsy.numerics.linear import matmul, product
from jaxpsy.numerics.solver import (
    PyTree,
    Solution,
    State,
    Status,
    Stopping,
    advance,
    iterate,
    relative_change,
    rounding_error,
    select,
)

_MAX_TRIALS = 50


class Dense(NamedTuple):
    """BFGS's inverse Hessian, in full."""

    matrix: Array

    def learn(self, move: Array, old: Array, gradient: Array, x: Array) -> tuple[Array, "Dense"]:
        """Its product with the gradient, after an update that keeps it positive definite."""
        change = gradient - old
        curvature = matmul(move, change)
        # BFGS is slow to learn that its steps are too short, so the whole matrix grows at once.
        # This self-scaling saves over half of the steps on a likelihood.
        growth = jnp.maximum(curvature / matmul(matmul(change, self.matrix), change), 1)
        updated = bfgs_update(growth * self.matrix, move, change)
        matrix = jnp.where((curvature > 0) & jnp.isfinite(updated).all(), updated, self.matrix)
        return matmul(matrix, gradient), Dense(matrix)


def bfgs_update(inverse_hessian: Any, move: Any, change: Any) -> Any:
    """After a move that changed the gradient by so much; on the host or under a trace."""
    scaled = move / product(move, change)
    half = inverse_hessian - scaled[:, None] * product(change, inverse_hessian)
    return half + (move - product(half, change))[:, None] * scaled


class Limited(NamedTuple):
    """L-BFGS's last few steps, which stand for the inverse Hessian of a long vector."""

    history: PyTree

    @classmethod
    def empty(cls, x: Array) -> "Limited":
        import optax

        return cls(optax.scale_by_lbfgs().init(x))

    def learn(self, move: Array, old: Array, gradient: Array, x: Array) -> tuple[Array, "Limited"]:
        import optax

        uphill, history = optax.scale_by_lbfgs().update(gradient, self.history, x)
        return uphill, Limited(history)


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


class Memory(NamedTuple):
    """What the solver keeps beside its solution."""

    gradient: Array
    inverse_hessian: Dense | Limited
    direction: Array
    change: Array  # the relative size of the last step
    search: _Search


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

    def step(state: State) -> State:
        return tell(state, *jax.value_and_grad(flat_loss)(trial(state)), stopping)

    def solve(x: Array) -> Solution:
        return iterate(step, start_at(x, Dense(jnp.eye(len(x), dtype=x.dtype)))).solution

    solution = implicit_minimum(flat_loss, solve, flat_start) if implicit else solve(flat_start)
    return solution._replace(params=unflatten(solution.params))


def limited_bfgs(
    loss: Callable[[Array], Array], start: Array, tolerance: Array, max_steps: Array
) -> tuple[Solution, Array]:
    """Minimise `loss` over a long vector by L-BFGS. Returns the solution and its gradient.

    It has converged once no slope exceeds `tolerance`, and stalls when the loss stops falling.
    """
    stopping = Stopping(max_steps, parameters=0.0, gradient=tolerance)  # type: ignore[arg-type]

    def step(state: State) -> State:
        solution, memory = tell(state, *jax.value_and_grad(loss)(trial(state)), stopping)
        level = (solution.steps > state.solution.steps) & ~(solution.loss < state.solution.loss)
        stalled = level & (solution.status == Status.RUNNING.value)
        status = jnp.where(stalled, Status.STALLED.value, solution.status)
        return State(solution._replace(status=status), memory)

    solution, memory = iterate(step, start_at(start, Limited.empty(start)))
    return solution, memory.gradient


def start_at(x: Any, inverse_hessian: Dense | Limited) -> State:
    """The state whose first trial is `x` itself, so that a loss is compiled in one place only."""
    nothing = np.zeros(x.shape, x.dtype)
    zero = np.zeros((), x.dtype)
    unknown = np.full((), np.inf, x.dtype)
    search: Any = _Search(_Point(zero, unknown, nothing), unknown, zero, np.int32(0))  # type: ignore[arg-type]
    solution = Solution(x, unknown, np.int32(-1), np.int32(Status.RUNNING))  # type: ignore[arg-type]
    return State(solution, Memory(nothing, inverse_hessian, nothing, unknown, search))  # type: ignore[arg-type]


def trial(state: State) -> Array:
    """Where the solver wants the loss next."""
    return state.solution.params + state.memory.search.trial * state.memory.direction


def tell(state: State, value: Array, gradient: Array, stopping: Stopping) -> State:
    """Take the loss and its gradient at the trial. The solution moves once a line search ends."""
    solution, memory = state
    point = _Point(memory.search.trial, value.astype(gradient.dtype), gradient)
    search, found = _narrowed(state, point)
    first = solution.steps < 0
    return jax.lax.cond(
        first | found | (search.trials >= _MAX_TRIALS),
        lambda: _moved(state, select(first, point, search.short), stopping),
        lambda: State(solution, memory._replace(search=search)),
    )


def _narrowed(state: State, point: _Point) -> tuple[_Search, Array]:
    """The bracket with this point in it, and whether the point meets Wolfe's conditions."""
    value = state.solution.loss
    memory = state.memory
    slope = matmul(memory.gradient, memory.direction)
    new_slope = matmul(point.gradient, memory.direction)
    excess = point.value - value - 1e-4 * point.length * slope
    # Where rounding hides the change in the loss, the slope shows whether it fell.
    hidden = (excess <= rounding_error(value)) & (new_slope <= -slope)
    lower = ((excess <= 0) | hidden) & jnp.isfinite(new_slope)
    short = select(lower, point, memory.search.short)
    long = jnp.where(lower, memory.search.long, point.length)
    # The minimum of a parabola, kept well inside the bracket.
    fall = -matmul(short.gradient, memory.direction) * (long - short.length)
    share = jnp.nan_to_num(fall / (2 * (point.value - short.value + fall)), nan=0.5)
    inside = short.length + jnp.clip(share, 0.1, 0.5) * (long - short.length)
    length = jnp.where(jnp.isinf(long), 4 * short.length, inside)
    search = _Search(short, long, length, memory.search.trials + 1)
    return search, lower & (new_slope >= 0.9 * slope)


def _moved(state: State, reached: _Point, stopping: Stopping) -> State:
    """Step to the end of a line search, and begin the next."""
    (x, value, steps, _), memory = state
    first = steps < 0
    stalled = reached.length == 0
    move = jnp.where(stalled, 0, reached.length * memory.direction)

    change = relative_change(x, x + jnp.maximum(1, reached.length) * memory.direction)
    # Steps that no longer shrink or gain are rounding noise: the dtype can do no better.
    eps = jnp.finfo(x.dtype).eps
    gain = -matmul(memory.gradient, memory.direction)
    noise = (gain <= eps * jnp.abs(value)) & (change >= memory.change)
    noise |= stalled & (gain <= rounding_error(value))
    noise &= change <= eps ** (1 / 3)
    # One short step may only have crossed a narrow valley, so it takes two to converge.
    solution = advance(
        state.solution, x + move, reached.value, stopping, gradient=reached.gradient,
        change=jnp.where(noise, 0, jnp.maximum(change, memory.change)), stalled=stalled,
    )  # fmt: skip
    begun = jnp.where(jnp.isfinite(reached.value), Status.RUNNING.value, Status.DIVERGED.value)
    solution = solution._replace(status=jnp.where(first, begun, solution.status).astype(jnp.int32))

    uphill, inverse_hessian = memory.inverse_hessian.learn(
        move, memory.gradient, reached.gradient, x + move
    )
    # The first direction has the gradient's units, not the parameters'.
    length = jnp.where(first, 1 / jnp.maximum(1, jnp.linalg.norm(uphill)), 1)
    here = reached._replace(length=jnp.zeros_like(length))
    search = _Search(here, jnp.full_like(length, jnp.inf), length, jnp.int32(0))
    change = jnp.where(first, jnp.inf, change)
    return State(solution, Memory(reached.gradient, inverse_hessian, -uphill, change, search))
