"""Newton's method for one equation in one unknown, kept inside a bracket by bisection."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpsy.numerics.implicit import implicit_root
from jaxpsy.numerics.solver import Solution, State, Stopping, advance, begin, iterate

X = TypeVar("X", Array, np.ndarray)


def nearby_root(
    equation: Callable[[Array], Array],
    start: Array,
    max_step: Array | float,
    stopping: Stopping = Stopping(max_steps=60, parameters=1e-7),
    bracket: tuple[float, float] = (-np.inf, np.inf),
) -> Solution:
    """A root near `start` at which `equation` falls through zero, as a slope does at a peak.

    Steps are at most `max_step` long, and bisect once Newton's would leave the bracket. The root
    is differentiated implicitly.
    """

    def step(state: State) -> State:
        x = state.solution.params
        value, slope = jax.jvp(equation, (x,), (jnp.ones_like(x),))
        moved, narrowed = _step(x, value, slope, state.memory, max_step)
        return State(advance(state.solution, moved, jnp.abs(value), stopping), narrowed)

    def solve(x: Array) -> Solution:
        ends = tuple(jnp.full_like(x, end) for end in bracket)
        return iterate(step, begin(x, jnp.full_like(x, jnp.inf), ends)).solution

    return implicit_root(equation, solve, start)


def roots_on_host(
    value_and_slope: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
    x: np.ndarray,
    bracket: tuple[np.ndarray, np.ndarray],
    stopping: Stopping = Stopping(max_steps=60, parameters=1e-12),
) -> np.ndarray:
    """The steps of `nearby_root` under a Python loop, for many equations that can't be traced."""
    for _ in range(stopping.max_steps):
        previous = x
        with np.errstate(all="ignore"):
            x, bracket = _step(x, *value_and_slope(x), bracket, np.inf)
        if (abs(x - previous) <= stopping.parameters * (1 + abs(previous))).all():
            break
    return x


def _step(
    x: X, value: X, slope: X, bracket: tuple[X, X], max_step: Array | float
) -> tuple[X, tuple[X, X]]:
    xp = jnp if isinstance(x, Array) else np
    low = xp.where(value > 0, x, bracket[0])
    high = xp.where(value < 0, x, bracket[1])
    stride = xp.where(value == 0, 0, value / abs(slope))
    moved = x + xp.clip(stride, -max_step, max_step)
    inside = (moved == x) | ((low < moved) & (moved < high))
    return xp.where(inside, moved, (low + high) / 2), (low, high)
