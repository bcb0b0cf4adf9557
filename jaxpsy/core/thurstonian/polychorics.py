"""Polychoric correlations by Olsson's two steps, and each person's influence on them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import ndtri

from jaxpsy.numerics.bivariate_normal import bivariate_cdf
from jaxpsy.numerics.kernels import kernel, padded
from jaxpsy.numerics.roots import nearby_root
from jaxpsy.numerics.univariate_normal import cdf, log_density

_TILE = 256
_FAR, _LARGEST_CORRELATION, _LEAST_CHANCE = 7.0, 0.995, 1e-12
_LONGEST_STEP = 0.3


class Polychorics(NamedTuple):
    """Estimates from two-way tables."""

    correlations: np.ndarray  # (tables,)
    usable: np.ndarray  # (tables,); False where a margin doesn't vary
    influence: np.ndarray  # (tables, categories, categories), of one person in each cell


def polychorics(counts: np.ndarray) -> Polychorics:
    """The likeliest correlation of each of (tables, categories, categories), given its margins."""
    people = counts.sum(axis=(1, 2))
    margins = np.stack([counts.sum(axis=2), counts.sum(axis=1)], axis=1)
    usable = (margins.max(axis=2) < people[:, None] - 0.5).all(axis=1)
    size = counts.shape[1]
    shares = np.where(
        usable[:, None, None], counts / np.maximum(people, 1)[:, None, None], size**-2
    )
    below = np.stack([shares.sum(axis=2), shares.sum(axis=1)], axis=1).cumsum(axis=2)[..., :-1]
    cuts = np.clip(ndtri(np.clip(below, 0, 1)), -_FAR, _FAR)

    tiles = [
        _fit(padded(shares[at : at + _TILE], _TILE), padded(cuts[at : at + _TILE], _TILE))
        for at in range(0, len(counts), _TILE)
    ]
    correlations, scores, by_cuts = (
        np.concatenate(part)[: len(counts)] for part in zip(*tiles, strict=True)
    )
    # A person moves the cuts too, and through them the correlation.
    at_or_below = np.arange(size) <= np.arange(size - 1)[:, None]
    pull = by_cuts / np.exp(log_density(cuts))
    rows, columns = np.moveaxis(pull @ at_or_below - np.sum(pull * below, 2, keepdims=True), 1, 0)
    influence = scores - rows[:, :, None] - columns[:, None]
    return Polychorics(
        correlations, usable, influence * (usable / np.maximum(people, 1))[:, None, None]
    )


def _cell_chances(rho: Array, cuts: Array) -> Array:
    rows, columns = cuts
    inner = bivariate_cdf(rows[:, None], columns[None], rho[None, None])
    corners = jnp.block([[inner, cdf(rows)[:, None]], [cdf(columns)[None], jnp.ones((1, 1))]])
    return jnp.diff(jnp.diff(corners, axis=0, prepend=0.0), axis=1, prepend=0.0)


@kernel
@jax.vmap
def _fit(shares: Array, cuts: Array) -> tuple[Array, Array, Array]:
    """Returns ρ, the cells' scores over the information, and their mean's slope."""

    def scaled_scores(rho: Array) -> Array:
        chances, slopes = jax.jvp(lambda r: _cell_chances(r, cuts), (rho,), (jnp.ones_like(rho),))
        scores = slopes / jnp.maximum(chances, _LEAST_CHANCE)
        return scores / jnp.maximum(jnp.sum(scores * slopes), _LEAST_CHANCE)

    def mean_scaled_score(rho: Array) -> Array:
        return jnp.sum(shares * scaled_scores(rho))

    bracket = -_LARGEST_CORRELATION, _LARGEST_CORRELATION
    start = jnp.zeros((), shares.dtype)
    rho = nearby_root(mean_scaled_score, start, _LONGEST_STEP, bracket=bracket).params
    scores = scaled_scores(rho)

    def mean_score(cuts: Array) -> Array:
        return jnp.sum(scores * _cell_chances(rho, cuts))

    return rho, scores, jax.jacfwd(mean_score)(cuts)
