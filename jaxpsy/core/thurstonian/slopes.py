"""Each answer's exact log-likelihood, with its two derivatives by the levels of its items' traits.

A kernel serves every block of one size, so nothing that is compiled depends on the questionnaire.
"""

from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import ndtri

from jaxpsy.core.thurstonian.answers import Answers
from jaxpsy.core.thurstonian.ranking import (
    MOST_EXPANDED,
    NO_TIE,
    Tie,
    nodes_needed,
    order_log_probability,
)
from jaxpsy.core.thurstonian.ratings import given_rating, interval_log_probability
from jaxpsy.numerics.kernels import bucket, kernel

_GRIDS = (56, 128, 512)
_SHORT_TILE = 4096
_TILE = 2**15  # orders times places times nodes
_FINE = 16  # pairs of points
_BLUR = 1e-4  # keeps apart the levels of two items of one trait


class Slopes(NamedTuple):
    """Log-likelihoods and their derivatives."""

    value: np.ndarray  # (answers,)
    gradient: np.ndarray  # (items, answers)
    hessian: np.ndarray  # (items, items, answers)


def slopes(answers: Answers, levels: np.ndarray) -> Slopes:
    """The derivatives at `levels`, of shape (items, answers)."""
    return Slopes(*_derivatives(answers, levels, _grids(answers, levels), bends=True))


def mean_slopes(answers: Answers, levels: np.ndarray, covariance: np.ndarray) -> Slopes:
    """Their means under normal levels with this covariance, of shape (items, items, answers).

    By Stein's lemma the mean Hessian is the gradient's regression on the levels.
    """
    size, grids = len(levels), _grids(answers, levels)
    root = _cholesky(covariance * (1 + _BLUR * np.eye(size)[..., None]))
    value, gradient, hessian = np.zeros(levels.shape[1]), np.zeros_like(levels), np.zeros_like(root)
    for point, weight in zip(*_rule(size, answers.apart), strict=True):
        axes = np.flatnonzero(point)
        here, slope = _derivatives(answers, levels + point[axes] @ root[:, axes], grids)
        value += weight * here
        gradient += weight * slope
        for axis in axes.tolist():
            hessian[:, axis] += weight * point[axis] * slope
    for axis in range(size)[::-1]:
        later = np.einsum("ija,ja->ia", hessian[:, axis + 1 :], root[axis + 1 :, axis])
        hessian[:, axis] = (hessian[:, axis] - later) / root[axis, axis]
    return Slopes(value, gradient, (hessian + hessian.swapaxes(0, 1)) / 2)


@cache
def _rule(size: int, fine: bool) -> tuple[np.ndarray, np.ndarray]:
    """Points and weights for a standard normal: the unscented rule, or Sobol's points.

    The first has the centre and √3 either way along each axis. That misses the sharp turn of the
    gradient between orders that lie apart.
    """
    if not fine:
        points = 3**0.5 * np.vstack([np.eye(size), -np.eye(size), np.zeros(size)])
        weights = np.r_[np.full(2 * size, 1 / 6), 1 - size / 3]
        return points[weights != 0], weights[weights != 0]
    from scipy.stats import qmc

    half = ndtri(qmc.Sobol(size, scramble=False).random(2 * _FINE) + 0.25 / _FINE)
    half = half[half[:, 0] > 0]
    half = np.linalg.solve(np.linalg.cholesky(half.T @ half / _FINE), half.T).T
    return np.vstack([half, -half]), np.full(2 * _FINE, 0.5 / _FINE)


def _cholesky(matrices: np.ndarray) -> np.ndarray:
    """For many small matrices on a last axis, which LAPACK would take one at a time."""
    root = np.zeros_like(matrices)
    for j in range(len(matrices)):
        column = matrices[j:, j] - np.einsum("ika,ka->ia", root[j:, :j], root[j, :j])
        root[j:, j] = column / np.sqrt(column[0])
    return root


def _in_each_order(answers: Answers, levels: np.ndarray) -> np.ndarray:
    """The levels and parts, as (1 + parts, places, orders × answers)."""
    given = np.concatenate([levels[None], answers.parts])
    if len(answers.orders) == 1:
        return given
    ordered = given[:, np.moveaxis(answers.orders, 0, 1), np.arange(levels.shape[1])]
    return ordered.reshape(*given.shape[:2], -1)


def _grids(answers: Answers, levels: np.ndarray) -> np.ndarray | None:
    """The coarsest grid that serves each order. Short ones need none."""
    if len(levels) <= 3 and answers.tie == NO_TIE:
        return None
    levels, means, loadings, sds, *rating = _in_each_order(answers, levels)
    if rating:
        rating_loadings, lower, upper, links = rating
        nearest = np.clip(0, lower - rating_loadings * levels, upper - rating_loadings * levels)
        means, sds = means + sds * links * nearest, sds * np.sqrt(1 - 0.8 * links**2)
    needed = nodes_needed(means + loadings * levels, sds, answers.tie)
    return np.take(_GRIDS, np.searchsorted(_GRIDS[:-1], needed))


