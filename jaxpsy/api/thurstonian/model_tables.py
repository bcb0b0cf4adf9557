"""A Thurstonian model's parameters and figures of fit, by name."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from jaxpsy.api.results import Description, Result, show
from jaxpsy.api.thurstonian import inference
from jaxpsy.api.thurstonian.columns import Coding
from jaxpsy.api.thurstonian.design import Design
from jaxpsy.api.thurstonian.groups import Groups
from jaxpsy.api.thurstonian.inference import StandardErrors
from jaxpsy.api.thurstonian.likert import Likert
from jaxpsy.core.thurstonian.model import Factors, PairCurves


class Parameters(NamedTuple):
    """A model's arrays, with an entry for each distinct item or for each pair."""

    factors: Factors
    thresholds: np.ndarray
    errors: StandardErrors
    near_bound: np.ndarray


@dataclass(frozen=True, repr=False, eq=False)
class ModelTables(Result):
    """All that a `Model` shows of itself."""

    _design: Design
    _parameters: Parameters
    _coding: Coding
    n_people: int | None = None
    converged: bool | None = None
    iterations: int | None = None
    discrepancy: float = np.nan
    chi_square: float = np.nan
    chi_square_error: float = np.nan
    df: int | None = None
    srmr: float = np.nan
    notes: tuple[str, ...] = ()
    chi_square_adjusted: float = np.nan
    _likert: Likert | None = None
    _groups: Groups | None = None

    @property
    def design(self) -> pd.DataFrame:
        """The design: block, item, trait and keyed."""
        return self._design.rows.copy()

    @property
    def items(self) -> pd.DataFrame:
        """The loading form, with a row for each row of the design.

        `mean` holds the utilities' means that best fit the thresholds, centred in each connected
        set of blocks. `against_key` and `near_bound` flag items to look at.
        """
        design, (factors, _, errors, near_bound) = self._design, self._parameters
        by_item = {
            "loading": factors.loadings,
            "uniqueness": factors.uniquenesses,
            "se_loading": errors.loadings,
            "se_uniqueness": errors.uniquenesses,
            "mean": self._utility_means,
            "against_key": factors.loadings * design.keys < 0,
            "near_bound": near_bound,
        }
        named = design.rows[["item", "block", "trait", "keyed"]]
        return named.assign(**{name: x[design.item_of_row] for name, x in by_item.items()})

    @property
    def pairs(self) -> pd.DataFrame:
        """Each pair's threshold, and its intercept/slope form.

        P(first is preferred) = Φ(intercept + slope_first · θ_first − slope_second · θ_second).
        """
        (loadings, uniquenesses, _), thresholds, errors, _ = self._parameters
        _, first, second = self._design.layout
        scale = np.sqrt(uniquenesses[first] + uniquenesses[second])
        return self._design.pairs[["first", "second", "block"]].assign(
            threshold=thresholds,
            se_threshold=errors.thresholds,
            intercept=-thresholds / scale,
            slope_first=loadings[first] / scale,
            slope_second=loadings[second] / scale,
        )

    @property
    def correlation(self) -> pd.DataFrame:
        """The traits' correlations."""
        return self._by_trait(self._parameters.factors.correlation)

    @property
    def correlation_se(self) -> pd.DataFrame:
        """The standard errors of the traits' correlations."""
        return self._by_trait(self._parameters.errors.correlation)

    @property
    def likert(self) -> pd.DataFrame | None:
        """The Likert items, or None without any.

        A rating passes its k-th category when loading · θ + δ exceeds `threshold_k`, for a
        standard normal δ. `residual_correlation` is that of δ with the unique part of the same
        statement in the blocks.
        """
        return None if self._likert is None else self._likert.to_frame(self._design.traits)

    @property
    def populations(self) -> pd.DataFrame | None:
        """Each group's mean and SD of each trait, the reference first; None without groups."""
        return None if self._groups is None else self._groups.to_frame(self._design.traits)

    @property
    def covariances(self) -> dict[str, pd.DataFrame] | None:
        """The traits' covariance in each group; None without groups."""
        return None if self._groups is None else self._by_group(self._groups.covariances)

    @property
    def covariances_se(self) -> dict[str, pd.DataFrame] | None:
        """The standard errors of `covariances`."""
        return None if self._groups is None else self._by_group(self._groups.se_covariances)

    @property
    def invariance(self) -> pd.DataFrame | None:
        """A test of each block and Likert item in each group but the reference.

        `p_adjusted` is Holm's, and `flag` is "differs" where it is under 0.05. `effect` is the
        most that the difference moves a standardised threshold or a correlation. The table is
        None without groups, or with `se=False`.
        """
        tests = None if self._groups is None else self._groups.invariance
        return None if tests is None else tests.copy()

    @cached_property
    def curves(self) -> PairCurves:
        """The pairs as arrays, for `jaxpsy.core.thurstonian.map_scores`."""
        pairs, (trait, first, second) = self.pairs, self._design.layout
        on_trait = np.eye(len(self._design.traits))[trait]
        of_first, of_second = pairs[["slope_first", "slope_second"]].to_numpy().T[..., None]
        slopes = of_first * on_trait[first] - of_second * on_trait[second]
        return PairCurves(pairs["intercept"].to_numpy(), slopes)

    @property
    def df_adjusted(self) -> int | None:
        """`df` less the redundancies of rankings, n(n − 1)(n − 2)/6 for a block of n in a group."""
        return None if self.df is None else self.df - self._group_count * self._design.redundancies

    @property
    def p_value(self) -> float:
        """Of `chi_square_adjusted`, on the adjusted degrees of freedom."""
        df = self.df_adjusted or 0
        return float(special.chdtrc(df, self.chi_square_adjusted)) if df > 0 else np.nan

    @property
    def rmsea(self) -> float:
        """The root mean square error of approximation, from `chi_square_adjusted`."""
        df = self.df_adjusted or 0
        one = inference.rmsea(self.chi_square_adjusted - df, df, self.n_people or 0)
        return one * self._group_count**0.5

    @property
    def rmsea_interval(self) -> tuple[float, float]:
        """The 90% confidence interval of `rmsea`."""
        if np.isnan(self.rmsea):
            return np.nan, np.nan
        given = (self.chi_square_adjusted, self.df_adjusted or 0, self.n_people or 0)
        low, high = (inference.rmsea_limit(*given, share) for share in (0.95, 0.05))
        return low * self._group_count**0.5, high * self._group_count**0.5

    @property
    def _group_count(self) -> int:
        return 1 if self._groups is None else len(self._groups.names)

    def to_frame(self) -> pd.DataFrame:
        """The same as `items`."""
        return self.items

    @cached_property
    def _utility_means(self) -> np.ndarray:
        """The shortest μ that minimises |γ + Aμ|."""
        trait, first, second = self._design.layout
        identity = np.eye(len(trait))
        return np.linalg.lstsq(identity[second] - identity[first], self._parameters.thresholds)[0]

    def _by_trait(self, matrix: np.ndarray) -> pd.DataFrame:
        traits = list(self._design.traits)
        return pd.DataFrame(matrix, index=traits, columns=traits, copy=True)

    def _by_group(self, matrices: np.ndarray) -> dict[str, pd.DataFrame]:
        names = () if self._groups is None else self._groups.names
        return dict(zip(names, map(self._by_trait, matrices), strict=True))

    def _describe(self) -> Description:
        design = self._design
        facts = {
            "blocks": len(design.blocks),
            "items": len(design.items),
            "Likert items": self._likert and len(self._likert.items.names),
            "people": self.n_people,
            "reference": self._groups and self._groups.names[0],
            "converged": self.converged,
            "df": self.df and f"{self.df:,} ({self.df_adjusted:,} adjusted)",
            "chi-square": self.chi_square,
            "adjusted chi-square": self.chi_square_adjusted,
            "p": self.p_value,
            "RMSEA": self.rmsea,
            "RMSEA 90%": None
            if np.isnan(self.rmsea)
            else " to ".join(map(show, self.rmsea_interval)),
            "SRMR": self.srmr,
        }
        items = self.items.dropna(axis=1, how="all")
        unflagged = [flag for flag in ("against_key", "near_bound") if not items[flag].any()]
        tables = {
            "Items": items.drop(columns=unflagged),
            "Pairs": self.pairs,
            "Likert items": self.likert,
            "Trait correlations": self.correlation,
            "Groups": self.populations,
            "Invariance": self.invariance,
        }
        shown = {name: x.dropna(axis=1, how="all") for name, x in tables.items() if x is not None}
        known = {name: value for name, value in facts.items() if pd.notna(value)}
        return Description("Thurstonian IRT model", known, shown, self.notes)
