"""The result of assembly."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxpsy.api.assembly.matching import CURVE_MISS, Matching
from jaxpsy.api.bank import curves
from jaxpsy.api.bank.bank import Bank
from jaxpsy.api.notes import choose, counted
from jaxpsy.api.results import Description, Result
from jaxpsy.errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_EXCLUDED_SHOWN = 5


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Assembly(Result):
    """Forms that keep a blueprint. `jp.assemble` makes one.

    Attributes:
        banks: The forms, each with its items in the pool's order.
        blueprint: A row a rule: its least and most, and each form's count or total. For the
            overlap, that is the most that the form shares with any other.
        information: Each form's information at the abilities asked for, and any target.
        test_curve: With `match`, each form's expected raw score and the `earlier` form's.
        objective: The least of that information, or the largest miss of the target or of the
            earlier curve. Where both are aimed at, each miss is a share of its own peak.
        gap: No forms are better by more than this share of the objective, or of the target's peak.
        notes: Everything that was reported on the way.
    """

    banks: list[Bank]
    blueprint: pd.DataFrame
    information: pd.DataFrame
    test_curve: pd.DataFrame | None = None
    objective: float
    gap: float
    notes: tuple[str, ...]
    _aim: str = "Objective"
    _matching: Matching | None = None

    def to_frame(self) -> pd.DataFrame:
        """A row for each item of each form: the form's number, the item and its attributes."""
        frames = []
        for number, bank in enumerate(self.banks, 1):
            own = pd.DataFrame({"form": number, "item": bank.names})
            others = bank.attributes.rename(columns={name: f"attribute_{name}" for name in own})
            frames.append(pd.concat([own, others.reset_index(drop=True)], axis=1))
        return pd.concat(frames, ignore_index=True)

    def plot(self, ax: Axes | None = None, *, kind: str | None = None) -> Axes:
        """Draw each form's information, or how far its test curve is from the earlier form's.

        Args:
            ax: The axes to draw on.
            kind: `information`, or `curve`, which is the default where a form was matched.
        """
        from jaxpsy.plot.delivery import curve_misses, form_information

        matching = self._matching
        default = "curve" if matching else "information"
        if choose("kind", default if kind is None else kind, ("information", "curve")) == "curve":
            if matching is None:
                raise InputError('kind="curve" needs forms that were assembled with match=.')
            theta = self._around(matching.theta)
            old, *new = (
                curves.expected_scores(bank, theta).sum(axis=1)
                for bank in (matching.earlier, *self.banks)
            )
            misses = [own - old for own in new]
            return curve_misses(theta, misses, matching.theta, matching.within, ax)
        points = self.information.index.to_numpy()
        theta = self._around(points)
        values = [curves.information(bank, theta).sum(axis=1) for bank in self.banks]
        return form_information(theta, values, points, self.information.get("target"), ax)

    def _around(self, points: np.ndarray) -> np.ndarray:
        usual = curves.abilities(None, self.banks[0].population)
        return np.linspace(min(usual[0], points.min()), max(usual[-1], points.max()), 241)

    def _describe(self) -> Description:
        facts = {self._aim: self.objective, "Gap to the optimum": f"at most {self.gap:.2%}"}
        tables = {"Information": self.information.reset_index()}
        if (curve := self.test_curve) is not None:
            misses = curve.drop(columns="earlier").sub(curve["earlier"], axis=0)
            facts[CURVE_MISS] = float(abs(misses.to_numpy()).max())
            tables["Test curve"] = curve.reset_index()
        tables["Blueprint"] = _brief(self.blueprint).astype(object).map(_printed)
        return Description(
            f"{counted(len(self.banks), 'form')} of {counted(len(self.banks[0]), 'item')}",
            facts,
            tables,
            self.notes,
        )


def _brief(blueprint: pd.DataFrame) -> pd.DataFrame:
    """With one row for many excluded items, such as an earlier form's, lest they hide the rest."""
    excluded = blueprint.index[blueprint["rule"].str.fullmatch("exclude [^=].*")]
    if len(excluded) <= _MOST_EXCLUDED_SHOWN:
        return blueprint
    brief = blueprint.drop(excluded[1:])
    brief.loc[excluded[0], "rule"] = f"exclude {counted(len(excluded), 'item')}"
    return brief


def _printed(cell: Any) -> str:
    if isinstance(cell, str):
        return cell
    return "" if pd.isna(cell) else f"{round(cell, 3) or cell:.12g}"
