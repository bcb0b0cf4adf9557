"""Start values with constraints. The model sees a value that meets its constraint.

Each constraint is a smooth map from free numbers, which are what a solver moves.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpsy.numerics.linear import matmul

__all__ = [
    "between",
    "correlation",
    "covariance",
    "held",
    "ordered",
    "positive",
    "simplex",
    "sum_to_zero",
]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Constrained:
    """A start value, and the maps between such values and free numbers. This one has no limits.

    `to_free` follows its argument's library, so that it compiles nothing on the host.
    """

    value: Any
    demand: ClassVar[str] = "be finite"
    bounded: ClassVar[bool] = False
    least_axes: ClassVar[int] = 0

    def to_free(self, value: Array) -> Array:
        return value

    def from_free(self, free: Array) -> Array:
        return free

    def listed(self) -> np.ndarray:
        """Which entries belong in a table of estimates."""
        return np.ones(np.shape(self.value), bool)

    def miss(self) -> float:
        """How far the start is from an equality that its free numbers would silently impose."""
        return 0.0


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Positive(Constrained):
    demand = "be above 0"
    bounded = True

    def to_free(self, value: Array) -> Array:
        return value.__array_namespace__().log(value)

    def from_free(self, free: Array) -> Array:
        return jnp.exp(free)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Between(Constrained):
    low: Any
    high: Any
    demand = "lie strictly between two finite limits"
    bounded = True

    def to_free(self, value: Array) -> Array:
        log = value.__array_namespace__().log
        return log(value - self.low) - log(self.high - value)

    def from_free(self, free: Array) -> Array:
        return self.low + (self.high - self.low) * jax.nn.sigmoid(free)

    def miss(self) -> float:
        return float(np.broadcast(self.value, self.low, self.high).shape != self.value.shape)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Simplex(Constrained):
    demand = "be above 0 and add up to 1 along its last axis"
    bounded = True
    least_axes = 1

    def to_free(self, value: Array) -> Array:
        logs = value.__array_namespace__().log(value)
        return logs[..., 1:] - logs[..., :1]

    def from_free(self, free: Array) -> Array:
        return jax.nn.softmax(jnp.insert(free, 0, 0, axis=-1))

    def miss(self) -> float:
        return abs(self.value.sum(axis=-1) - 1).max()


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Ordered(Constrained):
    demand = "rise strictly along its last axis"
    bounded = True
    least_axes = 1

    def to_free(self, value: Array) -> Array:
        xp = value.__array_namespace__()
        return xp.concatenate([value[..., :1], xp.log(xp.diff(value))], axis=-1)

    def from_free(self, free: Array) -> Array:
        return jnp.concatenate([free[..., :1], jnp.exp(free[..., 1:])], axis=-1).cumsum(axis=-1)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _SumToZero(Constrained):
    demand = "add up to 0 along its last axis"
    least_axes = 1

    def to_free(self, value: Array) -> Array:
        return value[..., :-1]

    def from_free(self, free: Array) -> Array:
        return jnp.concatenate([free, -free.sum(axis=-1, keepdims=True)], axis=-1)

    def miss(self) -> float:
        return abs(self.value.sum(axis=-1)).max()


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Correlation(Constrained):
    """The free numbers lie below the unit diagonal of a factor, whose rows are then normalised."""

    demand = "be a symmetric, positive definite matrix with 1 on its diagonal"
    bounded = True
    least_axes = 2

    def to_free(self, value: Array) -> Array:
        factor = value.__array_namespace__().linalg.cholesky(value)
        rows, columns = np.tril_indices(value.shape[-1], -1)
        return value.__array_namespace__().arcsinh(
            factor[..., rows, columns] / factor[..., rows, rows]
        )

    def from_free(self, free: Array) -> Array:
        size = np.shape(self.value)[-1]
        rows, columns = np.tril_indices(size, -1)
        below = jnp.zeros(np.shape(self.value), free.dtype).at[..., rows, columns].set(free)
        # With sinh, a correlation nears 1 as quickly as a variance nears 0.
        factor = jnp.sinh(below) + np.eye(size, dtype=free.dtype)
        factor /= jnp.linalg.norm(factor, axis=-1, keepdims=True)
        return jnp.where(np.eye(size, dtype=bool), 1, matmul(factor, factor.mT))

    def listed(self) -> np.ndarray:
        return np.tril(super().listed(), -1)

    def miss(self) -> float:
        diagonal = self.value.diagonal(axis1=-2, axis2=-1)
        return max(abs(self.value - self.value.mT).max(), abs(diagonal - 1).max())


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Covariance(Constrained):
    """The free numbers are the log standard deviations, and then those of the correlations."""

    demand = "be a symmetric, positive definite matrix"
    bounded = True
    least_axes = 2

    def to_free(self, value: Array) -> Array:
        xp = value.__array_namespace__()
        log_sd = xp.log(xp.diagonal(value, axis1=-2, axis2=-1)) / 2
        return xp.concatenate([log_sd, _Correlation(value).to_free(value)], axis=-1)

    def from_free(self, free: Array) -> Array:
        size = np.shape(self.value)[-1]
        sd = jnp.exp(free[..., :size])
        return (
            _Correlation(self.value).from_free(free[..., size:]) * sd[..., None] * sd[..., None, :]
        )

    def listed(self) -> np.ndarray:
        return np.tril(super().listed())

    def miss(self) -> float:
        return abs(self.value - self.value.mT).max() / abs(self.value).max()


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Held(Constrained):
    # Static, since it sets the number of free values.
    where: tuple[Any, ...] | bool = field(metadata={"static": True})
    demand = "be finite, with a mask of its own shape"

    def to_free(self, value: Array) -> Array:
        return value.ravel()[np.flatnonzero(self.listed())]

    def from_free(self, free: Array) -> Array:
        values = jnp.asarray(self.value, free.dtype)
        return values.ravel().at[np.flatnonzero(self.listed())].set(free).reshape(values.shape)

    def listed(self) -> np.ndarray:
        return ~np.broadcast_to(np.array(self.where, bool), np.shape(self.value))


def positive(x: ArrayLike) -> Constrained:
    """Values above 0, such as a standard deviation."""
    return _Positive(_whole(x))


def between(x: ArrayLike, low: ArrayLike, high: ArrayLike) -> Constrained:
    """Values strictly between two finite limits, such as a guessing parameter."""
    return _Between(_whole(x), _whole(low), _whole(high))


def simplex(x: ArrayLike) -> Constrained:
    """Positive shares that add up to 1 along the last axis."""
    return _Simplex(_whole(x))


def ordered(x: ArrayLike) -> Constrained:
    """Values that rise strictly along the last axis, such as each item's thresholds."""
    return _Ordered(_whole(x))


def sum_to_zero(x: ArrayLike) -> Constrained:
    """Values that add up to 0 along the last axis, such as raters' severities."""
    return _SumToZero(_whole(x))


def covariance(x: ArrayLike) -> Constrained:
    """A positive definite covariance matrix, or a stack of them."""
    return _Covariance(_whole(x))


def correlation(x: ArrayLike) -> Constrained:
    """A positive definite correlation matrix, or a stack of them."""
    return _Correlation(_whole(x))


def held(x: ArrayLike, where: ArrayLike = True) -> Constrained:
    """Values that aren't estimated: all of them, or those where the mask `where` is true."""
    return _Held(_whole(x), _hashable(np.asarray(where).tolist()))


def _whole(x: Any) -> Any:
    """A list of numbers is one array, and no pytree."""
    if not isinstance(x, list | tuple):
        return x
    traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(x))
    convert: Callable[[Any], Any] = jnp.asarray if traced else np.asarray
    return convert(x)


def _hashable(nested: Any) -> Any:
    return tuple(map(_hashable, nested)) if isinstance(nested, list) else nested
