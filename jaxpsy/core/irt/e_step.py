"""The E-step: one pure function from a tile of answers, a table and a prior to sums."""

from collections.abc import Callable, Iterator
from itertools import chain, starmap
from typing import Annotated, Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy import ndarray

from jaxpsy.core.irt.booklets import Booklets
from jaxpsy.core.irt.coarse import Coarse
from jaxpsy.core.irt.integration.integrator import Expected, Integral, Integrator, Priors
from jaxpsy.core.irt.integration.propagation import Propagation
from jaxpsy.core.irt.people import Chunk, Indicators, Layout, People, Table
from jaxpsy.core.irt.placement import Blocks, Columns, Placement, Slabs, Tiles, Tiling
from jaxpsy.core.irt.populations import Moments, Normals
from jaxpsy.numerics.chunking import added
from jaxpsy.numerics.kernels import bucket, kernel, padded
from jaxpsy.numerics.linear import matmul, off_the_host, product
from jaxpsy.numerics.solver import PyTree

# Larger tiles are no quicker, and their sums in float32 are rougher.
_MOST_TILE_ROWS = 512


class Passes(Protocol):
    """People, wherever they are kept.

    Attributes:
        layout: Their indicator columns.
        rows: How many they are.
        longest: The most answers that one of them gave.
        weighted: Whether they have weights.
        counts: The weight of each answer, where that is known without a pass.
        sparse: Whether their answers are a sparse matrix.
        large: Whether a pass costs enough to be worth float32.
        many: Whether they are enough to repay compiling for their number of nodes.
        own_shape: Whether they also repay compiling for their number of items.
    """

    layout: Layout
    rows: int
    longest: int
    weighted: bool
    counts: Annotated[ndarray, "items categories"] | None
    sparse: bool
    large: bool
    many: bool
    own_shape: bool

    @property
    def booklets(self) -> Booklets | None:
        """The sets of items that they answered, unless those are too many."""

    def total(self, function: Callable[..., Any], *shared: Any) -> Any:
        """Add up `function(chunk, *shared)` over chunks on the host."""

    def sums(self, function: Callable[..., PyTree], placement: Placement, *shared: PyTree) -> Any:
        """The same over chunks that stay on the devices, for a kernel."""


class Integrand(NamedTuple):
    """Items × population × integrator, at given parameters."""

    table: Table
    population: Normals
    integrator: Integrator

    def parts(self, chunk: Chunk) -> Iterator[tuple[People, Indicators, Priors]]:
        """A chunk in the pieces that the integrator takes."""
        for part in chunk.parts(self.integrator.pass_rows, self.population.apart):
            answers = self.integrator.answers_in(part, self.table.base.dtype)
            yield part.people, answers, self.population.priors(part.people)


class Sums(NamedTuple):
    """A log-likelihood, and its gradient in the table and in the prior."""

    loglik: Annotated[ndarray, ""]
    gradient: Table
    moments: Moments


class Items(NamedTuple):
    """A table in the kernels' shape. With a `spread`, its odds are on `Coarse` nodes."""

    columns: Columns
    odds: Annotated[Array, "blocks block nodes"]
    base: Annotated[Array, "axes nodes"]
    spread: Annotated[Array, "sets coarse nodes"] | None = None

    def products(self, answers: Slabs) -> Annotated[Array, "axes people nodes"]:
        """Each person's log-likelihoods, less the base."""
        if self.spread is None:
            return self.columns.products(answers, self.odds, len(self.base))
        coarse = self.columns.products(answers, self.odds, len(self.spread))
        return jnp.tensordot(coarse, self.spread, ((0, 2), (0, 1)), precision="highest")[None]

    def counted(self, counts: Array, answers: Slabs, posteriors: Array) -> Array:
        """`counts` plus the transpose of `products`."""
        if self.spread is not None:
            posteriors = matmul(posteriors, self.spread.mT)
        return self.columns.counted(counts, answers, posteriors)


class Prior(NamedTuple):
    """A population in the kernels' shape.

    Attributes:
        normals: Each person's own prior.
        integrals: Along a first axis, one for each group that is integrated apart.
        points: The population's traits on each axis's nodes.
    """

    normals: Normals
    integrals: Integral
    points: Annotated[Array, "axes traits nodes"]

    @classmethod
    def of(cls, population: Normals, integrator: Integrator, dtype: np.dtype) -> "Prior":
        each = [integrator.integral(priors, dtype) for priors in population.shared()]
        integrals = jax.tree.map(lambda *parts: np.stack(parts), *each)
        points = integrator.prior_points
        points = padded(points, *points.shape[:2], integrator.width)
        return cls(population.padded(), integrals, points)  # type: ignore[arg-type]


def e_step(passes: Passes, integrand: Integrand) -> Sums:
    """One pass over the people.

    On a CPU, a small job's products are left to the host, which needn't compile for their shape.
    """
    table, population, integrator = integrand
    quicker_on_host = integrator.quicker_on_host or not passes.many
    if passes.sparse or (quicker_on_host and not off_the_host()):
        return passes.total(expectation, integrand)
    tiling, items, prior = in_kernel_shape(passes, integrand)
    loglik, (odds, base), moments = passes.sums(chunk_sums, tiling, items, prior)
    gradient = Blocks(tiling, integrator.width).unblocked(odds, base, table.base.shape[1])
    return Sums(loglik, gradient, population.unpadded(moments, gradient.base))


