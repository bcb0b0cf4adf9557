"""Tells the columns that aren't items: the id, the weights, a name, an age."""

from __future__ import annotations

import re
from collections.abc import Collection
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxpsy.api.notes import Notes, listing
from jaxpsy.api.responses.declared import Declared
from jaxpsy.api.sample.columns import in_order_of
from jaxpsy.api.tables import Table, as_table, find_columns
from jaxpsy.deferred import is_arrow, is_pandas, pa, pd
from jaxpsy.errors import InputError
from jaxpsy.io import limits
from jaxpsy.io.cells import bare, cell_text, cell_value, is_several, names_a_person, names_an_id
from jaxpsy.io.columns import arrow_column, as_text, is_text

_BACKGROUND = re.compile(
    "age|sex|gender|male|female|grade|class|classroom|school|teacher|district|country|region"
    "|state|site|group|cohort|wave|year|form|booklet|version|(?:first|last|sur|full|student)?name"
    "|email|date|dob|birthdate|timestamp|time|duration|ethnicity|race|language|ses|education"
    "|income|weights?|wg?t|freq|frequency|count|total|sum|(?:total|sum|raw)?score|theta"
    "|condition|treatment"
)
_ONE_EACH = "weights= must be a column's name, or one number for each"
MOST_USUAL_CATEGORIES = 12
_ROWS_CHECKED_FOR_REPEATS = 100_000


class Roles(NamedTuple):
    """What a table's columns are, as far as options and names tell."""

    answers: dict[str, int]  # the positions of those that may be items
    certain: set[str]  # those that an option treats as items
    background: list[str]
    ids: pd.Series | None
    weights: Any  # numbers, None, or the name of a column that is yet to be read in parts
    id_at: int | None


def find_roles(
    table: Table,
    whole: bool,
    declared: Declared,
    items: Any,
    id: Any,
    weights: Any,
    notes: Notes,
    aside: Collection[int] = (),
) -> Roles:
    """The roles for a calibration. Unless `whole`, the table is the head of `Parts`."""
    names, chosen = declared.names, _chosen_positions(table, items)
    certain, weight_at = declared.items.union(chosen), _weight_position(table, weights)
    certain -= set(aside)
    id_at, ids = find_ids(table, id, certain, notes, weight_at)
    if both := [names[at] for at in chosen if at in aside]:
        raise InputError(
            f"items= (--items) lists {listing(both)}, which another option takes for a group, a "
            "predictor or the survey's design. Leave it out of one."
        )
    if {id_at, weight_at} & set(chosen):
        raise InputError("items= (--items) lists the column of ids or weights. Leave it out.")
    positions = chosen or [at for at in range(len(names)) if at not in (id_at, weight_at, *aside)]
    if about := [at for at in positions if at not in certain and names[at] in table.about]:
        positions = sorted(set(positions).difference(about))
        notes.append(
            f"These columns aren't items: {listing((names[at] for at in about), 30)}. "
            "To choose the columns, give items= (--items)."
        )
    background = [names[at] for at in positions if at not in certain and _is_background(names[at])]
    if not (answers := {names[at]: at for at in positions if names[at] not in background}):
        raise InputError(
            f"{table.source} has no columns of answers, only {listing(table.names)}. "
            "Check read_table's delimiter= (--delimiter), or name the items with items= (--items)."
        )
    if weights is not None and (whole or weight_at is None):
        weights = read_weights(table, weights)
        check_weights(weights, len(table if whole else weights))
    return Roles(answers, {names[at] for at in certain}, background, ids, weights, id_at)


def _chosen_positions(table: Table, items: Any) -> list[int]:
    if items is None:
        return []
    wanted = [items] if isinstance(items, str) else list(items)
    if not wanted or len(set(wanted)) < len(wanted):
        raise InputError("items= (--items) must name one or more columns, each of them once.")
    return find_columns(table, wanted, "items= (--items)")


def _is_background(name: str) -> bool:
    """Whether a header stands for something known of people, such as `age` or `school_id`."""
    return not is_numbered(name) and bool(_BACKGROUND.fullmatch(bare(name)) or names_an_id(name))


def find_ids(
    table: Table, id: Any, items: Collection[int], notes: Notes, weights: int | None = None
) -> tuple[int | None, pd.Series | None]:
    """The id column's position, if it is a column, and the ids. Items and weights can't be it."""
    index = table.row_names
    if id is False:
        return None, None
    if is_several(id):
        if len(id) != len(table):
            raise InputError(f"id= has {len(id):,} values for {len(table):,} people.")
        return None, pd.Series(np.asarray(id), name=getattr(id, "name", None) or "id")
    if id is not None:
        if index is not None and index.name == id and id not in table.names:
            return None, index
        position: int | None = find_columns(table, [id], "id= (--id)")[0]
    else:
        position = _evident_id(table, {*items} if weights is None else {*items, weights})
        if position is not None:
            notes.append(f"Took the column '{table.names[position]}' for the ids.")
        elif index is not None:
            notes.append("Took the row names for the ids.")
    if position is None:
        return None, index
    ids = id_values(table, position, notes)
    _report_repeats(ids, table, position, notes)
    if not pd.api.types.is_numeric_dtype(ids) and (keys := ids.isin(["KEY"])).any():
        notes.warn(
            f"{table.place(int(keys.argmax()), position)} has the id KEY, and counts as a person. "
            "If it holds the right answers, remove it, and calibrate with them as answer_key= "
            "(--answer-key)."
        )
    return position, ids


