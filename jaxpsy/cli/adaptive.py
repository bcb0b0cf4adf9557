"""`jaxpsy adaptive`."""

from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Option

import jaxpsy as jp
from jaxpsy.cli import common, delivery, outputs, unused
from jaxpsy.errors import InputError


def _file(help: str) -> Any:
    return Option(metavar="FILE", help=help)


@common.with_reading_flags
def adaptive(
    bank: delivery.Pool,
    read: common.Reader,
    responses: Annotated[
        Path | None, typer.Argument(help="Answers to the whole pool, in place of --people.")
    ] = None,
    people: Annotated[
        int | None, Option(metavar="N", help="How many to draw; 1,000 by default.")
    ] = None,
    theta: Annotated[
        str | None, Option(metavar="LIST", help="Put that many people at each of these abilities.")
    ] = None,
    length: Annotated[int | None, Option(metavar="N", help="The most items.")] = None,
    se: Annotated[float | None, Option(help="Stop at this standard error.")] = None,
    cut: Annotated[
        str | None, Option(help="Stop once surely above or below this ability, or named level.")
    ] = None,
    confidence: Annotated[float, Option(help="The probability that counts as sure.")] = 0.95,
    min_length: Annotated[int, Option(metavar="N", help="The fewest items.")] = 1,
    exposure: Annotated[
        float | None, Option(metavar="SHARE", help="The largest share who may see an item.")
    ] = None,
    counts: delivery.Counts = None,
    counts_table: delivery.CountsTable = None,
    seed: Annotated[int, Option(metavar="N", help="For the people and their answers.")] = 0,
    output: common.Output = None,
    by_ability: Annotated[Path | None, _file("Write bias, error and length by ability.")] = None,
    item_exposure: Annotated[Path | None, _file("Write each item's share of people.")] = None,
    plot: delivery.Plot = None,
    id: common.Id = None,
    missing: common.Missing = None,
    group: delivery.Group = None,
    mean: delivery.Mean = None,
    sd: delivery.Sd = None,
    D: common.BankD = None,
    model: common.BankModel = None,
    columns: common.BankColumns = None,
    attributes: common.BankAttributes = None,
    lowest_code: common.LowestCode = None,
) -> None:
    """Simulate an adaptive test, and list each person's score."""
    from jaxpsy.api.adaptive.result import PLOTS
    from jaxpsy.api.adaptive.settings import require_room
    from jaxpsy.api.assembly.counts import whole_number
    from jaxpsy.io.cells import cell_value

    inputs = [bank, responses, counts_table]
    outputs.check([output or Path("-"), by_ability, item_exposure], plot, inputs)
    if responses is not None and not (people is None and theta is None):
        raise InputError("Give either a file of responses, or --people and --theta.")
    count = whole_number(1000 if people is None else people, "--people", 1)
    abilities = common.comma_numbers(theta, "--theta")
    pool = common.read_bank(bank, D, model, columns, attributes, lowest_code)
    pool = delivery.for_people(pool, group, mean, sd)
    named = pool.scale is not None and cut in pool.scale.cuts
    test = jp.AdaptiveTest(
        pool,
        length=length,
        se=se,
        cut=cut if named or cell_value(cut) is None else cell_value(cut),
        confidence=confidence,
        min_length=min_length,
        exposure=exposure,
        counts=delivery.content_counts(counts, counts_table),
    )
    if responses is None:
        flags = {"--id": id, "--missing": missing or None} | unused.reading_flags(read.options)
        unused.note("no file of responses is read", flags)
        if abilities:  # before their list is made
            require_room(count * len(abilities), length or 1)
        result = test.simulate(sorted(abilities * count) if abilities else count, seed=seed)
    else:
        codes = common.comma_list(missing)
        result = test.simulate(responses=read(responses), id=id, missing=codes, seed=seed)
    common.emit(result.to_frame(), output, inputs)
    if by_ability is not None:
        common.emit(result.by_ability(), by_ability, inputs)
    if item_exposure is not None:
        common.emit(result.exposure.reset_index(), item_exposure, inputs)
    if plot is not None:
        outputs.draw(plot, (11, 8), lambda f: list(map(result.plot, PLOTS, f.subplots(2, 2).flat)))
    typer.echo(result.summary(), err=True)
