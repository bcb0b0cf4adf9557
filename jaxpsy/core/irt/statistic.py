"""The one number in which people differ, where log odds are linear in the trait.

With log P(k) / P(0) = slope·θ + intercept for every answer, a person's log-likelihood is s·θ, plus
a constant, plus a function of θ that their booklet shares. Here s is the sum of their answers'
slopes. What depends on the posterior is then a smooth function of s within each *stratum*, which
is one booklet in one group. It is worked out at some knots, and interpolated for each person.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import reduce
from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from numpy import ndarray

from jaxpsy.core.irt.booklets import Booklets
from jaxpsy.core.irt.people import Layout, People, Table
from jaxpsy.core.irt.tiles import TiledItems
from jaxpsy.core.latent.posteriors import NO_WEIGHT, log_evidence
from jaxpsy.numerics.kernels import aligned, bucket, kernel, padded
from jaxpsy.numerics.linear import matmul

STENCIL = 6
TO_POWERS = np.linalg.inv(np.vander(np.arange(STENCIL) - (STENCIL - 1) / 2))
# Knots lie at most this far apart, over the prior's standard deviation. The error of a log
# evidence falls with the sixth power of that, and is below 1e-6 here.
_SPACING = 0.25
FEWEST_KNOTS = 2048
# A knot costs about what a person does in a plain pass.
PEOPLE_A_KNOT = 4
_TILE_ROWS, _CHUNK_ROWS, _CHUNK_BYTES = 1024, 2**15, 2**22


def has_statistic(items: TiledItems) -> bool:
    """Whether there is one trait, in which all the items' log odds are linear."""
    one_trait = items.simple and not items.trait.any()
    return one_trait and all(family.linear_odds for family in set(items.families))


class Rows(NamedTuple):
    """A chunk of people, a tile along the first axis. Those who only pad have no weight."""

    answers: Annotated[Array, "tiles rows items"]
    weights: Annotated[Array, "tiles rows"]
    strata: Annotated[Array, "tiles rows"]
    used: Annotated[Array, ""]


