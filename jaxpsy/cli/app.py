"""The `jaxpsy` command: gathers the commands, and turns bad input into one message."""

import contextlib
import gc
import sys
import warnings
from collections.abc import Sequence
from typing import Annotated

import typer

import jaxpsy
from jaxpsy.cli import thurstonian
from jaxpsy.cli.adaptive import adaptive
from jaxpsy.cli.assemble import assemble
from jaxpsy.cli.bands import bands
from jaxpsy.cli.calibrate import calibrate
from jaxpsy.cli.compare import compare
from jaxpsy.cli.console import prepare_console
from jaxpsy.cli.convert import convert
from jaxpsy.cli.demo import demo
from jaxpsy.cli.dif import dif
from jaxpsy.cli.equate import equate
from jaxpsy.cli.explore import explore
from jaxpsy.cli.fit import item_fit, model_fit, person_fit
from jaxpsy.cli.flags_named import Command
from jaxpsy.cli.form import form
from jaxpsy.cli.item_analysis import item_analysis
from jaxpsy.cli.link import link
from jaxpsy.cli.regress import regress
from jaxpsy.cli.report import report, review
from jaxpsy.cli.run import run as run_programme
from jaxpsy.cli.scale import scale
from jaxpsy.cli.score import score
from jaxpsy.cli.signals import end_on_signals
from jaxpsy.cli.surveys import latent_regression, pool
from jaxpsy.errors import ConvergenceWarning, DataWarning, InputError

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

# In the order of a programme's work.
for _command in (
    *(demo, review, item_analysis, explore, calibrate, item_fit, person_fit, model_fit, compare),
    *(
        dif,
        bands,
        report,
        convert,
        link,
        equate,
        scale,
        assemble,
        form,
        adaptive,
        score,
        run_programme,
    ),
    *(latent_regression, pool, regress),
):
    # Given whole, a summary wraps in the list of commands and isn't cut short.
    app.command(cls=Command, short_help=(_command.__doc__ or "").partition("\n")[0])(_command)
thurstonian.register(app)


def _print_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"jaxpsy {jaxpsy.__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Calibrate, link and score tests. Start with `jaxpsy demo`."""


def run(arguments: Sequence[str] | None = None) -> int:
    """Run one command line, and return its exit code."""
    with warnings.catch_warnings():
        # Commands print a result's notes, which hold these warnings too.
        warnings.simplefilter("ignore", DataWarning)
        warnings.simplefilter("ignore", ConvergenceWarning)
        prepare_console()
        try:
            app(arguments, prog_name="jaxpsy")
        except InputError as error:
            typer.echo(f"Error: {error}", err=True)
            return 2
        except SystemExit as stop:
            return int(stop.code or 0)
    return 0


def main() -> None:
    """The entry point."""
    # Imports and tracing make many lasting objects, which the collector would scan in vain.
    gc.set_threshold(200_000, 50, 100)
    with contextlib.ExitStack() as stack:
        if sys.argv[1:] and {"--help", "--version"}.isdisjoint(sys.argv):  # these need no JAX
            from jaxpsy.api.cache import keeping_all_code

            stack.enter_context(keeping_all_code())
            end_on_signals()
        code = run()
    gc.freeze()
    sys.exit(code)
