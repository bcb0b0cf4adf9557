"""What `assemble` and `adaptive` share: content counts and a population."""

import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from jaxpsy.cli import common
from jaxpsy.errors import InputError

if TYPE_CHECKING:
    from jaxpsy.api.bank.bank import Bank

Pool = Annotated[Path, Argument(help="The pool: a saved bank, or another program's.")]
Counts = Annotated[
    list[str] | None,
    Option(metavar="RULES", help="Items by attribute, such as content=algebra:3-5,dok=1:4."),
]
CountsTable = Annotated[
    Path | None,
    Option(metavar="FILE", help="The same as a table of attribute, value, least and most."),
]
Plot = Annotated[Path | None, Option(metavar="FILE", help="Draw to a .png, .svg or .pdf file.")]
Group = Annotated[
    str | None, Option(metavar="NAME", help="Use the population and items of this group.")
]
Mean = Annotated[float | None, Option(help="The population's mean, in place of the bank's.")]
Sd = Annotated[float | None, Option(help="Its standard deviation, in place of the bank's.")]

_COUNT = re.compile(r"([^=]+)=(.+):\s*(?:([0-9]+)|([0-9]*)\s*-\s*([0-9]*))")
_COLUMNS = ["attribute", "value", "least", "most"]


def content_counts(
    texts: list[str] | None, table: Path | None, flag: str = "--counts"
) -> dict[str, dict[str, Any]]:
    """`--counts` and `--counts-table` as `counts=` takes them."""
    rules = [_parsed(text, flag) for text in common.comma_list(texts) or ()]
    counts: dict[str, dict[str, Any]] = {}
    for attribute, value, *limits in rules + ([] if table is None else _read(table)):
        if value in counts.setdefault(attribute, {}):
            raise InputError(f"There are two counts for {attribute} = {value}. Keep one.")
        counts[attribute][value] = limits
    return counts


def for_people(bank: "Bank", group: str | None, mean: float | None, sd: float | None) -> "Bank":
    """The bank under `--group`, `--mean` and `--sd`."""
    from jaxpsy.api.bank.prior import with_population
    from jaxpsy.api.notes import Notes

    bank, notes = bank if group is None else bank.for_group(group), Notes()
    if mean is not None or sd is not None:
        bank = with_population(bank, common.population(bank, mean, sd), notes)
    common.print_notes(notes)
    return bank


def _parsed(text: str, flag: str) -> tuple[Any, ...]:
    if not (found := _COUNT.fullmatch(text)):
        raise InputError(
            f"{flag} takes ATTRIBUTE=VALUE:LEAST-MOST, such as content=algebra:3-5; got {text!r}."
        )
    attribute, value, exact, *ends = found.groups()
    limits = [int(end) if end else None for end in ([exact] * 2 if exact else ends)]
    return attribute.strip(), value.strip(), *limits


def _read(path: Path) -> list[tuple[Any, ...]]:
    from jaxpsy.api.assembly.counts import checked_limits
    from jaxpsy.api.notes import listing, placed
    from jaxpsy.io.cells import cell_text, cell_value, folded

    table = common.Reader({"header": True})(path)
    frame = table.to_frame().rename(columns=folded)
    if not set(_COLUMNS) <= set(frame):
        raise InputError(f"{path} needs the columns {listing(_COLUMNS)}. It has {listing(frame)}.")
    if frame.empty:
        raise InputError(f"{path} has no counts. Add a row for each, or leave out --counts-table.")
    cells, rules = frame[_COLUMNS].astype(object).where(frame[_COLUMNS].notna(), None), []
    for row, (attribute, value, *ends) in enumerate(cells.itertuples(index=False)):
        attribute, value = cell_text(attribute), cell_text(value)
        with placed(table.place(row)):
            if not (attribute and value):
                raise InputError(
                    "A count needs an attribute and a value. Fill in or remove the row."
                )
            limits = checked_limits(list(map(cell_value, ends)), f"{attribute} = {value}")
        rules.append((attribute, value, *limits))
    return rules
