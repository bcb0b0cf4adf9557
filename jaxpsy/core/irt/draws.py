"""Draws from each person's posterior, in standard units."""

from typing import Annotated

import jax
import jax.numpy as jnp
from jax import Array

from jaxpsy.core.irt.integration.propagation import Sites
from jaxpsy.numerics.kernels import kernel
from jaxpsy.numerics.linear import matmul
from jaxpsy.numerics.peaks import interpolate

_SWEEPS = 16
# A random walk mixes fastest with steps of about this many standard deviations.
_STRIDE = 2.4


@kernel
def draw(
    sites: Sites,
    products: Array,
    base: Array,
    pulls: Array,
    rows: Array,
    seed: Array,
    number: Array,
) -> Annotated[Array, "people traits"]:
    """One draw a person, whose random numbers follow from the seed, its number and their row.

    Each chain starts from the normal approximation, which has the right mean and covariance,
    and Metropolis steps on one trait at a time give it the posterior's shape.
    """
    logliks, normal, _ = sites.propagated(products, base, pulls)
    precision = jnp.linalg.inv(sites.prior.correlation)
    strides = _STRIDE / jnp.sqrt(jnp.maximum(normal.precision, 0) + precision.diagonal()[:, None])
    factors = jnp.linalg.cholesky(jnp.moveaxis(normal.cov, -1, 0))
    traits, dtype = len(precision), precision.dtype
    key = jax.random.fold_in(jax.random.key(seed), number)
    own = jax.vmap(lambda row: jax.random.split(jax.random.fold_in(key, row)), out_axes=1)(rows)
    white = jax.vmap(lambda key: jax.random.normal(key, (traits, 1), dtype))(own[0])
    shape = (_SWEEPS * traits, 2)
    noise = jax.vmap(lambda key: jax.random.uniform(key, shape, dtype), out_axes=-1)(own[1])

    def step(count: Array, z: Array) -> Array:
        trait = count % traits
        move = strides[trait] * (2 * noise[count, 0] - 1) * 3**0.5
        ends = jnp.stack([z[trait], z[trait] + move])
        before, after = interpolate(logliks[trait], sites.nodes[trait], ends, 4)
        pull = matmul(precision[trait], z) + precision[trait, trait] * move / 2
        accepted = jnp.log(noise[count, 1]) < after - before - move * pull
        return z.at[trait].add(jnp.where(accepted, move, 0))

    start = normal.mean + matmul(factors, white)[..., 0].T
    return jax.lax.fori_loop(0, _SWEEPS * traits, step, start).T
