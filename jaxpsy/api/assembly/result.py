"""The result of assembly."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxpsy.api.bank import curves
from jaxpsy.api.bank.bank import Bank
from jaxpsy.api.notes import counted
from jaxpsy.api.results import Description, Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Assembly(Result):
    """Forms that keep a blueprint. `jp.assemble` makes one.

    Attributes:
        banks: The forms, each with its items in the pool's order.
        blueprint: A row a rule: its least and most, and each form's count. For the overlap, that
            is the most that the form shares with any other.
        information: Each form's information at the abilities asked for, and any target.
        objective: The least of that information, or the largest miss of the target.
        gap: No forms are better by more than this share of the objective, or of the target's peak.
        notes: Everything that was reported on the way.
    """

    banks: list[Bank]
    blueprint: pd.DataFrame
    information: pd.DataFrame
    objective: float
    gap: float
    notes: tuple[str, ...]

    def to_frame(self) -> pd.DataFrame:
        """A row for each item of each form: the form's number, the item and its attributes."""
        frames = []
        for number, bank in enumerate(self.banks, 1):
            own = pd.DataFrame({"form": number, "item": bank.names})
            others = bank.attributes.rename(columns={name: f"attribute_{name}" for name in own})
            frames.append(pd.concat([own, others.reset_index(drop=True)], axis=1))
        return pd.concat(frames, ignore_index=True)

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw each form's information, with the abilities asked for and any target."""
        from jaxpsy.plot.delivery import form_information

        points = self.information.index.to_numpy()
        usual = curves.abilities(None, self.banks[0].population)
        theta = np.linspace(min(usual[0], points.min()), max(usual[-1], points.max()), 241)
        values = [curves.information(bank, theta).sum(axis=1) for bank in self.banks]
        return form_information(theta, values, points, self.information.get("target"), ax)

    def _describe(self) -> Description:
        aim = "Largest miss of the target" if "target" in self.information else "Least information"
        blueprint = self.blueprint.astype(str).mask(self.blueprint.isna(), "")
        return Description(
            f"{counted(len(self.banks), 'form')} of {counted(len(self.banks[0]), 'item')}",
            {aim: self.objective, "Gap to the optimum": f"at most {self.gap:.2%}"},
            {"Information": self.information.reset_index(), "Blueprint": blueprint},
            self.notes,
        )
