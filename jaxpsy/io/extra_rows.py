"""Takes out the rows that are no people: more headers, and averages. Marks an export's columns."""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import replace

import numpy as np

from jaxpsy.deferred import is_arrow, is_pandas, pa, pc
from jaxpsy.errors import InputError
from jaxpsy.io import exports
from jaxpsy.io.cells import bare, cell_text, cell_value, folded
from jaxpsy.io.columns import Column, arrow_column, as_text, compact, is_text
from jaxpsy.io.exports import IMPORT_ID, TELLING_COLUMNS, Export
from jaxpsy.io.table import Table

_TOTALS = ("total", "totals", "grand total")
_AVERAGES = re.compile(r"(?:(?:overall|group|class|item) )?(?:averages?|means?|avg):?")
_MOST_LINES_NAMED = 6


class Tidier:
    """Tidies a table's batches in order. Its notes are of all the batches so far."""

    def __init__(self) -> None:
        self._export: Export | None = None
        self._begun = False
        self._id_name: str | None = None
        self._skipped: dict[str, list[int]] = {}
        self._gaps = Counter[str]()

    def tidied(self, table: Table, last: bool = True) -> Table:
        if not len(table):
            return table
        first, self._begun = not self._begun, True
        if first and table.named:
            self._export = _export_of(table)
        headers = _repeated_headers(table)
        table = self._without(table, "more headers", self._header_rows(table, headers, first))
        table = self._without(table, "averages or totals", self._summary_rows(table, last))
        if last and len(table) > 2 and folded(_row(table, -1, 1)[0]) in _TOTALS:
            raise InputError(f"{table.place(len(table) - 1)} is a row of totals. Remove it.")
        if self._export is not None:
            if first:
                self._id_name = _filled_id(table, self._export)
            table = self._described(table, self._export)
        return table.noting(*self._notes(table))

    def _header_rows(self, table: Table, headers: list[int], first: bool) -> list[int]:
        """Repeated headers, and the rows that a program writes under each header."""
        rows = list(headers)
        program = self._export and self._export.program
        for start in [0] * first + [row + 1 for row in headers] if program else ():
            below = [_row(table, row) for row in range(start, min(start + 3, len(table)))]
            count = _qualtrics_rows if program == "Qualtrics" else _gradebook_rows
            rows += range(start, start + count(table.names, below))
        return rows

    def _summary_rows(self, table: Table, last: bool) -> list[int]:
        """The rows at the end that are labelled as averages; in an export, as totals too."""
        export = self._export
        if (
            export
            and export.program == "Moodle"
            and (found := _moodle_averages(table, export, last))
        ):
            return found
        rows = []
        for row in range(len(table) - 1, 1, -1) if last else ():
            label = folded(_row(table, row, 1)[0])
            if not (_AVERAGES.fullmatch(label) or (export and label in _TOTALS)):
                break
            values = map(cell_value, _row(table, row)[1:])
            if not export and not any(isinstance(value, float) for value in values):
                break  # perhaps a person's name
            rows.append(row)
        # Where all are so labelled, the column says what kind of number each row has.
        return rows if len(rows) < 3 else []

    def _without(self, table: Table, kind: str, rows: list[int]) -> Table:
        if not rows:
            return table
        kept = np.ones(len(table), bool)
        kept[rows] = False
        places = np.arange(1, len(table) + 1) if table.lines is None else table.lines
        self._skipped.setdefault(kind, []).extend(places[~kept].tolist())
        names = table.row_names
        return replace(
            table,
            columns=[arrow_column(column).filter(kept) for column in table.columns],
            lines=None if table.lines is None else table.lines[kept],
            index=None if table.index is None else table.index[kept],
            row_names=None if names is None else names[kept].reset_index(drop=True),
            frame=None,
            typed=False,  # the numbers shared their columns with those rows' text
        )

    def _described(self, table: Table, export: Export) -> Table:
        columns, changed = list(table.columns), False
        for at, name in enumerate(table.names) if export.gaps else ():
            if name in export.items and _holds_text(columns[at]):
                text = as_text(arrow_column(columns[at]))
                gaps = pc.is_in(text, pa.array(export.gaps))
                if found := text.filter(gaps).to_pylist():
                    self._gaps.update(found)
                    columns[at], changed = compact(pc.if_else(gaps, None, text)), True
        if changed:
            table = replace(table, columns=columns, frame=None, typed=False)
        return replace(
            table,
            about=frozenset(table.names) - export.items,
            marks=export.items if export.marks else frozenset(),
            id_name=self._id_name,
        )

    def _notes(self, table: Table) -> list[str]:
        notes = []
        if self._export is not None:
            notes.append(f"Read {table.source} as an export of {self._export.program}.")
        word = "row" if table.lines is None else table.line_word
        for kind, lines in self._skipped.items():
            named = ", ".join(map(str, lines[:_MOST_LINES_NAMED]))
            rest = f" and {len(lines) - _MOST_LINES_NAMED:,} more" * (
                len(lines) > _MOST_LINES_NAMED
            )
            notes.append(
                f"Skipped the rows of {table.source} that hold {kind}, and aren't people: "
                f"{word}{'s' * (len(lines) > 1)} {named}{rest}."
            )
        if self._gaps:
            counts = ", ".join(f"'{gap}' ({count:,})" for gap, count in self._gaps.items())
            notes.append(f"Took these cells of {table.source} for no answer, not for 0: {counts}.")
        return notes


