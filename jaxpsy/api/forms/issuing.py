"""Scoring people by their forms: a whole table, or one part after another."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from jaxpsy.api.forms.contents import FormContents
from jaxpsy.api.forms.marks import Marked, marked
from jaxpsy.api.forms.result import FormScores, joined, report_statuses
from jaxpsy.api.notes import Notes, Unheard, counted, listing, suggestion
from jaxpsy.api.precision import in_float64
from jaxpsy.api.progress import progress
from jaxpsy.api.responses.column_roles import id_values
from jaxpsy.api.responses.declared import missing_codes
from jaxpsy.api.responses.for_bank import find_items
from jaxpsy.api.responses.rows import opened, wide_table
from jaxpsy.api.sample.columns import column_at
from jaxpsy.api.sample.labels import labels_in, refuse_blanks
from jaxpsy.api.tables import Table, find_columns
from jaxpsy.errors import InputError
from jaxpsy.io.cells import Value, cell_text, folded
from jaxpsy.io.parts import Parts

T = TypeVar("T")


class _Columns(NamedTuple):
    """Where things stand in a table, which holds for any rows of it."""

    items: Mapping[str, int | None]
    id: int | None
    row_names: bool
    form: int | None
    missing: set[Value]


class _Part(NamedTuple):
    """One part's output, and what the checks and notes on all the parts need of it."""

    output: Any
    ids: pd.Series | None
    statuses: np.ndarray
    strays: np.ndarray


@dataclass(frozen=True)
class Issuing:
    """Some forms by name, and the column that chooses among them; or one form and no column."""

    forms: Mapping[str, FormContents]
    by: str | None

    @classmethod
    def of(cls, forms: FormContents | Mapping[str, FormContents], by: str | None) -> Issuing:
        if isinstance(forms, FormContents):
            return cls({forms.name or "": forms}, None)
        if len({str(form.bank.scale) for form in forms.values()}) > 1:
            scales = "; ".join(f"{name} ({form.bank.scale})" for name, form in forms.items())
            raise InputError(
                f"Forms of one test need one reporting scale, but these differ: {scales}."
                " Give their banks the same scale, or score each form by itself."
            )
        return cls(forms, by)

    def scores(self, responses: Any, id: Any, missing: Any) -> FormScores:
        notes = Notes()
        parts = list(self.each(opened(responses), id, missing, notes, lambda scores: scores))
        return dataclasses.replace(joined(parts), notes=tuple(notes))

    def each(
        self, data: Any, id: Any, missing: Any, notes: Notes, finish: Callable[[FormScores], T]
    ) -> Iterator[T]:
        """`finish` of each part's scores, in order. After the last, the notes are complete."""
        head = wide_table(data, id, notes)
        columns, ids = self._columns(head, id, missing, notes)
        kept = []
        with progress("Scoring: person") as done:
            if isinstance(data, Parts):
                parts = data.map(partial(self._part, columns, finish, None))
            else:
                parts = iter([self._part(columns, finish, ids, head)])
            for part in parts:
                kept.append(part._replace(output=None))
                done(len(part.statuses))
                yield part.output
        if isinstance(data, Parts):
            data.complete(notes)
        if ids is not None:
            _check_ids(pd.concat([part.ids for part in kept], ignore_index=True), head, notes)
        if len(strays := np.concatenate([part.strays for part in kept])):
            notes.warn(
                f"{counted(len(strays), 'person', 'people')} answered items that only another "
                f"form has (data rows {listing(strays + 1, 5)}). Check their '{self.by}'."
            )
        report_statuses(np.concatenate([part.statuses for part in kept]), notes)

    def _columns(
        self, table: Table, id: Any, missing: Any, notes: Notes
    ) -> tuple[_Columns, pd.Series | None]:
        forms = list(self.forms.values())
        names = list(dict.fromkeys(name for form in forms for name in form.names))
        scored = list(dict.fromkeys(name for form in forms for name in form.scored))
        if not table.named and len(table.names) < len(names):
            names = scored
        form_at = None if self.by is None else find_columns(table, [self.by], "by= (--by)")[0]
        # Repeated ids are refused once all the rows are read.
        positions, id_at, ids = find_items(table, names, id, quiet := Unheard())
        notes.extend(note for note in quiet if "repeats the id" not in note)
        if id_at is not None and id_at in positions:
            raise InputError(f"id= (--id) names '{table.names[id_at]}', which is an item.")
        items = dict(zip(names, positions, strict=True))
        if self.by is None:
            _require_columns(forms[0], items, table)
        used = {id_at, form_at, *positions}
        if others := [name for at, name in enumerate(table.names) if at not in used]:
            notes.append(f"Ignored the columns that are on no form: {listing(others)}.")
        blank = missing_codes(missing)
        _check_missing(forms, blank)
        return _Columns(items, id_at, ids is not None, form_at, blank), ids

    @in_float64
    def _part(
        self,
        columns: _Columns,
        finish: Callable[[FormScores], Any],
        ids: pd.Series | None,
        table: Table,
    ) -> _Part:
        if ids is None and columns.id is not None:
            ids = id_values(table, columns.id, Unheard())
        elif ids is None and columns.row_names:
            ids = table.row_names
        taken = self._forms_taken(table, columns.form)
        sittings: list[Marked] = []
        for number, (name, form) in enumerate(self.forms.items()):
            if len(rows := np.flatnonzero(taken == number)):
                _require_columns(form, columns.items, table)
                sittings.append(marked(name, form, table, rows, columns.items, columns.missing))
        chosen = None
        if self.by is not None:
            chosen = pd.Series(np.array(list(self.forms), object)[taken], name=self.by)
        scores = FormScores.of(self.forms, sittings, ids, chosen, table.index)
        strays = np.sort(np.concatenate([own.strays for own in sittings]))
        return _Part(finish(scores), ids, scores._statuses, table.first_row + strays)

    def _forms_taken(self, table: Table, position: int | None) -> np.ndarray:
        if position is None:
            return np.zeros(len(table), int)
        column = column_at(table, position)
        labels = labels_in(column)
        refuse_blanks(labels, column, "form")
        known = {folded(name): number for number, name in enumerate(self.forms)}
        numbers = []
        for label, name in enumerate(map(cell_text, labels.names)):
            if folded(name) not in known:
                raise InputError(
                    f"{column.place(int(np.argmax(labels.numbers == label)))}: the form '{name}' "
                    f"is unknown. The forms are {listing(self.forms)}."
                    + suggestion(name, self.forms)
                )
            numbers.append(known[folded(name)])
        return np.array(numbers)[labels.numbers]


