"""`jp.model_fit`: whether a model reproduces how its items go together."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import chdtrc

from jaxpsy.api.bank.bank import Bank
from jaxpsy.api.bank.items import Item, family
from jaxpsy.api.notes import Notes, counted
from jaxpsy.api.precision import in_float64
from jaxpsy.api.results import Description, Result, show
from jaxpsy.api.review.answers import Answers, read_for_fit, residuals_of
from jaxpsy.api.review.moments import FEWEST_FOR_A_PAIR, overall_fit
from jaxpsy.api.review.sampling import in_pairs
from jaxpsy.api.scale.threads import one_blas_thread
from jaxpsy.core.review.limited_information import comparative, rmsea
from jaxpsy.core.review.pairs import pairs_of, ratio
from jaxpsy.deferred import pd

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A pair is dependent where its Q3 is this far above the mean, and this many standard errors.
_EXCESS, _CHANCE = 0.2, 4.0


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class ModelFit(Result):
    """A model's overall fit. A statistic that isn't defined is NaN, and the notes say why.

    Attributes:
        name: "M2", or "C2" where an item has more than two categories.
        statistic: That statistic, which is χ² under a true model.
        df: Its degrees of freedom.
        p_value: Its p-value.
        rmsea: The root mean square error of approximation.
        rmsea_interval: Its 90% confidence interval.
        srmsr: The root mean square of observed less fitted correlations.
        cfi: The comparative fit index, against independent items.
        tli: The Tucker-Lewis index.
        q3: Yen's Q3, items by items: the correlations of residuals at EAP scores.
        dependent: The pairs whose Q3 is over 0.2 above the mean, from the highest down. An item
            with a negative slope counts as if it were scored the other way.
        notes: Everything that was reported on the way.
        design_effect: Under a survey's design, what the statistic was divided by; else None.
    """

    name: str
    statistic: float
    df: float
    p_value: float
    rmsea: float
    rmsea_interval: tuple[float, float]
    srmsr: float
    cfi: float
    tli: float
    q3: pd.DataFrame
    dependent: pd.DataFrame
    notes: tuple[str, ...]
    design_effect: float | None = None

    def to_frame(self) -> pd.DataFrame:
        """One row, with a column for each statistic."""
        row = {
            name: getattr(self, name) for name in ("name", "statistic", "df", "p_value", "rmsea")
        }
        row["rmsea_lower"], row["rmsea_upper"] = self.rmsea_interval
        if self.design_effect is not None:
            row["design_effect"] = self.design_effect
        return pd.DataFrame([row | {"srmsr": self.srmsr, "cfi": self.cfi, "tli": self.tli}])

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw Q3 for every pair of items. Of too many to name, it names the dependent ones."""
        from jaxpsy.plot import review

        first = self.dependent[["item", "other"]].to_numpy().ravel().tolist()
        return review.pairs(self.q3.to_numpy(), list(self.q3.index), "Q3", ax, first)

    def _facts(self) -> dict[str, object]:
        facts: dict[str, object] = {self.name: "not given"}
        if not np.isnan(self.p_value):
            p = "< 0.001" if self.p_value < 0.001 else f"= {show(self.p_value)}"
            facts[self.name] = f"{self.statistic:,.1f} on {self.df:,} df, p {p}"
            if self.design_effect is not None:
                facts["Design effect"] = self.design_effect
            facts["RMSEA (90% interval)"] = "{:.3f} ({:.3f} to {:.3f})".format(
                self.rmsea, *self.rmsea_interval
            )
        elif not np.isnan(self.statistic):
            facts[self.name] = f"{self.statistic:,.1f} on {self.df:,} df, with no p-value"
            facts["RMSEA"] = self.rmsea
        others = {"SRMSR": self.srmsr, "CFI": self.cfi, "TLI": self.tli}
        return facts | {name: value for name, value in others.items() if not np.isnan(value)}

    def _describe(self) -> Description:
        title = f"Fit of a model of {counted(len(self.q3), 'item')}"
        return Description(title, self._facts(), {"Dependent pairs": self.dependent}, self.notes)


