"""Which response means which category, and how many people each category has."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxpsy.api.notes import Notes, listing
from jaxpsy.api.responses.answers import Answers
from jaxpsy.api.responses.declared import Coding, Declared
from jaxpsy.deferred import pd
from jaxpsy.errors import InputError
from jaxpsy.io.cells import Value, cell_value, choice, comparable, values_of

if TYPE_CHECKING:
    from jaxpsy.core.irt.items.family import Family

_SCORED = Coding((0, 1))


@dataclass(frozen=True)
class Responses:
    """Answers in the form that the array layers take.

    Attributes:
        values: int8 of shape (people, items) in C order: categories from 0, and -1 for missing.
            It may be the user's own array, so it must not be written to. For calibration, and
            where `sparse` allows, it may be a `Spool`, `SparseResponses` or a Dask array.
        items: The columns' names.
        codings: What each item's categories stand for.
        counts: The weight in each category, of shape (items, most categories); for calibration.
        ids: The people's ids, named as their column was.
        weights: Each person's weight.
        index: The index of the frame that they came in, for a table of people to keep.
        background: The columns that were set aside as being about people, if any.
        source: What messages call the data.
    """

    values: Any
    items: tuple[str, ...]
    codings: tuple[Coding, ...]
    counts: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))
    ids: pd.Series | None = None
    weights: np.ndarray | None = None
    index: pd.Index | None = None
    background: pd.DataFrame | None = None
    source: str = "the data"


def coded(
    columns: Sequence[Answers],
    codings: Sequence[Coding],
    declared: Declared,
    binary: Callable[[str], bool],
    family_of: Callable[[str], Family] | None,
    source: str,
    notes: Notes,
) -> tuple[dict[str, dict[Value, int]], tuple[Coding, ...], np.ndarray]:
    """For calibration: each value's category, the codings less unchosen codes, and the counts."""
    scored = already_scored(keyed_choices(columns, codings), codings, source, notes)
    remedy = "if it is a category, add it to codes= (--codes), unless the item is fixed"
    categories = value_categories(columns, codings, scored, remedy)
    final, chosen, binaries = [], {}, set()
    families = [family_of(answers.name) if family_of else None for answers in columns]
    in_use = _in_use(columns, codings, categories, families)
    for answers, coding, used, kind in zip(columns, codings, in_use, families, strict=True):
        name, own, ordered = answers.name, categories[answers.name], kind is None or kind.ordered
        if name not in declared.known and len(used) < len(coding.codes):
            renumbered = {category: number for number, category in enumerate(used)}
            categories[name] = {value: renumbered.get(to, -1) for value, to in own.items()}
            # Only where codes have an order can the nearest stand in for an unchosen one.
            told = coding.codes if name in declared.codes and coding.key is None and ordered else ()
            coding = replace(coding, codes=tuple(coding.codes[k] for k in used), declared=told)
        final.append(coding)
        numbered = not any(isinstance(code, str) for code in coding.codes)
        has_scale = name in declared.codes or (coding.key is None and numbered)
        if name not in declared.known and has_scale and not coding.right_or_wrong and len(used) > 1:
            chosen[name] = coding.codes
            if binary(name):
                binaries.add(name)
                _check_two_categories(answers, coding.codes, columns)
    _report_codes(chosen, declared.codes, binaries, notes)
    counts = np.zeros((len(columns), max(2, *(len(coding.codes) for coding in final))))
    for row, answers in zip(counts, columns, strict=True):
        for value, weight in answers.weights.items():
            row[categories[answers.name][value]] += weight
    if unchosen := [
        answers.name
        for answers, coding, kind, row in zip(columns, final, families, counts, strict=True)
        if keeps_every_category(kind, coding.codes)
        and answers.name not in declared.known
        and not row[: len(coding.codes)].all()
    ]:
        notes.append(
            f"Nobody chose some categories of {listing(unchosen)}, which their model keeps. A "
            "parameter that belongs to such a category alone needs a prior, or must be held."
        )
    return categories, tuple(final), counts


def keeps_every_category(family: Family | None, codes: Sequence[Value]) -> bool:
    """Whether a model has just these categories whoever chooses them, as one of counts does."""
    return family is not None and family.categories == len(codes) > 2


