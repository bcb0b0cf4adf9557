"""`jaxpsy bands`."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Option

import jaxpsy as jp
from jaxpsy.cli import common, unused
from jaxpsy.cli import review_flags as flags


@common.with_reading_flags
def bands(
    bank: Annotated[Path, typer.Argument(help="A saved bank; .json keeps the covariance.")],
    read: common.Reader,
    responses: Annotated[
        Path | None,
        typer.Argument(help="The calibration's responses, for bands that follow the likelihood."),
    ] = None,
    output: common.Output = None,
    items: Annotated[
        list[str] | None,
        Option("--items", metavar="NAMES", help="The items, such as q1,q2; by default all."),
    ] = None,
    theta: Annotated[
        list[str] | None,
        Option(
            "--theta",
            metavar="ABILITIES",
            help="Such as -1,0,1; by default 121 within four standard deviations.",
        ),
    ] = None,
    level: Annotated[float, Option(help="The confidence level.")] = 0.95,
    kind: Annotated[
        str, Option("--kind", metavar="KIND", help="The curves: score, boundaries or categories.")
    ] = "score",
    pointwise: Annotated[
        bool, Option("--pointwise", help="Make the level hold for one ability at a time.")
    ] = False,
    people: Annotated[
        int | None,
        Option(
            metavar="N",
            help="In place of the bank's covariance, assume N people of known ability.",
        ),
    ] = None,
    groups: flags.Groups = None,
    id: common.Id = None,
    missing: common.Missing = None,
    weights: common.Weights = None,
    D: common.BankD = None,
    model: common.BankModel = None,
    columns: common.BankColumns = None,
    attributes: common.BankAttributes = None,
) -> None:
    """Write each item's curve with its confidence band."""
    inputs = [bank] if responses is None else [bank, responses]
    common.check_table_output(output, inputs)
    if responses is None:
        unused.note("there are no responses to read", unused.reading_flags(read.options))
    found = jp.confidence_bands(
        common.read_bank(bank, D, model, columns, attributes),
        common.comma_list(items),
        common.comma_numbers(theta, "--theta"),
        level=level,
        kind=kind,
        pointwise=pointwise,
        known_abilities=people,
        responses=None if responses is None else read(responses),
        groups=groups,
        id=id,
        missing=common.comma_list(missing),
        weights=weights,
    )
    common.print_notes(found.notes)
    scope = "pointwise" if pointwise else "simultaneous"
    common.emit(found.to_frame().assign(level=level, band=scope), output, inputs)
