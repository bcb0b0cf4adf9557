"""Groups of people: who is in which, and each one's distribution of the traits."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxpsy.api.notes import Notes, counted, listing, suggestion
from jaxpsy.api.sample.columns import column_of
from jaxpsy.api.sample.labels import check_spellings, distinct_cells, label_of, labels_in
from jaxpsy.api.tables import Table, find_columns
from jaxpsy.api.thurstonian.responses import require_same_order
from jaxpsy.errors import InputError
from jaxpsy.io.cells import cell_text

_FEWEST_PEOPLE, _FEW_PEOPLE = 30, 200
INVARIANCE_COLUMNS = ["block", "group", "chi_square", "df", "p", "p_adjusted", "effect", "flag"]


@dataclass(frozen=True, eq=False)
class Groups:
    """A model's groups, the reference first."""

    names: tuple[str, ...]
    people: np.ndarray  # (groups,)
    means: np.ndarray  # (groups, traits)
    covariances: np.ndarray  # (groups, traits, traits)
    se_means: np.ndarray
    se_covariances: np.ndarray
    invariance: pd.DataFrame | None

    def to_frame(self, traits: tuple[str, ...]) -> pd.DataFrame:
        """A row for each group and trait."""
        variances, errors = (x.diagonal(0, 1, 2) for x in (self.covariances, self.se_covariances))
        columns = {
            "group": np.repeat(self.names, len(traits)),
            "trait": traits * len(self.names),
            "people": np.repeat(self.people, len(traits)),
            "mean": self.means,
            "sd": variances**0.5,
            "se_mean": self.se_means,
            "se_sd": errors / (2 * variances**0.5),
        }
        return pd.DataFrame({name: np.ravel(values) for name, values in columns.items()})


def require_column(table: Table, groups: Any) -> None:
    """Refuse the name of a column of groups that the table lacks."""
    if isinstance(groups, str):
        find_columns(table, [groups], "groups=")


def read_labels(
    table: Table, groups: Any, notes: Notes | None = None
) -> tuple[np.ndarray, list[str]]:
    """Each row's number among the distinct labels, from a column's name or a label for each row.

    `notes` hears of labels that look alike.
    """
    if isinstance(groups, pd.Series) and len(groups) == len(table):
        require_same_order(groups.index, table, "The groups")
    elif not isinstance(groups, str) and np.shape(groups) != (len(table),):
        raise InputError(
            f"groups= takes a column's name, or a label for each of the {len(table):,} rows."
        )
    column = column_of(table, groups, "groups")
    labels = labels_in(column)
    for row in np.flatnonzero(labels.numbers < 0)[:1].tolist():
        raise InputError(f"{column.place(row)} has no group. Give it one, or remove the row.")
    if notes is not None:
        check_spellings(labels, column, "group", notes)
    # A model names its groups in text, as they were first spelled.
    codes, cells = distinct_cells(column)
    firsts = codes[np.unique(labels.numbers, return_index=True)[1]]
    return labels.numbers, [cell_text(cells[at]) for at in firsts]


def members(
    table: Table, groups: Any, reference: Any, answered: np.ndarray, traits: int, notes: Notes
) -> dict[str, np.ndarray]:
    """The rows with answers in each group. The reference, by default the largest, is first."""
    numbers, names = read_labels(table, groups, notes)
    rows = {name: np.flatnonzero(answered & (numbers == n)) for n, name in enumerate(names)}
    if len(rows) < 2:
        raise InputError(f"Everyone is in the group '{names[0]}'. Leave out groups= (--groups).")
    parameters = traits * (traits + 3) // 2
    fewest = max(_FEWEST_PEOPLE, parameters + 1)
    if small := [f"'{name}' ({len(own):,})" for name, own in rows.items() if len(own) < fewest]:
        raise InputError(
            f"Too few people answered in the group {listing(small)}: the means and covariance of "
            f"{counted(traits, 'trait')} need at least {fewest}. Merge it with another group, or "
            "remove its rows."
        )
    if few := [f"'{name}'" for name, own in rows.items() if len(own) < _FEW_PEOPLE]:
        notes.warn(
            f"Fewer than {_FEW_PEOPLE} people are in the group {listing(few)}, so its estimates "
            "and the tests are rough."
        )
    ordered = sorted(rows)
    first = max(ordered, key=lambda name: len(rows[name]))
    if reference is not None:
        first = ordered[find_group(reference, ordered, "reference=")]
    return {name: rows[name] for name in (first, *ordered)}


def find_group(label: Any, names: Any, place: str) -> int:
    """A group's position. `place` says where the label came from."""
    text = cell_text(label)
    if text not in names:
        text = next((name for name in names if label_of(name) == label_of(label)), text)
    if text not in names:
        raise InputError(
            f"{place} names the group '{text}', but the groups are {listing(names)}."
            + (suggestion(text, names) or " Use one of those.")
        )
    return list(names).index(text)
