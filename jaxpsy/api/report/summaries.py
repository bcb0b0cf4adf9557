"""The figures at the head of an item's card: its answers, its score and its DIF class."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxpsy.api.bank.items import Item, family
from jaxpsy.api.report.evidence import Evidence
from jaxpsy.api.report.sections import count
from jaxpsy.api.results import show
from jaxpsy.api.review.answers import Answers
from jaxpsy.api.review.classical import ItemAnalysis
from jaxpsy.api.review.dif_result import DIF

_LONGEST_ATTRIBUTE = 200


def answers_and_shares(
    item: Item, column: int, answers: Answers | None
) -> tuple[float, np.ndarray]:
    """How many answered, and the share in each category. NaN without responses."""
    counts, people = np.zeros(item.categories), 0.0
    if answers is None:
        return math.nan, counts * math.nan
    for rows, sample in answers.parts:
        own = sample.values[:, column]
        counts += np.bincount(own + 1, sample.weights, item.categories + 1)[1:]
        people += answers.sampling.heads[rows] @ (own >= 0)
    return count(people), counts / (counts.sum() or math.nan)


def summaries(answers: Answers | None, evidence: Evidence) -> dict[str, list[str]]:
    """A few phrases for each item, and for those that were set aside."""
    if answers is None:
        return {}
    found = {}
    for column, item in enumerate(answers.bank):
        people, shares = answers_and_shares(item, column, answers)
        found[item.name] = [_answers(people), *(_score(item, shares) if people else ())]
    for analysis in evidence.classical.values():
        for name, people, mean in analysis.to_frame()[["item", "answers", "mean"]].to_numpy():
            if name not in found:
                score = _score_set_aside(analysis, name, mean) if people else []
                found[name] = [_answers(count(people)), *score]
    if answers.groups is not None:
        classes = {name: text for dif in evidence.classes for name, text in _classes(dif).items()}
        for name, phrases in found.items():
            phrases.append(classes.get(name, "no DIF class"))
    return found


def _answers(people: float) -> str:
    return f"{show(people)} answer{'s' * (people != 1)}"


def _score(item: Item, shares: np.ndarray) -> list[str]:
    """Categories that have neither an order nor a key have no score."""
    if max(item.scores) == 1 or item.key is not None:
        return [_right(shares @ item.scores)]
    if not family(item.model).ordered:
        return []
    return [f"mean score {shares @ item.worth:.2f} out of {max(item.worth):g}"]


def _score_set_aside(analysis: ItemAnalysis, name: str, mean: float) -> list[str]:
    own = analysis.options[analysis.options["item"] == name]
    if own["key"].any() or set(own["option"]) <= {"0", "1"}:
        return [_right(mean)]
    return [f"mean response {mean:.2f}"]


def _right(share: float) -> str:
    """Only all is 100%, and only none is 0%."""
    rounds_off = 0 < share < 0.005 or 0.995 <= share < 1
    return f"{np.clip(share, 0.001, 0.999):.1%} right" if rounds_off else f"{share:.0%} right"


def _classes(dif: DIF) -> dict[str, str]:
    """Each item's worst class over the groups; of two alike, that with the larger difference."""
    table = dif.to_frame().query("ets_class != '' and note == ''")
    worst = table.sort_values(["ets_class", "effect"], kind="stable").groupby("item").tail(1)
    found = {}
    for row in worst.itertuples():
        way = "harder" if row.difference < 0 else "easier"
        whom = f"{way} for {row.group} than for {dif.reference}"
        if row.ets_class == "A":
            whom = f"{row.group} against {dif.reference}"
        found[row.item] = f"DIF class {row.ets_class} ({whom})"
    return found


def attribute_texts(attributes: Mapping[str, Any]) -> dict[str, str]:
    """Those that have a value, as they were written. A whole passage is cut short."""
    texts = {name: _text(value) for name, value in attributes.items()}
    return {
        name: text if len(text) <= _LONGEST_ATTRIBUTE else text[:_LONGEST_ATTRIBUTE] + "…"
        for name, text in texts.items()
        if text
    }


def _text(value: Any) -> str:
    if isinstance(value, float):
        return "" if math.isnan(value) else f"{value:.15g}"
    return "" if value is None else str(value)
