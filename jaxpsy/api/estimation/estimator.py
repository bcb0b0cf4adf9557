"""`jp.estimate`: estimates, standard errors and scores from a model of one person."""

from __future__ import annotations

import numbers
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from jaxpsy.api.estimation import checks, limits
from jaxpsy.api.estimation.ascent import MOST_DENSE, Objective, Summit
from jaxpsy.api.estimation.findings import Findings, compare_starts
from jaxpsy.api.estimation.integral import Integral, Sample
from jaxpsy.api.estimation.model import Density, Program, Unknowns, trace_model, trace_prior
from jaxpsy.api.estimation.people import People, read_design, read_people
from jaxpsy.api.estimation.result import Estimate
from jaxpsy.api.estimation.scores import FittedModel
from jaxpsy.api.estimation.search import Examiner, Outcome, Solver, begun, scattered
from jaxpsy.api.notes import Notes, counted, listing
from jaxpsy.api.precision import in_float64
from jaxpsy.api.progress import progress
from jaxpsy.api.sample.design import SampleDesign
from jaxpsy.api.scale.threads import one_blas_thread
from jaxpsy.api.unused import refuse_unused
from jaxpsy.core.latent.integrand import Model, Space
from jaxpsy.core.latent.own_points import MOST_TRAITS
from jaxpsy.errors import ConvergenceWarning, InputError
from jaxpsy.numerics.solver import PyTree, Status

_MOST_ERRORS = 2 * MOST_DENSE
_TIE = 1e-4  # a later start must be this much higher to replace an earlier one


@in_float64
def estimate(
    model: Model,
    start: PyTree,
    data: Any,
    *,
    traits: int = 1,
    classes: int = 0,
    prior: Callable[[PyTree], Any] | None = None,
    weights: Any = None,
    sampling_weights: Any = None,
    cluster: Any = None,
    strata: Any = None,
    starts: int = 1,
    seed: int = 0,
    se: bool = True,
    optimizer: Any = None,
    batch_size: int | None = None,
    max_steps: int | None = None,
    id: str | None = None,
) -> Estimate:
    """Fit any latent-variable model, written as a JAX function of one person.

    It maximises the marginal likelihood: each person's latent values are integrated out, on nodes
    that follow their posteriors, and autodiff gives the gradient and the observed information. Up
    to three traits share a grid. With more, each person gets points around their own mode, and the
    result gives the integral's error. Classes are summed exactly.

    Args:
        model: `model(params, latent, person)` is log p(one person's data, their latent values), so
            it includes those values' prior. They are θ, which is a number for one trait and else a
            vector; the class's number if `traits` is 0; or the pair (θ, class).
        start: Any pytree of arrays, such as a dict. `jp.param` gives a value a constraint.
        data: An array, a frame or a path, or a dict of them, with a row for each person. The model
            gets one row of each, as arrays.
        traits: The length of θ, from 0 to 20.
        classes: How many classes there are, or 0 for none.
        prior: A function from the parameters to their log prior. The estimate is then its mode on
            the scale that the model sees.
        weights: How many people each row stands for. Like the next three, it is a column's name,
            a key of the dict, or a value for each person.
        sampling_weights: A survey's weights. Like the next two, they give sandwich errors.
        cluster: Each person's cluster, such as their school.
        strata: Each person's stratum.
        starts: How many to try. The first is `start`, and the others are scattered around it.
        seed: For those starts, and for the order of mini-batches. With neither, it is refused.
        se: Whether to work out standard errors, which also shows what isn't identified.
        optimizer: Any of optax's, in place of BFGS.
        batch_size: The people in each of its steps. Given alone, it takes `optax.amsgrad(0.02)`.
        max_steps: The most steps of BFGS, 2,000 by default; or the most epochs.
        id: The column that names the people, which the model doesn't get.

    Raises:
        InputError: The model can't be traced, has no prior for θ, or isn't finite at the start.

    Warns:
        ConvergenceWarning: The fit didn't converge, its starts disagree, or a parameter is unused,
            isn't identified, ran away or ended on a bound.

    Examples:
        >>> def rasch(p, theta, y):
        ...     return jp.logp.normal(theta, 0, p["sd"]) + jp.logp.bernoulli(y, theta - p["b"])
        >>> start = {"b": [0.0] * 5, "sd": jp.param.positive(1.0)}
        >>> round(jp.estimate(rasch, start, jp.datasets.lsat7()).loglik, 1)
        -2664.9
    """
    notes = Notes()
    space = _checked_space(traits, classes)
    solver = _checked_solver(optimizer, batch_size, max_steps, seed)
    starts = _whole("starts", starts, 1)
    if starts == 1 and optimizer is None and batch_size is None:
        refuse_unused("BFGS from one start draws nothing at random", {"seed=": solver.seed != 0})
    sampled = {
        "weights": weights,
        "sampling_weights": sampling_weights,
        "cluster": cluster,
        "strata": strata,
    }
    people = read_people(data, notes, id, [x for x in sampled.values() if isinstance(x, str)])
    design = read_design(people, sampled, notes)
    unknowns = Unknowns(start)
    density = trace_model(model, unknowns, people, space)
    log_prior = None if prior is None else trace_prior(prior, unknowns)
    se = _wants_errors(se, design, unknowns, notes)

    with one_blas_thread(), progress(f"Estimating: {solver.step}") as done:
        first, unused = _checked_start(density, log_prior, unknowns, people, design, se, notes)
        random = np.random.default_rng(solver.seed)
        best = solver.run(first, done)
        values = [best.value]
        for _ in range(starts - 1):
            summit = solver.run(scattered(first, unused, random), done)
            values.append(summit.value)
            if summit.status != Status.DIVERGED and not summit.value < best.value + _TIE:
                best = summit
        examiner = Examiner(
            solver, done, unknowns.start, unknowns.bounded, unused, design if se else None
        )
        outcome = examiner.finish(best)
    if starts > 1:
        values = [outcome.summit.value if value == best.value else value for value in values]
        compare_starts(values, outcome.accuracy.error, notes)
    findings = Findings(outcome, unknowns, unused, solver, notes)
    if se and outcome.uncertainty is None and findings.converged:
        notes.warn(
            "The model has no second derivative at the estimates, so there are no standard errors. "
            "Keep NaN out of both branches of a jnp.where, and smooth any sqrt or abs at 0.",
            ConvergenceWarning,
        )
    rule = outcome.summit.objective.integral.rule
    fitted = FittedModel(model, density, unknowns, outcome.summit.free, rule, people)
    return _result(fitted, outcome, findings, design, solver, int(unused.sum()), notes)