def _derivatives(
    answers: Answers, levels: np.ndarray, grids: np.ndarray | None, bends: bool = False
) -> list[np.ndarray]:
    """The value and the gradient; and with `bends`, the Hessian."""
    given, (count, size, _) = _in_each_order(answers, levels), answers.orders.shape
    if grids is None:
        each = _in_tiles(given, answers.tie, 0, bends)
    else:
        each = [np.empty((size,) * power + grids.shape) for power in range(2 + bends)]
        for nodes in np.unique(grids).tolist():
            found = _in_tiles(given[..., grids == nodes], answers.tie, nodes, bends)
            for whole, part in zip(each, found, strict=True):
                whole[..., grids == nodes] = part
    if count == 1:
        return each

    # Each order's derivatives go back to the first order's numbering of the items.
    back = np.argsort(np.moveaxis(answers.orders, 0, 1), axis=0)
    row = np.arange(len(each[0])).reshape(count, -1)
    by_order = [each[0][row], each[1][back, row]]
    if bends:
        by_order.append(each[2][back[:, None], back, row])
    return _summed_over_orders(by_order)


def _summed_over_orders(by_order: list[np.ndarray]) -> list[np.ndarray]:
    """From each order's log probability and derivatives, as (..., orders, answers), their sum's."""
    count, n_answers = by_order[0].shape
    orders = 2 if count == 2 else bucket(count, 8)
    tile = _SHORT_TILE // orders
    # A spare order has no probability, and a spare answer repeats the last.
    spare = [np.full((*x.shape[:-2], orders - count, n_answers), 0.0) for x in by_order]
    spare[0][:] = -np.inf
    whole = [np.concatenate(pair, axis=-2) for pair in zip(by_order, spare, strict=True)]
    results = [
        _log_sum(*(x.take(np.arange(start, start + tile), -1, mode="clip") for x in whole))
        for start in range(0, n_answers, tile)
    ]
    return [np.concatenate(part, -1)[..., :n_answers] for part in zip(*results, strict=True)]


@kernel(light=True)
def _log_sum(values: Array, gradients: Array, hessians: Array | None = None) -> tuple[Array, ...]:
    """Each order's Taylor expansion stands in for it, since orders may need unlike grids."""

    def log_likelihoods(step: Array) -> Array:
        slopes = (
            gradients if hessians is None else gradients + (hessians * step[:, None]).sum(1) / 2
        )
        return jax.nn.logsumexp(values + (slopes * step[:, None]).sum(axis=0), axis=0)

    def gradient(step: Array) -> tuple[Array, Array]:
        value, pull_back = jax.vjp(log_likelihoods, step)
        return pull_back(jnp.ones_like(value))[0], value

    # Answers don't share levels, so one step of an item's level serves them all at once.
    size, _, tile = gradients.shape
    zero = jnp.zeros((size, tile), values.dtype)
    first, along, value = jax.linearize(gradient, zero, has_aux=True)
    if hessians is None:
        return value, first
    return value, first, jax.vmap(along)(np.eye(size)[..., None] + zero)


def _in_tiles(given: np.ndarray, tie: Tie, nodes: int, bends: bool) -> list[np.ndarray]:
    _, size, count = given.shape
    tile = _TILE // (nodes * size) if nodes else _SHORT_TILE
    if tie[0] > 0 and tie[0] + MOST_EXPANDED < tie[1] < size:
        tile = 1  # each takes a sum over pairs of nodes
    run, results = _tile_slopes.given(tie, nodes, bends), []
    for start in range(0, count, max(tile, 1)):
        rows = given[..., start : start + max(tile, 1)]
        if rows.shape[-1] < tile:
            rows = rows[..., np.minimum(np.arange(tile), rows.shape[-1] - 1)]
        results.append(run(rows))
    return [np.concatenate(part, -1)[..., :count] for part in zip(*results, strict=True)]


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
def _tile_slopes(tie: Tie, nodes: int, bends: bool, given: Array) -> tuple[Array, ...]:
    def one(row: Array) -> tuple[Array, ...]:
        def gradient(levels: Array) -> tuple[Array, tuple[Array, Array]]:
            both = jax.value_and_grad(_log_likelihood)(levels, row[1:], tie, nodes)
            return both[1], both

        if not bends:
            return gradient(row[0])[1]
        hessian, both = jax.jacfwd(gradient, has_aux=True)(row[0])
        return *both, hessian

    return jax.vmap(one, in_axes=-1, out_axes=-1)(given)
