"""The groups of a bank, among some responses."""

import numpy as np

from jaxpsy.api.bank.contents import BankContents
from jaxpsy.api.notes import Notes, listing
from jaxpsy.api.sample.columns import column_at
from jaxpsy.api.sample.labels import Labels, labels_in
from jaxpsy.api.tables import Table, match_names
from jaxpsy.errors import InputError


def in_order_of(bank: BankContents, groups: Labels) -> Labels:
    """The same groups, with the bank's reference first."""
    assert bank.groups is not None
    places = [list(bank.groups.populations).index(bank.groups.find(name)) for name in groups.names]
    order = np.argsort(places)
    return Labels([groups.names[k] for k in order], np.append(order.argsort(), -1)[groups.numbers])


def evident_column(table: Table, bank: BankContents, notes: Notes) -> str:
    """The one column that holds nothing but the names of a bank's groups."""
    assert bank.groups is not None
    known, items = set(bank.groups.populations), match_names(bank.names, table.names)
    found = [
        name
        for at, name in enumerate(table.names)
        if at not in items and set(labels_in(column_at(table, at)).names) == known
    ]
    if len(found) != 1:
        raise InputError(
            f"The bank has the groups {listing(bank.groups.populations)}. Say who is in which with "
            "groups= (--groups), or take one group's bank with bank.for_group."
        )
    notes.append(f"Took the column '{found[0]}' for the groups.")
    return found[0]
