"""`jaxpsy report`."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Option

import jaxpsy as jp
from jaxpsy.cli import common


@common.with_reading_flags
def report(
    bank: Annotated[Path, typer.Argument(help="A saved bank; .json keeps the covariance.")],
    read: common.Reader,
    responses: Annotated[
        Path | None,
        typer.Argument(
            help="One row a person, for the observed proportions; - for standard input."
        ),
    ] = None,
    output: Annotated[
        Path | None,
        Option(
            "--output", "-o", metavar="FILE", help="Write to an .html file, not standard output."
        ),
    ] = None,
    level: Annotated[float, Option(help="The bands' confidence level.")] = 0.95,
    title: Annotated[str, Option(metavar="TEXT", help="The page's title.")] = "Calibration report",
    id: common.Id = None,
    missing: common.Missing = None,
    weights: common.Weights = None,
    D: common.BankD = None,
    model: common.BankModel = None,
    columns: common.BankColumns = None,
    attributes: common.BankAttributes = None,
    lowest_code: common.LowestCode = None,
) -> None:
    """Write one HTML page on a bank's fit, flags and curves."""
    from jaxpsy.api.report.page import checked_path

    path = checked_path(output, [bank, responses]) if common.is_file(output) else None
    page = jp.report(
        common.read_bank(bank, D, model, columns, attributes, lowest_code),
        None if responses is None else read(responses),
        level=level,
        title=title,
        id=id,
        missing=common.comma_list(missing),
        weights=weights,
    )
    common.print_notes(page.notes)
    if path is None:
        typer.echo(page.html.encode(), nl=False)
    else:
        page.save(path)
        typer.echo(f"Saved the report to {output}.", err=True)