class ByStratum(NamedTuple):
    """The `Placement` that makes `Rows`, with room for so many `items`."""

    booklets: Booklets
    items: int

    @classmethod
    def of(cls, booklets: Booklets, own_shape: bool) -> ByStratum:
        items = booklets.given.shape[1]
        return cls(booklets, items if own_shape else bucket(items, 32, 2))

    @property
    def tile_rows(self) -> int:
        return min(_TILE_ROWS, self.chunk_rows)

    @property
    def chunk_rows(self) -> int:
        return min(_CHUNK_ROWS, bucket(_CHUNK_BYTES // self.items))

    def chunks(self, people: People) -> Iterator[Rows]:
        responses, rows = people.answers(), self.chunk_rows
        answers = aligned((rows, self.items), np.int8)
        answers[: people.rows, : responses.shape[1]] = responses
        used = -(-people.rows // self.tile_rows)
        answers[people.rows : used * self.tile_rows] = 0
        strata = self.booklets.of(responses)
        if people.group is not None:
            strata += people.group.astype(np.int32) * len(self.booklets)
        parts = answers, padded(people.weighing().astype(float), rows), padded(strata, rows)
        tiles = (part.reshape(-1, self.tile_rows, *part.shape[1:]) for part in parts)
        yield Rows(*tiles, np.int32(used))  # type: ignore[arg-type, call-arg]


class Ruler(NamedTuple):
    """Where people lie among their stratum's knots."""

    slopes: Annotated[Array, "categories-1 items"]
    first: Annotated[Array, "strata"]
    spacing: Annotated[Array, "strata"]

    def indicators(self, answers: Annotated[Array, "people items"]) -> Array:
        """A column for each of the slopes."""
        categories = np.arange(1, 1 + len(self.slopes), dtype=np.int8)[:, None]
        return (answers[:, None] == categories).astype(self.slopes.dtype).reshape(len(answers), -1)

    def locate(
        self, answers: Array, strata: Array, knots: int
    ) -> tuple[Annotated[Array, "people"], Annotated[Array, "people"]]:
        """The first of each person's nearest knots among all, and their offset from the middle."""
        statistic = matmul(self.indicators(answers), self.slopes.ravel()).astype(float)
        position = (statistic - self.first[strata]) / self.spacing[strata]
        start = jnp.clip(position.astype(jnp.int32) + 1 - STENCIL // 2, 0, knots - STENCIL)
        return strata * knots + start, position - start - (STENCIL - 1) / 2


def polynomials(values: Annotated[Array, "strata knots"]) -> Annotated[Array, "knots stencil"]:
    """From each knot on, the coefficients of the one through so many values. It is linear."""
    flat = jnp.pad(values.ravel(), (0, STENCIL - 1))
    windows = jnp.stack([flat[k : k + values.size] for k in range(STENCIL)], axis=1)
    return matmul(windows, jnp.asarray(TO_POWERS.T))


def coefficients_at(polynomials: Array, start: Array) -> list[Annotated[Array, "people"]]:
    rows = polynomials.at[start].get(mode="promise_in_bounds")
    return [rows[:, k] for k in range(STENCIL)]


def evaluated(coefficients: Sequence[Array], offset: Array) -> Array:
    """By Horner's rule."""
    return reduce(lambda total, coefficient: total * offset + coefficient, coefficients)


class Lines(NamedTuple):
    """A table whose log odds are straight lines, about the middle of its nodes.

    Attributes:
        nodes: Less their middle.
        base: The log-likelihood of each booklet's lowest answers.
    """

    nodes: Annotated[ndarray, "nodes"]
    slopes: Annotated[ndarray, "categories-1 items"]
    intercepts: Annotated[ndarray, "categories-1 items"]
    base: Annotated[ndarray, "booklets nodes"]

    @classmethod
    def of(cls, table: Table, layout: Layout, nodes: ndarray, booklets: Booklets) -> Lines | None:
        """None if the log odds bend, or aren't finite."""
        (odds,), (items,), (cells,) = table.odds, layout.items, layout.cells
        categories = cells - layout.first_cell[items]
        by_category = np.zeros((layout.categories.max(), len(layout.categories), len(nodes)))
        by_category[categories, items] = odds
        base = booklets.given @ by_category[0] + table.base
        exists = np.arange(1, len(by_category))[:, None] < layout.categories
        odds = (by_category[1:] - by_category[0]) * exists[..., None]
        nodes = nodes - nodes.mean()
        slopes, intercepts = odds @ nodes / (nodes @ nodes), odds.mean(axis=2)
        bend = abs(odds - slopes[..., None] * nodes - intercepts[..., None]).max()
        straight = bend <= 64 * np.finfo(table.base.dtype).eps * (1 + abs(by_category).max())
        return cls(nodes, slopes, intercepts, base) if straight else None


class Knots(NamedTuple):
    """Each stratum's knots, with the log evidence's `polynomials` and the posteriors."""

    ruler: Ruler
    evidence: Annotated[Array, "knots stencil"]
    posterior: Annotated[Array, "strata knots nodes"]

    @classmethod
    def of(
        cls,
        lines: Lines,
        log_priors: Annotated[ndarray, "groups nodes"],
        sd: float,
        placement: ByStratum,
        people: int,
        dtype: DTypeLike,
    ) -> Knots | None:
        """For priors no wider than `sd`. None if so many people don't repay them."""
        given = placement.booklets.given
        low = given @ lines.slopes.min(axis=0).clip(max=0)
        high = given @ lines.slopes.max(axis=0).clip(min=0)
        strata = bucket(len(log_priors) * len(given), 1, 4)
        needed = min(np.max(high - low) * sd / _SPACING + STENCIL, people)
        count = bucket(needed, bucket(max(FEWEST_KNOTS // strata, 32)), 2)
        if strata * count * PEOPLE_A_KNOT > people:
            return None
        spacing = np.resize(np.maximum(high - low, 1 / sd) / (count - STENCIL + 1), strata)
        first = np.resize(low, strata) - spacing * (STENCIL // 2 - 1)
        nodes = len(lines.nodes)
        log_weights = np.resize(log_priors[:, None] + lines.base, (strata, nodes))
        width = bucket(nodes, 64, 2)
        at_knots = _at_knots(
            first[:, None] + spacing[:, None] * np.arange(count),
            padded(lines.nodes, width),
            padded(log_weights, strata, width, fill=NO_WEIGHT),
        )
        slopes = padded(lines.slopes, len(lines.slopes), placement.items).astype(dtype)
        return cls(Ruler(slopes, first, spacing), *at_knots)  # type: ignore[arg-type]


@kernel
def _at_knots(knots: Array, nodes: Array, log_weights: Array) -> tuple[Array, Array]:
    log_joint = knots[..., None] * nodes + log_weights[:, None]
    evidence, pull_back = jax.vjp(log_evidence, log_joint)
    return polynomials(evidence), pull_back(jnp.ones_like(evidence))[0]


def moments_at(
    knots: Knots, nodes: ndarray
) -> tuple[Annotated[ndarray, "strata knots"], Annotated[ndarray, "strata knots"]]:
    """The posterior mean and variance."""
    powers = padded(nodes, knots.posterior.shape[2])[:, None] ** np.arange(1, 3)
    mean, square = np.moveaxis(np.asarray(knots.posterior) @ powers, 2, 0)
    return mean, square - mean**2


@kernel(light=True)
def moment_polynomials(mean: Array, variance: Array) -> tuple[Array, Array]:
    return polynomials(mean), polynomials(variance)


@kernel
def interpolated_moments(
    rows: Rows, ruler: Ruler, moments: tuple[Array, Array]
) -> Annotated[Array, "tiles 2 rows"]:
    """Each person's EAP and its variance, from their `moment_polynomials`."""
    knots = len(moments[0]) // len(ruler.first)

    def add(tile: Array, scores: Array) -> Array:
        start, offset = ruler.locate(rows.answers[tile], rows.strata[tile], knots)
        each = [evaluated(coefficients_at(moment, start), offset) for moment in moments]
        return jax.lax.dynamic_update_index_in_dim(scores, jnp.stack(each), tile, 0)

    tiles, people = rows.strata.shape
    return jax.lax.fori_loop(0, rows.used, add, jnp.zeros((tiles, 2, people)))
