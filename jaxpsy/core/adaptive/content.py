"""Content counts that hold for every person, however the attributes cross.

Items that count towards the same rules are of one *kind*. Each person carries a *plan*: numbers
of each kind that would finish their test within the rules. An item is given only if the plan has
its kind, or can be mended to have it, so no test runs into a dead end. With one attribute, the
mending succeeds whenever any plan exists.
"""

from typing import Annotated, NamedTuple

import numpy as np
from numpy import ndarray

PerKind = Annotated[ndarray, "people kinds"]


class Content(NamedTuple):
    """The rules, in terms of kinds. Counts are floats, for the sake of matrix products."""

    kind: Annotated[ndarray, "items"]
    stock: Annotated[ndarray, "kinds"]
    counts: Annotated[ndarray, "kinds rules"]  # 1 where a kind counts towards a rule
    attributes: Annotated[ndarray, "rules attributes"]  # 1 where a rule is about an attribute
    least: Annotated[ndarray, "rules"]
    most: Annotated[ndarray, "rules"]
    first_plan: Annotated[ndarray, "kinds"]

    def met(self, given: PerKind) -> Annotated[ndarray, "people"]:
        """Whether the items given so far meet every rule."""
        totals = given @ self.counts
        return ((self.least <= totals) & (totals <= self.most)).all(axis=1)

    def ruled_out(self, given: PerKind, left: int) -> PerKind:
        """The kinds that would pass a limit, or take a place that some attribute needs."""
        totals = given @ self.counts
        lacking = np.maximum(self.least - totals, 0)
        tight = lacking @ self.attributes >= left
        serving = (tight @ self.attributes.T) * (lacking > 0)
        full = (totals >= self.most) @ self.counts.T > 0
        return full | (serving @ self.counts.T < tight.sum(axis=1, keepdims=True))

    def replanned(
        self, given: PerKind, plan: PerKind, kind: Annotated[ndarray, "people"]
    ) -> tuple[PerKind, Annotated[ndarray, "people"]]:
        """The plans for what follows an item of this kind, and whether each keeps the rules."""
        people, given, plan = np.arange(len(kind)), given.copy(), plan.copy()
        given[people, kind] += 1
        planned = plan[people, kind] > 0
        plan[people, kind] -= planned
        kept = np.ones(len(kind), bool)
        if len(rows := np.flatnonzero(~planned)):
            plan[rows], kept[rows] = self._mended(given[rows], plan[rows])
        return plan, kept

    def _mended(self, given: PerKind, plan: PerKind) -> tuple[PerKind, ndarray]:
        """For plans that are an item too long: drop what is in excess, and add what then lacks."""
        size, spare = plan.sum(axis=1) - 1, self.stock - given
        totals, rows = (given + plan) @ self.counts, np.arange(len(plan))
        heavy = 1.0 + len(self.least)  # an upper limit outweighs all the lower ones
        while len(rows):
            worth = heavy * (totals[rows] > self.most) - (totals[rows] <= self.least)
            kind = np.where(plan[rows] > 0, worth @ self.counts.T, -np.inf).argmax(axis=1)
            plan[rows, kind] -= 1
            totals[rows] -= self.counts[kind]
            rows = rows[(totals[rows] > self.most).any(axis=1) & (plan[rows] > 0).any(axis=1)]
        while len(rows := np.flatnonzero(plan.sum(axis=1) < size)):
            worth = (totals[rows] < self.least) - heavy * (totals[rows] >= self.most)
            kind = np.where(plan[rows] < spare[rows], worth @ self.counts.T, -np.inf).argmax(axis=1)
            plan[rows, kind] += 1
            totals[rows] += self.counts[kind]
        return plan, self.met(given + plan) & (plan >= 0).all(axis=1)


def by_kind(
    members: Annotated[ndarray, "items rules"],
    attribute: Annotated[ndarray, "rules"],
    least: Annotated[ndarray, "rules"],
    most: Annotated[ndarray, "rules"],
    form: Annotated[ndarray, "items"],
) -> Content:
    """The rules for a pool, given one `form` that keeps them."""
    counts, kind, stock = np.unique(members, axis=0, return_inverse=True, return_counts=True)
    attributes = attribute[:, None] == np.unique(attribute)
    plan = np.bincount(kind.ravel(), form, len(stock))
    return Content(kind.ravel(), stock, 1.0 * counts, 1.0 * attributes, least, most, plan)
