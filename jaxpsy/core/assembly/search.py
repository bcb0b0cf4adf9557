"""The best forms: a bound from counting, a greedy start, and HiGHS on ever more of the pool."""

import time
from typing import Annotated, Literal, NamedTuple

import numpy as np
from numpy import ndarray

from jaxpsy.core.assembly import counting, greedy
from jaxpsy.core.assembly.programme import entries_per_item, programme_for, values_of
from jaxpsy.core.assembly.rules import Blueprint, Chosen, Goal
from jaxpsy.core.assembly.solver import Status, solve

Stop = Literal["solved", "refuted", "impossible", "time", "size"]

MOST_ENTRIES = 400_000  # HiGHS then stays well within a gigabyte
_ENTRIES_A_SECOND = 100_000  # HiGHS needs about this long before it first looks at the clock
# Counting and the first greedy start are brief, and have this long even if the time is up.
BRIEF_SECONDS = 2.0
# Of using an item again, in mean items. The second avoids that, whatever it loses.
_PRICES = (0.04, 100.0, 0.08, 0.02, 0.16, 0.056, 0.028, 0.11, 0.014, 0.01, 0.3, 0.0)
_SPARE_ITEMS = 10
_WIDENING = 8
_NEARER = 0.8  # leaves room for what a shortlist itself loses
_ROUGH_GAP = 0.05
# With so few choices of an item for a form, the very best is usually proved within these nodes.
_FEW, _PROOF_NODES = 100, 5000


class Solution(NamedTuple):
    """Why the search ended, any forms that it found, and how much better others may be.

    "refuted" is impossible by counting. "size" means that the programme would be too large.
    """

    stop: Stop
    chosen: Chosen | None = None
    gap: float = np.inf


def best_forms(
    goal: Goal, blueprint: Blueprint, length: int, gap: float, deadline: float
) -> Solution:
    """Forms of this length within `gap` of the best, by a time on the monotonic clock."""
    if counting.refuted(blueprint, _at_least_briefly(deadline)):
        return Solution("refuted")
    search = _Search(_rescaled(goal, length), blueprint, length, gap, deadline)
    stop = search.run()
    if search.chosen is None:
        return Solution(stop)
    return Solution(stop, search.chosen, max(search.goal.gap(search.worth, search.bound), 0.0))


def _at_least_briefly(deadline: float) -> float:
    return max(deadline, time.monotonic() + BRIEF_SECONDS)


def _in_any(chosen: Chosen) -> Annotated[ndarray, "items"]:
    return np.asarray(chosen.any(axis=0))


def _passages_first(ranked: ndarray, blueprint: Blueprint) -> ndarray:
    """The ranking with each passage just before its best item, which is of no use without it."""
    members, passages = blueprint.passages()
    places = np.argsort(ranked).astype(float)
    places[passages] = np.inf
    np.minimum.at(places, passages, places[members] - 0.5)
    return np.argsort(places)


def _rescaled(goal: Goal, length: int) -> Goal:
    """The goal in units of about one item, since the solver's tolerances are absolute."""
    ceiling = goal.ceiling(length)
    if goal.target is not None:
        unit = max(ceiling / length, 1e-6 * goal.information.max())
        return Goal(goal.information / unit, goal.target / unit)
    # No item needs more at any ability than a whole form can have at the poorest.
    return Goal(np.minimum(goal.information, ceiling) / (ceiling / length or 1), None)


