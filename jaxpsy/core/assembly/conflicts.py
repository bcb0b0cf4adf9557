"""Whether rules can hold, and which of them conflict."""

import time
from collections.abc import Sequence

import numpy as np

from jaxpsy.core.assembly import counting
from jaxpsy.core.assembly.programme import entries_per_item, programme_for
from jaxpsy.core.assembly.rules import Blueprint, Goal, Overlap, Rule, stacked
from jaxpsy.core.assembly.search import MOST_ENTRIES
from jaxpsy.core.assembly.solver import Status, solve


def conflict(
    rules: Sequence[Rule | Overlap],
    forms: int,
    items: int,
    deadline: float,
    given: Sequence[Rule] = (),
) -> tuple[list[int], bool]:
    """Of rules that can't all hold, some that conflict; and whether each is known to be needed.

    Rules are dropped, in ever smaller blocks, while the rest remain impossible. The `given` ones
    say what a passage is, so they always hold and are never blamed.
    """
    kept = list(range(len(rules)))
    settled = True
    blocks = [kept]
    while blocks:
        if time.monotonic() >= deadline:
            return kept, False
        block = blocks.pop()
        rest = sorted(set(kept).difference(block))
        blueprint = stacked([*given, *(rules[at] for at in rest)], forms, items)
        status = _feasibility(blueprint, deadline) if rest else "solved"
        if status == "impossible":
            kept = rest
        elif len(block) > 1:
            blocks += [block[: len(block) // 2], block[len(block) // 2 :]]
        else:
            settled &= status == "solved"
    return kept, settled


def _feasibility(blueprint: Blueprint, deadline: float) -> Status:
    if counting.refuted(blueprint, deadline):
        return "impossible"
    now = time.monotonic()
    deadline = now + (deadline - now) / 4
    status, spread = counting.spread_evenly(blueprint, np.zeros(blueprint.items), deadline)
    if blueprint.forms == 1:
        return status
    if spread is not None and blueprint.kept_by(spread).all():
        return "solved"
    goal = Goal(np.zeros((1, blueprint.items)), None)
    if entries_per_item(goal, blueprint) * blueprint.items > MOST_ENTRIES:
        return "stopped"
    return solve(programme_for(goal, blueprint), deadline).status
