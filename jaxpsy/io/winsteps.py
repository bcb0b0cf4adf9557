"""Winsteps's item file (IFILE) in its text form, and its file of steps (SFILE)."""

import itertools
import math
import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from jaxpsy.errors import InputError
from jaxpsy.io.cells import cell_value
from jaxpsy.io.table import Table, check_names

_HEADER = re.compile(r"^; *ENTRY +MEASURE .*$", re.MULTILINE)


def item_file(text: str, source: str) -> Table | None:
    """The table under a line that starts ";ENTRY MEASURE"; None if there is no such line.

    Blanks part the cells, except in the last, which is the item's label. A semicolon starts the
    line of an item with no ordinary measure, which its status says too.
    """
    if not (header := _HEADER.search(text, 0, 100_000)):
        return None
    names, first = header[0][1:].split(), text.count("\n", 0, header.end()) + 1
    check_names(names, f"{source}, line {first}")
    rows = {}
    for number, line in enumerate(text[header.end() :].split("\n"), first):
        if cells := line.removeprefix(";").strip().split(maxsplit=len(names) - 1):
            if len(cells) < len(names) - (names[-1] == "NAME"):
                raise InputError(
                    f"{source}, line {number} has {len(cells)} cells for Winsteps's {len(names)} "
                    "columns. Is the file cut short? If cells run together, write it with CSV=Yes."
                )
            rows[number] = [*cells, ""]
    columns = [
        pa.chunked_array([[cells[at] for cells in rows.values()]], pa.string())
        for at in range(len(names))
    ]
    return Table(tuple(names), columns, source, typed=False, lines=np.array(list(rows)))


class Steps(NamedTuple):
    """One rating scale: its categories, and the Andrich threshold below each but the first."""

    codes: tuple[int, ...]
    thresholds: tuple[float, ...]


def step_lines(text: str) -> list[tuple[int, list[str]]]:
    """The numbered lines of an SFILE, as cells. A semicolon starts a comment."""
    lines = (line.partition(";")[0].replace('"', " ") for line in text.split("\n"))
    return [(number, line.replace(",", " ").split()) for number, line in enumerate(lines, 1)]


def read_steps(rows: Iterable[tuple[int, Sequence[str]]], source: str) -> dict[int | None, Steps]:
    """The scales in an SFILE's rows, by the entry number of one of their items; None for all.

    A row has a category and its threshold, after an entry number if the items are in groups.
    """
    found: dict[int | None, list[tuple[int, float]]] = {}
    for number, cells in rows:
        values = [cell_value(cell) for cell in cells if cell not in ("", "*")]
        numbers = [value for value in values if isinstance(value, int | float)]
        if not values or (not found and isinstance(values[0], str)):  # a heading
            continue
        *entry, category = numbers[:-1] or [math.nan]
        key = entry[0] if entry else None
        fits = len(numbers) == len(values) in (2, 3) and isinstance(key, int | None)
        mixed = bool(found) and (key is None) != (None in found)
        if not fits or mixed or not isinstance(category, int):
            raise InputError(
                f"{source}, line {number}: Winsteps's SFILE has a category and its threshold on "
                "every line, or an item's entry number and those two. Is this that file?"
            )
        found.setdefault(None if key is None else int(key), []).append((category, numbers[-1]))
    if not found:
        raise InputError(f"{source} has no steps. Give the file that Winsteps's SFILE= writes.")
    return {entry: _scale(steps, entry, source) for entry, steps in found.items()}


def _scale(steps: list[tuple[int, float]], entry: int | None, source: str) -> Steps:
    # The lowest category has a 0 to hold its place, which a file of anchors may leave out.
    if steps[0][1]:
        steps = [(steps[0][0] - 1, 0.0), *steps]
    codes, thresholds = zip(*steps, strict=True)
    if len(codes) < 2 or any(low >= high for low, high in itertools.pairwise(codes)):
        raise InputError(
            f"{source}: the categories{f' of item {entry}' * (entry is not None)} are "
            f"{', '.join(map(str, codes))}. They should be two or more, each once, and rising."
        )
    return Steps(codes, thresholds[1:])
