"""`jp.Form`: a test as it is issued."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from dataclasses import fields, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from jaxpsy.api.bank.bank import Bank, as_bank
from jaxpsy.api.bank.curves import require_one_trait
from jaxpsy.api.bank.prior import warn_of_distant_prior, warn_of_groups
from jaxpsy.api.forms import conversion, document
from jaxpsy.api.forms.contents import BLANKS, METHODS, FormContents
from jaxpsy.api.forms.issuing import Issuing
from jaxpsy.api.forms.marking import markings_of, with_keys
from jaxpsy.api.forms.result import FormScores
from jaxpsy.api.forms.scored import scored_names
from jaxpsy.api.notes import Notes, choose, counted
from jaxpsy.api.precision import in_float64
from jaxpsy.api.results import Description, Result
from jaxpsy.api.scoring.integration import whole_number
from jaxpsy.api.unused import refuse_unused
from jaxpsy.core.irt import Family
from jaxpsy.errors import InputError
from jaxpsy.io import json_files
from jaxpsy.io.cells import cell_text, folded, is_several

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Form(FormContents, Result):
    """Everything that a candidate's score depends on, fixed once and for all.

    Args:
        bank: The items, with a `jp.Scale`; a calibration or a path does as well.
        scored: The items that count: their names, or an attribute's values, such as
            `{"status": "operational"}`. By default all of them do.
        answer_key: The right choices of items that have none in the bank. False says that the
            responses are already scored.
        zero: Codes that earn nothing, such as BL and OT; for all items, or in a dict by item.
        blanks: Whether a blank is `wrong`, or an item that was `not_given`.
        least_answered: With fewer answers to scored items, a person gets no score.
        method: How a raw score becomes an ability: TCC (the inverse of the test curve), WLE, or
            EAP under the bank's population.
        points: Items' own points, as `Bank.with_points` takes them; or the attribute that has them.
        pattern: Whether abilities come from each person's answers, and not from the table.
        options: The choices that keyed items offer, such as "ABCD"; for all, or in a dict by
            item. By default they are A to E or 1 to 5, and on to the last that is a key.
        equated: `(equating, old_form)`, for a table that follows from the old form's.
        name: What a column of forms calls it.

    Attributes:
        bank: The scored items, with their keys and points.
        names: All the items, scored or not.
        notes: Everything that was reported on the way.

    Examples:
        >>> items = [jp.Item(f"q{b}", "Rasch", {"a": 1, "b": b}) for b in (-1, 0, 1)]
        >>> bank = jp.Bank(items).with_scale(jp.Scale(500, 50, cuts={"Pass": 530}))
        >>> form = jp.Form(bank, answer_key="BAD")
        >>> form.score([["B", "A", None]]).to_frame()[["raw", "answered", "scaled", "level"]]
           raw  answered  scaled level
        0    2         2   540.0  Pass
    """

    @in_float64
    def __init__(
        self,
        bank: Any,
        *,
        scored: Iterable[str] | Mapping[str, Any] | None = None,
        answer_key: Any = None,
        zero: Any = (),
        blanks: str = "wrong",
        least_answered: int = 1,
        method: str = "TCC",
        points: Any = None,
        pattern: bool = False,
        options: Any = None,
        equated: Any = None,
        name: str | None = None,
    ) -> None:
        notes = Notes()
        whole = as_bank(bank)
        method = choose("method", method, METHODS)
        blanks = checked_blanks(blanks)
        if pattern not in (True, False):
            raise InputError(f"pattern= takes True or False, not {pattern!r}.")
        counting = scored_names(whole, scored, notes)
        whole_number("least_answered= (--least-answered)", least_answered, 0, len(counting))
        bank = with_keys(whole, counting, answer_key).select(counting)
        require_one_trait(bank, "A form")
        warn_of_groups(bank, notes)
        bank = replace(bank, groups=None, parameter_cov=None, _history=())
        bank, markings = markings_of(bank, whole.names, points, options, zero, notes)
        raw = conversion.raw_scores(markings)
        if equated is None:
            if method == "EAP":
                warn_of_distant_prior(bank, notes)
            table = conversion.model_table(bank, raw, method, notes)
        else:
            bank = _on_the_old_scale(bank, equated)
            table = conversion.equated_table(bank, raw, equated)
            by_model = {"method=": method != "TCC", "pattern=": bool(pattern)}
            by_model["blanks="] = blanks != "wrong"
            refuse_unused("an equated form is scored by its table alone", by_model)
            method = "equated"
        conversion.warn_of_idle_cuts(bank, table, notes)
        if bank.scale is None:
            notes.append("The bank has no reporting scale, so the scaled scores are abilities.")
        label = None if name is None else cell_text(name)
        settings = blanks, int(least_answered), method, bool(pattern), label
        super().__init__(bank, whole.names, *settings, tuple(notes), tuple(markings), table)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("A form is frozen. Make another with jp.Form.")

    def score(self, responses: Any, *, id: Any = None, missing: Any = None) -> FormScores:
        """Each person's raw score, scaled score, level and status.

        Args:
            responses: A path, a frame or an array, with a column for each scored item. A large
                file is read in batches.
            id: The column that identifies people. An evident one is recognised.
            missing: Further responses that mean a blank.
        """
        return Issuing.of(self, None).scores(responses, id, missing)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the form, with its table, to a .json file. `jp.read_form` opens it."""
        document.save_form(self, path)

    def to_frame(self) -> pd.DataFrame:
        """The table: raw, theta, scaled, csem and level."""
        return self.table

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw each raw score's scaled score, with its standard error and the cuts."""
        from jaxpsy.plot.delivery import conversion_table

        columns = (self._table[name].to_numpy() for name in ("raw", "scaled", "csem"))
        return conversion_table(*columns, self.bank.scale.cuts if self.bank.scale else {}, ax)  # type: ignore[call-arg]

    def _describe(self) -> Description:
        facts: dict[str, object] = {
            "Scored items": f"{len(self.scored):,} of {len(self.names):,}",
            "Table": self.method,
            "Scored by": "each person's answers" if self.pattern else "the table",
            "A blank is": self.blanks.replace("_", " "),
            "An attempt needs": counted(self.least_answered, "answer"),
        }
        if (scale := self.bank.scale) is not None:
            facts["Scale"] = str(scale)
            for level, cut in scale.cuts.items():
                reaching = self._table["raw"][self._table["scaled"] >= cut]
                facts[f"Raw cut for {level}"] = reaching.iloc[0] if len(reaching) else "none"
        title = "Form" if self.name is None else f"Form {self.name}"
        return Description(title, facts, {"Conversion table": self._table}, self.notes)


