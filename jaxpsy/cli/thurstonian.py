"""`jaxpsy thurstonian fit`, `score` and `information`."""

from pathlib import Path
from typing import Annotated

import typer

from jaxpsy.cli import cluster, common
from jaxpsy.cli.flags_named import Command
from jaxpsy.errors import InputError

Responses = Annotated[str, typer.Argument(help="A file with a row for each person, or -.")]
Ignore = Annotated[
    list[str] | None, typer.Option(metavar="COLUMNS", help="Columns that aren't responses.")
]
Likert = Annotated[
    str | None, typer.Option(metavar="FILE", help="The same people's ratings of Likert items.")
]
SavedModel = Annotated[Path, typer.Argument(help="A model that `fit` saved.")]
_FORMAT = "most-least, ranks, order or pairs."
_METHOD = (
    "EAP (recommended) or MAP by the exact likelihood, or pairwise. The default is pairwise, and "
    "MAP with --likert."
)
_RANK_ONE = "Whether rank 1, or an order's first place, is the most or the least preferred."


def register(app: typer.Typer) -> None:
    """Add the commands."""
    group = typer.Typer(no_args_is_help=True, rich_markup_mode=None)
    for command in (fit, score, information):
        group.command(cls=Command)(command)
    app.add_typer(group, name="thurstonian", help="Fit and score forced-choice questionnaires.")


@common.with_reading_flags
def fit(
    responses: Responses,
    design: Annotated[str, typer.Argument(help="A file of block, item, trait and keyed.")],
    read: common.Reader,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="FILE", help="Save the model to a .json file."),
    ] = None,
    format: Annotated[str, typer.Option(metavar="NAME", help=_FORMAT)] = "most-least",
    rank_one: Annotated[str, typer.Option(metavar="most|least", help=_RANK_ONE)] = "most",
    id: common.Id = None,
    missing: common.Missing = None,
    ignore: Ignore = None,
    se: Annotated[bool, typer.Option(help="Compute standard errors and the chi-square.")] = True,
    fixed_loadings: Annotated[
        list[str] | None, typer.Option(metavar="ITEM=VALUE", help="Loadings to hold.")
    ] = None,
    starts: Annotated[int, typer.Option(help="How many starting values to try.")] = 8,
    max_iterations: Annotated[int, typer.Option(help="The most steps from each start.")] = 5000,
    seed: Annotated[int, typer.Option(help="For the starts and a large chi-square.")] = 0,
    likert: Likert = None,
    likert_design: Annotated[
        str | None,
        typer.Option(metavar="FILE", help="Item, trait and keyed of Likert items in no block."),
    ] = None,
    groups: Annotated[
        str | None,
        typer.Option(metavar="COLUMN", help="Estimate each group's traits, and test invariance."),
    ] = None,
    reference: Annotated[
        str | None,
        typer.Option(metavar="GROUP", help="The group that sets the scale; else the largest."),
    ] = None,
) -> None:
    """Fit a Thurstonian IRT model by ULSMV, and print it."""
    from dataclasses import replace

    from jaxpsy import thurstonian
    from jaxpsy.api.thurstonian import files
    from jaxpsy.io import check_output

    if output is not None:
        files.require_json(output)
        check_output(output, [path for path in (responses, design, likert, likert_design) if path])
    model = thurstonian.fit(
        read(responses), design, format, id=id, se=se, rank_one=rank_one,
        missing=common.comma_list(missing), ignore=common.comma_list(ignore),
        fixed_loadings=_numbers(fixed_loadings, "--fixed-loadings", "ITEM"), starts=starts,
        seed=seed, max_iterations=max_iterations, likert=likert, likert_design=likert_design,
        groups=groups, reference=reference,
    )  # fmt: skip
    if output is not None:
        model.save(output)
    typer.echo(replace(model, notes=()).summary())
    common.print_notes(model.notes)


def _numbers(flags: list[str] | None, flag: str, name: str) -> dict[str, float]:
    given = common.comma_pairs(flags, flag) or {}
    try:
        return {item: float(value) for item, value in given.items()}
    except ValueError:
        raise InputError(f"{flag} takes {name}=NUMBER; got {flags}.") from None


@common.with_reading_flags
def score(
    model: SavedModel,
    responses: Responses,
    read: common.Reader,
    output: common.Output = None,
    format: Annotated[
        str | None, typer.Option(metavar="NAME", help=f"{_FORMAT} The fit's by default.")
    ] = None,
    rank_one: Annotated[str | None, typer.Option(metavar="most|least", help=_RANK_ONE)] = None,
    id: common.Id = None,
    missing: common.Missing = None,
    ignore: Ignore = None,
    method: Annotated[str | None, typer.Option(metavar="NAME", help=_METHOD)] = None,
    likert: Likert = None,
    groups: Annotated[
        str | None,
        typer.Option(metavar="COLUMN", help="Score each person under their group's distribution."),
    ] = None,
    pairwise_se: Annotated[
        bool, typer.Option("--pairwise-se", help="Add the standard errors that Mplus gives.")
    ] = False,
    directional: Annotated[
        bool, typer.Option("--directional", help="Add the directional standard errors.")
    ] = False,
    scheduler: cluster.Scheduler = None,
) -> None:
    """Write each person's scores and their standard errors."""
    from jaxpsy import thurstonian

    inputs = [path for path in (model, responses, likert) if path]
    common.check_table_output(output, inputs)
    if likert is not None and scheduler is not None:
        raise InputError("Ratings are matched to the blocks in memory, so leave out --scheduler.")
    with cluster.connected(scheduler) as client:
        scores = thurstonian.load(model).score(
            read(responses) if likert else read.in_batches(responses, client), format, id=id,
            rank_one=rank_one, missing=common.comma_list(missing),
            ignore=common.comma_list(ignore), method=method, likert=likert, groups=groups,
        )  # fmt: skip
    common.emit(scores.to_frame(directional=directional, pairwise=pairwise_se), output, inputs)
    common.print_notes(scores.notes)
    if (reliability := scores.reliability.dropna()).size:
        figures = ", ".join(f"{trait} {value:.2f}" for trait, value in reliability.items())
        typer.echo(f"Empirical reliability: {figures}", err=True)


def information(
    model: SavedModel,
    output: common.Output = None,
    format: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="most-least, most or ranks. The fit's by default."),
    ] = None,
    theta: Annotated[
        list[str] | None,
        typer.Option(metavar="TRAIT=LEVEL", help="At these levels, not over the population."),
    ] = None,
    seed: Annotated[int, typer.Option(help="For the simulated answers.")] = 0,
) -> None:
    """Write each block's information about each trait, to see which blocks to replace."""
    from jaxpsy import thurstonian

    common.check_table_output(output, [model])
    levels = _numbers(theta, "--theta", "TRAIT") or None
    found = thurstonian.load(model).block_information(levels, format, seed=seed)
    common.emit(found.to_frame(), output, [model])
    typer.echo(f"The blocks that add least: {', '.join(found.weakest.index[:3])}", err=True)
