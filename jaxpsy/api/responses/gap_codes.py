"""Warns of codes that became categories, though they may mean that there was no answer."""

import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from jaxpsy.api.notes import Notes, listing
from jaxpsy.api.responses.declared import Coding
from jaxpsy.io.cells import Value, folded

_SURVEY_CODES = (7, 8, 9)  # refused, not applicable, don't know
_SAMPLE_ROWS, _SAMPLE_ITEMS = 5000, 100
_ROWS_FOR_ENDS, _ITEMS_FOR_ENDS = 3000, 40
_STANDARD_ERRORS = 3
# Every scale's two ends are tried, so these need more evidence than 7, 8 and 9.
_STANDARD_ERRORS_AT_AN_END = 4
_LEAST_REVERSAL = 0.15  # in standard deviations of what the other answers predict
_NO_ANSWER = re.compile(
    r"(?:i )?(?:do|does|did) ?(?:n.?t|not) (?:know|apply|answer|remember)"
    r"|(?:can.?t|can ?not|hard to) (?:say|choose|tell|judge)|no (?:opinion|answer|response|reply)"
    r"|not (?:applicable|answered|asked|administered|reached|stated|ascertained|sure)"
    r"|refus(?:ed|al|e to)|declined|(?:prefer|rather) not|inapplicable|unsure|unknown"
    r"|(?:missing|omitted|skipped|invalid|dk|n/?a|iap)\s*(?:$|[/(:,-])"
    r"|wei(?:ss|ß) nicht|keine angabe|ne sai[st] pas|sans réponse|no sabe|no contesta|weet niet"
)


def warn_of_gap_codes(
    values: Any,
    codings: Mapping[str, Coding],
    settled: Collection[str],
    labels: Mapping[str, Mapping[Value, str]],
    unordered: Collection[str],
    notes: Notes,
) -> None:
    """Warn where a code's label, its place or its people's other answers show it to be no rating.

    `codings` are those of the columns of `values`, and `labels` are an SPSS file's.
    """
    scales: dict[str, Sequence[Any]] = {
        name: coding.codes
        for name, coding in codings.items()
        if name not in settled and coding.key is None and coding.codes
    }
    told = _warn_of_labels(scales, labels, notes)
    places = {name: at for at, name in enumerate(codings)}

    def sample(names: Sequence[str], rows: int = _SAMPLE_ROWS) -> np.ndarray:
        names = names[:_SAMPLE_ITEMS]
        columns = np.asarray(values[:rows])[:, [places[name] for name in names]]
        lookups = [np.array([*scales[name], np.nan]) for name in names]
        return np.column_stack(list(map(np.take, lookups, columns.T)))

    high = _past_a_gap(scales)
    surveyed = [name for name, codes in scales.items() if codes[-1] in _SURVEY_CODES]
    for code in _unlike_high_answers(sample(surveyed)) if len(surveyed) > 2 else ():
        high[code] = [name for name in surveyed if code in scales[name]]
    low: dict[Any, list[str]] = {}
    rated = {
        name: own
        for name, codes in scales.items()
        if len(codes) > 2 and name not in unordered and not isinstance(codes[0], str)
        if (own := [code for code in codes if code not in high])
    }
    if len(rated) > 2:
        # A code of 0 in only some items is reported with the codes; a high one isn't.
        ((lowest, _),) = Counter(codes[0] for codes in rated.values()).most_common(1)
        highest = max(codes[-1] for codes in rated.values())
        tried = sorted(rated, key=lambda name: rated[name][-1] != highest)[:_ITEMS_FOR_ENDS]
        answers = sample(tried, _ROWS_FOR_ENDS)
        odd = _odd_ends(np.where(np.isin(answers, list(high)), np.nan, answers), lowest, highest)
        # Where both ends of a few codes are odd, they are choices with no order at all.
        are_choices = all(odd) and highest - lowest < 5
        for suspects, code, end in ((low, lowest, 0), (high, highest, -1)):
            if odd[end] and not are_choices and code not in _SURVEY_CODES:
                suspects[code] = [name for name, codes in rated.items() if codes[end] == code]
    for which, suspects in (("lowest", low), ("highest", high)):
        if listed := sorted(set(suspects) - told):
            items = dict.fromkeys(name for code in listed for name in suspects[code])
            notes.warn(
                f"The {which} categories of {listing(items, 5)} include {listing(listed)}, which "
                f"may be survey codes for no answer. If so, give missing={listed} (--missing); if "
                "they are ratings, list the scale with codes= (--codes)."
            )


