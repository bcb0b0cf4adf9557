"""Two whole forms' equated scores from their tables, and how parameters, A and B move them."""

from collections.abc import Iterator, Sequence
from functools import reduce
from typing import Annotated

import numpy as np
from numpy import ndarray

from jaxpsy.core.irt.curves import by_score, with_item
from jaxpsy.core.linking.equating import (
    SEARCH_GRID,
    TrueScores,
    beyond_the_curve,
    interpolated,
    matched_ranks,
)
from jaxpsy.core.linking.forms import Derivatives, Form, jacobian
from jaxpsy.numerics.kernels import bucket, padded
from jaxpsy.numerics.quadrature import Rule

_FEWEST_SCORES = 256
_MOST_STEPS = 60
_TOLERANCE = 1e-12


def true_scores(
    new: Form, old: Form, A: float, B: float, differentiate: bool
) -> tuple[TrueScores, Derivatives | None]:
    """`equate_true_scores`."""
    far, tops = SEARCH_GRID[[0, -1]], np.array([new.tops.sum(), old.tops.sum()], float)
    scores, curve = np.arange(tops[0] + 1), _test_curve(new, SEARCH_GRID)[0]
    ends = np.array([curve[[0, -1]], _test_curve(old, far)[0]])
    beyond = np.logical_or(*beyond_the_curve(ends[0], scores))
    own = _abilities(new, np.where(beyond, ends[0].mean(), scores), curve)
    theta = A * own + B
    inside, old_slope = _test_curve(old, theta)
    equated = np.where(beyond, interpolated(ends, tops, scores), inside)
    found = TrueScores(equated, np.where(beyond, np.nan, theta))  # type: ignore[arg-type]
    if not differentiate:
        return found, None
    # The new form's true score stays what it is.
    by_new = -A * old_slope / _test_curve(new, own)[1] * new.expected_moves(own)
    by_old, by_constants = old.expected_moves(theta), old_slope * [own, np.ones_like(own)]
    by_ends = jacobian(interpolated, ends, tops, padded(scores, bucket(len(own), _FEWEST_SCORES)))
    by_ends = by_ends[: len(own)][beyond]
    by_new[:, beyond] = new.expected_moves(far) @ by_ends[:, 0].T
    by_old[:, beyond] = old.expected_moves(far) @ by_ends[:, 1].T
    return found, Derivatives(by_new.T, by_old.T, (by_constants * ~beyond).T)


def _test_curve(form: Form, theta: ndarray) -> Annotated[ndarray, "2 nodes"]:
    return form.expected(theta).sum(axis=1)


def _abilities(form: Form, scores: ndarray, on_grid: ndarray) -> ndarray:
    """Where the test curve has these scores: Newton's steps, or bisection where they stray."""
    above = np.searchsorted(on_grid, scores).clip(1, len(on_grid) - 1)
    low, high = SEARCH_GRID[above - 1], SEARCH_GRID[above]
    theta = np.interp(scores, on_grid, SEARCH_GRID)
    for _ in range(_MOST_STEPS):
        curve, slope = _test_curve(form, theta)
        low, high = np.where(curve < scores, theta, low), np.where(curve > scores, theta, high)
        with np.errstate(all="ignore"):
            moved = theta + (scores - curve) / slope
        last, theta = theta, np.where((low <= moved) & (moved <= high), moved, (low + high) / 2)
        if (abs(theta - last) <= _TOLERANCE * (1 + abs(last))).all():
            break
    return theta


def observed_scores(
    new: Form, old: Form, A: float, B: float, groups: Sequence[Rule], differentiate: bool
) -> tuple[ndarray, Derivatives | None]:
    """`equate_observed_scores`, given each form's group on its own scale, weighted by its share."""
    (ours, _), (theirs, _) = groups
    weights = np.concatenate([group.weights for group in groups])
    theta = np.append(A * ours + B, theirs)
    nodes = (theta - B) / A, theta
    shares = [
        reduce(with_item, _score_shares(form, at), _no_items(form, at)) @ weights
        for form, at in zip((new, old), nodes, strict=True)
    ]
    equated = matched_ranks(shares)
    if not differentiate:
        return equated, None
    size = bucket(max(map(len, shares)), _FEWEST_SCORES)
    by_shares = jacobian(matched_ranks, [padded(own, size) for own in shares])
    # A and B move each group only as the other form sees it.
    foreign = np.arange(len(theta)) >= len(ours)
    drifts = (
        -np.array([nodes[0], np.ones(len(theta))]) / A * foreign,
        np.array([nodes[0], np.ones(len(theta))]) * ~foreign,
    )
    by_new, by_old = (
        outer[: len(equated), : form.tops.sum() + 1] @ _share_moves(form, Rule(at, weights), drift)
        for outer, form, at, drift in zip(by_shares, (new, old), nodes, drifts, strict=True)
    )
    return equated, Derivatives(by_new[:, :-2], by_old[:, :-2], by_new[:, -2:] + by_old[:, -2:])


def _no_items(form: Form, theta: ndarray) -> Annotated[ndarray, "scores nodes"]:
    return padded(np.ones((1, len(theta))), form.tops.sum() + 1)


def _score_shares(form: Form, theta: ndarray) -> list[Annotated[ndarray, "scores nodes"]]:
    cuts = form.items.first_cell[1:-1]
    pairs = zip(np.split(form.shares(theta)[0], cuts), np.split(form.scores, cuts), strict=True)
    return [by_score(shares.T, scores.tolist()).T for shares, scores in pairs]


def _share_moves(
    form: Form, rule: Rule, drift: Annotated[ndarray, "2 nodes"]
) -> Annotated[ndarray, "scores entries+2"]:
    """The derivatives of the sum score's distribution, which is linear in each item's shares."""
    (theta, weights), items = rule, form.items
    moves, slopes = form.moves(theta)[0], form.shares(theta)[1]
    found = np.zeros((form.tops.sum() + 1, len(form.values) + 2))
    for item, rest in enumerate(_without_each(_no_items(form, theta), _score_shares(form, theta))):
        entries = np.arange(*items.first_entry[item : item + 2])
        for k, cell in enumerate(range(*items.first_cell[item : item + 2])):
            change = np.vstack([moves[entries, k], slopes[cell] * drift]) * weights
            found[:, [*entries, -2, -1]] += np.roll(rest @ change.T, form.scores[cell], axis=0)
    return found


def _without_each(so_far: ndarray, shares: Sequence[ndarray]) -> Iterator[ndarray]:
    """The distribution with all items but one, in n log n steps of the recursion."""
    if len(shares) == 1:
        yield so_far
        return
    first, second = shares[: len(shares) // 2], shares[len(shares) // 2 :]
    yield from _without_each(reduce(with_item, second, so_far), first)
    yield from _without_each(reduce(with_item, first, so_far), second)
