"""Responses for a calibration, in one line: read, tell the columns apart, count, check and code."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

from jaxpsy.api.notes import Notes, Unheard
from jaxpsy.api.responses.answer_keys import keys_for
from jaxpsy.api.responses.answers import Answers
from jaxpsy.api.responses.coding import Responses, coded
from jaxpsy.api.responses.column_roles import find_roles
from jaxpsy.api.responses.declared import (
    Coding,
    Declared,
    declarations,
    with_categoricals,
    with_marks,
)
from jaxpsy.api.responses.doubts import findings, report_findings
from jaxpsy.api.responses.fixed_codings import reconciled
from jaxpsy.api.responses.gap_codes import warn_of_gap_codes
from jaxpsy.api.responses.rows import opened, wide_table
from jaxpsy.api.responses.screening import screened
from jaxpsy.api.responses.survey import about, background_of, survey, survey_parts
from jaxpsy.api.tables import Table
from jaxpsy.io.parts import Parts

if TYPE_CHECKING:
    from jaxpsy.core.irt.items.family import Family


@dataclass(frozen=True)
class ChosenResponses(Responses):
    """The responses to the items that were chosen among a table's columns.

    Attributes:
        other_columns: The names of the rest.
    """

    other_columns: tuple[str, ...] = ()


def responses_for_calibration(
    data: Any,
    *,
    id: Any = None,
    items: Sequence[str] | None = None,
    answer_key: Any = None,
    missing: Any = None,
    codes: Any = None,
    weights: Any = None,
    known: Mapping[str, Coding],
    binary: Callable[[str], bool],
    notes: Notes,
    family_of: Callable[[str], Family] | None = None,
    aside: Callable[[Table], list[int]] = lambda table: [],
) -> ChosenResponses:
    """Find the items and their codes. The options are those of `calibrate`.

    `known` holds the codings of fixed items, whose spelling of a name is the one returned.
    `binary(name)` says whether an item's model has two categories. An item with fewer than two
    used categories is returned with the codes that it has. `family_of(name)` lets a nominal item
    keep its raw choices, and the items of a rating scale keep the same codes. `aside(table)` gives
    the columns that are about people.
    """
    table = wide_table(data := opened(data), id, notes)
    declared = declarations(table, known, answer_key, codes, missing)
    others = aside(table)
    roles = find_roles(
        table, not isinstance(data, Parts), declared, items, id, weights, notes, others
    )
    weights, ids = roles.weights, roles.ids
    declared = with_categoricals(declared, table, roles.answers, roles.certain, notes)
    if isinstance(data, Parts):
        # Only a fit with a background draws plausible values, which need the ids.
        describe = partial(
            about, aside=others, id_at=roles.id_at, ids=bool(others) and ids is not None
        )
        columns, cells, weights, (background, ids) = survey_parts(
            data, roles.answers, declared.missing, weights, describe
        )
        data.complete(notes)
    else:
        columns, cells = survey(table, roles.answers, declared.missing, weights)
        background = background_of(table, others)
    declared = with_marks(declared, table, columns)
    columns, stated = screened(columns, table, declared, roles, family_of, notes)
    if known:
        known = _fixed_codings(columns, table, declared, family_of, notes)
        declared = declared._replace(known=known)
        stated = [known.get(one.name, own) for one, own in zip(columns, stated, strict=True)]
    categories, codings, counts = coded(
        columns, stated, declared, binary, family_of, table.source, notes
    )
    values = cells.recoded(categories)
    by_name = dict(zip(categories, codings, strict=True))
    unordered = {name for name in by_name if family_of and not family_of(name).ordered}
    warn_of_gap_codes(values, by_name, {*declared.codes, *known}, table.labels, unordered, notes)
    if known:
        plain = {name: coding for name, coding in by_name.items() if coding.counts_from_zero}
        report_findings(findings(columns, {**plain, **known}, len(values), set()), known, notes)
    return ChosenResponses(
        values,
        tuple(categories),
        codings,
        counts,
        ids,
        weights,
        background=background,
        source=table.source,
        other_columns=tuple(name for name in declared.names if name not in categories),
    )


def _fixed_codings(
    columns: Sequence[Answers],
    table: Table,
    declared: Declared,
    family_of: Callable[[str], Family] | None,
    notes: Notes,
) -> dict[str, Coding]:
    """How to read the fixed items, by their bank and by the answer key together."""
    counts = {answers.name: answers.counts for answers in columns}
    keys = {} if declared.key is None else keys_for(declared.key, counts, table, Unheard(), counts)
    nominal = {name for name in declared.known if family_of and not family_of(name).ordered}
    return reconciled(columns, declared, keys, nominal, notes)
