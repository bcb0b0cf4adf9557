"""What calibration and scoring share: a table's columns of answers, and their categories."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from jaxpsy.api.notes import Notes
from jaxpsy.api.responses import answer_keys
from jaxpsy.api.responses.answers import Answers, survey
from jaxpsy.api.responses.coding import Coding, categories_of
from jaxpsy.api.responses.sparse import is_sparse, survey_sparse
from jaxpsy.api.scale.parts import Parts
from jaxpsy.api.tables import Table, as_table
from jaxpsy.errors import InputError
from jaxpsy.io import packing
from jaxpsy.io.cells import Value
from jaxpsy.io.fixed_width import holds_strings, split_strings
from jaxpsy.io.long import evident_long_columns, widen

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
    """

    values: Any
    items: tuple[str, ...]
    codings: tuple[Coding, ...]
    counts: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))
    ids: pd.Series | None = None
    weights: np.ndarray | None = None


def wide_table(data: Any, notes: Notes) -> Table:
    """The table with a row a person, or the head of `Parts`."""
    table = data.head if isinstance(data, Parts) else as_table(data)
    if len(table) and (long := evident_long_columns(table)):
        table = widen(table, *long)
    elif len(table) and holds_strings(table):
        table = split_strings(table)
    notes.extend(table.notes)
    if not len(table):
        raise InputError(f"There are no rows of answers in {table.source}.")
    return table


def usable_id(data: Any, id: Any) -> Any:
    if isinstance(data, Parts) and pd.api.types.is_list_like(id):
        raise InputError("For a Dask collection or a large file, id= must name a column.")
    return id


def survey_columns(
    table: Table,
    names: Sequence[str],
    positions: Sequence[int | None],
    missing: set[Value],
    weights: np.ndarray | None = None,
    packed: packing.Packed | None = None,
) -> tuple[list[Answers], Any]:
    if is_sparse(table, positions):
        return survey_sparse(table, names, positions, missing, weights)
    packed = packed or packing.pack(table, positions, missing)
    return survey(table, names, positions, packed, missing, weights)


def keyed_choices(columns: Sequence[Answers], codings: Sequence[Coding]) -> set[str]:
    pairs = zip(columns, codings, strict=True)
    return answer_keys.choices_in(answers for answers, coding in pairs if coding.key is not None)


def are_scores(choices: set[str], codings: Iterable[Coding], source: str, notes: Notes) -> bool:
    keys = (coding.key for coding in codings if coding.key is not None)
    return answer_keys.already_scored(choices, keys, source, notes)


def value_categories(
    columns: Sequence[Answers], codings: Sequence[Coding], scored: bool, remedy: str
) -> list[dict[Value, int]]:
    return [
        categories_of(answers, _SCORED if scored and coding.key else coding, remedy)
        for answers, coding in zip(columns, codings, strict=True)
    ]
