"""`jaxpsy score`."""

from functools import partial
from pathlib import Path
from typing import Annotated

import typer
from typer import Option

from jaxpsy.cli import cluster, common, form, people, traits, unused
from jaxpsy.errors import InputError


@common.with_reading_flags
def score(
    bank: Annotated[Path, typer.Argument(help="A saved bank or form, or another program's bank.")],
    read: common.Reader,
    responses: Annotated[
        Path | None, typer.Argument(help="One row a person; - for standard input.")
    ] = None,
    output: common.Output = None,
    method: Annotated[
        str | None,
        Option(
            "--method",
            metavar="METHOD",
            help="EAP by default, or MAP, ML or WLE; with --sum-scores, TCC too.",
        ),
    ] = None,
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
    more_forms: form.MoreForms = None,
    by: form.By = None,
    subscores: form.Subscores = None,
) -> None:
    """Estimate people's abilities with a bank, or issue their scores with a form."""
    from jaxpsy.api.bank.prior import warn_of_distant_prior, warn_of_groups, with_population
    from jaxpsy.api.notes import Notes
    from jaxpsy.api.scoring.batches import Scoring

    inputs = [bank, responses]
    common.check_table_output(output, inputs)
    if sum_scores == (responses is not None):
        raise InputError("Give either a file of responses to score, or --sum-scores.")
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
    if form.is_form(bank):
        of_banks = {
            "--sum-scores": sum_scores,
            "--method": method,
            "--D": D,
            "--model": model,
            "--columns": columns,
            "--attributes": attributes,
            "--lowest-code": lowest_code,
            "--groups": groups,
            "--group": group,
            "--mean": mean,
            "--sd": sd,
            "--seed": seed != 0,
            "--precision": precision != "float64",
            "--scheduler": scheduler,
        }
        unused.refuse("a form fixes how it is scored", of_banks | of_answers)
        assert responses is not None
        form.issue([bank, *(more_forms or ())], by, subscores, responses, read, id, missing, output)
        return
    method = "EAP" if method is None else method
    of_forms = {"--form": more_forms, "--by": by, "--subscores": subscores}
    unused.refuse(f"{bank} is no form, as jaxpsy form makes one", of_forms)
    loaded = common.read_bank(bank, D, model, columns, attributes, lowest_code)
    if groups is not None and (group is not None or sum_scores):
        raise InputError("--groups names a column of the responses. For one group, give --group.")
    loaded, notes = loaded if group is None else loaded.for_group(group), Notes()
    if mean is not None or sd is not None:
        loaded = with_population(loaded, common.population(loaded, mean, sd), notes)
    if responses is None:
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