def model_fit(
    fit: Any,
    responses: Any,
    *,
    groups: Any = None,
    id: str | None = None,
    missing: Any = None,
    weights: Any = None,
    sampling_weights: Any = None,
    cluster: Any = None,
    strata: Any = None,
) -> ModelFit:
    """M2 (C2 for several categories) with RMSEA, CFI and TLI; SRMSR; and Q3 for each pair.

    M2 is refused past 8,000 moments, which is 125 right-or-wrong items, and the rest are still
    given. The arguments are those of `jp.item_fit`.

    Returns:
        A `ModelFit`, with each statistic as an attribute.

    Examples:
        >>> answers = jp.datasets.lsat7()
        >>> found = jp.model_fit(jp.calibrate(answers), answers)
        >>> round(found.statistic, 2), found.df
        (11.94, 5)
    """
    notes = Notes()
    answers = read_for_fit(
        fit, responses, notes, groups=groups, id=id, missing=missing, weights=weights,
        sampling_weights=sampling_weights, cluster=cluster, strata=strata,
    )  # fmt: skip
    answers.check_source(fit, notes)
    return fit_of_model(answers, notes)


@in_float64
def fit_of_model(answers: Answers, notes: Notes) -> ModelFit:
    bank, samples = answers.bank, answers.samples
    name = "M2" if bank._tiled[0].categories.max() == 2 else "C2"
    with one_blas_thread():
        found = overall_fit(answers, name, notes)
        pairs = pairs_of(
            (residuals.raw(), sample.weights[rows])
            for sample in samples
            for rows, residuals in residuals_of(sample.bank, sample.values, "EAP")
        )
    heads, effective = _pair_sizes(answers, pairs.people)
    q3 = np.where(heads >= FEWEST_FOR_A_PAIR, pairs.correlation, np.nan)
    statistic, df, correction = found.statistic, found.df, found.correction
    p, effect, shape = float(chdtrc(df, statistic)), 1.0, float(df)
    if correction is not None and np.isnan(correction.effect):
        notes.warn(f"{name} has no p-value, since its answers come from a single cluster.")
        p = np.nan
    elif correction is not None:
        effect, shape = correction.effect, correction.df
        statistic /= effect
        p = correction.p_value(statistic, df)
    if not answers.sampling.testable:
        p = np.nan
    error, indices = [np.nan] * 3, (np.nan, np.nan)
    if df > 0:
        error = rmsea(statistic * (shape / df), shape, found.people / effect).tolist()
        error[1:] = [np.nan] * 2 if np.isnan(p) else error[1:]
        indices = comparative(statistic, df, found.baseline / effect, found.pairs)
        if np.isnan(indices[0]):
            notes.append("CFI and TLI aren't defined, since independent items would fit as well.")
    return ModelFit(
        name=name,
        statistic=statistic,
        df=df or np.nan,
        p_value=p,
        rmsea=error[0],
        rmsea_interval=(error[1], error[2]),
        srmsr=found.srmsr,
        cfi=indices[0],
        tli=indices[1],
        q3=pd.DataFrame(q3, bank.names, bank.names),
        dependent=_dependent(q3, effective, bank),
        notes=tuple(notes),
        design_effect=None if correction is None else correction.effect,
    )


def _pair_sizes(answers: Answers, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each pair, the people who answered both, and Kish's effective number of them."""
    if not answers.sampling.weighted:
        return weight, weight
    heads, squares = np.zeros((2, *weight.shape))
    for rows, sample in answers.parts:
        heads += in_pairs(sample.values >= 0, answers.sampling.heads[rows])
        squares += in_pairs(sample.values >= 0, answers.sampling.squares[rows])
    return heads, ratio(weight**2, squares)


def _dependent(q3: np.ndarray, people: np.ndarray, bank: Bank) -> pd.DataFrame:
    first, second = np.nonzero(np.triu(~np.isnan(q3), 1))
    # Taking out the ability leaves correlations that are negative, and on a short test uneven.
    # A reversed item's are positive, so they count with their signs turned.
    signs, names = np.array([_direction(item) for item in bank]), np.array(bank.names)
    values = q3[first, second] * signs[first] * signs[second]
    excess = values - values.sum() / max(len(values), 1)
    table = pd.DataFrame(
        {"item": names[first], "other": names[second], "q3": q3[first, second], "excess": excess}
    )
    high = (excess > np.maximum(_EXCESS, _CHANCE / np.sqrt(people[first, second]))) & (values > 0)
    return table[high].sort_values("excess", ascending=False, ignore_index=True)


def _direction(item: Item) -> int:
    slopes = item.of_kind("slope")[:1] if family(item.model).ordered else []
    return -1 if math.prod([*slopes, item.loadings.get(item.dimension, 1)]) < 0 else 1
