"""A form's own format: a JSON document that holds its table, so that nothing can move a cut."""

from collections.abc import Iterable, Mapping
from dataclasses import fields
from typing import Any

import numpy as np
import pandas as pd

from jaxpsy.api.bank import document as bank_json
from jaxpsy.api.bank.bank import Bank
from jaxpsy.api.bank.document import NUMBER, member
from jaxpsy.api.forms.contents import BLANKS, COLUMNS, METHODS, FormContents
from jaxpsy.api.forms.conversion import raw_scores
from jaxpsy.api.forms.marking import Marking
from jaxpsy.api.notes import placed
from jaxpsy.core.irt import Family
from jaxpsy.errors import InputError
from jaxpsy.io import json_files, limits
from jaxpsy.io.output import FilePath

FORMAT = "jaxpsy form"
FORMAT_VERSION = 1
_RESTORE = "Restore the file, or save the form again."


def save_form(form: FormContents, path: FilePath, inputs: Iterable[object] = ()) -> None:
    if not str(path).lower().endswith(".json"):
        raise InputError(f"A form is saved as .json, not as {path}. Its table is form.table.")
    document = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "name": form.name,
        "names": form.names,
        "blanks": form.blanks,
        "least_answered": form.least_answered,
        "method": form.method,
        "pattern": form.pattern,
        "notes": form.notes,
        "table": {name: form._table[name].tolist() for name in COLUMNS},
        "markings": [marking._asdict() for marking in form._markings],
        "bank": bank_json.to_document(form.bank),
    }
    json_files.write_json(document, path, inputs)


def from_document(document: Any, source: str, custom: Mapping[str, Family]) -> FormContents:
    """The form in a document, every part of which is checked."""
    with placed(source):
        if not isinstance(document, dict) or document.get("format") != FORMAT:
            raise InputError("this is no form. jp.Form(bank).save(path) and jaxpsy form make one.")
        version = member(document, "format_version", NUMBER)
        if version != FORMAT_VERSION:
            raise InputError(
                f"its format version is {version}, and this jaxpsy reads {FORMAT_VERSION}."
                + " A newer one wrote it: upgrade jaxpsy." * (version > FORMAT_VERSION)
            )
        contents = bank_json.from_document(member(document, "bank", dict), "its bank", custom)
        bank = Bank(**{part.name: getattr(contents, part.name) for part in fields(contents)})
        records = member(document, "markings", list, of=dict)
        names = member(document, "names", list, of=str)
        blanks, method = (member(document, name, str) for name in ("blanks", "method"))
        fits = len(records) == len(bank) and set(bank.names) <= set(names)
        if not (fits and blanks in BLANKS and method in (*METHODS, "equated")):
            raise InputError(f"its items and its settings don't agree. {_RESTORE}")
        markings = tuple(map(_marking, records, (item.categories for item in bank)))
        return FormContents(
            bank,
            tuple(names),
            blanks,
            member(document, "least_answered", int),
            method,
            member(document, "pattern", bool),
            member(document, "name", str, default=None),
            tuple(member(document, "notes", list, of=str)),
            markings,
            _table(member(document, "table", dict), raw_scores(markings)),
        )


def _marking(record: dict[str, Any], categories: int) -> Marking:
    marking = Marking(
        tuple(member(record, "responses", list, of=(*NUMBER, str))),
        tuple(member(record, "points", list, of=NUMBER)),
        tuple(member(record, "categories", list, of=int)),
        member(record, "lowest", int),
    )
    sizes = {len(set(marking.responses)), *map(len, marking[:3])}
    known = {marking.lowest, *marking.categories} <= set(range(categories))
    bounded = all(abs(points) <= 1e6 for points in marking.points)
    if len(sizes) > 1 or max(sizes) > limits.CATEGORIES or not (known and bounded):
        raise InputError(f"an item's marking is damaged. {_RESTORE}")
    return marking


def _table(record: dict[str, Any], raw: np.ndarray) -> pd.DataFrame:
    columns = {
        name: member(record, name, list, of=str if name == "level" else NUMBER) for name in COLUMNS
    }
    whole = all(len(column) == len(raw) for column in columns.values())
    if not (whole and np.allclose(columns["raw"], raw) and np.all(np.diff(columns["scaled"]) >= 0)):
        raise InputError(f"its table needs a row for each raw score, and can't fall. {_RESTORE}")
    numbers = {name: np.array(columns[name], float) for name in ("theta", "scaled", "csem")}
    return pd.DataFrame({"raw": raw, **numbers, "level": np.array(columns["level"], object)})
