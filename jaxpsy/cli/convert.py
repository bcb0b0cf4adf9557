"""`jaxpsy convert`."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Option

from jaxpsy.cli import common
from jaxpsy.errors import InputError


def convert(
    bank: Annotated[Path, typer.Argument(help="A saved bank, or another program's.")],
    output: Annotated[
        Path,
        Option("--output", "-o", metavar="FILE", help="A .json, .csv, .xlsx or .parquet file."),
    ],
    steps: Annotated[
        Path | None, Option(metavar="FILE", help="For Winsteps's rating scales: its SFILE.")
    ] = None,
    D: common.BankD = None,
    model: common.BankModel = None,
    columns: common.BankColumns = None,
    attributes: common.BankAttributes = None,
    lowest_code: common.LowestCode = None,
) -> None:
    """Save another program's bank as one that every command reads with no flag.

    \b
    jaxpsy convert ifile.txt --steps sfile.txt -o bank.json
    """
    from jaxpsy.api.bank.files import save_bank

    inputs = [bank, steps]
    if not common.is_file(output):
        raise InputError("-o takes a file's name for the bank, such as bank.json.")
    common.check_table_output(output, inputs)
    loaded = common.read_bank(bank, D, model, columns, attributes, lowest_code, steps)
    save_bank(loaded, output, inputs)
    typer.echo(f"Saved the bank to {output}.", err=True)
