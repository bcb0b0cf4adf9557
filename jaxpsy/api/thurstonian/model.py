"""A Thurstonian model: its parameters by name, and all that can be done with them."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from scipy import special

from jaxpsy.api.notes import choose, listing, suggestion
from jaxpsy.api.precision import in_float64
from jaxpsy.api.results import Description, Result, show
from jaxpsy.api.thurstonian import files, inference, profiles
from jaxpsy.api.thurstonian.columns import Coding
from jaxpsy.api.thurstonian.design import Design
from jaxpsy.api.thurstonian.inference import StandardErrors
from jaxpsy.api.thurstonian.scoring import Scorer, Scores
from jaxpsy.core.thurstonian import scoring
from jaxpsy.core.thurstonian.model import Factors, PairCurves, pair_curves
from jaxpsy.errors import InputError
from jaxpsy.io.output import FilePath

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Parameters(NamedTuple):
    """A model's arrays, with an entry for each distinct item or for each pair."""

    factors: Factors
    thresholds: np.ndarray
    errors: StandardErrors
    near_bound: np.ndarray


@dataclass(frozen=True, repr=False, eq=False)
class Model(Result):
    """A Thurstonian IRT model, from `fit`, `load` or `from_parameters`.

    A figure of fit is NaN, or None for a count, where it wasn't computed.

    Attributes:
        n_people: How many people the model was fitted to.
        converged: Whether least squares converged; None if the model wasn't fitted here.
        iterations: The steps from the best start.
        discrepancy: Half the sum of squared residual correlations.
        chi_square: The mean-and-variance-corrected statistic.
        chi_square_error: Its standard error from random probes; 0 where it is exact.
        df: Thresholds and tetrachorics, less the parameters.
        srmr: The root mean square of the residual correlations.
        notes: What was set aside, or deserves a look.
    """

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

    @cached_property
    @in_float64
    def curves(self) -> PairCurves:
        """The pairs as arrays, for `jaxpsy.core.thurstonian.map_scores`."""
        factors, thresholds, *_ = self._parameters
        return jax.device_get(pair_curves(factors, thresholds, self._design.layout))

    @property
    def df_adjusted(self) -> int | None:
        """`df` less the redundancies of rankings, n(n − 1)(n − 2)/6 for a block of n."""
        return None if self.df is None else self.df - self._design.redundancies

    @property
    def p_value(self) -> float:
        """Of `chi_square`, on the adjusted degrees of freedom."""
        df = self.df_adjusted or 0
        return float(special.chdtrc(df, self.chi_square)) if df > 0 else np.nan

    @property
    def rmsea(self) -> float:
        """The root mean square error of approximation, on the adjusted degrees of freedom."""
        df = self.df_adjusted or 0
        return inference.rmsea(self.chi_square - df, df, self.n_people or 0)

    @property
    def rmsea_interval(self) -> tuple[float, float]:
        """The 90% confidence interval of `rmsea`."""
        if np.isnan(self.rmsea):
            return np.nan, np.nan
        given = (self.chi_square, self.df_adjusted or 0, self.n_people or 0)
        return inference.rmsea_limit(*given, 0.95), inference.rmsea_limit(*given, 0.05)

    def to_frame(self) -> pd.DataFrame:
        """The same as `items`."""
        return self.items

    def score(
        self,
        responses: Any,
        format: str | None = None,
        *,
        id: str | None = None,
        rank_one: str | None = None,
        missing: Any = None,
        ignore: Any = None,
    ) -> Scores:
        """MAP scores for any people, with the same arguments as `fit`.

        Each option defaults to the fit's, whose id and ignored columns may be absent. One person
        may be a Series or a dict.
        """
        return self._scorer(format, rank_one, id, ignore, missing)(responses)

    def _scorer(self, *options: Any) -> Scorer:
        """What scores rows under these options, which are those of `Coding.amended`."""
        correlation = self._parameters.factors.correlation
        return Scorer(self._design, self.curves, correlation, self._coding.amended(*options))

    @in_float64
    def information(self, theta: Any, direction: Any, *, kind: str = "test") -> np.ndarray:
        """Brown and Maydeu-Olivares's directional information.

        Args:
            theta: Trait levels, of shape (traits,) or (points, traits), or by name in a dict or
                frame, with 0 for a trait left out.
            direction: A trait's name, or the weights of a sum of traits, in order or by name.
            kind: "pair" for each pair's information, on a last axis; "test" for their sum; or
                "posterior" for that sum plus the prior's precision along the direction.
        """
        kind = choose("kind", kind, ("pair", "test", "posterior"))
        points = profiles.trait_levels(theta, self._design.traits, "theta")
        weights = profiles.direction_weights(direction, self._design.traits)
        model = (self.curves, self._parameters.factors.correlation)
        each, prior = jax.device_get(scoring.pair_information(*model, points, weights))
        return np.array(each) if kind == "pair" else each.sum(-1) + prior * (kind == "posterior")

    def plot(self, *, kind: str = "test", ax: "Axes | None" = None) -> "Axes":
        """Draw the "test" or "posterior" information along each trait.

        The other traits are at their expected values, given that one.
        """
        from jaxpsy.plot.thurstonian import information_curves

        kind = choose("kind", kind, ("test", "posterior"))
        levels = np.linspace(-3, 3, 61)
        curves = {
            trait: self.information(np.outer(levels, expected), trait, kind=kind)
            for trait, expected in self.correlation.items()
        }
        return information_curves(levels, curves, f"Directional {kind} information", ax=ax)

    def plot_pair(
        self, first: str, second: str, *, direction: Any = None, ax: "Axes | None" = None
    ) -> "Axes":
        """Draw the chance that `first` is preferred to `second`, over their traits.

        With a `direction`, draw the pair's information along it instead.
        """
        from jaxpsy.plot.thurstonian import surface

        first, second, design = str(first), str(second), self._design
        pair, sign = self._find_pair(first, second)
        axes = [design.layout.trait[design.items.index(item)] for item in (first, second)]
        levels, points = profiles.grid(axes, len(design.traits))
        if direction is None:
            probits = self.curves.intercepts[pair] + points @ self.curves.slopes[pair]
            heights, label = special.ndtr(sign * probits), f"P({first} over {second})"
        else:
            heights = self.information(points, direction, kind="pair")[..., pair]
            label = f"Information of {first} and {second}"
        names = [design.traits[trait] for trait in axes]
        return surface(levels, heights, names, label, probability=direction is None, ax=ax)

    def save(self, path: FilePath) -> None:
        """Write the model to a JSON file that `load` reads."""
        files.save(self, path)

    def _find_pair(self, first: str, second: str) -> tuple[int, int]:
        """The pair's row, and −1 if the design has it the other way round."""
        pairs = list(zip(self._design.pairs["first"], self._design.pairs["second"], strict=True))
        for pair, sign in (((first, second), 1), ((second, first), -1)):
            if pair in pairs:
                return pairs.index(pair), sign
        if partners := [b if a == first else a for a, b in pairs if first in (a, b)]:
            raise InputError(
                f"'{first}' is compared with {listing(partners)}, not with '{second}'."
            )
        raise InputError(f"There is no item '{first}'.{suggestion(first, self._design.items)}")

    @cached_property
    def _utility_means(self) -> np.ndarray:
        """The shortest μ that minimises |γ + Aμ|."""
        trait, first, second = self._design.layout
        identity = np.eye(len(trait))
        return np.linalg.lstsq(identity[second] - identity[first], self._parameters.thresholds)[0]

    def _by_trait(self, matrix: np.ndarray) -> pd.DataFrame:
        traits = list(self._design.traits)
        return pd.DataFrame(matrix, index=traits, columns=traits, copy=True)

    def _describe(self) -> Description:
        design = self._design
        facts = {
            "blocks": len(design.blocks),
            "items": len(design.items),
            "people": self.n_people,
            "converged": self.converged,
            "df": self.df and f"{self.df:,} ({self.df_adjusted:,} adjusted)",
            "chi-square": self.chi_square,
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
            "Pairs": self.pairs.dropna(axis=1, how="all"),
            "Trait correlations": self.correlation,
        }
        known = {name: value for name, value in facts.items() if pd.notna(value)}
        return Description("Thurstonian IRT model", known, tables, self.notes)
