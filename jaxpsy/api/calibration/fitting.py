"""From coded responses to a `Calibration`: chunk, state the problem, fit, and name the results."""

import dataclasses
from collections.abc import Mapping

import numpy as np

from jaxpsy.api.bank.prior import note_moved_prior
from jaxpsy.api.calibration import design, runaways
from jaxpsy.api.calibration.background import Sample
from jaxpsy.api.calibration.conditioning import Conditioning
from jaxpsy.api.calibration.constraints import warn_of_ties_across_traits
from jaxpsy.api.calibration.drift import drift_of
from jaxpsy.api.calibration.estimates import bank_from, standard_errors
from jaxpsy.api.calibration.fixed_groups import (
    differing_anchors,
    held_items,
    with_anchor_copies,
    with_held_values,
)
from jaxpsy.api.calibration.flags import (
    flag_items,
    report_convergence,
    report_population,
    sd_limits,
)
from jaxpsy.api.calibration.origin import Origin, checksum, phases
from jaxpsy.api.calibration.populations import Populations
from jaxpsy.api.calibration.reliability import answers_taken
from jaxpsy.api.calibration.result import Calibration
from jaxpsy.api.calibration.setup import build_problem, tiled_items
from jaxpsy.api.calibration.single_clusters import without_single_clusters
from jaxpsy.api.calibration.specification import Specification
from jaxpsy.api.calibration.standard_errors import check_size, covariance_of
from jaxpsy.api.calibration.structure import Structure
from jaxpsy.api.calibration.testlets import testlet_errors
from jaxpsy.api.notes import Notes, refusing
from jaxpsy.api.progress import progress
from jaxpsy.api.responses import Responses
from jaxpsy.api.scale.passes import Passes
from jaxpsy.api.scale.threads import one_blas_thread
from jaxpsy.core.irt.centring import centred, uncentred
from jaxpsy.core.irt.connections import counts_by_group
from jaxpsy.core.irt.em import Ascent, Options
from jaxpsy.core.irt.expectations import Expectations
from jaxpsy.core.irt.histogram import Histogram
from jaxpsy.core.irt.integration.choice import axes_of
from jaxpsy.core.irt.nodes import GridTooLarge, node_count
from jaxpsy.core.irt.people import Copies
from jaxpsy.core.irt.problem import Problem
from jaxpsy.errors import InputError
from jaxpsy.numerics.solver import Status

_ROUGH = 1e-3
_SOURCES = {"ep": "expectation propagation", "sobol": "quasi-random points"}


def fit_items(
    data: Responses,
    spec: Specification,
    structure: Structure,
    sample: Sample,
    set_aside: Mapping[str, str],
    notes: Notes,
) -> Calibration:
    """Calibrate items that are all usable."""
    given = data, spec, structure
    with one_blas_thread():
        sample = runaways.before_calibration(sample, data, spec, structure, notes)
        data, structure, passes, copies = _chunked(data, spec, structure, sample, notes)
        problem = build_problem(data, structure, passes, spec, notes)
        held = held_items(data, spec, copies, sample.groups)
        if copies is not None:
            problem = with_held_values(problem, held, copies)
        if spec.equal:
            warn_of_ties_across_traits(problem, structure.traits, notes)
        if spec.se:
            check_size(problem, passes, sample.surveyed)
        fit = _converged(problem, passes, spec)
        if (fewer := runaways.without_strays(sample, fit, notes)) is not None:
            return fit_items(*given, fewer, set_aside, notes)
        loglik = fit.loglik()
        cov = covariance_of(fit, passes, sample.surveyed, notes) if spec.se else None
        drift = None
        if spec.fixed is not None:
            survey = passes.people if sample.surveyed else None
            drift = drift_of(fit, data.items, spec.fixed, survey, notes)
    report_convergence(fit, structure.traits, notes)
    report_population(fit, sample.groups, notes)
    problem, vector, cov = uncentred(fit.problem, fit.vector, cov)
    cov = without_single_clusters(cov, problem, passes, sample, data.items, notes)
    bank = bank_from(problem, vector, cov, data, spec, structure, sample.groups, copies, held)
    bank = runaways.with_every_group(bank, sample)
    if spec.fixed is not None:
        note_moved_prior(spec.fixed, bank.population, bank.traits[0], notes)
    flags = flag_items(bank, spec, structure.kind, passes, sample.surveyed, notes)
    rule = fit.integrator.name
    approximate = ("loglik",) * (rule in _SOURCES)
    if approximate:
        notes.append(
            f"The log-likelihood is approximate, as are AIC and BIC: it comes from "
            f"{_SOURCES[rule]}."
        )
    if cov is not None and len(structure.traits) > 1 and problem.items.simple:
        approximate += ("se",)
        notes.append(
            "The standard errors are approximate: they use expectation propagation's posterior."
        )
    if sample.surveyed:
        approximate += ("survey",)
        notes.append(
            "The standard errors follow the survey's design. The log-likelihood doesn't, so AIC, "
            "BIC and likelihood-ratio tests aren't valid."
        )
    errors = standard_errors(problem, cov)
    populations = Populations.of(problem, vector, errors, sample, structure.traits)
    population_se, correlation_se = populations.reference_errors(
        cov is not None and structure.apart is not None
    )
    population_se |= testlet_errors(bank, problem, errors, structure, notes)
    people, conditioning = sample.people, None
    if sample.groups or sample.recipe is not None:
        conditioning = Conditioning(bank, data, people, populations.normals, people.group)
    return Calibration(
        bank=bank,
        loglik=loglik,
        converged=fit.status == Status.CONVERGED,
        iterations=fit.iterations,
        history=tuple(fit.history),
        n_people=passes.answered,
        n_parameters=problem.n_parameters,
        population_se=population_se,
        correlation_se=correlation_se,
        integration=rule,
        approximate=approximate,
        flags=flags,
        set_aside=set_aside,
        notes=tuple(notes),
        _populations=populations,
        _origin=Origin.of(
            problem,
            len(bank),
            passes.total(checksum, phases(data.items)),
            sample.terms,
            sample.design,
        ),
        _conditioning=conditioning,
        _taken=answers_taken(passes),
        _drift=drift,
    )