def _require_columns(form: FormContents, items: Mapping[str, int | None], table: Table) -> None:
    if lacking := [name for name in form.scored if items[name] is None]:
        spare = [name for at, name in enumerate(table.names) if at not in items.values()]
        raise InputError(
            f"{table.source} has no column for the scored {'items' if lacking[1:] else 'item'} "
            f"{listing(lacking)}, so nobody's raw score is known.{suggestion(lacking[0], spare)} "
            "Add or rename the column, or make a form that scores only the others."
        )


def _check_missing(forms: Sequence[FormContents], missing: set[Value]) -> None:
    for form in forms:
        for name, marking in zip(form.scored, form._markings, strict=True):
            pairs = zip(marking.responses, marking.points, strict=True)
            if earning := [code for code, points in pairs if points and code in missing]:
                raise InputError(
                    f"missing= (--missing) lists {listing(earning)}, which earns points on "
                    f"'{name}'. Leave it out."
                )


def _check_ids(ids: pd.Series, head: Table, notes: Notes) -> None:
    ids = ids.str.strip() if pd.api.types.is_string_dtype(ids.dropna()) else ids
    blank = (ids.isna() | ids.isin([""])).to_numpy()
    # Counting the distinct ids takes half as long as finding the repeated ones.
    repeated = ids.duplicated().to_numpy() if len(ids.unique()) < len(ids) else blank
    if len(repeats := np.flatnonzero(repeated & ~blank)):
        first = ids.iloc[repeats[0]]
        rows = np.flatnonzero(ids.isin([first])) + 1
        others = f" {counted(len(repeats) - 1, 'further row repeats', 'further rows repeat')} one."
        raise InputError(
            f"{head.source} repeats the id '{first}', in data rows {listing(rows, 5)}."
            f"{others * (len(repeats) > 1)} Keep one row for each candidate, or name the right "
            "column with id= (--id)."
        )
    if blank.any():
        notes.warn(f"There is no id in data rows {listing(np.flatnonzero(blank) + 1, 5)}.")
