"""What the commands share: the reading flags, list parsing, and where tables and notes go."""

import functools
import inspect
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TypeGuard

import typer

import jaxpsy
from jaxpsy.cli.flags_named import fitted, without_flags
from jaxpsy.errors import DataWarning, InputError

if TYPE_CHECKING:
    import pandas as pd

    from jaxpsy.api.bank.bank import Bank
    from jaxpsy.api.scale.stream import Stream
    from jaxpsy.io.table import Table

Id = Annotated[
    str | None,
    typer.Option("--id", metavar="COLUMN", help="The column of ids, if it isn't evident."),
]
Missing = Annotated[
    list[str] | None,
    typer.Option("--missing", metavar="CODES", help="Codes that mean no answer, such as 9,99."),
]
Weights = Annotated[
    str | None, typer.Option("--weights", metavar="COLUMN", help="The column of case weights.")
]
BankD = Annotated[
    float | None, typer.Option("--D", "-D", help="The bank's D, where its file doesn't record it.")
]
BankModel = Annotated[
    str | None,
    typer.Option("--model", metavar="MODEL", help="For a bank that names none: GRM, GPCM, Rasch."),
]
BankColumns = Annotated[
    list[str] | None,
    typer.Option("--columns", metavar="PAIRS", help="What a bank's columns mean, such as disc=a."),
]
BankAttributes = Annotated[
    list[str] | None,
    typer.Option(
        "--attributes", metavar="COLUMNS", help="A bank's columns that aren't parameters."
    ),
]
LowestCode = Annotated[
    int | None,
    typer.Option(
        "--lowest-code", metavar="N", help="1 if a bank counts from 0 and answers from 1."
    ),
]
Output = Annotated[
    Path | None,
    typer.Option(
        "--output",
        "-o",
        metavar="FILE",
        help="Write to a .csv, .xlsx, .parquet or .json file in place of standard output.",
    ),
]
Pool = Annotated[
    Path | None,
    typer.Option("--pool", metavar="FILE", help="Save the old bank with the new items, as .json."),
]
Label = Annotated[
    str | None, typer.Option("--label", metavar="TEXT", help="What the pool calls this update.")
]

_BLOCK_BYTES = 16 << 20
_READING_FLAGS: dict[str, tuple[type, str, str]] = {
    "delimiter": (str, "CHAR", "What separates cells: one character, tab or space."),
    "encoding": (str, "NAME", "The text's encoding, such as cp1250."),
    "decimal": (str, "CHAR", "The decimal mark: a point or a comma."),
    "header": (bool, "", "Whether the table starts with its columns' names."),
    "skip": (int, "LINES", "The number of lines above the table."),
    "sheet": (str, "SHEET", "The workbook's sheet, by name or number from 1."),
    "long": (str, "PERSON,ITEM,RESPONSE", "The columns of data with one row an answer."),
    "id_width": (int, "N", "Strings of answers: the characters that the id takes."),
    "answers_start": (int, "N", "Strings of answers: the position of the first, from 1."),
    "id_start": (int, "N", "Strings of answers: the position of an id that follows them."),
    "answer_width": (int, "N", "Strings of answers: the characters that each takes."),
}


class Reader:
    """Reads a path, or "-", with the reading flags that the user gave.

    Attributes:
        options: Those flags, as keywords for `read_table` or `read_batches`.
    """

    def __init__(self, options: dict[str, Any]) -> None:
        self.options = options

    def __call__(self, path: "str | Path | Table") -> "Table":
        """The table. Its notes are printed at once, as they may explain a later error."""
        import dataclasses

        from jaxpsy.api.tables import read_table

        table = read_table(path, **self.options)
        print_notes(table.notes)
        return dataclasses.replace(table, notes=())

    def in_batches(self, path: str | Path, client: Any = None) -> "Table | Stream":
        """The same, but a stream if the file is large, or is for this Dask client's cluster.

        A stream's notes are only complete at its end, so they come with the result's.
        """
        from jaxpsy.api.scale.stream import Stream, open_file

        opened = open_file(path, client, **self.options)
        return opened if isinstance(opened, Stream) else Reader({})(opened)


def with_reading_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Put the reading flags in the place of a command's `read: Reader` parameter."""
    signature = inspect.signature(command, eval_str=True)
    own = [parameter for parameter in signature.parameters.values() if parameter.name != "read"]
    parameters = own + [_flag(name, *details) for name, details in _READING_FLAGS.items()]

    @functools.wraps(command)
    def wrapped(**arguments: Any) -> None:
        flags = {name: arguments.pop(name) for name in _READING_FLAGS}
        given = {name: value for name, value in flags.items() if value is not None}
        command(read=Reader(given), **arguments)

    wrapped.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    wrapped.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return wrapped


def _flag(name: str, kind: Any, metavar: str, help: str) -> inspect.Parameter:
    flag = "--" + name.replace("_", "-")
    spelling = f"{flag}/--no-{name}" if kind is bool else flag
    option = typer.Option(spelling, metavar=metavar or None, help=help, show_default=False)
    return inspect.Parameter(
        name,
        inspect.Parameter.KEYWORD_ONLY,
        default=None,
        annotation=Annotated[kind | None, option],
    )


