"""R's operators on columns and constants. A tuple is a list such as `c(1, 2)`."""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from jaxpsy.api.regression.columns import is_numeric
from jaxpsy.api.regression.levels import positions
from jaxpsy.errors import InputError

_LONGEST_RANGE = 10_000
_ARITHMETIC: dict[str, Callable[..., Any]] = {
    "+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "**": np.float_power,
    "%%": np.mod, "%/%": np.floor_divide,
}  # fmt: skip
_COMPARISONS: dict[str, Callable[..., Any]] = {
    "==": operator.eq, "!=": operator.ne, "<": operator.lt, "<=": operator.le,
    ">": operator.gt, ">=": operator.ge,
}  # fmt: skip


def prefix(symbol: str, value: Any) -> Any:
    """`!x`, `-x` or `+x`."""
    if symbol == "!":
        return ~_truths(value)
    number = value if type(value) in (int, float) else floats(value)
    return -number if symbol == "-" else number


def infix(symbol: str, left: Any, right: Any, index: pd.Index) -> Any:
    """Arithmetic, a comparison, logic, `%in%` or a range, for the rows of `index`."""
    if symbol in _ARITHMETIC:
        found = _ARITHMETIC[symbol](floats(left), floats(right))
        # As a factor's level, a whole quotient reads 304 and not 304.0.
        whole = symbol == "%/%" and np.all(abs(found) < 2**53)
        return found.astype(np.int64) if whole else found
    if symbol in ("&", "|"):
        return (operator.and_ if symbol == "&" else operator.or_)(_truths(left), _truths(right))
    if symbol == ":":
        return _range(left, right)
    if symbol == "%in%":
        return _among(pd.Series(_defined(left), index=index), as_list(right))
    left, right = _defined(left), _defined(right)
    for column, constant in ((left, right), (right, left)) if symbol in ("==", "!=") else ():
        if np.ndim(column) == 1 and np.isscalar(constant):
            values = pd.Series(column, index=index)
            # As in R, 6 equals "6".
            if values.dtype.kind not in "mM" and is_numeric(values) == isinstance(constant, str):
                return _among(values, (constant,)) == (symbol == "==")
    return _COMPARISONS[symbol](left, right)


def floats(values: Any) -> np.ndarray:
    """Values in floating point, since small integer types would wrap round."""
    return np.asarray(per_row(values), float)


def per_row(values: Any) -> Any:
    """The values, unless they are a list, which R would repeat down the rows."""
    if isinstance(values, tuple):
        raise InputError(
            "a list such as c(1, 2) may only follow %in%, or give levels or knots. Name a column."
        )
    return values


def as_list(values: Any) -> tuple[Any, ...]:
    """A list, or one constant as a list."""
    if not isinstance(values, tuple) and np.ndim(values):
        raise InputError("a column stands where constants are needed. List them, as in c(1, 2).")
    return values if isinstance(values, tuple) else (values,)


def _range(first: Any, last: Any) -> tuple[int, ...]:
    if not (type(first) is type(last) is int and abs(last - first) < _LONGEST_RANGE):
        raise InputError("':' takes two whole numbers there, as in 1:4. For a product, write *.")
    step = 1 if last >= first else -1
    return tuple(range(first, last + step, step))


def _among(values: pd.Series, wanted: tuple[Any, ...]) -> pd.Series:
    codes, levels = pd.factorize(values)
    found = [positions(pd.Series([one]), pd.Index(np.asarray(levels)))[0] for one in wanted]
    return pd.Series(np.isin(codes, found), index=values.index)


def _defined(values: Any) -> Any:
    """Refuse the NaN of an impossible function, which a comparison would turn into false."""
    if undefined := np.count_nonzero(pd.isna(per_row(values))):
        raise InputError(
            f"it compares a value that is undefined, as log(-1) is, in {undefined:,} of the rows. "
            "Leave them out."
        )
    return values


def _truths(values: Any) -> np.ndarray:
    if isinstance(values, str) or (isinstance(values, pd.Series) and not is_numeric(values)):
        raise InputError("&, | and ! need booleans or numbers. Compare text first, as in g == 'a'.")
    return floats(_defined(values)) != 0
