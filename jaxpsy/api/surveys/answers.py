"""The answers to a fixed bank with the columns about people, from a table or part by part."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxpsy.api.bank.bank import Bank
from jaxpsy.api.notes import Notes, Unheard
from jaxpsy.api.responses import Match, Responses, codings_of, match_bank
from jaxpsy.api.responses.doubts import Findings
from jaxpsy.api.responses.rows import opened
from jaxpsy.api.responses.survey import About, about, background_of, joined
from jaxpsy.api.scoring.by_group import Members, Membership
from jaxpsy.api.tables import Table
from jaxpsy.errors import InputError
from jaxpsy.io.parts import Parts


class _Summary(NamedTuple):
    found: Findings
    about: About
    members: Members | None


def read_answers(
    bank: Bank,
    responses: Any,
    id: Any,
    missing: Any,
    aside: Callable[[Table], list[int]],
    membership: Membership | None,
    notes: Notes,
) -> tuple[Responses, Table, Members | None]:
    """The coded answers with their background; the table or its head; and each one's group."""
    data, codings = opened(responses), codings_of(bank)
    match, table, ids = match_bank(data, codings, id, missing, notes, aside)
    others = aside(table)
    if both := [table.names[at] for at in others if at in match.positions]:
        raise InputError(
            f"'{both[0]}' is an item of the bank, so it can't be a predictor, a group or a part "
            "of the survey's design too. Leave the item out with bank.select(...), or copy the "
            "column under another name."
        )
    if isinstance(data, Parts):
        scored = match.report(match.coded(table)[1], Unheard())
        each = data.hold(partial(_coded, match, scored, others, membership))
        values = data.recoded([np.asarray] * len(each), len(bank))
        data.complete(notes)
        if match.report(sum((one.found for one in each), Findings()), notes) != scored:
            raise InputError(
                f"The first rows of {table.source} and the later ones disagree on whether the "
                "answers are raw choices or already scored. Code them alike."
            )
        background, own_ids = joined([one.about for one in each])
        ids = None if ids is None else own_ids
        members = None if membership is None else np.concatenate([one.members for one in each])
    else:
        values, found = match.coded(table)
        match.report(found, notes)
        background = background_of(table, others)
        members = None if membership is None else membership.of(table)
    if membership is not None:
        membership.require_length(len(values))
    coded = Responses(
        values, bank.names, tuple(codings.values()), ids=ids, background=background,
        source=table.source,
    )  # fmt: skip
    return coded, table, members


def _coded(
    match: Match, scored: bool, others: Sequence[int], membership: Membership | None, table: Table
) -> tuple[_Summary, np.ndarray]:
    values, found = match.coded(table, scored)
    members = None if membership is None else membership.of(table)
    return _Summary(found, about(table, others, match.id_position), members), values[:]
