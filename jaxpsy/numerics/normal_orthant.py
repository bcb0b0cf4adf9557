"""The log of the bivariate normal CDF at a negative correlation, accurate far into its tail."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpsy.numerics.univariate_normal import cdf, log_cdf, log_density

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(16)
_NEGLIGIBLE = 18  # a fall in the integrand's logarithm


@jax.custom_jvp
def log_orthant(h: Array, k: Array, rho: Array) -> Array:
    """log P(X ≤ h, Y ≤ k) for standard normals of correlation `rho` ≤ 0, element by element.

    The density is integrated over t = √((1 + ρ) / (1 − ρ)): down from independence, or in the
    tail, where that would cancel, up from ρ = −1.
    """
    along, across = (h + k) ** 2 / 8, (h - k) ** 2 / 8
    end = jnp.sqrt((1 + rho) / (1 - rho))
    tail = (h + k < 0) & (along > 2 * end**2)
    faded = jnp.sqrt(along / (along / end**2 + across * end**2 + _NEGLIGIBLE))
    start = jnp.where(tail, faded, 1)

    def exponent(square: Array) -> Array:
        return -(1 + square) * (along / square + across)

    peak = jnp.where(tail, exponent(jnp.minimum(end**2, jnp.sqrt(along / across))), 0)
    integral = jnp.zeros_like(peak)
    # Unrolled, the sum runs along the elements, which is the axis that a processor vectorises.
    for node, weight in zip(_NODES.tolist(), _WEIGHTS.tolist(), strict=True):
        square = (start + (end - start) * (node + 1) / 2) ** 2
        integral += weight * jnp.exp(exponent(square) - peak) / (1 + square)
    total = integral * (end - start) / (2 * np.pi) + jnp.where(tail, 0, cdf(h) * cdf(k))
    return peak + jnp.log(jnp.maximum(total, jnp.finfo(total.dtype).tiny))


@log_orthant.defjvp
def _log_orthant_jvp(
    primals: tuple[Array, Array, Array], tangents: tuple[Array, Array, Array]
) -> tuple[Array, Array]:
    (h, k, rho), (dh, dk, drho) = primals, tangents
    value, spread = log_orthant(h, k, rho), jnp.sqrt(1 - rho**2)
    k_given_h, h_given_k = (k - rho * h) / spread, (h - rho * k) / spread
    change = (
        jnp.exp(log_density(h) + log_cdf(k_given_h) - value) * dh
        + jnp.exp(log_density(k) + log_cdf(h_given_k) - value) * dk
        + jnp.exp(log_density(h) + log_density(k_given_h) - value) / spread * drho
    )
    return value, change
