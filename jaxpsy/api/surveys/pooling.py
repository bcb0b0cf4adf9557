"""`jp.pool`: Rubin's rules, with the degrees of freedom of Barnard and Rubin (1999)."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxpsy.api.notes import Notes, listing, placed
from jaxpsy.api.regression.columns import read_rows
from jaxpsy.api.results import Description
from jaxpsy.api.surveys.coefficients import Coefficients
from jaxpsy.api.surveys.table_df import table_df
from jaxpsy.errors import ConvergenceWarning, InputError


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Pooled(Coefficients):
    """Several fits as one.

    Attributes:
        coef: The mean of the fits' coefficients.
        cov: Their covariance: the mean within a fit, plus (1 + 1/m) times that between the fits.
        df: Each coefficient's degrees of freedom.
        missing_information: The share of each coefficient's variance that lies between the fits.
        n_fits: The number of fits, m.
        notes: Whatever deserves a look.
    """

    missing_information: pd.Series
    n_fits: int

    def to_frame(self, *, level: float = 0.95) -> pd.DataFrame:
        """A row a term: term, coef, se, statistic, p, lower, upper, df and missing_information."""
        further = {"df": self.df.array, "missing_information": self.missing_information.array}
        return super().to_frame(level=level).assign(**further)

    def _describe(self) -> Description:
        title = f"{self.n_fits} fits, pooled by Rubin's rules"
        return Description(title, {}, {"Coefficients": self._printed()}, self.notes)


class _Fit(NamedTuple):
    coef: pd.Series
    cov: pd.DataFrame
    df: pd.Series


def pool(results: Iterable[Any]) -> Pooled:
    """Combine the same analysis of several plausible values by Rubin's rules.

    Returns a `Pooled`, whose standard errors hold both sampling and measurement error.

    Args:
        results: A fit for each plausible value, from any of jaxpsy's regressions,
            `jp.maximize`, `jp.estimate` or its `derived`. For another statistic, give tables or
            their paths, with the columns term, coef and se. A table's degrees of freedom are
            in a column df, or else are those behind its p, lower and upper.

    Examples:
        >>> draws = [[1, 2, 3, 6], [2, 3, 4, 7]]
        >>> pooled = jp.pool(jp.ols("pv ~ 1", {"pv": draw}) for draw in draws)
        >>> pooled.coef.round(2).tolist(), pooled.se.round(2).tolist()
        ([3.5], [1.38])
    """
    alone = isinstance(results, str | pd.DataFrame) or not isinstance(results, Iterable)
    results = (
        [results] if alone else [*(results.values() if isinstance(results, Mapping) else results)]
    )
    if (count := len(results)) < 2:
        raise InputError(
            f"Pooling needs at least two fits, one for each plausible value, and got {count}."
        )
    notes = Notes()
    fits: list[_Fit] = []
    for number, result in enumerate(results, 1):
        with placed(f"Fit {number}"):
            fit = _fit_of(result, notes)
            fits.append(_like(fits[0], fit) if fits else fit)
    labels, estimates = fits[0].coef.index, np.stack([fit.coef.to_numpy() for fit in fits])
    within = np.mean([fit.cov.to_numpy() for fit in fits], axis=0)
    between = (1 + 1 / count) * np.atleast_2d(np.cov(estimates.T))
    share = between.diagonal() / (within + between).diagonal()
    inverse_df = share**2 / (count - 1)
    complete = np.min([fit.df.to_numpy() for fit in fits], axis=0)
    inverse_df += (1 + 2 / (complete + 1)) / (complete * (1 - share))
    if (lacking := np.isnan(within.diagonal())).any():
        notes.warn(
            f"Some fits have no standard error for {listing(labels[lacking])}, so neither has the "
            "pooled estimate. See those fits' notes."
        )
    if failed := [k + 1 for k, one in enumerate(results) if not getattr(one, "converged", True)]:
        notes.warn(f"These fits didn't converge: {listing(failed)}.", ConvergenceWarning)
    if not np.ptp(estimates, axis=0).any():
        notes.warn("The fits are all the same. Fit each to a different plausible value.")
    coef = pd.Series(estimates.mean(axis=0), labels, name="coef")
    if labels.nlevels > 1:
        coef = coef.unstack().loc[labels.unique(0), labels.unique(1)]
        if not labels.equals(pd.MultiIndex.from_product([coef.index, coef.columns])):
            raise InputError("The tables need each term's traits together, in the same order.")
    with np.errstate(divide="ignore"):
        df = pd.Series(1 / inverse_df, labels, name="df")
    return Pooled(
        coef=coef,
        cov=pd.DataFrame(within + between, labels, labels),
        df=df,
        missing_information=pd.Series(share, labels, name="missing_information"),
        n_fits=count,
        notes=tuple(notes),
    )


def _fit_of(result: Any, notes: Notes) -> _Fit:
    is_table = isinstance(result, str | os.PathLike | pd.DataFrame)
    fit = _from_table(result, notes) if is_table else _from_result(result)
    if np.isnan(np.diagonal(fit.cov)).all():
        raise InputError(
            "it has no standard errors, and pooling needs them. Fit with standard errors and "
            "without a penalty, and see the fit's notes."
        )
    return fit


def _from_result(result: Any) -> _Fit:
    if getattr(result, "coef", None) is None:
        raise InputError(
            f"a {type(result).__name__} has no coefficients to pool. Give a regression, or a "
            "table with the columns term, coef and se."
        )
    if hasattr(result, "coef_se"):  # a calibration
        coef, se = (
            part if part.ndim == 1 else part.rename_axis(columns="trait").stack()
            for part in (result.coef, result.coef_se)
        )
        return _uncorrelated(coef.index, coef.to_numpy(), se.to_numpy(), result._populations.df)
    labels = result.cov.index
    labels = labels.rename("term") if labels.nlevels == 1 else labels
    cov = pd.DataFrame(result.cov.to_numpy(), labels, labels)
    df = pd.Series(np.broadcast_to(getattr(result, "df", np.inf), len(labels)), labels, dtype=float)
    return _Fit(pd.Series(np.ravel(result.coef), labels), cov, df)


def _from_table(table: Any, notes: Notes) -> _Fit:
    rows = read_rows(table)
    keys = ["term", "trait"] if "trait" in rows.frame else ["term"]
    rows = rows.spelled_as([*keys, "coef", "se"])
    labels = rows.select([*keys, "coef", "se"]).frame[keys].astype(str).set_index(keys).index
    if not labels.is_unique:
        raise InputError(f"the term {labels[labels.duplicated()][0]} is listed twice. Keep one.")
    # A term may lack its error, or its estimate too, where the fit warned of it.
    coef, se = np.full((2, len(rows)), np.nan)
    has_error = rows.complete(["se"])
    estimated = has_error | rows.complete(["coef"])
    coef[estimated] = rows.take(estimated).numbers("coef")
    se[has_error] = rows.take(has_error).nonnegative("se", "standard error")
    return _uncorrelated(labels, coef, se, table_df(rows, notes))


def _uncorrelated(labels: pd.Index, coef: np.ndarray, se: np.ndarray, df: Any) -> _Fit:
    """Standard errors alone leave the covariances unknown."""
    cov = np.where(np.eye(len(se), dtype=bool), se**2, np.nan)
    df = pd.Series(df, labels, dtype=float)
    return _Fit(pd.Series(coef, labels), pd.DataFrame(cov, labels, labels), df)


def _like(first: _Fit, fit: _Fit) -> _Fit:
    labels = first.coef.index
    if odd := {*labels} ^ {*fit.coef.index}:
        raise InputError(
            f"its terms differ from the first fit's in {listing(sorted(map(str, odd)))}. Fit the "
            "same formula to every plausible value."
        )
    return _Fit(fit.coef.loc[labels], fit.cov.loc[labels, labels], fit.df.loc[labels])
