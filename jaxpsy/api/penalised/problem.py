"""A penalised regression on rows in memory or on disk, and the passes over them."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.tree_util import Partial

from jaxpsy.core.regression import passes
from jaxpsy.core.regression.penalties import Penalty, Scaling
from jaxpsy.errors import InputError
from jaxpsy.numerics.chunking import sum_rows
from jaxpsy.numerics.kernels import bucket, padded
from jaxpsy.numerics.proximal import Quadratic

BLOCK = 256  # rows that are read together
_CHUNK = 4096  # rows that are computed together, and stay in the processor's cache
_WIDE = 512
_MAX_WHITENED = 512  # beyond this, whitening costs a step more than its batch does
_FEW_ROWS, _FEW_TERMS = 2**16, 128  # up to which a problem is padded to one of a few shapes
_TILE, _LEAST_TERMS = 1024, 16


@dataclass(frozen=True)
class Sample:
    """Predictors without an intercept, and their outcome: arrays, or slices of rows on demand."""

    x: Any
    y: Any
    tile: int | None = None  # the chunk size of a padded sample

    def __len__(self) -> int:
        return len(self.y)

    @property
    def chunk_size(self) -> int:
        return self.tile or (BLOCK if len(self) <= BLOCK or self.x.shape[1] > _WIDE else _CHUNK)

    def total(self, of_chunk: Callable[..., Any]) -> Any:
        """The sum over chunks of `of_chunk(x, y, present)`; `present` is 0 for padding."""
        present = np.broadcast_to(1.0, len(self))
        fill = (self.x[:1], self.y[:1], 0.0)
        return sum_rows(of_chunk, (self.x, self.y, present), size=self.chunk_size, fill=fill)

    def mean(self, of_chunk: Callable[..., Any]) -> Any:
        return jax.tree.map(lambda total: total / len(self), self.total(of_chunk))

    def outcome_mean(self, of: Callable[[np.ndarray], np.ndarray] = np.asarray) -> float:
        """The mean of the outcome, or of a function of it, without reading the predictors."""
        return float(sum(of(self.y[rows]).sum() for rows in self._slices(2**20)) / len(self))

    def in_order(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        return ((self.x[rows], self.y[rows]) for rows in self._slices(self.chunk_size))

    def _slices(self, size: int) -> Iterator[slice]:
        return (slice(start, start + size) for start in range(0, len(self), size))

    def blocks(self, random: np.random.Generator, rows: int | None = None) -> np.ndarray:
        """Where the blocks start that make up a random sample of about `rows` rows, or all."""
        starts = random.permutation(np.arange(0, len(self), BLOCK))
        return starts if rows is None else starts[: -(-rows // BLOCK)]

    def chunks(self, blocks: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Gather blocks into chunks, so that a chunk mixes rows from all over sorted data."""
        # The one short block goes first, where it can't be left alone in a chunk.
        blocks = blocks[np.argsort(blocks + BLOCK <= len(self), kind="stable")]
        step = self.chunk_size // BLOCK
        for first in range(0, len(blocks), step):
            rows = [slice(start, start + BLOCK) for start in blocks[first : first + step].tolist()]
            yield _joined([self.x[r] for r in rows]), _joined([self.y[r] for r in rows])


class Family(NamedTuple):
    """A row's loss, with the best constant predictor and the loss's curvature there."""

    row_loss: Partial
    intercept: float
    curvature: float
    can_separate: bool = False