def _evident_id(table: Table, items: Collection[int]) -> int | None:
    if len(items) == len(table.names):
        return None
    if table.id_name in table.names and table.names.index(table.id_name) not in items:
        return table.names.index(table.id_name)
    names = table.names if table.matrix is None else ()
    free = [at for at in range(len(names)) if at not in items]
    named = [at for at in free if "id" in names[at].lower() or not is_numbered(names[at])]
    personal = [at for at in named if names_a_person(names[at])]
    for at in (*personal, *(at for at in named if names_an_id(names[at]))):
        if _distinct_sample(table, at):
            return at
    if personal or table.row_names is not None:
        return personal[0] if personal else None
    if 0 in items or (
        _BACKGROUND.fullmatch(bare(table.names[0])) and "name" not in bare(table.names[0])
    ):
        return None
    texts = _distinct_sample(table, 0)
    if not texts or any(isinstance(cell_value(text), float | None) for text in texts):
        return None
    few_will_do = all(map(_is_label, texts)) and (len(texts) > 7 or bool(items))
    return 0 if few_will_do or len(texts) > MOST_USUAL_CATEGORIES else None


def _is_label(text: str) -> bool:
    """Whether a cell is too long to be a code or a choice."""
    return len(text) > 2 if text.isdigit() else len(text) > 1 and isinstance(cell_value(text), str)


def _distinct_sample(table: Table, position: int) -> list[str]:
    """A column's first cells if they all differ; otherwise none."""
    for rows in (2 * MOST_USUAL_CATEGORIES, 2 * limits.CATEGORIES):
        column = table.columns[position]
        cells = column.iloc[:rows] if is_pandas(column, "Series") else column[:rows]
        cells = cells.to_pylist() if is_arrow(cells) else cells.tolist()
        texts = [cell_text(cell) for cell in cells]
        if len(set(texts)) < len(texts):
            return []
    return texts


def id_values(table: Table, position: int, notes: Notes) -> pd.Series:
    """A column as ids, with none of their digits lost."""
    column, name = table.columns[position], table.names[position]
    if isinstance(column, pd.Series):
        ids = column.reset_index(drop=True)
    elif is_text(column := arrow_column(column)) or not table.typed:
        ids = as_text(column).to_pandas()
    else:  # through pandas' nullable types, since a gap would turn long integers into floats
        gapped = {pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}
        ids = column.to_pandas(types_mapper=gapped.get if column.null_count else None)
    if pd.api.types.is_float_dtype(ids) and (ids.dropna() % 1 == 0).all():
        exact = 2 ** (24 if ids.dtype == np.float32 else 53)
        if (ids.abs() > exact).any():
            notes.warn(
                f"The ids in '{name}' are stored as floating-point numbers too long to be exact, "
                "so their last digits may already be lost. Keep them as text."
            )
        if not (ids.abs() >= 2**63).any():
            ids = ids.astype("Int64" if ids.hasnans else "int64")
    return ids.rename(name)


def _report_repeats(ids: pd.Series, table: Table, position: int, notes: Notes) -> None:
    if len(repeats := np.flatnonzero(ids[:_ROWS_CHECKED_FOR_REPEATS].duplicated())):
        notes.append(
            f"{table.place(int(repeats[0]), position)} repeats the id '{ids[repeats[0]]}'. "
            "Each row counts as a person."
        )


def _weight_position(table: Table, weights: Any) -> int | None:
    """The position of the column that `weights=` names, if it names one."""
    if not isinstance(weights, str):
        return None
    return find_columns(table, [weights], "weights= (--weights)")[0]


def read_weights(table: Table, weights: Any) -> np.ndarray | None:
    """The numbers that `weights=` gives or names, each of them checked."""
    if weights is None:
        return None
    position, holder = _weight_position(table, weights), table
    if position is None:
        if is_pandas(weights, "Series"):
            weights = in_order_of(weights, table.index)
        if (given := np.asarray(weights)).ndim != 1:
            raise InputError(f"{_ONE_EACH} person; got shape {given.shape}.")
        holder = replace(as_table(given[:, None]), names=("weights",))
    values = np.asarray(holder.numbers(position or 0), np.float64)
    if not (usable := np.isfinite(values) & (values >= 0)).all():
        row = int(usable.argmin())
        raise InputError(
            f"{holder.place(row, position or 0)}: the weight is "
            f"{'missing' if np.isnan(values[row]) else values[row]}. "
            "Weights must be finite and not negative."
        )
    return values


def check_weights(values: np.ndarray | None, people: int) -> None:
    """Refuse what is wrong with the weights as a whole."""
    if values is not None and len(values) != people:
        raise InputError(f"{_ONE_EACH} of the {people:,} people; got shape {values.shape}.")
    if values is not None and not values.any():
        raise InputError("All the weights are zero. At least one must be positive.")


def is_numbered(name: str) -> bool:
    """Whether a name ends in a digit, as items' do."""
    return name[-1:].isdigit()
