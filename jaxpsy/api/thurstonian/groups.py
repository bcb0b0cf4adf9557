"""Groups of people: who is in which, and each one's distribution of the traits."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxpsy.api.notes import Notes, counted, listing, suggestion
from jaxpsy.api.tables import Table, find_columns
from jaxpsy.api.thurstonian.responses import require_same_order
from jaxpsy.errors import InputError
from jaxpsy.io.cells import cell_text
from jaxpsy.io.columns import arrow_column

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


def read_labels(table: Table, groups: Any) -> tuple[np.ndarray, list[str]]:
    """Each row's number among the distinct labels, from a column's name or a label for each row."""
    position = None
    if isinstance(groups, str):
        position = find_columns(table, [groups], "groups=")[0]
        column = table.columns[position]
    elif np.ndim(groups) == 1 and len(groups) == len(table):
        if isinstance(groups, pd.Series):
            require_same_order(groups.index, table, "The groups")
        column = pd.Series(list(groups), dtype=object)
    else:
        raise InputError(
            f"groups= takes a column's name, or a label for each of the {len(table):,} rows."
        )
    texts = np.array([cell_text(cell) for cell in arrow_column(column).to_pylist()], object)
    for row in np.flatnonzero(texts == "")[:1].tolist():
        raise InputError(
            f"{table.place(row, position)} has no group. Give it one, or remove the row."
        )
    numbers, names = pd.factorize(texts)
    return numbers, list(names)


def members(
    table: Table, groups: Any, reference: Any, answered: np.ndarray, traits: int, notes: Notes
) -> dict[str, np.ndarray]:
    """The rows with answers in each group. The reference, by default the largest, is first."""
    numbers, names = read_labels(table, groups)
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
        raise InputError(
            f"{place} names the group '{text}', but the groups are {listing(names)}."
            + (suggestion(text, names) or " Use one of those.")
        )
    return list(names).index(text)