def _warn_of_labels(
    scales: Mapping[str, Sequence[Value]], labels: Mapping[str, Mapping[Value, str]], notes: Notes
) -> set[Any]:
    """Returns the codes that were named. "Not sure" in the very middle of a scale is a rating."""
    found: dict[tuple[Any, str], list[str]] = {}
    for name in filter(labels.__contains__, scales):
        codes = scales[name]
        for at, code in enumerate(codes):
            label = labels[name].get(code, "")
            if 2 * at + 1 != len(codes) and _NO_ANSWER.match(
                folded(label).lstrip("0123456789.=-:([ )")
            ):
                found.setdefault((code, label), []).append(name)
    if not found:
        return set()
    listed = sorted({code for code, _ in found}, key=str)
    items = dict.fromkeys(name for names in found.values() for name in names)
    pairs = {(code, name) for (code, _), names in found.items() for name in names}
    others = [n for n in scales if any(c in scales[n] and (c, n) not in pairs for c in listed)]
    remedy = f"give missing={listed} (--missing)"
    if others:
        remedy = (
            f"declare them missing in SPSS, since missing={listed} (--missing) would take answers "
            f"from {listing(others, 5)} too"
        )
    quoted = listing(f'{code} ("{label}")' for code, label in found)
    notes.warn(
        f"The categories of {listing(items, 5)} include {quoted}, which by their labels may be "
        f"survey codes for no answer. If so, {remedy}; if they are ratings, list the scale with "
        "codes= (--codes)."
    )
    return set(listed)


def _past_a_gap(scales: Mapping[str, Sequence[Any]]) -> dict[Any, list[str]]:
    """The survey codes that an unused code parts from the rest, with their items."""
    suspects: dict[Any, list[str]] = {}
    for name, codes in scales.items():
        if codes[-1] in _SURVEY_CODES:
            apart = [code for code in codes[1:] if code in _SURVEY_CODES and code - 1 not in codes]
            for code in (code for code in codes if apart and code >= apart[0]):
                suspects.setdefault(code, []).append(name)
    return suspects


def _standardised(answers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Columns of unit length with 0 for no answer, and their correlations with the others."""
    given = ~np.isnan(answers)
    centred = np.where(given, answers - np.nansum(answers, 0) / given.sum(0).clip(1), 0)
    standard = centred / np.linalg.norm(centred, axis=0).clip(1e-12)
    correlations = standard.T @ standard
    np.fill_diagonal(correlations, 0)
    return standard, correlations


def _unlike_high_answers(answers: np.ndarray) -> list[int]:
    """The survey codes whose people's other answers are no high ones; NaN is no answer."""
    standard, correlations = _standardised(answers)
    expected = standard @ correlations  # rises with an item's own answer, reverse-worded or not
    means, errors = {}, {}
    for code in np.unique(answers[~np.isnan(answers)]).astype(int).tolist():
        own = expected[answers == code]
        means[code], errors[code] = own.mean(), expected.std() / np.sqrt(len(own))
    unlike = []
    for code in (code for code in _SURVEY_CODES if code in means):
        lower = (means[k] - _STANDARD_ERRORS * errors[k] for k in means if k < code)
        high = max(lower, default=0)
        if high > 0 and means[code] + _STANDARD_ERRORS * errors[code] < high:
            unlike.append(code)
    return unlike


def _odd_ends(answers: np.ndarray, lowest: float, highest: float) -> tuple[bool, bool]:
    """Whether people with the lowest code, and with the highest, are less extreme than the next.

    Their other answers show how extreme they are. Where enough codes remain, both ends are left
    out of those, since some people skip many items, and some use both ends more than others do.
    """
    inner = np.where((answers == lowest) | (answers == highest), np.nan, answers)
    varies = np.fmin.reduce(inner, None) < np.fmax.reduce(inner, None)
    ratings = inner if varies else answers
    standard, correlations = _standardised(ratings)
    # A person's own answer had a part in the correlations, which is taken back.
    squares = standard**2
    own_part = standard * (squares.sum(1, keepdims=True) - squares)
    weight = ~np.isnan(ratings) @ np.abs(correlations)
    usable = (weight > 0) & ~np.isnan(answers)
    expected = usable * (standard @ correlations - own_part) / weight.clip(1e-12)
    expected /= np.sqrt((expected**2).sum(0) / usable.sum(0).clip(1)).clip(1e-12)
    second, last_but_one = np.fmin.reduce(inner), np.fmax.reduce(inner)
    return (
        _stand_higher(expected, usable & (answers == lowest), usable & (answers == second)),
        _stand_higher(expected, usable & (answers == last_but_one), usable & (answers == highest)),
    )


def _stand_higher(expected: np.ndarray, these: np.ndarray, those: np.ndarray) -> bool:
    """Whether some cells are plainly above others of the same items, which differ in difficulty."""
    n_these, n_those = these.sum(0), those.sum(0)
    precision = n_these * n_those / (n_these + n_those).clip(1)
    if not precision.any():
        return False
    # Each person's share of the difference, so that its error allows for their several answers.
    contrast = these / n_these.clip(1) - those / n_those.clip(1)
    shares = (contrast * expected) @ precision / precision.sum()
    return shares.sum() > max(_LEAST_REVERSAL, _STANDARD_ERRORS_AT_AN_END * np.linalg.norm(shares))
