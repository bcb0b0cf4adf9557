"""`jaxpsy run`."""

import dataclasses
from pathlib import Path
from typing import Annotated

import typer

import jaxpsy as jp
from jaxpsy.cli import common


def run(
    programme: Annotated[Path, typer.Argument(help="The TOML file with the data and the rules.")],
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="FOLDER", help="In place of the file's own."),
    ] = None,
) -> None:
    """Take a year's responses to its review, bank, form, scores and technical report."""
    done = jp.run(programme, output)
    common.print_notes(done.notes)
    typer.echo(dataclasses.replace(done, notes=()).summary())
