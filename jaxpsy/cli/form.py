"""`jaxpsy form`, and `jaxpsy score` with forms."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Option

import jaxpsy as jp
from jaxpsy.cli import common, outputs
from jaxpsy.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

MoreForms = Annotated[
    list[Path] | None,
    Option("--form", metavar="FILE", help="With a form: another form of the same test."),
]
By = Annotated[
    str | None, Option("--by", metavar="COLUMN", help="With forms: the column that names each's.")
]
Subscores = Annotated[
    str | None,
    Option("--subscores", metavar="ATTRIBUTE", help="With a form: add raw scores by this."),
]


def form(
    bank: Annotated[Path, typer.Argument(help="A saved bank, with a reporting scale.")],
    output: Annotated[
        Path | None, Option("--output", "-o", metavar="FILE", help="Save the form as .json.")
    ] = None,
    scored: Annotated[
        list[str] | None,
        Option(metavar="ITEMS", help="The items that count, or an attribute: status=operational."),
    ] = None,
    answer_key: Annotated[
        str | None, Option(metavar="KEY", help="A file or a string, if the bank has no keys.")
    ] = None,
    already_scored: Annotated[
        bool, Option("--already-scored", help="Take 0 and 1 in place of raw choices.")
    ] = False,
    options: Annotated[
        str | None, Option(metavar="CHOICES", help="The choices of keyed items, such as ABCD.")
    ] = None,
    zero: Annotated[
        list[str] | None, Option(metavar="CODES", help="Codes that earn nothing, such as BL,OT.")
    ] = None,
    blanks: Annotated[str, Option(metavar="RULE", help="wrong or not_given.")] = "wrong",
    least_answered: Annotated[int, Option(metavar="N", help="Answers that make an attempt.")] = 1,
    method: Annotated[str, Option("--method", metavar="METHOD", help="TCC, WLE or EAP.")] = "TCC",
    points: Annotated[
        Path | None, Option(metavar="FILE", help="A table of item and points, such as '0 2 5'.")
    ] = None,
    pattern: Annotated[
        bool, Option("--pattern", help="Score each person's answers, and not their raw score.")
    ] = False,
    equated: Annotated[
        tuple[Path, Path] | None,
        Option(metavar="TABLE OLD_FORM", help="Take the table from an equating to an old form."),
    ] = None,
    name: Annotated[str | None, Option(help="What a column of forms calls it.")] = None,
    plot: Annotated[Path | None, Option(metavar="FILE", help="Draw the table.")] = None,
) -> None:
    """Fix which items count and how they are scored, and print the conversion table."""
    from jaxpsy.api.forms.document import save_form

    inputs = [bank, points, answer_key, *(equated or ())]
    outputs.check([output], plot, inputs)
    if already_scored and answer_key is not None:
        raise InputError("--already-scored needs no key. Leave out --answer-key.")
    read = common.Reader({})
    made = jp.Form(
        common.read_bank(bank),
        scored=_scored(scored),
        answer_key=False if already_scored else answer_key,
        zero=common.comma_list(zero) or (),
        blanks=blanks,
        least_answered=least_answered,
        method=method,
        points=None if points is None else read(points),
        pattern=pattern,
        options=options,
        equated=equated and (read(equated[0]).to_frame(), jp.read_form(equated[1])),
        name=name,
    )
    if output is not None:
        save_form(made, output, inputs)
        typer.echo(f"Saved the form to {output}.", err=True)
    if plot is not None:
        outputs.draw(plot, (6, 4), lambda figure: made.plot(figure.subplots()))
    common.emit(made.table, None)
    common.print_notes(made.notes)


def _scored(texts: list[str] | None) -> Any:
    entries = common.comma_list(texts)
    if not entries or not all("=" in entry for entry in entries):
        return entries
    values: dict[str, list[str]] = {}
    for attribute, _, value in (entry.partition("=") for entry in entries):
        values.setdefault(attribute.strip(), []).append(value)
    return values


def is_form(path: Path) -> bool:
    """Whether a file begins as a saved form does."""
    if not path.is_file():
        return False
    from jaxpsy.io.source import open_source

    with open_source(path) as source:
        return b'"jaxpsy form"' in source.head[:200]


def issue(
    paths: Sequence[Path],
    by: str | None,
    subscores: str | None,
    responses: Path,
    read: common.Reader,
    id: str | None,
    missing: list[str] | None,
    output: Path | None,
) -> None:
    """Write the scores that some forms give, a batch at a time."""
    from jaxpsy.api.forms.form import named_forms
    from jaxpsy.api.forms.issuing import Issuing
    from jaxpsy.api.forms.subscores import Subscores, parts_of
    from jaxpsy.api.notes import Notes

    if by is None and len(paths) > 1:
        raise InputError("Several forms need --by, the column that names each person's.")
    issuing = Issuing.of(jp.read_form(paths[0]) if by is None else named_forms(paths), by)
    if subscores is not None:
        for one in issuing.forms.values():
            parts_of(one, subscores)  # it refuses before any reading
    notes = Notes()
    found: list[Subscores] = []

    def finish(scores: jp.FormScores) -> "tuple[pd.DataFrame, Subscores | None]":
        if subscores is None:
            return scores.to_frame(), None
        own = scores.subscores(subscores)
        return scores.to_frame().assign(**own.columns), own.without_people()

    def tables() -> "Iterator[pd.DataFrame]":
        data = read.in_batches(responses)
        for table, own in issuing.each(data, id, common.comma_list(missing), notes, finish):
            found.extend([] if own is None else [own])
            yield table

    common.emit_batches(tables(), output, [*paths, responses])
    if found:
        typer.echo(Subscores.pooled(found).summary(), err=True)
    common.print_notes(notes)
