"""A and B of two forms' anchors from their tables, and how the anchors' parameters move them."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Annotated, Any, NamedTuple

import numpy as np
from numpy import ndarray

from jaxpsy.core.linking.anchors import Constants
from jaxpsy.core.linking.curve_methods import STOPPING
from jaxpsy.core.linking.forms import Derivatives, Form, jacobian
from jaxpsy.core.linking.moment_methods import Moments, Values, by_slopes, first_guess
from jaxpsy.numerics.kernels import bucket, padded
from jaxpsy.numerics.newton_raphson import newton_on_host
from jaxpsy.numerics.quadrature import Rule
from jaxpsy.numerics.solver import Status

_FEWEST_VALUES = 1024


class WeightedAnchors:
    """The same items as each form has them, and how much each counts."""

    def __init__(self, new: Form, old: Form, weights: Annotated[ndarray, "items"]) -> None:
        self.new, self.old, self.weights = new, old, weights
        items = new.items
        kinds = np.array([parameter.kind for own in items.parameters for parameter in own])
        slopes, locations = kinds == "slope", kinds == "location"
        counts = np.add.reduceat([slopes, locations], items.first_entry[:-1], axis=1)
        with_moments = ((counts[0] == 1) & (counts[1] > 0))[items.owners]
        self._entries = [np.flatnonzero(own & with_moments) for own in (slopes, locations)]

    @cached_property
    def moments(self) -> Moments:
        weights = self.weights[self.new.items.owners]
        return Moments(
            *(Values(self.new.values[at], self.old.values[at], weights[at]) for at in self._entries)
        )

    def start(self) -> ndarray:
        """log A and B."""
        (a, b), (slopes, locations) = self.moments, self._entries
        if not len(a.new):
            return np.zeros(2)
        own = np.searchsorted(self.new.items.owners[slopes], self.new.items.owners[locations])
        return first_guess(self.moments, b.weights * abs(a.new * a.old)[own])

    def moment_derivatives(self, match: Callable[[Moments], Any]) -> Derivatives:
        size = bucket(len(self.moments.b.new), _FEWEST_VALUES)
        whole = Moments(*(Values(*(padded(x, size) for x in own)) for own in self.moments))
        found = np.zeros((2, 2, len(self.new.values)))
        for at, (by_new, by_old, _) in zip(self._entries, jacobian(match, whole), strict=True):
            found[..., at] = by_new[:, : len(at)], by_old[:, : len(at)]
        return Derivatives(*found)


class _Distance(NamedTuple):
    """The weighted sum over a rule of g′Wg, for the gaps g between two forms' probabilities.

    One form stays at the rule's nodes, and the other meets them where A and B take them.
    """

    staying: Form
    moving: Form
    rule: Rule
    backward: bool
    weigh: Callable[[ndarray], ndarray]  # multiplies a table by W
    target: Annotated[ndarray, "cells nodes"]

    def nodes(self, A: float, B: float) -> tuple[ndarray, ndarray, ndarray]:
        """The moving form's abilities, and their two derivatives in log A and B."""
        theta, one = self.rule.nodes, np.ones(len(self.rule.nodes))
        if self.backward:
            first = np.array([A * theta, one])
            return A * theta + B, first, np.array([[A * theta, 0 * one], [0 * one, 0 * one]])
        moved, unit = (theta - B) / A, one / A
        return moved, -np.array([moved, unit]), np.array([[moved, unit], [unit, 0 * one]])

    def expansion(self, A: float, B: float) -> tuple[float, ndarray, ndarray]:
        """The distance, with its gradient and Hessian in log A and B."""
        theta, first, second = self.nodes(A, B)
        shares, slopes, bends = self.moving.shares(theta)
        gaps, weights = shares - self.target, self.rule.weights
        pull = self.weigh(gaps)
        rise = 2 * weights * (pull * slopes).sum(axis=0)
        bend = 2 * weights * (pull * bends + self.weigh(slopes) * slopes).sum(axis=0)
        hessian = (first * bend) @ first.T + second @ rise
        return weights @ (pull * gaps).sum(axis=0), first @ rise, hessian

    def gradient_moves(self, A: float, B: float) -> list[Annotated[ndarray, "2 entries"]]:
        """The gradient's derivatives by the new form's entries, and by the old one's."""
        theta, first, _ = self.nodes(A, B)
        shares, slopes, _ = self.moving.shares(theta)
        pulls = np.array([self.weigh(slopes), self.weigh(shares - self.target)])
        pulls = pulls[:, self.moving.cells]
        of_moving = (pulls * self.moving.moves(theta)).sum(axis=(0, 2))
        of_staying = -(pulls[0] * self.staying.moves(self.rule.nodes)[0]).sum(axis=1)
        found = [2 * (first * self.rule.weights) @ own.T for own in (of_moving, of_staying)]
        return found[::-1] if self.backward else found


