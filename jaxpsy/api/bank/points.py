"""Items' own points, which sum scores and expected scores count in place of categories."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from jaxpsy.api.bank.items import Item
from jaxpsy.api.joins import find_labels, join, quoted
from jaxpsy.api.notes import listing, placed
from jaxpsy.api.tables import as_table
from jaxpsy.deferred import is_pandas
from jaxpsy.errors import InputError
from jaxpsy.io.cells import bare, cell_text, cell_value, is_several
from jaxpsy.io.columns import arrow_column

_DECIMALS = 6
_MOST_SUM_SCORES = 20_000


class _Row(NamedTuple):
    place: str
    item: str
    points: Any


class Ladder(NamedTuple):
    """A form's sum scores as `lowest` plus a whole number of `unit`s."""

    steps: list[tuple[int, ...]]  # for each item, the units that each category adds
    lowest: float
    unit: float

    @property
    def top(self) -> int:
        return sum(map(max, self.steps))

    def totals(self, units: Any) -> Any:
        """The sum scores that are so many units up."""
        totals = self.lowest + self.unit * units
        return totals if totals.dtype.kind == "i" else totals.round(12)

    def attainable(self) -> np.ndarray:
        """The numbers of units that some answers add up to."""
        reached = 1  # as bits
        for own in self.steps:
            before, reached = reached, 0
            for step in own:
                reached |= before << step
        return np.flatnonzero([bit == "1" for bit in reversed(f"{reached:b}")])


def ladder(items: Sequence[Item]) -> Ladder:
    """The coarsest ladder that holds every sum of these items' points."""
    if all(item.worth == item.scores for item in items):
        return Ladder([item.scores for item in items], 0, 1)
    return ladder_of([item.worth for item in items])


def ladder_of(points: Sequence[Sequence[float]]) -> Ladder:
    """The same, from the points that each item can earn."""
    # As fractions, so that thirds of a point are as exact as tenths.
    exact = [[Fraction(x).limit_denominator(10**_DECIMALS) for x in own] for own in points]
    parts = min(math.lcm(*(x.denominator for own in exact for x in own)), 10**12)
    whole = [[round(x * parts) for x in own] for own in exact]
    unit = math.gcd(*(x - min(own) for own in whole for x in own)) or parts
    steps = [tuple((x - min(own)) // unit for x in own) for own in whole]
    ends = (cell_value(x / parts) for x in (sum(map(min, whole)), unit))
    found = Ladder(steps, *ends)  # type: ignore[arg-type]
    if found.top > max(_MOST_SUM_SCORES, sum(map(len, points))):
        raise InputError(
            f"The items' points give {found.top + 1:,} sum scores, {found.unit:g} apart, and the "
            f"limit is {_MOST_SUM_SCORES:,}. Round the points, or make them small whole numbers."
        )
    return found


def pointed(items: Sequence[Item], given: Any) -> tuple[Item, ...]:
    """The items, with the points that a mapping or a table gives some of them."""
    changed = list(items)
    for at, row in _joined(given, [item.name for item in items]):
        with placed(row.place):
            changed[at] = with_points(items[at], row.points)
    return tuple(changed)


def points_by_item(given: Any, names: Sequence[str]) -> dict[str, Any]:
    """What a mapping or a table gives each item that it names, as it is written."""
    return {names[at]: row.points for at, row in _joined(given, names)}


def with_points(item: Item, points: Any) -> Item:
    return replace(item, points=_by_category(item, points))


def _joined(given: Any, names: Sequence[str]) -> list[tuple[int, _Row]]:
    rows = _rows(given, names)
    found = join([row.item for row in rows], names, "the points", lambda at: rows[at].place)
    if found.spare:
        raise InputError(
            f"{rows[found.spare_rows[0]].place}: the bank has no item {quoted(found.spare)}."
            f"{found.suggestion()} Correct the name, or leave it out."
        )
    return [(at, rows[row]) for at, row in found.pairs]


def points_in(text: str) -> tuple[Any, ...]:
    """The points in a cell such as "0 2 5", "0; 0,5; 1" or "[0, 2, 5]"."""
    parts = re.split(r",?\s+|\s*[;|]\s*", text.strip("[]() \t"))
    if len(parts) == 1 and text.count(",") > 1:
        parts = parts[0].split(",")
    return tuple(part if (x := cell_value(part)) is None else x for part in parts if part)


def _by_category(item: Item, points: Any) -> tuple[Any, ...]:
    if points is None:
        return ()
    values = tuple(points) if is_several(points) else (points,)
    if len(values) == 1 and max(item.scores) == 1:
        return tuple(values[0] if right else 0 for right in item.scores)
    if item.declared and len(values) == len(item.declared):
        return tuple(values[item.declared.index(code)] for code in item.codes)
    return values


def _rows(given: Any, names: Sequence[str]) -> list[_Row]:
    if is_pandas(given, "Series"):
        if "0" not in names and set(given.index) == set(range(len(given))):
            raise InputError("A Series of points needs the items' names as its index.")
        return [_Row("Points", cell_text(name), points) for name, points in given.items()]
    if isinstance(given, Mapping):
        return [_Row("Points", cell_text(name), points) for name, points in given.items()]
    table = as_table(given)
    headers = list(map(bare, table.names))
    at = headers.index("points") if "points" in headers else None
    if at is None or (labels := find_labels(table, names, [at])) is None:
        raise InputError(
            f"{table.source} needs the columns item and points, with cells such as '0 2 5'. "
            f"It has {listing(table.names)}."
        )
    cells = [cell_text(cell) for cell in arrow_column(table.columns[at]).to_pylist()]
    if not any(cells):
        raise InputError(f"{table.source} gives no item any points. Fill in cells such as '0 2 5'.")
    return [
        _Row(table.place(row), name, points_in(cell))
        for row, (name, cell) in enumerate(zip(labels.names, cells, strict=True))
        if name or cell
    ]
