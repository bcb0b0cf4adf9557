"""`jaxpsy equate`."""

from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Option

import jaxpsy as jp
from jaxpsy.cli import common, outputs
from jaxpsy.errors import InputError


@common.with_reading_flags
def equate(
    new: Annotated[Path, typer.Argument(help="A row for each person who took the new form.")],
    old: Annotated[Path, typer.Argument(help="The same for the old form.")],
    read: common.Reader,
    output: common.Output = None,
    method: Annotated[
        str,
        Option(
            "--method",
            metavar="METHOD",
            help="mean, linear or equipercentile; with --anchor, tucker, levine, chained-linear, "
            "frequency or chained.",
        ),
    ] = "equipercentile",
    total: Annotated[
        str | None,
        Option(metavar="COLUMN", help="The column of totals, unless it is total, raw or score."),
    ] = None,
    anchor: Annotated[str | None, Option(metavar="COLUMN", help="That of anchor scores.")] = None,
    counts: Annotated[
        str | None, Option(metavar="COLUMN", help="How many people each row stands for.")
    ] = None,
    top: Annotated[
        str | None, Option(metavar="N", help="The highest possible total, or NEW,OLD.")
    ] = None,
    external: Annotated[
        bool, Option("--external", help="The anchor doesn't count towards the totals.")
    ] = False,
    smooth: Annotated[int | None, Option(metavar="DEGREE", help="Smooth log-linearly.")] = None,
    weight: Annotated[float, Option(help="The new group's share of the population.")] = 1.0,
    plot: Annotated[Path | None, Option(metavar="FILE", help="Draw the differences.")] = None,
) -> None:
    """Put a new form's totals on an old form's scale, without IRT."""
    from jaxpsy.api.tables import find_columns

    outputs.check([output], plot, [new, old])
    tables = read(new), read(old)
    kept = [(table, _attempts(table)) for table in tables]

    def columns(name: str | None, flag: str) -> Any:
        return name and [one.numbers(*find_columns(one, [name], flag))[rows] for one, rows in kept]

    tops = [int(x) if x.is_integer() else x for x in common.comma_numbers(top, "--top") or ()]
    found = jp.equate(
        *columns(total or _evident_total(tables[0]), "--total"),
        method=method,  # type: ignore[misc]
        top=tops[0] if len(tops) == 1 else tops or None,  # type: ignore[arg-type]
        anchor=columns(anchor, "--anchor"),
        internal=not external,
        smooth=smooth,
        weight=weight,
        counts=columns(counts, "--counts"),
    )
    common.emit(found.to_frame(), output, [new, old])
    if plot is not None:
        outputs.draw(plot, (6, 4), lambda figure: found.plot(figure.subplots()))
    common.print_notes(found.notes)


def _attempts(table: Any) -> Any:
    """The rows of a form's scores that have a raw score on the whole form."""
    if "status" not in table.names:
        return slice(None)
    status = table.to_frame()["status"]
    others = status.isin(["not_attempted", "incomplete"]).to_numpy()
    if others.any():
        common.print_notes(
            [f"Left out {others.sum():,} rows of {table.source} as not attempted or incomplete."]
        )
    return ~others


def _evident_total(table: Any) -> str:
    usual = [name for name in table.names if name.casefold() in ("total", "raw", "score")]
    candidates = table.names if len(table.names) == 1 else usual
    if len(candidates) != 1:
        raise InputError(
            f"Name the column of totals with --total. {table.source} has {', '.join(table.names)}."
        )
    if counted := [name for name in table.names if name.casefold() in ("n", "count", "frequency")]:
        raise InputError(
            f"{table.source} has a column '{counted[0]}', so its rows may not be people. Name the "
            "columns with --total, and with --counts if a row stands for several."
        )
    return candidates[0]
