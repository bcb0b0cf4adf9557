"""The integer programme for all the forms at once.

Its variables are a 0 or 1 for each form and item, form by form; then those of the overlap; and last
the worst form's worth.
"""

import math
from typing import Annotated

import numpy as np
from numpy import ndarray
from scipy import sparse

from jaxpsy.core.assembly.rules import Blueprint, Chosen, Goal
from jaxpsy.core.assembly.solver import Programme


def entries_per_item(goal: Goal, blueprint: Blueprint) -> float:
    """The programme's entries for each item, on which its memory depends."""
    forms = blueprint.forms
    own = forms * (len(goal.rows()[0]) + blueprint.weights.nnz / blueprint.items + 1)
    return own + (5 * math.comb(forms, 2) + 2 * forms if blueprint.overlap else 0)


def programme_for(goal: Goal, blueprint: Blueprint) -> Programme:
    forms = blueprint.forms
    each = sparse.eye_array(forms)
    weights, offsets = goal.rows()
    of_forms, of_own, limits = _overlap_rows(blueprint)
    blocks = [
        [sparse.kron(each, blueprint.weights, "csr"), None, None],
        [of_forms, of_own, None],
        [sparse.kron(each, weights, "csr"), None, -np.ones((forms * len(weights), 1))],
    ]
    choices = forms * blueprint.items
    others = np.zeros(of_own.shape[1])
    reach = abs(weights).sum() + abs(offsets).max() + 1
    return Programme(
        np.concatenate([np.zeros(choices), others, [1]]),
        sparse.block_array(blocks, format="csr"),
        np.concatenate(
            [np.tile(blueprint.least, forms), limits - np.inf, np.tile(-offsets, forms)]
        ),
        np.concatenate(
            [np.tile(blueprint.most, forms), limits, np.full(forms * len(offsets), np.inf)]
        ),
        np.concatenate([np.zeros(choices), others, [-reach]]),
        np.concatenate([np.ones(choices), others + math.comb(forms, 2) + 1, [reach]]),
        whole=choices,
    )


def values_of(chosen: Chosen, goal: Goal, blueprint: Blueprint) -> Annotated[ndarray, "variables"]:
    """The variables of forms that keep the rules."""
    own = []
    if blueprint.overlap:
        counted = chosen[:, blueprint.counted]
        first, second = np.triu_indices(blueprint.forms, 1)
        both = counted[first] & counted[second]
        own = [both.ravel(), counted.sum(axis=0), both.sum(axis=0)]
    return np.concatenate([chosen.ravel(), *own, [goal.worth(chosen)]])


def _overlap_rows(blueprint: Blueprint) -> tuple[sparse.sparray, sparse.sparray, ndarray]:
    """The rows' weights on the forms' variables and on their own, and their upper limits.

    A variable for each pair of forms and item is at least 1 where both have it. Two more for each
    item are at least the number of its forms, and at most the number of its pairs.
    """
    forms, size = blueprint.forms, int(blueprint.counted.sum())
    counted = sparse.eye_array(blueprint.items, format="csr")[np.flatnonzero(blueprint.counted)]
    uses = sparse.kron(np.ones((1, forms)), counted, "csr")
    if not blueprint.overlap:
        return uses, sparse.csr_array((size, 0)), np.ones(size)
    first, second = np.triu_indices(forms, 1)
    each_form = sparse.eye_array(forms, format="csr")
    each_item = sparse.eye_array(size)
    pairs = len(first)
    both = sparse.kron(each_form[first] + each_form[second], counted, "csr")
    totals = sparse.kron(sparse.eye_array(pairs), np.ones((1, size)), "csr")
    shared = sparse.kron(np.ones((1, pairs)), each_item, "csr")
    # An item in k forms is in k(k − 1)/2 pairs. Saying so tightens the bound a great deal.
    k = np.arange(1.0, forms)[:, None]
    chords = [sparse.kron(weight, each_item, "csr") for weight in (k, -np.ones_like(k))]
    rows = sparse.block_array(
        [
            [both, -sparse.eye_array(pairs * size), None, None],
            [None, totals, None, None],
            [uses, None, -each_item, None],
            [None, -shared, None, each_item],
            [None, None, *chords],
        ],
        format="csc",
    )
    limits = [np.ones(pairs * size), np.full(pairs, blueprint.overlap), np.zeros(2 * size)]
    limits.append(np.repeat(k * (k + 1) / 2, size))
    choices = forms * blueprint.items
    return rows[:, :choices], rows[:, choices:], np.concatenate(limits)
