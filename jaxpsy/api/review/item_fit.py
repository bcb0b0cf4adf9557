"""`jp.item_fit`: whether each item's answers follow its curves."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
from scipy.special import chdtrc

from jaxpsy.api.bank.bank import Bank
from jaxpsy.api.bank.observed import Observed, Sample
from jaxpsy.api.notes import Notes, counted, listing
from jaxpsy.api.precision import in_float64
from jaxpsy.api.results import Description, Result
from jaxpsy.api.review.answers import (
    Answers,
    best_score,
    by_item,
    grid_of,
    is_simple,
    read_for_fit,
    residuals_of,
    scores_of,
    shares_on,
)
from jaxpsy.api.scale.threads import one_blas_thread
from jaxpsy.core.irt.problem import HELD, Problem
from jaxpsy.core.review.multiple_tests import adjusted
from jaxpsy.core.review.pairs import forms_of, ratio
from jaxpsy.core.review.residuals import Squares, deviations
from jaxpsy.core.review.sum_scores import s_x2
from jaxpsy.deferred import pd

if TYPE_CHECKING:
    from matplotlib.axes import Axes

OFF_CURVE, ERRATIC = "off its curve", "erratic answers"
FEWEST_IN_A_FORM = 50
# Of items × sum scores × nodes, half of which are held at once.
_LARGEST_RECURSION = 2**27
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
        """One row an item: s_x2 with its df and p, infit, outfit, rmsd, md and flag."""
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
        fit, responses, notes, groups=groups, id=id, missing=missing, weights=weights
    )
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
    sums, place = np.zeros((9, len(bank))), {name: k for k, name in enumerate(bank.names)}
    with one_blas_thread():
        for sample in samples:
            for own in map(sample.of_trait, bank.traits) if simple else [sample]:
                if own.weights.any():
                    sums[:, [place[name] for name in own.bank.names]] += _sums(own, notes)
    squares, (gaps, shifts, statistic, cells, counted_people) = Squares(*sums[:4]), sums[4:]
    df = cells - _parameters(answers.problem())
    statistic, df = np.where(df > 0, [statistic, df], np.nan)
    p, rmsd = chdtrc(df, statistic), np.sqrt(ratio(gaps, squares.answers))
    _note_gaps(bank, df, counted_people, squares.answers, notes)
    chance = _CHANCE * np.sqrt(ratio(np.array(len(samples)), squares.answers))
    # Without an RMSD, what S-X² has beyond chance stands in; the two agree at even odds.
    size = rmsd if simple else np.sqrt(ratio((statistic - df).clip(0), counted_people)) / 2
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
        "infit": squares.infit,
        "outfit": squares.outfit,
        "rmsd": rmsd,
        "md": ratio(shifts, squares.answers),
        "flag": np.select(list(conditions.values()), list(conditions), ""),
    }
    return ItemFit(notes=tuple(dict.fromkeys(notes)), _table=pd.DataFrame(table))


def _sums(sample: Sample, notes: Notes) -> Annotated[np.ndarray, "9 items"]:
    """One trait's `Squares` and `deviations`, and S-X² with its free cells and its people."""
    bank, gaps = sample.bank, np.full((2, len(sample.bank)), np.nan)
    squares = sum(
        np.stack([part @ sample.weights[rows] for part in residuals.squares()])
        for rows, residuals in residuals_of(bank, sample.values, best_score(bank))
    )
    if is_simple(bank):
        observed = Observed(sample)
        shares, counts = by_item(bank, np.exp(observed.log_probs)), by_item(bank, observed.by_node)
        gaps = np.transpose([deviations(*pair) for pair in zip(counts, shares, strict=True)])
    return np.vstack([squares, gaps, _by_sum_scores(sample, notes)])


def _by_sum_scores(sample: Sample, notes: Notes) -> Annotated[np.ndarray, "3 items"]:
    """A sum score means something only among people who answered the same items."""
    grid = grid_of(sample.bank)
    shares, prior = shares_on(sample.bank, grid), grid.weights
    scores, found = scores_of(sample), np.zeros((3, len(shares)))
    forms, form = forms_of(scores >= 0)
    sizes = np.bincount(form, sample.weights)
    for number in np.flatnonzero(sizes >= FEWEST_IN_A_FORM):
        items, rows = np.flatnonzero(forms[number]), form == number
        own = [shares[item] for item in items]
        if len(own) * sum(map(len, own)) * len(prior) > 2 * _LARGEST_RECURSION:
            notes.append(
                f"A form of {len(own):,} items is too long for S-X², and is left out of it."
            )
            continue
        found[:2, items] += s_x2(own, prior, scores[rows][:, items], sample.weights[rows])
        found[2, items] += sizes[number]
    return found


def _parameters(problem: Problem) -> Annotated[np.ndarray, "items"]:
    """How many are each item's own. One that items share counts as its share, rounded.

    A further slope counts for nothing, since it is fitted to pairs of items and not to sum scores.
    """
    labels, items = problem.labels, problem.items
    shares = (labels != HELD) / np.bincount(labels + 1)[labels + 1]
    places = np.arange(len(labels)) - items.first_entry[items.owners]
    shares *= places <= np.array(list(map(len, items.parameters)))[items.owners]
    return np.add.reduceat(shares, items.first_entry[:-1]).round()


def _note_gaps(
    bank: Bank, df: np.ndarray, people: np.ndarray, answers: np.ndarray, notes: Notes
) -> None:
    names, rule = np.array(bank.names), f"{FEWEST_IN_A_FORM} or more who answered the same items"
    if (alone := (people == 0) & (answers > 0)).any():
        notes.append(
            f"S-X² isn't defined for {listing(names[alone])}: it compares people by their sum "
            f"scores, and so needs {rule}."
        )
    if (short := np.isnan(df) & (people > 0)).any():
        notes.append(
            f"S-X² isn't defined for {listing(names[short])}: there are too few sum scores, or too "
            "few people with each, to leave it any degrees of freedom."
        )
    if 0 < (share := people.sum() / answers.sum()) < 1 - 1e-9:
        notes.append(f"S-X² rests on {share:.1%} of the answers, from sets of {rule}.")
    if (answers == 0).any():
        notes.append(f"Nobody answered {listing(names[answers == 0])}.")
