"""The mixed model's objective: its deviance, with β and σ² profiled out."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpsy.core.regression.elimination import Products, Reduced, eliminate
from jaxpsy.core.regression.structure import Shape, Structure
from jaxpsy.numerics.cholesky import cross_product, logdet_and_inverse
from jaxpsy.numerics.linear import matmul


class Correction(NamedTuple):
    """What Σᵢ (V⁻¹)ᵢᵢ Sᵢ needs, with a leading axis for the sources of measurement error."""

    totals: Array  # Σᵢ wᵢ · variance
    sums: Products  # at weights wᵢ² · variance, with D = 0
    pattern: Array  # (sources, p + 1, p + 1), in the basis of D


class Problem(NamedTuple):
    """All that the deviance needs of the data."""

    structure: Structure
    sums: Products
    df: Array  # the rows, less p under REML
    reml: Array
    correction: Any = None
    free: Any = None  # which parameters may leave 0, if not all


def parameter_places(shape: Shape) -> np.ndarray:
    """Which of a grouping's parameters fills each cell of its Λ, counting from 1; 0 for none."""
    if shape.shared:
        return np.eye(shape.width, dtype=int)
    block = np.repeat(np.arange(len(shape.blocks)), shape.blocks)
    free = np.tril(block[:, None] == block)
    return free * np.cumsum(free).reshape(free.shape)


def diagonal_parameters(shapes: Sequence[Shape]) -> np.ndarray:
    """Whether each parameter lies on the diagonal of its Λ."""
    places = [parameter_places(shape) for shape in shapes]
    on_diagonal = [np.isin(np.arange(place.max()) + 1, np.diagonal(place)) for place in places]
    return np.concatenate(on_diagonal)


def relative_factors(params: Array, shapes: Sequence[Shape]) -> list[Array]:
    """Each grouping's lower-triangular Λ.

    The cells are sinh(params): linear near 0, so that a zero variance is an ordinary minimum
    that needs no bound, and exponential beyond, where the deviance is nearer a parabola.
    """
    cells, factors, used = jnp.sinh(params), [], 0
    for shape in shapes:
        place = parameter_places(shape)
        picks = (place[..., None] > 0) & (place[..., None] + used == np.arange(len(params)) + 1)
        factors.append(matmul(jnp.asarray(picks, cells.dtype), cells))
        used += place.max()
    return factors


def free_cells(shapes: Sequence[Shape], free: Array | None) -> list[Array]:
    """Which cells of each grouping's Λ may leave 0, given which parameters may."""
    if free is None:
        return [jnp.asarray(parameter_places(shape) > 0) for shape in shapes]
    return [factor != 0 for factor in relative_factors(free * 1.0, shapes)]


def reduce(params: Array, problem: Problem, probes: int = 0) -> Reduced:
    """log |V| and D′V⁻¹D, less the share of measurement error in the latter."""
    structure, sums, correction = problem.structure, problem.sums, problem.correction
    factors = relative_factors(params, structure.shapes)
    if correction is None:
        return eliminate(structure, sums, factors, probes)

    # (V⁻¹)ᵢᵢ = wᵢ − wᵢ² · ∂logdet/∂wᵢ, so each source's sum is one directional derivative.
    def along(direction: Products) -> tuple[Reduced, Reduced]:
        return jax.jvp(lambda at: eliminate(structure, at, factors), (sums,), (direction,))

    reduced, slopes = jax.vmap(along, out_axes=(None, 0))(correction.sums)
    excess = cross_product(correction.totals - slopes.logdet, correction.pattern)
    return reduced._replace(gram=reduced.gram - excess)


def deviance_parts(reduced: Reduced, problem: Problem) -> Array:
    """The two terms of the deviance: the log-determinants, and the fit."""
    logdet, inverse = logdet_and_inverse(reduced.gram)
    # The last pivot of [X y]′V⁻¹[X y] is r′V⁻¹r, and the others make up |X′V⁻¹X|.
    log_squares = -jnp.log(inverse[-1, -1])
    determinants = reduced.logdet + problem.reml * (logdet - log_squares)
    fit = problem.df * (1 + log_squares + jnp.log(2 * jnp.pi / problem.df))
    return jnp.stack([determinants, fit])


def deviance(params: Array, problem: Problem, probes: int = 0) -> Array:
    """−2 × the profiled log-likelihood, or its restricted form."""
    if problem.free is None:
        return jnp.sum(deviance_parts(reduce(params, problem, probes), problem))
    # The others leave the model, and a parabola holds them at 0.
    held = jnp.where(problem.free, 0, params)
    return deviance(params - held, problem._replace(free=None), probes) + jnp.sum(held**2)
