"""Float64 and JAX's usual rules for the length of a call, with JAX's global settings left alone."""

from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

from jaxpsy.api.cache import open_store
from jaxpsy.api.notes import choose
from jaxpsy.numerics.kernels import keep_in
from jaxpsy.numerics.process import usual_rules

P = ParamSpec("P")
R = TypeVar("R")

# Every call of the labelled layer comes through here. `core` alone never touches the disk.
keep_in(open_store)


def in_float64(function: Callable[P, R]) -> Callable[P, R]:
    """Run `function` in float64, by `usual_rules`. It should return NumPy arrays, not JAX's."""

    @wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> R:
        with usual_rules(x64=True):
            return function(*args, **kwargs)

    return wrapped


def cast(tree: Any, dtype: Any) -> Any:
    """A pytree with NumPy leaves, of which the floating-point ones have this dtype."""
    arrays = jax.tree.map(np.asarray, tree)
    return jax.tree.map(lambda x: x.astype(dtype, copy=False) if x.dtype.kind == "f" else x, arrays)


def dtype_named(precision: str) -> Any:
    """The dtype that a `precision=` argument names."""
    return {"float64": np.float64, "float32": np.float32}[
        choose("precision", precision, ("float64", "float32"))
    ]