def in_kernel_shape(passes: Passes, integrand: Integrand) -> tuple[Tiling, Items, Prior]:
    """What a pass on the devices takes, and how the people are placed for it."""
    table, population, integrator = integrand
    rows = min(integrator.rows, _MOST_TILE_ROWS)
    tiling = Tiling.of(passes.layout, rows, passes.own_shape, population.apart)
    blocks = Blocks(tiling, integrator.width)
    items = Items(blocks.columns, *blocks.blocked(table))  # type: ignore[arg-type]
    return tiling, items, Prior.of(population, integrator, table.base.dtype)


def coarse_e_step(passes: Passes, integrand: Integrand, coarse: Coarse) -> tuple[Sums, ndarray]:
    """The same for a table on coarse nodes; and the counts there, which may be negative."""
    table, population, integrator = integrand
    sets, nodes, fine = coarse.spread.shape
    dtype = table.base.dtype
    tiling = Tiling.of(passes.layout, min(integrator.rows, bucket(passes.rows, 64)))
    blocks = Blocks(tiling, nodes, coarse.layout)
    base = np.tensordot(table.base, coarse.spread, 2)[None]
    room = next(count for count in (1, 8, 16, 32, 64) if count >= sets)
    spread = padded(coarse.spread.astype(dtype), room, nodes, integrator.width)
    items = Items(
        blocks.columns,
        blocks.blocked(table)[0],  # type: ignore[arg-type]
        padded(base.astype(dtype), 1, integrator.width),  # type: ignore[arg-type]
        spread,  # type: ignore[arg-type]
    )
    prior = Prior.of(population, integrator, dtype)
    loglik, (odds, totals), moments = passes.sums(chunk_sums, tiling, items, prior)
    totals = totals[:, :fine]
    gradient = blocks.unblocked(odds, coarse.spread @ totals[0], nodes)
    sums = Sums(loglik, gradient._replace(base=totals), population.unpadded(moments, totals))
    return sums, coarse.layout.counts(gradient, signed=True)


@kernel
def chunk_sums(tiles: Tiles, items: Items, prior: Prior) -> Sums:
    """The pass itself. Tiles are added up in float64, whatever their own precision."""

    def add(tile: Array, total: Sums) -> Sums:
        people, answers = tiles.at(tile), tiles.slabs(tile)
        posterior, moments = integrated(people, items.products(answers), items.base, prior)
        counts = items.counted(total.gradient.odds, answers, posterior.marginals)  # type: ignore[arg-type]
        return Sums(
            total.loglik + posterior.loglik,
            Table(counts, total.gradient.base + posterior.totals),  # type: ignore[arg-type]
            jax.tree.map(jnp.add, total.moments, moments),
        )

    no_gradient = Table(jnp.zeros(items.odds.shape), jnp.zeros(items.base.shape))  # type: ignore[arg-type]
    nothing = Sums(jnp.zeros(()), no_gradient, no_moments(prior.normals))  # type: ignore[arg-type]
    return jax.lax.fori_loop(0, tiles.used, add, nothing)


def integrated(
    people: People, products: Annotated[Array, "axes people nodes"], base: Array, prior: Prior
) -> tuple[Expected, Moments]:
    """A tile's posteriors, and what the population's M-step needs of them."""
    dtype = products.dtype
    group = people.group[0] if prior.normals.apart else 0  # type: ignore[index]
    integral = jax.tree.map(lambda part: part[group], prior.integrals)
    with jax.default_matmul_precision("highest"):
        priors = prior.normals.priors(people)
        if priors.means is not None:
            natural, powers = priors.tilts(prior.points)  # type: ignore[arg-type]
            products += natural.astype(dtype) @ powers.astype(dtype)
        weights = people.weighing().astype(dtype)
        posterior = integral.expect(products, base, weights, priors.pulls().astype(dtype))
        return posterior, prior.normals.moments(people, priors, posterior, prior.points)  # type: ignore[arg-type]


def no_moments(normals: Normals) -> Moments:
    *leading, traits = normals.means.shape
    first = jnp.zeros((*leading, 1 + normals.coef.shape[-2], traits))
    return Moments(first, jnp.zeros((*leading, traits, traits)))


def expectation(chunk: Chunk, integrand: Integrand) -> Sums:
    """The same sums as `chunk_sums`, with the two products on the host."""
    table, population, integrator = integrand

    def sums(people: People, answers: Indicators, priors: Priors) -> Sums:
        posterior = integrator.expect(table, answers, priors, people.weighing())
        pairs = zip(answers, posterior.marginals, strict=True)
        gradient = posterior.gradient or Table(
            [product(columns.T, marginal) for columns, marginal in pairs], posterior.totals
        )
        moments = population.moments(people, priors, posterior, integrator.own_points)
        return Sums(posterior.loglik, gradient, moments)

    parts = starmap(sums, integrand.parts(chunk))
    first = next(parts)
    second = next(parts, None)
    return first if second is None else added(chain([first, second], parts))


def loglik_correction(chunk: Chunk, integrand: Integrand) -> float:
    """What the second-order correction adds to expectation propagation's log-likelihood."""
    integrator = integrand.integrator
    assert isinstance(integrator, Propagation)
    return sum(
        people.weighing() @ integrator.correction(integrand.table, answers, priors)
        for people, answers, priors in integrand.parts(chunk)
    )
