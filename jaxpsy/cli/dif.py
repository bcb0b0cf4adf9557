"""`jaxpsy dif`."""

from typing import Annotated

from typer import Option

import jaxpsy as jp
from jaxpsy.cli import common, people
from jaxpsy.cli import review_flags as flags
from jaxpsy.cli.traits import by_item


@common.with_reading_flags
def dif(
    responses: flags.Responses,
    groups: Annotated[
        str, Option("--groups", metavar="COLUMN", help="The column of people's groups.")
    ],
    read: common.Reader,
    output: common.Output = None,
    model: flags.Model = "2PL",
    method: Annotated[
        str, Option(metavar="NAME", help="likelihood-ratio or mantel-haenszel.")
    ] = "likelihood-ratio",
    reference: flags.Reference = None,
    anchors: Annotated[
        str, Option(metavar="ITEMS", help="auto, others, or items such as q1,q2.")
    ] = "auto",
    alpha: Annotated[float, Option(help="A flag needs an adjusted p-value below this.")] = 0.05,
    min_effect: Annotated[
        float | None,
        Option(
            help="It also needs this effect for each point of the item's range; 0.05 by default."
        ),
    ] = None,
    min_class: Annotated[
        str, Option(metavar="CLASS", help="The lowest ETS class that Mantel-Haenszel flags.")
    ] = "B",
    adjust: Annotated[
        str, Option(metavar="NAME", help="Of the p-values: benjamini-hochberg, holm or none.")
    ] = "benjamini-hochberg",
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
    """Test whether items work alike in different groups."""
    inputs = [responses, model, answer_key]
    common.check_table_output(output, inputs)
    found = jp.dif(
        read(responses),
        groups,
        model=by_item(model, "--model", "model") or model,
        method=method,
        reference=reference,
        anchors=anchors
        if anchors.lower() in ("auto", "others")
        else common.comma_list(anchors) or [],
        alpha=alpha,
        min_effect=min_effect,
        min_class=min_class,
        adjust=adjust,
        sampling_weights=sampling_weights,
        cluster=cluster,
        strata=strata,
        **flags.reading(id, items, answer_key, missing, codes, weights),
    )
    scale = f"The reference is {found.reference}, and {len(found.anchors):,} items are anchors."
    flags.finish([*found.notes, scale], found.to_frame(), output, inputs)
