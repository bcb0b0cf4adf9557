"""`jaxpsy scale`."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Option

import jaxpsy as jp
from jaxpsy.cli import common, delivery, outputs, unused
from jaxpsy.cli.flags_named import fitted
from jaxpsy.errors import InputError


def scale(
    bank: Annotated[Path, typer.Argument(help="A saved bank, or another program's.")],
    intercept: Annotated[float | None, Option(help="The scaled score at an ability of 0.")] = None,
    slope: Annotated[float | None, Option(help="Scaled points to a unit of ability.")] = None,
    limits: Annotated[
        str | None, Option(metavar="LOW,HIGH", help="The lowest and highest scaled scores.")
    ] = None,
    cuts: Annotated[
        list[str] | None,
        Option(metavar="PAIRS", help="Each level's lowest scaled score: Pass=480,Merit=600."),
    ] = None,
    step: Annotated[
        float | None, Option(help="Round to a multiple of this: 1 by default, and 0 for never.")
    ] = None,
    points: Annotated[
        Path | None, Option(metavar="FILE", help="A table of item and points, such as '0 2 5'.")
    ] = None,
    output: Annotated[
        Path | None, Option("--output", "-o", metavar="FILE", help="Save the bank with these.")
    ] = None,
    classification: Annotated[
        Path | None,
        Option(metavar="FILE", help="Write accuracy and consistency at each cut; - to print."),
    ] = None,
    method: Annotated[
        str, Option("--method", metavar="METHOD", help="Classify by EAP, MAP, WLE or sum scores.")
    ] = "EAP",
    group: delivery.Group = None,
    mean: delivery.Mean = None,
    sd: delivery.Sd = None,
    D: common.BankD = None,
    model: common.BankModel = None,
    columns: common.BankColumns = None,
    attributes: common.BankAttributes = None,
    lowest_code: common.LowestCode = None,
) -> None:
    """Give a bank a reporting scale or points, and say how well it classifies.

    What the flags don't give stays as the bank has it. Without -o, the table of cuts is printed.
    --group, --mean and --sd say who is classified, and don't change the saved bank.
    """
    from jaxpsy.api.bank.files import save_bank

    inputs = [bank, points]
    if output is not None and not common.is_file(output):
        raise InputError("-o takes a file's name for the bank, such as scaled.json.")
    outputs.check([output, classification], None, inputs)
    loaded = common.read_bank(bank, D, model, columns, attributes, lowest_code)
    asked = {"intercept": intercept, "slope": slope, "limits": _limits(limits), "cuts": _cuts(cuts)}
    given: dict[str, Any] = {name: value for name, value in asked.items() if value is not None}
    given |= {} if step is None else {"step": step or None}
    if given:
        loaded = loaded.with_scale(_changed(loaded.scale, given))
    if points is not None:
        loaded = loaded.with_points(common.Reader({})(points))
    if loaded.scale is None and points is None:
        raise InputError(f"{bank} has no scale. Give --intercept and --slope, or --points.")
    if output is None and classification is None and not (loaded.scale and loaded.scale.cuts):
        raise InputError("Give -o to save the bank, or --cuts to see how well it classifies.")
    found = None
    if output is None or classification:
        found = jp.classification(delivery.for_people(loaded, group, mean, sd), method)
    elif (group, mean, sd) != (None, None, None):
        raise InputError(
            "--group, --mean and --sd say who is classified, and don't change the saved bank. "
            "Add --classification, or leave them out."
        )
    else:
        unused.note("--classification isn't given", {"--method": method != "EAP"})
    if loaded.scale is not None:
        typer.echo(f"Scale: {loaded.scale}", err=True)
    if output is not None:
        save_bank(loaded, output, inputs)
        typer.echo(f"Saved the bank to {output}.", err=True)
    if found is not None:
        common.emit(found.to_frame(), classification, inputs)
        typer.echo(fitted(found.summary()), err=True)


def _changed(own: "jp.Scale | None", given: dict[str, Any]) -> "jp.Scale":
    if own is not None:
        return replace(own, **given)
    if not {"intercept", "slope"} <= given.keys():
        raise InputError("A new scale needs --intercept and --slope, such as 500 and 100.")
    return jp.Scale(**given)


def _limits(text: str | None) -> list[float | None] | None:
    """An empty end is open."""
    if text is None:
        return None
    ends = (common.comma_numbers(end, "--limits") for end in text.split(","))
    return [end[0] if end else None for end in ends]


def _cuts(texts: list[str] | None) -> dict[str, float] | None:
    if (pairs := common.comma_pairs(texts, "--cuts")) is None:
        return None
    return dict(zip(pairs, common.comma_numbers(pairs.values(), "--cuts") or (), strict=True))
