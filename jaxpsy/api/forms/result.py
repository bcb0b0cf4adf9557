"""The scores that a form issues."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxpsy.api.forms.contents import FormContents
from jaxpsy.api.forms.marks import INCOMPLETE, NOT_ATTEMPTED, STATUSES, Marked
from jaxpsy.api.forms.subscores import Subscores, subscores_of
from jaxpsy.api.notes import Notes, counted
from jaxpsy.api.results import Description, Result, with_index

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ARRAYS = ("raw", "answered", "theta", "scaled", "csem", "level", "_statuses")
_CONSEQUENCES = {
    NOT_ATTEMPTED: "gave too few answers for an attempt, and got no score",
    INCOMPLETE: "left blanks, and were scored on their answers and not by the table",
}


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class FormScores(Result):
    """Each person's score on a form, in the order of the rows. `Form.score` makes one.

    Attributes:
        raw: The points earned on the scored items.
        answered: How many of those items weren't blank.
        theta: The ability; NaN without an attempt, as are `scaled` and `csem`.
        scaled: The score on the reporting scale.
        csem: Its conditional standard error.
        level: The highest cut that it reaches: "" if none, and None without an attempt.
        ids: The people's ids, or None.
        forms: The name of each person's form, where a column chose it; or None.
        notes: Everything that was reported on the way.
    """

    raw: np.ndarray
    answered: np.ndarray
    theta: np.ndarray
    scaled: np.ndarray
    csem: np.ndarray
    level: np.ndarray
    ids: pd.Series | None
    forms: pd.Series | None
    notes: tuple[str, ...] = ()
    _statuses: np.ndarray
    _offered: Mapping[str, FormContents]
    _sittings: tuple[Marked, ...]
    _index: pd.Index | None

    @classmethod
    def of(
        cls,
        offered: Mapping[str, FormContents],
        sittings: Sequence[Marked],
        ids: pd.Series | None,
        forms: pd.Series | None,
        index: pd.Index | None,
    ) -> FormScores:
        each = [sitting.columns() for sitting in sittings]
        arrays: dict[str, Any] = each[0]
        if len(each) > 1:
            back = np.argsort(np.concatenate([sitting.rows for sitting in sittings]))
            arrays = {name: np.concatenate([own[name] for own in each])[back] for name in _ARRAYS}
        return cls(
            **arrays,
            ids=ids,
            forms=forms,
            _offered=offered,
            _sittings=tuple(sittings),
            _index=index,
        )

    @cached_property
    def status(self) -> np.ndarray:
        """One string a person: ok, not_attempted, or incomplete where blanks are not given."""
        return STATUSES[self._statuses]

    def to_frame(self) -> pd.DataFrame:
        """Any id and form, and raw, answered, theta, scaled, csem, level and status."""
        frame = pd.DataFrame({name: getattr(self, name) for name in (*_ARRAYS[:-1], "status")})
        return self._labelled(frame)

    def subscores(self, by: str) -> Subscores:
        """Raw scores on the items that share a value of an attribute, with their reliability.

        Args:
            by: The attribute, such as a content area.
        """
        found = subscores_of(self._offered, self._sittings, by, self._statuses)
        return replace(found, _labels=self._labelled(pd.DataFrame(index=range(len(self.raw)))))

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the scaled scores' histogram, with the cuts."""
        from jaxpsy.plot.delivery import scaled_scores

        return scaled_scores(self.scaled[~np.isnan(self.scaled)], self._cuts, ax)

    @property
    def _cuts(self) -> dict[str, float]:
        scale = self._sittings[0].form.bank.scale
        return {} if scale is None else dict(scale.cuts)

    def _labelled(self, frame: pd.DataFrame) -> pd.DataFrame:
        for column, usual in ((self.forms, "form"), (self.ids, "id")):
            if column is not None:
                name = usual if column.name is None or column.name in frame else column.name
                frame.insert(0, name, column.array)
        return with_index(frame, self._index)

    def _describe(self) -> Description:
        scored = self._statuses != NOT_ATTEMPTED
        facts: dict[str, object] = {"Attempts": int(scored.sum())}
        if scored.any():
            facts["Mean raw score"] = self.raw[scored].mean()
            facts["Mean scaled score"] = self.scaled[scored].mean()
            for level, cut in self._cuts.items():
                facts[f"Reached {level}"] = f"{np.mean(self.scaled[scored] >= cut):.1%}"
        title = f"Scores of {counted(len(self.raw), 'person', 'people')}"
        return Description(title, facts, {"": self.to_frame()}, self.notes)


def joined(parts: Sequence[FormScores]) -> FormScores:
    """Consecutive parts' scores as one."""
    if len(parts) == 1:
        return parts[0]
    starts = np.cumsum([0, *(len(part.raw) for part in parts)])
    sittings = [
        own._replace(rows=start + own.rows)
        for start, part in zip(starts, parts, strict=False)
        for own in part._sittings
    ]
    arrays = {name: np.concatenate([getattr(part, name) for part in parts]) for name in _ARRAYS}
    labels = {
        name: pd.concat([getattr(part, name) for part in parts], ignore_index=True)
        for name in ("ids", "forms")
        if getattr(parts[0], name) is not None
    }
    return replace(parts[0], **arrays, **labels, _sittings=tuple(sittings), _index=None)  # type: ignore[arg-type]


def report_statuses(statuses: np.ndarray, notes: Notes) -> None:
    for code, consequence in _CONSEQUENCES.items():
        if count := int(np.count_nonzero(statuses == code)):
            notes.append(f"{counted(count, 'person', 'people')} {consequence} ({STATUSES[code]}).")
