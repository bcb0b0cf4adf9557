"""A and B of two forms' anchors from their tables, and how the anchors' parameters move them."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy import ndarray

from jaxpsy.core.linking.anchors import Constants
from jaxpsy.core.linking.criterion import (
    STOPPING,
    distances,
    first_compared,
    from_free,
    on_other_scale,
)
from jaxpsy.core.linking.forms import Derivatives, Expansion, Form, jacobian
from jaxpsy.core.linking.moment_methods import Moments, Values, by_slopes, first_guess
from jaxpsy.numerics.kernels import bucket, kernel, padded
from jaxpsy.numerics.newton_raphson import newton_on_host
from jaxpsy.numerics.quadrature import Rule
from jaxpsy.numerics.solver import Status

_FEWEST_VALUES = 1024
_POINTS_IN_A_CHUNK = 256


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


class _Points(NamedTuple):
    """Where two forms are compared: a point for each curve at each of a rule's abilities.

    One form stays there, with the height `target`. The other's `Expansion` follows.
    Kernels take these as the rows of one array, which is quicker to pass than eight.
    """

    theta: Array
    weight: Array
    from_new: Array
    target: Array
    centre: Array
    value: Array
    slope: Array
    bend: Array


def _terms(constants: tuple[Array, Array], rows: Annotated[Array, "8 points"]) -> Array:
    """Each point's part of the loss."""
    points = _Points(*rows)
    curves = Expansion(points.centre, points.value, points.slope, points.bend)

    def squared_gaps(theta: Array) -> Array:
        return (curves(theta) - points.target) ** 2

    return distances(
        constants, squared_gaps, Rule(points.theta, points.weight), points.from_new > 0
    )


@kernel(light=True)
def _second_order(free: Array, rows: Array) -> Annotated[Array, "2 5 3 points"]:
    """Each point's term, its slope in log A or B, and that slope's in each of five directions.

    Those are log A, B, and the point's own target, value and slope. One kernel thus serves the
    search and the errors, and compiles in a fraction of the time that the sum's Hessian takes.
    """

    def along(first: Array, second: Array, row_steps: Array) -> Array:
        def with_slope(free: Array, rows: Array) -> tuple[Array, Array]:
            return jax.jvp(lambda free: _terms(from_free(free), rows), (free,), (first,))

        steps = second, jnp.broadcast_to(row_steps[:, None], rows.shape)
        (value, slope), (_, bend) = jax.jvp(with_slope, (free, rows), steps)
        return jnp.stack([value, slope, bend])

    moved_rows = [2 + _Points._fields.index(name) for name in ("target", "value", "slope")]
    firsts = np.repeat(np.eye(2), 5, axis=0)
    seconds = np.tile(np.eye(2 + len(rows))[[0, 1, *moved_rows]], (2, 1))
    directions = map(jnp.asarray, (firsts, seconds[:, :2], seconds[:, 2:]))
    # Each of jax.numpy's functions is jitted, and tracing through those takes twice as long.
    with jax.disable_jit():
        return jax.vmap(along)(*directions).reshape(2, 5, 3, -1)


class _Curves:
    """The curves that a method compares, each a weighted sum of a form's cells."""

    def __init__(self, anchors: WeightedAnchors, by_item: bool) -> None:
        form = anchors.new
        weights = np.repeat(anchors.weights, form.items.categories)
        self._earned = None if by_item else weights * form.scores
        self._cells = np.ones(len(weights), bool)
        if by_item:
            left_out = np.array(list(map(first_compared, form.item_scores)), bool)
            self._cells[form.items.first_cell[:-1][left_out]] = False
        self.weights = weights[self._cells] if by_item else np.ones(1)

    def of(self, table: Annotated[ndarray, "... cells nodes"]) -> ndarray:
        """A row for each curve."""
        return table[..., self._cells, :] if self._earned is None else self._earned[None] @ table

    def transposed(self, table: Annotated[ndarray, "... curves nodes"]) -> ndarray:
        """The transpose of `of`, with a row for each cell."""
        if self._earned is not None:
            return self._earned[:, None] * table
        by_cell = np.zeros((*table.shape[:-2], len(self._cells), table.shape[-1]))
        by_cell[..., self._cells, :] = table
        return by_cell


