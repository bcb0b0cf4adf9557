"""Draws from each person's posterior, where items have several traits."""

from typing import Annotated

import jax
import numpy as np
from jax import Array
from numpy import ndarray

from jaxpsy.core.irt.integration.integrator import Posterior, Priors
from jaxpsy.core.irt.tiles import TiledItems
from jaxpsy.numerics.kernels import bucket, kernel, padded

_STEPS = 12
# The share of a proposal's variance that is new. Less than all lets a chain leave a long tail.
_FRESH = 0.7


def metropolis(
    items: TiledItems,
    values: ndarray,
    priors: Priors,
    responses: Annotated[ndarray, "people items"],
    moments: Posterior,
    rows: ndarray,
    seed: int,
    count: int,
) -> Annotated[ndarray, "people count traits"]:
    """Each chain starts from the normal with its posterior's moments, and then takes its shape.

    Proposals leave that normal unchanged (Crank-Nicolson steps), so nearly all are accepted.
    A draw's random numbers follow from the seed, its number and the person's row.
    """
    (people, traits), prior = moments.theta.shape, priors.shared
    roots = np.linalg.cholesky(moments.cov + 1e-9 * prior.cov)
    precision, cells = np.linalg.inv(prior.cov), items.first_cell[:-1] + responses.clip(0)

    def at(white: ndarray) -> ndarray:
        return moments.theta + np.vecdot(roots, white[:, None])

    def log_ratio(white: ndarray) -> ndarray:
        """The log posterior, less the log density of the normal."""
        theta = at(white)
        (log_probs,) = items.curves(values, theta.T[None], np.zeros(len(items), int), 1)
        loglik = np.sum(np.take_along_axis(log_probs.T, cells, 1), axis=1, where=responses >= 0)
        offsets = theta - priors.own_means()[:people]
        return loglik + (np.vecdot(white, white) - np.vecdot(offsets @ precision, offsets)) / 2

    def chain(number: int) -> ndarray:
        own = padded(rows.astype(np.uint32), bucket(people, 256))
        found = _noise.given(traits)(own, np.int64(seed), np.uint32(number))
        (white, *steps), chances = (np.asarray(part)[:people].swapaxes(0, 1) for part in found)
        height = log_ratio(white)
        for step, chance in zip(steps, chances, strict=True):
            proposal = (1 - _FRESH) ** 0.5 * white + _FRESH**0.5 * step
            taken = np.log(chance) < (reached := log_ratio(proposal)) - height
            white, height = (
                np.where(taken[:, None], proposal, white),
                np.where(taken, reached, height),
            )
        return at(white)

    return np.stack([chain(number) for number in range(count)], axis=1)


@kernel(light=True)
def _noise(traits: int, rows: Array, seed: Array, number: Array) -> tuple[Array, Array]:
    def of_person(row: Array) -> tuple[Array, Array]:
        key = jax.random.fold_in(jax.random.fold_in(jax.random.key(seed), number), row)
        first, second = jax.random.split(key)
        return jax.random.normal(first, (1 + _STEPS, traits)), jax.random.uniform(second, (_STEPS,))

    return jax.vmap(of_person)(rows)
