"""Who is in which group."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxpsy.api.bank.contents import BankContents
from jaxpsy.api.bank.groups import group_named
from jaxpsy.api.notes import Notes, counted, listing
from jaxpsy.api.tables import Table, find_columns, match_names
from jaxpsy.deferred import pd
from jaxpsy.errors import InputError
from jaxpsy.io.cells import Value, cell_value, comparable
from jaxpsy.io.columns import arrow_column

_MOST_GROUPS = 200


class Groups(NamedTuple):
    """The groups' names, the reference first, and each person's number; −1 means none."""

    names: list[Value]
    numbers: np.ndarray


def read_groups(table: Table, groups: Any, reference: Any, notes: Notes) -> tuple[Table, Groups]:
    """The table without its column of groups, and the groups, in sorted order by default."""
    column = groups if isinstance(groups, str) else getattr(groups, "name", None)
    if isinstance(groups, pd.Series) and table.frame is not None and len(groups) == len(table):
        # A Series goes by its index where that is the frame's own, in another order.
        index = pd.RangeIndex(len(table)) if table.index is None else table.index
        if index.is_unique and index.isin(groups.index).all():
            groups = groups.loc[index]
    if isinstance(groups, str) or column in table.names:
        (at,) = find_columns(table, [column], "groups= (--groups)")
        groups = _cells(table, at) if isinstance(groups, str) else groups
        kept = [k for k in range(len(table.names)) if k != at]
        names, columns = tuple(table.names[k] for k in kept), [table.columns[k] for k in kept]
        table = replace(table, names=names, columns=columns, matrix=None, frame=None, locate=None)
    cells = np.asarray(groups, object)
    if cells.shape != (len(table),):
        raise InputError(
            f"groups= must be a column's name, or one label for each of the {len(table):,} "
            f"people; its shape is {cells.shape}."
        )
    numbers, distinct = pd.factorize(cells)
    values = [*map(cell_value, distinct), None]
    labels = sorted({v for v in values if v is not None}, key=lambda v: (isinstance(v, str), v))
    if len(labels) > _MOST_GROUPS:
        raise InputError(
            f"groups= (--groups) has {len(labels):,} different labels, and the limit is "
            f"{_MOST_GROUPS}. Check that it isn't a column of ids or measurements."
        )
    if len(set(map(comparable, labels))) < len(labels):
        notes.warn(f"Some groups differ only in letter case or spaces: {listing(labels)}.")
    if reference is not None:
        first = group_named(reference, labels, "reference= (--reference): there is no group")
        labels.sort(key=lambda label: label != first)
    numbers = np.array([-1 if value is None else labels.index(value) for value in values])[numbers]
    if lacking := int(np.count_nonzero(numbers < 0)):
        notes.warn(f"Left out of the groups: {counted(lacking, 'person', 'people')} with no label.")
    return table, Groups(labels, numbers)


def in_order_of(bank: BankContents, groups: Groups) -> Groups:
    """The same groups, with the bank's reference first."""
    assert bank.groups is not None
    places = [list(bank.groups.populations).index(bank.groups.find(name)) for name in groups.names]
    order = np.argsort(places)
    return Groups([groups.names[k] for k in order], np.append(order.argsort(), -1)[groups.numbers])


def evident_column(table: Table, bank: BankContents, notes: Notes) -> str:
    """The one column that holds nothing but the names of a bank's groups."""
    assert bank.groups is not None
    known, items = set(bank.groups.populations), match_names(bank.names, table.names)
    found = [
        name
        for at, name in enumerate(table.names)
        if at not in items and set(map(cell_value, set(_cells(table, at)))) - {None} == known
    ]
    if len(found) != 1:
        raise InputError(
            f"The bank has the groups {listing(bank.groups.populations)}. Say who is in which with "
            "groups= (--groups), or take one group's bank with bank.for_group."
        )
    notes.append(f"Took the column '{found[0]}' for the groups.")
    return found[0]


def _cells(table: Table, at: int) -> list[Any]:
    return arrow_column(table.columns[at]).to_pylist()
