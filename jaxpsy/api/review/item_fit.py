"""`jp.item_fit`: whether each item's answers follow its curves."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np

from jaxpsy.api.bank.observed import Observed, Sample
from jaxpsy.api.notes import Notes, counted, listing
from jaxpsy.api.precision import in_float64
from jaxpsy.api.results import Description, Result
from jaxpsy.api.review.answers import (
    Answers,
    best_score,
    by_item,
    is_simple,
    read_for_fit,
    residuals_of,
)
from jaxpsy.api.review.sum_scores import sum_score_tests
from jaxpsy.api.scale.threads import one_blas_thread
from jaxpsy.core.review.multiple_tests import adjusted
from jaxpsy.core.review.pairs import ratio
from jaxpsy.core.review.residuals import Squares, deviations
from jaxpsy.deferred import pd

if TYPE_CHECKING:
    from matplotlib.axes import Axes

OFF_CURVE, ERRATIC = "off its curve", "erratic answers"
# An RMSD that matters where S-X² finds it; and one that does by itself, beyond chance.
_NOTABLE, _GROSS, _CHANCE = 0.03, 0.05, 2.0
_HIGH_INFIT = 1.3


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class ItemFit(Result):
    """Each item's fit statistics.

    Attributes:
        notes: Everything that was reported on the way, such as why a statistic is missing.
    """

    notes: tuple[str, ...]
    _table: pd.DataFrame

    def to_frame(self) -> pd.DataFrame:
        """One row an item: s_x2 with its df and p, infit, outfit, rmsd, md and flag.

        Under a survey's design, s_x2 has been divided by the column design_effect.
        """
        return self._table.copy()

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw each item's RMSD against its infit, and name the flagged ones."""
        from jaxpsy.plot import review

        table = self._table
        return review.items(table["infit"], table["rmsd"], table, ("Infit", "RMSD"), ax)

    def _describe(self) -> Description:
        flagged = self._table["item"][self._table["flag"] != ""]
        title, facts = (
            f"Fit of {counted(len(self._table), 'item')}",
            {"Flagged": listing(flagged) or "none"},
        )
        return Description(title, facts, {"": self._table}, self.notes)


def item_fit(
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
) -> ItemFit:
    """Each item's S-X², infit and outfit at WLE scores, RMSD and MD.

    Args:
        fit: A calibration, or a bank or its path.
        responses: Those that it was calibrated on: a path, a frame or an array.
        groups: For a bank with groups: a column name, or one label a person. An evident column
            is recognised.
        id: The column that identifies people. An evident one is recognised.
        missing: Further responses that mean "not answered".
        weights: A column name, or one number a person. They count as frequencies.
        sampling_weights: A survey's weights, whose scale doesn't matter: a column name, or one
            number a person. With these, `cluster` or `strata`, the tests follow the design.
        cluster: Each person's sampling unit, such as a school.
        strata: Each person's stratum.

    Returns:
        An `ItemFit`, whose `to_frame()` has a row an item. What isn't defined is NaN, and the
        notes say why.

    Examples:
        >>> answers = jp.datasets.lsat7()
        >>> jp.item_fit(jp.calibrate(answers), answers).to_frame()["df"].tolist()
        [2, 2, 2, 2, 2]
    """
    notes = Notes()
    answers = read_for_fit(
        fit, responses, notes, groups=groups, id=id, missing=missing, weights=weights,
        sampling_weights=sampling_weights, cluster=cluster, strata=strata,
    )  # fmt: skip
    answers.check_source(fit, notes)
    return fit_of_items(answers, notes)


@in_float64
def fit_of_items(answers: Answers, notes: Notes) -> ItemFit:
    """The statistics add up over groups, and each trait has its own items and sum score."""
    bank, samples = answers.bank, answers.samples
    if not (simple := is_simple(bank)):
        notes.append(
            "Some items have several slopes, so RMSD and MD aren't defined. S-X² takes the sum of "
            "all the items, and infit and outfit are at EAP scores, where they run below 1."
        )
    sums, place = np.zeros((6, len(bank))), {name: k for k, name in enumerate(bank.names)}
    with one_blas_thread():
        for sample in samples:
            for own in map(sample.of_trait, bank.traits) if simple else [sample]:
                if own.weights.any():
                    sums[:, [place[name] for name in own.bank.names]] += _sums(own)
        tests = sum_score_tests(answers, notes)
    squares, (gaps, shifts) = Squares(*sums[:4]), sums[4:]
    statistic, df, p = tests.statistic, tests.df, tests.p
    rmsd = np.sqrt(ratio(gaps, squares.answers))
    if (squares.answers == 0).any():
        notes.append(f"Nobody answered {listing(np.array(bank.names)[squares.answers == 0])}.")
    clustering = np.fmax(tests.design_effect, 1)
    effective = _effective(answers) if answers.sampling.weighted else squares.answers
    chance = _CHANCE * np.sqrt(ratio(len(samples) * clustering, effective))
    # Without an RMSD, what S-X² has beyond chance stands in; the two agree at even odds.
    size = rmsd
    if not simple:
        size = np.sqrt(ratio((statistic - df).clip(0) * tests.design_effect, tests.people)) / 2
    conditions = {
        "no answers": squares.answers == 0,
        OFF_CURVE: (adjusted(p) < 0.05) & (size >= _NOTABLE) | (rmsd > _GROSS + chance),
        ERRATIC: squares.infit > np.maximum(_HIGH_INFIT, 1 + 2 * chance),
    }
    table = {
        "item": bank.names,
        "s_x2": statistic,
        "df": df if np.isnan(df).any() else df.astype(int),
        "p": p,
        **({} if answers.sampling.units is None else {"design_effect": tests.design_effect}),
        "infit": squares.infit,
        "outfit": squares.outfit,
        "rmsd": rmsd,
        "md": ratio(shifts, squares.answers),
        "flag": np.select(list(conditions.values()), list(conditions), ""),
    }
    return ItemFit(notes=tuple(dict.fromkeys(notes)), _table=pd.DataFrame(table))


def _effective(answers: Answers) -> Annotated[np.ndarray, "items"]:
    """How many equally weighted answers each item's are worth."""
    given = answers.data.values >= 0
    if answers.bank.groups is not None and answers.groups is not None:
        given &= answers.groups.numbers[:, None] >= 0
    return answers.sampling.effective(given)


def _sums(sample: Sample) -> Annotated[np.ndarray, "6 items"]:
    """One trait's `Squares` and `deviations`."""
    bank, gaps = sample.bank, np.full((2, len(sample.bank)), np.nan)
    squares = sum(
        np.stack([part @ sample.weights[rows] for part in residuals.squares()])
        for rows, residuals in residuals_of(bank, sample.values, best_score(bank))
    )
    if is_simple(bank):
        observed = Observed(sample)
        shares, counts = by_item(bank, np.exp(observed.log_probs)), by_item(bank, observed.by_node)
        gaps = np.transpose([deviations(*pair) for pair in zip(counts, shares, strict=True)])
    return np.vstack([squares, gaps])
