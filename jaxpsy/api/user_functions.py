"""What `jp.maximize` and `jp.estimate` share in taking a user's function and its parameters."""

import gc
import hashlib
import math
import re
import traceback
from collections.abc import Callable, Sequence
from itertools import accumulate, pairwise
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpsy.errors import InputError
from jaxpsy.numerics.solver import PyTree

_LIBRARIES = ("jax", "jaxlib", "jaxpsy", "numpy", "scipy", "pandas")


def trace(function: Callable[..., Any], *example: Any) -> tuple[jax.stages.Traced, bytes]:
    """A function's program as it is now, and a digest of that, constants and all.

    The function alone couldn't name its code: in a notebook, the globals that it reads may change.
    """
    try:
        return _traced_anew(function, example)
    except (TypeError, ValueError) as error:
        if not re.search(r"verifier|(float|int)32", str(error)):
            raise
    # JAX keeps one view of a NumPy array while any of its programs holds that view. If the user's
    # float32 code met the array first, the view has the wrong dtype here until JAX forgets it.
    jax.clear_caches()
    gc.collect()
    return _traced_anew(function, example)


def _traced_anew(function: Callable[..., Any], example: Any) -> tuple[jax.stages.Traced, bytes]:
    traced = jax.jit(lambda *arguments: function(*arguments)).trace(*example)
    hashed = hashlib.sha256(traced.lower().as_text().encode())
    for constant in traced.jaxpr.consts:  # Newer versions of JAX leave these out of the text.
        is_key = jnp.issubdtype(constant.dtype, jax.dtypes.prng_key)
        hashed.update(np.asarray(jax.random.key_data(constant) if is_key else constant).tobytes())
    return traced, hashed.digest()


def untraceable(name: str, error: Exception) -> InputError:
    """The error for a function that treats a traced value as a concrete one."""
    if isinstance(error, jax.errors.TracerBoolConversionError):
        cause = "uses `if`, `and`, `or`, `min` or `max` on a traced value"
    elif isinstance(error, jax.errors.NonConcreteBooleanIndexError):
        cause = "picks values by a traced mask, so that their number isn't known in advance"
    elif isinstance(error, jax.errors.TracerIntegerConversionError):
        cause = "indexes a list or counts a loop with a traced value"
    elif isinstance(error, jax.errors.TracerArrayConversionError):
        cause = "gives a traced value to NumPy, or indexes a NumPy array with one"
    else:
        cause = "turns a traced value into a Python number"
    return InputError(
        f"JAX can't trace {name}{users_line(error)}: it {cause}. Use jax.numpy and jax.scipy in "
        "place of NumPy, SciPy and math, jnp.where in place of `if` or a mask, and jnp.asarray on "
        "a table before you index it."
    )


def users_line(error: Exception) -> str:
    """The last line of the user's own that an error passed through, as " at model.py, line 7"."""
    for frame, number in reversed(list(traceback.walk_tb(error.__traceback__))):
        if frame.f_globals.get("__name__", "").partition(".")[0] not in _LIBRARIES:
            (summary,) = traceback.StackSummary.extract(iter([(frame, number)]))
            source = f" (`{summary.line}`)" if summary.line else ""
            return f" at {Path(summary.filename).name}, line {number}{source}"
    return ""


def as_arrays(tree: PyTree, argument: str) -> PyTree:
    """Every leaf as an array of numbers. A list of numbers is one array."""

    def is_leaf(node: Any) -> bool:
        return isinstance(node, list) and all(map(np.isscalar, jax.tree.leaves(node)))

    def convert(leaf: Any) -> np.ndarray:
        try:
            array = np.asarray(leaf)
            return array if array.dtype.kind in "biu" else np.asarray(leaf, np.float64)
        except (TypeError, ValueError) as error:
            raise InputError(f"{argument} must hold only arrays of numbers: {error}.") from error

    return jax.tree.map(convert, tree, is_leaf=is_leaf)


def leaf_name(path: Any, unnamed: str = "theta") -> str:
    """What to call a leaf of a pytree: "beta", or "network.weights"."""
    stem = jax.tree_util.keystr(path, simple=True, separator=".")
    return stem if stem and not stem[0].isdigit() else f"{unnamed}{stem and '.'}{stem}"


def entry_names(path: Any, shape: tuple[int, ...], unnamed: str = "theta") -> list[str]:
    """A name for each number of a leaf, such as "beta[0]"."""
    return [
        f"{leaf_name(path, unnamed)}{list(index) if index else ''}" for index in np.ndindex(shape)
    ]


def in_shapes(vector: Any, shapes: Sequence[tuple[int, ...]]) -> list[Any]:
    """A vector cut into arrays of these shapes."""
    spans = pairwise(accumulate(map(math.prod, shapes), initial=0))
    return [vector[i:j].reshape(shape)[()] for (i, j), shape in zip(spans, shapes, strict=True)]


def written_order(start: PyTree, paths: Sequence[Any], sizes: Sequence[int]) -> np.ndarray:
    """JAX sorts a dict's keys, but a table should keep the order that the user wrote."""
    keys = list(start) if type(start) is dict else []
    ranks = [keys.index(path[0].key) if keys else 0 for path in paths]
    return np.argsort(np.repeat(ranks, sizes), kind="stable")
