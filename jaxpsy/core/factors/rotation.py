"""Rotations of a matrix of loadings. Each is a criterion, and autodiff gives its gradient."""

from collections.abc import Callable
from typing import Annotated, Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy import ndarray

from jaxpsy.numerics.kernels import bucket, kernel, padded
from jaxpsy.numerics.quasi_newton import bfgs
from jaxpsy.numerics.solver import Solution, Status, Stopping

Loadings = Annotated[Array, "items factors"]

_GEOMIN_EPSILON = 0.01
# Solutions whose criteria are this close are one minimum.
_SAME = 1e-7


class Aim(NamedTuple):
    """What a criterion knows besides the loadings. A weight of 0 leaves a loading out."""

    weights: Annotated[Any, "items factors"]
    target: Annotated[Any, "items factors"]


def varimax(loadings: Loadings, aim: Aim) -> Array:
    """Less the sum, over factors, of the variance of the squared loadings."""
    squares, items = loadings**2, aim.weights.sum(axis=0)
    return jnp.sum((squares.sum(axis=0) / items) ** 2 - (squares**2).sum(axis=0) / items)


def oblimin(loadings: Loadings, aim: Aim) -> Array:
    """The products of each item's squared loadings on two factors: γ = 0, or quartimin."""
    squares = loadings**2
    return jnp.sum(squares.sum(axis=1) ** 2 - (squares**2).sum(axis=1)) / 4


def geomin(loadings: Loadings, aim: Aim) -> Array:
    """The sum of each item's geometric mean of its squared loadings, kept off 0."""
    return jnp.sum(aim.weights[:, 0] * jnp.exp(jnp.log(loadings**2 + _GEOMIN_EPSILON).mean(axis=1)))


def target(loadings: Loadings, aim: Aim) -> Array:
    """The squared distance from the target, where it says anything."""
    return jnp.sum(aim.weights * (loadings - aim.target) ** 2)


CRITERIA: dict[str, Callable[[Loadings, Aim], Array]] = {
    "oblimin": oblimin,
    "geomin": geomin,
    "varimax": varimax,
    "target": target,
}
ORTHOGONAL = ("varimax",)


class Rotation(NamedTuple):
    """The best rotation found: `loadings @ matrix` are the new loadings.

    Attributes:
        matrix: It also takes the slopes on independent factors to those on the rotated ones.
        converged: Whether the search that found it met its tolerance.
        found: How many of the starts ended there.
    """

    matrix: Annotated[ndarray, "factors factors"]
    converged: bool
    found: int

    @property
    def correlation(self) -> Annotated[ndarray, "factors factors"]:
        return np.linalg.inv(self.matrix.T @ self.matrix)


def rotate(
    loadings: ndarray, name: str, starts: int, seed: int, wanted: ndarray | None = None
) -> Rotation:
    """Search from the loadings as they are and from random turns. NaN in `wanted` is free."""
    rows, factors = bucket(len(loadings), 64), loadings.shape[1]
    aimed = np.zeros(loadings.shape) if wanted is None else wanted
    aim = Aim(padded(1.0 * ~np.isnan(aimed), rows), padded(np.nan_to_num(aimed), rows))
    turns = np.linalg.qr(np.random.default_rng(seed).normal(size=(starts, factors, factors)))[0]
    turns[0] = np.eye(factors)
    ends = [_search.given(name)(turn, padded(loadings, rows), aim) for turn in turns]
    losses = np.nan_to_num([float(end.loss) for end in ends], nan=np.inf)
    best = [end for end, loss in zip(ends, losses, strict=True) if loss <= losses.min() + _SAME]
    converged = [end for end in best if int(end.status) == Status.CONVERGED]
    matrix = np.asarray((converged or best)[0].params)
    return Rotation(tidied(loadings, matrix, wanted), bool(converged), len(best))


def tidied(loadings: ndarray, matrix: ndarray, wanted: ndarray | None = None) -> ndarray:
    """The strongest factor first, each mostly positive; a target's own order and signs stand."""
    turned = loadings @ matrix
    signs = np.where(turned.sum(axis=0) < 0, -1, 1)
    if wanted is not None:
        return matrix * np.where(np.nan_to_num(wanted).any(axis=0), 1, signs)
    return (matrix * signs)[:, np.argsort(-np.sum(turned**2, axis=0), kind="stable")]


def _matrix(name: str, free: Array) -> Array:
    """Any square matrix, made orthogonal, or scaled to leave each factor a variance of 1."""
    if name not in ORTHOGONAL:
        return jnp.linalg.inv(free / jnp.linalg.norm(free, axis=0)).T
    columns: list[Array] = []
    for column in free.T:
        rest = column - sum(done * jnp.sum(done * column) for done in columns)
        columns.append(rest / jnp.linalg.norm(rest))
    return jnp.stack(columns, axis=1)


@kernel(light=True)
def _search(name: str, start: Array, loadings: Loadings, aim: Aim) -> Solution:
    def loss(free: Array) -> Array:
        return CRITERIA[name](loadings @ _matrix(name, free), aim)

    stopping = Stopping(max_steps=1000, parameters=0, gradient=1e-8)
    found = bfgs(loss, start, stopping=stopping, implicit=False)
    return found._replace(params=_matrix(name, found.params))
