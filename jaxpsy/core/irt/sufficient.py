"""A calibration's passes by the sufficient `statistic`, which visit no node for any person."""

from __future__ import annotations

from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy import ndarray

from jaxpsy.core.irt.e_step import Integrand, Passes, Sums
from jaxpsy.core.irt.integration.integrator import Expected
from jaxpsy.core.irt.people import People, Table
from jaxpsy.core.irt.populations import Moments, Normals
from jaxpsy.core.irt.statistic import (
    FEWEST_KNOTS,
    PEOPLE_A_KNOT,
    STENCIL,
    TO_POWERS,
    ByStratum,
    Knots,
    Lines,
    Rows,
    Ruler,
    coefficients_at,
    evaluated,
    has_statistic,
    moments_at,
    polynomials,
)
from jaxpsy.core.irt.tiles import TiledItems
from jaxpsy.core.population import Population, log_density_at
from jaxpsy.numerics.kernels import bucket, kernel, padded
from jaxpsy.numerics.linear import matmul

_MOST_COVARIANCES = 2**25
_KNOWN = "promise_in_bounds"


class _Gradient(NamedTuple):
    """The weighted sum of the interpolated log evidence, and its gradient."""

    value: Annotated[Array, ""]
    slopes: Annotated[Array, "categories-1 items"]
    evidence: Annotated[Array, "knots stencil"]


