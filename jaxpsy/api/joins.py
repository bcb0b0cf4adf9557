"""The one join of a side table to the items: by name, and never by position.

A side table is a key, attributes, points, a target, or any other table or mapping about items.
The join says what is unmatched on either side, and its caller says whether that is a fault.
"""

import re
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import Any, NamedTuple

from jaxpsy.api.notes import listing, suggestion
from jaxpsy.api.tables import Table, as_table, match_names
from jaxpsy.deferred import is_pandas
from jaxpsy.errors import InputError
from jaxpsy.io.cells import bare, cell_text, cell_value, folded
from jaxpsy.io.columns import arrow_column

_ID_HEADER = re.compile(
    r"(?:item|question|q)(?:id|name|label|code|no|nr|num|number)|items?|questions?"
    r"|id|identifier|name|variable"
)
# What programs call a column that only counts the rows.
_COUNTER_HEADER = re.compile(r"|x|unnamed0|index|row(?:names?|number)?|order|position|rank|seq.*")


class Join(NamedTuple):
    """Items matched to a side table's rows.

    Attributes:
        items: The items' names.
        labels: The name that each row gives.
        rows: Each item's row, or None.
    """

    items: Sequence[str]
    labels: Sequence[str]
    rows: list[int | None]

    @property
    def pairs(self) -> list[tuple[int, int]]:
        """The position and the row of each item that has one."""
        return [(at, row) for at, row in enumerate(self.rows) if row is not None]

    @property
    def lacking(self) -> list[str]:
        """The items that have no row."""
        return [item for item, row in zip(self.items, self.rows, strict=True) if row is None]

    @property
    def spare_rows(self) -> list[int]:
        """The rows that belong to no item."""
        return sorted(set(range(len(self.labels))).difference(self.rows))

    @property
    def spare(self) -> list[str]:
        """Their names."""
        return [self.labels[row] for row in self.spare_rows]

    def about_spare(self) -> str:
        """A sentence that names the spare rows, with a leading space; or nothing."""
        if not (spare := self.spare):
            return ""
        return f" These names match no item: {quoted(spare)}." + self.suggestion()

    def suggestion(self) -> str:
        """The item that the first spare row may mean, preferably one that has no row."""
        name = self.spare[0]
        return suggestion(name, self.lacking) or suggestion(name, self.items)


class Labels(NamedTuple):
    """The name that each of a table's rows gives, and their column; None for the index."""

    names: list[str]
    column: int | None


def join(
    labels: Iterable[Any],
    items: Sequence[str],
    what: str,
    place: Callable[[int], str] | None = None,
) -> Join:
    """Match a mapping's keys or a table's labels to the items, but for letter case and spaces.

    A label that occurs twice is refused. `what` begins that message, and `place` locates a row.
    """
    names = [cell_text(label) for label in labels]
    seen: dict[str, int] = {}
    for row, name in enumerate(names):
        if name and seen.setdefault(name, row) != row:
            where = f"{place(row)}: " if place else ""
            raise InputError(
                f"{where}'{name}' is in {what} twice. Keep one, since no item may be listed more "
                "than once."
            )
    return Join(items, names, match_names(items, names))


def positions_named(
    wanted: Iterable[Any], items: Sequence[str], option: str, whose: str = "the items"
) -> list[int]:
    """Where the items that an option lists stand. Names that are no item's are refused."""
    names = [cell_text(name) for name in wanted]
    found = join(dict.fromkeys(names), items, option)
    if found.spare:
        raise InputError(
            f"{option} names {quoted(found.spare)}, but {whose} are {listing(items)}."
            + found.suggestion()
        )
    position = {found.labels[row]: at for at, row in found.pairs}
    return [position[name] for name in names]


def side_table(given: Any) -> Table:
    """A path or a frame as a table. A Series is one column, with a row for each item."""
    return as_table(given.to_frame() if is_pandas(given, "Series") else given)


def join_table(
    table: Table, items: Sequence[str], what: str, values: Collection[int] = ()
) -> tuple[Join, int | None]:
    """Match a table's rows to the items, and say which column named them, if not the index.

    `values` are the positions of columns that are known to hold something else.
    """
    labels = require_labels(table, items, what, values)
    return join(labels.names, items, what, table.place), labels.column


def require_labels(
    table: Table, items: Sequence[str], what: str, values: Collection[int] = ()
) -> Labels:
    """As `find_labels`, but a table that doesn't name its rows is refused."""
    if (labels := find_labels(table, items, values)) is None:
        such_as = f", such as {listing(items, 3)}," if items else ""
        raise InputError(
            f"No column of {table.source} names the items for {what}; it has "
            f"{listing(table.names)}. Put the items' names{such_as} in a column 'item', or in "
            "a frame's index. Rows are never matched by their order."
        )
    return labels


