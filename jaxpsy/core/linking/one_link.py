"""A and B of two forms' anchors from their tables, and how the anchors' parameters move them."""

from collections.abc import Callable, Iterator, Sequence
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
_PAIRS = np.eye(2)[[[0, 0, 1, 1], [0, 1, 0, 1]]]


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


def _terms(constants: Array | tuple[Array, Array], rows: Annotated[Array, "8 points"]) -> Array:
    """Each point's part of the loss."""
    points = _Points(*rows)
    curves = Expansion(points.centre, points.value, points.slope, points.bend)

    def squared_gaps(theta: Array) -> Array:
        return (curves(theta) - points.target) ** 2

    return distances(
        constants, squared_gaps, Rule(points.theta, points.weight), points.from_new > 0
    )


@kernel(light=True)
def _second_order(free: Array, rows: Array) -> Annotated[Array, "pairs 3 points"]:
    """For each pair of log A and B: the terms, their slope in the first, and that in the second.

    This compiles in under half the time that the Hessian of their sum takes.
    """

    def along(first: Array, second: Array) -> Array:
        def with_slope(free: Array) -> tuple[Array, Array]:
            return jax.jvp(lambda free: _terms(from_free(free), rows), (free,), (first,))

        (value, slope), (_, bend) = jax.jvp(with_slope, (free,), (second,))
        return jnp.stack([value, slope, bend])

    # Each of jax.numpy's functions is jitted, and tracing through those takes twice as long.
    with jax.disable_jit():
        return jax.vmap(along)(*map(jnp.asarray, _PAIRS))


@kernel(light=True)
def _gradient_jacobians(constants: Array, rows: Array) -> tuple[Array, Array]:
    """How the loss's gradient in A and B moves with A and B, and with each point."""
    gradient = jax.grad(lambda constants, rows: _terms(constants, rows).sum())
    return jax.jacrev(gradient, (0, 1))(constants, rows)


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

    def chunks(self, constants: ndarray) -> Iterator[Annotated[ndarray, "8 points"]]:
        """The `_Points`, with the moving form expanded for these constants. Spare ones weigh 0."""
        centre = on_other_scale(constants, self._theta, self._from_new)
        expansion = self._curves.of(self._moving.shares(centre))
        fields = self._theta, self._weights, self._from_new, self._target, centre, *expansion
        n_chunks = -(-self._target.size // _POINTS_IN_A_CHUNK)
        rows = np.zeros((len(fields), n_chunks * _POINTS_IN_A_CHUNK))
        for row, field in zip(rows, fields, strict=True):
            row[: self._target.size].reshape(self._target.shape)[:] = np.asarray(field)
        return iter(rows.reshape(len(fields), n_chunks, -1).swapaxes(0, 1))

    def gradient_jacobians(self, constants: ndarray) -> tuple[ndarray, ndarray, ndarray]:
        """How the gradient in A and B moves with them, the new form's entries and the old one's."""
        parts = [_gradient_jacobians(constants, chunk) for chunk in self.chunks(constants)]
        hessians, by_chunk = zip(*parts, strict=True)
        by_row = np.concatenate(by_chunk, axis=2)[..., : self._target.size].swapaxes(0, 1)
        by_point = _Points(*by_row.reshape(*by_row.shape[:2], *self._target.shape))
        centre = on_other_scale(constants, self._theta, self._from_new)
        by_moving = self._by_entry(self._moving, centre, [by_point.value, by_point.slope])
        by_staying = self._by_entry(self._staying, self._theta, [by_point.target])
        by_forms = (by_staying, by_moving) if self._from_new else (by_moving, by_staying)
        return np.sum(hessians, axis=0), *by_forms

    def _by_entry(self, form: Form, theta: ndarray, by_order: Sequence[Array]) -> ndarray:
        """From derivatives by the curves' heights, and perhaps slopes, to those by the entries."""
        by_cell = self._curves.transposed(np.array(by_order))[:, :, form.cells]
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
        held = by_slopes(anchors.moments)[:1] if equal_slopes else np.zeros(0)

        def quadratic(x: ndarray) -> tuple[float, ndarray, ndarray]:
            free = np.append(np.log(held), x)
            constants = np.array(from_free(free))
            parts = [
                _second_order(free, rows) for one in comparisons for rows in one.chunks(constants)
            ]
            value, slope, bend = np.sum(parts, axis=(0, 3)).T.reshape(3, 2, 2)
            return value[0, 0], slope[searched, 0], bend[searched, searched]

        x, loss, steps, status = newton_on_host(quadratic, anchors.start()[searched], STOPPING)
        constants = np.append(held, x) if equal_slopes else np.array(from_free(x))
        link = Constants(*constants, np.maximum(loss, 0), steps, status)  # type: ignore[call-arg]
        if not differentiate:
            return link, None
        parts = [comparison.gradient_jacobians(constants) for comparison in comparisons]
        hessian, by_new, by_old = (np.sum(terms, axis=0) for terms in zip(*parts, strict=True))
        return link, _implicit_derivatives(anchors, hessian, by_new, by_old, equal_slopes)


def _implicit_derivatives(
    anchors: WeightedAnchors, hessian: ndarray, by_new: ndarray, by_old: ndarray, equal_slopes: bool
) -> Derivatives:
    """Differentiate implicitly: the gradient stays at 0, and a held A follows the slopes."""
    moves = -np.array([by_new, by_old])
    if equal_slopes:
        hessian[0] = 1, 0
        moves[:, 0] = np.array(anchors.moment_derivatives(by_slopes)[:2])[:, 0]
    try:
        return Derivatives(*np.linalg.solve(hessian, moves))
    except np.linalg.LinAlgError:  # curves so flat that they don't place the link
        return Derivatives(*np.full_like(moves, np.nan))
