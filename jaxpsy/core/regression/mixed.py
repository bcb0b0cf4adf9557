"""The linear mixed model, by REML or ML, with or without errors in its predictors."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_solve, solve_triangular

from jaxpsy.core.regression import effects
from jaxpsy.core.regression.deviance import (
    Correction,
    Problem,
    deviance_parts,
    diagonal_parameters,
    free_cells,
    reduce,
    relative_factors,
)
from jaxpsy.core.regression.elimination import products
from jaxpsy.core.regression.least_squares import as_floats, real_terms, weight_terms
from jaxpsy.core.regression.measurement import (
    ErrorSources,
    MeasurementError,
    deviations,
    error_sources,
)
from jaxpsy.core.regression.structure import Shape, Structure
from jaxpsy.core.regression.variances import by_fixed_point, by_newton
from jaxpsy.numerics.cholesky import cross_product, whitener
from jaxpsy.numerics.kernels import kernel
from jaxpsy.numerics.linear import matmul
from jaxpsy.numerics.process import under_usual_rules
from jaxpsy.numerics.solver import Status

SOLVERS = {"newton": by_newton, "fixed-point": by_fixed_point}
# A cell of Λ this small adds a millionth to the variance of a level's mean: it is a zero.
_ZERO = 1e-3


class MixedFit(NamedTuple):
    """A mixed model's fit. The tuples have an entry for each grouping.

    Attributes:
        coef: The fixed effects, (p,).
        cov: Their covariance, (p, p).
        residual_variance: σ².
        loglik: The log-likelihood, restricted under REML, and corrected for measurement error.
        variances: The covariance of a level's effects, (q, q).
        effects: Each level's conditional means, (levels, q).
        effect_cov: Their conditional covariances, (levels, q, q).
        singular: Whether each grouping's covariance is singular, (groupings,).
        steps: The solver's steps.
        status: Its `numerics.Status`.
    """

    coef: Array
    cov: Array
    residual_variance: Array
    loglik: Array
    variances: tuple[Array, ...]
    effects: tuple[Array, ...]
    effect_cov: tuple[Array, ...]
    singular: Array
    steps: Array
    status: Array

    @property
    def se(self) -> Array:
        """The fixed effects' standard errors, (p,)."""
        return jnp.sqrt(jnp.diagonal(self.cov, axis1=-2, axis2=-1))

    @property
    def converged(self) -> Array:
        """Whether the solver finished."""
        return self.status == Status.CONVERGED


@jax.jit(static_argnames="solver")
@under_usual_rules
def lmm(
    x: Array,
    y: Array,
    structure: Structure,
    z: Sequence[Array] | None = None,
    *,
    reml: bool | Array = True,
    error: MeasurementError | None = None,
    weights: Array | None = None,
    solver: str = "newton",
    start: float | Array = 2.0,
) -> MixedFit:
    """Fit y = Xβ + Zu + e. Derivatives of the fit come from the implicit function theorem.

    Args:
        x: The design matrix of the fixed effects, (rows, p).
        y: The outcome, (rows,).
        structure: The groupings, from `mixed_structure`.
        z: For each grouping, what its effects multiply, (rows, q); ones by default.
        reml: Restricted, or else plain, maximum likelihood.
        error: Measurement error in columns of `x`.
        weights: A row's residual variance is σ² over its weight. Weight 0 leaves it out.
        solver: "newton", or "fixed-point" for Henderson's update of uncorrelated effects.
        start: Each variance starts at this many times the sampling variance of a level's effect.
    """
    ones = jnp.ones(len(y), jnp.result_type(float, x, y))
    x, y, weights = as_floats(x, y, ones if weights is None else weights)
    z = [ones[:, None]] * len(structure.shapes) if z is None else as_floats(x, *z)[1:]
    return padded_lmm.given(solver)(x, y, structure, z, weights, error, reml, start, None, None)


