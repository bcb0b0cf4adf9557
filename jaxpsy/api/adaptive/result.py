"""The result of simulating an adaptive test."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxpsy.api.adaptive.settings import Settings
from jaxpsy.api.bank.bank import Bank
from jaxpsy.api.bank.reporting_scale import reported
from jaxpsy.api.notes import choose, counted
from jaxpsy.api.results import Description, Result, with_index
from jaxpsy.core.adaptive.simulation import Tests
from jaxpsy.core.adaptive.steps import REASONS
from jaxpsy.deferred import pd
from jaxpsy.errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

PLOTS = ("error", "length", "exposure", "overlap")
_FEW_ABILITIES = 25


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class AdaptiveSimulation(Result):
    """Many people's adaptive tests. `AdaptiveTest.simulate` makes one.

    Attributes:
        theta: Each person's final EAP score.
        se: Its standard error.
        ability: What scores are held against: the true ability, or where answers to the whole
            pool were given, the EAP score on all of them.
        seeds: `test.start(seed)` with a person's seed and answers gives that person's test.
        ids: The people's ids, or None.
        notes: Everything that was reported on the way.
    """

    theta: np.ndarray
    se: np.ndarray
    ability: np.ndarray
    seeds: np.ndarray
    ids: pd.Series | None
    notes: tuple[str, ...]
    _index: pd.Index | None
    _tests: Tests
    _bank: Bank
    _settings: Settings
    _from_answers: bool

    def __len__(self) -> int:
        return len(self.theta)

    @cached_property
    def length(self) -> np.ndarray:
        """The number of items that each person answered."""
        return (self._tests.items >= 0).sum(axis=1)

    @cached_property
    def items(self) -> list[list[str]]:
        """Each person's items, in the order given."""
        return self._ragged(np.array(self._bank.names, object)[self._tests.items])

    @cached_property
    def categories(self) -> list[list[int]]:
        """Each person's answers to those items, counted from 0."""
        return self._ragged(self._tests.categories)

    @cached_property
    def exposure(self) -> pd.Series:
        """Each pool item's share of the people, under its name."""
        names = pd.Index(self._bank.names, name="item")
        return pd.Series(self._tests.exposure(len(names)), names, name="exposure")

    @property
    def bias(self) -> float:
        """The mean of the score less the ability."""
        return float(np.mean(self.theta - self.ability))

    @property
    def rmse(self) -> float:
        """The root mean square of the score less the ability."""
        return float(np.sqrt(np.mean((self.theta - self.ability) ** 2)))

    @property
    def overlap(self) -> float:
        """The items that two people have in common on average, as a share of the mean length."""
        return _overlap(self._tests.items)

    def to_frame(self) -> pd.DataFrame:
        """A row a person: any id, ability, theta, se, length, and the reason for stopping.

        A cut adds pass_probability and passed, and a scale adds scaled, scaled_se and level.
        """
        columns = {"ability": self.ability, "theta": self.theta, "se": self.se}
        columns |= reported(self._bank.scale, self.theta, self.se)
        columns |= {"length": self.length, "reason": np.array(REASONS)[self._tests.stop]}
        if self._settings.cut is not None:
            columns |= {"pass_probability": self._tests.above, "passed": self._tests.above >= 0.5}
        frame = pd.DataFrame(columns)
        if self.ids is not None:
            name = "id" if self.ids.name is None or self.ids.name in frame else self.ids.name
            frame.insert(0, name, self.ids.array)
        return with_index(frame, self._index)

    def by_ability(self, edges: Any = None) -> pd.DataFrame:
        """A row a band of ability: its mean, people, bias, rmse, mean se, mean length and overlap.

        `edges` part the bands. By default a band is half a standard deviation wide, with open
        ends beyond 2.25; if there are at most 25 different abilities, each is a band.
        """
        bands, rows = self._bands(edges), []
        for band in np.unique(bands):
            own = bands == band
            errors = (self.theta - self.ability)[own]
            rows.append(
                {
                    "ability": self.ability[own].mean(),
                    "people": own.sum(),
                    "bias": errors.mean(),
                    "rmse": np.sqrt(np.mean(errors**2)),
                    "se": self.se[own].mean(),
                    "length": self.length[own].mean(),
                    "overlap": _overlap(self._tests.items[own]),
                }
            )
        return pd.DataFrame(rows)

    def plot(self, kind: str = "error", ax: Axes | None = None) -> Axes:
        """Draw the `error`, `length` or `overlap` by ability, or the items' `exposure`."""
        from jaxpsy.plot import delivery

        if (kind := choose("kind", kind, PLOTS)) == "exposure":
            return delivery.exposure(self.exposure.to_numpy(), self._settings.exposure, ax)
        y_label, columns = {
            "error": ("Error", {"RMSE": "rmse", "Mean standard error": "se", "Bias": "bias"}),
            "length": ("Mean number of items", {"": "length"}),
            "overlap": ("Share of items in common", {"": "overlap"}),
        }[kind]
        table = self.by_ability()
        lines = {label: table[column].to_numpy() for label, column in columns.items()}
        x_label = "Score on the whole pool" if self._from_answers else "True ability"
        return delivery.by_ability(table["ability"].to_numpy(), lines, x_label, y_label, ax)

    def _ragged(self, table: np.ndarray) -> list[list[Any]]:
        return [row[:count].tolist() for row, count in zip(table, self.length, strict=True)]

    def _bands(self, edges: Any) -> np.ndarray:
        if edges is None:
            distinct, population = np.unique(self.ability), self._bank.population
            usual = population.mean[0] + population.sd[0] * np.linspace(-2.25, 2.25, 10)
            edges = distinct if len(distinct) <= _FEW_ABILITIES else usual
        try:
            return np.digitize(self.ability, np.sort(np.atleast_1d(np.asarray(edges, float))))
        except (TypeError, ValueError):
            raise InputError(f"edges= takes a list of abilities, not {edges!r}.") from None

    def _describe(self) -> Description:
        reasons = np.bincount(self._tests.stop, minlength=len(REASONS)) / len(self)
        stops = [
            f"{name} {share:.1%}" for name, share in zip(REASONS, reasons, strict=True) if share
        ]
        facts: dict[str, object] = {
            "Held against": "scores on the whole pool" if self._from_answers else "true abilities",
            "Bias": self.bias,
            "RMSE": self.rmse,
            "Mean length": f"{self.length.mean():.1f}",
            "Stopped by": ", ".join(stops),
            "Highest exposure": f"{self.exposure.max():.3f} ({self.exposure.idxmax()})",
            "Items used": f"{(self.exposure > 0).sum():,} of {len(self._bank):,}",
            "Overlap": self.overlap,
        }
        if (cut := self._settings.cut) is not None:
            facts["Right decisions"] = np.mean((self._tests.above >= 0.5) == (self.ability >= cut))
        if (scale := self._bank.scale) is not None and scale.cuts:
            facts["Right levels"] = np.mean(scale.level(self.theta) == scale.level(self.ability))
        title = f"Adaptive tests of {counted(len(self), 'person', 'people')}"
        return Description(title, facts, {"By ability": self.by_ability()}, self.notes)


def _overlap(items: np.ndarray) -> float:
    if len(items) < 2:
        return np.nan
    seen = np.bincount(items[items >= 0])
    return float(seen @ (seen - 1) / (len(items) - 1) / seen.sum())
