"""Points around each person's own mode, for more traits than a shared grid can cover.

A rule for a standard normal is moved onto the normal that touches the posterior at its mode, and is
exact where the posterior is that normal. Each person's points are turned at random, so what error
is left averages out over people, and turning them again measures it.
"""

import functools
import math
from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import xlogy

from jaxpsy.core.latent.integrand import Integrand, Nodes
from jaxpsy.numerics.linear import matmul
from jaxpsy.numerics.newton_raphson import newton
from jaxpsy.numerics.quadrature import gauss_hermite
from jaxpsy.numerics.solver import PyTree, Stopping

MOST_TRAITS = 20
_MOST_AXES = 3
_MOST_ON_AN_AXIS = 101
_RADII = 4
_MODE = Stopping(max_steps=40, parameters=1e-5)
# The points are placed anew once the posteriors have moved this much further from them, in nats.
_DRIFT = 0.05


class Centre(NamedTuple):
    """One person's mode in each class, and a root of the covariance there."""

    mode: Annotated[Array, "classes traits"]
    root: Annotated[Array, "classes traits traits"]
    log_determinant: Annotated[Array, "classes"]


class Divergence(NamedTuple):
    """The sum of the posteriors' Kullback-Leibler divergences from their rules' own weights."""

    total: Any
    people: Any


class OwnPoints(NamedTuple):
    """A rule for a standard normal, which is moved onto each person's `Centre`."""

    points: Annotated[Any, "nodes traits"]
    log_weights: Annotated[Any, "nodes"]

    @property
    def size(self) -> int:
        return len(self.points)

    @property
    def shared(self) -> bool:
        return False

    def nodes(self, centre: Centre) -> Nodes:
        points = centre.mode[:, None] + matmul(self.points, centre.root.mT)
        log_standard = -(self.points**2 + math.log(2 * math.pi)).sum(axis=1) / 2
        return Nodes(points, centre.log_determinant[:, None] + self.log_weights - log_standard)

    def survey(
        self, posterior: Annotated[Array, "people classes nodes"], present: Array
    ) -> Divergence:
        marginal = posterior.sum(axis=1)
        each = (xlogy(marginal, marginal) - marginal * self.log_weights).sum(axis=1)
        return Divergence(jnp.where(present, each, 0).sum(), present.sum(dtype=each.dtype))

    def stretched(self, factor: float) -> "OwnPoints":
        """The same rule for a wider normal, reweighted so that it still serves this one."""
        log_ratios = (self.points**2).sum(axis=1) * (1 - factor**2) / 2
        log_volume = self.points.shape[1] * math.log(factor)
        return OwnPoints(factor * self.points, self.log_weights + log_ratios + log_volume)

    def fails(self, survey: Divergence, before: Divergence) -> Any:
        """Points that follow each posterior can't be outgrown."""
        return np.False_

    def suits(self, survey: Divergence, when_placed: Divergence, care: float = 1) -> Any:
        """Whether it still does nearly as well as it did when it was placed."""
        return survey.total <= when_placed.total + _DRIFT / care * when_placed.people


def usual_count(traits: int) -> int:
    """Points enough for an error of about 0.01 in a person's log evidence, on a short test."""
    return max(120, 12 * traits) if traits > _MOST_AXES else (21, 11**2, 7**3)[traits - 1]


@functools.lru_cache(maxsize=32)
def own_points(traits: int, count: int) -> OwnPoints:
    """The rule of about `count` points.

    For a few traits it is Gauss-Hermite's product. For more it is spherical-radial: a few radii by
    Gauss's rule, each with some sets of orthogonal directions.
    """
    if traits <= _MOST_AXES:
        rule = gauss_hermite(min(round(count ** (1 / traits)), _MOST_ON_AN_AXIS), traits)
        return OwnPoints(rule.nodes, np.log(rule.weights))
    sets = max(count // (2 * traits), 1)
    radii, shares = _radial_rule(traits, min(sets, _RADII))
    # A posterior departs from the normal by more, the further out it is.
    need = shares * radii**3
    sets_at = 1 + np.floor((sets - len(radii)) * need / need.sum()).astype(int)
    sets_at[need.argmax()] += sets - sets_at.sum()
    turns = np.linalg.qr(np.random.default_rng(0).normal(size=(sets, traits, traits)))[0]
    radius = np.repeat(radii, sets_at)[:, None, None]
    points = (radius * np.concatenate([turns, -turns], axis=1)).reshape(-1, traits)
    weights = np.repeat(shares / sets_at / (2 * traits), sets_at * 2 * traits)
    return OwnPoints(points, np.log(weights))


def centre_of(
    integrand: Integrand, params: PyTree, person: PyTree, guess: Array, key: Array
) -> Centre:
    """Find a person's mode in each class from a guess at it. The key turns their points."""
    traits = integrand.space.traits
    turn = jax.random.orthogonal(key, traits, dtype=guess.dtype)

    def in_class(member: Array, guess: Array) -> Centre:
        def loss(theta: Array) -> Array:
            return -integrand.density(params, theta, member, person)

        mode = newton(loss, jnp.nan_to_num(guess), stopping=_MODE, implicit=False).params
        curvatures, directions = jnp.linalg.eigh(jax.hessian(loss)(mode))
        sd = jax.lax.rsqrt(jnp.maximum(abs(curvatures), 1e-12))
        # The symmetric root changes smoothly with the parameters, and eigenvectors needn't.
        root = matmul(directions * sd, directions.T)
        return Centre(mode, matmul(root, turn), jnp.log(sd).sum())

    return jax.vmap(in_class)(integrand.space.class_numbers(), guess)


def _radial_rule(traits: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss's rule for the length of a standard normal vector, by Golub and Welsch's method."""
    order = np.arange(count)
    shape = traits / 2 - 1
    beside = np.sqrt(order[1:] * (order[1:] + shape))
    halves, vectors = np.linalg.eigh(np.diag(2 * order + shape + 1) + np.diag(beside, -1))
    return np.sqrt(2 * halves), vectors[0] ** 2
