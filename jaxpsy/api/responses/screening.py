"""Sets aside the columns whose values aren't an item's, and refuses stray values in the rest."""

from __future__ import annotations

import itertools
import re
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxpsy.api.notes import Notes, listing
from jaxpsy.api.responses.answer_keys import keys_for
from jaxpsy.api.responses.answers import Answers
from jaxpsy.api.responses.column_roles import MOST_USUAL_CATEGORIES, Roles, is_numbered
from jaxpsy.api.responses.declared import Coding, Declared
from jaxpsy.api.responses.totals import summed_columns
from jaxpsy.api.tables import Table
from jaxpsy.errors import InputError
from jaxpsy.io.cells import Value, bare, choice, comparable

if TYPE_CHECKING:
    from jaxpsy.core.irt.items.family import Family

_STRAY_GAP = 2  # this many codes that no item uses part a stray value from the rest
_OF_PEOPLE = re.compile(
    "(?:is)?(?:(?:im)?migra(?:nt|tion)?|immig|native|minority|boy|girl|man|woman|married|employed"
    "|rural|urban|ell|esl|lep|iep|sped|frl|lunch|treat(?:ed)?|control|pass(?:ed)?|consent|complete)"
)


def screened(
    columns: Sequence[Answers],
    table: Table,
    declared: Declared,
    roles: Roles,
    family_of: Callable[[str], Family] | None,
    notes: Notes,
) -> tuple[list[Answers], list[Coding]]:
    """The columns that are items, each with its declared coding or else its values in order."""
    aside = dict.fromkeys(roles.background, "by its name")
    unlike = _unlike_items(columns, declared, roles.certain, table.named)
    sums = summed_columns(columns, table, roles.answers, declared.missing)
    aside |= unlike | {name: sums[name] for name in sums if name not in roles.certain}
    if chosen := [f"'{name}' ({sums[name]})" for name in sums if name in roles.certain]:
        notes.warn(
            f"Taken as items, as an option names them, though they repeat the others' answers: "
            f"{listing(chosen)}. List the items without them in items= (--items)."
        )
    if aside:
        reasons = listing(f"'{name}' ({reason})" for name, reason in aside.items())
        notes.warn(
            f"Left out, as they don't look like items: {reasons}. "
            "To choose the columns, give items= (--items)."
        )
    columns = [answers for answers in columns if answers.name not in aside]
    _warn_of_background([answers.name for answers in columns], roles.certain | table.marks, notes)
    stated = {name: Coding(codes) for name, codes in declared.codes.items()}
    if declared.key is not None:
        counts = {answers.name: answers.counts for answers in columns}
        nominal = [name for name in counts if family_of and not family_of(name).ordered]
        # Codes that are given for every column say nothing of which are scored.
        with_codes = () if counts.keys() <= declared.codes.keys() else declared.codes
        settled = {*declared.known, *nominal, *with_codes}
        keys = keys_for(declared.key, counts, table, notes, settled)
        stated |= {name: Coding((0, 1), key) for name, key in keys.items()}
    for one in columns:
        if family_of and one.name not in declared.known and not family_of(one.name).ordered:
            stated |= _choices(one, stated.get(one.name), declared)
    stated |= declared.known
    if family_of:
        stated |= _whole_scales([one for one in columns if one.name not in stated], family_of)
    accepted = (code for coding in declared.known.values() for code in coding.codes)
    _check_strays([one for one in columns if one.name not in stated], accepted, table)
    return columns, [stated.get(one.name) or Coding(tuple(sorted(one.counts))) for one in columns]


def _whole_scales(
    columns: Sequence[Answers], family_of: Callable[[str], Family]
) -> dict[str, Coding]:
    """The codes of models that fix their number of categories, where the answers leave no doubt.

    That is where a model's items together start at 0, or reach both ends of its scale.
    """
    by_family: dict[Family, list[Answers]] = {}
    for answers in columns:
        by_family.setdefault(family_of(answers.name), []).append(answers)
    codings: dict[str, Coding] = {}
    for family, members in by_family.items():
        if family.categories in (None, 2) or any(answers.overflows for answers in members):
            continue
        values = {value for answers in members for value in answers.counts}
        numbers = {value for value in values if isinstance(value, int) and value >= 0}
        if not numbers or numbers != values:
            continue
        codes = tuple(range(min(numbers), min(numbers) + (family.categories or 0)))
        if max(numbers) == codes[-1] or (codes[0] == 0 and max(numbers) < codes[-1]):
            codings |= {answers.name: Coding(codes) for answers in members}
    return codings


