"""Linking by the moments of the anchors' parameters, which also start the curve methods."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpsy.core.irt.items.mixed import Group, Items
from jaxpsy.core.linking.anchors import Anchors, Constants, paired
from jaxpsy.numerics.solver import Status

# How far mean/sigma may stray from the sturdier estimate, in log A and in B / A, and still start.
_PLAUSIBLE = 0.5


class _Values(NamedTuple):
    """One kind of parameter over all anchors."""

    new: Array
    old: Array
    weights: Array

    def mean(self, values: Array) -> Array:
        return jnp.sum(self.weights * values) / jnp.sum(self.weights)

    def sd(self, values: Array) -> Array:
        return jnp.sqrt(self.mean((values - self.mean(values)) ** 2))

    def shift(self, A: Array) -> Array:
        return self.mean(self.old - A * self.new)


@jax.jit
def mean_sigma(new: Items, old: Items, *, weights: Any = None) -> Constants:
    """Match the mean and standard deviation of the anchors' difficulties.

    Each threshold of a longer item counts as one. Where a form's difficulties are all equal, the
    status is `DIVERGED`. `weights` says how much each anchor counts.
    """
    b = _difficulties(paired(new, old, weights))
    A = b.sd(b.old) / b.sd(b.new)
    tied = _all_equal(b.new, b) | _all_equal(b.old, b)
    return _closed_form(A, b.shift(A), ~tied)


@jax.jit
def mean_mean(new: Items, old: Items, *, weights: Any = None) -> Constants:
    """Match the mean slope and the mean difficulty of the anchors.

    Where the mean slopes differ in sign, the status is `DIVERGED`.
    """
    anchors = paired(new, old, weights)
    A = slope_ratio(anchors)
    return _closed_form(A, _difficulties(anchors).shift(A), A > 0)


def slope_ratio(anchors: list[Anchors]) -> Array:
    """The A at which both forms have the same mean slope."""
    a = _joined([_Values(_slopes(new), _slopes(old), weights) for new, old, weights in anchors])
    return a.mean(a.new) / a.mean(a.old)


def start(anchors: list[Anchors], dtype: Any) -> Array:
    """log A and B by mean/sigma, unless equal or wild difficulties put that far off."""
    anchors = [group for group in jax.lax.stop_gradient(anchors) if _has_moments(group.new)]
    if not anchors:
        return jnp.zeros(2, dtype)
    b = _difficulties(anchors)
    A = b.sd(b.old) / b.sd(b.new)
    B = b.shift(A)
    sturdy_A = slope_ratio(jax.tree.map(jnp.abs, anchors))
    # A flat item's difficulty can be anything, so it counts for little here.
    steep = [
        Anchors(new, old, weights * jnp.abs(_slopes(new) * _slopes(old)))
        for new, old, weights in anchors
    ]
    sturdy_B = _difficulties(steep).shift(sturdy_A)
    plausible = jnp.maximum(jnp.abs(jnp.log(A / sturdy_A)), jnp.abs(B - sturdy_B) / A) < _PLAUSIBLE
    return jnp.where(
        plausible, jnp.stack([jnp.log(A), B]), jnp.stack([jnp.log(sturdy_A), sturdy_B])
    )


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


def _difficulties(anchors: list[Anchors]) -> _Values:
    return _joined(
        [
            _Values(_of_kind(new, "location"), _of_kind(old, "location"), w[:, None])
            for new, old, w in anchors
        ]
    )


def _joined(parts: list[_Values]) -> _Values:
    flat = [[x.ravel() for x in jnp.broadcast_arrays(*part)] for part in parts]
    return _Values(*(jnp.concatenate(pieces) for pieces in zip(*flat, strict=True)))


def _all_equal(values: Array, b: _Values) -> Array:
    return b.sd(values) <= 64 * jnp.finfo(values.dtype).eps * (1 + jnp.abs(b.mean(values)))


def _closed_form(A: Array, B: Array, valid: Array) -> Constants:
    found = valid & jnp.isfinite(A) & jnp.isfinite(B)
    status = jnp.where(found, Status.CONVERGED.value, Status.DIVERGED.value)
    return Constants(A, B, jnp.zeros_like(A), jnp.int32(0), status.astype(jnp.int32))