def by_moments(
    anchors: WeightedAnchors, match: Callable[[Moments], Any], differentiate: bool
) -> tuple[Constants, Derivatives | None]:
    """`mean_sigma` or `mean_mean`, as `match` says."""
    with np.errstate(all="ignore"):
        A, B = match(anchors.moments)
    status = Status.CONVERGED if A > 0 and np.isfinite([A, B]).all() else Status.DIVERGED
    found = Constants(A, B, *np.array([0, 0, status]))
    return found, anchors.moment_derivatives(match) if differentiate else None


def by_curves(
    anchors: WeightedAnchors,
    rules: Sequence[Rule],
    by_item: bool,
    equal_slopes: bool,
    differentiate: bool,
) -> tuple[Constants, Derivatives | None]:
    """`haebara` if `by_item`, or `stocking_lord`. A second rule is for the new scale."""
    weigh, forms = _weighing(anchors, by_item), (anchors.old, anchors.new)
    distances = [
        _Distance(forms[k], forms[1 - k], rule, k == 1, weigh, forms[k].shares(rule.nodes)[0])
        for k, rule in enumerate(rules)
    ]
    free = slice(int(equal_slopes), None)

    def constants(x: ndarray) -> tuple[Any, Any]:
        return by_slopes(anchors.moments)[0] if equal_slopes else np.exp(x[0]), x[-1]

    def expansion(x: ndarray) -> list[Any]:
        parts = (distance.expansion(*constants(x)) for distance in distances)
        return [sum(terms) for terms in zip(*parts, strict=True)]

    def in_free(x: ndarray) -> tuple[float, ndarray, ndarray]:
        loss, gradient, hessian = expansion(x)
        return loss, gradient[free], hessian[free, free]

    with np.errstate(all="ignore"):
        x, loss, steps, status = newton_on_host(in_free, anchors.start()[free], STOPPING)
        A, B = constants(x)
        found = Constants(A, B, np.maximum(loss, 0), steps, status)  # type: ignore[arg-type]
        if not differentiate:
            return found, None
        # The gradient stays at 0, and a held A follows the slopes.
        hessian = expansion(x)[2]
        parts = (distance.gradient_moves(A, B) for distance in distances)
        moves = np.array([-sum(terms) for terms in zip(*parts, strict=True)])
        if equal_slopes:
            hessian[0] = A, 0
            moves[:, 0] = np.array(anchors.moment_derivatives(by_slopes)[:2])[:, 0]
        (p, q), (r, s) = hessian
        return found, Derivatives(*np.array([[A * s, -A * q], [-r, p]]) / (p * s - q * r) @ moves)


def _weighing(anchors: WeightedAnchors, by_item: bool) -> Callable[[ndarray], ndarray]:
    items, scores = anchors.new.items, anchors.new.scores
    weights = np.repeat(anchors.weights, items.categories)
    if not by_item:
        earned = weights * scores
        return lambda table: np.outer(earned, earned @ table)
    # A right-or-wrong item has one curve.
    first = items.first_cell[:-1]
    weights[first[(items.categories == 2) & (scores[first] == 0)]] = 0
    return lambda table: weights[:, None] * table
