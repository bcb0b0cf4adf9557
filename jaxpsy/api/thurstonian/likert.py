"""Likert items beside the blocks: which they are, and people's ratings as categories."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from jaxpsy.api.notes import Notes, counted, listing, suggestion
from jaxpsy.api.tables import Table, as_table, match_names
from jaxpsy.api.thurstonian.columns import Coding
from jaxpsy.api.thurstonian.design import Design, labels, read_keys, require_columns
from jaxpsy.api.thurstonian.responses import cell_key, require_same_order
from jaxpsy.core.thurstonian.ratings import Ratings
from jaxpsy.errors import InputError
from jaxpsy.io.cells import cell_text, names_a_person
from jaxpsy.io.columns import arrow_column

MOST_CATEGORIES = 11


class LikertItems(NamedTuple):
    """What is known of the Likert items before a fit."""

    names: tuple[str, ...] = ()
    trait: np.ndarray = np.zeros(0, int)
    keys: np.ndarray = np.zeros(0, int)
    statement: np.ndarray = np.zeros(0, int)  # the blocks' item of the same name, or −1
    codes: tuple[tuple[int, ...], ...] = ()  # of each item's categories, in order


@dataclass(frozen=True, eq=False)
class Likert:
    """A model's Likert items, with their parameters and the standard errors of those."""

    items: LikertItems
    ratings: Ratings
    errors: Ratings

    def to_frame(self, traits: tuple[str, ...]) -> pd.DataFrame:
        """A row for each item."""
        items, ratings, errors = self.items, self.ratings, self.errors
        columns = {
            "item": items.names,
            "trait": [traits[trait] for trait in items.trait],
            "keyed": items.keys,
            "loading": ratings.loadings,
            "se_loading": errors.loadings,
            "residual_correlation": np.where(items.statement < 0, np.nan, ratings.links),
            "se_residual_correlation": np.where(items.statement < 0, np.nan, errors.links),
        }
        for prefix, values in (("", ratings.thresholds), ("se_", errors.thresholds)):
            columns |= {f"{prefix}threshold_{n}": x for n, x in enumerate(values.T, 1)}
        return pd.DataFrame(columns | {"against_key": ratings.loadings * items.keys < 0})


def read_for_fit(
    data: Any, own_design: Any, design: Design, coding: Coding, ids: pd.Series | None, blocks: Table
) -> tuple[LikertItems, np.ndarray, tuple[str, ...]]:
    """The items that `data` holds, its categories as (people, items), and its reader's notes."""
    table = as_table(data)
    known = dict(zip(design.items, zip(design.layout.trait, design.keys, strict=True), strict=True))
    own = {} if own_design is None else _own_items(as_table(own_design), design)
    known |= own
    positions, id_position = _columns(table, list(known), coding, "the design nor likert_design=")
    if lacked := [name for name in own if name not in positions]:
        raise InputError(
            f"likert_design lists {listing(lacked)}, which {table.source} lacks. Add the "
            "columns, or remove the rows."
        )
    values = _values(table, list(positions.values()), coding)
    _require_one_scale(values, table, list(positions.values()))
    codes = tuple(tuple(int(x) for x in np.unique(row[~np.isnan(row)])) for row in values)
    for name, used in zip(positions, codes, strict=True):
        if len(used) < 2:
            raise InputError(
                f"{table.place(column=positions[name])} has fewer than two different ratings, so "
                "it measures nothing. Remove the column."
            )
    trait, keys = np.array([known[name] for name in positions]).T
    statement = pd.Index(design.items).get_indexer(list(positions))
    items = LikertItems(tuple(positions), trait, keys, statement, codes)
    rows = _aligned(table, id_position, ids, blocks)
    return items, _categories(values, codes)[rows], table.notes


def read_for_scores(
    table: Table,
    items: LikertItems,
    coding: Coding,
    ids: pd.Series | None,
    blocks: Table,
    notes: Notes,
) -> np.ndarray:
    """The categories of a model's items, as (people, items) with −1 for a gap."""
    positions, id_position = _columns(table, items.names, coding, "the model's Likert items nor")
    if lacked := [name for name in items.names if name not in positions]:
        notes.warn(f"{table.source} lacks {listing(lacked)}, so the scores do without.")
    values = np.full((len(items.names), len(table)), np.nan)
    present = [name in positions for name in items.names]
    values[present] = _values(table, list(positions.values()), coding)
    lowest, highest = min(map(min, items.codes)), max(map(max, items.codes))
    for item, row in np.argwhere((values < lowest) | (values > highest))[:1]:
        raise InputError(
            f"{table.place(row, positions[items.names[item]])}: {values[item, row]:g} is out of "
            f"range, as the model's ratings run from {lowest} to {highest}. Correct it, or if it "
            "means no answer, list it in missing= (--missing)."
        )
    if unseen := [
        name
        for name, row, codes in zip(items.names, values, items.codes, strict=True)
        if not np.isin(row[~np.isnan(row)], codes).all()
    ]:
        notes.warn(
            f"Some ratings of {listing(unseen)} are in a category that nobody used in the fit. "
            "They count as the item's nearest category."
        )
    return _categories(values, items.codes)[_aligned(table, id_position, ids, blocks)]