@dataclass(frozen=True)
class Problem:
    """What is minimised. Its parameters are those of the standardised predictors."""

    sample: Sample
    family: Family
    scaling: Scaling
    penalty: Penalty

    @property
    def has_intercept(self) -> bool:
        return self.scaling.centre is not None

    @property
    def is_penalised(self) -> bool:
        return self.penalty.l1 is not None or bool(self.penalty.l2.any())

    @property
    def whitens(self) -> bool:
        """Whether SGD can use the predictors' correlations. The lasso needs their own axes."""
        return self.penalty.l1 is None and self.size <= _MAX_WHITENED

    @property
    def size(self) -> int:
        return len(self.penalty.l2)

    @property
    def start(self) -> np.ndarray:
        return self.family.intercept * (np.arange(self.size) < self.has_intercept)

    def coef(self, params: np.ndarray) -> np.ndarray:
        """`Scaling.coef` in NumPy, along the first axis of a vector or a matrix."""
        centre, scale = self.scaling
        slopes = (params[int(self.has_intercept) :].T / scale).T
        return slopes if centre is None else np.concatenate([params[:1] - centre @ slopes, slopes])

    @cached_property
    def _padded(self) -> "Problem | None":
        if self.sample.tile or len(self.sample) > _FEW_ROWS or self.size > _FEW_TERMS:
            return None
        size = bucket(self.size, _LEAST_TERMS, 2)
        terms, (centre, scale), (l1, l2) = size - self.has_intercept, self.scaling, self.penalty
        return replace(
            self,
            sample=_tiled(self.sample, terms),
            scaling=Scaling(
                None if centre is None else padded(centre, terms), padded(scale, terms, fill=1)
            ),
            penalty=Penalty(None if l1 is None else padded(l1, size), padded(l2, size, fill=1)),
        )

    @property
    def padded(self) -> "Problem":
        """The same problem, if small, with columns of zeros whose parameters a ridge holds at 0."""
        return self._padded or self

    def expand(self, params: np.ndarray) -> Quadratic:
        """The mean loss and the ridge penalty, to second order."""
        wide, loss, own = self.padded, self.family.row_loss, slice(self.size)
        model = (loss.args, wide.scaling, wide.penalty.l2, padded(params, wide.size))
        small = wide.sample.tile is not None and wide.size == _LEAST_TERMS
        of_chunk = passes.expansion.given(loss.func).on_small_arrays(small)
        value, gradient, hessian = wide.sample.mean(partial(of_chunk, *model))
        return Quadratic(value, gradient[own], hessian[own, own])

    def loss_and_gradient(
        self, params: np.ndarray, sample: Sample | None = None
    ) -> tuple[float, np.ndarray]:
        """The mean loss with no penalty, on the fitted rows or on others."""
        wide = self.padded if sample is None or len(sample) <= _FEW_ROWS else self
        loss = self.family.row_loss
        if sample is None:
            sample = wide.sample
        elif wide is not self:
            sample = _tiled(sample, wide.sample.x.shape[1])
        model = (loss.args, wide.scaling, padded(params, wide.size))
        value, gradient = sample.mean(partial(passes.loss_and_gradient.given(loss.func), *model))
        return float(value), gradient[: self.size]


def standardise(sample: Sample, intercept: bool, names: Sequence[str]) -> Scaling:
    """Each predictor's mean and standard deviation with divisor N; or its root mean square."""
    mean, square = sample.mean(partial(_power_sums, None))
    if not np.isfinite(square).all():
        raise InputError(
            f"'{names[int(np.argmin(np.isfinite(square)))]}' holds NaN, infinity or a number too "
            "large to square. Correct it, or leave those rows out."
        )
    variance = square - mean**2 * intercept
    if np.any(variance < 1e-6 * square):
        # Too many digits cancelled. From the first row, a constant column measures exactly 0.
        origin = sample.x[:1][0].astype(np.float64)
        shift, square = sample.mean(partial(_power_sums, origin))
        mean, variance = origin + shift, square - shift**2
    return Scaling(mean if intercept else None, np.sqrt(np.where(variance > 0, variance, 1)))


def _power_sums(
    origin: np.ndarray | None, x: np.ndarray, y: np.ndarray, present: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    x = np.asarray(x[: np.count_nonzero(present)], np.float64)
    x = x if origin is None else x - origin
    return np.einsum("ij->j", x), np.einsum("ij,ij->j", x, x)


def _tiled(sample: Sample, terms: int) -> Sample:
    x = np.asarray(sample.x[:], np.float64)
    tile = _TILE if len(x) <= 2 * _CHUNK else _CHUNK
    return Sample(padded(x, len(x), terms), np.asarray(sample.y[:], np.float64), tile)


def _joined(parts: list[np.ndarray]) -> np.ndarray:
    """Rows joined in memory aligned to 64 bytes, which JAX reads without another copy."""
    shape = (sum(map(len, parts)), *parts[0].shape[1:])
    cells = math.prod(shape)
    spare = np.empty(cells + 8)
    first = -spare.ctypes.data % 64 // 8
    return np.concatenate(parts, out=spare[first : first + cells].reshape(shape))
