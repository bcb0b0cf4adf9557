"""A request to score, applied to a whole table or to one part after another."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from jaxpsy.api.bank.bank import Bank, as_bank
from jaxpsy.api.notes import Notes, Unheard, choose
from jaxpsy.api.precision import dtype_named, in_float64
from jaxpsy.api.progress import progress
from jaxpsy.api.responses import Coding, Match, codings_of, match_bank, responses_for_bank
from jaxpsy.api.responses.column_roles import id_values
from jaxpsy.api.responses.doubts import Findings
from jaxpsy.api.scoring.bank_scorer import BankScorer, flat_if_one
from jaxpsy.api.scoring.integration import checked_rule
from jaxpsy.api.scoring.parameter_error import ParameterError
from jaxpsy.api.scoring.result import Scores, Source
from jaxpsy.api.scoring.statuses import report_statuses
from jaxpsy.api.tables import Table
from jaxpsy.core.irt.integration.rules import Asked
from jaxpsy.core.irt.scorer import METHODS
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


@dataclass(frozen=True)
class Scoring:
    """A bank, and how to score with it. It can be sent to a worker."""

    bank: Bank
    method: str
    asked: Asked
    dtype: Any
    parameter_error: bool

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
    ) -> Scoring:
        """Check the options of `jp.score`."""
        bank, method = as_bank(bank), choose("method", method, METHODS)
        if population is not None:
            bank = dataclasses.replace(bank, population=population)
        asked = checked_rule(bank, method, integration, nodes, seed, proposal)
        scoring = cls(bank, method, asked, dtype_named(precision), parameter_error)
        _ = scoring._scorer, scoring._spread  # what they refuse, they refuse before any reading
        return scoring

    @cached_property
    def _scorer(self) -> BankScorer:
        return BankScorer(self.bank, self.method, self.asked, self.dtype)

    @cached_property
    def _spread(self) -> ParameterError | None:
        return ParameterError(self.bank, self.method) if self.parameter_error else None

    def __getstate__(self) -> dict[str, Any]:
        # Without what is cached, whose JAX arrays would be unpickled as float32.
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    @in_float64
    def whole(self, responses: Any, id: Any, missing: Any, notes: Notes) -> Scores:
        """Score a table in one piece."""
        data = responses_for_bank(
            responses, self._codings, id=id, missing=missing, notes=notes, sparse=True
        )
        with progress("Scoring: person", len(data.values)) as done:
            scores = self._scores(data.values, data.ids, 0, done)
        report_statuses(scores._statuses, scores._doubts, notes)
        return dataclasses.replace(scores, notes=tuple(notes), _index=data.index)

    def each(
        self, parts: Any, id: Any, missing: Any, notes: Notes, finish: Callable[[Scores], T]
    ) -> Iterator[T]:
        """`finish` of each part's scores, in order. After the last, the notes are complete.

        Data that aren't `Parts` are one part.
        """
        if not isinstance(parts, Parts):
            yield finish(self.whole(parts, id, missing, notes))
            return
        match, head, ids = match_bank(parts, self._codings, id, missing, notes)
        scored = match.report(match.coded(head)[1], Unheard())
        kept = []
        with progress("Scoring: person") as done:
            for part in parts.map(partial(self._part, match, scored, ids is not None, finish)):
                kept.append(part._replace(output=None))
                done(len(part.statuses))
                yield part.output
        parts.complete(notes)
        _, statuses, doubts, found = zip(*kept, strict=True)
        if match.report(sum(found, Findings()), notes) != scored:
            raise InputError(
                f"The first rows of {head.source} and the later ones disagree on whether the "
                "answers are raw choices or already scored. Score the two kinds apart."
            )
        flags = None if doubts[0] is None else np.concatenate(doubts)
        report_statuses(np.concatenate(statuses), flags, notes)

    @property
    def _codings(self) -> dict[str, Coding]:
        return codings_of(self.bank)

    @in_float64
    def _part(
        self, match: Match, scored: bool, named: bool, finish: Callable[[Scores], Any], table: Table
    ) -> _Part:
        values, found = match.coded(table, scored)
        ids = table.row_names if named else None
        if match.id_position is not None:
            ids = id_values(table, match.id_position, Unheard())
        scores = dataclasses.replace(self._scores(values, ids, table.first_row), _index=table.index)
        return _Part(finish(scores), scores._statuses, scores._doubts, found)

    def _scores(
        self,
        values: Any,
        ids: pd.Series | None,
        first_row: int,
        done: Callable[[int], None] | None = None,
    ) -> Scores:
        found = self._scorer(values, done)
        source = Source(self.bank, values, self.asked.seed, first_row)
        scores = Scores(
            **found, ids=ids, method=self.method, traits=self.bank.traits, notes=(), _source=source
        )
        return scores if self._spread is None else _widened(scores, self._spread(values))


def _widened(scores: Scores, spread: np.ndarray) -> Scores:
    """The scores with a covariance added to each person's."""
    cov = scores.cov + spread.astype(scores.se.dtype)
    se = flat_if_one(np.sqrt(cov.diagonal(axis1=1, axis2=2)))
    return dataclasses.replace(scores, se=se, _cov=None if scores._cov is None else cov)
