"""Tells the columns that aren't items: the id, the weights, a name, an age."""

import re
import statistics
from collections import Counter
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxpsy.api.notes import Notes
from jaxpsy.api.responses.answers import Answers
from jaxpsy.api.responses.coding import main_run
from jaxpsy.api.tables import Table, as_table, find_columns
from jaxpsy.errors import InputError
from jaxpsy.io import limits
from jaxpsy.io.cells import bare, cell_text, cell_value, names_a_person, names_an_id
from jaxpsy.io.frames import numbers_in
from jaxpsy.io.table import arrow_column, as_text, is_text

_BACKGROUND = re.compile(
    "age|sex|gender|male|female|grade|class|classroom|school|teacher|district|country|region"
    "|state|site|group|cohort|wave|year|form|booklet|version|(?:first|last|sur|full|student)?name"
    "|email|date|dob|birthdate|timestamp|time|duration|ethnicity|race|language|ses|education"
    "|income|weights?|wg?t|freq|frequency|count|total|sum|(?:total|sum|raw)?score|theta"
    "|condition|treatment"
)
_ONE_EACH = "weights= must be a column's name, or one number for each"
_MOST_USUAL_CATEGORIES = 12
_ROWS_CHECKED_FOR_REPEATS = 100_000


def find_ids(
    table: Table, id: Any, items: Collection[int], notes: Notes, weights: int | None = None
) -> tuple[int | None, pd.Series | None]:
    """The id column's position, if it is a column, and the ids. Items and weights can't be it."""
    index = table.row_names
    if id is False:
        return None, None
    if pd.api.types.is_list_like(id):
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
    return position, ids


def _evident_id(table: Table, items: Collection[int]) -> int | None:
    if len(items) == len(table.names):
        return None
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
    return 0 if few_will_do or len(texts) > _MOST_USUAL_CATEGORIES else None


def _is_label(text: str) -> bool:
    """Whether a cell is too long to be a code or a choice."""
    return len(text) > 2 if text.isdigit() else len(text) > 1 and isinstance(cell_value(text), str)


def _distinct_sample(table: Table, position: int) -> list[str]:
    """A column's first cells if they all differ; otherwise none."""
    for rows in (2 * _MOST_USUAL_CATEGORIES, 2 * limits.CATEGORIES):
        column = table.columns[position]
        cells = column.iloc[:rows] if isinstance(column, pd.Series) else column[:rows]
        cells = cells.to_pylist() if isinstance(cells, pa.ChunkedArray) else cells.tolist()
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


def find_weights(table: Table, weights: Any) -> tuple[int | None, np.ndarray | None]:
    """The weight column's position, if it is a column, and the checked weights."""
    values = read_weights(table, weights)
    check_weights(values, len(table))
    return weight_position(table, weights), values


def weight_position(table: Table, weights: Any) -> int | None:
    """The position of the column that `weights=` names, if it names one."""
    if not isinstance(weights, str):
        return None
    return find_columns(table, [weights], "weights= (--weights)")[0]


def read_weights(table: Table, weights: Any) -> np.ndarray | None:
    """The numbers that `weights=` gives or names, each of them checked."""
    if weights is None:
        return None
    position, holder = weight_position(table, weights), table
    if position is None:
        if (given := np.asarray(weights)).ndim != 1:
            raise InputError(f"{_ONE_EACH} person; got shape {given.shape}.")
        holder = as_table({"weights": given})
    values = np.asarray(numbers_in(holder, position or 0), np.float64)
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


def named_as_background(name: str) -> bool:
    """Whether a header stands for something known of people, such as `age` or `school_id`."""
    return not is_numbered(name) and bool(_BACKGROUND.fullmatch(bare(name)) or names_an_id(name))


def unlike_items(columns: Sequence[Answers], declared: Collection[str]) -> dict[str, str]:
    """The columns whose values are unlike the others', with the reason. `declared` are items."""
    judged = [answers for answers in columns if answers.name not in declared and answers.counts]
    usual_count = statistics.median(
        [len(answers.counts) for answers in columns if answers.counts] or [0]
    )
    most = max(_MOST_USUAL_CATEGORIES, 3 * usual_count)
    using = Counter(value for answers in columns for value in answers.counts)
    run = main_run(value for value, count in using.items() if count > 1)
    reasons = {}
    for answers in judged:
        whole = [value for value in answers.counts if isinstance(value, int)]
        if 2 * sum(answers.counts[value] for value in whole) < sum(answers.counts.values()):
            texts = any(isinstance(value, str) for value in answers.counts)
            reasons[answers.name] = "text" if texts else "fractions"
        elif answers.overflows or len(answers.counts) > most:
            reasons[answers.name] = "too many different values"
        elif (
            run and len(columns) > 2 and min(whole) > run[-1] + 2 and not is_numbered(answers.name)
        ):
            reasons[answers.name] = f"values from {min(whole)} to {max(whole)}"
    return reasons


def is_numbered(name: str) -> bool:
    """Whether a name ends in a digit, as items' do."""
    return name[-1:].isdigit()
