"""A request to score, applied to a whole table or to one part after another."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, cached_property, partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from jaxpsy.api.bank.bank import Bank, as_bank, is_form
from jaxpsy.api.bank.prior import warn_of_distant_prior, warn_of_groups, with_population
from jaxpsy.api.notes import Notes, Unheard, choose
from jaxpsy.api.precision import dtype_named, in_float64
from jaxpsy.api.progress import progress
from jaxpsy.api.responses import Match, codings_of, match_bank
from jaxpsy.api.responses.column_roles import id_values
from jaxpsy.api.responses.doubts import Findings
from jaxpsy.api.scoring.bank_scorer import BankScorer, flat_if_one
from jaxpsy.api.scoring.by_group import Membership, bank_of, gathered
from jaxpsy.api.scoring.integration import checked_rule
from jaxpsy.api.scoring.parameter_error import ParameterError
from jaxpsy.api.scoring.result import Scores, Source
from jaxpsy.api.scoring.statuses import note_blanks, people_with_blanks, report_statuses
from jaxpsy.api.tables import Table
from jaxpsy.core.irt.integration.rules import Asked
from jaxpsy.core.irt.scoring_plan import METHODS
from jaxpsy.core.population import Population
from jaxpsy.deferred import pd
from jaxpsy.errors import InputError
from jaxpsy.io.parts import Parts

T = TypeVar("T")


class _Part(NamedTuple):
    """One part's output, and what the notes on all the parts need of it."""

    output: Any
    statuses: np.ndarray
    doubts: np.ndarray | None
    found: Findings
    with_blanks: int