@kernel(light=True)
def padded_lmm(
    solver: str,
    x: Array,
    y: Array,
    structure: Structure,
    z: Sequence[Array],
    weights: Array,
    error: MeasurementError | None,
    reml: bool | Array,
    start: float | Array,
    blank: Array | None,
    free: Array | None,
) -> MixedFit:
    """`lmm` for padded arrays, so that unlike models share their compiled code.

    `blank` marks the columns of `x` that are padding, and all zeros. `free` marks the parameters
    of Λ that the model has, for Newton's method. An effect with none is a column of zeros in `z`.
    """
    count, terms = jnp.sum(weights > 0).astype(x.dtype), x.shape[1]
    shapes = structure.shapes
    cells = free_cells(shapes, free)
    props = 0 if blank is None else jnp.diag(jnp.pad(blank, (0, 1)).astype(x.dtype))

    dense = jnp.column_stack([x, y])
    # The fit runs on well-scaled columns. It is the same in any basis, which needs no derivative.
    basis = whitener(cross_product(dense * weights[:, None], dense) / count + props)
    z_bases = [
        _effect_basis(*group, weights)
        for group in zip(z, structure.codes, shapes, cells, strict=True)
    ]
    z = [matmul(*pair) for pair in zip(z, z_bases, strict=True)]
    dense = matmul(dense, basis)

    sources = None if error is None else _pooled_sources(error, x, weights)
    reml = jnp.asarray(reml, x.dtype)
    sums = products(structure, z, dense, weights)
    sums = sums._replace(dense=sums.dense + props)
    problem = Problem(structure, sums, count - reml * real_terms(x, blank), reml, free=free)
    if sources is not None:
        problem = problem._replace(correction=_correction(sources, structure, z, basis, weights))
    first = jnp.arcsinh(jnp.sqrt(jnp.asarray(start, x.dtype)))
    moving = diagonal_parameters(shapes) & (True if free is None else free)
    solution = SOLVERS[solver](problem, first * moving)
    params = jnp.where(jnp.abs(solution.params) < _ZERO, 0, solution.params)
    factors = relative_factors(params, shapes)

    # Back to the caller's basis, with R′R = X′V⁻¹X and σ² = r′V⁻¹r / df.
    reduced = reduce(params, problem)
    upper = solve_triangular(basis, jnp.linalg.cholesky(reduced.gram), trans=1).T
    root, scale = upper[:-1, :-1], upper[-1, -1] ** 2 / problem.df
    coef = solve_triangular(root, upper[:-1, -1])
    logs = jnp.log(jnp.abs(jnp.diagonal(basis)))
    jacobian = reml * jnp.sum(logs[:-1]) + problem.df * logs[-1] + weight_terms(weights)[1] / 2

    v = effects.Covariance(structure, z, factors, weights)
    if error is None or sources is None:
        cov = scale * cho_solve((root, False), jnp.eye(terms, dtype=x.dtype))
    else:
        meat = _corrected_meat(v, x, coef, scale, error, sources)
        cov = cho_solve((root, False), cho_solve((root, False), meat).T)
        # Measurement error is part of the noise through which a level's effect is seen.
        noise = matmul(sources.times(coef), coef)
        v = v._replace(weights=weights / (1 + weights * noise / scale))
    levels = zip(z_bases, effects.conditional_effects(v, y - matmul(x, coef)), strict=True)
    means, covs = zip(
        *((matmul(mean, b.T), scale * matmul(matmul(b, c), b.T)) for b, (mean, c) in levels),
        strict=True,
    )
    roots = [matmul(*pair) for pair in zip(z_bases, factors, strict=True)]
    zeros = [jnp.diagonal((f == 0) & own) for f, own in zip(factors, cells, strict=True)]
    return MixedFit(
        coef=coef,
        cov=cov,
        residual_variance=scale,
        loglik=jacobian - jnp.sum(deviance_parts(reduced, problem)) / 2,
        variances=tuple(scale * matmul(r, r.T) for r in roots),
        effects=means,
        effect_cov=covs,
        singular=jnp.stack([jnp.any(found) for found in zeros]),
        steps=solution.steps,
        status=solution.status,
    )


def _effect_basis(z: Array, codes: Array, shape: Shape, cells: Array, weights: Array) -> Array:
    """The change of a grouping's columns that makes an average level's Z′Z the identity.

    Only correlated effects may be mixed; the rest are merely scaled.
    """
    gram = cross_product(z * weights[:, None], z) / (jnp.max(codes) + 1)
    if shape.shared:
        gram = jnp.mean(jnp.diagonal(gram))
    return whitener(jnp.where(cells | cells.T, gram, jnp.eye(shape.width, dtype=z.dtype)))


def _pooled_sources(error: MeasurementError, x: Array, weights: Array) -> ErrorSources:
    used = (weights > 0).astype(x.dtype)
    squares = deviations(error, x, used) ** 2
    spread = jnp.broadcast_to(matmul(used, squares) / jnp.sum(used), squares.shape)
    return error_sources(error, spread, x.shape[1])


def _correction(
    sources: ErrorSources, structure: Structure, z: Sequence[Array], basis: Array, weights: Array
) -> Correction:
    nothing = jnp.zeros((len(weights), len(basis)), weights.dtype)
    sums = jax.vmap(lambda v: products(structure, z, nothing, weights**2 * v))(sources.variance.T)
    pattern = matmul(matmul(basis[:-1].T, sources.pattern), basis[:-1])
    return Correction(matmul(weights, sources.variance), sums, pattern)


def _corrected_meat(
    v: effects.Covariance,
    x: Array,
    coef: Array,
    scale: Array,
    error: MeasurementError,
    sources: ErrorSources,
) -> Array:
    """The corrected score's variance, allowing for the var(x) that a reliability multiplies."""
    meat, solved = effects.score_variance(v, x, coef, scale, sources)
    if error.reliability is None:
        return meat
    columns, used = jnp.asarray(error.columns), (v.weights > 0).astype(x.dtype)
    centred = deviations(error, x, used) * used[:, None]
    excess = centred**2 - used[:, None] * jnp.sum(centred**2, axis=0) / jnp.sum(used)
    # The score moves by `slopes` for each unit of Σᵢ (xᵢ − x̄)².
    share = jax.grad(lambda t: v.logdet_with(t * used))(jnp.zeros_like(scale)) / jnp.sum(used)
    sizes = share * (1 - jnp.asarray(error.reliability, x.dtype)) * coef[columns]
    slopes = sizes[:, None] * jax.nn.one_hot(columns, len(coef), dtype=x.dtype)
    covariance = -2 * cross_product(solved, sources.times(coef)[:, columns] * centred)
    mixed = matmul(covariance, slopes)
    spread = effects.spread_variance(v.structure, excess)
    return meat + mixed + mixed.T + cross_product(slopes, matmul(spread, slopes))
