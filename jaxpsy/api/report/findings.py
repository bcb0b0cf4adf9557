"""What is wrong with each item, in plain words, with the gravest first."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxpsy.api.bank.bank import Bank
from jaxpsy.api.calibration import Calibration
from jaxpsy.api.calibration.flags import item_flag
from jaxpsy.api.report.evidence import Evidence
from jaxpsy.api.review.classical import DOUBTFUL_KEY, NEGATIVE, WEAK, WEAK_BELOW, ItemAnalysis
from jaxpsy.api.review.dif_result import DIF
from jaxpsy.api.review.item_fit import ERRATIC, OFF_CURVE
from jaxpsy.api.review.model_fit import ModelFit

NO_ANSWERS, SET_ASIDE, GROUPS, DEPENDENT = "no answers", "set aside", "DIF", "dependent"
_OF_PARAMETERS = {
    "negative slope": "Abler people do worse. Check the key, or whether the item is reversed.",
    "reversed": "Abler people do worse. Check the key, or whether the item is reversed.",
    "runaway slope": "The slope is too steep to be estimated. A prior on a would hold it.",
    "runaway difficulty": "It lies far beyond these people. A prior on b would hold it.",
}
_BACKWARDS = ("negative slope", "reversed")
_GRAVEST_FIRST = (
    DOUBTFUL_KEY, *_BACKWARDS, NEGATIVE, SET_ASIDE, "runaway slope", "runaway difficulty",
    GROUPS, OFF_CURVE, ERRATIC, DEPENDENT, WEAK, NO_ANSWERS,
)  # fmt: skip


class Finding(NamedTuple):
    """A flag, its reason, and the picture that shows it: "options", "curve", "dif" or "pairs"."""

    kind: str
    flag: str
    reason: str
    picture: str = ""
    size: float = 0  # orders the items of one kind, from the largest
    partner: str = ""  # the other item of a dependent pair

    @property
    def rank(self) -> tuple[int, float]:
        return _GRAVEST_FIRST.index(self.kind), -self.size


Found = Iterator[tuple[str, Finding]]


def findings(
    bank: Bank, evidence: Evidence, unanswered: list[str], fit: Calibration | None
) -> dict[str, list[Finding]]:
    """For each item that has any."""
    set_aside = {} if fit is None else fit.set_aside
    every = [
        *_of_parameters(bank, fit),
        *(
            (name, Finding(NO_ANSWERS, NO_ANSWERS, "Nobody in these responses answered it."))
            for name in unanswered
        ),
        *(
            (name, Finding(SET_ASIDE, SET_ASIDE, f"It couldn't be calibrated: {why}.", "options"))
            for name, why in set_aside.items()
        ),
        *(pair for own in evidence.classical.values() for pair in _of_answers(own)),
        *(pair for own in evidence.dif.values() for pair in _of_groups(own)),
        *(_of_fit(evidence.items.to_frame()) if evidence.items else ()),
        *(_of_pairs(evidence.model) if evidence.model else ()),
    ]
    by_item: dict[str, list[Finding]] = {}
    for name, finding in sorted(every, key=lambda pair: pair[1].rank):
        by_item.setdefault(name, []).append(finding)
    by_item = {name: _without_symptoms(own) for name, own in by_item.items()}
    return dict(sorted(by_item.items(), key=lambda pair: pair[1][0].rank))


def _without_symptoms(found: list[Finding]) -> list[Finding]:
    """A low correlation is only a symptom where something else is wrong with the curve.

    But a negative one is the cause of misfit, in a model whose slopes can't turn negative.
    """
    kinds = {one.kind for one in found}
    symptoms = {WEAK} if kinds - {NEGATIVE, WEAK, GROUPS, DEPENDENT} else set()
    if kinds - {NEGATIVE, WEAK, GROUPS, DEPENDENT, OFF_CURVE, ERRATIC}:
        symptoms.add(NEGATIVE)
    if "reversed" in kinds:
        symptoms |= {OFF_CURVE, ERRATIC}
    return [one for one in found if one.kind not in symptoms]


def mostly_weak(analysis: ItemAnalysis) -> bool:
    """As in an adaptive test, where a correlation says nothing against any one item."""
    flags = analysis.to_frame()["flag"]
    return bool(flags.isin([NEGATIVE, WEAK]).mean() > 0.5)


def _of_parameters(bank: Bank, fit: Calibration | None) -> Found:
    """A calibration has also seen which items its answers show to be reversed."""
    flags = {} if fit is None else fit.flags
    for item in bank:
        flag = flags[item.name] if flags.get(item.name) in _BACKWARDS else item_flag(item, bank)
        if flag:
            yield item.name, Finding(flag, flag, _OF_PARAMETERS[flag], "curve")


def _of_answers(analysis: ItemAnalysis) -> Found:
    spared = mostly_weak(analysis)
    for name, r, flag in analysis.to_frame()[["item", "item_rest", "flag"]].to_numpy():
        if name in analysis.likely_keys:
            yield name, Finding(DOUBTFUL_KEY, flag, _against_the_key(analysis, name), "options")
        elif flag == NEGATIVE and not spared:
            reason = (
                f"People who do well on the other items do no better on this one, or worse: the "
                f"correlation is {r:.2f}. Check the key, or whether the item is reversed."
            )
            yield name, Finding(NEGATIVE, flag, reason, "options", -r)
        elif flag == WEAK and not spared:
            reason = (
                f"It hardly tells abler people from weaker ones: its correlation with the other "
                f"items is {r:.3f}, below {WEAK_BELOW:g}. Rewrite it, or drop it."
            )
            yield name, Finding(WEAK, flag, reason, "options", -r)


def _against_the_key(analysis: ItemAnalysis, name: str) -> str:
    own, rival = analysis.options[analysis.options["item"] == name], analysis.likely_keys[name]
    levels = analysis._by_level[name]
    ends = levels[~np.isnan(levels).any(axis=1)][[0, -1]]
    low, high = ends[:, (own["option"] == rival).to_numpy()].sum(axis=1)
    key_low, key_high = ends[:, own["key"].to_numpy()].sum(axis=1)
    key = " or ".join(own["option"][own["key"]])
    return (
        f"Abler people turn to option {rival}, though the key is {key}. From the weakest people to "
        f"the ablest, the share who choose {rival} goes from {low:.0%} to {high:.0%}, and the "
        f"key's from {key_low:.0%} to {key_high:.0%}. Check the key, and score the item again."
    )


def _of_fit(table: Any) -> Found:
    for row in table.itertuples():
        if row.flag == OFF_CURVE:
            reason = (
                f"The observed proportions stray from the curve, by about {100 * row.rmsd:.0f} "
                "percentage points, which is more than chance."
                if row.rmsd > 0
                else "Its answers don't rise with the sum score in the way that the model says."
            ) + " Check the key and the model."
            picture, size = ("curve", row.rmsd) if row.rmsd > 0 else ("options", row.s_x2 / row.df)
            yield row.item, Finding(OFF_CURVE, OFF_CURVE, reason, picture, size)
        elif row.flag == ERRATIC:
            reason = (
                f"The answers vary {row.infit - 1:.0%} more than the model expects. Check whether "
                "the item is ambiguous, or measures something else."
            )
            yield row.item, Finding(ERRATIC, ERRATIC, reason, "curve", row.infit)


def _of_groups(dif: DIF) -> Found:
    for row in dif.to_frame().query("flag != ''").itertuples():
        size, direction = abs(row.difference), "less" if row.difference < 0 else "more"
        gap = f"{size:.2f} of a point {direction} than"
        if row.flag.startswith("another slope"):
            gap = f"more at some abilities and less at others, by {row.effect:.2f} of a point, than"
        reason = (
            f"People in group {row.group} score {gap} equally able people in group "
            f"{dif.reference}. Check whether its content or wording favours either."
        )
        picture = "dif" if dif.method == "likelihood-ratio" else ""
        yield row.item, Finding(GROUPS, row.flag, reason, picture, row.effect)


def _of_pairs(model: ModelFit) -> Found:
    """The later item of a pair takes the flag, and only for its closest partner."""
    for first, later, q3, excess in model.dependent.drop_duplicates("other").to_numpy():
        reason = (
            f"Answers to it and to {first} go together beyond what ability explains (Q3 is "
            f"{q3:.2f}). Check whether one repeats the other or gives it away."
        )
        yield later, Finding(DEPENDENT, f"depends on {first}", reason, "pairs", excess, first)
