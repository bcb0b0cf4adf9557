"""`jaxpsy explore`."""

import dataclasses
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Option

import jaxpsy as jp
from jaxpsy.cli import common, unused
from jaxpsy.cli.traits import by_item, items_by_trait
from jaxpsy.errors import InputError


@common.with_reading_flags
def explore(
    responses: Annotated[Path, typer.Argument(help="One row a person; - for standard input.")],
    read: common.Reader,
    factors: Annotated[
        int | None, Option(metavar="N", help="How many. Without it, parallel analysis is shown.")
    ] = None,
    model: Annotated[
        str, Option("--model", metavar="MODEL", help="2PL, 3PL, 4PL, GRM or GPCM.")
    ] = "2PL",
    rotation: Annotated[
        str, Option(metavar="NAME", help="oblimin, geomin, varimax, target or none.")
    ] = "oblimin",
    target: Annotated[
        list[str] | None,
        Option(metavar="TRAITS", help="Each factor's items, such as 'verbal=v1,v2;maths=m1,m2'."),
    ] = None,
    output: Annotated[
        Path | None, Option("--output", "-o", metavar="FILE", help="Save the bank, for scoring.")
    ] = None,
    id: common.Id = None,
    items: Annotated[
        list[str] | None, Option(metavar="COLUMNS", help="The columns to analyse, such as q1,q2.")
    ] = None,
    answer_key: Annotated[
        str | None, Option(metavar="KEY", help="A file, or the right choices in order.")
    ] = None,
    missing: common.Missing = None,
    codes: Annotated[
        str | None,
        Option(
            "--codes", metavar="CODES", help="The responses that mean the categories, in order."
        ),
    ] = None,
    weights: common.Weights = None,
    seed: Annotated[int, Option(metavar="N", help="Of the shuffles or the rotation's starts.")] = 0,
    max_iterations: Annotated[
        int, Option(metavar="N", help="The most passes over the data.")
    ] = 2000,
) -> None:
    """Find how many factors items measure, and which items measure which."""
    from jaxpsy.api.bank.files import save_bank

    inputs = [responses, model, answer_key, *(target or ())]
    common.check_table_output(output, inputs)
    lists = {"items": items, "missing": missing, "codes": codes}
    options: dict[str, Any] = {name: common.comma_list(given) for name, given in lists.items()}
    options |= {"id": id, "answer_key": answer_key, "seed": seed}
    found: Any
    if factors is not None:
        found = jp.explore(
            read(responses),
            factors,
            by_item(model, "--model", "model") or model,
            rotation=rotation,
            target=items_by_trait(target, "--target"),
            weights=weights,
            max_iterations=max_iterations,
            **options,
        )
    elif output or target or weights:
        raise InputError("--output, --target and --weights need --factors.")
    else:
        of_fit = {
            "--model": model != "2PL",
            "--rotation": rotation != "oblimin",
            "--max-iterations": max_iterations != 2000,
        }
        unused.note("no model is fitted without --factors", of_fit)
        found = jp.parallel_analysis(read(responses), **options)
    common.print_notes(found.notes)
    if common.is_file(output):
        save_bank(found.bank, output, inputs)
        typer.echo(f"Saved the bank to {output}.", err=True)
    typer.echo(dataclasses.replace(found, notes=()).summary())
