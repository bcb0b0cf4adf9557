"""Each answer's exact log-likelihood, with its two derivatives by the levels of its items' traits.

A kernel serves every block of one size, so nothing that is compiled depends on the questionnaire.
"""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxpsy.core.thurstonian.answers import Answers
from jaxpsy.core.thurstonian.ranking import NO_TIE, Tie, nodes_needed, order_log_probability
from jaxpsy.core.thurstonian.ratings import given_rating, interval_log_probability
from jaxpsy.numerics.kernels import kernel

_GRIDS = (56, 128, 512)
_TILE = 8192  # orders times nodes


class Slopes(NamedTuple):
    """Log-likelihoods and their derivatives."""

    value: np.ndarray  # (answers,)
    gradient: np.ndarray  # (items, answers)
    hessian: np.ndarray  # (items, items, answers)


def slopes(answers: Answers, levels: np.ndarray) -> Slopes:
    """The derivatives at `levels`, of shape (items, answers)."""
    given = np.concatenate([levels[None], answers.parts])
    count, size, _ = answers.orders.shape
    if count == 1:
        return _of_orders(given, answers.tie)
    places = np.moveaxis(answers.orders, 0, 1)
    ordered = given[:, places, np.arange(places.shape[-1])]
    each = _of_orders(ordered.reshape(len(given), size, -1), answers.tie)

    # Back in the first order's numbering, the chain rule for the log of a sum.
    back, row = np.argsort(places, axis=0), np.arange(len(each.value)).reshape(count, -1)
    gradients, hessians = each.gradient[back, row], each.hessian[back[:, None], back, row]
    value = np.logaddexp.reduce(each.value[row], axis=0)
    shares = np.exp(each.value[row] - value)
    gradient = np.sum(shares * gradients, axis=1)
    gradients -= gradient[:, None]
    return Slopes(value, gradient, np.sum(shares * (hessians + gradients * gradients[:, None]), 2))


def _of_orders(given: np.ndarray, tie: Tie) -> Slopes:
    """Each order on the coarsest grid that serves it. Short ones need none."""
    _, size, count = given.shape
    if size <= 3 and tie == NO_TIE:
        return _in_tiles(given, tie, 0, _TILE // 2)
    levels, means, loadings, sds = given[:4]
    if len(given) > 4:
        rating_loadings, lower, upper, links = given[4:]
        nearest = np.clip(0, lower - rating_loadings * levels, upper - rating_loadings * levels)
        means, sds = means + sds * links * nearest, sds * np.sqrt(1 - links**2)
    grid = np.searchsorted(_GRIDS[:-1], nodes_needed(means + loadings * levels, sds, tie))
    found = Slopes(np.empty(count), np.empty((size, count)), np.empty((size, size, count)))
    for number in np.unique(grid):
        nodes, rows = _GRIDS[number], grid == number
        # Many tied items between two others take a sum over pairs of nodes.
        tile = 1 if tie[0] > 0 and tie[0] + 5 < tie[1] < size else _TILE // nodes // size * 4
        for whole, part in zip(found, _in_tiles(given[..., rows], tie, nodes, tile), strict=True):
            whole[..., rows] = part
    return found


def _in_tiles(given: np.ndarray, tie: Tie, nodes: int, tile: int) -> Slopes:
    run, count = _tile_slopes.given(tie, nodes), given.shape[-1]
    results = []
    for start in range(0, count, tile):
        rows = given[..., start : start + tile]
        if rows.shape[-1] < tile:
            rows = rows[..., np.minimum(np.arange(tile), rows.shape[-1] - 1)]
        results.append(run(rows))
    return Slopes(*(np.concatenate(part, -1)[..., :count] for part in zip(*results, strict=True)))


def _log_likelihood(levels: Array, parts: Array, tie: Tie, nodes: int) -> Array:
    if len(levels) == 1:
        loading, lower, upper = parts[:, 0]
        predictor = loading * levels[0]
        return interval_log_probability(lower - predictor, upper - predictor)
    means, loadings, sds, *rating = parts
    if rating:
        rating_loadings, lower, upper, links = rating
        predictors = rating_loadings * levels
        shifts, scales = given_rating(lower - predictors, upper - predictors, links)
        means, sds = means + sds * shifts, sds * scales
    return order_log_probability(means + loadings * levels, sds, tie, nodes)


@kernel
def _tile_slopes(tie: Tie, nodes: int, given: Array) -> tuple[Array, Array, Array]:
    def one(row: Array) -> tuple[Array, Array, Array]:
        def gradient(levels: Array) -> tuple[Array, tuple[Array, Array]]:
            both = jax.value_and_grad(_log_likelihood)(levels, row[1:], tie, nodes)
            return both[1], both

        hessian, (value, first) = jax.jacfwd(gradient, has_aux=True)(row[0])
        return value, first, hessian

    return jax.vmap(one, in_axes=-1, out_axes=-1)(given)
