"""The result of linking two banks."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import compress
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxpsy.api.bank.curves import evaluate
from jaxpsy.api.linking.criterion import METHODS, mean_and_sd
from jaxpsy.api.linking.delta_method import covariance, standard_errors
from jaxpsy.api.linking.diagnostics import anchor_table
from jaxpsy.api.linking.problem import Fit, Problem
from jaxpsy.api.linking.transformation import Transformation
from jaxpsy.api.notes import choose, counted, listing
from jaxpsy.api.results import Description
from jaxpsy.core import irt
from jaxpsy.errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

PLOTS = ("curves", "anchors", "slopes", "drift")


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Link(Transformation):
    """The line θ_old = A·θ_new + B between two banks' scales.

    Attributes:
        A: The slope.
        B: The intercept.
        method: stocking-lord, haebara, mean-sigma or mean-mean.
        converged: Whether Newton-Raphson met its tolerance.
        loss: The least distance between the curves; 0 for the moment methods.
        dropped: The anchors that purification dropped, in order, each with the reason.
        notes: Everything that was reported on the way.
    """

    loss: float
    dropped: Mapping[str, str]
    _problem: Problem
    _fit: Fit
    _drift_limit: float

    @property
    def anchors(self) -> dict[str, str]:
        """The anchors used: each one's name in the new bank, and in the old."""
        return {new.name: old.name for new, old in compress(self._problem.pairs, self._fit.used)}

    @cached_property
    def diagnostics(self) -> pd.DataFrame:
        """One row an anchor, dropped ones too.

        `a_linked` and `b_linked` are the new parameters on the old scale and with the old D; a
        longer item's b is the mean of its thresholds. `gap` and `rmsd` are the mean and the root
        mean square of its linked curve less its old one, as a share of its top score, and
        `chi_square` and `p` test them. `change_A` and `change_B` are what leaving it out does.
        """
        return anchor_table(self._problem, self._fit, self._drift_limit)

    def to_frame(self) -> pd.DataFrame:
        """One row: the method, A, B, their standard errors and the number of anchors."""
        return pd.DataFrame([{"method": self.method, **self._row(), "anchors": len(self.anchors)}])

    def compare(self) -> pd.DataFrame:
        """Every method on these anchors, with the root mean square gap between the test curves."""
        rows = [{"method": name, **self._by_method(name)} for name in METHODS]
        return pd.DataFrame(rows, columns=["method", "A", "B", "se_A", "se_B", "rmsd", "note"])

    def _by_method(self, method: str) -> dict[str, object]:
        criterion = dataclasses.replace(self._problem.criterion, method=method)
        try:
            fit = dataclasses.replace(self._problem, criterion=criterion).solve(self._fit.used)
        except InputError as error:
            return {"note": str(error)}
        (A, B), (se_A, se_B) = fit.constants, standard_errors(covariance(fit.influences))
        theta, weights = self._problem.rules.old
        old, linked = self._test_curves(theta, A, B)
        rmsd = np.sqrt(weights @ (linked - old) ** 2)
        note = "" if fit.converged else "It didn't converge."
        return {"A": A, "B": B, "se_A": se_A, "se_B": se_B, "rmsd": rmsd, "note": note}

    def _test_curves(self, theta: np.ndarray, A: float, B: float) -> list[np.ndarray]:
        """The anchors' expected sum scores: the old bank's, and the new bank's under A and B."""
        forms = [(self._problem.old, theta), (self._problem.new, (theta - B) / A)]
        return [evaluate(irt.expected_scores, f.arrays, at) @ self._fit.used for f, at in forms]

    def plot(self, kind: str = "curves", *, ax: Axes | None = None) -> Axes:
        """Draw the link.

        Args:
            kind: curves (the anchors' test curves, before and after), anchors (their
                difficulties, linked against old), slopes (likewise) or drift.
            ax: The axes to draw on.
        """
        from jaxpsy.plot import linking

        kind = choose("plot", kind, PLOTS)
        if kind == "curves":
            mean, sd = mean_and_sd(self._problem.rules.old)
            theta = mean + sd * np.linspace(-4, 4, 161)
            old, after = self._test_curves(theta, self.A, self.B)
            return linking.curves(theta, old, self._test_curves(theta, 1, 0)[1], after, ax)
        table = self.diagnostics
        marks = linking.Marks(*(table[name].to_numpy() for name in ("item", "used", "drifting")))
        if kind == "drift":
            return linking.drift(table.rmsd.to_numpy(), self._drift_limit, marks, ax)
        symbol, label = ("b", "Difficulty") if kind == "anchors" else ("a", "Slope")
        old, linked = (table[f"{symbol}_{side}"].to_numpy() for side in ("old", "linked"))
        return linking.parameters(old, linked, label, marks, ax)

    def _drift_notes(self) -> list[str]:
        table = self.diagnostics
        if not (names := list(table.item[table.drifting & table.used])):
            return []
        return [
            f"The link uses {counted(len(names), 'drifting anchor')}: {listing(names)}. "
            "See exclude= and purify= (--exclude, --purify)."
        ]

    def _describe(self) -> Description:
        table = self.diagnostics.dropna(axis=1, how="all")
        idle = {"used": table.used.all(), "old_item": table.item.equals(table.old_item)}
        table = table.drop(columns=[name for name in idle if idle[name]])
        table = table.round(3)
        table["drifting"] = table.drifting.map({True: "yes", False: ""})
        if "used" in table:
            table["used"] = table.used.map({True: "yes", False: "no"})
        criterion = self._problem.criterion
        manner = ", symmetric," if criterion.symmetric and not criterion.uses_moments else ""
        title = f"{METHODS[self.method]} link{manner} on {counted(len(self.anchors), 'anchor')}"
        notes = [*self.notes, *self._drift_notes()]
        return Description(title, self._facts(), {"Anchors": table}, notes)
