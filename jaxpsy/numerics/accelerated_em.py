"""EM with Anderson acceleration, safeguarded so that the loss never rises."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxpsy.numerics.kernels import bucket, kernel, padded
from jaxpsy.numerics.linear import matmul, solve_modified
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
)

_MAX_HALVINGS = 8


class _Memory(NamedTuple):
    trial: Array  # the point to evaluate next
    image: Array  # the plain update of the last accepted point
    image_changes: Array  # (depth, parameters), newest first
    residual_changes: Array
    failures: Array  # trials rejected in a row


def em(
    update: Callable[..., tuple[Array | float, PyTree]],
    start: PyTree,
    *args: Any,
    stopping: Stopping = Stopping(max_steps=1000),
    depth: int = 8,
    noise: float | None = None,
    compiled: bool = True,
    accepted: Callable[[float], None] | None = None,
) -> Solution:
    """Iterate an EM update, or any other map that lowers a loss, to its fixed point.

    Each step calls `update` once. An extrapolated point that raises the loss is thrown away
    for the plain update, and a plain update that raises it is halved.

    Args:
        update: `update(params, *args)` returns the loss at `params` and the next parameters:
            one E-step, and an M-step of any kind.
        start: The parameters to start from.
        *args: Further arguments of `update`.
        stopping: When to stop. The gradient rule doesn't apply.
        depth: How many earlier steps to extrapolate from; 0 gives plain EM.
        noise: The relative error of the loss, below which a rise doesn't count.
        compiled: False runs the loop in Python, for an update that can't be traced.
        accepted: With `compiled=False`, is told the loss of each point that is accepted.
    """
    is_flat = getattr(start, "ndim", None) == 1
    flat_start, unflatten = (start, lambda x: x) if is_flat else ravel_pytree(start)

    def step(state: State) -> State:
        loss, image = update(unflatten(state.memory.trial), *args)
        state = _absorb(state, loss, image if is_flat else ravel_pytree(image)[0], stopping, noise)
        if accepted is not None and not int(state.memory.failures):
            accepted(float(loss))
        return state

    solution = iterate(step, _begin.given(depth)(flat_start), compiled=compiled).solution
    return solution._replace(params=unflatten(solution.params))


def em_on_host(
    update: Callable[[np.ndarray], tuple[float, np.ndarray]],
    start: np.ndarray,
    stopping: Stopping,
    noise: float,
    accepted: Callable[[float], None] | None = None,
) -> tuple[np.ndarray, Status]:
    """`em` under a Python loop, on vectors that are padded so that few lengths compile."""
    room = bucket(len(start), 512)

    def padded_update(trial: Array) -> tuple[float, np.ndarray]:
        vector = np.array(trial)[: len(start)]
        try:
            with np.errstate(all="ignore"):
                loss, after = update(vector)
        except np.linalg.LinAlgError:  # an extrapolation went far astray
            return np.inf, padded(vector, room)
        return loss, padded(after, room)

    solution = em(
        padded_update,
        padded(start, room),
        stopping=stopping,
        noise=noise,
        compiled=False,
        accepted=accepted,
    )
    return np.array(solution.params)[: len(start)], Status(int(solution.status))


@kernel(light=True)
def _begin(depth: int, start: Array) -> State:
    history = jnp.zeros((depth, len(start)), start.dtype)
    unknown = jnp.full((), jnp.inf, start.dtype)
    return begin(start, unknown, _Memory(start, start, history, history, jnp.int32(0)))


@kernel(light=True)
def _absorb(
    state: State, loss: Array | float, image: Array, stopping: Stopping, noise: float | None
) -> State:
    """Accept or reject the trial point, and choose the next."""
    best, memory = state
    loss = jnp.asarray(loss, best.loss.dtype)
    slack = 1024 * jnp.finfo(loss.dtype).eps if noise is None else noise
    # Once the plain update has failed, only a real gain counts; else tiny steps go on for ever.
    slack = jnp.where(memory.failures > 1, -slack, slack)
    accepted = (loss <= best.loss + slack * jnp.abs(best.loss)) & jnp.isfinite(image).all()
    after = jax.tree.map(
        lambda kept, dropped: jnp.where(accepted, kept, dropped),
        _extrapolate(state, image),
        _retreat(state),
    )
    params = jnp.where(accepted, memory.trial, best.params)
    # A slow EM takes short steps far from the end; the extrapolation shows the real distance.
    change = jnp.maximum(relative_change(params, after.image), relative_change(params, after.trial))
    solution = advance(
        best,
        params,
        jnp.where(accepted, loss, best.loss),
        stopping._replace(loss=stopping.loss * accepted),
        change=jnp.where(accepted, change, jnp.inf),
        stalled=after.failures > _MAX_HALVINGS,
    )
    return State(solution, after)


def _extrapolate(state: State, image: Array) -> _Memory:
    """Anderson's step: the mix of recent updates whose residuals most nearly cancel."""
    best, memory = state
    residual = image - memory.trial

    def push(history: Array, newest: Array) -> Array:
        return jnp.concatenate([newest[None] * (best.steps > 0), history])[: len(history)]

    images = push(memory.image_changes, image - memory.image)
    residuals = push(memory.residual_changes, residual - (memory.image - best.params))
    trial = image
    if len(images):
        gram = matmul(residuals, residuals.T)
        ridge = jnp.finfo(image.dtype).eps ** 0.6 * jnp.diag(jnp.diagonal(gram))
        trial -= matmul(solve_modified(gram + ridge, matmul(residuals, residual)), images)
    return _Memory(trial, image, images, residuals, jnp.int32(0))


def _retreat(state: State) -> _Memory:
    """Forget the history, and go back to the plain update, then to ever less of it."""
    best, memory = state
    trial = best.params + 0.5 ** memory.failures.astype(best.params.dtype) * (
        memory.image - best.params
    )
    empty = jnp.zeros_like(memory.image_changes)
    return _Memory(trial, memory.image, empty, empty, memory.failures + 1)
