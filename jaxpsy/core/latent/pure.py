"""The integral as pure functions, which pass through `jit`, `vmap` and `grad`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxpsy.core.latent.integrand import Model, Posterior, Space
from jaxpsy.core.latent.parameters import Parameters, plain
from jaxpsy.core.latent.placing import Integral, Placed
from jaxpsy.numerics import quasi_newton
from jaxpsy.numerics.implicit import implicit_minimum, without_tangents
from jaxpsy.numerics.process import under_usual_rules
from jaxpsy.numerics.solver import PyTree, Solution, State, Status, Stopping, select

# The search begins again, on nodes placed at its end, so that the start leaves no trace in them.
_ROUNDS = 3


class Fitted(NamedTuple):
    """Estimates as the model sees them, their log-likelihood, BFGS's steps and a `Status`."""

    params: PyTree
    loglik: Array
    steps: Array
    status: Array

    @property
    def converged(self) -> Array:
        return self.status == Status.CONVERGED.value


@under_usual_rules
def log_evidence(
    model: Model,
    params: PyTree,
    data: PyTree,
    *,
    traits: int = 1,
    classes: int = 0,
    nodes: int | None = None,
    adaptive: bool | None = None,
) -> Array:
    """The log probability of each person's data, with their latent values integrated out.

    The nodes are placed from the data, so a trait may have any mean and any unit. A person gets NaN
    if their posterior runs off the nodes, as it does without a prior; or if `nodes` is None and
    the posterior is too narrow for the usual number. More `nodes` or `adaptive=True` mend that.

    Args:
        model: `model(params, latent, person)` is log p(one person's data, their latent values).
            Those are θ, the class's number if `traits` is 0, or the pair (θ, class).
        params: Any pytree of arrays.
        data: An array, or a pytree of them, with a row for each person.
        traits: The length of θ, which is a number if this is 1.
        classes: How many there are to sum over, or 0 for none.
        nodes: The nodes on each axis of a shared grid: by default 201, 61 and 31 for one, two and
            three traits. Or each person's number of points, 120 or so by default.
        adaptive: Whether each person gets points around their own mode in place of a shared grid.
            By default they do for more than three traits.
    """
    params = plain(params)
    integral = Integral(model, params, data, Space(traits, classes), nodes, adaptive)
    return integral.log_evidence(params, without_tangents(integral.place, params))


@under_usual_rules
def posterior(
    model: Model,
    params: PyTree,
    data: PyTree,
    *,
    traits: int = 1,
    classes: int = 0,
    nodes: int | None = None,
    adaptive: bool | None = None,
) -> Posterior:
    """Each person's posterior mean, standard deviation and class probabilities.

    The arguments are those of `log_evidence`.
    """
    params = plain(params)
    space = Space(traits, classes)
    integral = Integral(model, params, data, space, nodes, adaptive)
    return integral.posterior(params, without_tangents(integral.place, params)).shaped_for(space)


@under_usual_rules
def fit(
    model: Model,
    start: PyTree,
    data: PyTree,
    *,
    traits: int = 1,
    classes: int = 0,
    nodes: int | None = None,
    adaptive: bool | None = None,
    weights: ArrayLike | None = None,
    prior: Callable[[PyTree], Array] | None = None,
    stopping: Stopping = Stopping(max_steps=1000),
) -> Fitted:
    """Maximise the marginal likelihood by BFGS, on nodes that follow the estimates.

    The estimates are differentiated by the implicit function theorem: in the weights, in the data,
    and in whatever the model and the prior close over. The status is `DIVERGED` if anyone's log
    evidence is NaN at the end.

    Args:
        model: As in `log_evidence`, like `data`, `traits`, `classes`, `nodes` and `adaptive`.
        start: A pytree of arrays, and of `jp.param`'s constrained values.
        weights: One for each person.
        prior: A function from the parameters to their log prior. `loglik` leaves it out.
        stopping: When to stop, for the loss of an average person.
    """
    parameters = Parameters(start)
    first = jax.lax.stop_gradient(parameters.start)
    space = Space(traits, classes)
    integral = Integral(model, parameters.at(first), data, space, nodes, adaptive)
    counts = jnp.ones(integral.people) if weights is None else jnp.asarray(weights)
    if counts.shape != (integral.people,):
        raise ValueError(f"weights must have the shape ({integral.people},); got {counts.shape}.")
    objective = _Objective(integral, parameters, counts.astype(first.dtype), prior)

    searched, placed = without_tangents(lambda x: _search(objective, x, stopping), first)
    solution = implicit_minimum(lambda x: objective.loss(x, placed), lambda _: searched, first)
    params = parameters.at(solution.params)
    loglik = jnp.sum(objective.weights * integral.log_evidence(params, placed))
    status = jnp.where(jnp.isfinite(loglik), solution.status, Status.DIVERGED.value)
    return Fitted(params, loglik, solution.steps, status.astype(jnp.int32))