def _own_items(table: Table, design: Design) -> dict[str, tuple[int, int]]:
    """The trait and key of each Likert item that is in no block."""
    item, trait, keyed = require_columns(table, ["item", "trait", "keyed"], "likert_design")
    rows = zip(labels(table, item), labels(table, trait), read_keys(table, keyed), strict=True)
    own: dict[str, tuple[int, int]] = {}
    for row, (name, measured, key) in enumerate(rows):
        if measured not in design.traits:
            raise InputError(
                f"{table.place(row, trait)}: no block measures '{measured}'. Choose from "
                f"{listing(design.traits)}.{suggestion(measured, design.traits)}"
            )
        if name in own:
            raise InputError(f"{table.place(row)}: item '{name}' is listed twice. Remove one row.")
        own[name] = design.traits.index(measured), key
        at = design.items.index(name) if name in design.items else None
        if at is not None and own[name] != (design.layout.trait[at], design.keys[at]):
            raise InputError(
                f"{table.place(row)}: '{name}' has another trait or key in the blocks. One name "
                "means one statement: make the rows agree, or give the items different names."
            )
    return own


def _columns(
    table: Table, names: Any, coding: Coding, known_from: str
) -> tuple[dict[str, int], int | None]:
    """The position of each of these items that the table has, and that of its ids."""
    if not table.named:
        raise InputError("The Likert ratings need their items' names as column names. Add them.")
    found = dict(zip(names, match_names(names, table.names), strict=True))
    id_position, *ignored = match_names([coding.id or "", *coding.ignore], table.names)
    positions = {name: at for name, at in found.items() if at is not None and at not in ignored}
    taken = {id_position, *ignored, *positions.values()}
    spare = [at for at in range(len(table.names)) if at not in taken]
    if id_position is None and (ids := [at for at in spare if names_a_person(table.names[at])]):
        id_position = ids[0]
        spare.remove(id_position)
    if spare or not positions:
        unknown = listing(f"'{table.names[at]}'" for at in spare) or "no item"
        raise InputError(
            f"The Likert ratings in {table.source} have {unknown}, which neither {known_from} "
            "an id accounts for. Name a column as its statement is named in the blocks, give "
            "other items' traits in likert_design= (--likert-design) when you fit, or remove it."
        )
    return positions, id_position


def _values(table: Table, positions: list[int], coding: Coding) -> np.ndarray:
    """Whole numbers as (items, people), with NaN for a gap."""
    blanks = {None, *map(cell_key, coding.missing)}
    values = np.empty((len(positions), len(table)))
    for row, position in zip(values, positions, strict=True):
        column = arrow_column(table.columns[position])
        column = column.cast(getattr(column.type, "value_type", column.type))
        distinct = pc.unique(column)
        keys = map(cell_key, distinct.to_pylist())
        lookup = [np.nan if k in blanks else k if isinstance(k, int) else np.inf for k in keys]
        row[:] = np.array(lookup, float)[pc.index_in(column, distinct).to_numpy().astype(int)]
        for bad in np.flatnonzero(np.isinf(row))[:1].tolist():
            raise InputError(
                f"{table.place(bad, position)}: '{cell_text(column[bad].as_py())}' is not a "
                "rating. Give whole numbers that rise with agreement, or if it means no answer, "
                "list it in missing= (--missing)."
            )
    return values


def _require_one_scale(values: np.ndarray, table: Table, positions: list[int]) -> None:
    codes, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    run = np.cumsum(np.diff(codes, prepend=-np.inf) > 1)
    for stray in codes[run != np.bincount(run, counts, 1).argmax()][:1]:
        item, row = np.argwhere(values == stray)[0]
        raise InputError(
            f"{table.place(row, positions[item])}: {stray:g} lies apart from the other ratings. "
            "Number the categories without gaps, or if it means no answer, list it in missing= "
            "(--missing)."
        )
    if len(codes) > MOST_CATEGORIES:
        raise InputError(
            f"The ratings in {table.source} take {len(codes)} values, and a Likert item may have "
            f"{MOST_CATEGORIES}. Merge neighbouring values."
        )


def _categories(values: np.ndarray, codes: tuple[tuple[int, ...], ...]) -> np.ndarray:
    nearest = [
        np.searchsorted(np.add(own[1:], own[:-1]) / 2, row)
        for row, own in zip(values, codes, strict=True)
    ]
    return np.where(np.isnan(values), -1, nearest).astype(np.int8).T


def _aligned(
    table: Table, id_position: int | None, ids: pd.Series | None, blocks: Table
) -> np.ndarray:
    """Each person's row of the ratings: by id where both tables have ids, and else by position."""
    own = table.row_names if id_position is None else arrow_column(table.columns[id_position])
    people = len(blocks)
    if own is None or ids is None:
        if len(table) != people:
            raise InputError(
                f"The Likert ratings in {table.source} have {counted(len(table), 'row')}, but the "
                f"blocks' responses have {people:,}. Give both the same people in the same order, "
                "with a blank row for anyone who skipped a part, or give both a column of ids."
            )
        require_same_order(table.index, blocks, "The Likert ratings")
        return np.arange(people)
    cells = own.tolist() if id_position is None else own.to_pylist()
    theirs, ours = (pd.Index([cell_text(cell) for cell in x]) for x in (cells, ids.tolist()))
    if theirs.equals(ours):
        return np.arange(people)
    for lacking, these, those in (("ratings", ours, theirs), ("blocks' responses", theirs, ours)):
        if len(repeated := these[these.duplicated()]):
            raise InputError(
                f"The id '{repeated[0]}' has several rows, so the Likert ratings in {table.source} "
                "can't be matched to the blocks' responses. Give each person one id and one row."
            )
        if len(strays := these.difference(those, sort=False)):
            raise InputError(
                f"The Likert ratings in {table.source} don't match the blocks' rows: the {lacking} "
                f"lack the id {listing(strays, 5)}. Correct the ids, or add a blank row for "
                "anyone who skipped a part."
            )
    return theirs.get_indexer(ours)
