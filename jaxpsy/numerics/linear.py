"""Matrix products of stated precision, and a solve that always points downhill."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

# Up to this size, elimination in plain JAX beats a LAPACK call: it vectorises under vmap.
_SMALL = 20
_MANY = 200
_LEAST_PIVOT = 1e-4


def matmul(left: Array, right: Array) -> Array:
    """A matrix product at the dtype's full precision; GPUs round to fewer bits by default."""
    return jnp.matmul(left, right, precision=jax.lax.Precision.HIGHEST)


def product(left: Any, right: Any, out: np.ndarray | None = None) -> Any:
    """A matrix product that compiles nothing on a CPU. `left` may be sparse.

    It is JAX's under a trace, and where there is an accelerator or a device was chosen.
    """
    if hasattr(left, "indptr"):
        found = left @ right
    elif isinstance(left, Array) or isinstance(right, Array) or off_the_host():
        found = matmul(left, right)
        found = found if isinstance(found, jax.core.Tracer) else np.asarray(found)
    else:
        return np.matmul(left, right, out=out)
    if out is not None:
        out[...] = found
    return found


def off_the_host() -> bool:
    """Whether there is an accelerator, or a device was chosen."""
    return jax.default_device.value is not None or jax.default_backend() != "cpu"


def modified_inverse(matrices: np.ndarray) -> np.ndarray:
    """Inverses of symmetric matrices whose eigenvalues are made positive, on the host."""
    diagonal = np.abs(matrices.diagonal(axis1=-2, axis2=-1))
    scale = np.where(diagonal > 0, diagonal, 1) ** -0.5
    scales = scale[..., None] * scale[..., None, :]
    scaled = matrices * scales
    if scaled.ndim != 3 or len(scaled) < _MANY:
        return _inverse_by_eigenvalues(scaled) * scales
    inverses, definite = _inverse_by_sweeping(scaled)
    inverses[~definite] = _inverse_by_eigenvalues(scaled[~definite])
    return inverses * scales


def _inverse_by_eigenvalues(matrices: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrices)
    return (vectors / np.abs(values).clip(1e-12)[..., None, :]) @ vectors.mT


def _inverse_by_sweeping(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """All at once, where LAPACK takes one at a time; and which are safely positive definite."""
    swept = matrices.transpose(1, 2, 0).copy()
    definite = np.ones(len(matrices), bool)
    for k in range(len(swept)):
        definite &= swept[k, k] > _LEAST_PIVOT
        pivot = np.where(definite, swept[k, k], np.inf)
        row = swept[k] / pivot
        swept -= swept[:, k, None] * row
        swept[k] = swept[:, k] = row
        swept[k, k] = -1 / pivot
    return -swept.transpose(2, 0, 1), definite


def solve_modified(matrix: Array, vector: Array) -> Array:
    """Solve a symmetric system, with its diagonal raised if it isn't positive definite."""
    diagonal = jnp.abs(jnp.diagonal(matrix))
    scale = jax.lax.rsqrt(jnp.where(diagonal > 0, diagonal, 1))
    solve = _eliminate if len(vector) <= _SMALL else _shifted_cholesky
    return scale * solve(matrix * scale * scale[:, None], scale * vector)


def inverse_factor(matrix: Array, *, modified: bool = False) -> Array:
    """The inverse of a small matrix's lower Cholesky factor; NaN unless it is positive definite.

    It is plain JAX, since two batched LAPACK calls at once can wait for ever for each other's
    threads. With `modified`, a pivot that isn't positive is made so.
    """
    size = len(matrix)
    rows = jnp.arange(size)

    def clear_column(system: Array, k: Array) -> tuple[Array, None]:
        chosen = rows == k
        row = jnp.where(chosen[:, None], system, 0).sum(axis=0)
        pivot = jnp.where(chosen, row[:size], 0).sum()
        row *= jax.lax.rsqrt(abs(pivot) + 1e-30 if modified else pivot)
        below = jnp.where(rows > k, row[:size], 0)
        return jnp.where(chosen[:, None], row, system - below[:, None] * row), None

    system = jnp.hstack([(matrix + matrix.T) / 2, jnp.eye(size, dtype=matrix.dtype)])
    return jax.lax.scan(clear_column, system, rows)[0][:, size:]


def _eliminate(matrix: Array, vector: Array) -> Array:
    """Gauss-Jordan elimination with the modified pivots of Gill and Murray."""
    size = len(vector)
    rows = jnp.arange(size)
    bound = jnp.maximum(1, jnp.max(jnp.abs(matrix)) / size)

    def clear_column(k: Array, system: Array) -> Array:
        column = system[:, k]
        below = jnp.max(jnp.where(rows > k, column**2, 0))
        # Raised only to the bound itself, a pivot could leave a later one at exactly 0.
        pivot = jnp.where(jnp.abs(column[k]) < below / bound, 2 * below / bound, jnp.abs(column[k]))
        row = system[k] / jnp.maximum(pivot, 16 * jnp.finfo(vector.dtype).eps)
        return jnp.where(rows[:, None] == k, row, system - column[:, None] * row)

    system = jnp.concatenate([matrix, vector[:, None]], axis=1)
    return jax.lax.fori_loop(0, size, clear_column, system)[:, -1]


def _shifted_cholesky(matrix: Array, vector: Array) -> Array:
    """Cholesky's method, adding a growing multiple of the identity until it succeeds."""
    identity = jnp.eye(len(vector), dtype=vector.dtype)
    first_shift = jnp.finfo(vector.dtype).eps ** 0.5

    def failed(attempt: tuple[Array, Array]) -> Array:
        shift, factor = attempt
        return ~jnp.isfinite(factor).all() & (shift < 1e12)

    def retry(attempt: tuple[Array, Array]) -> tuple[Array, Array]:
        shift, _ = attempt
        return jnp.maximum(10 * shift, first_shift), jnp.linalg.cholesky(matrix + shift * identity)

    untried = (jnp.zeros((), vector.dtype), jnp.full_like(matrix, jnp.nan))
    _, factor = jax.lax.while_loop(failed, retry, untried)
    return jax.scipy.linalg.cho_solve((factor, True), vector)