class Sufficient:
    """The E-step and the missing information of people in a few booklets."""

    def __init__(self, passes: Passes, placement: ByStratum) -> None:
        self._passes = passes
        self._placement = placement
        most = passes.layout.categories.max()
        self._chosen = None if passes.counts is None else passes.counts[:, 1:most].T

    @classmethod
    def of(cls, passes: Passes, items: TiledItems, population: Normals) -> Sufficient | None:
        """None unless the model has such a statistic, and the people are enough to repay it."""
        regression = isinstance(population, Normals) and len(population.coef)
        if not passes.large or passes.sparse or regression or not has_statistic(items):
            return None
        if passes.rows < PEOPLE_A_KNOT * FEWEST_KNOTS:
            return None
        booklets = passes.booklets
        return None if booklets is None else cls(passes, ByStratum.of(booklets, passes.own_shape))

    def e_step(self, integrand: Integrand) -> tuple[Sums, Annotated[ndarray, "cells nodes"]] | None:
        """The sums, and counts that give an M-step what the expected ones would.

        An item's expected loss reads only its people at each node, and the number and the total
        ability of those in each category. These counts have the same three, and may be negative.
        It is None where a plain pass is needed.
        """
        if (prepared := self._prepared(integrand)) is None:
            return None
        lines, knots = prepared
        layout, given = self._passes.layout, self._placement.booklets.given
        chosen = self._numbers_chosen(knots)
        gradient = self._gradient(knots.ruler, knots.evidence)
        totals = np.asarray(_on_nodes(gradient.evidence, knots.posterior))
        totals = totals[: _groups(integrand) * len(given), : len(lines.nodes)]
        totals = totals.reshape(-1, *lines.base.shape)
        abilities = gradient.slopes[:, : given.shape[1], None]
        raised = chosen[..., None] / len(lines.nodes)
        raised = raised + abilities * lines.nodes / (lines.nodes @ lines.nodes)
        lowest = given.T @ totals.sum(axis=0) - raised.sum(axis=0)
        exists = np.arange(1 + len(raised)) < layout.categories[:, None]
        counts = np.concatenate([lowest[None], raised]).swapaxes(0, 1)[exists]
        by_group = totals.sum(axis=1)
        table = Table([counts[layout.cells[0]]], by_group.sum(axis=0)[None])
        loglik = gradient.value + np.sum(chosen * lines.intercepts)
        return Sums(loglik, table, _moments(integrand, by_group)), counts

    def missing(
        self,
        integrand: Integrand,
        of_items: Annotated[ndarray, "nodes categories entries"],
        owners: Annotated[ndarray, "entries"],
        of_groups: Annotated[ndarray, "groups nodes entries"],
    ) -> ndarray | None:
        """The sum of the posterior covariances of these complete-data scores, or None as above.

        A person's scores are those of their booklet's lowest answers, plus θ times a sum over
        their other answers, plus a constant.
        """
        if (prepared := self._prepared(integrand)) is None:
            return None
        lines, knots = prepared
        nodes, given = lines.nodes, self._placement.booklets.given
        strata, entries = len(of_groups) * len(given), len(owners) + of_groups.shape[2]
        if len(knots.evidence) * entries > _MOST_COVARIANCES:
            return None
        lowest = np.zeros((len(of_groups), len(given), len(nodes), entries))
        lowest[..., : len(owners)] = given[:, None, owners] * of_items[:, 0]
        lowest[..., len(owners) :] = of_groups[:, None]
        lowest = lowest.reshape(strata, len(nodes), entries)
        rises = np.tensordot(nodes / (nodes @ nodes), of_items[:, 1:] - of_items[:, :1], 1)
        loads = np.zeros((*knots.ruler.slopes.shape, entries))
        loads[np.arange(len(rises))[:, None], owners, np.arange(len(owners))] = rises
        loads = loads.reshape(-1, entries)

        posterior = np.asarray(knots.posterior)[:strata, :, : len(nodes)]
        mean, variance = moments_at(knots, nodes)
        dtype = integrand.table.base.dtype
        with_theta = (posterior * (nodes - mean[:strata, :, None])).astype(dtype)
        with_theta = with_theta @ lowest.astype(dtype)
        room = entries if self._passes.own_shape else bucket(entries, 64, 2)
        squares, crossed, people = self._passes.sums(
            _covariances,
            self._placement,
            knots.ruler._replace(slopes=knots.ruler.slopes.astype(dtype)),
            variance.astype(dtype),
            padded(with_theta, *variance.shape, room),
        )
        people = np.sum([np.roll(people[:, k], k) for k in range(STENCIL)], axis=0)
        people = people.reshape(variance.shape)[:strata, :, None] * posterior
        among_nodes = people.sum(axis=1)[:, None] * np.eye(len(nodes)) - people.mT @ posterior
        crossed = loads.T @ crossed[:, :entries]
        shared = np.tensordot(lowest, among_nodes @ lowest, ((0, 1), (0, 1)))
        return loads.T @ squares @ loads + crossed + crossed.T + shared

    def _prepared(self, integrand: Integrand) -> tuple[Lines, Knots] | None:
        table, population, integrator = integrand
        nodes = integrator.points[0, 0]
        lines = Lines.of(table, self._passes.layout, nodes, self._placement.booklets)
        if lines is None:
            return None
        # Compiling for float32 as well pays only in the largest jobs.
        dtype = table.base.dtype if self._passes.own_shape else np.float64
        sd = population.cov.max() ** 0.5
        log_priors = _log_priors(population, nodes)
        knots = Knots.of(lines, log_priors, sd, self._placement, self._passes.rows, dtype)
        return None if knots is None else (lines, knots)

    def _gradient(self, ruler: Ruler, evidence: Array | ndarray) -> _Gradient:
        return self._passes.sums(_gradient, self._placement, ruler, np.asarray(evidence))

    def _numbers_chosen(self, knots: Knots) -> Annotated[ndarray, "categories-1 items"]:
        """The weight of each answer. It is the gradient of the statistic itself in the slopes."""
        if self._chosen is None:
            slopes, first, spacing = knots.ruler
            # Float32 counts a tile's people exactly, but not their weights.
            ruler = Ruler(slopes.astype(float) if self._passes.weighted else slopes, first, spacing)
            count = knots.posterior.shape[1]
            straight = np.zeros((len(first), count, STENCIL))
            straight[..., -2] = spacing[:, None]
            chosen = self._gradient(ruler, straight.reshape(-1, STENCIL)).slopes
            self._chosen = np.asarray(chosen)[:, : len(self._passes.layout.categories)]
        return self._chosen


def _groups(integrand: Integrand) -> int:
    return len(integrand.population.cov)


