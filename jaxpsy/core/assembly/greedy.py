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
    draft = _Draft(blueprint)
    information = np.ascontiguousarray(goal.information)
    squares = (information**2).sum(axis=0)
    reached = np.zeros((blueprint.forms, len(information)))
    for taken in range(length):
        for form in np.argsort(reached.min(axis=1), kind="stable"):
            if time.monotonic() > deadline:
                return draft.chosen
            if not (candidates := draft.candidates(form)).any():
                continue
            if goal.target is None:
                mean_item = max(reached[form].mean() / max(taken, 1), 1e-300)
                weights = np.exp((reached[form].min() - reached[form]) / (_LAG * mean_item))
                merit = weights @ information / weights.sum()
            else:  # the nearer to an even share of what is still wanted, the better
                wanted = (goal.target - reached[form]) / (length - taken)
                merit = -np.sqrt(abs(squares - 2 * wanted @ information + wanted @ wanted))
            merit -= price * draft.uses
            item = np.where(candidates, merit, -np.inf).argmax()
            draft.take(form, int(item))
            reached[form] += information[:, item]
    return draft.chosen


class _Draft:
    """The picks so far, and the items that they close to each form."""

    def __init__(self, blueprint: Blueprint) -> None:
        counts = blueprint.counts
        forms = blueprint.forms
        self.blueprint = blueprint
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

    def candidates(self, form: int) -> Annotated[ndarray, "items"]:
        """The open items that count towards the most rules that the form has yet to meet."""
        served = np.where(self.closed[form], -1, self.served[form])
        return served == max(served.max(), 0)

    def take(self, form: int, item: int) -> None:
        """Give a form an item, and close the items that would then break a rule."""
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