class _Comparison:
    """One form at a rule's abilities on its own scale, and the other where A and B take them."""

    def __init__(
        self, anchors: WeightedAnchors, curves: _Curves, rule: Rule, from_new: bool
    ) -> None:
        self._staying, self._moving = (
            (anchors.new, anchors.old) if from_new else (anchors.old, anchors.new)
        )
        self._curves = curves
        self._theta = np.asarray(rule.nodes)
        self._from_new = from_new
        self._weights = np.outer(curves.weights, rule.weights)
        self._target = curves.of(self._staying.shares(self._theta)[0])

    def _second_orders(self, free: ndarray) -> list[Array]:
        """`_second_order` by chunk of points, with the moving form expanded where they fall."""
        centre = on_other_scale(from_free(free), self._theta, self._from_new)
        expansion = self._curves.of(self._moving.shares(centre))
        fields = self._theta, self._weights, self._from_new, self._target, centre, *expansion
        n_chunks = -(-self._target.size // _POINTS_IN_A_CHUNK)
        rows = np.zeros((len(fields), n_chunks * _POINTS_IN_A_CHUNK))
        for row, field in zip(rows, fields, strict=True):
            row[: self._target.size].reshape(self._target.shape)[:] = np.asarray(field)
        return [_second_order(free, chunk) for chunk in np.hsplit(rows, n_chunks)]

    def quadratic(self, free: ndarray) -> tuple[ndarray, ndarray, ndarray]:
        """The loss, with its gradient and Hessian in log A and B."""
        sums = sum(np.asarray(part)[:, :2].sum(axis=-1) for part in self._second_orders(free))
        value, slope, bend = np.moveaxis(np.asarray(sums), 2, 0)
        return value[0, 0], slope[:, 0], bend

    def gradient_jacobians(self, free: ndarray) -> tuple[ndarray, ndarray, ndarray]:
        """How that gradient moves with log A and B, the new form's entries and the old one's."""
        bends = np.concatenate(self._second_orders(free), axis=-1)[:, :, 2, : self._target.size]
        by_point = bends[:, 2:].reshape(2, 3, *self._target.shape).swapaxes(0, 1)
        centre = on_other_scale(from_free(free), self._theta, self._from_new)
        by_staying = self._by_entry(self._staying, self._theta, by_point[:1])
        by_moving = self._by_entry(self._moving, centre, by_point[1:])
        by_forms = (by_staying, by_moving) if self._from_new else (by_moving, by_staying)
        return bends[:, :2].sum(axis=-1), *by_forms

    def _by_entry(self, form: Form, theta: ndarray, by_order: ndarray) -> ndarray:
        """From derivatives by the curves' heights, and perhaps slopes, to those by the entries."""
        by_cell = self._curves.transposed(by_order)[:, :, form.cells]
        return np.einsum("ogekq,oekq->ge", by_cell, form.moves(theta)[: len(by_order)])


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
    curves = _Curves(anchors, by_item)
    comparisons = [
        _Comparison(anchors, curves, rule, from_new)
        for rule, from_new in zip(rules, (False, True), strict=False)
    ]
    searched = slice(int(equal_slopes), None)
    with np.errstate(all="ignore"):
        held = np.log(by_slopes(anchors.moments)[:1]) if equal_slopes else np.zeros(0)

        def quadratic(x: ndarray) -> tuple[float, ndarray, ndarray]:
            parts = [comparison.quadratic(np.append(held, x)) for comparison in comparisons]
            loss, gradient, hessian = _added(parts)
            return float(loss), gradient[searched], hessian[searched, searched]

        x, loss, steps, status = newton_on_host(quadratic, anchors.start()[searched], STOPPING)
        free = np.append(held, x)
        A, B = from_free(free)
        if equal_slopes:  # exactly, and with its sign if the slopes oppose
            A = by_slopes(anchors.moments)[0]
        link = Constants(A, B, np.maximum(loss, 0), steps, status)  # type: ignore[arg-type]
        if not differentiate:
            return link, None
        jacobians = _added([comparison.gradient_jacobians(free) for comparison in comparisons])
        return link, _implicit_derivatives(anchors, float(A), jacobians, equal_slopes)


def _added(parts: Sequence[Sequence[ndarray]]) -> list[ndarray]:
    return [np.sum(terms, axis=0) for terms in zip(*parts, strict=True)]


def _implicit_derivatives(
    anchors: WeightedAnchors, A: float, jacobians: Sequence[ndarray], equal_slopes: bool
) -> Derivatives:
    """Differentiate implicitly: the gradient stays at 0, and a held A follows the slopes."""
    hessian = jacobians[0] / [A, 1]  # by A itself, where the search had its log
    moves = -np.array(jacobians[1:])
    if equal_slopes:
        hessian[0] = 1, 0
        moves[:, 0] = np.array(anchors.moment_derivatives(by_slopes)[:2])[:, 0]
    try:
        return Derivatives(*np.linalg.solve(hessian, moves))
    except np.linalg.LinAlgError:  # curves so flat that they don't place the link
        return Derivatives(*np.full_like(moves, np.nan))