@dataclass(frozen=True)
class Scoring:
    """A bank, and how to score with it. It can be sent to a worker."""

    bank: Bank
    method: str
    asked: Asked
    dtype: Any
    parameter_error: bool
    membership: Membership | None = None
    notes: tuple[str, ...] = ()

    @classmethod
    @in_float64
    def checked(
        cls,
        bank: Any,
        method: str,
        *,
        population: Population | None = None,
        integration: str,
        nodes: int | None,
        seed: int,
        proposal: Population | None,
        precision: str,
        parameter_error: bool,
        groups: Any = None,
    ) -> Scoring:
        """Check the options of `jp.score`."""
        if is_form(bank):
            raise InputError("jp.score would ignore a form's rules. Use form.score(responses).")
        bank, method = as_bank(bank), choose("method", method, METHODS)
        bank = with_population(bank, population, replaced := Unheard())
        asked = checked_rule(bank, method, integration, nodes, seed, proposal)
        membership = None if groups is None else Membership.checked(bank, groups)
        dtype = dtype_named(precision)
        scoring = cls(bank, method, asked, dtype, parameter_error, membership, tuple(replaced))
        scoring._tools(None if groups is None else 0)  # they refuse before any reading
        return scoring

    @cached_property
    def _tools(self) -> Callable[[int | None], tuple[BankScorer, ParameterError | None]]:
        """Each group's, made once it is met."""
        whole, method, asked, dtype = self.bank, self.method, self.asked, self.dtype
        widened = self.parameter_error

        @cache
        def tools(group: int | None) -> tuple[BankScorer, ParameterError | None]:
            bank = bank_of(whole, group)
            scorer = BankScorer(bank, method, asked, dtype)
            return scorer, ParameterError(bank, method) if widened else None

        return tools

    def __getstate__(self) -> dict[str, Any]:
        # Without what is cached, whose JAX arrays would be unpickled as float32.
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    @in_float64
    def whole(self, responses: Any, id: Any, missing: Any, notes: Notes) -> Scores:
        """Score a table in one piece."""
        match, table, ids = self._matched(responses, id, missing, notes)
        values, found = match.coded(table)
        match.report(found, notes)
        if self.membership is not None:
            self.membership.require_length(len(table))
        with progress("Scoring: person", len(values)) as done:
            scores = self._scores(values, ids, table, done)
        report_statuses(scores._statuses, scores._doubts, notes)
        note_blanks(self._with_blanks(values), notes)
        return dataclasses.replace(scores, notes=tuple(notes))

    def each(
        self, parts: Any, id: Any, missing: Any, notes: Notes, finish: Callable[[Scores], T]
    ) -> Iterator[T]:
        """`finish` of each part's scores, in order. After the last, the notes are complete.

        Data that aren't `Parts` are one part.
        """
        if not isinstance(parts, Parts):
            yield finish(self.whole(parts, id, missing, notes))
            return
        match, head, ids = self._matched(parts, id, missing, notes)
        scored = match.report(match.coded(head)[1], Unheard())
        kept = []
        with progress("Scoring: person") as done:
            for part in parts.map(partial(self._part, match, scored, ids is not None, finish)):
                kept.append(part._replace(output=None))
                done(len(part.statuses))
                yield part.output
        parts.complete(notes)
        _, statuses, doubts, found, with_blanks = zip(*kept, strict=True)
        if self.membership is not None:
            self.membership.require_length(sum(map(len, statuses)))
        if match.report(sum(found, Findings()), notes) != scored:
            raise InputError(
                f"The first rows of {head.source} and the later ones disagree on whether the "
                "answers are raw choices or already scored. Score the two kinds apart."
            )
        flags = None if doubts[0] is None else np.concatenate(doubts)
        report_statuses(np.concatenate(statuses), flags, notes)
        note_blanks(sum(with_blanks), notes)

    def _with_blanks(self, values: Any) -> int:
        """How many people get a reported score from only some of the items."""
        return 0 if self.bank.scale is None else people_with_blanks(values)

    def _matched(
        self, data: Any, id: Any, missing: Any, notes: Notes
    ) -> tuple[Match, Table, pd.Series | None]:
        """`match_bank`, and what is to be said of the prior."""
        aside = [] if self.membership is None else [self.membership.columns]
        found = match_bank(data, codings_of(self.bank), id, missing, notes, *aside)
        notes.extend(self.notes)
        if self.membership is None:
            warn_of_groups(self.bank, notes, "Say who is in which with groups= (--groups). ")
        if self.method in ("EAP", "MAP"):
            warn_of_distant_prior(self.bank, notes)
        return found

    @in_float64
    def _part(
        self, match: Match, scored: bool, named: bool, finish: Callable[[Scores], Any], table: Table
    ) -> _Part:
        values, found = match.coded(table, scored)
        ids = table.row_names if named else None
        if match.id_position is not None:
            ids = id_values(table, match.id_position, Unheard())
        scores = self._scores(values, ids, table)
        return _Part(
            finish(scores), scores._statuses, scores._doubts, found, self._with_blanks(values)
        )

    def _scores(
        self,
        values: Any,
        ids: pd.Series | None,
        table: Table,
        done: Callable[[int], None] | None = None,
    ) -> Scores:
        def work(group: int | None, own: Any) -> dict[str, Any]:
            scorer, spread = self._tools(group)
            return scorer(own, done) | {"spread": spread and spread(own)}

        members = None if self.membership is None else self.membership.of(table)
        found = gathered(work, values, members)
        spread = found.pop("spread")
        scores = Scores(
            **found,
            ids=ids,
            method=self.method,
            traits=self.bank.traits,
            scale=self.bank.scale,
            notes=(),
            _source=Source(self.bank, values, self.asked.seed, table.first_row, members=members),
            _index=table.index,
        )
        return scores if spread is None else _widened(scores, spread)


def _widened(scores: Scores, spread: np.ndarray) -> Scores:
    """The scores with a covariance added to each person's."""
    cov = scores.cov + spread.astype(scores.se.dtype)
    se = flat_if_one(np.sqrt(cov.diagonal(axis1=1, axis2=2)))
    return dataclasses.replace(scores, se=se, _cov=None if scores._cov is None else cov)
