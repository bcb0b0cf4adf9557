"""`jp.review`: from raw answers to a report, in one call."""

from collections.abc import Mapping, Sequence
from typing import Any

from jaxpsy.api.bands.ellipsoids import checked_level
from jaxpsy.api.bank.items import Model
from jaxpsy.api.calibration import calibrate
from jaxpsy.api.notes import Notes, Unheard
from jaxpsy.api.report.page import Report, written
from jaxpsy.api.responses.rows import wide_table
from jaxpsy.api.review.answers import Answers
from jaxpsy.api.review.classical import analysis_of, read_answers
from jaxpsy.api.sample.design import SampleOptions
from jaxpsy.api.tables import as_table


def review(
    responses: Any,
    model: Model | Mapping[str, Model] = "2PL",
    *,
    answer_key: Any = None,
    groups: Any = None,
    reference: Any = None,
    level: float = 0.95,
    title: str = "Item review",
    id: str | None = None,
    items: Sequence[str] | None = None,
    missing: Any = None,
    codes: Any = None,
    weights: Any = None,
    sampling_weights: Any = None,
    cluster: Any = None,
    strata: Any = None,
) -> Report:
    """Calibrate a test, and return the `Report` that opens with its items to fix.

    The arguments are those of `jp.calibrate` and `jp.report`. The groups share one calibration,
    and serve the tests for DIF. For priors, several traits and the like, calibrate first and
    pass the result to `jp.report`.

    Examples:
        >>> answers = jp.datasets.lsat7()
        >>> jp.review(answers.assign(item2=1 - answers["item2"])).flags["item2"]
        ('negative slope',)
    """
    level, notes = checked_level(level), Notes()
    table = wide_table(as_table(responses), id, Unheard())
    design = {"sampling_weights": sampling_weights, "cluster": cluster, "strata": strata}
    shared = {"id": id, "missing": missing, "weights": weights}
    reading = {"items": items, "answer_key": answer_key, "codes": codes, **shared}
    # The calibration has no groups, but their column may hold its strata too.
    grouping = SampleOptions(groups=groups, reference=reference)
    in_design = set(grouping.positions(table)) <= set(SampleOptions(**design).positions(table))
    fit = calibrate(
        table if in_design else grouping.removed_from(table), model, **reading, **design
    )
    # The calibration has told of the columns and their codes.
    answers = Answers.read(
        fit, table, notes, groups=groups, reference=reference, of_columns=Unheard(), **shared,
        **design,
    )  # fmt: skip
    # Unlike the bank, this has the items that were set aside, as one with a wrong key may be.
    data = read_answers(answers.table, answers.sampling, Unheard(), **reading)
    classical = analysis_of(data, answers.sampling, answers.table, missing, notes)
    return written(fit.bank, fit, answers, level, title, notes, classical)
