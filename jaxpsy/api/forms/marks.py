"""From some people's responses to their marks, raw scores and abilities on one form."""

from collections.abc import Collection, Mapping, Sequence
from functools import lru_cache
from typing import Annotated, Any, NamedTuple

import numpy as np

from jaxpsy.api.forms.contents import FormContents
from jaxpsy.api.forms.conversion import reported
from jaxpsy.api.notes import listing
from jaxpsy.api.responses.answers import Answers
from jaxpsy.api.responses.survey import survey
from jaxpsy.api.scoring.bank_scorer import BankScorer
from jaxpsy.api.tables import Table
from jaxpsy.errors import InputError
from jaxpsy.io import limits
from jaxpsy.io.cells import Value

STATUSES = np.array(["ok", "not_attempted", "incomplete"], object)
OK, NOT_ATTEMPTED, INCOMPLETE = range(len(STATUSES))

# Each response has its number among an item's. Blanks are −1, and unknown values come after all.
_UNKNOWN = limits.CATEGORIES
_ROWS_AT_ONCE = 4096


class Marked(NamedTuple):
    """The people of a table who took one form.

    Attributes:
        responses: The position of each among its item's `Marking`, or −1 for a blank.
        strays: The rows of those who answered items of other forms.
    """

    name: str
    form: FormContents
    rows: Annotated[np.ndarray, "people"]
    responses: Annotated[np.ndarray, "people items"]
    strays: np.ndarray

    def looked_up(self, by_item: Sequence[Sequence[Any]], blank: Any, rows: slice) -> np.ndarray:
        """Some people's values, from each item's for its responses."""
        width = 1 + max(map(len, by_item))
        table = np.zeros((len(by_item), width))
        table[:, 0] = blank
        for row, values in zip(table, by_item, strict=True):
            row[1 : 1 + len(values)] = values
        return table.take(self.responses[rows] + (1 + width * np.arange(len(by_item))))

    def totals(self, members: Annotated[np.ndarray, "items totals"]) -> np.ndarray:
        """Each person's points on some sets of items."""
        parts = [self.points(rows) @ members for rows in self.pieces()]
        return np.concatenate(parts).round(9)

    def points(self, rows: slice) -> Annotated[np.ndarray, "people items"]:
        return self.looked_up([marking.points for marking in self.form._markings], 0, rows)

    def pieces(self) -> list[slice]:
        return [slice(at, at + _ROWS_AT_ONCE) for at in range(0, len(self.rows), _ROWS_AT_ONCE)]

    def columns(self) -> dict[str, np.ndarray]:
        """raw, answered, theta, scaled, csem, level and the number of each status."""
        form = self.form
        table = form._table
        answered = np.count_nonzero(self.responses >= 0, axis=1)
        raw = self.totals(np.ones((len(form.scored), 1)))[:, 0]
        places = np.searchsorted(table["raw"].to_numpy(), raw - 1e-7)
        found = {name: table[name].to_numpy()[places] for name in table}
        statuses = np.full(len(raw), OK, np.int8)
        if form.blanks == "not_given":
            statuses[answered < len(form.scored)] = INCOMPLETE
        statuses[answered < form.least_answered] = NOT_ATTEMPTED
        if form.blanks == "not_given":
            statuses[answered == 0] = NOT_ATTEMPTED
        by_answers = statuses != NOT_ATTEMPTED if form.pattern else statuses == INCOMPLETE
        if by_answers.any():
            for name, values in self._by_answers(by_answers).items():
                found[name][by_answers] = values
        for name in ("theta", "scaled", "csem", "level"):
            found[name][statuses == NOT_ATTEMPTED] = None if name == "level" else np.nan
        return found | {"answered": answered, "_statuses": statuses}

    def _by_answers(self, chosen: np.ndarray) -> dict[str, np.ndarray]:
        markings = self.form._markings
        blank = [own.lowest if self.form.blanks == "wrong" else -1 for own in markings]
        by_item = [own.categories for own in markings]
        parts = [self.looked_up(by_item, blank, rows)[chosen[rows]] for rows in self.pieces()]
        found = _scorer(self.form)(np.concatenate(parts, dtype=np.int8, casting="unsafe"))
        return reported(self.form.bank, found["theta"], found["se"])


def marked(
    name: str,
    form: FormContents,
    table: Table,
    rows: np.ndarray,
    positions: Mapping[str, int | None],
    missing: Collection[Value],
) -> Marked:
    """Read these rows by a form. A response that it doesn't know is an error."""
    foreign = [item for item, at in positions.items() if item not in form.names and at is not None]
    names = [*form.scored, *foreign]
    columns, cells = survey(table, {item: positions[item] for item in names}, missing)
    known = [marking.responses for marking in form._markings] + [()] * len(foreign)
    numbers = {}
    for answers, responses in zip(columns, known, strict=True):
        answers.check_size()
        places = {response: at for at, response in enumerate(responses)}
        unknown = [value for value in answers.counts if value not in places]
        if unknown and responses and len(rows) == len(table):
            raise answers.refusal(unknown, _reason(answers, responses, form))
        numbers[answers.name] = {value: places.get(value, _UNKNOWN) for value in answers.counts}
    found = cells.recoded(numbers)[:]
    found = found if len(rows) == len(table) else found[rows]
    own, others = np.hsplit(found, [len(form.scored)])
    if own.max() == _UNKNOWN:
        person, item = np.argwhere(own == _UNKNOWN)[0]
        place = table.place(int(rows[person]), positions[names[item]])
        unknown = [value for value in columns[item].counts if value not in known[item]]
        reason = _reason(columns[item], known[item], form)
        raise InputError(f"{place}: the value ({' or '.join(map(repr, unknown[:5]))}) {reason}")
    return Marked(name, form, rows, own, rows[(others >= 0).any(axis=1)])


def _reason(answers: Answers, known: Sequence[Value], form: FormContents) -> str:
    remedy = (
        "If it means a blank, give missing= (--missing). If it is a choice or earns nothing, give "
        "jp.Form's options= or zero= (--options or --zero of jaxpsy form)."
    )
    if form.bank[answers.name].key is not None and set(answers.counts) <= {0, 1}:
        remedy = (
            "If the answers are already scored, give jp.Form's answer_key=False "
            "(--already-scored of jaxpsy form)."
        )
    return f"is not among the item's responses on this form ({listing(known, 20)}). {remedy}"


@lru_cache(maxsize=16)
def _scorer(form: FormContents) -> BankScorer:
    return BankScorer(form.bank, form.pattern_method)
