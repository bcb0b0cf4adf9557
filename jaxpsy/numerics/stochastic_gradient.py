"""Stochastic gradient descent with any optax optimiser, over arrays or a stream of chunks."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.tree_util import Partial

from jaxpsy.numerics.batches import Arrays, Stream, row_count
from jaxpsy.numerics.implicit import implicit_minimum
from jaxpsy.numerics.solver import (
    PyTree,
    Solution,
    State,
    Status,
    Stopping,
    advance,
    begin,
    iterate,
    rounding_error,
    select,
)

_DEFAULT_OPTIMIZER = optax.amsgrad(0.02)
_AVERAGE_DECAY = 3  # iterate t weighs about t³ in the average, so the early ones fade
_DIVERGENCE = 10  # a loss this many times 1 + |the first loss| above the first has diverged


class _Objective(NamedTuple):
    loss: Partial
    args: tuple[Any, ...]


class _Anchor(NamedTuple):
    """A point with its mean loss and gradient over all the rows."""

    params: PyTree
    loss: Array
    gradient: PyTree


class _Walk(NamedTuple):
    """What changes with every batch."""

    params: PyTree
    optimizer_state: PyTree
    average: PyTree  # None without averaging
    averaged: Any  # how many iterates the average holds


class _Memory(NamedTuple):
    walk: _Walk
    anchor: _Anchor
    best: Solution
    first_loss: Array


def sgd(
    loss: Callable[..., Array],
    start: PyTree,
    data: PyTree | Callable[[], Iterable[PyTree]],
    *args: Any,
    key: Array,
    optimizer: optax.GradientTransformation = _DEFAULT_OPTIMIZER,
    batch_size: int | None = 32,
    average: bool = False,
    reduce_variance: bool = True,
    stopping: Stopping = Stopping(max_steps=1000, parameters=0.0, gradient=1e-5),
    patience: int | None = None,
    monitor: Callable[[Solution], None] | None = None,
    implicit: bool = True,
    revise: Callable[[PyTree], tuple[Any, ...]] | None = None,
) -> Solution:
    """Minimise the mean of `loss(params, rows, *args)` by stochastic gradient descent.

    A step is an epoch: one compiled loop over shuffled batches, then one pass for the loss and
    gradient of all the rows, which the stopping rules judge. A fit whose loss explodes stops as
    `DIVERGED`, with the best parameters it had found.

    Args:
        loss: A JAX function that returns one loss for each row it is given, or their mean.
            It is jitted, so pass whatever may change between calls in `args`.
        start: The parameters to start from.
        data: A pytree of arrays whose first axes count rows. Or a stream: a function that
            returns an iterable of such chunks, called anew for each pass. Rows are shuffled
            within a chunk. A stream runs in a Python loop, so it can't be traced.
        *args: Further arguments of `loss`, which aren't split into batches.
        key: The random key that shuffles.
        optimizer: Any optax optimiser, with any schedule; `optax.amsgrad(0.02)` by default.
        batch_size: Rows in a batch: 1 for single rows, None for all those in memory.
        average: Return a running average of the iterates in place of the last.
        reduce_variance: Correct each batch's gradient by its error at the last epoch's result
            (SVRG). The noise then dies out, and a constant learning rate reaches the minimum.
        stopping: When to stop. The gradient rule takes the Euclidean norm.
        patience: Stop as `STALLED`, with the best parameters, after this many epochs in a row
            that don't better them.
        monitor: Called with the solution at the start and after each epoch. The epochs then
            run in a Python loop.
        implicit: Make the solution differentiable through the implicit function theorem,
            where the loop is compiled.
        revise: After each epoch's steps, gives the `args` that suit the parameters from then on,
            such as nodes that follow them. The epochs then run in a Python loop.
    """
    if batch_size is not None and batch_size < 1:
        raise ValueError(f"batch_size must be at least 1, or None for all rows; got {batch_size}.")
    if isinstance(data, Iterator):
        raise ValueError("An iterator can be read only once. Pass a function that returns one.")
    objective = _Objective(_as_pytree(loss), args)
    update = _as_pytree(optimizer.update)
    if not isinstance(optimizer, optax.GradientTransformationExtraArgs):
        update = Partial(_without_extras, update)
    rows = (Stream if callable(data) else Arrays)(data, key, batch_size)
    compiled = monitor is None and revise is None and not callable(data)

    def evaluate(params: PyTree) -> _Anchor:
        return _Anchor(params, *rows.mean(partial(_evaluate, objective, params)))

    def epoch(state: State) -> State:
        nonlocal objective
        walk = state.memory.walk
        anchor = state.memory.anchor if reduce_variance else None
        for chunk, order, count in rows.shuffled(state.solution.steps):
            # Waiting for the last chunk, but not for this one, reads ahead by exactly one.
            walk = _train(
                objective, update, jax.block_until_ready(walk), anchor, chunk, order, count
            )
        params = walk.average if average else walk.params
        if revise is not None:
            objective = objective._replace(args=revise(params))
        reached = evaluate(params)
        state = _judge(state, walk, reached, stopping, patience, reduce_variance)
        if monitor is not None:
            monitor(state.solution)
        return state

    def solve(params: PyTree) -> Solution:
        walk = _Walk(params, optimizer.init(params), params if average else None, np.int32(0))
        state = _begin(walk, evaluate(params), stopping)
        if monitor is not None:
            monitor(state.solution)
        return iterate(epoch, state, compiled=compiled).solution

    start = _as_floats(start)
    if not (compiled and implicit):
        return solve(start)
    flat_start, unflatten = ravel_pytree(start)

    def flat_solve(x: Array) -> Solution:
        solution = solve(unflatten(x))
        return solution._replace(params=ravel_pytree(solution.params)[0])

    solution = implicit_minimum(
        lambda x: jnp.mean(loss(unflatten(x), data, *args)), flat_solve, flat_start
    )
    return solution._replace(params=unflatten(solution.params))


def _as_pytree(function: Callable[..., Any]) -> Partial:
    """A `Partial` is traced through its arguments, so new values in it compile nothing."""
    return function if isinstance(function, Partial) else Partial(function)


def _without_extras(update: Partial, *arguments: PyTree, **extras: Any) -> tuple[PyTree, PyTree]:
    return update(*arguments)


@jax.jit
def _as_floats(params: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: leaf.astype(jnp.result_type(leaf, float)), params)


def _total(params: PyTree, objective: _Objective, rows: PyTree, count: Array | int) -> Array:
    """The summed loss of the first `count` rows."""
    losses = objective.loss(params, rows, *objective.args)
    if jnp.ndim(losses) == 0:
        singles = jax.tree.map(lambda leaf: leaf[:, None], rows)
        losses = jax.vmap(lambda row: objective.loss(params, row, *objective.args))(singles)
    if losses.shape != (row_count(rows),):
        raise ValueError(f"The loss must return one value a row, not the shape {losses.shape}.")
    return jnp.sum(jnp.where(jnp.arange(len(losses)) < count, losses, 0))


@jax.jit
def _evaluate(
    objective: _Objective, params: PyTree, rows: PyTree, count: Array
) -> tuple[Array, PyTree]:
    return jax.value_and_grad(_total)(params, objective, rows, count)


@jax.jit
def _train(
    objective: _Objective,
    update: Partial,
    walk: _Walk,
    anchor: _Anchor | None,
    rows: PyTree,
    order: Array,
    count: Array,
) -> _Walk:
    """One step for each row of `order`, which lists a batch, until `count` rows are used."""
    size = order.shape[1]

    def step(index: Array, walk: _Walk) -> _Walk:
        batch = jax.tree.map(lambda leaf: leaf[order[index]], rows)
        # The last batch is filled with repeats. Unless corrected for, they must not count twice.
        counted = count - index * size if anchor is None else size

        def batch_loss(params: PyTree) -> Array:
            return _total(params, objective, batch, counted) / size

        loss = batch_loss if anchor is None else _corrected(batch_loss, anchor)
        value, gradient = jax.value_and_grad(loss)(walk.params)
        # Line searches and some schedules want the loss as well as its gradient.
        updates, optimizer_state = update(
            gradient, walk.optimizer_state, walk.params, value=value, grad=gradient, value_fn=loss
        )
        if anchor is not None:  # A chunk of a few rows is too noisy for a whole step.
            share = jnp.where(2 * count > size, 1.0, count / size)
            updates = jax.tree.map(lambda leaf: leaf * share.astype(leaf.dtype), updates)
        params = optax.apply_updates(walk.params, updates)
        return _Walk(params, optimizer_state, _averaged(walk, params), walk.averaged + 1)

    return jax.lax.fori_loop(0, -(-count // size), step, walk)


def _corrected(batch_loss: Callable[[PyTree], Array], anchor: _Anchor) -> Callable[[PyTree], Array]:
    """A batch's loss, tilted so that at the anchor it has all the rows' value and gradient."""
    value, gradient = jax.value_and_grad(batch_loss)(anchor.params)

    def tilt(x: Array, then: Array, own: Array, whole: Array) -> Array:
        return jnp.sum((whole - own) * (x - then))

    def loss(params: PyTree) -> Array:
        tilts = jax.tree.map(tilt, params, anchor.params, gradient, anchor.gradient)
        return batch_loss(params) + (anchor.loss - value) + sum(jax.tree.leaves(tilts))

    return loss


def _averaged(walk: _Walk, params: PyTree) -> PyTree:
    """The polynomial-decay average of Shamir and Zhang."""
    if walk.average is None:
        return None
    weight = (_AVERAGE_DECAY + 1) / (walk.averaged + _AVERAGE_DECAY + 1)
    return jax.tree.map(lambda x, y: x + weight.astype(x.dtype) * (y - x), walk.average, params)


def _norm(gradient: PyTree) -> Array:
    return jnp.linalg.norm(ravel_pytree(gradient)[0])


@jax.jit
def _begin(walk: _Walk, anchor: _Anchor, stopping: Stopping) -> State:
    """The state before the first epoch, which a start that meets the gradient rule skips."""
    untried = begin(anchor.params, anchor.loss).solution
    rule = Stopping(parameters=0.0, gradient=stopping.gradient)
    status = advance(
        untried, anchor.params, anchor.loss, rule, gradient=_norm(anchor.gradient)
    ).status
    solution = untried._replace(status=status)
    return State(solution, _Memory(walk, anchor, solution, anchor.loss))


@jax.jit
def _judge(
    state: State,
    walk: _Walk,
    reached: _Anchor,
    stopping: Stopping,
    patience: int | None,
    restart_average: bool,
) -> State:
    """Apply the stopping rules to an epoch's result."""
    _, _, best, first_loss = state.memory
    params, loss, gradient = reached
    improved = loss <= best.loss + rounding_error(best.loss)
    idle = state.solution.steps + 1 - best.steps
    stalled = False if patience is None else ~improved & (idle >= patience)
    solution = advance(
        state.solution, params, loss, stopping, gradient=_norm(gradient), stalled=stalled
    )
    exploded = loss > first_loss + _DIVERGENCE * (1 + jnp.abs(first_loss))
    status = jnp.where(exploded, Status.DIVERGED.value, solution.status)
    failed = (status == Status.DIVERGED.value) | (status == Status.STALLED.value)
    best = select(improved & ~failed, solution, best)
    solution = select(failed, best._replace(steps=solution.steps, status=status), solution)
    # With the noise dying out, earlier epochs would only hold the average back.
    walk = walk._replace(averaged=jnp.where(restart_average, 0, walk.averaged))
    return State(solution, _Memory(walk, reached, best, first_loss))