def read_form(path: str | os.PathLike[str], *, models: Iterable[Family] = ()) -> Form:
    """Open a form that was saved. Its table is the file's, and isn't worked out again.

    Args:
        path: The .json file.
        models: The custom models that its items name.
    """
    models = [models] if isinstance(models, Family) else models
    custom = {one.name: one for one in models}
    found = document.from_document(json_files.read_json(path), str(path), custom)
    form = object.__new__(Form)
    FormContents.__init__(form, *(getattr(found, part.name) for part in fields(found)))
    return form


def score_forms(
    forms: Mapping[Any, Any] | Iterable[Any],
    responses: Any,
    by: str = "form",
    *,
    id: Any = None,
    missing: Any = None,
) -> FormScores:
    """Score each person by the form that they took.

    Args:
        forms: Forms or their paths: in a dict by name, or a list of forms that have names.
        responses: As for `Form.score`, with the columns of all the forms.
        by: The column that names each person's form.
        id: The column that identifies people. An evident one is recognised.
        missing: Further responses that mean a blank.
    """
    return Issuing.of(named_forms(forms), by).scores(responses, id, missing)


def named_forms(forms: Any) -> dict[str, Form]:
    """A form without a name of its own has its file's."""
    if isinstance(forms, Mapping):
        pairs = [(cell_text(name), _as_form(form)) for name, form in forms.items()]
    else:
        given = list(forms) if is_several(forms) else [forms]
        opened = [_as_form(form) for form in given]
        stems = [None if isinstance(form, Form) else _stem(form) for form in given]
        pairs = [(form.name or stem or "", form) for form, stem in zip(opened, stems, strict=True)]
    names = [folded(name) for name, _ in pairs]
    if not pairs or not all(names) or len(set(names)) < len(names):
        raise InputError(
            "Each form needs a name of its own, by which the responses call it. Give a dict such "
            "as {'A': form_a, 'B': form_b}, or give jp.Form's name= (--name of jaxpsy form)."
        )
    return dict(pairs)


def checked_blanks(blanks: Any) -> str:
    return choose("blanks", str(blanks).strip().replace(" ", "_").replace("-", "_"), BLANKS)


def _stem(path: Any) -> str:
    return Path(path).stem


def _as_form(form: Any) -> Form:
    if isinstance(form, str | os.PathLike):
        return read_form(form)
    if not isinstance(form, Form):
        raise InputError(f"A form must be a jp.Form or its path, not a {type(form).__name__}.")
    return form


def _on_the_old_scale(bank: Bank, equated: Any) -> Bank:
    old = equated[-1] if isinstance(equated, tuple | list) and equated else None
    if not isinstance(old, FormContents):
        return bank
    if bank.scale not in (None, old.bank.scale):
        raise InputError(
            f"An equated form reports on the old form's scale ({old.bank.scale}), but the bank "
            f"has another ({bank.scale}). Take it away with bank.with_scale(None)."
        )
    return bank.with_scale(old.bank.scale)