def _log_priors(population: Normals, nodes: ndarray) -> Annotated[ndarray, "groups nodes"]:
    if not isinstance(population, Normals):
        return population.log_weights[None]
    pairs = zip(population.means, population.cov, strict=True)
    densities = [log_density_at(nodes[None], Population(mean, cov=cov)) for mean, cov in pairs]
    return np.stack(densities) + np.log(nodes[1] - nodes[0])


def _moments(integrand: Integrand, totals: Annotated[ndarray, "groups nodes"]) -> Moments:
    """Each group counts as one person, who has the weight of all."""
    _, population, integrator = integrand
    groups = People(totals, totals.sum(axis=1), np.arange(len(totals)))
    everyone = totals.sum(axis=0)[None]
    posterior = Expected(0.0, totals[None], everyone, everyone @ integrator.points[0].T ** 2)
    return population.moments(groups, population.priors(groups), posterior, integrator.points)


@kernel
def _gradient(rows: Rows, ruler: Ruler, evidence: Annotated[Array, "knots stencil"]) -> _Gradient:
    knots = len(evidence) // len(ruler.first)

    def add(tile: Array, total: _Gradient) -> _Gradient:
        def located(slopes: Array) -> tuple[Array, Array]:
            moved = ruler._replace(slopes=slopes)
            return moved.locate(rows.answers[tile], rows.strata[tile], knots)[::-1]

        def loglik(coefficients: list[Array], offset: Array) -> Array:
            return jnp.sum(rows.weights[tile] * evaluated(coefficients, offset))

        # People's own coefficients are differentiated, so that no tile fills a whole table.
        offset, pull_back, start = jax.vjp(located, ruler.slopes, has_aux=True)
        value, (in_coefficients, in_offset) = jax.value_and_grad(loglik, (0, 1))(
            coefficients_at(evidence, start), offset
        )
        rows_of_table = total.evidence.at[start]
        return _Gradient(
            total.value + value,
            total.slopes + pull_back(in_offset)[0],
            rows_of_table.add(jnp.stack(in_coefficients, axis=1), mode=_KNOWN),
        )

    nothing = _Gradient(jnp.zeros(()), jnp.zeros(ruler.slopes.shape), jnp.zeros_like(evidence))
    return jax.lax.fori_loop(0, rows.used, add, nothing)


@kernel(light=True)
def _on_nodes(gradient: Annotated[Array, "knots stencil"], posterior: Array) -> Array:
    """The people expected at each stratum's nodes, from the gradient in its polynomials."""
    (at_knots,) = jax.linear_transpose(polynomials, posterior[..., 0])(gradient)
    return matmul(at_knots[:, None], posterior)[:, 0]


@kernel
def _covariances(
    rows: Rows,
    ruler: Ruler,
    variances: Annotated[Array, "strata knots"],
    with_theta: Annotated[Array, "strata knots entries"],
) -> tuple[Array, Array, Array]:
    """Indicators times indicators times θ's variance; times its covariances; people by knot."""
    count, columns = variances.shape[1], ruler.slopes.size

    def add(tile: Array, total: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        answers = rows.answers[tile]
        start, offset = ruler.locate(answers, rows.strata[tile], count)
        # Lagrange's weights, since polynomials for every entry would be too many to keep.
        weights = [rows.weights[tile] * evaluated(list(column), offset) for column in TO_POWERS.T]
        chosen = ruler.indicators(answers)

        def interpolated(values: Array) -> Array:
            values = values.reshape(variances.size, -1).astype(chosen.dtype)
            terms = [
                weight.astype(chosen.dtype)[:, None] * values.at[start + k].get(mode=_KNOWN)
                for k, weight in enumerate(weights)
            ]
            return sum(terms[1:], terms[0])

        return (
            total[0] + matmul(chosen.T, chosen * interpolated(variances)),
            total[1] + matmul(chosen.T, interpolated(with_theta)),
            total[2].at[start].add(jnp.stack(weights, axis=1), mode=_KNOWN),
        )

    shapes = (columns, columns), (columns, with_theta.shape[2]), (variances.size, STENCIL)
    return jax.lax.fori_loop(0, rows.used, add, tuple(map(jnp.zeros, shapes)))
