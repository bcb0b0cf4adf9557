"""`jp.dif`: whether items work alike in different groups."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from jaxpsy.api.bank.items import Model
from jaxpsy.api.calibration.specification import Specification
from jaxpsy.api.notes import Notes, Unheard, choose
from jaxpsy.api.precision import in_float64
from jaxpsy.api.responses.doubts import warn_of_sampling_weights
from jaxpsy.api.responses.rows import wide_table
from jaxpsy.api.review.classical import read_answers, whole
from jaxpsy.api.review.dif_design import Design
from jaxpsy.api.review.dif_methods import Columns, Found, likelihood_ratio, mantel_haenszel
from jaxpsy.api.review.dif_result import DIF
from jaxpsy.api.review.sampling import read_sampling
from jaxpsy.api.sample.design import SampleOptions
from jaxpsy.api.scale.threads import one_blas_thread
from jaxpsy.api.tables import as_table
from jaxpsy.api.unused import warn_unused
from jaxpsy.core.review.multiple_tests import ADJUSTMENTS, adjusted
from jaxpsy.deferred import pd
from jaxpsy.errors import InputError
from jaxpsy.io.cells import is_several

METHODS = ("likelihood-ratio", "mantel-haenszel")
_LEAST_EFFECT = 0.05
_ORDER = (
    "chi_square df p p_adjusted design_effect effect flag odds_ratio delta ets_class "
    "difference note"
)


class Rule(NamedTuple):
    """What a flag needs."""

    alpha: float = 0.05
    adjust: str = ADJUSTMENTS[0]
    min_effect: float | None = None
    min_class: str = "B"

    def flagged(self, columns: Columns, ranges: np.ndarray) -> np.ndarray:
        significant = adjusted(columns["p"], self.adjust) < self.alpha
        if "ets_class" in columns and self.min_effect is None:
            return significant & (columns["ets_class"] >= self.min_class)
        least = _LEAST_EFFECT if self.min_effect is None else self.min_effect
        return significant & (columns["effect"] >= least * ranges)


def dif(
    responses: Any,
    groups: Any,
    *,
    model: Model | Mapping[str, Model] = "2PL",
    method: str = "likelihood-ratio",
    reference: Any = None,
    anchors: str | Sequence[str] = "auto",
    alpha: float = 0.05,
    min_effect: float | None = None,
    min_class: str = "B",
    adjust: str = "benjamini-hochberg",
    id: str | None = None,
    items: Sequence[str] | None = None,
    answer_key: Any = None,
    missing: Any = None,
    codes: Any = None,
    weights: Any = None,
    sampling_weights: Any = None,
    cluster: Any = None,
    strata: Any = None,
) -> DIF:
    """A test and an effect size for each item, in each group against the reference.

    The arguments from `id` on are those of `jp.calibrate`. With `sampling_weights`, `cluster` or
    `strata`, the tests and the curves' bands follow the survey's design.

    Args:
        responses: A path, a frame or an array, with one row a person.
        groups: A column's name, or one label a person.
        model: The items' model, or a dict of them by item. Mantel-Haenszel needs none.
        method: "likelihood-ratio" or "mantel-haenszel".
        reference: The group that the others are compared with; by default the first in sorted
            order.
        anchors: The items taken to be free of DIF: "auto" finds them, "others" takes every item
            but the one tested, and a list names them.
        alpha: A flag needs an adjusted p-value below this.
        min_effect: It also needs an effect of this much for each point of the item's range; by
            default 0.05. For Mantel-Haenszel it replaces `min_class`.
        min_class: The lowest ETS class that Mantel-Haenszel flags: "A", "B" or "C".
        adjust: How p-values allow for the number of tests: "benjamini-hochberg", "holm" or "none".

    Returns:
        A `DIF`, with the tests in `to_frame()`, and the groups' differences in `curves()`.

    Examples:
        >>> answers = jp.datasets.lsat7()
        >>> halves = ["odd", "even"] * 500
        >>> found = jp.dif(answers, halves)
        >>> found.reference, set(found.to_frame()["flag"])
        ('even', {''})
    """
    notes, method = Notes(), choose("method", method, METHODS)
    rule = _checked_rule(alpha, adjust, min_effect, min_class)
    if method == METHODS[0] or min_effect is not None:
        reason = "only Mantel-Haenszel without min_effect= (--min-effect) flags by ETS class"
        warn_unused(notes, reason, {"min_class= (--min-class)": rule.min_class != "B"})
    if method != METHODS[0]:
        warn_unused(notes, "Mantel-Haenszel needs no model", {"model= (--model)": model != "2PL"})
    spec = Specification.checked(model, 1.0, None, None, 1, None)
    table = wide_table(as_table(responses), id, Unheard())
    options = SampleOptions(
        groups=groups, reference=reference, weights=weights, sampling_weights=sampling_weights,
        cluster=cluster, strata=strata,
    )  # fmt: skip
    table, members, sampling = read_sampling(table, options, notes)
    if members is None:
        raise InputError("DIF needs groups: give a column's name, or one label for each person.")
    data = read_answers(
        table, sampling, notes, spec if method == METHODS[0] else None, id=id, items=items,
        answer_key=answer_key, missing=missing, codes=codes, weights=weights,
    )  # fmt: skip
    if weights is not None and method != METHODS[0]:  # the other's calibration warns by itself
        warn_of_sampling_weights(sampling.weights, data.codings, notes)
    design = Design(data, members, sampling, notes)
    chosen: Any = (
        design.chosen(anchors)
        if is_several(anchors)
        else choose("anchors", anchors, ("auto", "others"))
    )
    models = {name: spec.model_of(name) for name in data.items} if method == METHODS[0] else None
    return dif_of(design, models, chosen, rule, notes)


@in_float64
def dif_of(
    design: Design,
    models: Mapping[str, Model] | None,
    anchors: str | np.ndarray,
    rule: Rule,
    notes: Notes,
) -> DIF:
    """By the likelihood ratio where there are models, and otherwise by Mantel-Haenszel."""

    def flagged(columns: Columns) -> np.ndarray:
        return rule.flagged(columns, design.ranges)

    with one_blas_thread():
        if models is None:
            found = mantel_haenszel(design, anchors, flagged, notes)
        else:
            found = likelihood_ratio(design, anchors, models, notes)
    columns, names = found.columns, np.array(list(map(str, design.names)), object)[:, None]
    if design.sampling.units is None:
        del columns["design_effect"]
    if not design.sampling.testable:
        columns["p"] = np.full_like(columns["p"], np.nan)
        if "ets_class" in columns:  # which rests on the test
            columns["ets_class"] = np.full_like(columns["ets_class"], "")
    # Where the curves cross, the mean difference is a small part of the mean absolute one.
    crossing = abs(columns["difference"]) < columns["effect"] / 2
    words = np.select(
        [crossing, columns["difference"] < 0], ["another slope in ", "harder for "], "easier for "
    )
    columns = columns | {
        "p_adjusted": adjusted(columns["p"], rule.adjust),
        "flag": np.where(flagged(columns) & ~design.reversed, words.astype(object) + names, ""),
        "note": design.reasons,
    }
    table: dict[str, Any] = {
        "item": np.repeat(design.items, len(names) - 1),
        "group": design.names[1:] * len(design.items),
        **{name: columns[name][1:].T.ravel() for name in _ORDER.split() if name in columns},
    }
    if not np.isnan(table["df"]).any():
        table["df"] = np.asarray(table["df"], int)
    return DIF(
        method=METHODS[models is None],
        reference=design.names[0],
        anchors=tuple(name for name, kept in zip(design.items, found.anchors, strict=True) if kept),
        populations=_populations(design, found),
        notes=tuple(dict.fromkeys(notes)),
        _table=pd.DataFrame(table),
        _models=found.models,
    )


def _populations(design: Design, found: Found) -> pd.DataFrame:
    table = pd.DataFrame({"group": design.names, "people": whole(design.people)})
    if (models := found.models) is not None:
        _, normals = models.refits.problem.unpack(models.base.vector)
        table["mean"] = pd.Series(normals.means[:, 0], models.groups)
        table["sd"] = pd.Series(normals.cov[:, 0, 0] ** 0.5, models.groups)
    return table


def _checked_rule(alpha: Any, adjust: Any, min_effect: Any, min_class: Any) -> Rule:
    if not isinstance(alpha, Real) or not 0 < float(alpha) <= 1:
        raise InputError(f"alpha (--alpha) must lie between 0 and 1, such as 0.05; got {alpha!r}.")
    if min_effect is not None and not (
        isinstance(min_effect, Real) and 0 <= float(min_effect) <= 1
    ):
        raise InputError(
            "min_effect (--min-effect) is a share of an item's range, from 0 to 1, such as 0.05; "
            f"got {min_effect!r}."
        )
    adjust, min_class = choose("adjust", adjust, ADJUSTMENTS), choose("min_class", min_class, "ABC")
    return Rule(float(alpha), adjust, None if min_effect is None else float(min_effect), min_class)
