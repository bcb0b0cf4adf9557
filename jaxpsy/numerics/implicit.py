"""Derivatives of a solution by the implicit function theorem, never by unrolling."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxpsy.numerics.solver import PyTree, Solution


def implicit_root(
    equation: Callable[[Array], Array], solve: Callable[[Array], Solution], start: Array
) -> Solution:
    """Run `solve(start)`, and differentiate its parameters as a root of `equation`.

    The parameters are a scalar or a vector. Derivatives flow to whatever `equation` closes
    over; the solution's loss has none.
    """

    def solve_with_float_report(_: object, x: Array) -> tuple[Array, tuple[Array, ...]]:
        params, *report = solve(x)
        # custom_root gives every output a floating-point tangent.
        return params, tuple(jnp.asarray(entry, x.dtype) for entry in report)

    def solve_linear(linear: Callable[[Array], Array], y: Array) -> Array:
        if y.ndim == 0:
            return y / linear(jnp.ones_like(y))
        return jnp.linalg.solve(jax.jacfwd(linear)(jnp.zeros_like(y)), y)

    params, (loss, steps, status) = jax.lax.custom_root(
        equation, start, solve_with_float_report, solve_linear, has_aux=True
    )
    return Solution(params, loss, steps.astype(jnp.int32), status.astype(jnp.int32))


def implicit_minimum(
    loss: Callable[[Array], Array], solve: Callable[[Array], Solution], start: Array
) -> Solution:
    """Run `solve(start)`, and differentiate its parameters and loss as a minimum of `loss`."""
    solution = implicit_root(jax.grad(loss), solve, start)
    return solution._replace(loss=loss(solution.params))


def without_tangents(search: Callable[[PyTree], PyTree], argument: PyTree) -> PyTree:
    """Run a search, such as a loop, that no derivative enters, even through what it closes over."""
    # JAX remembers the functions that it has converted, though what they close over may change.
    converted, closed_over = jax.closure_convert(lambda x: search(x), argument)
    return converted(*jax.lax.stop_gradient((argument, *closed_over)))
