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
from scipy.optimize import Bounds, LinearConstraint, OptimizeResult, linprog, milp

_INFEASIBLE = 2
_SPARE_ITEMS = 10
_NEARER = 0.8  # leaves room for what the shortlist itself loses
# With so few choices of an item for a form, the very best is usually proved within these nodes.
_FEW, _PROOF_NODES = 100, 5000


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
    objective: float = -np.inf
    bound: float = np.inf


def count_rule(members: Sequence[int] | ndarray, items: int, least: float, most: float) -> Rule:
    """Each form has from `least` to `most` of the members."""
    row = sparse.csr_array((np.ones(len(members)), members, [0, len(members)]), (1, items))
    return Rule(row, least, most)


def together_rule(members: Sequence[int], items: int) -> Rule:
    """Each form has all of the members, or none."""
    each = sparse.eye_array(items, format="csr")[members]
    return Rule(each[1:] - each[:-1], 0, 0)


class _Programme(NamedTuple):
    """Maximise the last variable. The first are the forms' items."""

    constraints: LinearConstraint
    forms: int
    items: int
    reach: float  # bounds the objective, so that HiGHS can tell impossible from unbounded

    def solve(self, allowed: Annotated[ndarray, "items"], **options: float) -> Solution:
        costs, least, most = self._variables()
        most[: self.forms * self.items] = np.tile(allowed, self.forms)
        found = milp(
            costs,
            integrality=np.arange(len(costs)) < self.forms * self.items,
            bounds=Bounds(least, most),
            constraints=self.constraints,
            options=options,
        )
        return _solution(found, self.forms, self.items)

    def shortlist(self, seconds: float) -> tuple[Annotated[ndarray, "items"], float] | None:
        """The items that fractional forms use or nearly use, and those forms' objective."""
        costs, least, most = self._variables()
        rows = self.constraints
        matrix, limits = sparse.vstack([rows.A, -rows.A], "csr"), np.append(rows.ub, -rows.lb)
        real, bounds = np.flatnonzero(np.isfinite(limits)), np.column_stack([least, most])
        found = linprog(
            costs, matrix[real], limits[real], bounds=bounds, options={"time_limit": seconds}
        )
        if not found.success:
            return None
        shape, size = (self.forms, self.items), self.forms * self.items
        used = found.x[:size].reshape(shape).sum(axis=0) > 1e-6
        penalties = np.where(used, -1, found.lower.marginals[:size].reshape(shape).mean(axis=0))
        best = np.argsort(penalties, kind="stable")[: used.sum() + _SPARE_ITEMS]
        return np.isin(np.arange(self.items), best), -found.fun

    def _variables(self) -> tuple[ndarray, ndarray, ndarray]:
        last = np.arange(self.constraints.A.shape[1]) == self.constraints.A.shape[1] - 1
        return -1.0 * last, np.where(last, -self.reach, 0), np.where(last, self.reach, 1)


def best_forms(
    information: Annotated[ndarray, "abilities items"],
    target: Annotated[ndarray, "abilities"] | None,
    rules: Sequence[Rule | Overlap],
    forms: int,
    gap: float,
    seconds: float,
) -> Solution:
    """Maximise the least information, or the target's peak less the largest miss of the target.

    Several forms are first sought among a shortlist of items, which is far quicker. They stand if
    they come within `gap` of fractional forms from the whole pool.
    """
    end, programme = time.monotonic() + seconds, _programme(information, target, rules, forms)
    every, found = np.ones(programme.items, bool), Solution("out of time")

    def left() -> float:
        return max(end - time.monotonic(), 1e-3)

    if forms > 1 and target is None and (short := programme.shortlist(left())):
        allowed, bound = short
        if allowed.mean() < 0.5:
            found = programme.solve(allowed, mip_rel_gap=_NEARER * gap, time_limit=left() / 2)
            found = found._replace(bound=bound)
            if bound <= found.objective * (1 + gap) and found.status == "found":
                return found
    found = _better(found, programme.solve(every, mip_rel_gap=gap, time_limit=left()))
    if found.status == "found" and found.bound > found.objective and forms * len(every) <= _FEW:
        proof = programme.solve(every, mip_rel_gap=0, node_limit=_PROOF_NODES, time_limit=left())
        return _better(found, proof)
    return found


def _programme(
    information: ndarray, target: ndarray | None, rules: Sequence[Rule | Overlap], forms: int
) -> _Programme:
    items = information.shape[1]
    matrix, least, most = _constraints(rules, forms, items)
    curves = _widened(sparse.kron(sparse.eye_array(forms), information), matrix.shape[1])
    ones = np.ones((curves.shape[0], 1))
    if target is None:
        goals, floors = sparse.hstack([curves, -ones]), np.zeros(len(ones))
    else:
        goals = sparse.block_array([[curves, -ones], [-curves, -ones]])
        floors = np.concatenate([np.tile(target, forms), -np.tile(target, forms)]) - target.max()
    rows = sparse.vstack([_widened(matrix, goals.shape[1]), goals], format="csr")
    limits = np.append(least, floors), np.append(most, np.full(len(floors), np.inf))
    reach = float(information.sum() + abs(floors).max() + 1)
    return _Programme(LinearConstraint(rows, *limits), forms, items, reach)


def _better(first: Solution, second: Solution) -> Solution:
    """The better forms of two searches, with the tighter of their bounds."""
    keep_first = first.status == "found" and first.objective >= second.objective
    return (first if keep_first else second)._replace(bound=min(first.bound, second.bound))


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
    return Solution("found", chosen, -found.fun, -found.mip_dual_bound)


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
