"""What latent regressions and pooled fits share: coefficients, perhaps by trait, and intervals."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxpsy.api.regression.design import INTERCEPT
from jaxpsy.api.regression.result import coefficient_table, printed_coefficients
from jaxpsy.api.results import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Coefficients(Result):
    """`cov` has a row for each cell of `coef`, and `df` is one number, or one for each."""

    coef: Any
    cov: pd.DataFrame
    df: Any
    notes: Sequence[str] = ()

    @property
    def se(self) -> Any:
        """The standard errors, in the form of `coef`."""
        se = np.sqrt(np.diagonal(self.cov))
        if self.coef.ndim == 1:
            return pd.Series(se, self.coef.index, name="se")
        return pd.DataFrame(se.reshape(self.coef.shape), self.coef.index, self.coef.columns)

    def to_frame(self, *, level: float = 0.95) -> pd.DataFrame:
        """A row for each term, or term and trait: coef, se, statistic, p, lower and upper."""
        coef, se = (pd.Series(np.ravel(part), self.cov.index) for part in (self.coef, self.se))
        return coefficient_table(coef, se, level, self.df)

    def intervals(self, level: float = 0.95) -> pd.DataFrame:
        """Confidence intervals, labelled as `cov` is, in columns `lower` and `upper`."""
        return self.to_frame(level=level)[["lower", "upper"]].set_axis(self.cov.index)

    def plot(self, *, level: float = 0.95, ax: Axes | None = None) -> Axes:
        """Draw the coefficients with their intervals, leaving out the intercept."""
        from jaxpsy.plot.regression import coefficients

        table = self.to_frame(level=level)
        slopes = table["term"] != INTERCEPT
        table = _one_label(table[slopes] if slopes.any() else table)
        columns = (table[name].to_numpy() for name in ("coef", "lower", "upper"))
        return coefficients(list(table["term"]), *columns, level=level, ax=ax)

    def _printed(self) -> pd.DataFrame:
        return printed_coefficients(_one_label(self.to_frame()), np.nanmin(self.df))


def _one_label(table: pd.DataFrame) -> pd.DataFrame:
    if "trait" not in table:
        return table
    table = table.sort_values("trait", key=lambda own: pd.factorize(own)[0], kind="stable")
    return table.assign(term=table["trait"] + ": " + table["term"]).drop(columns="trait")
