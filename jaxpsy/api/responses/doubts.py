"""Answers that can be coded, but perhaps not as they were meant. Each doubt is a warning."""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxpsy.api.notes import Notes, listing
from jaxpsy.api.responses.answers import Answers
from jaxpsy.api.responses.declared import Coding
from jaxpsy.io.cells import Value, comparable

_SURVEY_CODES = (7, 8, 9)  # refused, not applicable, don't know
_SAMPLE_ROWS, _SAMPLE_ITEMS = 5000, 100
_STANDARD_ERRORS = 3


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


def warn_of_survey_codes(
    values: Any, codings: Mapping[str, Coding], settled: Collection[str], notes: Notes
) -> None:
    """Warn where 7, 8 or 9 became a category, though it stands apart or isn't a high answer."""
    suspects: dict[int, list[str]] = {}
    open_ended = {}
    for at, (name, coding) in enumerate(codings.items()):
        codes: Sequence[Any] = coding.codes
        if name in settled or coding.key is not None or not codes or codes[-1] not in _SURVEY_CODES:
            continue
        open_ended[at] = name
        after_gaps = [code for code in codes[1:] if code in _SURVEY_CODES and code - 1 not in codes]
        for code in (code for code in codes if after_gaps and code >= after_gaps[0]):
            suspects.setdefault(code, []).append(name)
    if len(columns := list(open_ended)[:_SAMPLE_ITEMS]) > 2:
        sample = np.asarray(values[:_SAMPLE_ROWS])[:, columns]
        lookups = [np.array([*codings[open_ended[at]].codes, np.nan]) for at in columns]
        for code in _unlike_high_answers(np.column_stack(list(map(np.take, lookups, sample.T)))):
            suspects[code] = [name for name in open_ended.values() if code in codings[name].codes]
    if suspects:
        listed, items = sorted(suspects), dict.fromkeys(n for s in suspects.values() for n in s)
        notes.warn(
            f"The highest categories of {listing(items, 5)} include {listing(listed)}, which may "
            f"be survey codes for no answer. If so, give missing={listed} (--missing); if they are "
            "ratings, list the scale with codes= (--codes)."
        )


def _unlike_high_answers(answers: np.ndarray) -> list[int]:
    """The survey codes whose people's other answers are no high ones; NaN is no answer."""
    given = ~np.isnan(answers)
    centred = np.where(given, answers - np.nansum(answers, 0) / given.sum(0).clip(1), 0)
    standard = centred / np.linalg.norm(centred, axis=0).clip(1e-12)
    correlations = standard.T @ standard
    np.fill_diagonal(correlations, 0)
    expected = standard @ correlations  # rises with an item's own answer, reverse-worded or not
    means, errors = {}, {}
    for code in np.unique(answers[given]).astype(int).tolist():
        own = expected[answers == code]
        means[code], errors[code] = own.mean(), expected.std() / np.sqrt(len(own))
    unlike = []
    for code in (code for code in _SURVEY_CODES if code in means):
        lower = (means[k] - _STANDARD_ERRORS * errors[k] for k in means if k < code)
        high = max(lower, default=0)
        if high > 0 and means[code] + _STANDARD_ERRORS * errors[code] < high:
            unlike.append(code)
    return unlike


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
            "share and BIC too. Give a survey's as sampling_weights= (--sampling-weights)."
        )
