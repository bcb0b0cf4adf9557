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
from jaxpsy.api.review.groups import read_groups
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
    table = plain = wide_table(as_table(responses), id, Unheard())
    if groups is not None:
        plain, _ = read_groups(table, groups, reference, Unheard())
    shared = {"id": id, "missing": missing, "weights": weights}
    reading = {"items": items, "answer_key": answer_key, "codes": codes, **shared}
    fit = calibrate(plain, model, **reading)
    # Unlike the bank, this has the items that were set aside, as one with a wrong key may be.
    classical = analysis_of(read_answers(plain, Unheard(), **reading), plain, missing, notes)
    # The calibration has told of the columns and their codes.
    answers = Answers.read(
        fit, table, notes, groups=groups, reference=reference, of_columns=Unheard(), **shared
    )
    return written(fit.bank, fit, answers, level, title, notes, classical)
