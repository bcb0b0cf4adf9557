"""Newton's method for a convex loss plus a weighted sum of absolute values."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpsy.numerics.kernels import kernel
from jaxpsy.numerics.linear import solve_modified
from jaxpsy.numerics.solver import (
    Solution,
    State,
    Status,
    Stopping,
    advance,
    iterate,
    largest,
    relative_change,
    rounding_error,
    select,
)

_MAX_HALVINGS = 40
_MAX_SWEEPS = 5000
_FEW = 16


class Quadratic(NamedTuple):
    """A smooth loss to second order around a point."""

    value: Array
    gradient: Array
    hessian: Array


class _Memory(NamedTuple):
    trial: Array  # the point to evaluate next
    halvings: Array
    change: Array


def soft_threshold(x: Array, threshold: Array) -> Array:
    """Move `x` towards 0 by `threshold`, stopping at exactly 0."""
    return jnp.where((jnp.abs(x) > threshold) | (threshold == 0), x - jnp.sign(x) * threshold, 0)


def proximal_newton(
    expand: Callable[[Any], Quadratic],
    start: Array | np.ndarray,
    l1: Array | None = None,
    *,
    stopping: Stopping = Stopping(),
    monitor: Callable[[Solution], None] | None = None,
    compiled: bool = True,
) -> Solution:
    """Minimise a smooth convex loss plus Σ l1·|x| over a vector.

    Each step calls `expand` once, so the loss may be a pass over a file. A step that raises
    the loss is halved by the next.

    Args:
        expand: The smooth loss with its gradient and Hessian at a point.
        start: The vector to start from.
        l1: The weight of each element's absolute value; None for none.
        stopping: When to stop. The gradient rule doesn't apply.
        monitor: Called with the solution after each step, if the loop isn't compiled.
        compiled: False runs the loop in Python, for a loss that can't be traced.
    """

    absorb = _absorb.on_small_arrays(len(start) <= _FEW)

    def step(state: State) -> State:
        state = absorb(state, expand(state.memory.trial), l1, stopping)
        if monitor is not None:
            monitor(state.solution)
        return state

    return iterate(step, _begin(start), compiled=compiled).solution


def _begin(start: Any) -> State:
    """The first state, in NumPy, which compiles nothing."""
    unknown: Any = np.full((), np.inf, start.dtype)
    zero: Any = np.int32(0)
    running: Any = np.int32(Status.RUNNING)
    return State(Solution(start, unknown, zero, running), _Memory(start, zero, unknown))


@kernel
def _absorb(state: State, local: Quadratic, l1: Array | None, stopping: Stopping) -> State:
    """Accept the trial point and aim the next step from it, or halve the last."""
    best, memory = state
    trial = memory.trial
    if l1 is None:
        loss, direction = local.value, -solve_modified(local.hessian, local.gradient)
    else:
        loss = local.value + jnp.sum(l1 * jnp.abs(trial))
        direction = _coordinate_descent(local, trial, l1) - trial
    accepted = loss <= best.loss + rounding_error(best.loss)
    change = relative_change(trial, trial + direction)
    # Steps that no longer shrink or gain are rounding noise: the dtype can do no better.
    noise = (best.loss - loss <= rounding_error(loss)) & (change >= memory.change)
    noise &= change <= jnp.finfo(trial.dtype).eps ** (1 / 3)
    after = select(
        accepted,
        _Memory(trial + direction, jnp.int32(0), change),
        memory._replace(trial=(best.params + trial) / 2, halvings=memory.halvings + 1),
    )
    solution = advance(
        best,
        jnp.where(accepted, trial, best.params),
        jnp.where(accepted, loss, best.loss),
        stopping._replace(loss=stopping.loss * (accepted & (memory.halvings == 0))),
        change=jnp.where(accepted, jnp.where(noise, 0, change), jnp.inf),
        stalled=after.halvings > _MAX_HALVINGS,
    )
    return State(solution, after)


def _coordinate_descent(local: Quadratic, centre: Array, l1: Array) -> Array:
    """The minimum of a quadratic around `centre` plus Σ l1·|x|, one element at a time."""
    eps = jnp.finfo(centre.dtype).eps
    curvature = jnp.maximum(jnp.diagonal(local.hessian), eps)

    def update(j: Array, point: tuple[Array, Array]) -> tuple[Array, Array]:
        x, gradient = point
        new = soft_threshold(x[j] - gradient[j] / curvature[j], l1[j] / curvature[j])
        return x.at[j].set(new), gradient + (new - x[j]) * local.hessian[j]

    def sweep(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        x, gradient, _, sweeps = carry
        moved, gradient = jax.lax.fori_loop(0, len(x), update, (x, gradient))
        # Far from the solution the quadratic is rough, and needs no exact minimum.
        enough = jnp.maximum(1e-4 * largest(moved - centre), 16 * eps * (1 + largest(x)))
        return moved, gradient, largest(moved - x) > enough, sweeps + 1

    first = (centre, local.gradient, jnp.bool(True), jnp.int32(0))
    return jax.lax.while_loop(lambda c: c[2] & (c[3] < _MAX_SWEEPS), sweep, first)[0]
