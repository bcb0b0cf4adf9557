"""What another program's table of items means, in our own columns."""

import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxpsy.api.tables import Table
from jaxpsy.io.cells import bare, cell_text
from jaxpsy.io.columns import arrow_column


@dataclass
class Layout:
    """What a program's table means, built up as its columns are taken.

    Attributes:
        columns: New columns, under our headers.
        used: The table's columns that they replace.
        attributes: The table's columns that are known to be no parameters.
        cautions: What the table leaves open.
    """

    table: Table
    columns: dict[str, Any] = field(default_factory=dict)
    used: set[str] = field(default_factory=set)
    attributes: list[str] = field(default_factory=list)
    cautions: list[str] = field(default_factory=list)

    def find(self, pattern: str) -> list[str]:
        """The headers that match, but for letter case and punctuation."""
        return [name for name in self.table.names if re.fullmatch(pattern, bare(name))]

    def numbers(self, name: str) -> np.ndarray:
        return self.table.numbers(self.table.names.index(name))

    def texts(self, name: str) -> list[str]:
        column = arrow_column(self.table.columns[self.table.names.index(name)])
        return [cell_text(cell) for cell in column.to_pylist()]

    def take(self, name: str) -> np.ndarray:
        self.used.add(name)
        return self.numbers(name)

    def series(self, stem: str) -> dict[int, np.ndarray]:
        """Take the columns stem1, stem2, …, by their numbers."""
        found = self.find(f"{stem}[1-9][0-9]?")
        return {int(bare(name).removeprefix(stem)): self.take(name) for name in found}

    def thresholds(self, steps: dict[int, np.ndarray]) -> None:
        self.columns |= {f"b{number}": values for number, values in steps.items()}

    def state(self, model: str | None = None, D: float | None = None) -> None:
        """Give every item the program's model or D, unless the table has a column for it."""
        if model is not None and not self.find("(?:irt|item)?model"):
            self.columns["model"] = [model] * len(self.table)
        if D is not None and "D" not in self.table.names and not self.find("scaling(?:constant)?"):
            self.columns["scaling"] = np.full(len(self.table), D)
