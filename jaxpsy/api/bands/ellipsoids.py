"""A checked estimate and covariance, and the radius that a level asks for."""

from collections.abc import Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxpsy.api.notes import listing
from jaxpsy.errors import InputError

# Eigenvalues of the correlation matrix.
_NEGLIGIBLE = 1e-12
_ROUNDING = 1e-7


class Ellipsoid(NamedTuple):
    """The normal distribution of an estimate: its covariance is root @ root.T, of rank df."""

    estimate: np.ndarray
    root: np.ndarray
    df: int


def checked_level(level: Any) -> float:
    if isinstance(level, Real) and 0 < float(level) < 1:
        return float(level)
    percent = isinstance(level, Real) and 1 < float(level) < 100
    raise InputError(
        f"level must lie strictly between 0 and 1, not {level!r}. "
        + (f"For {level:g}%, give {level / 100:g}." if percent else "For 95%, give 0.95.")
    )


def as_numbers(values: Any, argument: str) -> np.ndarray:
    try:
        numbers = np.array(values, float, ndmin=1)
    except (TypeError, ValueError):
        raise InputError(f"{argument} must be an array of numbers, not {values!r:.80}.") from None
    if not numbers.size or not np.isfinite(numbers).all():
        raise InputError(f"{argument} must hold finite numbers, and at least one.")
    return numbers


def as_matrix(cov: Any, names: Sequence[Any]) -> np.ndarray:
    """A user's covariance in the order of `names`, by its labels if they are those names."""
    if isinstance(cov, pd.DataFrame) and set(cov.index) == set(cov.columns) == set(names):
        cov = cov.loc[list(names), list(names)]
    matrix = np.atleast_2d(as_numbers(cov, "cov"))
    if matrix.shape != (len(names), len(names)):
        raise InputError(
            f"cov must be {len(names)} × {len(names)}, for the parameters {listing(names)}; its "
            f"shape is {np.shape(cov)}. A fixed parameter gets a row and a column of zeros."
        )
    return matrix


def factored(cov: np.ndarray, what: str) -> tuple[np.ndarray, int]:
    """A root of the covariance, and its rank."""
    remedy = "Check the order of its rows, and that it wasn't rounded or mistyped."
    if not np.isfinite(cov).all():
        raise InputError(
            f"{what} has entries that aren't finite. Calibrate again, or give "
            "confidence_band's cov=."
        )
    sds = np.sqrt(np.abs(cov.diagonal()))
    bounds = sds * sds[:, None]
    if (np.abs(cov - cov.T) > 1e-6 * bounds).any():
        raise InputError(f"{what} isn't symmetric. {remedy}")
    values, vectors = np.linalg.eigh(cov / np.where(bounds > 0, bounds, 1))
    if values[0] < -_ROUNDING:
        raise InputError(
            f"{what} isn't positive semi-definite: its lowest eigenvalue is "
            f"{np.linalg.eigvalsh(cov)[0]:.3g}. {remedy}"
        )
    kept = values > _NEGLIGIBLE
    return sds[:, None] * vectors * np.sqrt(np.where(kept, values, 0)), int(kept.sum())
