"""Matches a table's columns to a bank's items, and reads them by its codes."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxpsy.api.notes import Notes, Unheard, counted, listing
from jaxpsy.api.responses.answer_keys import right_choices
from jaxpsy.api.responses.coding import Responses, already_scored, keyed_choices, value_categories
from jaxpsy.api.responses.column_roles import find_ids
from jaxpsy.api.responses.declared import Coding, missing_codes
from jaxpsy.api.responses.doubts import Findings, findings, report_findings
from jaxpsy.api.responses.fixed_codings import unlike_keys
from jaxpsy.api.responses.rows import wide_table
from jaxpsy.api.responses.sparse import is_sparse
from jaxpsy.api.responses.survey import survey
from jaxpsy.api.tables import Table, match_names
from jaxpsy.deferred import pd
from jaxpsy.errors import InputError
from jaxpsy.io.cells import Value
from jaxpsy.io.packing import all_below, pack


def responses_for_bank(
    data: Any,
    codings: Mapping[str, Coding],
    *,
    id: Any = None,
    missing: Any = None,
    notes: Notes,
    sparse: bool = False,
) -> Responses:
    """The answers to a bank's items, in its order and by its codes; -1 for absent items."""
    match, table, ids = match_bank(data, codings, id, missing, notes)
    values, found = match.coded(table)
    match.report(found, notes)
    values = values if sparse else values[:]
    return Responses(values, tuple(codings), tuple(codings.values()), ids=ids, index=table.index)


@dataclass(frozen=True)
class Match:
    """Where a bank's items stand in a table, which holds for any rows of it."""

    codings: Mapping[str, Coding]
    positions: Sequence[int | None]
    id_position: int | None
    missing: set[Value]
    source: str

    def coded(self, table: Table, scored: bool | None = None) -> tuple[Any, Findings]:
        """The rows' categories, and what else they show.

        `scored` is what `report` says; by default, of these rows.
        """
        codings, packed = list(self.codings.values()), None
        if not is_sparse(table, self.positions):
            packed = pack(table, self.positions, self.missing)
            if _already_categories(packed.cells, codings, self.missing):
                kinds = {len(coding.codes) > 2 for coding in codings}
                return packed.cells, Findings(len(table), answered=kinds, with_zeros=kinds)
        by_name = dict(zip(self.codings, self.positions, strict=True))
        columns, cells = survey(table, by_name, self.missing, packed=packed)
        found = findings(columns, self.codings, len(table), keyed_choices(columns, codings))
        scored = self.report(found, Unheard()) if scored is None else scored
        remedy = "otherwise recode it, or calibrate with codes= (--codes) that include it"
        return cells.recoded(value_categories(columns, codings, scored, remedy)), found

    def report(self, found: Findings, notes: Notes) -> bool:
        """Tell of any doubt. Returns whether keyed items hold scores in place of raw choices."""
        report_findings(found, self.codings, notes)
        return already_scored(found.choices, self.codings.values(), self.source, notes)


def match_bank(
    data: Any,
    codings: Mapping[str, Coding],
    id: Any,
    missing: Any,
    notes: Notes,
    aside: Callable[[Table], list[int]] = lambda table: [],
) -> tuple[Match, Table, pd.Series | None]:
    """Find a bank's items. The table and ids that come with that are the head's, for `Parts`.

    `aside(table)` gives further columns that the job uses.
    """
    table, items = wide_table(data, id, notes), tuple(codings)
    positions, id_at, ids = find_items(table, items, id, notes)
    if id_at is not None and id_at in positions:
        raise InputError(f"id= (--id) names '{table.names[id_at]}', which is an item of the bank.")
    if lacking := [item for item, at in zip(items, positions, strict=True) if at is None]:
        notes.warn(
            f"{counted(len(lacking), 'item')} of the bank's {len(items):,} had no column in "
            f"{table.source}, and counted as not given: {listing(lacking)}."
        )
    if table.key:
        pairs = ((item, at) for item, at in zip(items, positions, strict=True) if at is not None)
        keys = {item: right_choices(table.key.get(table.names[at], "")) for item, at in pairs}
        if unlike := unlike_keys(codings, keys):
            notes.warn(
                f"The key in {table.source} disagrees with the bank on {unlike}. The bank's was "
                "used. If the file's is right, change the column 'key' in the bank's table."
            )
    used = {id_at, *positions, *aside(table)}
    if others := [name for at, name in enumerate(table.names) if at not in used]:
        notes.append(f"Ignored the columns that aren't in the bank: {listing(others)}.")
    return Match(codings, positions, id_at, missing_codes(missing), table.source), table, ids


def find_items(
    table: Table, items: Sequence[str], id: Any, notes: Notes
) -> tuple[list[int | None], int | None, pd.Series | None]:
    """Each item's column, the id's column, and the ids."""
    if table.named:
        positions = match_names(items, table.names)
        if found := {at for at in positions if at is not None}:
            return positions, *find_ids(table, id, found, notes)
        if any(name.removeprefix("column_") != str(at) for at, name in enumerate(table.names)):
            raise InputError(
                f"No column of {table.source} matches an item of the bank. The columns are "
                f"{listing(table.names, 5)}; the items are {listing(items, 5)}. Rename the "
                "columns, or give them in the bank's order with no header. If each row is "
                "one answer, give read_table's long= (--long)."
            )
    spare = len(table.names) - len(items)
    answered = range(max(0, spare), len(table.names))
    if table.names[0] == "id" and spare == 0 and len(table) > 1:
        answered = answered[1:]
    id_at, ids = find_ids(table, id, answered, notes)
    positions = [at for at in range(len(table.names)) if at != id_at]
    if len(positions) != len(items):
        raise InputError(
            f"There are {counted(len(positions), 'column')} of answers in {table.source}, and "
            f"the bank has {counted(len(items), 'item')}. Columns without names are taken in the "
            "bank's order, so give one for each item, or name them."
        )
    return positions, id_at, ids


def _already_categories(cells: np.ndarray, codings: Sequence[Coding], missing: set) -> bool:
    """A check in one pass that spares most arrays the count of every value."""
    sizes, zeros = np.array([len(coding.codes) for coding in codings]), (cells[:256] == 0).any(0)
    from_zero = all(coding.counts_from_zero for coding in set(codings))
    shown = set(sizes[zeros] > 2) == set(sizes > 2)
    fewest = int(sizes.min())
    return from_zero and shown and missing.isdisjoint(range(fewest)) and all_below(cells, fewest)
