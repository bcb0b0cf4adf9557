"""The bivariate normal CDF, and its inverse in the correlation."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpsy.numerics.roots import nearby_root
from jaxpsy.numerics.solver import Stopping
from jaxpsy.numerics.univariate_normal import cdf, log_density

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(32)
_LARGEST_CORRELATION = 0.99999


@jax.custom_jvp
def bivariate_cdf(h: Array, k: Array, rho: Array) -> Array:
    """P(X ≤ h, Y ≤ k) for standard normals of correlation `rho`, element by element.

    The density is integrated over the correlation, from 0 to `rho`. The error is below 1e-12
    for |rho| ≤ 0.95, and below 1e-6 for |rho| ≤ 0.9999.
    """
    angle = jnp.arcsin(rho)
    sine = jnp.sin(angle[..., None] * jnp.asarray((_NODES + 1) / 2, angle.dtype))
    squares, product = (h**2 + k**2)[..., None] / 2, (h * k)[..., None]
    integrand = jnp.exp((product * sine - squares) / (1 - sine**2))
    integral = jnp.sum(integrand * jnp.asarray(_WEIGHTS, angle.dtype), axis=-1)
    return cdf(h) * cdf(k) + angle * integral / (4 * np.pi)


@bivariate_cdf.defjvp
def _bivariate_cdf_jvp(
    primals: tuple[Array, Array, Array], tangents: tuple[Array, Array, Array]
) -> tuple[Array, Array]:
    (h, k, rho), (dh, dk, drho) = primals, tangents
    spread = jnp.sqrt(1 - rho**2)
    k_given_h, h_given_k = (k - rho * h) / spread, (h - rho * k) / spread
    change = (
        jnp.exp(log_density(h)) * cdf(k_given_h) * dh
        + jnp.exp(log_density(k)) * cdf(h_given_k) * dk
        + jnp.exp(log_density(h) + log_density(k_given_h)) / spread * drho
    )
    return bivariate_cdf(h, k, rho), change


def bivariate_correlation(h: Array, k: Array, probability: Array) -> Array:
    """The correlation at which `bivariate_cdf` equals `probability`, element by element."""
    stopping = Stopping(max_steps=60, parameters=float(jnp.finfo(probability.dtype).eps) ** 0.6)
    bracket = -_LARGEST_CORRELATION, _LARGEST_CORRELATION

    def solve(h: Array, k: Array, probability: Array) -> Array:
        def shortfall(rho: Array) -> Array:
            return probability - bivariate_cdf(h, k, rho)

        return nearby_root(shortfall, jnp.zeros_like(probability), 2.0, stopping, bracket).params

    return jnp.vectorize(solve)(h, k, probability)
