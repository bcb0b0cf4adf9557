"""Points around each person's own mode, for more traits than a shared grid can cover.

A rule for a standard normal is moved onto the normal that touches the posterior at its mode, and is
exact where the posterior is that normal. Each person's points are turned at random, so what error
is left averages out over people, and turning them again measures it.
"""

import functools
import math
from collections.abc import Callable
from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpsy.core.latent.integrand import Nodes
from jaxpsy.numerics.implicit import without_tangents
from jaxpsy.numerics.linear import inverse_factor, matmul
from jaxpsy.numerics.newton_raphson import newton
from jaxpsy.numerics.quadrature import gauss_hermite
from jaxpsy.numerics.solver import Stopping

MOST_TRAITS = 20
_MOST_AXES = 3
_MOST_ON_AN_AXIS = 101
_RADII = 4
# One more of Newton's steps follows, which about squares this error.
_MODE = Stopping(max_steps=40, parameters=1e-4)


class OwnPoints(NamedTuple):
    """A rule for a standard normal, which is moved onto each person's posterior.

    Attributes:
        seed: Of the turns.
        apart: 1 if each row has its own turn, as a sum over people needs. At 0 everyone's is the
            same, so that nobody's results depend on their row.
    """

    points: Annotated[Any, "nodes traits"]
    log_weights: Annotated[Any, "nodes"]
    seed: Any = np.int32(0)
    apart: Any = np.int32(1)

    @property
    def size(self) -> int:
        return len(self.points)

    @property
    def shared(self) -> bool:
        return False

    def nodes(self, log_density: Callable[[Array], Array], row: Array) -> Nodes:
        traits = self.points.shape[1]
        key = jax.random.fold_in(jax.random.key(self.seed), row * self.apart)
        turned = matmul(self.points, _turn(key, traits, self.points.dtype))
        mode, root = _touching_normal(log_density, jnp.zeros(traits, self.points.dtype))
        log_standard = -(self.points**2 + math.log(2 * math.pi)).sum(axis=1) / 2
        log_volumes = jnp.log(root.diagonal()).sum() + self.log_weights - log_standard
        return Nodes(mode + matmul(turned, root), log_volumes)

    def survey(self, posterior: Array, present: Array) -> None:
        """Points that follow each posterior need no watching."""

    def stretched(self, factor: float) -> "OwnPoints":
        """The same rule for a wider normal, reweighted so that it still serves this one."""
        log_ratios = (self.points**2).sum(axis=1) * (1 - factor**2) / 2
        log_weights = self.log_weights + log_ratios + self.points.shape[1] * math.log(factor)
        return self._replace(points=factor * self.points, log_weights=log_weights)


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


def _touching_normal(log_density: Callable[[Array], Array], start: Array) -> tuple[Array, Array]:
    """The mode, and the triangular R for which R′R is the covariance that its curvature gives.

    Derivatives pass through both. On points that stood still, a solver would climb their errors
    wherever the likelihood is nearly level, as it is along a ridge or near a bound.
    """

    def loss(theta: Array) -> Array:
        return -log_density(theta)

    def root_at(theta: Array) -> Array:
        # The search may end at a saddle, whose curvature isn't positive.
        return inverse_factor(jax.hessian(loss)(theta), modified=True)

    def search(start: Array) -> tuple[Array, Array]:
        near = newton(loss, start, stopping=_MODE, implicit=False).params
        return near, root_at(near)

    near, root = without_tangents(search, start)
    mode = near - matmul(root.T, matmul(root, jax.grad(loss)(near)))
    return mode, root_at(mode)


def _turn(key: Array, traits: int, dtype: Any) -> Array:
    """A uniformly random orthogonal matrix, by Gram and Schmidt's method."""
    turn = jax.random.normal(key, (traits, traits), dtype)
    # The first round may lose digits, so it only improves the matrix for the second.
    for ridge in (1e-4, 0.0):
        gram = matmul(turn, turn.T) + ridge * jnp.eye(traits, dtype=dtype)
        turn = matmul(inverse_factor(gram), turn)
    return turn


def _radial_rule(traits: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss's rule for the length of a standard normal vector, by Golub and Welsch's method."""
    order = np.arange(count)
    shape = traits / 2 - 1
    beside = np.sqrt(order[1:] * (order[1:] + shape))
    halves, vectors = np.linalg.eigh(np.diag(2 * order + shape + 1) + np.diag(beside, -1))
    return np.sqrt(2 * halves), vectors[0] ** 2
