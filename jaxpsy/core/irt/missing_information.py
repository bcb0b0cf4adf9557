"""The pass for standard errors: the sum of people's posterior covariances of their scores."""

from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy import ndarray

from jaxpsy.core.irt.complete_data import PopulationScores, Scores
from jaxpsy.core.irt.e_step import Integrand, Items, Passes, Prior, in_kernel_shape, integrated
from jaxpsy.core.irt.integration.points import Points
from jaxpsy.core.irt.integration.polynomials import (
    Polynomials,
    Series,
    centred_products,
    negligible_share,
)
from jaxpsy.core.irt.people import Chunk, People
from jaxpsy.core.irt.placement import Tiles, Tiling
from jaxpsy.numerics.chunking import added
from jaxpsy.numerics.kernels import bucket, kernel, padded
from jaxpsy.numerics.linear import matmul, off_the_host

# Each thread keeps a few matrices of this size squared.
_MOST_ENTRIES = 2048


def total_missing(
    passes: Passes, integrand: Integrand, scores: Scores
) -> Annotated[ndarray, "entries entries"]:
    """One pass over the people.

    A kernel is as wide as the parameters, so on a CPU only the largest jobs repay compiling one.
    """
    integrator = integrand.integrator
    one_trait = isinstance(integrator, Points) and integrator.points.shape[1] == 1
    suits = one_trait and not passes.sparse and 0 < len(scores.owners[0]) <= _MOST_ENTRIES
    if not suits or not (passes.own_shape or off_the_host()):
        return passes.total(missing_on_host, integrand, scores)
    tiling, items, prior = in_kernel_shape(passes, integrand)
    tables, kept = _Tables.of(scores, tiling, integrand, passes.own_shape)
    negligible = negligible_share(items.odds.dtype, scores.exact)
    total = passes.sums(chunk_missing, tiling, items, prior, tables, negligible)
    return total[np.ix_(kept, kept)]


def missing_on_host(chunk: Chunk, integrand: Integrand, scores: Scores) -> ndarray:
    table, _, integrator = integrand
    return added(
        integrator.missing(table, answers, priors, people.weighing(), scores.of(people))
        for people, answers, priors in integrand.parts(chunk)
    )


class _Tables(NamedTuple):
    """One trait's `Scores` in the kernels' shape.

    Attributes:
        places: Where the answer to each entry's item is, in a person's slabs laid end to end.
    """

    of_items: Annotated[Array, "nodes categories entries"]
    places: Annotated[Array, "entries"]
    population: PopulationScores | None

    @classmethod
    def of(
        cls, scores: Scores, tiling: Tiling, integrand: Integrand, own_shape: bool
    ) -> tuple["_Tables", ndarray]:
        """The tables, and which of their entries are the estimated ones."""
        (table,), (owners,) = scores.tables, scores.owners
        _, categories, entries = table.shape
        room = entries if own_shape else bucket(entries, 64, 2)
        width = integrand.integrator.width
        population, kept = None, np.zeros(0, int)
        if scores.population.estimated.any():
            population, kept = scores.population.padded(width)
        tables = cls(
            padded(table, width, categories, room),  # type: ignore[arg-type]
            padded(tiling.places_of_items[owners], room),  # type: ignore[arg-type]
            population,
        )
        return tables, np.append(np.arange(entries), room + kept)

    def coefficients(self, basis: Array, chosen: Array, people: People, prior: Prior) -> Array:
        """Each person's scores, summed over nodes with their row of `basis` as weights."""
        every = matmul(basis, self.of_items.reshape(len(self.of_items), -1))
        of_items = jnp.sum(every.reshape(chosen.shape) * chosen, axis=1)
        if self.population is None:
            return of_items
        if self.population.features is not None:
            of_population = basis @ self.population.features
        else:
            means = prior.normals.priors(people).own_means()
            products = centred_products(basis, prior.points[0], means)  # type: ignore[arg-type]
            of_population = self.population.of_every_entry(people, products)
        return jnp.hstack([of_items, of_population.astype(of_items.dtype)])


@kernel
def chunk_missing(
    tiles: Tiles, items: Items, prior: Prior, tables: _Tables, negligible: float
) -> Annotated[Array, "entries entries"]:
    """The pass itself. A tile takes terms of the series until the next would be negligible."""
    dtype = items.odds.dtype
    categories = jnp.arange(tables.of_items.shape[1], dtype=jnp.int8)

    def of_tile(tile: Array) -> Array:
        people = tiles.at(tile)
        unweighted = people._replace(weights=jnp.ones_like(people.weights))  # type: ignore[arg-type]
        posterior, _ = integrated(unweighted, items.products(tiles.slabs(tile)), items.base, prior)
        answers = jnp.hstack(tiles.answers[tile])[:, tables.places]
        chosen = answers[:, None] == categories[:, None]
        roots = jnp.sqrt(people.weighing()).astype(dtype)

        def term(polynomials: Polynomials) -> Array:
            return tables.coefficients(polynomials.basis, chosen, people, prior) * roots[:, None]

        def with_next_term(state: tuple[Polynomials, Series]) -> tuple[Polynomials, Series]:
            polynomials = state[0].raised()
            return polynomials, state[1].plus(term(polynomials), negligible)

        def unfinished(state: tuple[Polynomials, Series]) -> Array:
            return ~state[1].exhausted & (state[1].terms < items.base.shape[1] - 1)

        start = Polynomials.under(posterior.marginals[0])
        empty = Series.empty(jax.eval_shape(term, start))
        return jax.lax.while_loop(unfinished, with_next_term, (start, empty))[1].total

    with jax.default_matmul_precision("highest"):
        nothing = jnp.zeros(jax.eval_shape(of_tile, tiles.used).shape)
        return jax.lax.fori_loop(0, tiles.used, lambda tile, total: total + of_tile(tile), nothing)
