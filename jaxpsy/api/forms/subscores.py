"""Raw scores on parts of a form, and whether they say more than its total (Haberman, 2008)."""

from __future__ import annotations

import operator
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Annotated, NamedTuple

import numpy as np
import pandas as pd

from jaxpsy.api.forms.contents import FormContents
from jaxpsy.api.forms.marks import NOT_ATTEMPTED, OK, Marked
from jaxpsy.api.notes import listing, suggestion
from jaxpsy.api.results import Description, Result
from jaxpsy.errors import InputError
from jaxpsy.io.cells import cell_text, look_alikes


class Sums(NamedTuple):
    """Over the people who took one form whole, of their points on its items and its parts."""

    people: int
    points: Annotated[np.ndarray, "items"]
    squares: Annotated[np.ndarray, "items"]
    products: Annotated[np.ndarray, "parts parts"]

    def plus(self, other: Sums) -> Sums:
        return Sums(*map(operator.add, self, other))


@dataclass(frozen=True, repr=False, eq=False)
class Subscores(Result):
    """Raw scores by an attribute. They have no scale and no levels.

    Attributes:
        by: The attribute.
        columns: Each person's points, under raw_<value>; NaN without an attempt.
    """

    by: str
    columns: Mapping[str, np.ndarray]
    _forms: Mapping[str, FormContents]
    _sums: Mapping[str, Sums]
    _labels: pd.DataFrame | None = None

    @classmethod
    def pooled(cls, parts: Sequence[Subscores]) -> Subscores:
        """The `table` of several parts of a sample together."""
        return replace(parts[0].without_people(), _sums=reduce(_added, (p._sums for p in parts)))

    def without_people(self) -> Subscores:
        """The same `table`, with nobody's own scores."""
        return replace(self, columns={}, _labels=None)

    @property
    def table(self) -> pd.DataFrame:
        """A row a subscore: items, points, mean, reliability, from_total and added_value.

        `reliability` is coefficient alpha, the share of the true subscore's variance that the
        subscore itself explains. `from_total` is the share that the total explains, and a
        subscore has `added_value` if its own is the larger. Several forms each have their rows.
        """
        taken = [name for name in self._forms if name in self._sums]
        tables = [_summary(self._forms[name], self._sums[name], self.by) for name in taken]
        if len(self._forms) == 1:
            return tables[0]
        return pd.concat(tables, keys=taken, names=["form"]).reset_index(0).reset_index(drop=True)

    def to_frame(self) -> pd.DataFrame:
        """The id and the form if there are any, and raw_<value> for each value of the attribute."""
        return pd.DataFrame(self._labels).assign(**self.columns)

    def _describe(self) -> Description:
        table = self.table
        notes = []
        if len(idle := table["subscore"][table["added_value"].eq(False)]):
            notes.append(
                f"The total says as much about {listing(dict.fromkeys(idle))} as the subscore "
                "does, so reporting it adds nothing."
            )
        return Description(f"Subscores by {self.by}", {}, {"": table}, notes)


def parts_of(form: FormContents, by: str) -> pd.DataFrame:
    """Which scored items belong to each value of an attribute."""
    known = form.bank.attributes.columns
    if by not in known:
        raise InputError(
            f"The form's items have no attribute '{by}', only {listing(known) or 'none'}."
            + suggestion(by, known)
        )
    values = [cell_text(item.attributes.get(by)) for item in form.bank]
    if blank := [name for name, value in zip(form.scored, values, strict=True) if not value]:
        raise InputError(f"These scored items have no {by}: {listing(blank)}. Give each one.")
    if alike := look_alikes(f"The attribute '{by}'", values):
        raise InputError(alike)
    parts = list(dict.fromkeys(values))
    if len(parts) < 2:
        raise InputError(f"Every scored item has the same {by}, so it gives no subscores.")
    return pd.DataFrame(np.array(values)[:, None] == parts, form.scored, parts, dtype=float)


def subscores_of(
    forms: Mapping[str, FormContents], sittings: Sequence[Marked], by: str, statuses: np.ndarray
) -> Subscores:
    members = {name: parts_of(form, by) for name, form in forms.items()}
    names = list(dict.fromkeys(part for own in members.values() for part in own))
    raw = np.full((len(statuses), len(names)), np.nan)
    sums: dict[str, Sums] = {}
    for sitting in sittings:
        own = members[sitting.name]
        totals = sitting.totals(own.to_numpy())
        raw[sitting.rows[:, None], [names.index(part) for part in own]] = totals
        whole = statuses[sitting.rows] == OK
        for rows in sitting.pieces():
            points = sitting.points(rows)[whole[rows]]
            parts = totals[rows][whole[rows]]
            more = Sums(len(points), points.sum(axis=0), np.sum(points**2, axis=0), parts.T @ parts)
            sums = _added(sums, {sitting.name: more})
    raw[statuses == NOT_ATTEMPTED] = np.nan
    columns = {f"raw_{name}": column for name, column in zip(names, raw.T, strict=True)}
    return Subscores(by, columns, forms, sums)


def _added(ours: Mapping[str, Sums], theirs: Mapping[str, Sums]) -> dict[str, Sums]:
    both = {name: sums.plus(theirs[name]) for name, sums in ours.items() if name in theirs}
    return {**ours, **theirs, **both}


def _summary(form: FormContents, sums: Sums, by: str) -> pd.DataFrame:
    parts = parts_of(form, by)
    members = parts.to_numpy()
    items = members.sum(axis=0)
    with np.errstate(all="ignore"):  # one item has no reliability, and nor has one person
        item_means = sums.points / sums.people
        means = item_means @ members
        cov = sums.products / sums.people - np.outer(means, means)
        variance = cov.diagonal()
        item_variances = (sums.squares / sums.people - item_means**2) @ members
        alpha = np.where(items > 1, items / (items - 1) * (1 - item_variances / variance), np.nan)
        # The subscore's error is part of the total, and says nothing of its true score.
        with_total = cov.sum(axis=1) - (1 - alpha) * variance
        from_total = np.where(alpha > 0, with_total**2 / (alpha * variance * cov.sum()), np.nan)
    known = pd.Series(np.isfinite(alpha))
    return pd.DataFrame(
        {
            "subscore": parts.columns,
            "items": items.astype(int),
            "points": np.array([max(marking.points) for marking in form._markings]) @ members,
            "mean": means,
            "reliability": alpha,
            "from_total": np.minimum(from_total, 1),
            "added_value": pd.Series(alpha > from_total, dtype=object).where(known, None),
        }
    )
