"""A population estimated again under each of a survey's replicate weights, all in one EM.

The items are held, so one pass works out each person's likelihood once for all the replicates.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy import ndarray

from jaxpsy.core.irt.e_step import Items, Prior, integrated, no_moments
from jaxpsy.core.irt.em import Ascent
from jaxpsy.core.irt.placement import Blocks, Tiles, Tiling
from jaxpsy.core.irt.populations import Moments, NormalPopulations, Normals
from jaxpsy.numerics.accelerated_em import em_on_host
from jaxpsy.numerics.kernels import bucket, kernel
from jaxpsy.numerics.solver import Status, Stopping

# A jackknife's replicates lie about a thousandth from the estimate.
_TOLERANCE = 1e-6


def reweighted(population: NormalPopulations) -> list[NormalPopulations]:
    """The population under each column of its people's `replicates`."""
    people = population.background
    assert people.replicates is not None
    return [
        replace(population, background=people._replace(weights=weights))
        for weights in people.replicates.T
    ]


def refitted(fit: Ascent, each: Sequence[NormalPopulations]) -> tuple[list[Normals], bool]:
    """Each replicate's estimates, on the fit's own nodes; and whether they all converged."""
    start = np.tile(fit.problem.split(fit.vector).population, (len(each), 1))
    table, _, integrator = fit.expectations.refined(fit.point).integrand
    tiling = Tiling.of(fit.passes.layout, integrator.rows, by_group=each[0].start.apart)
    tiling = tiling._replace(replicates=True)
    blocks = Blocks(tiling, integrator.width)
    items = Items(blocks.columns, *blocks.blocked(table.astype(np.float64)))  # type: ignore[arg-type]
    held = np.zeros((2, len(each[0].free_means)), bool)

    def update(vector: ndarray) -> tuple[float, ndarray]:
        rows = vector.reshape(start.shape)
        normals = [one.at(entries) for one, entries in zip(each, rows, strict=True)]
        priors = [Prior.of(one, integrator, np.dtype(float)) for one in normals]
        priors += priors[:1] * (bucket(len(each), 1, 2) - len(each))
        stacked = jax.tree.map(lambda *parts: np.stack(parts), *priors)
        loglik, moments = fit.passes.sums(_chunk_sums, tiling, items, stacked, np.int32(len(each)))
        after = [
            one.pack(one.maximise(entries, one.start.unpadded(Moments(*sums), table.base), held))
            for one, entries, *sums in zip(each, rows, *moments, strict=False)
        ]
        return float(sum(map(each[0].penalty, normals)) - loglik), np.concatenate(after)

    stopping = Stopping(fit.options.max_passes, _TOLERANCE)
    vector, status = em_on_host(update, start.ravel(), stopping, noise=1e-10)
    return list(map(each[0].at, vector.reshape(start.shape))), status == Status.CONVERGED


class _Sums(NamedTuple):
    """The replicates' total log-likelihood, and their moments along a first axis."""

    loglik: Annotated[Array, ""]
    moments: Moments


@kernel
def _chunk_sums(tiles: Tiles, items: Items, priors: Prior, count: Array) -> _Sums:
    """For the first `count` of the priors, which lie along a first axis."""

    def add_tile(tile: Array, total: _Sums) -> _Sums:
        people = tiles.at(tile)
        products = items.products(tiles.slabs(tile))

        def add(replicate: Array, total: _Sums) -> _Sums:
            weighted = people._replace(weights=people.replicates[:, replicate])  # type: ignore[index]
            prior = jax.tree.map(lambda part: part[replicate], priors)
            posterior, moments = integrated(weighted, products, items.base, prior)
            moments = jax.tree.map(
                lambda sums, more: sums.at[replicate].add(more), total.moments, moments
            )
            return _Sums(total.loglik + posterior.loglik, moments)

        return jax.lax.fori_loop(0, count, add, total)

    nothing = _Sums(jnp.zeros(()), no_moments(priors.normals))
    return jax.lax.fori_loop(0, tiles.used, add_tile, nothing)


def parameters(normals: Normals) -> Annotated[ndarray, "entries"]:
    """One group's intercepts, coef, variances and correlations, in a covariance's order."""
    coef, (cov,) = normals.coef / normals.unit[:, None], normals.cov
    sd = cov.diagonal() ** 0.5
    correlations = (cov / sd / sd[:, None])[np.tril_indices(len(sd), -1)]
    intercepts = normals.means[0] - normals.origin @ coef
    return np.concatenate([intercepts, coef.ravel(), sd**2, correlations])
