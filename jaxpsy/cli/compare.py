"""`jaxpsy compare`."""

from typing import Annotated

from typer import Option

import jaxpsy as jp
from jaxpsy.cli import common
from jaxpsy.cli import review_flags as flags
from jaxpsy.errors import InputError


@common.with_reading_flags
def compare(
    responses: flags.Responses,
    models: Annotated[
        list[str], Option("--models", metavar="MODELS", help="Two or more, such as Rasch,2PL.")
    ],
    read: common.Reader,
    output: common.Output = None,
    id: common.Id = None,
    items: flags.Items = None,
    answer_key: flags.AnswerKey = None,
    missing: common.Missing = None,
    codes: flags.Codes = None,
    weights: common.Weights = None,
) -> None:
    """Calibrate several models, and write their AIC, BIC and likelihood-ratio tests."""
    inputs, names = [responses, answer_key], common.comma_list(models) or []
    common.check_table_output(output, inputs)
    if len(names) < 2:
        raise InputError("--models takes two or more models, such as Rasch,2PL.")
    table, options = read(responses), flags.reading(id, items, answer_key, missing, codes, weights)
    fits = [jp.calibrate(table, name, se=False, **options) for name in names]
    found = jp.compare(*fits)
    notes = dict.fromkeys([*(note for fit in fits for note in fit.notes), *found.notes])
    flags.finish(notes, found.to_frame(), output, inputs)
