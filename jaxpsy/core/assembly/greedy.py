"""A greedy start for the solver: the forms pick items in turn, the weakest form first."""

import time
from typing import Annotated

import numpy as np
from numpy import ndarray
from scipy import sparse

from jaxpsy.core.assembly.rules import Blueprint, Chosen, Goal

# In mean items: how far an ability may lag before a form attends to little else.
_LAG = 1.0


def picked(goal: Goal, blueprint: Blueprint, length: int, price: float, deadline: float) -> Chosen:
    """Forms of which some may break a rule, since no pick is taken back.

    A form first fills its least counts, and never passes a most, so one form keeps counts on one
    attribute whenever any form can. An item costs `price` in information for each form that
    already has it.
    """
    draft = _Draft(blueprint, length)
    # Items that go together are picked together, and judged by their mean.
    sums = np.array([np.bincount(draft.units, row) for row in goal.information])
    information = np.ascontiguousarray(sums[:, draft.units] / draft.sizes)
    squares = (information**2).sum(axis=0)
    reached = np.zeros((blueprint.forms, len(information)))
    for turn in range(length):
        for form in np.argsort(reached.min(axis=1), kind="stable"):
            if time.monotonic() > deadline:
                return draft.chosen
            if (taken := draft.taken[form]) > turn:
                continue
            if goal.target is None:
                mean_item = max(reached[form].mean() / max(taken, 1), 1e-300)
                weights = np.exp((reached[form].min() - reached[form]) / (_LAG * mean_item))
                merit = weights @ information / weights.sum()
            else:  # the nearer to an even share of what is still wanted, the better
                wanted = (goal.target - reached[form]) / (length - taken)
                merit = -np.sqrt(abs(squares - 2 * wanted @ information + wanted @ wanted))
            items = draft.pick(form, merit - price * draft.uses)
            reached[form] += information[:, items].sum(axis=1)
    return draft.chosen


class _Draft:
    """The picks so far, and the items that they close to each form."""

    def __init__(self, blueprint: Blueprint, length: int) -> None:
        counts = blueprint.counts
        forms = blueprint.forms
        self.blueprint = blueprint
        self.length = length
        self.units = blueprint.units()
        self.sizes = np.bincount(self.units)[self.units]
        self.taken = np.zeros(forms, int)
        self.members = blueprint.weights[np.flatnonzero(counts)]
        self.rules_of = self.members.T.tocsr()
        self.least = blueprint.least[counts]
        self.most = blueprint.most[counts]
        self.chosen = np.zeros((forms, blueprint.items), bool)
        self.closed = np.tile(self.rules_of @ (self.most < 1) > 0, (forms, 1))
        self.totals = np.zeros((forms, len(self.least)), np.int32)
        self.shared = np.zeros((forms, forms), np.int32)
        self.uses = np.zeros(blueprint.items)
        self.served = np.tile(self._served(0), (forms, 1))

    def pick(self, form: int, merit: Annotated[ndarray, "items"]) -> list[int]:
        """Give a form the best of its candidates, with any items that go with it."""
        while (candidates := self._candidates(form)).any():
            best = int(np.where(candidates, merit, -np.inf).argmax())
            alone = self.sizes[best] == 1
            items = [best] if alone else np.flatnonzero(self.units == self.units[best]).tolist()
            if alone or self._fits(form, items):
                for item in items:
                    self._take(form, item)
                return items
            self.closed[form, items] = True
        return []

    def _candidates(self, form: int) -> Annotated[ndarray, "items"]:
        """The open items that count towards the most rules that the form has yet to meet."""
        closed = self.closed[form] | (self.sizes > self.length - self.taken[form])
        served = np.where(closed, -1, self.served[form])
        return served == max(served.max(), 0)

    def _fits(self, form: int, items: list[int]) -> bool:
        totals = self.totals[form] + self.rules_of[items].sum(axis=0)
        shared = self.shared[form] + (self.chosen[:, items] & self.blueprint.counted[items]).sum(1)
        return bool((totals <= self.most).all() and shared.max() <= self.blueprint.overlap)

    def _take(self, form: int, item: int) -> None:
        """Give a form an item, and close the items that would then break a rule."""
        self.taken[form] += 1
        rules = _row(self.rules_of, item)
        self.totals[form, rules] += 1
        if (self.totals[form, rules] == self.least[rules]).any():
            self.served[form] = self._served(form)
        for rule in rules[self.totals[form, rules] >= self.most[rules]]:
            self.closed[form, _row(self.members, rule)] = True
        if self.blueprint.counted[item]:
            self._share(form, item)
        self.chosen[form, item] = True
        self.closed[form, item] = True

    def _served(self, form: int) -> Annotated[ndarray, "items"]:
        return (self.rules_of @ (self.totals[form] < self.least)).astype(np.int16)

    def _share(self, form: int, item: int) -> None:
        counted, overlap = self.blueprint.counted, self.blueprint.overlap
        holders = np.flatnonzero(self.chosen[:, item])
        self.uses[item] += 1
        self.shared[form, holders] += 1
        self.shared[holders, form] += 1
        full = holders[self.shared[form, holders] >= overlap]
        self.closed[form] |= self.chosen[full].any(axis=0) & counted
        self.closed[full] |= self.chosen[form] & counted
        self.closed[self.shared[form] >= overlap, item] = True


def _row(matrix: sparse.csr_array, row: int) -> ndarray:
    return matrix.indices[matrix.indptr[row] : matrix.indptr[row + 1]]
