"""The result of tests for DIF, and its curves."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxpsy.api.bands.ellipsoids import checked_level
from jaxpsy.api.bank.curves import abilities
from jaxpsy.api.notes import counted, listing, suggestion
from jaxpsy.api.precision import in_float64
from jaxpsy.api.results import Description, Result
from jaxpsy.api.review.dif_methods import Models
from jaxpsy.api.scale.threads import one_blas_thread
from jaxpsy.core.population import Population
from jaxpsy.core.review import likelihood_ratios as ratios
from jaxpsy.deferred import pd
from jaxpsy.errors import InputError
from jaxpsy.io.cells import Value

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_ABILITIES = 1000


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class DIF(Result):
    """Tests of whether items work alike for equally able people of different groups.

    Attributes:
        method: "likelihood-ratio" or "mantel-haenszel".
        reference: The group that the others are compared with.
        anchors: The items that put the groups on one scale.
        populations: One row a group, the reference first: its people, and for the likelihood
            ratio its mean and sd.
        notes: Everything that was reported on the way.
    """

    method: str
    reference: Value
    anchors: tuple[str, ...]
    populations: pd.DataFrame
    notes: tuple[str, ...]
    _table: pd.DataFrame
    _models: Models | None

    def to_frame(self) -> pd.DataFrame:
        """One row for each item and group other than the reference.

        `effect` is in score points, and `difference` is its signed twin, below 0 where the group
        scores less. `note` says why a row has no test. Under a survey's design, `chi_square` has
        been divided by `design_effect`.
        """
        return self._table.copy()

    @in_float64
    def curves(
        self, item: str | None = None, theta: Any = None, *, level: float = 0.95
    ) -> pd.DataFrame:
        """Each group's expected score less the reference's, with a simultaneous band.

        Args:
            item: An item's name, or None for the sum score. That comes from the model in which
                the flagged items and those that aren't anchors are free.
            theta: The abilities over which the band holds; by default 61, from 2.5 standard
                deviations below the lowest group's mean to as far above the highest.
            level: The band's level, for each group on its own.

        Returns:
            The columns group, theta, difference, lower and upper.
        """
        if self._models is None:
            raise InputError('DIF curves need a model. Use method="likelihood-ratio".')
        refits, base, testable, groups, items, survey = self._models
        level = checked_level(level)
        rows = self._table.groupby("item", sort=False)
        names = list(np.array(list(rows.groups), object)[items])
        if item is None:
            studied, free = np.ones(len(items), bool), rows["flag"].any().to_numpy()[items]
        elif item not in rows.groups:
            raise InputError(f"There is no item {item!r}." + suggestion(item, rows.groups))
        elif rows.get_group(item)["effect"].isna().all():
            reason = rows.get_group(item)["note"].iloc[0]
            raise InputError(f"'{item}' has no test, and so no curve: {reason}.")
        else:
            studied = free = np.array(names) == item
        if not ratios.anchored(apart := base.apart | testable & free, testable):
            raise InputError("Every item is flagged, so the test's curve has no anchor. Name some.")
        theta = self._abilities(theta)
        with one_blas_thread():
            fit = refits(apart, base)
            bands = ratios.difference_bands(refits, fit, studied, theta, level, survey)
        shown = np.flatnonzero((testable & studied).any(axis=1))
        labels = self.populations["group"].to_numpy()[groups[shown]].repeat(len(theta))
        values = dict(
            zip(("difference", "lower", "upper"), np.hstack([*bands[shown]]), strict=True)
        )
        return pd.DataFrame({"group": labels, "theta": np.tile(theta, len(shown)), **values})

    def plot(self, item: str | None = None, ax: Axes | None = None, *, level: float = 0.95) -> Axes:
        """Draw an item's or the test's `curves`; for Mantel-Haenszel, every item's delta."""
        from jaxpsy.plot import review

        if self._models is None and item is None:
            table, labels = self._table, ("Difference in mean score", "ETS delta")
            return review.items(table["difference"], table["delta"], table, labels, ax)
        by_group = dict(list(self.curves(item, level=level).groupby("group", sort=False)))
        limits = {name: own.to_numpy()[:, 2:].T.astype(float) for name, own in by_group.items()}
        theta = next(iter(by_group.values()))["theta"].to_numpy()
        title = "The whole test" if item is None else item
        return review.differences(theta, limits, title, f"Score minus that of {self.reference}", ax)

    def _abilities(self, theta: Any) -> np.ndarray:
        if theta is None:
            mean, sd = self.populations["mean"], self.populations["sd"]
            return np.linspace((mean - 2.5 * sd).min(), (mean + 2.5 * sd).max(), 61)
        if len(theta := abilities(theta, Population())) > _MOST_ABILITIES:
            raise InputError(
                f"theta has {len(theta):,} abilities, and the limit is {_MOST_ABILITIES:,}."
            )
        return theta

    def _describe(self) -> Description:
        table = self._table
        count = table["item"].nunique()
        facts = {
            "Reference": str(self.reference),
            "Anchors": f"{len(self.anchors):,} of {count:,}",
            "Flagged": listing(table["item"][table["flag"] != ""].unique()) or "none",
        }
        shown = table if table["note"].any() else table.drop(columns="note")
        method = "Mantel-Haenszel" if self._models is None else "Likelihood-ratio"
        title = f"{method} DIF of {counted(count, 'item')}"
        return Description(title, facts, {"Groups": self.populations, "Tests": shown}, self.notes)
