"""`jp.review`: from raw answers to a report, in one call."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from jaxpsy.api.bands.ellipsoids import checked_level
from jaxpsy.api.bank.bank import Bank
from jaxpsy.api.bank.items import Model
from jaxpsy.api.calibration import Calibration
from jaxpsy.api.calibration.item_map import ItemMap
from jaxpsy.api.notes import Notes, Unheard
from jaxpsy.api.report.page import Report, written
from jaxpsy.api.responses.rows import wide_table
from jaxpsy.api.review.answers import Answers
from jaxpsy.api.review.classical import analysis_of, read_answers
from jaxpsy.api.review.inner_calibration import calibrate_within, for_review
from jaxpsy.api.sample.design import SampleOptions
from jaxpsy.api.tables import as_table


def review(
    responses: Any,
    model: Model | Mapping[str, Model] = "2PL",
    *,
    answer_key: Any = None,
    item_map: Any = None,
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
    and serve the tests for DIF. An `item_map`'s attributes are shown on the items' cards. For
    priors, several traits and the like, calibrate first and pass the result to `jp.report`.

    Examples:
        >>> answers = jp.datasets.lsat7()
        >>> jp.review(answers.assign(item2=1 - answers["item2"])).flags["item2"]
        ('negative slope',)
    """
    level, notes = checked_level(level), Notes()
    table = wide_table(as_table(responses), id, Unheard())
    if (about_items := ItemMap.of(item_map, answer_key)) is not None:
        answer_key = about_items.key(answer_key)
        item_map = about_items.table if about_items.explicit else None
    design = {"sampling_weights": sampling_weights, "cluster": cluster, "strata": strata}
    shared = {"id": id, "missing": missing, "weights": weights}
    reading = {"items": items, "answer_key": answer_key, "codes": codes, **shared}
    # The calibration has no groups, but their column may hold its strata too.
    grouping = SampleOptions(groups=groups, reference=reference)
    in_design = set(grouping.positions(table)) <= set(SampleOptions(**design).positions(table))
    responses = table if in_design else grouping.removed_from(table)
    fit = calibrate_within(for_review, responses, model, item_map=item_map, **reading, **design)
    # The calibration has told of the columns and their codes.
    answers = Answers.read(
        fit, table, notes, groups=groups, reference=reference, of_columns=Unheard(), **shared,
        **design,
    )  # fmt: skip
    # Unlike the bank, this has the items that were set aside, as one with a wrong key may be.
    data = read_answers(answers.table, answers.sampling, Unheard(), **reading)
    classical = analysis_of(data, answers.sampling, answers.table, missing, notes)
    set_aside = _attributes_set_aside(fit, about_items)
    return written(fit.bank, fit, answers, level, title, notes, classical, set_aside)


def _attributes_set_aside(
    fit: Calibration, about_items: ItemMap | None
) -> dict[str, Mapping[str, Any]]:
    """Items that the bank lacks have cards too, so stand-ins are matched to the map."""
    if about_items is None or not fit.set_aside:
        return {}
    stand_ins = [replace(fit.bank.items[0], name=name, attributes={}) for name in fit.set_aside]
    bank = about_items.carried_into(Bank((*fit.bank, *stand_ins)), [], Unheard())
    return {name: bank[name].attributes for name in fit.set_aside}
