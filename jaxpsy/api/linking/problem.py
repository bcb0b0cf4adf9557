"""Two banks' anchors, ready to be linked with any of them left out."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import compress
from typing import NamedTuple

import numpy as np

from jaxpsy.api.bank.items import Item, model_name
from jaxpsy.api.linking.anchors import Pair
from jaxpsy.api.linking.criterion import METHODS, Criterion, Rules
from jaxpsy.api.linking.delta_method import Influence, Selection, linearise
from jaxpsy.api.linking.rescaling import require_rescalable
from jaxpsy.api.notes import listing
from jaxpsy.core.linking.moment_methods import is_difficulty
from jaxpsy.errors import InputError

# Two scales whose units differ by more than this factor weren't linked by their anchors.
_WIDEST_RATIO = 1e4


class Fit(NamedTuple):
    """A and B from the anchors `used`, and how the new bank and the old move them."""

    constants: np.ndarray
    influences: tuple[Influence, Influence]
    used: np.ndarray
    loss: float
    steps: int
    converged: bool


@dataclass(frozen=True)
class Problem:
    """The anchors of each bank in matching order, and how to link them."""

    new: Selection
    old: Selection
    criterion: Criterion
    rules: Rules

    @property
    def pairs(self) -> list[Pair]:
        return [Pair(*items) for items in zip(self.new.items, self.old.items, strict=True)]

    def solve(self, used: np.ndarray) -> Fit:
        """Link by the anchors that `used` marks. Other marks compile nothing."""
        pairs = list(compress(self.pairs, used))
        self._require_enough(pairs)
        found = linearise(
            self.criterion,
            self.new,
            self.old,
            np.empty(0),
            used.astype(float),
            self.rules,
            differentiate=self.new.has_covariance or self.old.has_covariance,
        )
        (A, B), report = found.estimates, found.extra
        if not (1 / _WIDEST_RATIO < A < _WIDEST_RATIO and np.isfinite(B)):
            raise InputError(
                f"{METHODS[self.criterion.method]} finds no link from the anchors "
                f"{listing(pair.name for pair in pairs)}: it ends at A = {A:.3g}, B = {B:.3g}. "
                "Check that they are the same items, keyed in the same direction in both banks."
            )
        outcome = float(report.loss), int(report.steps), bool(report.converged)
        return Fit(found.estimates, (found.new, found.old), used, *outcome)

    def _require_enough(self, pairs: list[Pair]) -> None:
        method, equal_slopes = self.criterion.method, self.criterion.equal_slopes
        if not pairs:
            raise InputError(f"{METHODS[method]} needs at least one anchor.")
        if self.criterion.uses_moments or equal_slopes:
            _require_moments(self.new.items)
        if method == "mean-sigma" and not equal_slopes:
            _require_spread(pairs)


def difficulties(item: Item) -> list[float]:
    """An item's b, or its thresholds."""
    return [value for name, value in item.parameters.items() if is_difficulty(name)]


def _require_moments(items: tuple[Item, ...]) -> None:
    if lacking := [item for item in items if "a" not in item.parameters or not difficulties(item)]:
        names = listing(f"{item.name} ({model_name(item.model)})" for item in lacking)
        raise InputError(
            f"Moments need the parameters a and b, which {names} lack. "
            "Use stocking-lord or haebara."
        )
    require_rescalable(items, "Linking by moments")


def _require_spread(pairs: list[Pair]) -> None:
    names = listing(pair.name for pair in pairs)
    remedy = "Add anchors, or use stocking-lord, haebara or mean-mean."
    for side, items in zip(Pair._fields, zip(*pairs, strict=True), strict=True):
        values = np.concatenate([difficulties(item) for item in items])
        if len(values) < 2:
            raise InputError(
                f"Too few anchors: mean-sigma needs at least 2, and has only {names}. {remedy}"
            )
        if np.ptp(values) <= 1e-9 * (1 + abs(values[0])):
            raise InputError(
                f"mean-sigma needs difficulties that differ, but in the {side} bank the anchors "
                f"{names} all have b = {values[0]:g}. {remedy}"
            )
