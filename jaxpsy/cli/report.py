"""`jaxpsy report` and `jaxpsy review`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Option

import jaxpsy as jp
from jaxpsy.cli import common, people, unused
from jaxpsy.cli import review_flags as flags
from jaxpsy.cli.traits import by_item

if TYPE_CHECKING:
    from jaxpsy.api.report import Report

Page = Annotated[
    Path | None,
    Option("--output", "-o", metavar="FILE", help="Write to an .html file, not standard output."),
]
Level = Annotated[float, Option(help="The bands' confidence level.")]
Title = Annotated[str, Option(metavar="TEXT", help="The page's title.")]
Groups = Annotated[
    str | None, Option(metavar="COLUMN", help="The column of groups, for tests of DIF.")
]

_MOST_LISTED = 10


@common.with_reading_flags
def report(
    bank: Annotated[Path, typer.Argument(help="A saved bank; .json keeps the covariance.")],
    read: common.Reader,
    responses: Annotated[
        Path | None,
        typer.Argument(help="One row a person, for the statistics of fit; - for standard input."),
    ] = None,
    output: Page = None,
    level: Level = 0.95,
    title: Title = "Calibration report",
    groups: Groups = None,
    reference: flags.Reference = None,
    id: common.Id = None,
    missing: common.Missing = None,
    weights: common.Weights = None,
    sampling_weights: people.SamplingWeights = None,
    cluster: people.Cluster = None,
    strata: people.Strata = None,
    D: common.BankD = None,
    model: common.BankModel = None,
    columns: common.BankColumns = None,
    attributes: common.BankAttributes = None,
    lowest_code: common.LowestCode = None,
) -> None:
    """Write one HTML page on a bank's items to fix, its fit and its curves."""
    from jaxpsy.api.report.page import checked_path

    path = checked_path(output, [bank, responses]) if common.is_file(output) else None
    if responses is None:
        unused.note("there are no responses", unused.reading_flags(read.options))
    page = jp.report(
        common.read_bank(bank, D, model, columns, attributes, lowest_code),
        None if responses is None else read(responses),
        level=level,
        title=title,
        id=id,
        missing=common.comma_list(missing),
        weights=weights,
        sampling_weights=sampling_weights,
        cluster=cluster,
        strata=strata,
        groups=groups,
        reference=reference,
    )
    _deliver(page, path)


@common.with_reading_flags
def review(
    responses: flags.Responses,
    read: common.Reader,
    output: Page = None,
    answer_key: flags.AnswerKey = None,
    item_map: Annotated[
        Path | None,
        Option(metavar="FILE", help="A row an item: its key, model and attributes to show."),
    ] = None,
    model: flags.Model = "2PL",
    groups: Groups = None,
    reference: flags.Reference = None,
    level: Level = 0.95,
    title: Title = "Item review",
    id: common.Id = None,
    items: flags.Items = None,
    missing: common.Missing = None,
    codes: flags.Codes = None,
    weights: common.Weights = None,
    sampling_weights: people.SamplingWeights = None,
    cluster: people.Cluster = None,
    strata: people.Strata = None,
) -> None:
    """Calibrate raw answers, and write a report that opens with the items to fix."""
    from jaxpsy.api.report.page import checked_path

    inputs = [responses, model, answer_key, item_map]
    path = checked_path(output, inputs) if common.is_file(output) else None
    page = jp.review(
        read(responses),
        by_item(model, "--model", "model") or model,
        item_map=item_map,
        groups=groups,
        reference=reference,
        level=level,
        title=title,
        sampling_weights=sampling_weights,
        cluster=cluster,
        strata=strata,
        **flags.reading(id, items, answer_key, missing, codes, weights),
    )
    _deliver(page, path)


def _deliver(page: "Report", path: Path | None) -> None:
    common.print_notes(page.notes)
    for item, own in list(page.flags.items())[:_MOST_LISTED]:
        typer.echo(f"Flagged {item}: {'; '.join(own)}.", err=True)
    if len(page.flags) > _MOST_LISTED:
        typer.echo(f"The report flags {len(page.flags) - _MOST_LISTED:,} more.", err=True)
    if path is None:
        typer.echo(page.html.encode(), nl=False)
    else:
        page.save(path)
        typer.echo(f"Saved the report to {path}.", err=True)
