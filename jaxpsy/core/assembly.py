"""Test assembly as an integer programme (van der Linden, 2005), which HiGHS solves.

There is a 0/1 variable for each form and item, form by form.
"""

import time
from collections.abc import Sequence
from itertools import combinations
from typing import Annotated, Literal, NamedTuple

import numpy as np
from numpy import ndarray
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, OptimizeResult, milp

_INFEASIBLE = 2


class Rule(NamedTuple):
    """Limits on weighted counts of each form's items."""

    weights: Annotated[sparse.csr_array, "rows items"]
    least: float
    most: float


class Overlap(NamedTuple):
    """The most of these items that any two forms may share."""

    items: Annotated[ndarray, "counted"]
    most: int


class Solution(NamedTuple):
    """The forms, if any were found, and a bound on the objective of all others."""

    status: Literal["found", "impossible", "out of time"]
    chosen: Annotated[ndarray, "forms items"] = np.zeros((0, 0), bool)
    bound: float = np.nan


def count_rule(members: Sequence[int] | ndarray, items: int, least: float, most: float) -> Rule:
    """Each form has from `least` to `most` of the members."""
    row = sparse.csr_array((np.ones(len(members)), members, [0, len(members)]), (1, items))
    return Rule(row, least, most)


def together_rule(members: Sequence[int], items: int) -> Rule:
    """Each form has all of the members, or none."""
    each = sparse.eye_array(items, format="csr")[members]
    return Rule(each[1:] - each[:-1], 0, 0)


def best_forms(
    information: Annotated[ndarray, "abilities items"],
    target: Annotated[ndarray, "abilities"] | None,
    rules: Sequence[Rule | Overlap],
    forms: int,
    gap: float,
    seconds: float,
) -> Solution:
    """Maximise the least information, or the target's peak less the largest miss of the target."""
    items = information.shape[1]
    matrix, least, most = _constraints(rules, forms, items)
    curves = _widened(sparse.kron(sparse.eye_array(forms), information), matrix.shape[1])
    ones = np.ones((curves.shape[0], 1))
    if target is None:
        goals, floors = sparse.hstack([curves, -ones]), np.zeros(len(ones))
    else:
        goals = sparse.block_array([[curves, -ones], [-curves, -ones]])
        floors = np.concatenate([np.tile(target, forms), -np.tile(target, forms)]) - target.max()
    size = goals.shape[1]
    objective = np.arange(size) == size - 1
    found = milp(
        -1.0 * objective,
        integrality=np.arange(size) < forms * items,
        bounds=Bounds(np.where(objective, -np.inf, 0), np.where(objective, np.inf, 1)),
        constraints=[
            LinearConstraint(_widened(matrix, size), least, most),
            LinearConstraint(goals, floors, np.inf),
        ],
        options={"mip_rel_gap": gap, "time_limit": seconds},
    )
    return _solution(found, forms, items)


def longest_form(rules: Sequence[Rule], items: int, seconds: float) -> Solution:
    """One form with as many items as the rules allow."""
    return _solve(-np.ones(items), rules, 1, items, seconds)


def conflict(
    rules: Sequence[Rule | Overlap], forms: int, items: int, seconds: float
) -> tuple[list[int], bool]:
    """Of rules that can't all hold, some that conflict; and whether each is known to be needed.

    Rules are dropped, in ever smaller blocks, while the rest remain impossible.
    """
    end, kept, settled = time.monotonic() + seconds, list(range(len(rules))), True
    blocks = [kept]
    while blocks:
        if (left := end - time.monotonic()) <= 0:
            return kept, False
        block = blocks.pop()
        rest = sorted(set(kept).difference(block))
        others = [rules[at] for at in rest]
        status = _solve(None, others, forms, items, left / 2).status if rest else "found"
        if status == "impossible":
            kept = rest
        elif len(block) > 1:
            blocks += [block[: len(block) // 2], block[len(block) // 2 :]]
        else:
            settled &= status == "found"
    return kept, settled


def _solve(
    costs: ndarray | None, rules: Sequence[Rule | Overlap], forms: int, items: int, seconds: float
) -> Solution:
    matrix, least, most = _constraints(rules, forms, items)
    found = milp(
        np.zeros(matrix.shape[1]) if costs is None else costs,
        integrality=np.arange(matrix.shape[1]) < forms * items,
        bounds=Bounds(0, 1),
        constraints=LinearConstraint(matrix, least, most),
        options={"time_limit": seconds},
    )
    return _solution(found, forms, items)


def _solution(found: OptimizeResult, forms: int, items: int) -> Solution:
    if found.x is None:
        return Solution("impossible" if found.status == _INFEASIBLE else "out of time")
    chosen = found.x[: forms * items].reshape(forms, items) > 0.5
    return Solution("found", chosen, -found.mip_dual_bound)


def _constraints(
    rules: Sequence[Rule | Overlap], forms: int, items: int
) -> tuple[sparse.csr_array, ndarray, ndarray]:
    """All the rules' rows, and their limits. An overlap's own variables follow the forms'."""
    blocks: list[Rule] = []
    for rule in rules:
        if isinstance(rule, Overlap):
            blocks += _overlap_rows(rule, forms, items)
        else:
            blocks.append(rule._replace(weights=sparse.kron(sparse.eye_array(forms), rule.weights)))
    width = max(block.weights.shape[1] for block in blocks)
    rows = [block.weights.shape[0] for block in blocks]
    weights, least, most = zip(*blocks, strict=True)
    matrix = sparse.vstack([_widened(part, width) for part in weights], format="csr")
    return matrix, np.repeat(least, rows), np.repeat(most, rows)


def _overlap_rows(rule: Overlap, forms: int, items: int) -> list[Rule]:
    """A variable for each pair of forms and item is at least 1 where both have it."""
    counted = sparse.eye_array(items, format="csr")[rule.items]
    uses = sparse.kron(np.ones((1, forms)), counted)
    if not rule.most:
        return [Rule(uses, -np.inf, 1)]
    pairs = np.eye(forms)[list(combinations(range(forms), 2))].sum(axis=1)
    size, each = len(rule.items), sparse.eye_array(len(pairs))
    both = sparse.hstack([sparse.kron(pairs, counted), -sparse.eye_array(len(pairs) * size)])
    nothing = sparse.csr_array((len(pairs), forms * items))
    totals = sparse.hstack([nothing, sparse.kron(each, np.ones((1, size)))])
    # An item in k forms is in k(k − 1)/2 pairs. Saying so tightens the bound a great deal.
    shared = sparse.kron(np.ones((1, len(pairs))), sparse.eye_array(size))
    chords = [
        Rule(sparse.hstack([k * uses, -shared]), -np.inf, k * (k + 1) / 2) for k in range(1, forms)
    ]
    return [Rule(both, -np.inf, 1), Rule(totals, -np.inf, rule.most), *chords]


def _widened(matrix: sparse.sparray, width: int) -> sparse.csr_array:
    wider = sparse.csr_array(matrix, copy=True)
    wider.resize(matrix.shape[0], width)
    return wider
