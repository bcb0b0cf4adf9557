"""Answers that can be coded, but perhaps not as they were meant. Each doubt is a warning."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from jaxpsy.api.notes import Notes, listing
from jaxpsy.api.responses.answers import Answers
from jaxpsy.api.responses.declared import Coding
from jaxpsy.io.cells import Value, comparable


@dataclass(frozen=True)
class Findings:
    """What some rows showed while they were coded for a bank. Those of parts add up.

    Attributes:
        choices: The raw choices that keyed items hold.
        merged: Each (item, code) that was given, though calibration never saw it.
        answered: Of the items coded from 0, whether those that were answered are longer than two
            categories; so it holds True, False, both or neither.
        with_zeros: The same, of those in which somebody has a 0.
    """

    people: int = 0
    choices: set[str] = field(default_factory=set)
    merged: set[tuple[str, Value]] = field(default_factory=set)
    answered: set[bool] = field(default_factory=set)
    with_zeros: set[bool] = field(default_factory=set)

    def __add__(self, other: "Findings") -> "Findings":
        names = ("choices", "merged", "answered", "with_zeros")
        sets = (getattr(self, name) | getattr(other, name) for name in names)
        return Findings(self.people + other.people, *sets)


def findings(
    columns: Iterable[Answers], codings: Mapping[str, Coding], people: int, choices: set[str]
) -> Findings:
    """What the columns that have one of these codings show."""
    found = Findings(people, choices)
    for answers in columns:
        coding = codings.get(answers.name)
        if coding is None or coding.key is not None or not answers.counts:
            continue
        given = (code for code in coding.merged if comparable(code) in answers.counts)
        found.merged.update((answers.name, code) for code in given)
        if coding.counts_from_zero:
            found.answered.add(longer := len(coding.codes) > 2)
            found.with_zeros.update([longer] if 0 in answers.counts else [])
    return found


def report_findings(found: Findings, codings: Mapping[str, Coding], notes: Notes) -> None:
    """Tell of codes that were merged, and of answers that may be coded from 1."""
    if merged := sorted(found.merged, key=str):
        pairs = (f"{code} of {name} as {codings[name].merged[code]}" for name, code in merged)
        notes.warn(
            "Nobody chose some declared codes when the bank was calibrated, so each counts as the "
            f"nearest one that has parameters: {listing(pairs)}."
        )
    if True in found.answered - found.with_zeros or (found.answered and not found.with_zeros):
        # One person may well avoid the lowest category throughout.
        (notes.warn if found.people > 1 else notes.append)(
            "The bank's codes start at 0, and were used, but no answer is 0"
            + " on the items of more than two categories" * bool(found.with_zeros)
            + ". If the answers are coded from 1, each was read a category too high: "
            "give read_bank's lowest_code=1 (--lowest-code 1), or a column 'codes' in the bank."
        )


def warn_of_sampling_weights(
    weights: np.ndarray | None, codings: Sequence[Coding], notes: Notes
) -> None:
    """Warn of frequency weights that can hardly be counts, and that change the sample's size."""
    if weights is None:
        return
    positive = weights[weights > 0]
    people, mean = len(positive), positive.mean()
    if (positive != positive.round()).any():
        doubtful = not 2 / 3 < mean < 3 / 2
    else:  # Only a table of most of the possible patterns has large counts in every row.
        patterns = sum(math.log2(max(len(coding.codes), 1)) for coding in codings)
        doubtful = (
            people >= 30 and positive.min() >= 5 and not -1 <= math.log2(people) - patterns <= 0
        )
    if doubtful:
        notes.warn(
            f"The weights look like sampling weights, but weights= counts people: {people:,} rows "
            f"were taken for {positive.sum():,.0f} people, in the standard errors, the priors' "
            "share and BIC too. Calibrate with a survey's as sampling_weights= "
            "(--sampling-weights), and give them so wherever that is offered."
        )
