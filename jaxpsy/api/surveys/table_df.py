"""The degrees of freedom behind a table of coefficients, which its tests and intervals record."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from jaxpsy.api.notes import Notes
from jaxpsy.api.regression.columns import Rows
from jaxpsy.errors import InputError

_LEVELS = (0.95, 0.9, 0.99)
_MOST = 1e7  # from here on, Student's distribution is the normal
_ROUNDED_P = 0.005


def table_df(rows: Rows, notes: Notes) -> np.ndarray | float:
    """From a column `df`; or else those with which the table's intervals and p were worked out."""
    rows = rows.spelled_as(["df", "p", "lower", "upper"])
    numbers = rows.frame.apply(pd.to_numeric, errors="coerce")
    if "df" in numbers:
        df = numbers["df"].to_numpy(float)
        if (bad := ~(df > 0) & numbers["se"].notna().to_numpy()).any():
            raise InputError(
                f"{rows.place(int(bad.argmax()))}: 'df' must be a positive number, or inf."
            )
        return df
    numbers = numbers[numbers["se"] > 0]
    if numbers.empty:
        return np.inf
    candidates = [*_from_intervals(numbers), *_from_tests(numbers)]
    if not candidates:
        return np.inf
    if "p" not in numbers or numbers["p"].isna().all():
        return candidates[0]
    # A table that was rounded agrees with its own degrees of freedom only roughly.
    for tolerance in ({"rtol": 1e-6, "atol": 0}, {"rtol": 0.02, "atol": _ROUNDED_P}):
        for df in candidates:
            if _agrees(numbers, df, tolerance):
                return df
    text = (
        "A table's p-values fit no t distribution, so its degrees of freedom are taken as "
        "infinite. Give them in a column named df."
    )
    if text not in notes:
        notes.warn(text)
    return np.inf


def _from_intervals(table: pd.DataFrame) -> list[float]:
    """One for each usual level, from the row that rounding harms least."""
    if not {"lower", "upper"} <= set(table):
        return []
    row = table.loc[table["se"].idxmax()]
    reach = (row["upper"] - row["lower"]) / (2 * row["se"])
    return [_solved((1 - level) / 2, reach) for level in _LEVELS] if reach > 0 else []


def _from_tests(table: pd.DataFrame) -> list[float]:
    if "p" not in table:
        return []
    statistic = (table["coef"] / table["se"]).abs()[table["p"].between(1e-200, 0.999)]
    if statistic.empty:
        return []
    row = statistic.idxmax()
    return [_solved(table["p"][row] / 2, statistic[row])]


def _solved(tail: float, reach: float) -> float:
    """The degrees of freedom that leave this much probability beyond `reach`."""
    from scipy import optimize, special

    def excess(log_df: float) -> float:
        return special.stdtr(np.exp(log_df), -reach) - tail

    if excess(np.log(_MOST)) >= 0:
        return np.inf
    if excess(0) <= 0:
        return 1.0
    df = float(np.exp(optimize.brentq(excess, 0, np.log(_MOST))))
    return float(round(df)) if abs(df - round(df)) < 1e-4 * df else df


def _agrees(table: pd.DataFrame, df: float, tolerance: dict[str, Any]) -> bool:
    from scipy import special

    table = table[table["p"].notna()]
    p = 2 * special.stdtr(df, -(table["coef"] / table["se"]).abs())
    return np.allclose(p, table["p"], **tolerance)
