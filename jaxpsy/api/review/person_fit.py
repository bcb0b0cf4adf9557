"""`jp.person_fit`: whether each person's answers are likely ones, at their ability."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
from scipy.special import ndtr

from jaxpsy.api.bank.bank import as_bank
from jaxpsy.api.bank.contents import BankContents
from jaxpsy.api.notes import Notes, counted
from jaxpsy.api.precision import in_float64
from jaxpsy.api.results import Description, Result, with_index
from jaxpsy.api.review.answers import (
    Answers,
    best_score,
    is_simple,
    note_unordered,
    read_for_fit,
    residuals_of,
)
from jaxpsy.api.scale.threads import one_blas_thread
from jaxpsy.core.review.residuals import Squares, Surprise
from jaxpsy.deferred import pd

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class PersonFit(Result):
    """Each person's fit statistics. A low lz or lz* means unlikely answers.

    Attributes:
        notes: Everything that was reported on the way.
    """

    notes: tuple[str, ...]
    _table: pd.DataFrame

    def to_frame(self) -> pd.DataFrame:
        """One row a person: the id, lz, lz_star with its one-sided p, infit and outfit."""
        return self._table.copy()

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the histogram of lz* beside the standard normal density."""
        from jaxpsy.plot import review

        return review.beside_normal(self._table["lz_star"].dropna().to_numpy(), "lz*", ax)

    def _describe(self) -> Description:
        p = self._table["p"].dropna()
        facts = {"With p below 0.05": f"{(p < 0.05).mean():.1%}"} if len(p) else {}
        title = f"Fit of {counted(len(self._table), 'person', 'people')}"
        return Description(title, facts, {"": self._table}, self.notes)


def person_fit(
    bank: Any, responses: Any, *, groups: Any = None, id: str | None = None, missing: Any = None
) -> PersonFit:
    """Each person's lz, Snijders's lz*, infit and outfit, all at their WLE scores.

    Args:
        bank: A bank, a calibration, or the path of a saved bank.
        responses: A path, a frame or an array. They needn't be the calibration's.
        groups: Where a bank's items differ by group: a column name, or one label a person.
            An evident column is recognised.
        id: The column that identifies people. An evident one is recognised.
        missing: Further responses that mean "not answered".

    Returns:
        A `PersonFit`, whose `to_frame()` has a row a person, with the responses' index.
    """
    notes = Notes()
    bank = as_bank(bank)
    if groups is None and bank.groups is not None and not bank.groups.items and is_simple(bank):
        bank = replace(bank, groups=None)  # a WLE doesn't depend on the population
    answers = read_for_fit(bank, responses, notes, groups=groups, id=id, missing=missing)
    note_unordered(answers.bank, notes)
    return fit_of_people(answers, notes)


@in_float64
def fit_of_people(answers: Answers, notes: Notes) -> PersonFit:
    data, sums = answers.data, np.zeros((8, len(answers.weights)))
    for rows, sample in answers.parts:
        sums[:, rows] = _sums(sample.bank, sample.values)
    squares, surprise = Squares(*sums[:4]), Surprise(*sums[4:])
    if not is_simple(answers.bank):
        surprise.corrected_variance[:] = 0
        notes.append(
            "Some items have several slopes, so lz* and its p aren't defined. The other statistics "
            "of people are at EAP scores, where lz runs above 0 and the mean squares below 1."
        )
    elif lacking := int(np.isnan(surprise.lz_star).sum()):
        notes.append(
            f"lz* isn't defined for {counted(lacking, 'person', 'people')}, whose answers are too "
            "few to say more than their ability."
        )
    table = pd.DataFrame(
        {
            "lz": surprise.lz,
            "lz_star": surprise.lz_star,
            "p": ndtr(surprise.lz_star),
            "infit": squares.infit,
            "outfit": squares.outfit,
        }
    )
    if data.ids is not None:
        name = str(data.ids.name or "id")
        table.insert(0, f"id_{name}" if name in table else name, data.ids.reset_index(drop=True))
    return PersonFit(notes=tuple(notes), _table=with_index(table, data.index))


def _sums(bank: BankContents, responses: np.ndarray) -> Annotated[np.ndarray, "8 people"]:
    """`Squares` and `Surprise`, added up over the traits."""
    sums = np.zeros((8, len(responses)))
    with one_blas_thread():
        for own in [bank.select(trait=one) for one in bank.traits] if is_simple(bank) else [bank]:
            columns = np.isin(bank.names, own.names)
            for rows, residuals in residuals_of(own, responses[:, columns], best_score(bank)):
                sums[:4, rows] += [part.sum(axis=0) for part in residuals.squares()]
                sums[4:, rows] += residuals.surprise()
    return sums