class _Objective(NamedTuple):
    """Minus the log posterior of the parameters, for an average person."""

    integral: Integral
    parameters: Parameters
    weights: Array
    prior: Callable[[PyTree], Array] | None

    def loss(self, free: Array, placed: Placed) -> Array:
        return self.loss_and_survey(free, placed)[0]

    def loss_and_survey(self, free: Array, placed: Placed) -> tuple[Array, Any]:
        params = self.parameters.at(free)

        def of_chunk(rows: PyTree, present: Array) -> tuple[Array, Any]:
            people, weights = rows
            each, posterior = self.integral.integrand.integrate(params, placed.rule, *people)
            survey = placed.rule.survey(jax.lax.stop_gradient(posterior), present)
            return jnp.sum(jnp.where(present, weights * each, 0)), survey

        rows = self.integral.rows, self.weights
        loglik, survey = self.integral.total(of_chunk, rows)
        log_prior = 0 if self.prior is None else self.prior(params)
        return -(loglik + log_prior) / jax.lax.stop_gradient(self.weights.sum()), survey


class _Search(NamedTuple):
    """The solver, the nodes of its solution, and those on which it is about to try a point."""

    state: State
    placed: Placed
    trying: Placed
    stale: Array  # whether the nodes must be placed at the trial first
    rounds: Array
    steps: Array


def _search(objective: _Objective, first: Array, stopping: Stopping) -> tuple[Solution, Placed]:
    unplaced = objective.integral.unplaced(objective.parameters.at(first))
    if unplaced.survey is None:
        return quasi_newton.bfgs(
            objective.loss, first, unplaced, stopping=stopping, implicit=False
        ), unplaced

    def place(free: Array, earlier: Placed) -> Placed:
        return objective.integral.place(objective.parameters.at(free), earlier)

    def step(search: _Search) -> _Search:
        state = search.state
        trial = quasi_newton.trial(state)
        trying = jax.lax.cond(search.stale, place, lambda _, kept: kept, trial, search.trying)
        evaluate = jax.value_and_grad(objective.loss_and_survey, has_aux=True)
        (loss, survey), gradient = evaluate(trial, trying)
        promising = loss < state.solution.loss
        again = ~search.stale & promising & ~trying.rule.suits(survey, trying.survey)

        outgrown = trying.rule.fails(survey, search.placed.survey) & (state.solution.steps >= 0)
        told = quasi_newton.tell(state, jnp.where(outgrown, jnp.inf, loss), gradient, stopping)
        told = select(again, state, told)
        placed = select(told.solution.steps > state.solution.steps, trying, search.placed)
        status = told.solution.status
        ended = (status == Status.CONVERGED.value) | (status == Status.STALLED.value)
        restart = ended & (search.rounds < _ROUNDS)
        restarted = quasi_newton.start_at(told.solution.params, told.memory.inverse_hessian)
        steps = search.steps + jnp.where(restart, told.solution.steps, 0)
        told = select(restart, restarted, told)
        return _Search(told, placed, placed, again | restart, search.rounds + restart, steps)

    identity = quasi_newton.Dense(jnp.eye(len(first), dtype=first.dtype))
    state = quasi_newton.start_at(first, identity)
    start = _Search(state, unplaced, unplaced, jnp.bool(True), jnp.int32(1), jnp.int32(0))
    end = jax.lax.while_loop(
        lambda search: search.state.solution.status == Status.RUNNING.value, step, start
    )
    solution = end.state.solution
    return solution._replace(steps=end.steps + solution.steps), end.placed
