"""`match=`: an earlier form's test curve, as a rule or as the objective."""

import os
from collections.abc import Iterator, Sequence
from typing import Annotated, Any, NamedTuple

import numpy as np
import pandas as pd

from jaxpsy.api.assembly.blueprint import Demand
from jaxpsy.api.assembly.counts import is_number
from jaxpsy.api.assembly.totals import sum_demand
from jaxpsy.api.bank import curves
from jaxpsy.api.bank.bank import Bank, as_bank
from jaxpsy.api.bank.prior import warn_of_groups, with_population
from jaxpsy.api.forms import document
from jaxpsy.api.notes import Notes, Unheard, choose, listing, placed
from jaxpsy.api.unused import refuse_unused
from jaxpsy.core.assembly.rules import Goal
from jaxpsy.errors import InputError
from jaxpsy.io import json_files

CURVE_MISS = "Largest miss of the test curve"
_MATCH = "match= (--match)"
_THETA = "match_theta= (--match-theta)"
_WITHIN = "match_within= (--match-within)"
_OBJECTIVE = "objective= (--objective)"


class Matching(NamedTuple):
    """An earlier form, and the expected scores at the abilities where forms should be like it."""

    earlier: Bank
    theta: Annotated[np.ndarray, "abilities"]
    wanted: Annotated[np.ndarray, "abilities"]
    scores: Annotated[np.ndarray, "abilities items"]
    within: float | None
    is_objective: bool

    def demands(self) -> Iterator[Demand]:
        """The tolerance, as a rule for each ability."""
        if (within := self.within) is None:
            return
        for theta, wanted, scores in zip(self.theta, self.wanted, self.scores, strict=True):
            label = f"expected score at {theta:.4g}"
            words = f"an {label} within {within:g} of the earlier form's {wanted:.2f}"
            yield sum_demand(label, words, scores, wanted - within, wanted + within)

    def goal(self, information: Goal, length: int) -> Goal:
        """The curve as a target. Beside one for information, it is scaled to the same peak."""
        lift = self._peak() - self.wanted.max()
        curve = Goal(self.scores + lift / length, self.wanted + lift)
        if information.target is None:
            return curve
        factor = information.target.max() / self._peak()
        return Goal(
            np.vstack([information.information, factor * curve.information]),
            np.append(information.target, factor * (self.wanted + lift)),
        )

    def outcome(self, chosen: np.ndarray, target_share: float | None) -> tuple[str, float]:
        """The objective's name and value, given any miss of a target as a share of its peak."""
        miss = float(abs(chosen @ self.scores.T - self.wanted).max())
        if target_share is None:
            return CURVE_MISS, miss
        return "Largest miss as a share of its peak", max(miss / self._peak(), target_share)

    def table(self, chosen: np.ndarray, numbers: Sequence[str]) -> pd.DataFrame:
        index = pd.Index(self.theta, name="theta")
        return pd.DataFrame(self.scores @ chosen.T, index, numbers).assign(earlier=self.wanted)

    def _peak(self) -> float:
        """Gaps are shares of this. It is at least a point, as penalties can sink a curve."""
        return max(float(self.wanted.max()), 1.0)


def matching_of(
    bank: Bank, match: Any, at: Any, within: Any, objective: Any, theta: np.ndarray, notes: Notes
) -> Matching | None:
    """What the arguments ask of the test curve, if anything."""
    if match is None:
        options = {_THETA: at, _WITHIN: within, _OBJECTIVE: objective}
        refuse_unused(f"there is no earlier form in {_MATCH}", options)
        return None
    if within is not None and not (is_number(within) and within > 0):
        raise InputError(f"{_WITHIN} takes a positive number of points, not {within!r}.")
    if objective is None:
        objective = "curve" if within is None else "information"
    is_objective = choose("objective", objective, ("information", "curve")) == "curve"
    if within is None and not is_objective:
        raise InputError(
            f"With information as the {_OBJECTIVE}, {_MATCH} needs a tolerance. Give {_WITHIN}."
        )
    with placed(_MATCH):
        earlier = _earlier(match)
        curves.require_one_trait(earlier, "A test curve")
    warn_of_groups(with_population(earlier, earlier.population, Unheard()), notes)
    _warn_of_other_points(bank, earlier, notes)
    if at is not None:
        with placed(_THETA):
            theta = curves.abilities(at, bank.population)
    wanted = curves.expected_scores(earlier, theta).sum(axis=1)
    scores = curves.expected_scores(bank, theta)
    return Matching(earlier, theta, wanted, scores, within, is_objective)


def _earlier(match: Any) -> Bank:
    """The scored items of a form, or all those of a bank."""
    if isinstance(match, str | os.PathLike) and str(match).lower().endswith(".json"):
        found = json_files.read_json(match)
        if isinstance(found, dict) and found.get("format") == document.FORMAT:
            return document.from_document(found, str(match), {}).bank
    return as_bank(match)


def _warn_of_other_points(bank: Bank, earlier: Bank, notes: Notes) -> None:
    worth = {item.name: item.worth for item in bank}
    if unlike := [i.name for i in earlier if worth.get(i.name, i.worth) != i.worth]:
        notes.warn(
            f"{_MATCH}: the earlier form and the pool give different points for {listing(unlike)}, "
            "and the new forms' curves use the pool's. Give the pool the points that its forms "
            "will be scored with, by bank.with_points()."
        )
