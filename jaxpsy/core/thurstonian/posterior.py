"""People's posteriors under the exact likelihood: their modes, means and covariances."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpsy.core.thurstonian.answers import Answers
from jaxpsy.core.thurstonian.slopes import Slopes, mean_slopes, slopes
from jaxpsy.numerics.kernels import bucket, kernel, padded
from jaxpsy.numerics.linear import matmul

# The last step is taken, and leaves an error of about a tenth of its square.
_MODE_TOLERANCE = 3e-3
_MAX_STEPS, _WHOLE_STEPS, _LONGEST_STEP = 60, 4, 2.0
_TILE, _FEWEST_TRAITS = 512, 8
_NOISE = 1e-3  # in a log-likelihood, as its grid changes


class Prior(NamedTuple):
    """A normal distribution of the traits."""

    mean: np.ndarray  # (traits,)
    covariance: np.ndarray  # (traits, traits)

    def log_density(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Less a constant, and its gradient, at each row."""
        people, traits = theta.shape
        room = bucket(traits, _FEWEST_TRAITS)
        precision = padded(np.linalg.inv(self.covariance), room, room)
        tiles = -(-people // _TILE)
        offsets = np.split(padded(theta - self.mean, tiles * _TILE, room), tiles)
        values, gradients = zip(*(_log_prior(tile, precision) for tile in offsets), strict=True)
        return np.concatenate(values)[:people], np.concatenate(gradients)[:people, :traits]


@kernel(light=True)
def _log_prior(offsets: Array, precision: Array) -> tuple[Array, Array]:
    def log_density(offset: Array) -> Array:
        return -jnp.sum(offset * matmul(precision, offset)) / 2

    return jax.vmap(jax.value_and_grad(log_density))(offsets)


class Posterior(NamedTuple):
    """Normal distributions that stand for people's posteriors."""

    centre: np.ndarray  # (people, traits)
    covariance: np.ndarray  # (people, traits, traits)
    converged: np.ndarray  # (people,)

    @property
    def variance(self) -> np.ndarray:
        return self.covariance.diagonal(0, 1, 2)


def log_likelihood(
    answers: Sequence[Answers],
    theta: np.ndarray,
    among: np.ndarray,
    evaluate: Callable[[Answers, np.ndarray], Slopes] = slopes,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The value, gradient and Hessian at each row of `theta` that the mask `among` marks."""
    people, traits = theta.shape
    value, gradient, hessian = (np.zeros(people * traits**power) for power in range(3))
    for batch in answers:
        batch = batch.of(among[batch.person])
        if len(batch.person):
            cells = batch.person * traits + batch.traits
            found = evaluate(batch, theta.ravel()[cells])
            targets = (batch.person, cells, cells[:, None] * traits + batch.traits)
            for total, where, part in zip((value, gradient, hessian), targets, found, strict=True):
                total += np.bincount(where.ravel(), part.ravel(), len(total))
    shaped = gradient.reshape(people, traits), hessian.reshape(people, traits, traits)
    return value[among], shaped[0][among], shaped[1][among]


def modes(answers: Sequence[Answers], prior: Prior, start: np.ndarray) -> Posterior:
    """Posterior modes by Newton's method, with the inverse Hessians as covariances."""
    people, traits = start.shape
    theta, steps, best = start.copy(), np.zeros_like(start), np.full(people, -np.inf)
    covariance, moving = np.tile(prior.covariance, (people, 1, 1)), np.ones(people, bool)
    precision = np.linalg.inv(prior.covariance)
    for _ in range(_MAX_STEPS):
        rows = np.flatnonzero(moving)
        if not len(rows):
            break
        value, gradient, hessian = log_likelihood(answers, theta, moving)
        log_prior, prior_gradient = prior.log_density(theta[rows])
        value += log_prior
        rose = (value > best[rows] - _NOISE) & np.isfinite(hessian.reshape(-1, traits**2).sum(1))
        back, on = rows[~rose], rows[rose]
        steps[back] /= 2
        theta[back] -= steps[back]

        best[on], covariance[on] = value[rose], _inverse(precision - hessian[rose], precision)
        step = np.einsum("pij,pj->pi", covariance[on], (gradient + prior_gradient)[rose])
        length = np.abs(step).max(axis=1, initial=0)
        steps[on] = step / np.maximum(length / _LONGEST_STEP, 1)[:, None]
        theta[on] += steps[on]
        moving[on] = length > _MODE_TOLERANCE
    return Posterior(theta, covariance, ~moving)


def means(
    answers: Sequence[Answers], prior: Prior, start: Posterior, tolerance: float
) -> Posterior:
    """Posterior means and covariances, as those of the normal distribution nearest the posterior.

    Under that distribution the log posterior's gradient averages to 0, and its Hessian to minus
    the precision. A person is done after a step within `tolerance`, which leaves about a tenth.
    """
    theta, covariance = start.centre.copy(), start.covariance.copy()
    precision, moving = np.linalg.inv(prior.covariance), np.isfinite(theta).all(axis=1)

    def averaged(batch: Answers, levels: np.ndarray) -> Slopes:
        own = covariance[batch.person, batch.traits[:, None], batch.traits]
        return mean_slopes(batch, levels, own)

    for steps in range(_MAX_STEPS):
        rows = np.flatnonzero(moving)
        if not len(rows):
            break
        _, gradient, hessian = log_likelihood(answers, theta, moving, averaged)
        gradient += prior.log_density(theta[rows])[1]
        before, after = covariance[rows], _inverse(precision - hessian, precision)
        step = np.einsum("pij,pj->pi", after, gradient)
        length = np.abs(step).max(axis=1)
        # Far from a normal posterior, whole steps can swing to and fro.
        share = 1 if steps < _WHOLE_STEPS else 0.5
        theta[rows] += share * step / np.maximum(length / _LONGEST_STEP, 1)[:, None]
        moving[rows] = np.maximum(length, np.abs(after - before).max((1, 2))) > tolerance
        covariance[rows] = before + share * (after - before)
    return Posterior(theta, covariance, ~moving & np.isfinite(theta).all(axis=1))


def _inverse(matrices: np.ndarray, precision: np.ndarray) -> np.ndarray:
    """Inverses of the negative Hessians, with no eigenvalue taken as far below the prior's.

    Only an answer with gaps, whose orders may lie far apart, can make one so small.
    """
    floor = np.linalg.eigvalsh(precision)[0] / 4
    try:
        np.linalg.cholesky(matrices - floor * np.eye(len(precision)))
    except np.linalg.LinAlgError:
        sizes, axes = np.linalg.eigh(np.nan_to_num(matrices))
        return axes / np.maximum(sizes, floor)[:, None] @ axes.swapaxes(1, 2)
    return np.linalg.inv(matrices)
