"""Each person's group among a bank's, and work that is done group by group."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np

from jaxpsy.api.bank.bank import Bank
from jaxpsy.api.bank.groups import Groups
from jaxpsy.api.notes import placed
from jaxpsy.api.responses.sparse import SparseResponses
from jaxpsy.api.sample.columns import PersonColumn, column_at, in_order_of
from jaxpsy.api.sample.labels import labels_in, refuse_blanks
from jaxpsy.api.tables import Table, find_columns
from jaxpsy.deferred import pd
from jaxpsy.errors import InputError

Members = Annotated[np.ndarray, "people"]  # each one's position among the bank's groups


@dataclass(frozen=True)
class Membership:
    """What `groups=` said: a column's name, or a label for each person."""

    groups: Groups
    given: Any

    @classmethod
    def checked(cls, bank: Bank, given: Any) -> Membership:
        if bank.groups is None:
            raise InputError(
                "groups= (--groups) needs a bank with groups, and this one has none. Leave it "
                "out, or calibrate with groups= (--groups)."
            )
        if not isinstance(given, str) and np.ndim(given) != 1:
            raise InputError("groups= must be a column's name, or one label for each person.")
        return cls(
            bank.groups, given if isinstance(given, str | pd.Series) else np.asarray(given, object)
        )

    def columns(self, table: Table) -> list[int]:
        """The position of the column, if one was named."""
        named = isinstance(self.given, str)
        return find_columns(table, [self.given], "groups= (--groups)") if named else []

    def require_length(self, people: int) -> None:
        if not isinstance(self.given, str) and len(self.given) != people:
            raise InputError(
                f"groups= has {len(self.given):,} labels, and there must be one for each person."
            )

    def of(self, table: Table) -> Members:
        """For a whole table, or a part of one."""
        columns = self.columns(table)
        column = column_at(table, columns[0]) if columns else self._own(table)
        labels = labels_in(column)
        refuse_blanks(labels, column, "group")
        known = list(self.groups.populations)
        firsts = np.unique(labels.numbers, return_index=True)[1].tolist()
        found = []
        for name, row in zip(labels.names, firsts, strict=True):
            with placed(column.place(row)):
                found.append(known.index(self.groups.find(name)))
        return np.array(found, np.int32)[labels.numbers]

    def _own(self, table: Table) -> PersonColumn:
        """The labels that were given for these rows."""
        given = self.given
        if isinstance(given, pd.Series) and not table.first_row:
            given = in_order_of(given, table.index)
        own = np.asarray(given)[table.first_row : table.first_row + len(table)]
        if len(own) < len(table):
            self.require_length(table.first_row + len(table))
        return PersonColumn(
            "(groups)", own, lambda row: f"groups=, row {table.first_row + row + 1}"
        )


def each_group(
    responses: Any, members: Members | None
) -> Iterator[tuple[int | None, np.ndarray, Any]]:
    """Each group that is present, its rows and their responses; or everyone, as the group None."""
    if members is None or not len(members):
        yield None, np.arange(len(responses)), responses
        return
    for group in np.unique(members).tolist():
        rows = np.flatnonzero(members == group)
        sparse = isinstance(responses, SparseResponses)
        yield group, rows, SparseResponses(responses.matrix[rows]) if sparse else responses[rows]


def bank_of(bank: Bank, group: int | None) -> Bank:
    if group is None or bank.groups is None:
        return bank
    return bank.for_group(list(bank.groups.populations)[group])


def gathered(
    work: Callable[[int | None, Any], dict[str, Any]], responses: Any, members: Members | None
) -> dict[str, Any]:
    """`work(group, responses)` for each group, with its arrays put back in the people's order."""
    order, parts = zip(
        *((rows, work(group, own)) for group, rows, own in each_group(responses, members)),
        strict=True,
    )
    if len(parts) == 1:
        return parts[0]
    back = np.argsort(np.concatenate(order))
    arrays = [name for name, first in parts[0].items() if isinstance(first, np.ndarray)]
    return parts[0] | {name: np.concatenate([p[name] for p in parts])[back] for name in arrays}
