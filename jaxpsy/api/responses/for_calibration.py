"""Finds which columns are items, and what their codes are."""

import os
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np

from jaxpsy.api.notes import Notes, listing
from jaxpsy.api.responses import answer_keys, column_roles
from jaxpsy.api.responses.answers import Answers, missing_codes
from jaxpsy.api.responses.coding import (
    Coding,
    check_strays,
    check_two_categories,
    chosen_codes,
    given_codes,
    report_codes,
)
from jaxpsy.api.responses.columns import (
    Responses,
    are_scores,
    keyed_choices,
    survey_columns,
    usable_id,
    value_categories,
    wide_table,
)
from jaxpsy.api.responses.pooling import survey_parts
from jaxpsy.api.scale.parts import Parts, in_parts_if_dask, open_file
from jaxpsy.api.tables import Table, find_columns, match_names
from jaxpsy.errors import InputError
from jaxpsy.io.cells import Value


def responses_for_calibration(
    data: Any,
    *,
    id: Any = None,
    items: Sequence[str] | None = None,
    answer_key: Any = None,
    missing: Any = None,
    codes: Any = None,
    weights: Any = None,
    known: Mapping[str, Coding],
    binary: Callable[[str], bool],
    notes: Notes,
) -> Responses:
    """Find the items and their codes. The options are those of `calibrate`.

    `known` holds the codings of fixed items, whose spelling of a name is the one returned.
    `binary(name)` says whether an item's model has two categories. An item with fewer than two
    used categories is returned with the codes that it has.
    """
    data = open_file(data) if isinstance(data, str | os.PathLike) else in_parts_if_dask(data)
    table = wide_table(data, notes)
    names = list(table.names)
    for name, at in zip(known, match_names(list(known), names), strict=True):
        if at is not None:
            names[at] = name
    key = None if answer_key is None else answer_keys.read_key(answer_key, names)
    listed = given_codes(codes, names)
    chosen = _chosen_positions(table, items)
    by_name = [*known, *(key if isinstance(key, dict) else ())]
    by_name += list(codes) if isinstance(codes, Mapping) else []
    declared = {at for at in (*chosen, *match_names(by_name, names)) if at is not None}

    weight_at = column_roles.weight_position(table, weights)
    id_at, ids = column_roles.find_ids(table, usable_id(data, id), declared, notes, weight_at)
    if {id_at, weight_at} & set(chosen):
        raise InputError("items= (--items) lists the column of ids or weights. Leave it out.")
    positions = chosen or [at for at in range(len(names)) if at not in (id_at, weight_at)]
    aside = {
        names[at]: "by its name"
        for at in positions
        if at not in declared and column_roles.named_as_background(names[at])
    }
    positions = [at for at in positions if names[at] not in aside]
    if not positions:
        raise InputError(
            f"{table.source} has no columns of answers, only {listing(table.names)}. "
            "Check read_table's delimiter= (--delimiter), or name the items with items= (--items)."
        )
    wanted, absent = [names[at] for at in positions], missing_codes(missing)
    if isinstance(data, Parts):
        columns, cells, weights = survey_parts(data, wanted, positions, absent, weights)
        data.complete(notes)
        ids = None
    else:
        _, weights = column_roles.find_weights(table, weights)
        columns, cells = survey_columns(table, wanted, positions, absent, weights)
    aside |= _unlike_items(columns, {names[at] for at in declared}, listed, key)
    if aside:
        reasons = listing(f"'{name}' ({reason})" for name, reason in aside.items())
        notes.warn(
            f"Left out, as they don't look like items: {reasons}. "
            "To choose the columns, give items= (--items)."
        )
    columns = [answers for answers in columns if answers.name not in aside]
    kept, keys = tuple(answers.name for answers in columns), {}
    if key is not None:
        keys = answer_keys.keys_for(key, kept, table, notes)
    codings, categories = _find_codings(columns, known, keys, listed, binary, notes)
    return Responses(
        cells.recoded(dict(zip(kept, categories, strict=True))),
        kept,
        codings,
        _category_counts(columns, codings, categories),
        ids,
        weights,
    )


def _chosen_positions(table: Table, items: Any) -> list[int]:
    if items is None:
        return []
    wanted = [items] if isinstance(items, str) else list(items)
    if not wanted or len(set(wanted)) < len(wanted):
        raise InputError("items= (--items) must name one or more columns, each of them once.")
    return find_columns(table, wanted, "items= (--items)")


def _unlike_items(
    columns: Sequence[Answers],
    declared: Collection[str],
    listed: Mapping[str, tuple[Value, ...]],
    key: Any,
) -> dict[str, str]:
    """The odd ones out. Where they are too many to be that, their values are refused later."""
    if isinstance(key, list) and len(key) == len(columns):
        return {}
    reasons = column_roles.unlike_items(columns, declared)
    by_name = {answers.name: answers for answers in columns}
    for name in list(reasons):
        answers = by_name[name]
        coded = chosen_codes(answers, listed.get(name, ())) and len(answers.counts) < 20
        lettered = all(len(str(value)) == 1 for value in answers.counts)
        numbered = column_roles.is_numbered(name) and answers.table.named
        if coded or (lettered and (numbered or not isinstance(key, dict))):
            del reasons[name]
    return reasons if 2 * len(reasons) <= len(columns) else {}


def _find_codings(
    columns: Sequence[Answers],
    known: Mapping[str, Coding],
    keys: Mapping[str, tuple[str, ...]],
    listed: Mapping[str, tuple[Value, ...]],
    binary: Callable[[str], bool],
    notes: Notes,
) -> tuple[tuple[Coding, ...], list[dict[Value, int]]]:
    """Each column's coding, and the category of each of its values."""
    stated = {name: Coding(codes) for name, codes in listed.items()}
    stated |= {name: Coding((0, 1), key) for name, key in keys.items()} | dict(known)
    free = [answers for answers in columns if answers.name not in stated]
    check_strays(free, (code for coding in known.values() for code in coding.codes))
    codings = [stated.get(one.name) or Coding(tuple(sorted(one.counts))) for one in columns]
    remedy = "if it is a category, add it to codes= (--codes), unless the item is fixed"
    source = columns[0].table.source
    scored = are_scores(keyed_choices(columns, codings), codings, source, notes)
    categories = value_categories(columns, codings, scored, remedy)
    chosen, binaries = {}, set()
    for at, (answers, coding) in enumerate(zip(columns, codings, strict=True)):
        if answers.name in known:
            continue
        used = sorted(
            {categories[at][value] for value, weight in answers.weights.items() if weight}
        )
        codes = tuple(coding.codes[category] for category in used)
        if len(codes) < len(coding.codes):
            renumbered = {category: number for number, category in enumerate(used)}
            categories[at] = {value: renumbered.get(to, -1) for value, to in categories[at].items()}
            codings[at] = Coding(codes, coding.key)
        if coding.key is None:
            chosen[answers.name] = codes
            if len(codes) > 1 and binary(answers.name):
                binaries.add(answers.name)
                check_two_categories(answers, codes, columns)
    report_codes(chosen, listed, binaries, notes)
    return tuple(codings), categories


def _category_counts(
    columns: Sequence[Answers], codings: Sequence[Coding], categories: Sequence[Mapping[Value, int]]
) -> np.ndarray:
    counts = np.zeros((len(columns), max(2, *(len(coding.codes) for coding in codings))))
    for at, answers in enumerate(columns):
        for value, weight in answers.weights.items():
            if weight:
                counts[at, categories[at][value]] += weight
    return counts
