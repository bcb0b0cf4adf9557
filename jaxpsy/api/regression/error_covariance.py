"""Checks the covariance that generalised least squares is given."""

from typing import Any

import numpy as np
from scipy import linalg

from jaxpsy.api.notes import counted
from jaxpsy.api.regression.formulas import ModelData
from jaxpsy.errors import InputError


def error_covariance(cov: Any, model: ModelData) -> np.ndarray:
    """The part of `cov` that belongs to the rows used."""
    total, used = len(model.rows) + len(model.dropped), model.rows.positions
    try:
        matrix = np.asarray(cov.toarray() if hasattr(cov, "toarray") else cov, float)
    except (TypeError, ValueError):
        raise InputError("cov must be a matrix of numbers.") from None
    if matrix.shape != (total, total):
        raise InputError(
            f"cov has shape {matrix.shape}, and the data have {counted(total, 'row')}: it needs "
            "a row and a column for each. For variances alone, use wls with their inverses."
        )
    matrix = matrix[np.ix_(used, used)] if len(model.dropped) else matrix
    if not np.isfinite(matrix).all():
        raise InputError("cov has missing or infinite entries. Fill them in.")
    if not linalg.issymmetric(matrix, atol=1e-7 * np.abs(matrix).max()):
        raise InputError("cov isn't symmetric. Give the whole matrix, not a triangle or a factor.")
    if failed_at := linalg.lapack.dpotrf(matrix)[1]:
        place = model.rows.place(failed_at - 1)
        raise InputError(
            f"{place}: cov isn't positive definite, for it leaves this row no variance given "
            "those before. Check the row's variance and correlations."
        )
    return matrix
