"""`jp.run`: a programme's year, as a loop over the public functions."""

from __future__ import annotations

import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd

from jaxpsy.api.bank.bank import Bank, read_bank
from jaxpsy.api.bank.pool import founded
from jaxpsy.api.bank.reporting_scale import Scale
from jaxpsy.api.calibration import Calibration, calibrate
from jaxpsy.api.forms.contents import METHODS
from jaxpsy.api.forms.form import Form, checked_blanks
from jaxpsy.api.forms.result import FormScores
from jaxpsy.api.joins import join, positions_named
from jaxpsy.api.notes import Notes, choose, listing, placed
from jaxpsy.api.programme.answers import for_calibration, written_answers
from jaxpsy.api.programme.settings import Settings, in_keys
from jaxpsy.api.records import record_of, source_of, without_folders
from jaxpsy.api.report import report
from jaxpsy.api.report.technical import of_the_year, technical_report
from jaxpsy.api.results import Description, Result
from jaxpsy.api.tables import Table, find_columns
from jaxpsy.errors import InputError
from jaxpsy.io import json_files
from jaxpsy.io.output import atomic_folder, check_folder
from jaxpsy.io.writers import write_table

_FILES = (
    "record.json",
    "review.html",
    "bank.json",
    "form.json",
    "conversion.csv",
    "scores.csv",
    "technical-report.html",
)
_FEWEST_ANCHORS = 3


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Run(Result):
    """What a programme's year made. `jp.run` makes one.

    Attributes:
        folder: Where it was written.
        fit: The calibration.
        pool: The bank, with this year's items in it.
        form: The form.
        scores: The candidates' scores.
        dropped: The anchors that were estimated anew, each with the reason.
        notes: Everything that was reported on the way.
    """

    folder: Path
    fit: Calibration
    pool: Bank
    form: Form
    scores: FormScores
    dropped: Mapping[str, str]
    notes: tuple[str, ...]

    def to_frame(self) -> pd.DataFrame:
        """The candidates' scores."""
        return self.scores.to_frame()

    def _describe(self) -> Description:
        facts = {
            "Converged": self.fit.converged,
            "Items in the pool": len(self.pool),
            **({"Anchors dropped": listing(self.dropped)} if self.dropped else {}),
            **self.form._describe().facts,
            **self.scores._describe().facts,
        }
        return Description(f"Wrote {len(_FILES)} files to {self.folder}", facts, notes=self.notes)


def run(programme: str | os.PathLike[str], output: str | os.PathLike[str] | None = None) -> Run:
    """Take a year's raw responses to a folder with its review, bank, form, scores and report.

    The folder is written whole or not at all, and the same inputs give the same bytes.

    Args:
        programme: The TOML file that names the data and the rules.
        output: The folder, in place of the file's `output`. An earlier run there is replaced.
    """
    settings = Settings.read(programme)
    try:
        done = _year(settings, output)
    except InputError as error:
        raise InputError(in_keys(str(error))) from None
    return replace(done, notes=tuple(map(in_keys, done.notes)))


def _year(settings: Settings, output: str | os.PathLike[str] | None) -> Run:
    about, data, rules = settings[""], settings["data"], settings["form"]
    folder = Path(output or settings.path.parent / about.get("output", "results"))
    check_folder(folder, _FILES, [settings.path, *settings.files.values()])
    with placed(f"{settings.path}, [form]"):
        checked_blanks(rules.get("blanks", "wrong"))
        choose("method", rules.get("method", "TCC"), METHODS)
    notes = Notes()
    pool, scale = _pool_and_scale(settings, notes)
    people: dict[str, Any] = {name: data.get(name) for name in ("id", "missing")}
    raw = written_answers(settings)
    answers = for_calibration(raw, settings, pool)
    groups = settings["groups"]
    columns = groups.get("columns", [])
    grouping = find_columns(answers, columns, "[groups] columns")

    with warnings.catch_warnings():
        if settings["anchors"].get("purify"):  # it does what that warning advises
            warnings.filterwarnings("ignore", ".* drifted in difficulty")
        fit, dropped = _calibration(settings, answers.without(grouping), pool, people, notes)
    fit = replace(fit, notes=without_folders(fit.notes, settings.files.values()))
    if pool is None:
        pool = founded(fit.bank.with_scale(scale), about.get("label"))
    else:
        pool = pool.with_scale(scale).updated(fit, about.get("label"))
    subscores = rules.pop("subscores", None)
    form = Form(pool.select(fit.bank.names), **rules)
    scores = form.score(raw, **people)
    table = scores.to_frame()
    if subscores is not None:
        table = table.assign(**scores.subscores(subscores).columns)

    title = about.get("title", settings.path.stem)
    first = columns[0] if columns else None
    reference = groups.get("reference", {})
    review = report(
        fit, answers, title=f"{title}: item review", groups=first, reference=reference.get(first),
        **people,
    )  # fmt: skip
    inputs = {"programme": settings.path, **settings.files}
    sources = {role: source_of(path) for role, path in inputs.items()}
    record = record_of("run", sources, settings.options, converged=fit.converged)
    technical = technical_report(
        scores, fit, answers, groups=columns, reference=reference, subscores=subscores,
        dropped=dropped, record=record, title=f"{title}: technical report", **people,
    )  # fmt: skip

    with atomic_folder(folder, _FILES) as draft:
        json_files.write_json(record, draft / "record.json")
        review.save(draft / "review.html")
        pool.save(draft / "bank.json")
        form.save(draft / "form.json")
        write_table(form.table, draft / "conversion.csv")
        write_table(table, draft / "scores.csv")
        technical.save(draft / "technical-report.html")
    said = of_the_year([*notes, *fit.notes, *form.notes, *scores.notes])
    return Run(
        folder=folder, fit=fit, pool=pool, form=form, scores=scores, dropped=dropped,
        notes=said,
    )  # fmt: skip


