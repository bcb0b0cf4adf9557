"""Two groups' totals and anchor scores, checked and counted."""

from collections.abc import Sequence
from typing import Annotated, Any, NamedTuple

import numpy as np
import pandas as pd

from jaxpsy.api.notes import Notes, counted
from jaxpsy.api.scoring.integration import whole_number
from jaxpsy.errors import InputError
from jaxpsy.io.cells import is_several

NAMES = ("new", "old")
_HIGHEST_TOP = 2000


class Group(NamedTuple):
    """The people who took one form. Without an anchor, its counts have one column."""

    name: str
    counts: Annotated[np.ndarray, "totals anchors"]

    @property
    def top(self) -> int:
        return len(self.counts) - 1

    def summary(self) -> dict[str, float]:
        people = self.counts.sum()
        scores = np.indices(self.counts.shape).reshape(2, -1)
        means = scores @ self.counts.ravel() / people
        centred = scores - means[:, None]
        cov = centred * self.counts.ravel() @ centred.T / (people - 1)
        sd = cov.diagonal() ** 0.5
        summary = {"people": round(people), "top": self.top, "mean": means[0], "sd": sd[0]}
        correlation = cov[0, 1] / sd.prod() if sd.all() else np.nan
        of_anchor = {"anchor_mean": means[1], "anchor_sd": sd[1], "correlation": correlation}
        return summary | (of_anchor if self.counts.shape[1] > 1 else {})


def groups_of(
    totals: Sequence[Any], anchor: Any, counts: Any, top: Any, internal: bool, notes: Notes
) -> list[Group]:
    """The new group and the old one, from `jp.equate`'s arguments."""
    scores = [_whole(own, f"The {name} totals") for name, own in zip(NAMES, totals, strict=True)]
    anchors = _for_each(anchor, "anchor=", "anchor scores", totals, scores, 0)
    people = _for_each(counts, "counts=", "counts", totals, scores, 1)
    seen = [own[count > 0].max(initial=0) for own, count in zip(scores, people, strict=True)]
    tops = _tops(top, max(seen), notes)
    anchor_top = max(int(own.max()) for own in anchors)
    if anchor is not None and not 0 < anchor_top <= _HIGHEST_TOP:
        raise InputError(f"The highest anchor score is {anchor_top:,}. Check the anchor.")
    groups = []
    for name, own, on_anchor, count, highest in zip(
        NAMES, scores, anchors, people, tops, strict=True
    ):
        taken = count > 0
        remedy = "Correct them, or raise top= (--top)."
        _refuse(taken & (own > highest), own, f"The {name} totals", f"above {highest}. {remedy}")
        if internal:
            remedy = "If the anchor doesn't count towards it, give internal=False (--external)."
            beyond = f"above the person's total. {remedy}"
            _refuse(taken & (on_anchor > own), on_anchor, f"The {name} anchor scores", beyond)
        table = np.zeros((highest + 1, anchor_top + 1))
        np.add.at(table, (own[taken], on_anchor[taken]), count[taken])
        groups.append(Group(name, table))
    return groups


def _tops(top: Any, seen: int, notes: Notes) -> list[int]:
    if top is None:
        notes.append(f"The top score was taken as {seen}, the highest seen. Give top= (--top).")
        top = int(seen)
    tops = list(top) if is_several(top) else [top, top]
    if len(tops) != 2:
        raise InputError(f"top= (--top) takes one number, or one for each form; got {top!r}.")
    return [whole_number("top= (--top)", own, 1, _HIGHEST_TOP) for own in tops]


def _for_each(
    pair: Any, option: str, what: str, given: Sequence[Any], totals: list[np.ndarray], default: int
) -> list[np.ndarray]:
    """An option's values for each group's people."""
    if pair is None:
        return [np.full(len(own), default) for own in totals]
    if not is_several(pair) or len(pair) != 2 or not all(map(is_several, pair)):
        raise InputError(f"{option} takes a pair: the new group's {what}, and the old group's.")
    columns = []
    for name, values, beside, own in zip(NAMES, pair, given, totals, strict=True):
        if len(values) != len(own):
            raise InputError(
                f"The {name} group has {counted(len(own), 'total')}, but {len(values):,} {what}."
            )
        labelled = isinstance(values, pd.Series) and isinstance(beside, pd.Series)
        if labelled and not values.index.equals(beside.index):
            raise InputError(
                f"The {name} group's totals and {what} have different indexes. Take both from "
                "one frame, so that each person's are in the same row."
            )
        columns.append(_whole(values, f"The {name} {what}"))
    return columns


def _whole(given: Any, what: str) -> np.ndarray:
    if not is_several(given) or np.ndim(given) != 1 or not len(given):
        raise InputError(f"{what} must be a list or a column, with a number for each person.")
    cells = pd.Series(np.asarray(given))
    values = pd.to_numeric(cells, errors="coerce").to_numpy(float, na_value=np.nan)
    _refuse(cells.isna().to_numpy(), cells.to_numpy(), what, "missing. Leave such people out.")
    wrong = ~((values >= 0) & (values < 2**53) & (values == np.round(values)))
    _refuse(wrong, cells.to_numpy(), what, "not a whole number from 0. Correct or rescale them.")
    return values.astype(int)


def _refuse(wrong: np.ndarray, values: np.ndarray, what: str, fault: str) -> None:
    if len(rows := np.flatnonzero(wrong)):
        others = f", as in {len(rows) - 1:,} more," if len(rows) > 1 else ""
        raise InputError(
            f"{what}: the value {values[rows[0]]} in row {rows[0] + 1}{others} is {fault}"
        )
