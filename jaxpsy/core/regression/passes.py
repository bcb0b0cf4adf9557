"""The stored kernels of a penalised regression, each over one chunk of rows.

A row's loss is `loss(*constants, predictor, y)`. The function is static and its constants are
data, so that another outcome compiles nothing. `present` is 0 for a row of padding.
"""

from collections.abc import Callable
from functools import partial

import jax
from jax import Array

from jaxpsy.core.regression.penalties import Penalty, Scaling, expand, squared_loss
from jaxpsy.numerics.kernels import kernel
from jaxpsy.numerics.proximal import Quadratic


def scaled_loss(centre: float, unit: float, predictor: Array, y: Array) -> Array:
    """`squared_loss` of a standardised outcome."""
    return squared_loss(predictor, (y - centre) / unit)


@kernel
def expansion(
    loss: Callable[..., Array],
    constants: tuple[float, ...],
    scaling: Scaling,
    l2: Array,
    params: Array,
    x: Array,
    y: Array,
    present: Array,
) -> Quadratic:
    """The summed loss, with each row's ridge penalty, to second order."""
    row_loss = partial(loss, *constants)
    return expand(row_loss, Penalty(None, l2), params, scaling.design(x), y, present)


@kernel
def loss_and_gradient(
    loss: Callable[..., Array],
    constants: tuple[float, ...],
    scaling: Scaling,
    params: Array,
    x: Array,
    y: Array,
    present: Array,
) -> tuple[Array, Array]:
    """The summed loss with no penalty, and its gradient."""

    def total(params: Array) -> Array:
        return (present * loss(*constants, scaling.predictor(params, x), y)).sum()

    return jax.value_and_grad(total)(params)
