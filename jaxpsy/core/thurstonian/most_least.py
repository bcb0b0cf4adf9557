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

import math
from functools import cache, lru_cache
from itertools import permutations
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpsy.numerics.bivariate_normal import bivariate_cdf
from jaxpsy.numerics.kernels import kernel
from jaxpsy.numerics.linear import matmul
from jaxpsy.numerics.newton_raphson import newton_on_host
from jaxpsy.numerics.solver import Stopping
from jaxpsy.numerics.univariate_normal import cdf, quantile

_POINTS, _FEW_POINTS = 512, 32
_STOPPING = Stopping(max_steps=100, parameters=0.0)
_NEGLIGIBLE_GAIN = 0.005  # in the log-likelihood; the indicators take one more step anyway


class StandIns(NamedTuple):
    """A row of indicators for each of a block's `answers`."""

    pairs: Any  # (answers, pairs)
    couples: Any  # (answers, couples), of both pairs' first items being preferred


class FittedBlock(NamedTuple):
    """A block's stand-ins, with the η that they rest on."""

    stand_ins: StandIns
    eta: np.ndarray
    influence: np.ndarray  # (answers, η), how far one person with each answer moves η
    people: float

    def slopes(self) -> np.ndarray:
        """The pairs' stand-ins' slopes by η, roughly, as (answers, pairs, η)."""
        size = round((1 + math.sqrt(1 + 4 * len(self.influence))) / 2)
        return np.asarray(_stand_in_slopes.given(size)(self.eta, np.float64(self.people)))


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
    return fit_block(counts, size).stand_ins


def fit_block(counts: np.ndarray, size: int) -> FittedBlock:
    """The same, with what is needed to follow the sampling error of η."""
    eta, chances, slopes = _likeliest(counts, size)
    halves, people = _halves(size), float(counts.sum())
    row, column = np.triu_indices(halves.shape[1], 1)
    naive = np.hstack([halves, halves[:, row] * halves[:, column]])
    scores = slopes.answers / chances.answers[:, None]
    influence = np.linalg.solve(_information(chances, slopes, people), scores.T).T
    corrected = _corrected(naive, chances, slopes, people * influence)
    return FittedBlock(StandIns(*np.hsplit(corrected, [halves.shape[1]])), eta, influence, people)


def _halves(size: int) -> np.ndarray:
    shown = answer_outcomes(size)
    return np.where(shown < 0, 0.5, shown)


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


def _corrected(naive: np.ndarray, chances: _Chances, slopes: _Chances, moves: Any) -> Any:
    bias = chances.outcomes - chances.answers @ naive
    return naive + bias + moves @ (slopes.outcomes.T - slopes.answers.T @ naive)


@kernel(light=True)
def _stand_in_slopes(size: int, eta: Array, people: Array) -> Array:
    def chances(eta: Array) -> tuple[_Chances, _Chances]:
        mean, root = _utilities(eta, size)
        value = _Chances(answer_probabilities(mean, root, _FEW_POINTS), cdf(_pairs(mean, root)[0]))
        return value, value

    def of_pairs(eta: Array) -> Array:
        slopes, value = jax.jacfwd(chances, has_aux=True)(eta)
        scores = slopes.answers / value.answers[:, None]
        moves = people * jnp.linalg.solve(_information(value, slopes, people), scores.T).T
        return _corrected(_halves(size), value, slopes, moves)

    return jax.jacfwd(of_pairs)(eta)


def _likeliest(counts: np.ndarray, size: int) -> tuple[np.ndarray, _Chances, _Chances]:
    """The likeliest η, with its chances and their slopes, by Fisher scoring.

    A unit normal prior fixes the utilities' scale, and steadies a block with rare answers.
    The loop is in Python so that the integrals are compiled once.
    """

    @lru_cache(1)
    def chances_at(eta: tuple[float, ...]) -> tuple[_Chances, _Chances]:
        return jax.tree.map(np.asarray, _chances_and_slopes.given(size)(np.array(eta)))

    def expansion(eta: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        chances, slopes = chances_at(tuple(eta))
        loss, (by_eta, by_chances) = jax.device_get(
            _loss_and_gradient(eta, chances.answers, 1.0 * counts)
        )
        gradient = by_eta + by_chances @ slopes.answers
        return loss, gradient, _information(chances, slopes, counts.sum())

    start = np.zeros(size * (size + 1) // 2 - 1)
    eta = newton_on_host(expansion, start, _STOPPING, least_gain=_NEGLIGIBLE_GAIN).params
    return eta, *chances_at(tuple(eta))


@kernel(light=True)
def _loss_and_gradient(
    eta: Array, chances: Array, counts: Array
) -> tuple[Array, tuple[Array, Array]]:
    def loss(eta: Array, chances: Array) -> Array:
        return jnp.sum(eta**2) / 2 - jnp.sum(counts * jnp.log(chances))

    return jax.value_and_grad(loss, (0, 1))(eta, chances)


def _information(chances: _Chances, slopes: _Chances, people: Any) -> Any:
    each = (slopes.answers.T / chances.answers) @ slopes.answers
    return people * each + np.eye(len(each))


def _utilities(eta: Array, size: int) -> tuple[Array, Array]:
    """Utilities less the first item's, as mean + root · z. At η = 0 the items are alike."""
    free = size - 1
    lower = jnp.zeros((free, free), eta.dtype).at[np.tril_indices(free)].set(eta[free:])
    lower = jnp.where(np.eye(free, dtype=bool), jnp.exp(lower), lower)
    alike = jnp.asarray(
        np.vstack([np.zeros(free), np.linalg.cholesky(np.eye(free) + 1)]), eta.dtype
    )
    return matmul(alike, eta[:free]), matmul(alike, lower)


def _pairs(mean: Array, root: Array) -> tuple[Array, Array]:
    """Each pair's probit, and the direction of its difference."""
    first, second = np.triu_indices(len(mean), 1)
    axes = root[first] - root[second]
    sds = jnp.linalg.norm(axes, axis=1)
    return (mean[first] - mean[second]) / sds, axes / sds[:, None]


def _outcome_probabilities(mean: Array, root: Array) -> Array:
    probits, axes = _pairs(mean, root)
    row, column = np.triu_indices(len(probits), 1)
    both = bivariate_cdf(probits[row], probits[column], jnp.sum(axes[row] * axes[column], axis=1))
    return jnp.concatenate([cdf(probits), both])


def answer_probabilities(mean: Array, root: Array, count: int = _POINTS) -> Array:
    """The chance of each of the `answers`, for utilities mean + root · z.

    This is Genz's sequential conditioning on fixed quasi-random points, which is smooth in its
    arguments: the most liked item lies above the least, then each other item between the two.
    """
    size = len(mean)
    points = jnp.asarray(_points(size - 1, count), mean.dtype)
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
def _points(dimensions: int, count: int) -> np.ndarray:
    """Sobol's points, moved to the middle of their cells, of shape (dimensions, points)."""
    from scipy.stats import qmc

    return qmc.Sobol(dimensions, scramble=False).random(count).T + 0.5 / count