def _choices(answers: Answers, stated: Coding | None, declared: Declared) -> dict[str, Coding]:
    """The coding of an item whose categories have no order, if they are raw choices."""
    key = None if stated is None else stated.key
    if key is None and (stated or not all(isinstance(value, str) for value in answers.counts)):
        return {}
    answers.check_size()
    found = sorted(answers.counts, key=lambda value: (isinstance(value, str), value))
    codes = declared.codes.get(answers.name, tuple(found))
    chosen = {choice(value) for value, weight in answers.weights.items() if weight}
    if key is not None and len(chosen) > 1 and not set() < chosen.intersection(key) < chosen:
        raise InputError(
            f"The key of '{answers.name}' is {listing(key)}, and people chose "
            f"{listing(sorted(chosen))}. A nominal item needs raw choices, some right and some "
            "wrong. Correct the key, or leave the item out with items= (--items)."
        )
    return {answers.name: Coding(codes, key, keeps_choices=key is not None)}


def _warn_of_background(names: Sequence[str], certain: Collection[str], notes: Notes) -> None:
    """A yes or no about people has an item's values, so only its name can give it away."""
    unnumbered = [name for name in names if not re.search("[0-9]", name)]
    stand_out = len(names) - len(unnumbered) >= max(3, len(unnumbered))
    odd = [
        n for n in unnumbered if n not in certain and (stand_out or _OF_PEOPLE.fullmatch(bare(n)))
    ]
    if odd:
        notes.warn(
            f"Taken as items, though named unlike the others: {listing(map(repr, odd))}. If they "
            "describe people, or to confirm them, list the items with items= (--items)."
        )


def _unlike_items(
    columns: Sequence[Answers], declared: Declared, certain: Collection[str], named: bool
) -> dict[str, str]:
    """The odd ones out, and why. Where they are too many to be that, they are refused later."""
    if isinstance(declared.key, list) and len(declared.key) == len(columns):
        return {}
    usual_count = np.median([len(answers.counts) for answers in columns if answers.counts] or [0])
    most = max(MOST_USUAL_CATEGORIES, 3 * float(usual_count))
    using = Counter(value for answers in columns for value in answers.counts)
    run = _main_run(value for value, count in using.items() if count > 1)
    reasons = {}
    for answers in columns:
        name, counts = answers.name, answers.counts
        if name in certain or not counts:
            continue
        whole = [value for value in counts if isinstance(value, int)]
        if 2 * sum(counts[value] for value in whole) < sum(counts.values()):
            reason = "text" if any(isinstance(value, str) for value in counts) else "fractions"
        elif answers.overflows or len(counts) > most:
            reason = "too many different values"
        elif run and len(columns) > 2 and min(whole) > run[-1] + 2 and not is_numbered(name):
            reason = f"values from {min(whole)} to {max(whole)}"
        else:
            continue
        chosen = (answers.weights.get(comparable(code)) for code in declared.codes.get(name, ()))
        lettered = all(len(str(value)) == 1 for value in counts)
        may_be_keyed = (is_numbered(name) and named) or not isinstance(declared.key, dict)
        if not (any(chosen) and len(counts) < 20) and not (lettered and may_be_keyed):
            reasons[name] = reason
    return reasons if 2 * len(reasons) <= len(columns) else {}


def _main_run(values: Iterable[Value]) -> list[int]:
    """The lowest run of two or more codes that no wide gap interrupts."""
    runs: list[list[int]] = []
    for code in sorted({value for value in values if isinstance(value, int) and value >= 0}):
        if not runs or code - runs[-1][-1] > _STRAY_GAP:
            runs.append([])
        runs[-1].append(code)
    return next((run for run in runs if len(run) > 1), runs[0] if runs else [])


def _check_strays(columns: Sequence[Answers], accepted: Iterable[Value], table: Table) -> None:
    """Refuse text, fractions, negative numbers, and codes that stand apart from the rest."""
    run = _main_run(itertools.chain(accepted, *(answers.counts for answers in columns)))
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
            if is_text and len(table.names) == 3:
                key += "; if each row is one answer, give read_table's long= (--long)"
            raise answers.refusal(
                strays,
                f"{among}. If it means no answer, give missing= (--missing); if it is a "
                f"category, list them all, lowest first, with codes= (--codes){key}.",
            )
