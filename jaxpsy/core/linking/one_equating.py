"""Two whole forms' equated scores from their tables, and how parameters, A and B move them."""

from collections.abc import Iterator, Sequence
from functools import partial, reduce
from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy import ndarray

from jaxpsy.core.irt.curves import shifted_sum, with_item
from jaxpsy.core.irt.items.family import Family
from jaxpsy.core.linking.equating import (
    SEARCH_GRID,
    Mixture,
    TrueScores,
    matched_ranks,
    reachable,
    true_equivalents,
)
from jaxpsy.core.linking.forms import Derivatives, Expansion, Form, category_curves, jacobian
from jaxpsy.numerics.implicit import implicit_root
from jaxpsy.numerics.kernels import bucket, kernel, padded
from jaxpsy.numerics.linear import matmul
from jaxpsy.numerics.roots import roots_on_host
from jaxpsy.numerics.solver import begin

_FEWEST_SCORES = 256
_NODES_IN_A_CHUNK = 256
_SUMS_IN_A_BLOCK = 64


def true_scores(
    new: Form, old: Form, A: float, B: float, differentiate: bool
) -> tuple[TrueScores, Derivatives | None]:
    """`equate_true_scores`."""
    far = SEARCH_GRID[[0, -1]]
    tops = np.array([new.tops.sum(), old.tops.sum()], float)
    scores = np.arange(tops[0] + 1)
    on_grid = np.asarray(_test_curve(new, SEARCH_GRID).value)
    ends = np.array([on_grid[[0, -1]], _test_curve(old, far).value])
    ability = _abilities(new, reachable(ends, scores), on_grid)
    theta = A * ability + B
    old_curve = _test_curve(old, theta)
    table = true_equivalents(scores, theta, np.asarray(old_curve.value), ends, tops)
    if not differentiate:
        return table, None
    size = bucket(len(scores), _FEWEST_SCORES)
    per_score = _test_curve(new, ability), old_curve, scores
    per_score = jax.tree.map(lambda x: padded(x, size), per_score)
    gradients = _true_score_gradients(np.array([A, B]), ends, *per_score, tops)
    gradients = jax.tree.map(lambda x: np.asarray(x)[: len(scores)], gradients)
    by_constants, by_ends, by_new_curve, by_old_curve = gradients
    by_new = (by_new_curve.value * new.expected_moves(ability)).T
    by_new += by_ends[:, 0] @ new.expected_moves(far).T
    by_old = (by_old_curve.value * old.expected_moves(theta)).T
    by_old += by_ends[:, 1] @ old.expected_moves(far).T
    return table, Derivatives(by_new, by_old, by_constants)


def _test_curve(form: Form, theta: ndarray) -> Expansion:
    return Expansion(theta, *form.expected(theta).sum(axis=1))


def _abilities(form: Form, scores: ndarray, on_grid: ndarray) -> ndarray:
    """Where the test curve has these scores."""

    def shortfall(theta: ndarray) -> tuple[ndarray, ndarray]:
        curve, slope, _ = form.expected(theta).sum(axis=1)
        return scores - curve, -slope

    above = np.searchsorted(on_grid, scores).clip(1, len(on_grid) - 1)
    bracket = SEARCH_GRID[above - 1], SEARCH_GRID[above]
    return roots_on_host(shortfall, np.interp(scores, on_grid, SEARCH_GRID), bracket)


def _equated_true_score(
    constants: Array,
    ends: Array,
    new_curve: Expansion,
    old_curve: Expansion,
    score: Array,
    tops: Array,
) -> Array:
    """One score's equivalent. The new form's curve is expanded where it already gives the score."""
    target = reachable(ends, score)
    root = implicit_root(
        lambda x: target - new_curve(x),
        lambda x: begin(x, 0.0).solution,
        jnp.asarray(new_curve.centre),
    )
    theta = constants[0] * root.params + constants[1]
    return true_equivalents(score, theta, old_curve(theta), ends, tops).equated


@kernel(light=True)
def _true_score_gradients(
    constants: Array,
    ends: Array,
    new_curve: Expansion,
    old_curve: Expansion,
    scores: Array,
    tops: Array,
) -> tuple[Array, Array, Expansion, Expansion]:
    each = jax.vmap(jax.grad(_equated_true_score, (0, 1, 2, 3)), (None, None, 0, 0, 0, None))
    return each(constants, ends, new_curve, old_curve, scores, tops)


class _ItemShares(NamedTuple):
    shares: Annotated[ndarray, "categories nodes"]
    scores: list[int]