def _chunked(
    data: Responses, spec: Specification, structure: Structure, sample: Sample, notes: Notes
) -> tuple[Responses, Structure, Passes, Copies | None]:
    """Passes over the people, with a copy for each group of the items that differ."""

    def passes_over(copies: Copies | None = None) -> Passes:
        items = tiled_items(data, spec, structure)
        axes = axes_of(items, structure.population_traits < len(structure.traits))
        return Passes(sample.people, items.categories, axes, copies, data.counts)

    passes, groups = passes_over(), sample.groups
    freed = list(dict.fromkeys(design.positions_of(spec.differ, data.items, "differ= (--differ)")))
    if freed and len(groups) < 2:
        raise InputError("differ= (--differ) needs groups= (--groups), with two groups or more.")
    held = differing_anchors(data, spec.fixed, groups, notes)
    if groups and (freed or held or not passes.layout.complete):
        counts = passes.total(counts_by_group, len(groups))
        anchors = np.array([spec.held(name) is not None for name in data.items])
        traits = np.array([own[0] for own in structure.of_item])
        design.require_common_items(counts, freed, anchors, traits, groups)
    parts = design.warn_if_disconnected(data, passes, notes)
    structure = dataclasses.replace(structure, apart=design.apart(parts, structure))
    if structure.apart is not None:
        notes.append("The correlations between the separate parts' traits are held at 0.")
    copies = None
    if freed:
        data, copies = design.with_copies(data, counts, freed, groups, spec, notes)
    if held:
        data, copies = with_anchor_copies(data, copies, held, counts)
    if copies is None:
        return data, structure, passes, None
    structure = dataclasses.replace(
        structure, of_item=[structure.of_item[k] for k in copies.column]
    )
    return data, structure, passes_over(copies), copies


def _converged(problem: Problem, passes: Passes, spec: Specification) -> Ascent:
    """EM to its end, for a histogram after a rough fit of a normal population."""
    population, covariates, earlier = problem.population, passes.people.covariates, 0
    if spec.shape == "histogram":
        if population.start.means.size > 1 or covariates is not None or not problem.items.simple:
            raise InputError(
                'shape="histogram" (--shape histogram) is for one trait and one population. Leave '
                "out groups, predictors and further traits, or use the normal shape."
            )
        rough = run_em(problem, passes, dataclasses.replace(spec, tolerance=_ROUGH))
        (values, normals), (nodes,) = problem.unpack(rough.vector), rough.integrator.points[0]
        # A skewed population may make the items steeper.
        nodes = np.linspace(nodes[0], nodes[-1], node_count(1.25 * len(nodes)))
        (normal,), free = (
            population.marginals(normals),
            (population.free_means, population.free_variances),
        )
        histogram = Histogram(nodes, normal, passes.answered, *free)
        problem, earlier = problem.restarted(values, histogram), rough.iterations
    else:
        problem = centred(problem)
    return run_em(problem, passes, spec, min(earlier, spec.max_iterations - 1))


def run_em(problem: Problem, passes: Passes, spec: Specification, earlier: int = 0) -> Ascent:
    """In float32 at first where that pays. `earlier` passes count towards the limit."""
    several = len(problem.population.free_means) > 1
    if several and spec.precision == "float32":
        raise InputError(
            "Several traits are calibrated in float64. "
            "Leave out calibrate's precision= (--precision)."
        )
    if not problem.items.simple and spec.integration == "ep":
        raise InputError(
            "Expectation propagation needs one trait an item. "
            "Leave out calibrate's integration= (--integration)."
        )
    dtypes = (np.float64, np.float64) if several else spec.dtypes(passes.large)
    options = Options(
        spec.max_iterations, spec.tolerance, spec.integration, dtypes, sd_limits(problem)
    )
    with progress("Calibrating: pass") as done, refusing(GridTooLarge):
        fit = Ascent(Expectations(problem, passes), options, done)
        fit.iterations = earlier
        fit.run()
    if not fit.history:
        raise InputError(
            "The likelihood isn't finite at the start values. Check that each prior allows "
            "every value of its parameter, and that a custom model returns finite numbers."
        )
    return fit