def as_export(table: Table) -> Table:
    """A frame or a typed file, tidied if it holds an export. Any other keeps all its rows."""
    if not table.named or not len(table):
        return table
    if names := exports.canvas_names(table.names):
        table = replace(table, names=tuple(names), frame=None)
    return table if _export_of(table) is None else Tidier().tidied(table)


def _export_of(table: Table) -> Export | None:
    # Reading whole rows is slow in a wide table, and only Qualtrics's say anything.
    rows = range(min(2, len(table)) if _holds_text(table.columns[0]) else 0)
    starts = [_row(table, row, 1) for row in rows]
    telling = any(exports.has_import_ids(one) or bare(one[0]) == "responseid" for one in starts)
    return exports.recognise(table.names, [_row(table, row) for row in rows] if telling else [])


def _holds_text(column: Column) -> bool:
    return is_text(column) if is_arrow(column) else column.dtype.kind in "OUT"


def _row(table: Table, row: int, columns: int | None = None) -> list[str]:
    """A row's first cells, as text."""

    def cell(column: Column) -> object:
        if is_pandas(column, "Series"):
            return None if column.iloc[[row]].isna().any() else column.iloc[row]
        return column[row].as_py() if is_arrow(column) else column[row]

    return [cell_text(cell(column)) for column in table.columns[:columns]]


def _repeated_headers(table: Table) -> list[int]:
    """The rows that repeat the header, as where files were joined end to end."""
    # Names such as A or 1 could be answers, and a byte-order mark may precede the first.
    worded = [
        at
        for at, name in enumerate(table.names[:TELLING_COLUMNS])
        if len(name) > 1
        and isinstance(cell_value(name), str)
        and not re.match(r"\d+:|answer ", name)
    ]
    if not table.named or len(worded) < 2 or not all(_holds_text(table.columns[k]) for k in worded):
        return []
    names = pa.array([table.names[at] for at in worded])
    probes = (as_text(arrow_column(table.columns[at])) for at in worded[-2:])
    found = pc.and_(*(pc.is_in(probe, names) for probe in probes))
    rows = np.flatnonzero(found.to_numpy()).tolist()
    if 4 * len(rows) > len(table) + 4:  # a table whose cells name its columns
        return []
    repeats = []
    for row in rows:
        cells = [cell.lstrip("\ufeff").strip('"') for cell in _row(table, row)]
        if all(cells[at] == table.names[at] for at in worded):
            repeats.append(row)
        elif len(worded) > 2 and sorted(cells) == sorted(table.names):
            raise InputError(
                f"{table.place(row)} repeats the header with the columns in another order. "
                "Put the rows below it in the first header's order."
            )
    return repeats


def _qualtrics_rows(names: tuple[str, ...], below: list[list[str]]) -> int:
    """The questions' wording, and then the import ids, which a workbook lacks."""
    for count, cells in enumerate(below[:2], 1):
        if re.match(IMPORT_ID, cells[0]):
            return count
    headings = {"responseid", "startdate"}
    return int(bool(below) and not headings.isdisjoint(map(bare, below[0][:TELLING_COLUMNS])))


def _gradebook_rows(names: tuple[str, ...], below: list[list[str]]) -> int:
    """Canvas's points possible, which may follow a row that says how grades are posted."""
    labels = [bare(cells[0]) for cells in below]
    count = labels.index("pointspossible") + 1 if "pointspossible" in labels else 0
    return 0 if any(labels[: max(count - 1, 0)]) else count


def _moodle_averages(table: Table, export: Export, last: bool) -> list[int]:
    """Rows labelled as averages, or last rows that have one label where people have several."""
    described = [
        at
        for at, name in enumerate(table.names[:TELLING_COLUMNS])
        if name not in export.items and "/" not in name
    ]
    labels = pa.array(["overall average", "group average"])
    rows: set[int] = set()
    for column in filter(_holds_text, (table.columns[at] for at in described[:3])):
        found = pc.is_in(pc.utf8_lower(as_text(arrow_column(column))), labels)
        rows.update(np.flatnonzero(found.to_numpy()).tolist())

    def filled(row: int) -> int:
        cells = _row(table, row, TELLING_COLUMNS)
        return sum(bool(cells[at]) for at in described)

    for row in range(len(table) - 1, max(len(table) - 3, 0), -1) if last and filled(0) > 3 else ():
        if filled(row) != 1:
            break
        rows.add(row)
    return sorted(rows)


def _filled_id(table: Table, export: Export) -> str | None:
    """The best of the export's id columns that has no blank among the first rows."""
    by_bare = {bare(name): at for at, name in enumerate(table.names[:TELLING_COLUMNS])}
    for at in (by_bare[name] for name in export.ids if name in by_bare):
        cells = arrow_column(table.columns[at])[:1000].to_pylist()
        if all(map(cell_text, cells)):
            return table.names[at]
    return None