def _checked_start(
    density: Density,
    prior: Program | None,
    unknowns: Unknowns,
    people: People,
    design: SampleDesign,
    se: bool,
    notes: Notes,
) -> tuple[Summit, np.ndarray]:
    """Where the first climb begins, and which free numbers the model ignores."""
    free = unknowns.start
    # A fault may vanish at round values, as a forgotten log(sd) does at 1.
    nearby = free + np.random.default_rng(0).uniform(0.05, 0.2, len(free))
    checks.check_prior(density, nearby, people, notes)
    checks.check_indices(density, free, people, notes)
    integral = Integral.of(density, Sample(people.arrays, design.weighing()), order=1 + se).placed(
        free
    )
    objective = Objective(integral, prior)
    height = objective.at(free)
    if not (np.isfinite(height.value) and height.value > checks.IMPOSSIBLE):
        checks.require_finite(integral, free, integral.look(free)[0], people, "at the start")
        raise InputError(f"The prior is {height.value} at the start. Start where it is finite.")
    if not np.isfinite(height.gradient).all():
        touched = abs(unknowns.entries(free)[1]) @ ~np.isfinite(height.gradient) > 0
        raise InputError(
            f"The gradient in {listing(unknowns.names[touched])} isn't finite at the start, though "
            "the model is. Move the start off any boundary, work in logarithms, and keep NaN and "
            "infinity out of both branches of a jnp.where."
        )
    return begun(objective, free, height.value), limits.unused(objective, height.gradient, nearby)


