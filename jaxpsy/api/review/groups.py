"""Who is in which group."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from jaxpsy.api.notes import Notes, counted, listing, suggestion
from jaxpsy.api.tables import Table, find_columns
from jaxpsy.deferred import pd
from jaxpsy.errors import InputError
from jaxpsy.io.cells import cell_text, cell_value, comparable
from jaxpsy.io.columns import arrow_column

_MOST_GROUPS = 200


class Groups(NamedTuple):
    """The groups' names, the reference first, and each person's number; −1 means none."""

    names: list[str]
    numbers: np.ndarray


def read_groups(table: Table, groups: Any, reference: Any, notes: Notes) -> tuple[Table, Groups]:
    """The table without its column of groups, and the groups."""
    if isinstance(groups, str):
        (at,) = find_columns(table, [groups], "groups= (--groups)")
        groups, kept = arrow_column(table.columns[at]).to_pylist(), range(len(table.names))
        table = dataclasses.replace(
            table,
            names=tuple(table.names[k] for k in kept if k != at),
            columns=[table.columns[k] for k in kept if k != at],
            matrix=None,
            frame=None,
            locate=None,
        )
    cells = np.asarray(groups, object)
    if cells.shape != (len(table),):
        raise InputError(
            f"groups= must be a column's name, or one label for each of the {len(table):,} "
            f"people; its shape is {cells.shape}."
        )
    numbers, distinct = pd.factorize(cells)
    keys = [_key(cell) for cell in distinct]
    spelt = {key: cell_text(cell) for key, cell in zip(keys[::-1], distinct[::-1], strict=True)}
    order = [key for key in dict.fromkeys(keys) if key is not None]
    if len(order) > _MOST_GROUPS:
        raise InputError(
            f"groups= (--groups) has {len(order):,} different labels, and the limit is "
            f"{_MOST_GROUPS}. Check that it isn't a column of ids or measurements."
        )
    names = [spelt[key] for key in order]
    if reference is not None:
        if _key(reference) not in order:
            raise InputError(
                f"reference= (--reference) is {reference!r}, but the groups are {listing(names)}."
                + suggestion(reference, names)
            )
        order.sort(key=lambda key: key != _key(reference))
    numbers = np.array([*(-1 if key is None else order.index(key) for key in keys), -1])[numbers]
    if lacking := np.count_nonzero(numbers < 0):
        notes.warn(f"Left out {counted(lacking, 'person', 'people')} with no group.")
    return table, Groups([spelt[key] for key in order], numbers)


def _key(cell: Any) -> Any:
    return None if (value := cell_value(cell)) is None else comparable(value)
