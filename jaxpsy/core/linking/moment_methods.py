"""Linking by the moments of the anchors' parameters, which also start the curve methods."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpsy.core.irt.items.family import namespace
from jaxpsy.core.irt.items.mixed import Group, Items
from jaxpsy.core.linking.anchors import Anchors, Constants, paired
from jaxpsy.numerics.process import under_usual_rules
from jaxpsy.numerics.solver import Status

# How far mean/sigma may stray from the sturdier estimate, in log A and in B / A, and still start.
_PLAUSIBLE = 0.5


class Values(NamedTuple):
    """One kind of parameter over all anchors, in NumPy or in JAX."""

    new: Any
    old: Any
    weights: Any

    def mean(self, values: Any) -> Any:
        return (self.weights * values).sum() / self.weights.sum()

    def sd(self, values: Any) -> Any:
        return self.mean((values - self.mean(values)) ** 2) ** 0.5

    def shift(self, A: Any) -> Any:
        return self.mean(self.old - A * self.new)


class Moments(NamedTuple):
    """The anchors' slopes and difficulties."""

    a: Values
    b: Values


@jax.jit
@under_usual_rules
def mean_sigma(new: Items, old: Items, *, weights: Any = None) -> Constants:
    """Match the mean and standard deviation of the anchors' difficulties.

    Each threshold of a longer item counts as one. Where a form's difficulties are all equal, the
    status is `DIVERGED`. `weights` says how much each anchor counts.
    """
    _, b = moments = _moments(paired(new, old, weights))
    A, B = by_spread(moments)
    return _closed_form(A, B, ~(_all_equal(b.new, b) | _all_equal(b.old, b)))


@jax.jit
@under_usual_rules
def mean_mean(new: Items, old: Items, *, weights: Any = None) -> Constants:
    """Match the mean slope and the mean difficulty of the anchors.

    Where the mean slopes differ in sign, the status is `DIVERGED`.
    """
    A, B = by_slopes(_moments(paired(new, old, weights)))
    return _closed_form(A, B, A > 0)


def by_spread(moments: Moments) -> Any:
    """A and B by mean/sigma."""
    b = moments.b
    A = b.sd(b.old) / b.sd(b.new)
    return namespace(A).stack([A, b.shift(A)])


def by_slopes(moments: Moments) -> Any:
    """A and B by mean/mean."""
    a, b = moments
    A = a.mean(a.new) / a.mean(a.old)
    return namespace(A).stack([A, b.shift(A)])


def slope_ratio(anchors: list[Anchors]) -> Array:
    """The A at which both forms have the same mean slope."""
    return by_slopes(_moments(anchors))[0]


def start(anchors: list[Anchors], dtype: Any) -> Array:
    """The `first_guess` of those anchors that have moments."""
    anchors = [group for group in jax.lax.stop_gradient(anchors) if _has_moments(group.new)]
    if not anchors:
        return jnp.zeros(2, dtype)
    steep = [
        Anchors(new, old, weights * jnp.abs(_slopes(new) * _slopes(old)))
        for new, old, weights in anchors
    ]
    return first_guess(_moments(anchors), _difficulties(steep).weights)


def first_guess(moments: Moments, steepness: Any) -> Any:
    """log A and B by mean/sigma, unless equal or wild difficulties put that far off.

    A flat item's difficulty can be anything, so the sturdier guess weighs each by `steepness`.
    """
    (a, b), xp = moments, namespace(steepness)
    A, B = by_spread(moments)
    sturdy = Moments(Values(abs(a.new), abs(a.old), a.weights), b._replace(weights=steepness))
    sturdy_A, sturdy_B = by_slopes(sturdy)
    plausible = xp.maximum(abs(xp.log(A / sturdy_A)), abs(B - sturdy_B) / A) < _PLAUSIBLE
    return xp.where(plausible, xp.stack([xp.log(A), B]), xp.stack([xp.log(sturdy_A), sturdy_B]))


def _moments(anchors: list[Anchors]) -> Moments:
    a = _joined([Values(_slopes(new), _slopes(old), weights) for new, old, weights in anchors])
    return Moments(a, _difficulties(anchors))


def _has_moments(group: Group) -> bool:
    width = group.values.shape[-1]
    return bool(
        group.family.are("slope", width).sum() == 1 and group.family.are("location", width).any()
    )


def _of_kind(group: Group, kind: str) -> Array:
    if not _has_moments(group):
        raise ValueError(f"Moments need the parameters a and b, which {group.family.name} lacks.")
    values = group.values
    return values[:, np.flatnonzero(group.family.are(kind, values.shape[-1]))]


def _slopes(group: Group) -> Array:
    return _of_kind(group, "slope")[:, 0]


def _difficulties(anchors: list[Anchors]) -> Values:
    return _joined(
        [
            Values(_of_kind(new, "location"), _of_kind(old, "location"), w[:, None])
            for new, old, w in anchors
        ]
    )


def _joined(parts: list[Values]) -> Values:
    flat = [[x.ravel() for x in jnp.broadcast_arrays(*part)] for part in parts]
    return Values(*(jnp.concatenate(pieces) for pieces in zip(*flat, strict=True)))


def _all_equal(values: Array, b: Values) -> Array:
    return b.sd(values) <= 64 * jnp.finfo(values.dtype).eps * (1 + jnp.abs(b.mean(values)))


def _closed_form(A: Array, B: Array, valid: Array) -> Constants:
    found = valid & jnp.isfinite(A) & jnp.isfinite(B)
    status = jnp.where(found, Status.CONVERGED.value, Status.DIVERGED.value)
    return Constants(A, B, jnp.zeros_like(A), jnp.int32(0), status.astype(jnp.int32))
