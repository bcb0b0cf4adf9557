"""The functions that a formula may call, with their arguments in R's order and under R's names."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from formulaic import transforms

from jaxpsy.api.notes import listing, suggestion
from jaxpsy.api.regression.levels import factor, relevel
from jaxpsy.api.regression.operators import as_list, floats, per_row
from jaxpsy.errors import InputError

Memory = dict[str, Any]  # what a call learns from the fitted data, which `predict` must reuse


def _as_is(x: pd.Series) -> pd.Series:
    return x


def _log(x: np.ndarray, base: Any = None) -> np.ndarray:
    return np.log(x) if base is None else np.log(x) / np.log(floats(base))


def _elementwise(function: np.ufunc) -> Callable[[np.ndarray], np.ndarray]:
    return lambda x: function(x)


def _center(x: np.ndarray, *, memory: Memory) -> Any:
    return transforms.center(x, _state=memory)


def _scale(
    x: np.ndarray, center: float = True, scale: float = True, ddof: int = 1, *, memory: Memory
) -> Any:
    return transforms.scale(x, center, scale, ddof, _state=memory)


def _poly(x: np.ndarray, degree: int = 1, raw: bool = False, *, memory: Memory) -> Any:
    if degree != int(degree) or degree < 1:
        raise InputError(f"the degree is {degree}, and must be a whole number from 1.")
    if not (raw or memory) and np.isfinite(x).all() and (distinct := len(pd.unique(x))) <= degree:
        raise InputError(f"the degree must be below the number of distinct values, {distinct}.")
    return transforms.poly(x, int(degree), raw, _state=memory)


def _bs(
    x: np.ndarray,
    df: int | None = None,
    knots: tuple[float, ...] | None = None,
    degree: int = 3,
    intercept: bool = False,
    lower_bound: float | tuple[float, float] | None = None,
    upper_bound: float | None = None,
    extrapolation: str = "raise",
    *,
    memory: Memory,
) -> Any:
    bounds = sorted(lower_bound) if isinstance(lower_bound, tuple) else [lower_bound, upper_bound]
    if len(bounds) != 2:
        raise InputError("Boundary.knots takes two numbers, as in c(0, 10).")
    inner = None if knots is None else sorted(knots)
    basis = transforms.basis_spline(
        x, df, inner, degree, intercept, bounds[0], bounds[1], extrapolation, _state=memory
    )
    if memory["knots"] != sorted(memory["knots"]):
        raise InputError(
            f"its knots must lie between {memory['lower_bound']:g} and {memory['upper_bound']:g}."
        )
    return basis


# These take a column as it is, and the rest take numbers.
_OF_LABELS: dict[str, Callable[..., Any]] = {
    "I": _as_is, "C": factor, "factor": factor, "as.factor": factor, "relevel": relevel,
}  # fmt: skip
_ELEMENTWISE = ("abs", "cos", "exp", "log10", "log1p", "log2", "sin", "sqrt")
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **_OF_LABELS,
    "log": _log,
    **{name: _elementwise(getattr(np, name)) for name in _ELEMENTWISE},
    "bs": _bs,
    "center": _center,
    "poly": _poly,
    "scale": _scale,
}
_SYNONYMS = {"{": "I", "Q": "I"}
_KEYWORDS = {"include_intercept": "intercept", "Boundary.knots": "lower_bound"}
_LISTS = ("levels", "labels", "knots")
_REMEDIES = {
    "offset": "For a linear model, subtract the offset from the outcome, as in 'y - z ~ x'.",
    "cbind": "Fit one outcome at a time, with one row for each answer.",
    "mean": "To subtract a column's mean, write center(x).",
}


def require_known(function: str, text: str) -> None:
    """Refuse a function that isn't listed. `text` is the expression that calls it."""
    name, known = _usual_name(function), [*_FUNCTIONS, "c"]
    if name not in known:
        raise InputError(
            f"Unknown function '{name}' in '{text}'. A formula may use "
            f"{listing(known, len(known))}; compute anything else as a column of the data."
            + (f" {_REMEDIES[name]}" if name in _REMEDIES else suggestion(name, known))
        )


def call(
    function: str, arguments: Sequence[tuple[str, Any]], index: pd.Index, memory: Memory
) -> Any:
    """A function's value for the rows of `index`. Each argument comes with its keyword, or ""."""
    name = _usual_name(function)
    if name == "c":
        return tuple(one for _, value in arguments for one in as_list(value))
    parameters = inspect.signature(_FUNCTIONS[name]).parameters
    given = _matched(name, [p for p in parameters.values() if p.name != "memory"], arguments)
    x = given.pop("x")
    for key, value in given.items():
        if key != "base" and not isinstance(value, tuple) and np.ndim(value):
            raise InputError(
                f"{key} must be a constant, and a column stands there."
                + (" Write TRUE or FALSE in full." if _is_named_like_a_truth(value) else "")
            )
        if key in _LISTS and value is not None:
            given[key] = as_list(value)
    if "memory" in parameters:
        given["memory"] = memory
    values = pd.Series(per_row(x), index=index) if name in _OF_LABELS else floats(x)
    return _FUNCTIONS[name](values, **given)


def _matched(
    name: str, parameters: Sequence[inspect.Parameter], arguments: Sequence[tuple[str, Any]]
) -> dict[str, Any]:
    """R's matching: keywords first, and then the other arguments fill what is left, in order."""
    known = [parameter.name for parameter in parameters]
    given = {_KEYWORDS.get(key, key): value for key, value in arguments if key}
    free = (key for key in known if key not in given)
    given |= dict(zip(free, (value for key, value in arguments if not key), strict=False))
    needed = {parameter.name for parameter in parameters if parameter.default is parameter.empty}
    if len(given) < len(arguments) or not needed <= given.keys() <= set(known):
        stray = listing(key for key in given if key not in known)
        raise InputError(
            f"{name} takes {listing(known)}, once each" + (f", and no {stray}." if stray else ".")
        )
    return given


def _is_named_like_a_truth(column: object) -> bool:
    return getattr(column, "name", None) in ("T", "F")


def _usual_name(function: str) -> str:
    return _SYNONYMS.get(function, function.removeprefix("np."))
