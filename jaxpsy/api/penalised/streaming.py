"""A file larger than memory, parsed once into a temporary file of numbers.

Every later pass reads those numbers, which is quicker than parsing, and can take its blocks in
any order, which is what SGD needs of a sorted file.
"""

import re
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxpsy.api.notes import counted, listing
from jaxpsy.api.penalised.encoding import Encoder, LearnCoding, Source, split
from jaxpsy.api.penalised.problem import Sample
from jaxpsy.api.progress import progress
from jaxpsy.api.regression.columns import Rows, is_numeric
from jaxpsy.api.regression.formulas import model_data, parse
from jaxpsy.api.tables import Table
from jaxpsy.errors import InputError
from jaxpsy.io import read_batches
from jaxpsy.io.spool import Spool

_LESSON_ROWS = 20_000
_MAX_DISTINCT = 5000  # more values than this are a quantity's, or too many for categories
_PEEK = 6000
_MAX_CELLS = 2**21


def stream_source(
    formula: str, path: str | Path, learn_coding: LearnCoding, share: float, seed: int
) -> Source:
    """The file's rows on disk, for as long as they are referred to."""
    file = _File(formula, path)
    with suppress(InputError):  # The first rows may lack a category. A true fault comes up again.
        return _spooled(file, file.first_rows(), learn_coding, share, seed)
    return _spooled(file, file.varied_rows(), learn_coding, share, seed)


class _File:
    """The complete rows of a file, in the columns that a formula reads."""

    def __init__(self, formula: str, path: str | Path) -> None:
        self.formula, self.path = formula, path
        self.header: list[str] = []
        self.text_columns: set[str] = set()
        self.notes: dict[str, None] = {}  # the reader's, in order and once each

    def batches(self) -> Iterator[tuple[Rows, Rows]]:
        """Each batch as it is, and its complete rows."""
        columns, floats, first = None, set[str](), 0
        with progress("Reading rows") as advance:
            for table in read_batches(self.path):
                frame = _with_floats(table, floats).to_frame()
                rows = Rows(frame, first + np.arange(len(table)), self._place).for_formula(
                    self.formula
                )
                self.notes |= dict.fromkeys(table.notes)
                if columns is None:
                    self.header = list(rows.frame)
                    outcome, design = parse(self.formula, self.header)
                    columns = [*outcome.columns, *design.columns]
                    floats = set(frame.select_dtypes("float"))
                rows = rows.select(columns)
                yield rows, _with_text(rows.take(rows.complete(columns)), self.text_columns)
                first += len(rows)
                advance(len(rows))

    def first_rows(self) -> Rows:
        for _, rows in self.batches():
            if len(rows):
                return _sliced(rows, 0, _LESSON_ROWS)
        raise InputError(
            f"{self.path} has no row that is complete in the formula's columns. Leave out the "
            "emptiest column."
        )

    def varied_rows(self) -> Rows:
        """The first rows, and enough others to show every category and each number's range."""
        lesson = self.first_rows()
        for _, rows in self.batches():
            if len(rows):
                self.text_columns |= {name for name, v in rows.frame.items() if not is_numeric(v)}
                parts = [_with_text(part, self.text_columns) for part in (lesson, rows)]
                frame = pd.concat([part.frame for part in parts], ignore_index=True)
                positions = np.concatenate([part.positions for part in parts])
                wanted = np.arange(len(frame)) < len(lesson)
                for _, values in frame.items():
                    wanted[_telling(values)] = True
                lesson = Rows(frame, positions, self._place).take(wanted)
        return lesson

    def _place(self, position: int) -> str:
        return f"{Path(self.path).name}, data row {position + 1:,}"


def _spooled(
    file: _File, lesson: Rows, learn_coding: LearnCoding, share: float, seed: int
) -> Source:
    """Learn the design from `lesson`, and write every row's numbers."""
    model = model_data(file.formula, replace(lesson, is_excerpt=True), header=file.header)
    encoder = Encoder.learn(model, learn_coding)
    terms = len(model.design.names) - model.design.has_intercept
    fitted, heldout = (Sample(Spool(memory_bytes=1), Spool(memory_bytes=1)) for _ in range(2))
    random, step = np.random.default_rng(seed), max(1, _MAX_CELLS // (terms + 1))
    dropped, gaps = [], pd.Series(0, lesson.frame.columns)
    for whole, rows in file.batches():
        if len(rows) < len(whole):
            dropped.append(np.setdiff1d(whole.positions, rows.positions, assume_unique=True))
            gaps += whole.frame.isna().sum()
        for start in range(0, len(rows), step):
            numbers = encoder.encode(_sliced(rows, start, start + step))
            for store, part in zip((fitted, heldout), split(numbers, share, random), strict=True):
                store.x.append(np.asarray(part.x, np.float64))
                store.y.append(np.asarray(part.y, np.float64))
    model.notes.extend(file.notes)
    positions = np.concatenate([np.zeros(0, int), *dropped])
    if len(positions):
        rows_read = counted(len(positions) + len(fitted) + len(heldout), "row")
        where = listing(f"{name} ({count:,})" for name, count in gaps[gaps > 0].items())
        model.notes.warn(
            f"Dropped {len(positions):,} of {rows_read} for missing values in {where}."
        )
    if re.search(r"\b(bs|center|poly|scale)\s*\(", model.formula):
        model.notes.append(
            f"The formula's centres, scales and knots come from {len(lesson):,} of the rows."
        )
    return Source(model, encoder, fitted, heldout, positions)


def _with_floats(table: Table, names: Collection[str]) -> Table:
    """Cast the columns known to be numbers, which is far quicker than inferring that again."""
    columns = list(table.columns)
    for position, name in enumerate(table.names):
        if (
            name in names
            and table.decimal != ","
            and isinstance(columns[position], pa.ChunkedArray)
        ):
            with suppress(pa.ArrowException):  # Anything odd is left to the reader.
                columns[position] = columns[position].cast(pa.float64())
    return replace(table, columns=columns)


def _sliced(rows: Rows, start: int, stop: int) -> Rows:
    return Rows(rows.frame.iloc[start:stop], rows.positions[start:stop], rows.locate)


def _telling(values: pd.Series) -> np.ndarray:
    """The positions of each distinct value's first row; or, if they are many, of the extremes."""
    if values.dtype.kind == "f" and len(pd.unique(values.to_numpy()[:_PEEK])) > _MAX_DISTINCT:
        return np.array([values.argmin(), values.argmax()])
    firsts = np.flatnonzero(~values.duplicated())
    if len(firsts) <= _MAX_DISTINCT:
        return firsts
    numbers = pd.to_numeric(values, errors="coerce").to_numpy(np.float64)
    words = firsts[np.isnan(numbers[firsts])][: _MAX_DISTINCT + 1]
    return np.r_[words, np.argmin(numbers), np.argmax(numbers)]


def _with_text(rows: Rows, names: Collection[str]) -> Rows:
    """Rows with these columns as text, as a batch may hold only their numerals: 1 and 2, no K."""
    numerals = [name for name in names if is_numeric(rows.frame[name])]
    if not numerals:
        return rows
    texts = {name: rows.frame[name].map("{:.15g}".format).astype(str) for name in numerals}
    return Rows(rows.frame.assign(**texts), rows.positions, rows.locate)
