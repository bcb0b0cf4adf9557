"""`jaxpsy latent-regression` and `jaxpsy pool`."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

import jaxpsy as jp
from jaxpsy.cli import common, people
from jaxpsy.cli.cluster import Scheduler, connected
from jaxpsy.cli.flags_named import fitted


@common.with_reading_flags
def latent_regression(
    formula: Annotated[str, Argument(help="The predictors, such as '~ female + hisei'.")],
    bank: Annotated[Path, Argument(help="A saved bank, or another program's.")],
    responses: Annotated[Path, Argument(help="Answers and predictors; - for standard input.")],
    read: common.Reader,
    output: common.Output = None,
    sampling_weights: people.SamplingWeights = None,
    cluster: people.Cluster = None,
    strata: people.Strata = None,
    replicate_weights: people.ReplicateWeights = None,
    replicate_method: people.ReplicateMethod = None,
    fay: people.Fay = 0.0,
    groups: Annotated[
        str | None,
        Option(metavar="COLUMN", help="The column of groups, where the bank's items differ."),
    ] = None,
    plausible_values: people.PlausibleValues = 0,
    values: people.Values = None,
    seed: people.Seed = 0,
    plot: people.Plot = None,
    D: common.BankD = None,
    model: common.BankModel = None,
    columns: common.BankColumns = None,
    attributes: common.BankAttributes = None,
    lowest_code: common.LowestCode = None,
    id: common.Id = None,
    missing: common.Missing = None,
    se: Annotated[bool, Option(help="Work out standard errors.")] = True,
    integration: Annotated[
        str, Option(metavar="RULE", help="For several traits: auto, grid or ep.")
    ] = "auto",
    max_iterations: Annotated[
        int, Option(metavar="N", help="The most passes over the data.")
    ] = 2000,
    scheduler: Scheduler = None,
) -> None:
    """Regress ability on predictors, with a bank's items held.

    The coefficients go to standard output as a table, and the summary to standard error.
    """
    inputs = [bank, responses]
    about_people = people.Outputs(plausible_values, values, seed, plot, inputs)
    about_people.check(output)
    replicates = people.replicates(replicate_weights, replicate_method, fay)
    loaded = common.read_bank(bank, D, model, columns, attributes, lowest_code)
    with connected(scheduler) as client:
        fit = jp.latent_regression(
            formula,
            loaded,
            read.in_batches(responses, client),
            sampling_weights=sampling_weights,
            cluster=cluster,
            strata=strata,
            replicate_weights=replicates,
            groups=groups,
            id=id,
            missing=common.comma_list(missing),
            se=se,
            integration=integration,
            max_iterations=max_iterations,
        )
        about_people.write(fit)
    typer.echo(fitted(fit.summary()), err=True)
    common.emit(fit.to_frame(), output, inputs)


def pool(
    tables: Annotated[
        list[Path], Argument(help="A table for each plausible value, with term, coef and se.")
    ],
    output: common.Output = None,
) -> None:
    """Combine the tables that regress wrote for several plausible values, by Rubin's rules."""
    common.check_table_output(output, tables)
    pooled = jp.pool(tables)
    typer.echo(fitted(pooled.summary()), err=True)
    common.emit(pooled.to_frame(), output, tables)
