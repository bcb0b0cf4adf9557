"""How estimates move with banks' parameters, and the covariance that follows."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxpsy.api.bank.bank import Bank
from jaxpsy.api.bank.items import Item, engine_values, family, parameter_labels, scale_factors
from jaxpsy.core.irt.tiles import TiledItems
from jaxpsy.core.linking.forms import Derivatives, Form

Scores = Sequence[tuple[int, ...]]


class Influence(NamedTuple):
    """The derivatives of some estimates (rows) by every parameter of a bank (columns)."""

    bank: Bank
    jacobian: np.ndarray

    def through(self, derivatives: np.ndarray) -> "Influence":
        """The influence on functions of those estimates, by the chain rule."""
        return Influence(self.bank, derivatives @ self.jacobian)


class Selection:
    """Some items of a bank, as a `Form`. `scores` stand in for their categories' own."""

    def __init__(self, bank: Bank, items: Sequence[Item], scores: Scores | None = None) -> None:
        self.bank, self.items, self.form = bank, tuple(items), form_of(items, scores)

    @cached_property
    def has_covariance(self) -> bool:
        cov, names = self.bank.parameter_cov, {item.name for item in self.items}
        return cov is not None and any(name in names for name, _ in cov.index)

    @cached_property
    def _columns(self) -> list[int]:
        columns = {label: k for k, label in enumerate(parameter_labels(self.bank))}
        return [columns[label] for label in parameter_labels(self.items)]

    def influence(self, derivatives: np.ndarray | None, rows: int) -> Influence:
        """From derivatives by the form's entries, if any, to those by the bank's parameters."""
        jacobian = np.zeros((rows, sum(len(item.parameters) for item in self.bank)))
        if derivatives is not None:
            jacobian[:, self._columns] = derivatives * scale_factors(self.items)
        return Influence(self.bank, jacobian)


def form_of(items: Sequence[Item], scores: Scores | None = None) -> Form:
    """Items of one trait, as tables."""
    families, categories = [family(i.model) for i in items], [i.categories for i in items]
    cells = np.concatenate(scores or [item.scores for item in items])
    return Form(TiledItems(families, categories, [(0,)] * len(items)), engine_values(items), cells)


def total_influences(
    direct: Derivatives, new: Selection, old: Selection, on_constants: Sequence[Influence]
) -> list[Influence]:
    """Add each bank's influence by way of A and B; the new bank is first, and the old last."""
    assert direct.constants is not None
    total = [influence.through(direct.constants) for influence in on_constants]
    total[0].jacobian[:] += new.influence(direct.new, len(direct.new)).jacobian
    total[-1].jacobian[:] += old.influence(direct.old, len(direct.old)).jacobian
    return total


def _merged(influences: Iterable[Influence]) -> list[Influence]:
    """One influence for each bank, whose errors are the same wherever it is used."""
    by_bank: dict[Bank, np.ndarray] = {}
    for bank, jacobian in influences:
        by_bank[bank] = by_bank.get(bank, 0) + jacobian
    return [Influence(*entry) for entry in by_bank.items()]


def covariance(influences: Sequence[Influence]) -> np.ndarray:
    """The estimates' covariance; NaN where no bank has one.

    Different banks are independent, and parameters that have no covariance count as exact.
    """
    parts = []
    for bank, jacobian in _merged(influences):
        if (cov := bank.parameter_cov) is not None and len(cov):
            rows = cov.index.get_indexer(parameter_labels(bank))
            used = (rows >= 0) & jacobian.any(axis=0)
            if used.any():
                block = cov.to_numpy(float)[np.ix_(rows[used], rows[used])]
                parts.append(jacobian[:, used] @ block @ jacobian[:, used].T)
    size = len(influences[0].jacobian)
    return np.sum(parts, axis=0) if parts else np.full((size, size), np.nan)


def standard_errors(cov: np.ndarray) -> np.ndarray:
    # Rounding can leave a variance of 0 just below it.
    return np.sqrt(np.maximum(cov.diagonal(), 0))
