"""`core.bands` at any number of items and points, in pieces of one size that compile once."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxpsy.api.bands.ellipsoids import Ellipsoid
from jaxpsy.api.notes import Notes, counted
from jaxpsy.api.precision import in_float64
from jaxpsy.core.bands import radius
from jaxpsy.core.bands.item_curves import ItemCurve
from jaxpsy.core.bands.logistic import Limits, limits
from jaxpsy.core.bands.search import Envelope, Function, extremes
from jaxpsy.errors import ConvergenceWarning
from jaxpsy.numerics.chunking import map_rows
from jaxpsy.numerics.kernels import Kernel, kernel

_POINTS = 128
_ITEMS = 16
_LINES = 256


@kernel
def _logistic(estimates: Array, axes: Array, theta: Array) -> Limits:
    return jax.vmap(limits, (0, 0, None))(estimates, axes, theta)


@kernel
def _extremes(f: Any, worth: Array | None, estimate: Array, axes: Array, x: Array) -> Envelope:
    return extremes(f if worth is None else ItemCurve(f, worth), estimate, axes, x)


@kernel(light=True)
def _curves(f: Any, worth: Array | None, params: Array, x: Array) -> Array:
    f = f if worth is None else ItemCurve(f, worth)
    return jax.vmap(jax.vmap(f, (0, None)), (None, 0))(x, params)


def _given(run: Kernel[Any], f: Function) -> Callable[..., Any]:
    """A kernel for `f`. An item's curves go one at a time, so that all kinds share their code."""
    if not isinstance(f, ItemCurve):
        return partial(run.given(f), None)
    if f.worth.ndim == 1:
        return partial(run.given(f.family), f.worth)

    def each(*arguments: Any) -> Any:
        found = [run.given(f.family)(worth, *arguments) for worth in f.worth]
        return jax.tree.map(lambda *parts: np.stack(parts, axis=-1), *found)

    return each


def _axes(ellipsoid: Ellipsoid, level: float, pointwise: bool) -> np.ndarray:
    return radius(level, 1 if pointwise else ellipsoid.df) * ellipsoid.root


def _by_points(run: Callable[[np.ndarray], Any], x: np.ndarray) -> Any:
    return map_rows(run, [x], size=_POINTS, fill=[x[0]])


def _by_rows_and_points(
    run: Callable[..., Any], rows: Sequence[np.ndarray], size: int, x: np.ndarray
) -> Any:
    """Join the results of `run(*rows, x)`, which have the shape (rows, points, ...)."""

    def swapped(tree: Any) -> Any:
        return jax.tree.map(lambda array: array.swapaxes(0, 1), tree)

    def at(points: np.ndarray) -> Any:
        return swapped(map_rows(lambda *chunks: run(*chunks, points), rows, size=size))

    return swapped(_by_points(at, x))


@in_float64
def logistic_limits(
    ellipsoids: Sequence[Ellipsoid], theta: np.ndarray, level: float, pointwise: bool
) -> list[Limits]:
    """The bands of items whose parameters are (A, B, c)."""
    estimates = np.array([ellipsoid.estimate for ellipsoid in ellipsoids])
    axes = np.array([_axes(ellipsoid, level, pointwise) for ellipsoid in ellipsoids])
    found = _by_rows_and_points(_logistic, [estimates, axes], _ITEMS, theta)
    return [Limits(*parts) for parts in zip(*found, strict=True)]


@in_float64
def searched_limits(
    f: Function,
    ellipsoid: Ellipsoid,
    x: np.ndarray,
    level: float,
    pointwise: bool,
    subject: str,
    notes: Notes,
) -> Limits:
    """The envelope of any function, with a warning wherever it is in doubt."""
    axes = _axes(ellipsoid, level, pointwise)
    found = _by_points(partial(_given(_extremes, f), ellipsoid.estimate, axes), x)
    undefined, restless = (
        int((~flags).reshape(len(x), -1).any(axis=1).sum())
        for flags in (found.defined, found.converged)
    )
    if undefined:
        notes.warn(
            f"At {counted(undefined, 'point')}, {subject} isn't finite on the whole ellipsoid, "
            "and the limits are those of the rest. A scale without bounds, such as a "
            "parameter's logarithm, avoids that."
        )
    if restless:
        notes.warn(
            f"At {counted(restless, 'point')}, the search for the limits of {subject} didn't "
            "converge, so they may be too narrow there.",
            ConvergenceWarning,
        )
    return Limits(found.curve, found.lower, found.upper)


@in_float64
def random_curves(
    f: Function, ellipsoid: Ellipsoid, x: np.ndarray, count: int, seed: int
) -> np.ndarray:
    """`f` at draws from the estimate's distribution, of shape (count, points, ...)."""
    z = np.random.default_rng(seed).standard_normal((count, len(ellipsoid.estimate)))
    draws = ellipsoid.estimate + z @ ellipsoid.root.T
    return _by_rows_and_points(_given(_curves, f), [draws], _LINES, x)
