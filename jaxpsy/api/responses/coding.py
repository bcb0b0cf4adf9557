"""Which response means which category: given, remembered by a bank, or found in the data."""

import itertools
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from jaxpsy.api.notes import Notes, listing, suggestion
from jaxpsy.api.responses.answer_keys import choice
from jaxpsy.api.responses.answers import Answers, comparable, values_of
from jaxpsy.api.tables import match_names
from jaxpsy.errors import InputError
from jaxpsy.io import limits
from jaxpsy.io.cells import Value, cell_value

_STRAY_GAP = 2  # this many codes that no item uses part a stray value from the rest


@dataclass(frozen=True)
class Coding:
    """How an item's responses become categories.

    Attributes:
        codes: The responses that mean the categories, lowest first; (0, 1) for a keyed item.
        key: The right raw choices, in capitals, if the item has an answer key.
    """

    codes: tuple[Value, ...]
    key: tuple[str, ...] | None = None


def categories_of(answers: Answers, coding: Coding, remedy: str) -> dict[Value, int]:
    """The category of each value in a column. One outside the codes is an InputError."""
    answers.check_size()
    if coding.key is not None:
        right = set(map(choice, values_of(coding.key)))
        return {value: int(choice(value) in right) for value in answers.counts}
    categories = {_comparable_code(code): at for at, code in enumerate(coding.codes)}
    if unknown := [value for value in answers.counts if value not in categories]:
        raise answers.refusal(
            unknown,
            f"is not among the item's codes ({listing(coding.codes)}). "
            f"If it means no answer, give missing= (--missing); {remedy}.",
        )
    return categories


def _comparable_code(code: Value) -> Value:
    value = code if type(code) is int else cell_value(code)
    return code if value is None else comparable(value)


def given_codes(codes: Any, names: Sequence[str]) -> dict[str, tuple[Value, ...]]:
    """What `codes=` says of each column that it covers."""
    if codes is None:
        return {}
    if not isinstance(codes, Mapping):
        return dict.fromkeys(names, _checked_codes(codes))
    by_name = {}
    for name, at in zip(codes, match_names(list(codes), names), strict=True):
        if at is None:
            raise InputError(f"codes= names '{name}', which is no column.{suggestion(name, names)}")
        by_name[names[at]] = _checked_codes(codes[name])
    return by_name


def _checked_codes(given: Any) -> tuple[Value, ...]:
    if isinstance(given, str):
        given = given.split("," if "," in given else None)
    codes = values_of(given.tolist() if hasattr(given, "tolist") else given)
    if not 2 <= len(set(map(comparable, codes))) == len(codes) <= limits.CATEGORIES:
        raise InputError(
            f"codes= (--codes) takes from 2 to {limits.CATEGORIES} different responses, "
            f"lowest first; got {listing(codes) or 'none'}."
        )
    return tuple(codes)


def main_run(values: Iterable[Value]) -> list[int]:
    """The lowest run of two or more codes that no wide gap interrupts."""
    runs: list[list[int]] = []
    for code in sorted({value for value in values if isinstance(value, int) and value >= 0}):
        if not runs or code - runs[-1][-1] > _STRAY_GAP:
            runs.append([])
        runs[-1].append(code)
    return next((run for run in runs if len(run) > 1), runs[0] if runs else [])


def check_strays(columns: Sequence[Answers], accepted: Iterable[Value]) -> None:
    """Refuse text, fractions, negative numbers, and codes that stand apart from the rest."""
    run = main_run(itertools.chain(accepted, *(answers.counts for answers in columns)))
    allowed = set(run)
    for answers in columns:
        answers.check_size()
        if strays := [value for value in answers.counts if value not in allowed]:
            among = (
                f"is stray among the codes {listing(run)}"
                if len(run) > 1
                else "is no category code"
            )
            is_text = any(isinstance(value, str) for value in strays)
            key = "; if these are raw choices, give answer_key= (--answer-key)" * is_text
            if is_text and len(answers.table.names) == 3:
                key += "; if each row is one answer, give read_table's long= (--long)"
            raise answers.refusal(
                strays,
                f"{among}. If it means no answer, give missing= (--missing); if it is a "
                f"category, list them all, lowest first, with codes= (--codes){key}.",
            )


def check_two_categories(
    answers: Answers, codes: Sequence[Value], others: Sequence[Answers]
) -> None:
    """Refuse a third category in an item whose model has two."""
    if len(codes) <= 2:
        return
    items_using = Counter(value for other in others for value in other.counts)
    values = [_comparable_code(code) for code in codes]
    usual = sorted(values, key=lambda value: -items_using[value])[:2]
    raise answers.refusal(
        set(values).difference(usual),
        f"is a third category beside {usual[0]} and {usual[1]}, and the item's model has two. "
        "If it means no answer, give missing= (--missing); if these are raw choices, give "
        "answer_key= (--answer-key); if they are ordered categories, choose the GRM or GPCM "
        "model, with codes= (--codes) if their order isn't the numbers'.",
    )


def chosen_codes(answers: Answers, codes: Iterable[Value]) -> tuple[Value, ...]:
    """The codes that someone of positive weight chose."""
    return tuple(code for code in codes if answers.weights.get(_comparable_code(code), 0) > 0)


def report_codes(
    chosen: Mapping[str, tuple[Value, ...]],
    listed: Mapping[str, tuple[Value, ...]],
    binary: Collection[str],
    notes: Notes,
) -> None:
    """Say where codes start, and which categories nobody chose."""
    chosen = {name: codes for name, codes in chosen.items() if len(codes) > 1}
    found: dict[str, Any] = {name: codes for name, codes in chosen.items() if name not in listed}
    lowest = Counter(codes[0] for codes in found.values()).most_common(1)
    start = lowest[0][0] if lowest else 0
    if start:
        notes.append(f"The codes start at {start}, which is taken as the lowest category.")
    tops = Counter(codes[-1] for name, codes in found.items() if name not in binary).most_common(1)
    top = tops[0][0] if tops else start
    unchosen, short = [], []
    for name, codes in chosen.items():
        expected = listed.get(name) or range(min(start, found[name][0]), found[name][-1] + 1)
        if unused := [code for code in expected if code not in codes]:
            unchosen.append(f"{listing(unused)} of {name}")
        if name in found and name not in binary and found[name][-1] < top:
            short.append(f"{name} (up to {codes[-1]})")
    if unchosen:
        notes.warn(
            f"Nobody chose some categories, so they are left out of their items' codes: "
            f"{listing(unchosen)}."
        )
    if short:
        notes.append(f"Nobody chose category {top}, the usual highest, of {listing(short)}.")
    if early := [f"{name} ({codes[0]})" for name, codes in found.items() if codes[0] < start]:
        notes.warn(
            f"Most items' codes start at {start}, but a lower code became a category of "
            f"{listing(early)}. If it means no answer, give missing= (--missing)."
        )