def read_bank(
    path: str | Path,
    D: float | None = None,
    model: str | None = None,
    columns: list[str] | None = None,
    attributes: list[str] | None = None,
    lowest_code: int | None = None,
    steps: Path | None = None,
) -> "Bank":
    """A bank. What its reader warns of is printed, since no result's notes will hold it."""
    of_answers = [
        f"--{no}{name.replace('_', '-')}" for name in _READING_FLAGS for no in ("", "no-")
    ]
    with warnings.catch_warnings(record=True) as caught, without_flags(of_answers):
        warnings.simplefilter("always", DataWarning)
        bank = jaxpsy.read_bank(
            path,
            D=D,
            model=model,
            columns=comma_pairs(columns, "--columns"),
            attributes=comma_list(attributes),
            lowest_code=lowest_code,
            steps=steps,
        )
    print_notes(dict.fromkeys(str(one.message) for one in caught if one.category is DataWarning))
    return bank


def check_pool(
    pool: Path | None, label: str | None, others: Iterable[Path | None], inputs: Iterable[object]
) -> None:
    """Refuse, before the work, what couldn't be saved after it."""
    from jaxpsy.io import check_output

    if pool is None:
        if label is not None:
            raise InputError("--label names an update of a pool. Add --pool, or leave it out.")
        return
    if pool.suffix.lower() != ".json":
        raise InputError(f"Only .json holds a pool's history, so --pool can't be {pool}.")
    if check_output(pool, inputs) in [path.resolve() for path in others if path is not None]:
        raise InputError(f"Two outputs would both go to {pool}. Give each its own file.")


def save_pool(bank: "Bank", path: Path, inputs: Iterable[object]) -> None:
    from jaxpsy.api.bank.files import save_bank

    save_bank(bank, path, inputs)
    typer.echo(f"Saved the pool of {len(bank):,} items to {path}.", err=True)


def population(bank: "Bank", mean: float | None, sd: float | None) -> "jaxpsy.Population":
    """A bank's population, but for `--mean` and `--sd`."""
    if sd is not None and not sd > 0:
        raise InputError(f"--sd must be positive, not {sd:g}.")
    own = bank.population
    cov = own.cov if sd is None else own.correlation * sd**2
    return jaxpsy.Population(own.mean if mean is None else mean, cov=cov)


def comma_list(texts: str | Iterable[str] | None) -> list[str] | None:
    """The entries of a flag such as `a,b`, given once or repeatedly; None if it wasn't given."""
    if not texts:
        return None
    joined = texts if isinstance(texts, str) else ",".join(texts)
    return [entry.strip() for entry in joined.split(",") if entry.strip()]


def comma_numbers(texts: str | Iterable[str] | None, flag: str) -> list[float] | None:
    """The numbers of a flag such as `-1,0,1`; None if it wasn't given."""
    entries = comma_list(texts)
    try:
        return None if entries is None else [float(entry) for entry in entries]
    except ValueError:
        raise InputError(f"{flag} takes numbers separated by commas; got {entries}.") from None


def comma_pairs(texts: str | Iterable[str] | None, flag: str) -> dict[str, str] | None:
    """The pairs of a flag such as `x=0.8,z=0.9`; None if it wasn't given."""
    entries = comma_list(texts)
    if entries is None:
        return None
    pairs: dict[str, str] = {}
    for entry in entries:
        name, _, value = (part.strip() for part in entry.rpartition("="))
        if not (name and value) or name in pairs:
            raise InputError(f"{flag} takes NAME=VALUE, once for each name; got {entry!r}.")
        pairs[name] = value
    return pairs


def print_notes(notes: Iterable[str]) -> None:
    """Print notes to standard error."""
    for note in notes:
        typer.echo(f"Note: {fitted(note)}", err=True)


def check_table_output(output: Path | None, inputs: Iterable[object] = ()) -> None:
    """Refuse, before the work, an output that `emit` would refuse after it."""
    if is_file(output):
        from jaxpsy.io import check_output, table_format

        check_output(str(output), inputs)
        table_format(str(output))


def emit(frame: "pd.DataFrame", output: Path | None, inputs: Iterable[object] = ()) -> None:
    """Write a table to its file, or as CSV to standard output."""
    emit_batches([frame], output, inputs)


def emit_batches(
    frames: "Iterable[pd.DataFrame]", output: Path | None, inputs: Iterable[object] = ()
) -> None:
    """Like `emit`, for one frame after another. If making one fails, nothing is written."""
    from jaxpsy.io.writers import write_batches, write_delimited

    if is_file(output):
        write_batches(frames, str(output), inputs)
        return
    with tempfile.SpooledTemporaryFile(_BLOCK_BYTES) as text:
        write_delimited(frames, text)
        text.seek(0)
        sys.stdout.flush()
        while block := text.read(_BLOCK_BYTES):
            typer.echo(block, nl=False)


def is_file(output: Path | None) -> TypeGuard[Path]:
    """Whether an output is a file, and not standard output."""
    return output is not None and str(output) != "-"
