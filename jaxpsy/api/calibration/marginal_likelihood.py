"""`jp.calibrate`: from a table of responses to a bank."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxpsy.api.bank.items import Model, family
from jaxpsy.api.calibration.dimensions import assign_traits
from jaxpsy.api.calibration.estimates import bank_from, population_errors
from jaxpsy.api.calibration.flags import flag_items, report_convergence, sd_limits
from jaxpsy.api.calibration.result import Calibration
from jaxpsy.api.calibration.setup import build_problem, tiled_items, traits_of, usable_items
from jaxpsy.api.calibration.specification import Specification
from jaxpsy.api.calibration.standard_errors import check_size, covariance_of
from jaxpsy.api.notes import Notes, refusing
from jaxpsy.api.precision import in_float64
from jaxpsy.api.progress import progress
from jaxpsy.api.responses import responses_for_calibration
from jaxpsy.api.responses.doubts import warn_of_sampling_weights
from jaxpsy.api.scale.passes import Passes
from jaxpsy.api.scale.threads import one_blas_thread
from jaxpsy.core.irt.em import Ascent, Options
from jaxpsy.core.irt.integration.choice import axes_of
from jaxpsy.core.irt.nodes import GridTooLarge
from jaxpsy.core.irt.people import People
from jaxpsy.core.irt.priors import Prior
from jaxpsy.core.irt.problem import Problem
from jaxpsy.errors import InputError
from jaxpsy.numerics.solver import Status

_APPROXIMATIONS = {
    "loglik": "The log-likelihood is approximate, as are AIC and BIC: it comes from expectation "
    "propagation.",
    "se": "The standard errors are approximate: they use expectation propagation's posterior.",
}


@in_float64
def calibrate(
    responses: Any,
    model: Model | Mapping[str, Model] = "2PL",
    *,
    D: float = 1.0,
    id: str | None = None,
    items: Sequence[str] | None = None,
    answer_key: Any = None,
    missing: Any = None,
    codes: Any = None,
    weights: Any = None,
    priors: Mapping[str, Prior] | None = None,
    fixed: Any = None,
    dimensions: Mapping[str, Sequence[Any]] | None = None,
    se: bool = True,
    integration: str = "auto",
    max_iterations: int = 2000,
    tolerance: float | None = None,
    precision: str = "auto",
) -> Calibration:
    """Estimate item parameters by marginal maximum likelihood.

    Args:
        responses: A path, a pandas, Polars or Dask frame, or an array, with one row a person.
            A large file is streamed.
        model: Rasch (a = 1, variance free), 1PL (one slope), 2PL, 3PL, 4PL, GRM, GPCM, PCM,
            RSM, NRM, an `ItemModel`, or a dict of these by item.
        D: The constant in the logit D·a·(θ − b).
        id: The column that identifies people. An evident one is recognised.
        items: The columns to calibrate; by default all but the id and the weights.
        answer_key: The right choice for each item, where responses are raw choices.
        missing: Further responses that mean "not answered".
        codes: The responses that mean the categories, lowest first: one list, or a dict by item.
        weights: A column name, or one number a person. They count as frequencies.
        priors: By parameter name, as in `{"c": jp.LogitNormal(-1.4, 0.5)}`. That is the default
            for 3PL and 4PL items, whose u has LogitNormal(2.9, 0.7).
            A dict replaces it, so `{}` means no priors.
        fixed: A bank, or its path, whose items are held. The population's mean and variance
            are then estimated.
        dimensions: Each trait's items, as in `{"verbal": ["v1", "v2"], "maths": ["m1", "m2"]}`.
            Every item measures one trait, and the traits' correlations are estimated too.
        se: Whether to work out standard errors and the parameters' covariance.
        integration: For several traits: `grid` is exact, `ep` (expectation propagation) suits
            any number, and `auto` takes the grid while it is small. One trait has a grid.
        max_iterations: The most passes over the data.
        tolerance: The relative change in parameters at which to stop: by default 1e-7, or 1e-5
            from two million responses on. Several traits take 1e-6 on a grid, and else 1e-5.
        precision: Of the passes over the data, for one trait: float64, float32, or `auto`, which
            from two million responses on makes all but EM's last passes in float32.
    """
    notes = Notes()
    spec = Specification.checked(
        model, D, priors, fixed, max_iterations, tolerance, integration, precision
    )
    data = responses_for_calibration(
        responses,
        id=id,
        items=items,
        answer_key=answer_key,
        missing=missing,
        codes=codes,
        weights=weights,
        known=spec.known_codings(),
        binary=spec.is_binary,
        family_of=lambda name: family(spec.model_of(name)),
        notes=notes,
    )
    warn_of_sampling_weights(data.weights, data.codings, notes)
    trait_of = assign_traits(dimensions, data.items, spec.fixed)
    data, set_aside = usable_items(data, spec, notes)
    traits = traits_of(data, trait_of)
    tiled = tiled_items(data, spec, [traits.index(trait_of[name]) for name in data.items])
    with one_blas_thread():
        passes = Passes(People(data.values, data.weights), tiled.categories, axes_of(tiled))
        problem = build_problem(data, tiled, passes, spec, notes)
        if se:
            check_size(problem, passes)
        fit = run_em(problem, passes, spec)
        cov, loglik = covariance_of(fit, passes, notes) if se else None, fit.loglik()
    report_convergence(fit, traits, notes)
    bank = bank_from(problem, fit.vector, cov, data, spec, traits)
    flags = flag_items(bank, spec, notes)
    rule = fit.integrator.name
    approximate = ("loglik",) * (rule == "ep") + ("se",) * (cov is not None and len(traits) > 1)
    notes.extend(_APPROXIMATIONS[name] for name in approximate)
    population_se, correlation_se = population_errors(problem, cov, traits)
    return Calibration(
        bank=bank,
        loglik=loglik,
        converged=fit.status == Status.CONVERGED,
        iterations=fit.iterations,
        history=tuple(fit.history),
        n_people=passes.answered,
        n_parameters=int(problem.unknowns.max()) + 1,
        population_se=population_se,
        correlation_se=correlation_se,
        integration=rule,
        approximate=approximate,
        flags=flags,
        set_aside=set_aside,
        notes=tuple(notes),
    )


def run_em(problem: Problem, passes: Passes, spec: Specification) -> Ascent:
    """EM to its end, in float32 at first where that pays."""
    several = len(problem.population.free_means) > 1
    if several and spec.precision == "float32":
        raise InputError("Several traits are calibrated in float64. Leave out precision=.")
    dtypes = (np.float64, np.float64) if several else spec.dtypes(passes.large)
    options = Options(
        spec.max_iterations, spec.tolerance, spec.integration, dtypes, sd_limits(problem)
    )
    with progress("Calibrating: pass") as done, refusing(GridTooLarge):
        fit = Ascent(problem, passes, options, done).run()
    if not fit.history:
        raise InputError(
            "The likelihood isn't finite at the start values. Check that each prior allows "
            "every value of its parameter, and that a custom model returns finite numbers."
        )
    return fit
