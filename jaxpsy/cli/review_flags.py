"""The flags that the commands of an item review share."""

from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Argument, Option

from jaxpsy.cli import common

if TYPE_CHECKING:
    import pandas as pd

Responses = Annotated[Path, Argument(help="One row a person; - for standard input.")]
Bank = Annotated[Path, Argument(help="A saved bank.")]
Items = Annotated[
    list[str] | None,
    Option("--items", metavar="COLUMNS", help="The items' columns, such as q1,q2."),
]
AnswerKey = Annotated[
    str | None,
    Option(
        "--answer-key",
        metavar="KEY",
        help="A file with the columns item and key, or the right choices in order, such as BDCA.",
    ),
]
Codes = Annotated[
    str | None,
    Option(
        "--codes", metavar="CODES", help="The responses that mean the categories, lowest first."
    ),
]
Model = Annotated[
    str, Option("--model", metavar="MODEL", help="The items' model, as for calibrate.")
]
Groups = Annotated[
    str | None, Option("--groups", metavar="COLUMN", help="The column of people's groups.")
]
Reference = Annotated[
    str | None,
    Option("--reference", metavar="GROUP", help="The group that the others are compared with."),
]


def reading(
    id: str | None,
    items: list[str] | None,
    answer_key: str | None,
    missing: list[str] | None,
    codes: str | None,
    weights: str | None,
) -> dict[str, Any]:
    """The keywords that say how raw responses are read."""
    lists = {"items": items, "missing": missing, "codes": codes}
    found = {name: common.comma_list(given) for name, given in lists.items()}
    return found | {"id": id, "answer_key": answer_key, "weights": weights}


def finish(
    notes: Iterable[str], table: "pd.DataFrame", output: Path | None, inputs: list[Any]
) -> None:
    """Write the table, and print the notes and a count of its flags."""
    common.print_notes(notes)
    common.emit(table, output, inputs)
    if "flag" in table:
        flagged = table["item"][table["flag"] != ""].nunique()
        typer.echo(f"Flagged {flagged:,} of {table['item'].nunique():,} items.", err=True)