def _result(
    fitted: FittedModel,
    outcome: Outcome,
    findings: Findings,
    design: SampleDesign,
    solver: Solver,
    unused: int,
    notes: Notes,
) -> Estimate:
    unknowns = fitted.unknowns
    summit = outcome.summit
    uncertainty = outcome.uncertainty if findings.has_errors else None
    listed = unknowns.listed
    index = pd.Index(unknowns.names[listed], name="term")
    se = np.where(abs(findings.jacobian).sum(axis=1) == 0, 0, np.nan)
    cov = np.broadcast_to(np.nan, (len(index), len(index)))
    if uncertainty is not None:
        whole = uncertainty.carried(findings.jacobian, findings.unknown)
        se = np.sqrt(whole.diagonal().clip(0))
        cov = whole[np.ix_(listed, listed)]
    flat = 0 if uncertainty is None else uncertainty.flat.shape[1]
    people = float(design.weighing().sum())
    integral = summit.objective.integral
    facts = {
        "People": round(people) if np.isclose(people, round(people)) else people,
        "Latent": _latent(fitted.density.space),
        "Integral": integral.description,
        "Solver": f"{solver.name}, {counted(summit.steps, solver.step)}",
        "Converged": findings.converged,
        "Standard errors": "none" if uncertainty is None else design.errors,
    }
    if not (integral.rule.shared and outcome.accuracy.good):
        facts["Integral"] = f"{integral.description}, with an error of {outcome.accuracy.error:.2g}"
    return Estimate(
        coef=pd.Series(findings.entries[listed], index, name="coef"),
        cov=pd.DataFrame(cov, index, index, copy=False),
        df=np.inf if design.cluster is None else float(design.df),
        params=unknowns.like_start(findings.entries),
        params_se=unknowns.like_start(se),
        loglik=float(outcome.accuracy.loglik),
        integration_error=outcome.accuracy.error,
        n_parameters=len(summit.free) - unused - flat,
        n_people=people,
        converged=findings.converged,
        iterations=summit.steps,
        notes=tuple(notes),
        _fitted=fitted,
        _design=design,
        _has_prior=summit.objective.prior is not None,
        _uncertainty=uncertainty,
        _unknown=findings.unknown,
        _facts=facts,
    )


def _latent(space: Space) -> str:
    parts = [counted(space.traits, "trait")] * bool(space.traits)
    return " and ".join(parts + [counted(space.classes, "class", "classes")] * bool(space.classes))


def _wants_errors(se: bool, design: SampleDesign, unknowns: Unknowns, notes: Notes) -> bool:
    if not isinstance(se, bool | np.bool_):
        raise InputError(f"se must be True or False; got {se!r}. cluster= gives sandwich errors.")
    if not se and not (design.cluster is None and design.stratum is None):
        notes.warn(
            "cluster= and strata= change only the standard errors, and se=False asks for none."
        )
    if se and len(unknowns.start) > _MOST_ERRORS:
        notes.warn(
            f"Standard errors are limited to {_MOST_ERRORS:,} parameters, and there are "
            f"{len(unknowns.start):,}, so there are none. Pass se=False."
        )
        return False
    return bool(se)


def _checked_space(traits: int, classes: int) -> Space:
    space = Space(_whole("traits", traits, 0, MOST_TRAITS), _whole("classes", classes, 0))
    if not any(space):
        raise InputError(
            "With traits=0 a model needs classes=. For a model without latent values, use "
            "jp.maximize."
        )
    return space


def _checked_solver(
    optimizer: Any, batch_size: int | None, max_steps: int | None, seed: int
) -> Solver:
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise InputError(
            f"optimizer must be one of optax's, as optax.adam(0.01); got {optimizer!r}."
        )
    batch_size = None if batch_size is None else _whole("batch_size", batch_size, 1)
    max_steps = None if max_steps is None else _whole("max_steps", max_steps, 1)
    return Solver(optimizer, batch_size, max_steps, _whole("seed", seed, 0))


def _whole(name: str, value: Any, lowest: int, highest: float = np.inf) -> int:
    if (
        isinstance(value, bool)
        or not isinstance(value, numbers.Integral)
        or not lowest <= int(value) <= highest
    ):
        reach = f"from {lowest} to {highest}" if np.isfinite(highest) else f"of at least {lowest}"
        raise InputError(f"{name} must be a whole number {reach}; got {value!r}.")
    return int(value)
