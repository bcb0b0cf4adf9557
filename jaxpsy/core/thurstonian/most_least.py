"""Stand-ins for the pairs that a most/least block of four or more leaves unanswered.

The pairs among the middle items are missing because those items were middling, so the answered
pairs alone give biased tetrachorics. Scoring a missing pair ½ is biased too, but by an amount
B(η) that follows from the normal distribution η of the block's own utilities. So each answer c
gets the indicator

    ŷ(c) + B(η) + ∇B(η)′ I(η)⁻¹ ∇log p_c(η),

where I is the information in the answers. Its mean is the pair's true chance, whatever small
error η has. The scores of a normal distribution span the polynomials of degree two, so the
indicator also covaries with those as the true outcome does. By Mehler's expansion its
covariance with another block is then right up to third-order terms in their correlation.
"""

from functools import cache
from itertools import permutations
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpsy.numerics.bivariate_normal import bivariate_cdf
from jaxpsy.numerics.kernels import kernel
from jaxpsy.numerics.linear import matmul
from jaxpsy.numerics.univariate_normal import cdf, quantile

_POINTS = 512
_MAX_STEPS = 100
_NEGLIGIBLE_GAIN = 0.01  # in twice the log-likelihood; the indicators take one more step anyway


class StandIns(NamedTuple):
    """A row of indicators for each of a block's `answers`."""

    pairs: Any  # (answers, pairs)
    couples: Any  # (answers, couples), of both pairs' first items being preferred


def answers(size: int) -> np.ndarray:
    """Every (most, least) of a block, as positions from 0."""
    return np.array(list(permutations(range(size), 2)))


def answer_outcomes(size: int) -> np.ndarray:
    """The outcomes that each answer shows, of shape (answers, pairs); −1 among middle items."""
    most, least = answers(size).T
    levels = np.eye(size)[most] - np.eye(size)[least]
    first, second = np.triu_indices(size, 1)
    gap = levels[:, first] - levels[:, second]
    return np.where(gap == 0, -1, gap > 0).astype(np.int8)


def stand_ins(counts: np.ndarray, size: int) -> StandIns:
    """The indicators for a block of `size` items whose `answers` were given `counts` times."""
    chances, slopes = _fit_block(counts, size)
    shown = answer_outcomes(size)
    halves = np.where(shown < 0, 0.5, shown)
    row, column = np.triu_indices(halves.shape[1], 1)
    naive = np.hstack([halves, halves[:, row] * halves[:, column]])

    bias = chances.outcomes - chances.answers @ naive
    bias_slopes = slopes.outcomes - naive.T @ slopes.answers
    scores = slopes.answers / chances.answers[:, None]
    moves = np.linalg.solve(_information(chances, slopes, counts), counts.sum() * scores.T)
    return StandIns(*np.hsplit(naive + bias + (bias_slopes @ moves).T, [halves.shape[1]]))


class _Chances(NamedTuple):
    answers: Any
    outcomes: Any  # of the first item being preferred in each pair, then in both of each couple


@kernel
def _chances_and_slopes(size: int, eta: Array) -> tuple[_Chances, _Chances]:
    def chances(eta: Array) -> tuple[_Chances, _Chances]:
        utilities = _utilities(eta, size)
        value = _Chances(answer_probabilities(*utilities), _outcome_probabilities(*utilities))
        return value, value

    slopes, value = jax.jacfwd(chances, has_aux=True)(eta)
    return value, slopes


def _fit_block(counts: np.ndarray, size: int) -> tuple[_Chances, _Chances]:
    """The chances and their slopes at the likeliest η, by Fisher scoring.

    A unit normal prior fixes the utilities' scale, and steadies a block with rare answers.
    The loop is in Python so that the integrals are compiled once.
    """
    eta = step = np.zeros(size * (size + 1) // 2 - 1)
    lowest = np.inf
    for _ in range(_MAX_STEPS):
        trial = eta + step
        chances, slopes = jax.tree.map(np.asarray, _chances_and_slopes.given(size)(trial))
        loss = trial @ trial / 2 - counts @ np.log(chances.answers)
        if not loss < lowest:
            step = step / 2
            continue
        eta, lowest, best = trial, loss, (chances, slopes)
        ascent = (counts / chances.answers) @ slopes.answers - eta
        step = np.linalg.solve(_information(chances, slopes, counts), ascent)
        if ascent @ step < _NEGLIGIBLE_GAIN:
            break
    return best


def _information(chances: _Chances, slopes: _Chances, counts: np.ndarray) -> np.ndarray:
    each = (slopes.answers.T / chances.answers) @ slopes.answers
    return counts.sum() * each + np.eye(len(each))


def _utilities(eta: Array, size: int) -> tuple[Array, Array]:
    """Utilities less the first item's, as mean + root · z. At η = 0 the items are alike."""
    free = size - 1
    lower = jnp.zeros((free, free), eta.dtype).at[np.tril_indices(free)].set(eta[free:])
    lower = jnp.where(np.eye(free, dtype=bool), jnp.exp(lower), lower)
    alike = jnp.asarray(
        np.vstack([np.zeros(free), np.linalg.cholesky(np.eye(free) + 1)]), eta.dtype
    )
    return matmul(alike, eta[:free]), matmul(alike, lower)


def _outcome_probabilities(mean: Array, root: Array) -> Array:
    first, second = np.triu_indices(len(mean), 1)
    axes = root[first] - root[second]
    sds = jnp.linalg.norm(axes, axis=1)
    probits, axes = (mean[first] - mean[second]) / sds, axes / sds[:, None]
    row, column = np.triu_indices(len(first), 1)
    both = bivariate_cdf(probits[row], probits[column], jnp.sum(axes[row] * axes[column], axis=1))
    return jnp.concatenate([cdf(probits), both])


def answer_probabilities(mean: Array, root: Array) -> Array:
    """The chance of each of the `answers`, for utilities mean + root · z.

    This is Genz's sequential conditioning on fixed quasi-random points, which is smooth in its
    arguments: the most liked item lies above the least, then each other item between the two.
    """
    size = len(mean)
    points = jnp.asarray(_points(size - 1), mean.dtype)
    tiny = jnp.finfo(mean.dtype).eps

    def probability(others: Array, least: Array) -> Array:
        axes = root[others] - root[least]
        factor = jnp.linalg.cholesky(matmul(axes, axes.T))

        def condition(expected: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
            item, uniform = step
            below = cdf(-expected[item] / factor[item, item])
            above = jnp.where(
                item == 0, 1, cdf((expected[0] - expected[item]) / factor[item, item])
            )
            draw = quantile(jnp.clip(below + uniform * (above - below), tiny, 1 - tiny))
            return expected + factor[:, item, None] * draw, jnp.maximum(above - below, tiny)

        expected = (mean[others] - mean[least])[:, None] + jnp.zeros_like(points)
        _, chances = jax.lax.scan(condition, expected, (jnp.arange(size - 1), points))
        return jnp.mean(jnp.exp(jnp.sum(jnp.log(chances), axis=0)))

    given = answers(size)
    others = [[most, *np.setdiff1d(range(size), [most, least])] for most, least in given]
    chances = jax.vmap(probability)(jnp.asarray(others), jnp.asarray(given[:, 1]))
    return chances / chances.sum()


@cache
def _points(dimensions: int) -> np.ndarray:
    """Sobol's points, moved to the middle of their cells, of shape (dimensions, points)."""
    from scipy.stats import qmc

    return qmc.Sobol(dimensions, scramble=False).random(_POINTS).T + 0.5 / _POINTS
