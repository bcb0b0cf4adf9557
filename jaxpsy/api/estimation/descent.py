"""The way to a maximum by any of optax's optimisers, on mini-batches of people."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxpsy.api.estimation.ascent import Summit
from jaxpsy.api.estimation.model import Density, Program
from jaxpsy.core.latent.grid import Grid
from jaxpsy.core.latent.integrand import Rule
from jaxpsy.core.latent.passes import Chunk
from jaxpsy.numerics.solver import Status, Stopping
from jaxpsy.numerics.stochastic_gradient import sgd

# The norm of an average person's gradient, times the root of the number of people. At the first
# the search stops. Up to the second, the estimates are within a small share of a standard error.
_STILL = 0.003
_NEAR_ENOUGH = 0.1
_UPDATES = 20_000
_FEWEST_EPOCHS = 300
_PATIENCE = 500  # updates, and a tenth as many epochs, that don't better the loss


def descend(
    start: Summit,
    optimizer: Any,
    batch_size: int | None,
    max_epochs: int | None,
    seed: int,
    done: Callable[[int], None],
) -> Summit:
    """Run epochs of `numerics.sgd`, placing the nodes anew when the estimates outgrow them."""
    objective = start.objective
    sample = objective.integral.sample
    rows = len(objective.integral.chunks.chunks[0].row)
    batch_size = min(batch_size or 8 * rows, len(sample))
    # A stream pads its chunks to a power of two.
    chunk_size = 1 << (max(rows, batch_size) - 1).bit_length()
    batches = -(-len(sample) // batch_size)
    weights = sample.weights / sample.weights.mean()
    random = np.random.default_rng(seed)

    def chunks() -> Iterator[Chunk]:
        order = random.permutation(len(sample))
        everyone = Chunk(sample.data, weights, np.arange(len(sample)))
        for first in range(0, len(sample), chunk_size):
            yield _taken(everyone, order[first : first + chunk_size])

    def arguments() -> tuple[Any, ...]:
        integral = objective.integral
        return integral.density, integral.rule, objective.prior, 1 / sample.weights.sum()

    def revise(reached: Array) -> tuple[Any, ...]:
        nonlocal objective
        done(1)
        free = np.asarray(reached)
        integral = objective.integral
        watched = isinstance(integral.rule, Grid) and np.isfinite(free).all()
        if watched and not integral.suits(integral.look(free)[1]):
            objective = objective.placed(free)
        return arguments()

    root = np.sqrt(sample.weights.sum())
    epochs = max_epochs or max(_UPDATES // batches, _FEWEST_EPOCHS)
    solution = sgd(
        _losses,
        start.free,
        chunks,
        *arguments(),
        key=jax.random.key(seed),
        batch_size=batch_size,
        stopping=Stopping(max(epochs - start.steps, 1), parameters=0.0, gradient=_STILL / root),
        patience=max(_PATIENCE // batches, _PATIENCE // 10),
        revise=revise,
        **({} if optimizer is None else {"optimizer": optimizer}),
    )
    free = np.asarray(solution.params)
    objective, height = objective.followed(free)
    status = Status(int(solution.status))
    if status != Status.DIVERGED and np.linalg.norm(height.gradient) <= _NEAR_ENOUGH * root:
        status = Status.CONVERGED
    return Summit(free, height.value, status, start.steps + int(solution.steps), objective)


def _losses(
    free: Array, people: Chunk, density: Density, rule: Rule, prior: Program | None, share: Array
) -> Array:
    """Each person's weighted loss, with their share of the prior's."""
    log_evidence, _ = density.integrand.integrate(free, rule, people.data, people.row)
    return -people.weights * log_evidence - (0 if prior is None else share * prior(free)[0])


def _taken(people: Chunk, rows: np.ndarray) -> Chunk:
    return jax.tree.map(lambda array: array[rows], people)
