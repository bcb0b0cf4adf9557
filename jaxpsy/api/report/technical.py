"""`jp.technical_report`: one page on a year's scores, for whoever audits them."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import pandas as pd

import jaxpsy
from jaxpsy.api.calibration import Calibration
from jaxpsy.api.forms.result import FormScores
from jaxpsy.api.notes import Notes, Unheard
from jaxpsy.api.records import Record, without_folders
from jaxpsy.api.report import of_candidates, of_items
from jaxpsy.api.report.page import Report, template
from jaxpsy.api.report.sections import Section
from jaxpsy.api.responses.column_roles import find_ids
from jaxpsy.api.responses.rows import wide_table
from jaxpsy.api.sample.columns import column_at
from jaxpsy.api.sample.labels import Labels, read_labels
from jaxpsy.api.tables import Table, as_table, find_columns, match_names
from jaxpsy.errors import InputError

# A sentence with any of these advises whoever runs the software, and not the reader.
_HINT = re.compile(r"[a-z_][=]|--\w|\b(?:jp|bank|fit)\.\w|jaxpsy \w")


def technical_report(
    scores: FormScores,
    fit: Calibration,
    responses: Any,
    *,
    groups: Sequence[str] = (),
    reference: Mapping[str, Any] | None = None,
    subscores: str | None = None,
    dropped: Mapping[str, str] | None = None,
    record: Record | None = None,
    title: str = "Technical report",
    id: str | None = None,
    missing: Any = None,
) -> Report:
    """A `Report` on the sample, items, calibration, anchors, table, reliability, levels and DIF.

    Args:
        scores: What one form gave.
        fit: The calibration of its items.
        responses: The same people's, as they were calibrated, with the columns of their groups.
        groups: The columns by which reliability, levels and DIF are reported.
        reference: By column, the group that the others are compared with.
        subscores: An attribute whose subscores are judged.
        dropped: The anchors that were left out, each with the reason.
        record: The record of a whole run, which is shown before the calibration's.
        title: The page's title.
        id: The column that identifies people. An evident one is recognised.
        missing: Further responses that mean "not answered".
    """
    if not isinstance(scores, FormScores) or len(scores._offered) > 1:
        raise InputError("A technical report is on the scores of one form, as Form.score gives.")
    if not isinstance(fit, Calibration):
        raise InputError("A technical report needs the result of jp.calibrate, not only a bank.")
    notes = Notes()
    (form,) = scores._offered.values()
    table = wide_table(as_table(responses), id, notes)
    _require_same_people(scores, table, id)
    names = [groups] if isinstance(groups, str) else list(groups)
    if strays := set(reference or ()).difference(names):
        raise InputError(
            f"The reference is given for '{min(strays)}', which isn't among the groups."
        )
    positions = find_columns(table, names, "groups")
    groupings: dict[str, Labels] = {
        name: read_labels(column_at(table, at), "group", notes, strict=False)
        for name, at in zip(names, positions, strict=True)
    }
    reading = {"id": id, "missing": missing}

    def attempt(what: str, work: Callable[..., Section], *arguments: Any) -> list[Section]:
        try:
            return [work(*arguments)]
        except InputError as error:
            notes.warn(f"{what} is left out. {error}")
            return []

    items = of_items.item_table(fit, form, table, reading, dropped or {}, notes)
    sections = [
        of_candidates.sample(scores, groupings),
        of_items.by_status(items, fit),
        of_items.calibration(fit, items, table, reading, notes),
        of_items.anchors(fit, dropped or {}),
        of_candidates.conversion(form, scores),
        of_candidates.reliability(scores, fit, groupings, subscores),
        *attempt("The section on levels", of_candidates.levels, form, scores, groupings),
        *attempt("Classification", of_candidates.classification, form, fit),
    ]
    for name in names:
        own = name, (reference or {}).get(name), fit, table, reading
        sections += attempt(f"DIF by {name}", of_items.differences, *own)
    sections.append(_record([*([record] if record else []), *fit.bank.record]))
    said = of_the_year([*fit.notes, *form.notes, *scores.notes, *notes])
    html = template("technical.html").render(
        title=title,
        version=jaxpsy.__version__,
        converged=fit.converged,
        sections=sections,
        notes=_for_the_reader(without_folders(said, [table.path and table.source])),
    )
    flags = {name: (flag,) for name, flag in zip(items["Item"], items["Flag"], strict=True) if flag}
    return Report(title=title, html=html, flags=flags, notes=said, _table=items)


def _require_same_people(scores: FormScores, table: Table, id: Any) -> None:
    remedy = "Give the rows that were scored, in the same order."
    if len(table) != len(scores.raw):
        raise InputError(f"There are {len(scores.raw):,} scores and {len(table):,} rows. {remedy}")
    items = [
        at for at in match_names(scores._sittings[0].form.names, table.names) if at is not None
    ]
    _, ids = find_ids(table, id, items, Unheard())
    pairs = (scores.ids, ids) if scores.ids is not None else (scores._index, table.index)
    if pairs[0] is None or pairs[1] is None:
        return
    ours, theirs = (pd.Index(own).astype(str) for own in pairs)
    if not ours.equals(theirs):
        row = int((ours != theirs).argmax())
        raise InputError(f"{table.place(row)} is not the scores' person '{ours[row]}'. {remedy}")


def of_the_year(notes: Iterable[str]) -> tuple[str, ...]:
    """Each step's notes, less those that another step answers.

    A form keeps its own prior, refuses unknown choices, and has no use for the groups' columns.
    """
    answered = ("The scoring prior has moved", "Scored as wrong", "Ignored the columns")
    return tuple(note for note in dict.fromkeys(notes) if not note.startswith(answered))


def _for_the_reader(notes: Iterable[str]) -> list[str]:
    """Without advice on options."""
    sentences = (re.split(r"(?<=\.)\s+(?=[A-Z])", note) for note in notes)
    plain = (" ".join(one for one in own if not _HINT.search(one)) for own in sentences)
    return [note for note in plain if note]


def _record(steps: Sequence[Record]) -> Section:
    inputs = {
        (source["name"], source["sha256"]): role.replace("_", " ")
        for step in reversed(steps)
        for role, source in step.get("inputs", {}).items()
        if "sha256" in source
    }
    files = [(role, *file) for file, role in inputs.items()]
    options = [
        (step["step"], name.replace("_", " "), _in_words(value))
        for step in steps
        for name, value in step.get("options", {}).items()
        if value not in ({}, [])
    ]
    tables = {
        "Input files": pd.DataFrame(files, columns=["Role", "File", "SHA-256"]),
        "Options": pd.DataFrame(options, columns=["Step", "Option", "Value"]),
    }
    versions = ", ".join(dict.fromkeys(step["version"] for step in steps))
    return Section("Record of the run", {"Version": versions}, {}, tables)


def _in_words(value: Any) -> str:
    if isinstance(value, Mapping):
        return "; ".join(f"{name}: {_in_words(entry)}" for name, entry in value.items())
    if isinstance(value, list):
        return ", ".join(map(_in_words, value))
    return ("yes" if value else "no") if isinstance(value, bool) else str(value)
