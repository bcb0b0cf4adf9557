"""`jaxpsy item-analysis`."""

from typing import Annotated

from typer import Option

import jaxpsy as jp
from jaxpsy.cli import common, people, unused
from jaxpsy.cli import review_flags as flags
from jaxpsy.errors import InputError


@common.with_reading_flags
def item_analysis(
    responses: flags.Responses,
    read: common.Reader,
    output: common.Output = None,
    options: Annotated[
        bool, Option("--options", help="Write a row for each option, in place of each item.")
    ] = False,
    choices: Annotated[
        bool,
        Option("--choices", help="Likewise for keyed items, with omitted and multiple marks."),
    ] = False,
    id: common.Id = None,
    items: flags.Items = None,
    answer_key: flags.AnswerKey = None,
    missing: common.Missing = None,
    codes: flags.Codes = None,
    weights: common.Weights = None,
    sampling_weights: people.SamplingWeights = None,
    cluster: people.Cluster = None,
    strata: people.Strata = None,
) -> None:
    """Write each item's classical statistics, and flag doubtful keys."""
    inputs = [responses, answer_key]
    common.check_table_output(output, inputs)
    if options:
        unused.refuse("--options chooses another table", {"--choices": choices})
    found = jp.item_analysis(
        read(responses),
        sampling_weights=sampling_weights,
        cluster=cluster,
        strata=strata,
        **flags.reading(id, items, answer_key, missing, codes, weights),
    )
    alpha = [f"Cronbach's alpha is {found.alpha:.3f}."] if found.alpha <= 1 else []
    if choices and found.choices.empty:
        raise InputError("--choices needs raw choices and their --answer-key. Or use --options.")
    table = found.choices if choices else found.options if options else found.to_frame()
    flags.finish([*found.notes, *alpha], table, output, inputs)