def _in_use(
    columns: Sequence[Answers],
    codings: Sequence[Coding],
    categories: Mapping[str, Mapping[Value, int]],
    families: Sequence[Family | None],
) -> list[list[int]]:
    """Each item's chosen categories, and those that its rating scale or its model adds."""
    own = [
        {categories[one.name][value] for value, weight in one.weights.items() if weight}
        for one in columns
    ]
    scales: dict[Coding, set[int]] = {}
    for at, (coding, kind) in enumerate(zip(codings, families, strict=True)):
        if kind is not None and kind.one_scale and len(own[at]) > 1:
            scales.setdefault(coding, set()).update(own[at])
            own[at] = scales[coding]
        elif keeps_every_category(kind, coding.codes) and len(own[at]) > 1:
            own[at] = set(range(len(coding.codes)))
    return [sorted(used) for used in own]


def keyed_choices(columns: Sequence[Answers], codings: Sequence[Coding]) -> set[str]:
    """The raw choices that the items with an answer key hold."""
    keyed = (one for one, coding in zip(columns, codings, strict=True) if coding.right_or_wrong)
    return {choice(value) for answers in keyed for value in answers.counts}


def already_scored(given: set[str], codings: Iterable[Coding], source: str, notes: Notes) -> bool:
    """Whether keyed columns hold scores, not choices. Choices of another kind are an error."""
    right = {entry for coding in codings if coding.right_or_wrong for entry in coding.key or ()}
    if not given or (given == {"0"} and right <= {"0", "1"}):
        return False
    numeric_key = any(entry.isdigit() for entry in right)
    if given <= {"0", "1"} and not right <= {"0", "1"}:
        scored = "0" in given or not numeric_key
        reading = "already scored, without the key" if scored else "choices of option 1"
        notes.warn(
            f"The items have an answer key, but their answers in {source} are only "
            f"{' and '.join(sorted(given))}. They were taken as {reading}."
        )
        return scored
    if {entry.isdigit() for entry in given}.isdisjoint(entry.isdigit() for entry in right):
        raise InputError(
            f"The answer key has {listing(sorted(right), 6)}, but {source} has "
            f"{listing(sorted(given), 6)}. Write the choices as the key does."
        )
    if never_right := sorted(given - right):
        notes.append(
            f"Scored as wrong, and no item's key: {listing(never_right)}. "
            "If one means no answer, give missing= (--missing)."
        )
    return False


def value_categories(
    columns: Sequence[Answers], codings: Sequence[Coding], scored: bool, remedy: str
) -> dict[str, dict[Value, int]]:
    """By column, the category of each value. One outside the codes is an InputError."""
    return {
        answers.name: _categories_of(
            answers, _SCORED if scored and coding.right_or_wrong else coding, remedy
        )
        for answers, coding in zip(columns, codings, strict=True)
    }


def _categories_of(answers: Answers, coding: Coding, remedy: str) -> dict[Value, int]:
    answers.check_size()
    if coding.right_or_wrong:
        right = set(map(choice, values_of(coding.key)))
        return {value: int(choice(value) in right) for value in answers.counts}
    categories = {_comparable_code(code): at for at, code in enumerate(coding.codes)}
    for code, nearest in coding.merged.items():
        categories[_comparable_code(code)] = categories[_comparable_code(nearest)]
    if unknown := [value for value in answers.counts if value not in categories]:
        if coding.counts_from_zero and len(coding.codes) in unknown and 0 not in answers.counts:
            remedy = (
                "if the answers are coded from 1 and the bank from 0, give read_bank's "
                f"lowest_code=1 (--lowest-code 1), or a column 'codes' in the bank; {remedy}"
            )
        raise answers.refusal(
            unknown,
            f"is not among the item's codes ({listing(coding.codes)}). "
            f"If it means no answer, give missing= (--missing); {remedy}.",
        )
    return categories


def _comparable_code(code: Value) -> Value:
    value = code if type(code) is int else cell_value(code)
    return code if value is None else comparable(value)


def _check_two_categories(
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
        "answer_key= (--answer-key); if they are ordered categories, choose GRM, GPCM, PCM or "
        "RSM, with codes= (--codes) if their order isn't the numbers'.",
    )


def _report_codes(
    chosen: Mapping[str, tuple[Value, ...]],
    listed: Mapping[str, tuple[Value, ...]],
    binary: Collection[str],
    notes: Notes,
) -> None:
    """Say where codes start, and which categories nobody chose."""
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
