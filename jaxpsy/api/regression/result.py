"""What every regression returns: coefficients by term, their errors, and predictions."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from jaxpsy.api.regression.columns import read_rows
from jaxpsy.api.regression.design import INTERCEPT, Design
from jaxpsy.api.regression.formulas import ModelData
from jaxpsy.api.results import Description, Result, show
from jaxpsy.errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Regression(Result):
    """A fitted regression.

    Attributes:
        formula: The formula as written.
        coef: The coefficients, by term.
        cov: Their covariance; NaN where a fit has none, as under a penalty.
        loglik: The log-likelihood.
        df: The degrees of freedom of the t intervals and tests; infinite for normal ones.
        n_rows: How many rows were used.
        dropped: The positions of the rows left out, from 0.
        converged: Whether the solver finished; a closed form always has.
        notes: Whatever deserves a look.
    """

    formula: str
    coef: pd.Series
    cov: pd.DataFrame
    loglik: float
    n_rows: int
    dropped: np.ndarray
    df: float = np.inf
    converged: bool = True
    notes: Sequence[str] = ()
    _design: Design
    _title: str
    _facts: Mapping[str, object] = field(default_factory=dict)

    @classmethod
    def _from_arrays(cls, model: ModelData, coef: Any, cov: Any | None, **fields: Any) -> Self:
        """Label a fit's arrays. `fields` has at least `loglik` and `_title`."""
        terms = pd.Index(model.design.names, name="term")
        cov = np.full((len(terms), len(terms)), np.nan) if cov is None else np.array(cov, float)
        shared: dict[str, Any] = {
            "formula": model.formula,
            "coef": pd.Series(np.array(coef, float), terms, name="coef"),
            "cov": pd.DataFrame(cov, terms, terms),
            "n_rows": len(model.rows),
            "dropped": model.dropped,
            "notes": tuple(model.notes),
            "_design": model.design,
        }
        return cls(**(shared | fields))

    @property
    def se(self) -> pd.Series:
        """The standard errors, by term."""
        return pd.Series(np.sqrt(np.diagonal(self.cov)), self.coef.index, name="se")

    def intervals(self, level: float = 0.95) -> pd.DataFrame:
        """Confidence intervals by term, in columns `lower` and `upper`."""
        return self.to_frame(level=level).set_index("term")[["lower", "upper"]]

    def to_frame(self, *, level: float = 0.95) -> pd.DataFrame:
        """A row for each term: term, coef, se, statistic, p, lower and upper."""
        return coefficient_table(self.coef, self.se, level, self.df)

    def predict(self, data: Any) -> np.ndarray:
        """The fitted value for each row of `data`; NaN where a predictor is missing."""
        return self._design.matrix(read_rows(data)) @ self.coef.to_numpy()

    def plot(self, *, level: float = 0.95, ax: "Axes | None" = None) -> "Axes":
        """Draw the coefficients with their intervals, leaving out the intercept."""
        from jaxpsy.plot.regression import coefficients

        table = self.to_frame(level=level)
        if len(table) > 1:
            table = table[table["term"] != INTERCEPT]
        columns = (table[name].to_numpy() for name in ("coef", "lower", "upper"))
        return coefficients(list(table["term"]), *columns, level=level, ax=ax)

    def _describe(self) -> Description:
        table = printed_coefficients(self.to_frame(), self.df)
        dropped = f" ({len(self.dropped):,} dropped)" if len(self.dropped) else ""
        facts = {"Formula": self.formula, "Rows": f"{self.n_rows:,}{dropped}", **self._facts}
        if not np.isnan(self.loglik):
            facts["Log-likelihood"] = self.loglik
        return Description(self._title, facts, {"Coefficients": table}, self.notes)


def coefficient_table(
    coef: pd.Series, se: pd.Series, level: float, df: Any = np.inf
) -> pd.DataFrame:
    """A row for each term, with its Wald test and interval. `df` may be one for each."""
    from scipy import special

    statistic, reach = coef / se, np.vectorize(critical_value)(level, df) * se
    p = 2 * special.stdtr(df, -statistic.abs())
    columns = {"coef": coef, "se": se, "statistic": statistic, "p": p}
    return pd.DataFrame(columns | {"lower": coef - reach, "upper": coef + reach}).reset_index()


def printed_coefficients(table: pd.DataFrame, df: float = np.inf) -> pd.DataFrame:
    """That table as a paper would have it."""
    table = table.set_index("term").rename_axis(None).dropna(axis=1, how="all")
    if "p" in table:
        table["p"] = ["<0.001" if p < 0.001 else show(p) for p in table["p"]]
    statistic = "t" if np.isfinite(df) else "z"
    return table.rename(columns={"statistic": statistic, "lower": "2.5%", "upper": "97.5%"})


def critical_value(level: float, df: float = np.inf) -> float:
    """How many standard errors a two-sided interval reaches."""
    from scipy import special

    if not 0 < level < 1:
        raise InputError(f"level is {level}, and must lie between 0 and 1, as 0.95 does.")
    return float(special.stdtrit(df, (1 + level) / 2))
