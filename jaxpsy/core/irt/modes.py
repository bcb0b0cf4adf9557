"""Scores that are modes, found by interpolating tables. No item is evaluated for any person."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from numpy import ndarray

from jaxpsy.core.irt.integration.integrator import Posterior, Scored
from jaxpsy.core.irt.integration.propagation import Sites
from jaxpsy.core.irt.integration.sites import Normal, log_marginals
from jaxpsy.numerics.kernels import kernel
from jaxpsy.numerics.linear import matmul
from jaxpsy.numerics.newton_raphson import newton
from jaxpsy.numerics.peaks import around, highest_peak, interpolate
from jaxpsy.numerics.quadrature import Rule, adapt
from jaxpsy.numerics.solver import Stopping
from jaxpsy.numerics.whitening import normal_log_density

_NEAREST_NODES = 8
_RECENTRINGS = 2
_NEWTON_STEPS = 5


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Mode:
    """The `Estimator` of one trait's highest mode, with NaN where there is none among the nodes.

    Attributes:
        method: "MAP", whose products are log-likelihoods; "ML", whose products end with the two
            columns of `one_sided`; or "WLE", whose products go on with J and the information.
        peaks: How many are compared. One is enough where the likelihood is log-concave.
        light: Whether the job is so small that compiling takes most of its time.
    """

    nodes: Annotated[Array | ndarray, "nodes"]
    method: str = field(metadata={"static": True})
    peaks: int = field(metadata={"static": True})
    light: bool = field(metadata={"static": True})

    def score(self, products: Array, base: Array, pulls: Array) -> Scored:
        return _mode.on_small_arrays(self.light)(self, products, base)


@kernel
def _mode(mode: Mode, products: Annotated[Array, "1 people width"], base: Array) -> Scored:
    nodes = jnp.asarray(mode.nodes)
    if mode.method == "WLE":
        loglik, skew, information = jnp.split(products[0], 3, axis=1)
        return Scored(_warm(loglik, skew, information, nodes))
    values, sides = jnp.split(products[0] + base, [len(nodes)], axis=1)
    peak = highest_peak(values, nodes, mode.peaks)
    exists = peak.inside & (sides > 0).all(axis=1)
    return Scored(_where_found(exists, peak.location, -1 / peak.curvature))


def _warm(loglik: Array, skew: Array, information: Array, nodes: Array) -> Posterior:
    """Warm's estimates from the log-likelihood, his J and the information; NaN if none."""
    correction = warm_correction(skew, information)
    # Warm's equation may have several roots. Its integral says which is the highest maximum.
    peak = highest_peak(loglik + integral(correction, nodes), nodes, peaks=2)
    tiny = jnp.finfo(nodes.dtype).tiny
    curves = loglik, correction, jnp.log(jnp.maximum(information, tiny)), nodes
    likelihood, weight, log_information, place = (around(curve, peak.centre) for curve in curves)

    def step(turn: int, t: Array) -> Array:
        (_, slope, bend), (pull, rise, _), (_, spacing, widening) = (
            likelihood(t),
            weight(t),
            place(t),
        )
        curvature = jnp.maximum(abs(bend + rise * spacing + pull * widening), tiny)
        return jnp.clip(t + (slope + pull * spacing) / curvature, -1.5, 1.5)

    t = jax.lax.fori_loop(0, _NEWTON_STEPS, step, jnp.zeros_like(peak.location))
    return _where_found(peak.inside, place(t)[0], jnp.exp(-log_information(t)[0]))


def warm_correction(skew: Array, information: Array) -> Array:
    """J / 2I. Far out the information drowns in rounding error, and the ratio means nothing."""
    informed = information > jnp.finfo(information.dtype).eps
    return jnp.where(informed, skew / (2 * jnp.where(informed, information, 1)), 0)


def integral(slopes: Annotated[Array, "people nodes"], nodes: Array) -> Array:
    """From the first node to each, by the trapezoid rule."""
    areas = (slopes[:, 1:] + slopes[:, :-1]) / 2 * jnp.diff(nodes)
    return jnp.pad(jnp.cumsum(areas, axis=1), ((0, 0), (1, 0)))


