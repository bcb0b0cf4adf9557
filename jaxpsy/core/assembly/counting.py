"""What counting shows: how often each item is used, whichever forms it is in.

The mean of the forms keeps every rule, and an item that is in k forms is shared by k(k − 1)/2 pairs
of them. That is a linear programme whose rows don't grow with the number of forms. It bounds the
forms' worth, ranks the items, and refutes most impossible blueprints.
"""

import math
from typing import Annotated, NamedTuple

import numpy as np
from numpy import ndarray
from scipy import sparse

from jaxpsy.core.assembly.rules import Blueprint, Chosen, Goal, Role
from jaxpsy.core.assembly.solver import Answer, Programme, Status, solve

_MOST_VARIABLES = 100_000
_MANY_VARIABLES = 10_000
_BATCH = 150
_TOLERANCE = 1e-8
_FEWEST_STEPS, _MOST_STEPS = 5, 24


class Usage(NamedTuple):
    """The best use of the pool by fractional forms."""

    bound: float
    uses: Annotated[ndarray, "items"]
    losses: Annotated[ndarray, "items"]  # the least that the bound falls if a form has the item


def best_usage(
    goal: Goal, blueprint: Blueprint, likely: Annotated[ndarray, "items"], deadline: float
) -> Usage | None:
    """None if time runs out.

    Most of a large pool is of no use. The programme therefore starts from the `likely` items, and
    takes in others for as long as its duals say that they would help.
    """
    units = blueprint.units()
    held = np.isin(units, units[likely]) | (blueprint.items <= _BATCH)
    held[blueprint.passages()[1]] = True
    weights = goal.rows()[0]
    while True:
        part = np.flatnonzero(held)
        found = _fractional_forms(goal.among(part), blueprint.among(part), deadline)
        if found.status == "impossible" and not held.all():
            held[:] = True
            continue
        if found.values is None or found.duals is None:
            return None
        own = -(found.duals[: len(blueprint.least)] @ blueprint.weights)
        own -= found.duals[-len(weights) :] @ weights
        losses = np.bincount(units, np.where(held, own.clip(0), own))[units]
        if not len(helpful := np.flatnonzero(losses < -_TOLERANCE)):
            uses = np.zeros(blueprint.items)
            uses[part] = found.values[:-1].reshape(-1, len(part)).sum(axis=0)
            return Usage(found.bound, uses, losses.clip(0))
        best = helpful[np.argsort(losses[helpful])[: max(_BATCH, len(part) // 2)]]
        held |= np.isin(units, units[best])


def _fractional_forms(goal: Goal, blueprint: Blueprint, deadline: float) -> Answer:
    forms = blueprint.forms
    totals = _totals(blueprint, np.ones(blueprint.items))
    weights, offsets = goal.rows()
    curves = sparse.csr_array(np.tile(weights, len(totals.gains) // blueprint.items))
    worth = np.full((len(weights), 1), -float(forms))
    programme = Programme(
        np.append(totals.gains, 1),
        sparse.block_array([[totals.matrix, None], [curves, worth]]),
        np.append(totals.least, -forms * offsets),
        np.append(totals.most, np.full(len(offsets), np.inf)),
        np.append(totals.lower, -np.inf),
        np.append(totals.upper, np.inf),
    )
    return _solve_fractional(programme, blueprint, deadline)


def refuted(blueprint: Blueprint, deadline: float) -> bool:
    """Whether counting shows that no forms keep the rules."""
    if _too_few_subsets(blueprint) or _out_of_step(blueprint):
        return True
    _, first, stock = _kinds(blueprint)
    totals = _totals(blueprint.among(first), stock)
    return _solve_fractional(totals, blueprint, deadline).status == "impossible"


def spread_evenly(
    blueprint: Blueprint, merit: Annotated[ndarray, "items"], deadline: float, longest: bool = False
) -> tuple[Status, Chosen | None]:
    """Forms that share no item, dealt in turn from a pile that is sorted by kind.

    They differ by at most one item of each kind, so they keep the counts on one attribute whenever
    any such forms do. A single form keeps every rule, and is the `longest` that can, if asked.
    """
    kind, first, stock = _kinds(blueprint)
    totals = _totals(blueprint.among(first)._replace(overlap=0), stock)
    totals = totals._replace(gains=totals.gains + longest, whole=len(first))
    found = solve(totals, deadline, mip_rel_gap=0.0)
    if found.values is None:
        return found.status, None
    by_kind = np.split(np.lexsort((-merit, kind)), stock.cumsum()[:-1])
    piles = []
    for own, total in zip(by_kind, found.values.round().astype(int), strict=True):
        copies = 1 if blueprint.counted[own[0]] else blueprint.forms
        piles.append(own.repeat(copies)[:total])
    pile = np.concatenate(piles)
    chosen = np.zeros((blueprint.forms, blueprint.items), bool)
    chosen[np.arange(len(pile)) % blueprint.forms, pile] = True
    return found.status, chosen


def _solve_fractional(programme: Programme, blueprint: Blueprint, deadline: float) -> Answer:
    # The simplex method is slow on so many variables, and presolve merges those that go together.
    method = "ipm" if len(programme.gains) > _MANY_VARIABLES else "simplex"
    presolve = "off" if blueprint.counts.all() else "on"
    return solve(programme, deadline, solver=method, presolve=presolve)


def _kinds(blueprint: Blueprint) -> tuple[ndarray, ndarray, ndarray]:
    """Items that no rule tells apart are of a kind: the kinds, their first items and sizes."""
    columns = blueprint.weights.tocsc()
    rows = np.split(np.column_stack([columns.indices, columns.data]), columns.indptr[1:-1])
    seen: dict[tuple[bytes, bool], int] = {}
    keys = zip((own.tobytes() for own in rows), blueprint.counted.tolist(), strict=True)
    kind = np.array([seen.setdefault(key, len(seen)) for key in keys])
    _, first, stock = np.unique(kind, return_index=True, return_counts=True)
    return kind, first, stock


def _totals(blueprint: Blueprint, stock: Annotated[ndarray, "items"]) -> Programme:
    """Variables for the uses of each item, in steps, each of which costs more pairs of forms."""
    forms, counted = blueprint.forms, blueprint.counted
    if blueprint.overlap:
        most_steps = np.clip(_MOST_VARIABLES // blueprint.items, _FEWEST_STEPS, _MOST_STEPS)
        # Leaving out some of the slopes 0, 1, 2, … only understates the pairs.
        spaced = np.geomspace(1, forms, most_steps).round() - 1
        slopes = np.arange(forms) if forms <= most_steps else np.unique(spaced)
        widths = np.diff([0, *(slopes[:-1] + slopes[1:] + 1) / 2, forms])
    else:
        slopes = np.zeros(1)
        widths = np.ones(1)
    upper = np.outer(widths, counted * stock)
    upper[0, ~counted] = forms * stock[~counted]
    pairs = sparse.csr_array(np.outer(slopes, counted).reshape(1, -1))
    return Programme(
        np.zeros(upper.size),
        sparse.vstack([sparse.hstack([blueprint.weights] * len(slopes)), pairs]),
        np.append(forms * blueprint.least, -np.inf),
        np.append(forms * blueprint.most, math.comb(forms, 2) * blueprint.overlap),
        np.zeros(upper.size),
        upper.ravel(),
    )


def _too_few_subsets(blueprint: Blueprint) -> bool:
    """No two forms have the same set of `overlap + 1` items, and a count has only so many sets."""
    size = blueprint.overlap + 1
    members = blueprint.rows(Role.COUNT)
    stock = (members @ blueprint.counted).astype(int)
    needed = (blueprint.least[blueprint.counts] - members @ ~blueprint.counted).astype(int)
    rows = np.flatnonzero(needed >= size)
    return any(
        blueprint.forms * math.comb(needed[row], size) > math.comb(stock[row], size) for row in rows
    )


def _out_of_step(blueprint: Blueprint) -> bool:
    """Whether no sets of items that go together add up to some count, as threes don't to ten."""
    if Role.TOGETHER not in blueprint.roles:
        return False
    units = blueprint.units()
    for row in np.flatnonzero(blueprint.counts & (blueprint.least > 0)):
        least = int(blueprint.least[row])
        most = int(min(blueprint.most[row], blueprint.items))
        sums = 1  # as bits
        for size in np.bincount(units[blueprint.weights[[row]].indices]).tolist():
            sums = (sums | sums << size) & ((2 << most) - 1)
        if not sums >> least:
            return True
    return False
