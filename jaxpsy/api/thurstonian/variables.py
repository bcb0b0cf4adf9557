"""The variables of a fit, pairs and then Likert items, and the order of their statistics.

A group's statistics are the tetrachorics, then the polychorics, then the thresholds.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxpsy.api.thurstonian.design import Design
from jaxpsy.api.thurstonian.likert import LikertItems
from jaxpsy.core.thurstonian.model import Layout
from jaxpsy.core.thurstonian.structure import Plan
from jaxpsy.numerics.kernels import bucket, padded


@dataclass(frozen=True, eq=False)
class Variables:
    """Here the items are the blocks' statements, and then the Likert items."""

    design: Design
    likert: LikertItems

    @property
    def statements(self) -> int:
        return len(self.design.items)

    @property
    def items(self) -> int:
        return self.statements + len(self.likert.names)

    @property
    def pairs(self) -> int:
        return len(self.design.pairs)

    @property
    def count(self) -> int:
        return self.pairs + len(self.likert.names)

    @property
    def traits(self) -> int:
        return len(self.design.traits)

    @property
    def keys(self) -> np.ndarray:
        return np.r_[self.design.keys, self.likert.keys]

    @property
    def trait(self) -> np.ndarray:
        return np.r_[self.design.layout.trait, self.likert.trait]

    @property
    def linked(self) -> np.ndarray:
        """Marks the Likert items that repeat a statement."""
        return np.r_[np.zeros(self.statements, bool), self.likert.statement >= 0]

    @property
    def names(self) -> list[str]:
        """The items, for messages."""
        return [*self.design.items, *(f"{name} (Likert)" for name in self.likert.names)]

    @cached_property
    def couples(self) -> tuple[np.ndarray, np.ndarray]:
        """The earlier and the later variable of each correlation."""
        row, column = np.triu_indices(self.count, 1)
        order = np.argsort(np.maximum(column, self.pairs - 1), kind="stable")
        return row[order], column[order]

    @cached_property
    def cuts(self) -> tuple[np.ndarray, np.ndarray]:
        """The variable of each threshold, and its number within that variable."""
        counts = np.array([1] * self.pairs + [len(codes) - 1 for codes in self.likert.codes])
        variable, number = np.nonzero(np.arange(counts.max()) < counts[:, None])
        return variable, number

    @property
    def size(self) -> int:
        """The padded number of both items and variables. Fits of like size share their code."""
        return bucket(max(self.items + 1, self.count), least=64, steps=2)

    @property
    def padded_traits(self) -> int:
        return bucket(self.traits, least=8)

    @cached_property
    def plan(self) -> Plan:
        """The padded layout. Its last item is the one that is always 0."""
        _, first, second = self.design.layout
        size, nothing = self.size, self.size - 1
        layout = Layout(
            padded(self.trait, size),
            padded(np.r_[first, self.statements : self.items], size),
            padded(second, size, fill=nothing),
        )
        if not self.likert.names:
            return Plan(layout, None)
        partner = np.full(size, nothing)
        partner[np.flatnonzero(self.linked)] = self.likert.statement[self.likert.statement >= 0]
        return Plan(layout, partner)