def marginal_peaks(
    logliks: Array, nodes: Array, normal: Normal
) -> Annotated[Array, "people traits"]:
    """Where each trait's marginal is highest. It has no derivative."""
    marginals, nodes = jax.lax.stop_gradient((log_marginals(logliks, nodes, normal), nodes))
    peaks = jax.vmap(lambda values, at: highest_peak(values.T, at, peaks=2))(marginals, nodes)
    return jnp.where(peaks.inside, peaks.location, normal.mean).T


def joint_modes(
    loglik: Callable[[Array, Array], Array],
    people: Array,
    correlation: Array,
    starts: Array,
    implicit: bool,
) -> Scored:
    """The posterior modes near `starts`, in standard units, given `loglik(z, a row of people)`."""
    precision = jnp.linalg.inv(correlation)
    stopping = Stopping() if implicit else Stopping(parameters=1e-5)

    def loss(z: Array, person: Array) -> Array:
        return matmul(z, matmul(precision, z)) / 2 - loglik(z, person)

    def curvature(z: Array, person: Array) -> Array:
        # The likelihood's Hessian is diagonal, so one product with ones gives all of it.
        _, bends = jax.jvp(lambda z: jax.grad(loglik)(z, person), (z,), (jnp.ones_like(z),))
        return precision - jnp.diag(bends)

    def one(person: Array, start: Array) -> Scored:
        found = newton(
            loss, start, person, stopping=stopping, curvature=curvature, implicit=implicit
        )
        cov = jnp.linalg.inv(curvature(found.params, person))
        return Scored(Posterior(found.params, cov), found.converged)

    return jax.vmap(one)(people, starts)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class JointMode:
    """The `Estimator` of several traits' MAP. With `implicit`, it has derivatives."""

    sites: Sites
    implicit: bool = field(metadata={"static": True})

    def score(self, products: Array, base: Array, pulls: Array) -> Scored:
        return _joint_mode(self, products, base, pulls)


@kernel
def _joint_mode(mode: JointMode, products: Array, base: Array, pulls: Array) -> Scored:
    nodes, prior = mode.sites
    logliks, normal, _ = mode.sites.propagated(products, base, pulls)
    starts = marginal_peaks(logliks, nodes, normal)
    people = jnp.moveaxis(logliks, -1, 0)
    scored = joint_modes(_interpolated(nodes), people, prior.correlation, starts, mode.implicit)
    return scored._replace(posterior=scored.posterior.on_scale_of(prior))


class Recentred(NamedTuple):
    """The `Estimator` of EAP by Naylor and Smith's rule, from where propagation ends."""

    sites: Sites
    rule: Rule

    def score(self, products: Array, base: Array, pulls: Array) -> Scored:
        return _recentred(self.sites, self.rule, products, base, pulls)


@kernel
def _recentred(sites: Sites, rule: Rule, products: Array, base: Array, pulls: Array) -> Scored:
    logliks, normal, _ = sites.propagated(products, base, pulls)
    loglik = _interpolated(sites.nodes)

    def one(person: Array, mean: Array, cov: Array) -> Posterior:
        def log_posterior(z: Array) -> Array:
            return loglik(z, person) + normal_log_density(z, 0, sites.prior.correlation)

        return Posterior(*adapt(log_posterior, rule, mean, cov, _RECENTRINGS)[:2])

    return Scored(jax.vmap(one, -1)(logliks, normal.mean, normal.cov).on_scale_of(sites.prior))


def _interpolated(nodes: Array) -> Callable[[Array, Annotated[Array, "traits nodes"]], Array]:
    each = jax.vmap(lambda values, own, z: interpolate(values, own, z[None], _NEAREST_NODES))
    return lambda z, person: each(person, nodes, z).sum()


def _where_found(found: Array, theta: Array, variance: Array) -> Posterior:
    theta, variance = (jnp.where(found, values, jnp.nan) for values in (theta, variance))
    return Posterior(theta[:, None], variance[:, None, None])
