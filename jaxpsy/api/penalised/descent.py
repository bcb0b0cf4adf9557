"""SGD that needs no tuning: its coordinates and its learning rate come from the data."""

from collections.abc import Iterator
from dataclasses import dataclass

import jax
import numpy as np
import optax
from jax import Array
from jax.tree_util import Partial
from scipy import linalg

from jaxpsy.api.penalised.newton import Monitor
from jaxpsy.api.penalised.options import Options
from jaxpsy.api.penalised.problem import Problem
from jaxpsy.core.regression.penalties import Penalty, Scaling
from jaxpsy.numerics.linear import matmul
from jaxpsy.numerics.proximal import soft_threshold
from jaxpsy.numerics.solver import Solution, Status, Stopping
from jaxpsy.numerics.stochastic_gradient import sgd

_TOLERANCE = 1e-8
_PILOT_ROWS = 2**17
_PATIENCE = 3
_MAX_RETREATS = 8


def solve_sgd(
    problem: Problem, gram: np.ndarray | None, options: Options, monitor: Monitor
) -> Solution:
    """Minimise the problem by variance-reduced SGD.

    Args:
        problem: What to minimise.
        gram: The mean cross-products of the standardised design, roughly, if they are known.
        options: The user's settings.
        monitor: Hears of the start and of each epoch over all the rows.
    """
    rows = len(problem.sample)
    descent = _Descent(
        problem,
        *_coordinates(problem, gram),
        batch_size=options.batch_size or (32 if rows < 2**14 else 256),
        tolerance=options.tolerance or _TOLERANCE,
        random=np.random.default_rng(options.seed),
    )
    rate = options.learning_rate or descent.safe_rate()
    params = problem.start
    if rows >= 4 * _PILOT_ROWS and options.learning_rate is None:
        # Most of the way to the minimum can be covered on a small part of the rows.
        pilot = problem.sample.blocks(descent.random, _PILOT_ROWS)
        params = descent.run(params, rate, 1, patience=1, blocks=pilot).params
    if options.learning_rate is None:
        # With many steps to an epoch, shorter ones go far enough and make less noise.
        rate = min(rate, 10 * (descent.batch_size / rows) ** 0.5)

    epochs, done = options.epochs or int(np.clip(2e7 / rows, 50, 5000)), 0

    def report(solution: Solution) -> None:
        monitor(solution._replace(steps=done + solution.steps))

    for _ in range(_MAX_RETREATS):
        solution = descent.run(params, rate, epochs - done, patience=_PATIENCE, monitor=report)
        params, done, rate = solution.params, done + int(solution.steps), rate / 4
        too_fast = solution.status in (Status.DIVERGED, Status.STALLED)
        if not too_fast or options.learning_rate is not None or done >= epochs:
            break
    return solution._replace(steps=done)  # type: ignore[arg-type]


def _coordinates(problem: Problem, gram: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """A basis in which the loss starts about round, and its inverse; as vectors if diagonal."""
    if gram is None or not problem.whitens:
        root = np.sqrt(problem.family.curvature + problem.penalty.l2)
        return 1 / root, root
    hessian = problem.family.curvature * gram + np.diag(problem.penalty.l2 + 1e-12)
    root = linalg.cholesky(hessian)
    return linalg.solve_triangular(root, np.eye(len(root))), root


@dataclass(frozen=True)
class _Descent:
    problem: Problem
    basis: np.ndarray
    inverse_basis: np.ndarray
    batch_size: int
    tolerance: float
    random: np.random.Generator

    def safe_rate(self) -> float:
        """One over the largest curvature to expect of a batch, judged from a chunk of rows."""
        sample = self.problem.sample
        x, _ = next(sample.chunks(sample.blocks(self.random)))
        rows = _in_basis(self.basis.T, self.problem.scaling.design(x).T).T
        rows *= self.problem.family.curvature**0.5
        direction, whole = self.random.normal(size=self.problem.size), 1.0
        for _ in range(0 if self.basis.ndim == 2 else 10):  # the power method
            direction = rows.T @ (rows @ direction) / len(rows) + 1e-3 * direction
            whole = max(1.0, float(np.linalg.norm(direction)))
            direction /= np.linalg.norm(direction)
        batch_size = min(self.batch_size, len(x))
        return float(1 / (whole + np.einsum("ij,ij->i", rows, rows).max() / batch_size))

    def run(
        self,
        start: np.ndarray,
        rate: float,
        epochs: int,
        *,
        patience: int,
        blocks: np.ndarray | None = None,
        monitor: Monitor | None = None,
    ) -> Solution:
        """Descend from `start` over all the rows, or only over `blocks`."""
        problem, sample, l1 = self.problem, self.problem.sample, self.problem.penalty.l1

        def chunks() -> Iterator[tuple[np.ndarray, np.ndarray]]:
            return sample.chunks(sample.blocks(self.random) if blocks is None else blocks)

        def restored(solution: Solution) -> Solution:
            solution = jax.device_get(solution)
            return solution._replace(params=_in_basis(self.basis, solution.params))

        thresholds = None if l1 is None else rate * l1 * self.basis
        model = (problem.family.row_loss, self.basis, problem.scaling, problem.penalty)
        solution = sgd(
            _row_losses,
            _in_basis(self.inverse_basis, start),
            chunks,
            *jax.device_put(model),
            key=jax.random.key(self.random.integers(2**31)),
            optimizer=optax.GradientTransformation(
                lambda _: optax.sgd(rate).init(None), Partial(_update, rate, thresholds)
            ),
            batch_size=self.batch_size,
            average=l1 is None,  # An average of sparse iterates isn't sparse.
            stopping=self._stopping(epochs, rate),
            patience=patience,
            monitor=None if monitor is None else lambda solution: monitor(restored(solution)),
        )
        return restored(solution)

    def _stopping(self, epochs: int, rate: float) -> Stopping:
        # Where the Hessian is half what it was, the loss is |gradient|² above its minimum.
        if self.problem.penalty.l1 is None:
            return Stopping(epochs, parameters=0.0, gradient=self.tolerance**0.5)
        # The lasso's gradient doesn't vanish, but the move that it causes does.
        travel = min(1.0, rate * -(-len(self.problem.sample) // self.batch_size))
        return Stopping(epochs, parameters=travel * (self.tolerance / self.problem.size) ** 0.5)


def _in_basis(basis: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return basis @ vectors if basis.ndim == 2 else (basis * vectors.T).T


def _row_losses(
    coordinates: Array,
    rows: tuple[Array, Array],
    row_loss: Partial,
    basis: Array,
    scaling: Scaling,
    penalty: Penalty,
) -> Array:
    params = matmul(basis, coordinates) if basis.ndim == 2 else basis * coordinates
    x, y = rows
    # The lasso acts through the threshold in `_update`, not through its gradient.
    penalties = penalty.ridge(params) + jax.lax.stop_gradient(penalty.lasso(params))
    return row_loss(scaling.predictor(params, x), y) + penalties


def _update(
    rate: float, thresholds: Array | None, gradient: Array, state: optax.OptState, params: Array
) -> tuple[Array, optax.OptState]:
    """A step of plain SGD, then the lasso's proximal step, which lands exactly on 0."""
    step, state = optax.sgd(rate).update(gradient, state)
    if thresholds is not None:
        step = soft_threshold(params + step, thresholds) - params
    return step, state