def observed_scores(
    new: Form, old: Form, A: float, B: float, mixture: Mixture, differentiate: bool
) -> tuple[ndarray, Derivatives | None]:
    """`equate_observed_scores`."""
    constants = np.array([A, B])
    sides = (new, True), (old, False)
    shares = [
        _with_items(
            np.ones((1, len(mixture.theta))), _item_shares(form, mixture.on(constants, is_new))
        )
        @ mixture.weights
        for form, is_new in sides
    ]
    equated = matched_ranks(shares)
    if not differentiate:
        return equated, None
    size = bucket(max(map(len, shares)), _FEWEST_SCORES)
    by_shares = jacobian(matched_ranks, [padded(of_form, size) for of_form in shares])
    by_new, by_old = (
        outer[: len(equated)] @ _distribution_jacobian(form, is_new, constants, mixture, size)
        for outer, (form, is_new) in zip(by_shares, sides, strict=True)
    )
    return equated, Derivatives(by_new[:, :-2], by_old[:, :-2], by_new[:, -2:] + by_old[:, -2:])


def _item_shares(form: Form, theta: ndarray) -> list[_ItemShares]:
    by_item = np.split(form.shares(theta)[0], form.items.first_cell[1:-1])
    return list(map(_ItemShares, by_item, form.item_scores))


def _with_items(so_far: ndarray, items: Sequence[_ItemShares]) -> Annotated[ndarray, "sums nodes"]:
    return reduce(lambda so_far, item: with_item(so_far, *item), items, so_far)


def _without_each(so_far: ndarray, items: Sequence[_ItemShares]) -> Iterator[ndarray]:
    """The distribution with all items but one, in n log n steps of the recursion."""
    if len(items) == 1:
        yield so_far
        return
    first, second = items[: len(items) // 2], items[len(items) // 2 :]
    yield from _without_each(_with_items(so_far, second), first)
    yield from _without_each(_with_items(so_far, first), second)


def _distribution_jacobian(
    form: Form, is_new: bool, constants: ndarray, mixture: Mixture, size: int
) -> Annotated[ndarray, "size entries+2"]:
    """Of the sum score's distribution, by the form's entries, and by A and B.

    The items' order doesn't matter. So each in turn comes last, and only that step of the
    recursion is differentiated. The whole of it in reverse would cost as much for every score.
    """
    n_nodes = len(mixture.theta)
    spans = [slice(k, k + _NODES_IN_A_CHUNK) for k in range(0, n_nodes, _NODES_IN_A_CHUNK)]
    chunks = [Mixture(*(padded(x[span], _NODES_IN_A_CHUNK) for x in mixture)) for span in spans]
    # The other items' sums go through in blocks, each with room for the last item's score.
    block = bucket(2 * form.tops.max(), _SUMS_IN_A_BLOCK)
    stride = block - form.tops.max()
    values = np.append(form.values, 0)
    scores = np.append(form.scores, 0)
    by_entries = np.zeros((size + block, len(values)))
    by_constants = np.zeros((size + block, 2))
    places = {
        tile.items[row]: (tile, row) for tile in form.items.tiles for row in range(tile.count)
    }
    items = _item_shares(form, mixture.on(constants, is_new))
    for item, rest in enumerate(_without_each(np.ones((1, n_nodes)), items)):
        tile, row = places[item]
        entries = tile.entries[row]
        last_item = values[entries], tile.categories[row], scores[tile.cells[row]]
        run = partial(_last_step_jacobians.given(tile.family), constants, *last_item)
        parts = [
            (
                first,
                run(
                    padded(rest[first : first + stride, span], block, _NODES_IN_A_CHUNK),
                    chunk,
                    is_new,
                ),
            )
            for first in range(0, len(rest), stride)
            for span, chunk in zip(spans, chunks, strict=True)
        ]
        for first, (of_constants, of_values) in parts:
            by_constants[first : first + block] += np.asarray(of_constants)
            by_entries[first : first + block, entries] += np.asarray(of_values)
    return np.hstack([by_entries[:size, :-1], by_constants[:size]])


@kernel(light=True)
def _last_step_jacobians(
    family: Family,
    constants: Array,
    values: Array,
    categories: Array,
    scores: Array,
    rest: Annotated[Array, "sums nodes"],
    mixture: Mixture,
    is_new: Array,
) -> tuple[Array, Array]:
    def distribution(constants: Array, values: Array) -> Array:
        shares = category_curves(family, values, categories, mixture.on(constants, is_new))
        # Summing over the nodes first makes the work one matrix product.
        return shifted_sum(matmul(shares * mixture.weights, rest.T), scores)

    return jax.jacfwd(distribution, (0, 1))(constants, values)
