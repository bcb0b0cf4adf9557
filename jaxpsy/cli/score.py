"""`jaxpsy score`."""

from functools import partial
from pathlib import Path
from typing import Annotated

import typer
from typer import Option

from jaxpsy.cli import cluster, common, people, traits, unused
from jaxpsy.errors import InputError


@common.with_reading_flags
def score(
    bank: Annotated[Path, typer.Argument(help="A saved bank, or another program's.")],
    read: common.Reader,
    responses: Annotated[
        Path | None, typer.Argument(help="One row a person; - for standard input.")
    ] = None,
    output: common.Output = None,
    method: Annotated[
        str, Option("--method", metavar="METHOD", help="EAP, MAP, ML or WLE.")
    ] = "EAP",
    D: common.BankD = None,
    model: common.BankModel = None,
    columns: common.BankColumns = None,
    attributes: common.BankAttributes = None,
    lowest_code: common.LowestCode = None,
    id: common.Id = None,
    missing: common.Missing = None,
    groups: people.Groups = None,
    group: Annotated[
        str | None,
        Option(
            "--group", metavar="NAME", help="Take everyone as in this one of the bank's groups."
        ),
    ] = None,
    mean: Annotated[float | None, Option(help="The prior's mean, in place of the bank's.")] = None,
    sd: Annotated[
        float | None, Option(help="The prior's standard deviation, in place of the bank's.")
    ] = None,
    integration: traits.Integration = "auto",
    nodes: Annotated[
        int | None,
        Option(
            metavar="N",
            help="Nodes for each trait, or random draws in all; by default as many as needed.",
        ),
    ] = None,
    seed: Annotated[int, Option(metavar="N", help="For random draws and plausible values.")] = 0,
    proposal_mean: traits.ProposalMean = None,
    proposal_sd: traits.ProposalSd = None,
    composite: traits.Composite = None,
    covariances: traits.Covariances = False,
    plausible_values: traits.PlausibleValues = 0,
    sum_scores: Annotated[
        bool,
        Option(
            "--sum-scores", help="Write the table from sum scores to abilities; takes no responses."
        ),
    ] = False,
    parameter_error: Annotated[
        bool, Option("--parameter-error", help="Add the bank's calibration error to each se.")
    ] = False,
    precision: Annotated[
        str, Option(metavar="NAME", help="float64, or float32, which is quicker.")
    ] = "float64",
    scheduler: cluster.Scheduler = None,
) -> None:
    """Estimate people's abilities with a bank."""
    from jaxpsy.api.bank.prior import warn_of_distant_prior, warn_of_groups, with_population
    from jaxpsy.api.notes import Notes
    from jaxpsy.api.scoring.batches import Scoring

    inputs = [bank, responses]
    common.check_table_output(output, inputs)
    if sum_scores == (responses is not None):
        raise InputError("Give either a file of responses to score, or --sum-scores.")
    loaded = common.read_bank(bank, D, model, columns, attributes, lowest_code)
    if groups is not None and (group is not None or sum_scores):
        raise InputError("--groups names a column of the responses. For one group, give --group.")
    loaded, notes = loaded if group is None else loaded.for_group(group), Notes()
    if mean is not None or sd is not None:
        loaded = with_population(loaded, common.population(loaded, mean, sd), notes)
    if responses is None:
        of_answers = {
            "--integration": integration != "auto",
            "--nodes": nodes,
            "--proposal-mean": proposal_mean,
            "--proposal-sd": proposal_sd,
            "--composite": composite,
            "--covariances": covariances,
            "--plausible-values": plausible_values != 0,
            "--parameter-error": parameter_error,
        }
        unused.refuse("--sum-scores scores no answers", of_answers)
        of_reading = {
            "--id": id,
            "--missing": missing,
            "--seed": seed != 0,
            "--precision": precision != "float64",
            "--scheduler": scheduler,
        }
        unused.note(
            "--sum-scores reads no answers", of_reading | unused.reading_flags(read.options)
        )
        warn_of_groups(loaded, notes)
        warn_of_distant_prior(loaded, notes)
        common.emit(loaded.sum_score_table(method), output, inputs)
        common.print_notes(notes)
        return
    proposal = traits.proposal(loaded, proposal_mean, proposal_sd)
    scoring = Scoring.checked(
        loaded, method, integration=integration, nodes=nodes, seed=seed, proposal=proposal,
        precision=precision, parameter_error=parameter_error, groups=groups,
    )  # fmt: skip
    if not plausible_values and scoring.asked.rule not in ("monte-carlo", "sobol"):
        unused.note("nothing is drawn at random", {"--seed": seed != 0})
    if len(loaded.traits) == 1:
        unused.note("the bank has one trait", {"--covariances": covariances})
    as_table = partial(
        traits.score_table,
        composite=composite,
        covariances=covariances,
        draws=plausible_values,
        seed=seed,
    )
    with cluster.connected(scheduler) as client:
        data = read.in_batches(responses, client)
        tables = scoring.each(data, id, common.comma_list(missing), notes, as_table)
        common.emit_batches(tables, output, inputs)
    common.print_notes(notes)
