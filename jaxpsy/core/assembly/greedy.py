"""A greedy start for the solver: the forms pick items in turn, the weakest form first."""

import time
from typing import Annotated

import numpy as np
from numpy import ndarray
from scipy import sparse

from jaxpsy.core.assembly.rules import SLACK, Blueprint, Chosen, Goal, Role

# In mean items: how far an ability may lag before a form attends to little else.
_LAG = 1.0
_OWED = 1000  # a passage that is short of items comes before any number of counts


def picked(goal: Goal, blueprint: Blueprint, length: int, price: float, deadline: float) -> Chosen:
    """Forms of which some may break a rule, since no pick is taken back.

    A form first fills its least counts, and never passes a most, so one form keeps counts on one
    attribute whenever any form can. An item costs `price` in information for each form that
    already has it. Totals are kept on course, ever more firmly as a form fills.
    """
    draft = _Draft(blueprint, length)
    course = _Course(draft)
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
            items = draft.pick(form, course.steered(form, merit) - price * draft.uses)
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
        self.in_passage, self.passages = blueprint.passages()
        self.passage_of = np.full(blueprint.items, -1)
        self.passage_of[self.in_passage] = self.passages
        self.is_passage = np.isin(np.arange(blueprint.items), self.passages)
        self.excess = blueprint.rows(Role.PASSAGE_SIZE)
        self.adding = (self.excess > 0).T.tocsr()
        self.easing = (self.excess < 0).T.tocsr()

    def pick(self, form: int, merit: Annotated[ndarray, "items"]) -> list[int]:
        """Give a form the best of its candidates, with any items that go with it."""
        while (candidates := self._candidates(form)).any():
            best = int(np.where(candidates, merit, -np.inf).argmax())
            alone = self.sizes[best] == 1
            items = [best] if alone else np.flatnonzero(self.units == self.units[best]).tolist()
            opened = {at for at in self.passage_of[items] if at >= 0 and not self.chosen[form, at]}
            if alone or self._fits(form, [*items, *opened]):
                for item in [*items, *opened]:
                    self._take(form, item)
                return items
            self.closed[form, items] = True
        return []

    def _candidates(self, form: int) -> Annotated[ndarray, "items"]:
        """The open items that count towards the most rules that the form has yet to meet."""
        closed = self.closed[form] | (self.sizes > self.length - self.taken[form])
        served = self.served[form]
        if len(self.passages):
            closed, served = self._with_passages(form, closed, served.astype(int))
        served = np.where(closed, -1, served)
        return served == max(served.max(), 0)

    def _with_passages(
        self, form: int, closed: ndarray, served: ndarray
    ) -> tuple[ndarray, ndarray]:
        """An item that would open a passage is closed with it, and serves the passage's rules."""
        chosen = self.chosen[form]
        unopened = ~chosen[self.passages]
        closed[self.in_passage] |= unopened & self.closed[form, self.passages]
        served[self.in_passage] += unopened * served[self.passages]
        full = self.excess @ (chosen | self.is_passage) >= 0
        short = self.excess @ chosen > 0
        return closed | self.is_passage | self.adding @ full, served + _OWED * (self.easing @ short)

    def _fits(self, form: int, items: list[int]) -> bool:
        totals = self.totals[form] + self.rules_of[items].sum(axis=0)
        shared = self.shared[form] + (self.chosen[:, items] & self.blueprint.counted[items]).sum(1)
        return bool((totals <= self.most).all() and shared.max() <= self.blueprint.overlap)

    def _take(self, form: int, item: int) -> None:
        """Give a form an item, and close the items that would then break a rule."""
        self.taken[form] += not self.is_passage[item]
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


class _Course:
    """Keeps each form's totals near an even share of their limits."""

    def __init__(self, draft: _Draft) -> None:
        blueprint = draft.blueprint
        totals = blueprint.roles == Role.TOTAL
        self.draft = draft
        self.values = blueprint.rows(Role.TOTAL).toarray()
        self.least = blueprint.least[totals, None]
        self.most = blueprint.most[totals, None]
        self.spread = self.values.std(axis=1, keepdims=True).clip(SLACK)
        self.by_unit = np.array([np.bincount(draft.units, row)[draft.units] for row in self.values])

    def steered(self, form: int, merit: Annotated[ndarray, "items"]) -> Annotated[ndarray, "items"]:
        """The merit, less a charge for how far off course each pick would leave the form."""
        if not len(self.values):
            return merit
        draft = self.draft
        chosen = draft.chosen[form]
        after = self.by_unit + (self.values @ chosen)[:, None]
        after[:, draft.in_passage] += self.values[:, draft.passages] * ~chosen[draft.passages]
        filled = np.minimum((draft.taken[form] + draft.sizes) / draft.length, 1)
        off = np.maximum(filled * self.least - after, after - filled * self.most).clip(0)
        return merit - (merit.std() or 1) * (off / self.spread).sum(axis=0) / (1 - filled + SLACK)


def _row(matrix: sparse.csr_array, row: int) -> ndarray:
    return matrix.indices[matrix.indptr[row] : matrix.indptr[row + 1]]