def _pool_and_scale(settings: Settings, notes: Notes) -> tuple[Bank | None, Scale]:
    with placed(f"{settings.path}, [scale]"):
        scale = Scale(**settings["scale"]) if settings["scale"] else None
    groups = settings["groups"]
    if strays := set(groups.get("reference", ())).difference(groups.get("columns", ())):
        raise InputError(f"{settings.path}: [groups] columns lacks {listing(sorted(strays))}.")
    path = settings["anchors"].get("bank")
    pool = None if path is None else read_bank(path)
    own = None if pool is None else pool.scale
    if scale is not None and own is not None and own != scale:
        if (own.intercept, own.slope) != (scale.intercept, scale.slope):
            raise InputError(
                f"The anchors in {path} report on another scale ({own}) than [scale] gives "
                f"({scale}). Leave [scale] out, or name the bank that has it."
            )
        notes.warn(f"The reporting scale was {own}, and is now {scale}.")
    if (scale := scale or own) is None:
        raise InputError(f"{path} has no reporting scale. Add a [scale] to {settings.path}.")
    return pool, scale


def _calibration(
    settings: Settings, answers: Table, pool: Bank | None, people: dict[str, Any], notes: Notes
) -> tuple[Calibration, dict[str, str]]:
    """And the anchors that were dropped. Purifying drops the worst, and calibrates again."""
    items, anchors = settings["items"], settings["anchors"]
    names = [] if pool is None else _anchor_names(anchors, pool, answers.names)
    drop = positions_named(anchors.get("drop", ()), names, "[anchors] drop", "the anchors")
    dropped = {names[at]: "named in the programme" for at in drop}
    while True:
        held = [name for name in names if name not in dropped]
        if pool is not None and not held:
            raise InputError("No anchor is left to set the scale. Check [anchors].")
        fit = calibrate(
            answers,
            items.get("models", "2PL"),
            D=items.get("D", 1.0),
            answer_key=items.get("key"),
            item_map=items.get("map"),
            codes=items.get("codes"),
            fixed=None if pool is None else pool.select(held),
            **people,
        )
        drift = fit.displacement
        if drift is None or not anchors.get("purify") or not drift["flag"].any():
            break
        if len(held) <= _FEWEST_ANCHORS:
            notes.warn(f"Anchors still drift, but only {len(held)} are left, so they were kept.")
            break
        worst = drift.loc[drift["displacement"].abs().where(drift["flag"] != "").idxmax()]
        dropped[worst["item"]] = f"displacement {worst['displacement']:+.2f} (SE {worst['se']:.2f})"
    if fit.set_aside:
        reasons = listing(f"{name} ({reason})" for name, reason in fit.set_aside.items())
        raise InputError(
            f"These items have no parameters, and so can't be on the form: {reasons}. Check "
            "their keys, or list them under exclude in [items]."
        )
    return fit, dropped


def _anchor_names(anchors: Mapping[str, Any], pool: Bank, columns: Sequence[str]) -> list[str]:
    found = join(columns, pool.names, "the responses")
    present = [pool.names[at] for at, _ in found.pairs]
    if "items" in anchors:
        whose = "the pool's items in the responses"
        return [
            present[at] for at in positions_named(anchors["items"], present, "[anchors]", whose)
        ]
    return present