class _Search:
    """The best forms so far, and the tightest bound."""

    def __init__(
        self, goal: Goal, blueprint: Blueprint, length: int, gap: float, deadline: float
    ) -> None:
        self.goal = goal
        self.blueprint = blueprint
        self.length = length
        self.gap = gap
        self.deadline = deadline
        self.chosen: Chosen | None = None
        self.worth = -np.inf
        self.bound = goal.ceiling(length)
        # Until counting has ranked them, items are ranked by nothing.
        self.usage = counting.Usage(self.bound, *np.zeros((2, blueprint.items)))

    def run(self) -> Stop:
        if not self._start():
            return "impossible"
        stop = self._improve()
        items = self.blueprint.items - len(np.unique(self.blueprint.passages()[1]))
        if stop == "solved" and self.blueprint.forms * items <= _FEW:
            every = np.ones(self.blueprint.items, bool)
            self._solve(every, 0, self.deadline, mip_max_nodes=_PROOF_NODES)
        return stop

    def _start(self) -> bool:
        """Find the bound, and try for first forms. Returns False if there prove to be none."""
        blueprint = self.blueprint
        draft = self._pick(_PRICES[0], _at_least_briefly(self.deadline))
        used = _in_any(draft)
        usage = counting.best_usage(self.goal, blueprint, used, self._share(0.75))
        self.usage = usage or self.usage
        self.bound = min(self.bound, self.usage.bound)
        # Where HiGHS can't take over from the picks, they may have all the time.
        alone = self.chosen is not None and used.sum() > self._most_items()
        end = self._share(1 if alone else 0.3)
        for price in _PRICES[1:] if blueprint.overlap else ():
            if time.monotonic() < end and not self._near_enough():
                self._pick(price, end)
        if self.chosen is None and blueprint.counts.all():
            merit = self.goal.information.mean(axis=0)
            status, spread = counting.spread_evenly(blueprint, merit, self._share(0.25))
            if status == "impossible" and not blueprint.overlap:
                return False
            self._offer(spread)
        return self.chosen is not None or blueprint.forms == 1 or self._complete(draft)

    def _share(self, share: float) -> float:
        """The deadline for a step that may take this share of the time that is left."""
        now = time.monotonic()
        return now + share * (self.deadline - now)

    def _offer(self, chosen: Chosen | None) -> None:
        if chosen is not None and self.blueprint.kept_by(chosen).all():
            worth = self.goal.worth(chosen)
            if worth > self.worth:
                self.chosen = chosen
                self.worth = worth

    def _pick(self, price: float, deadline: float) -> Chosen:
        mean_item = self.bound / self.length
        draft = greedy.picked(self.goal, self.blueprint, self.length, price * mean_item, deadline)
        self._offer(draft)
        return draft

    def _complete(self, draft: Chosen) -> bool:
        """Have HiGHS fill in, one at a time, the forms that picking left with a broken rule.

        Returns False if the rules turn out to allow not even one form.
        """
        settled = self.blueprint.kept_by(draft)
        goal = self.goal
        if goal.target is None and self.usage.uses.any():
            # Aiming at the mean form leaves good items for the later ones.
            goal = goal._replace(target=goal.information @ self.usage.uses / len(draft))
        end = self._share(0.75)
        for form in np.flatnonzero(~settled):
            rules = self.blueprint.beside(draft[settled])
            now = time.monotonic()
            own_end = now + (end - now) / (~settled).sum()
            one = _Search(goal, rules, self.length, _ROUGH_GAP, own_end)
            stop = one.run()
            if one.chosen is None and stop == "time":
                one = _Search(goal, rules, self.length, np.inf, end)  # any form will do
                stop = one.run()
            if one.chosen is None:
                return stop != "impossible" or bool(settled.any())
            draft[form] = one.chosen[0]
            settled[form] = True
        self._offer(draft)
        return True

    def _improve(self) -> Stop:
        """Give HiGHS ever longer shortlists, from the items that fractional forms nearly use."""
        used = self.usage.uses > 1e-6
        # Equal items are drawn from all over the pool, which may be sorted.
        lots = np.random.default_rng(0).random(len(used))[self.blueprint.units()]
        ranked = _passages_first(np.lexsort((lots, self.usage.losses, ~used)), self.blueprint)
        size = max(used.sum(), self.length) + _SPARE_ITEMS
        room = self._most_items()
        status: Status = "solved"
        while time.monotonic() < self.deadline:
            allowed = self._shortlist(ranked, size, room)
            if not self.length <= allowed.sum() <= room:
                return "solved" if self._near_enough() else "size"
            whole = allowed[self._rivals()].all()
            last = whole or allowed.sum() == room or status == "stopped"
            gap = self.gap if whole else _NEARER * self.gap
            status = self._solve(allowed, gap, self.deadline if last else self._share(0.5))
            if self._near_enough() or (whole and status == "solved"):
                return "solved"
            if whole and status == "impossible" and self.chosen is None:
                return "impossible"
            if last and status == "stopped":
                break
            if whole or allowed.sum() == room:
                return "solved" if whole else "size"
            # A far longer list gets nowhere if this one took all its time, or little is left.
            entries = _ENTRIES_A_SECOND * (self.deadline - time.monotonic())
            affordable = int(entries / entries_per_item(self.goal, self.blueprint))
            size = max(2 * size, 0 if status == "stopped" else min(_WIDENING * size, affordable))
        return "solved" if self._near_enough() else "time"

    def _near_enough(self) -> bool:
        return self.chosen is not None and self.goal.gap(self.worth, self.bound) <= self.gap

    def _rivals(self) -> Annotated[ndarray, "items"]:
        """The items that better forms than those so far may have."""
        return self.usage.losses <= self.usage.bound - self.worth + 1e-6

    def _most_items(self) -> int:
        """How many items the programme has room for."""
        if self.blueprint.forms == 1:  # it is then no larger than the table of information
            return self.blueprint.items
        return int(MOST_ENTRIES / entries_per_item(self.goal, self.blueprint))

    def _shortlist(self, ranked: ndarray, size: int, room: int) -> Annotated[ndarray, "items"]:
        """The items of the forms so far, and as many of the best `size` as there is room for."""
        held = np.zeros(len(ranked), bool) if self.chosen is None else _in_any(self.chosen)
        rivals = ranked[self._rivals()[ranked]]
        wanted = rivals if 2 * size > len(rivals) else rivals[:size]
        held[wanted[~held[wanted]][: max(room - held.sum(), 0)]] = True
        return held

    def _solve(self, allowed: ndarray, gap: float, deadline: float, **options: float) -> Status:
        """Search among some items, from the forms so far."""
        if time.monotonic() >= deadline:
            return "stopped"
        items = np.flatnonzero(allowed)
        goal = self.goal.among(items)
        blueprint = self.blueprint.among(items)
        start = None if self.chosen is None else values_of(self.chosen[:, items], goal, blueprint)
        whole = allowed[self._rivals()].all()
        if goal.target is None:
            options |= {"mip_rel_gap": gap}
        else:
            options |= {"mip_rel_gap": 0.0, "mip_abs_gap": gap * goal.target.max()}
        if gap and blueprint.forms > 1:  # counting's bound may settle it before HiGHS's own does
            options["objective_target"] = -self.goal.enough(self.bound, self.gap)
        found = solve(programme_for(goal, blueprint), deadline, start, **options)
        if found.values is not None:
            chosen = np.zeros((blueprint.forms, len(allowed)), bool)
            choices = found.values[: blueprint.forms * len(items)]
            chosen[:, items] = choices.reshape(-1, len(items)) > 0.5
            self._offer(chosen)
        if whole and found.status != "impossible":
            self.bound = min(self.bound, found.bound)
        return found.status