def find_labels(table: Table, items: Sequence[str], values: Collection[int] = ()) -> Labels | None:
    """The evident names of a table's rows, if it has any.

    They are under a header such as `item` or `ID`, or in the index; among several, those that name
    the most items. Failing that, they are in a column whose cells are the items' names.
    """
    free = [at for at in range(len(table.names)) if at not in values]
    known = set(map(folded, items))
    index = _index_labels(table)
    headed = [_labels(table, at) for at in free if _ID_HEADER.fullmatch(bare(table.names[at]))]
    # Among equals the column `item` comes first, then an index of names, and then the others.
    evident = [own for own in headed if _header(table, own) == "item"]
    evident += [index] if index and _holds_words(index) else []
    evident += [own for own in headed if _header(table, own) != "item"]
    if any(_matches(own, known) for own in evident):
        return _best(evident, known, table)
    others = [_labels(table, at) for at in free] if known else []
    if likely := [own for own in others if _is_likely(own, known, table)]:
        return _best(likely, known, table)
    if index and not _holds_words(index):
        chosen = table.row_names is not None and table.index is not None  # the index has a name
        # A frame's own row numbers are no names, unless the items are named by them, from 0.
        numbered = set(index.names) == set(map(str, range(len(table))))
        meant = chosen or not numbered or "0" in known
        # Beside a column of names that match nothing, numbers are more likely to be positions.
        if meant and (not evident or (chosen and _matches(index, known))):
            return index
    return evident[0] if evident else None


def named_cells(table: Table, column: str, what: str) -> list[tuple[str, str]]:
    """Each row's item and the text in one column, for a table whose items aren't yet known."""
    headers = [bare(name) for name in table.names]
    at = headers.index(bare(column)) if bare(column) in headers else None
    if at is None or (labels := find_labels(table, (), [at])) is None:
        raise InputError(
            f"{table.source} needs the columns item and {column}, to serve as {what}. "
            f"It has {listing(table.names)}."
        )
    rows = list(zip(labels.names, _labels(table, at).names, strict=True))
    for row, cells in enumerate(rows):
        if not all(cells):
            raise InputError(f"{table.place(row)} lacks its item or its {column}. Fill it in.")
    return rows


def quoted(names: Iterable[str]) -> str:
    """Names for a message, in quotes, so that a blank or a stray mark shows."""
    return listing(f"'{name}'" for name in names)


def _labels(table: Table, position: int) -> Labels:
    cells = arrow_column(table.columns[position]).to_pylist()
    return Labels([cell_text(cell) for cell in cells], position)


def _index_labels(table: Table) -> Labels | None:
    index = table.index if table.row_names is None else table.row_names
    return None if index is None else Labels([cell_text(name) for name in index], None)


def _header(table: Table, labels: Labels) -> str:
    return "" if labels.column is None else bare(table.names[labels.column])


def _holds_words(labels: Labels) -> bool:
    return any(isinstance(cell_value(name), str) for name in labels.names)


def _matches(labels: Labels, known: set[str]) -> int:
    return len(known.intersection(map(folded, labels.names)))


def _is_likely(labels: Labels, known: set[str], table: Table) -> bool:
    """Whether a column with no telling header holds the items' names."""
    filled = [name for name in labels.names if name]
    if len(set(filled)) < len(filled) or 2 * _matches(labels, known) <= min(len(known), len(table)):
        return False
    # Numbers such as levels or points match numbered items by chance.
    leads = labels.column == 0 and not _COUNTER_HEADER.fullmatch(_header(table, labels))
    return leads or _holds_words(labels)


def _best(candidates: Sequence[Labels], known: set[str], table: Table) -> Labels:
    """The first of those that name the most items, unless an equal one would join otherwise."""
    counts = [_matches(own, known) for own in candidates]
    best, *equals = (own for own, n in zip(candidates, counts, strict=True) if n == max(counts))
    if best.column is None or _header(table, best) == "item":
        return best
    for other in equals:
        if other.column is not None and [*map(folded, other.names)] != [*map(folded, best.names)]:
            raise InputError(
                f"In {table.source}, both '{table.names[best.column]}' and "
                f"'{table.names[other.column]}' hold items' names. Rename the one that says "
                "whose row it is to 'item'."
            )
    return best
