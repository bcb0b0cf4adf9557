"""`jp.latent_regression`: the engine's regression, with every item held."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from jaxpsy.api.bank.bank import Bank, as_bank
from jaxpsy.api.bank.items import require_one_slope, tiled
from jaxpsy.api.bank.prior import warn_of_distant_prior
from jaxpsy.api.calibration.background import Background
from jaxpsy.api.calibration.conditioning import Conditioning
from jaxpsy.api.calibration.estimates import standard_errors
from jaxpsy.api.calibration.fitting import run_em
from jaxpsy.api.calibration.flags import report_convergence
from jaxpsy.api.calibration.populations import Populations
from jaxpsy.api.calibration.runaways import ends_of_bank, without_runaways, without_strays
from jaxpsy.api.calibration.single_clusters import without_single_clusters
from jaxpsy.api.calibration.specification import Specification
from jaxpsy.api.calibration.standard_errors import check_size, covariance_of
from jaxpsy.api.notes import Notes, listing
from jaxpsy.api.precision import in_float64
from jaxpsy.api.regression.formulas import require_text
from jaxpsy.api.sample.columns import option
from jaxpsy.api.sample.replicates import Replicates
from jaxpsy.api.scale.passes import Passes
from jaxpsy.api.scale.threads import one_blas_thread
from jaxpsy.api.scoring.by_group import Members, Membership
from jaxpsy.api.surveys.answers import read_answers
from jaxpsy.api.surveys.replicates import replicated_covariance
from jaxpsy.api.surveys.result import LatentRegression
from jaxpsy.api.tables import Table
from jaxpsy.api.unused import warn_unused
from jaxpsy.core.irt.centring import centred, uncentred
from jaxpsy.core.irt.connections import answers_by_item
from jaxpsy.core.irt.people import Copies, People
from jaxpsy.core.irt.populations import NormalPopulations, one_population
from jaxpsy.core.irt.problem import HELD, Problem
from jaxpsy.errors import InputError
from jaxpsy.numerics.solver import Status


@in_float64
def latent_regression(
    formula: str,
    bank: Any,
    responses: Any,
    *,
    sampling_weights: Any = None,
    cluster: Any = None,
    strata: Any = None,
    replicate_weights: Replicates | None = None,
    groups: Any = None,
    id: str | None = None,
    missing: Any = None,
    se: bool = True,
    integration: str = "auto",
    max_iterations: int = 2000,
) -> LatentRegression:
    """Regress ability itself on predictors, with a bank's items held.

    Returns a `LatentRegression`: the intercept, the slopes and the residual variance, which
    measurement error doesn't shrink, and plausible values that are conditioned on them.

    Args:
        formula: The predictors, such as "~ female + factor(school)"; "~ 1" gives a mean alone.
        bank: A bank, a calibration, or the path of a saved bank, of one trait or several.
        responses: A path, or a pandas, Polars or Dask frame, with the answers and the
            predictors. A large file is streamed.
        sampling_weights: A column name, or one number a person. Their scale changes nothing.
        cluster: Each person's sampling unit, such as a school: a column name, or their labels.
        strata: Each person's stratum. Any of these three makes the standard errors sandwiches.
        replicate_weights: A `jp.Replicates`, in place of `cluster` and `strata`.
        groups: For a bank whose items differ by group, each person's group. To compare the
            groups' means, put them in the formula too.
        id: The column that identifies people. An evident one is recognised.
        missing: Further responses that mean "not answered".
        se: Whether to work out standard errors.
        integration: For several traits: `grid`, `ep` or `auto`, as in `jp.calibrate`.
        max_iterations: The most passes over the data.

    Examples:
        >>> bank = jp.calibrate(answers := jp.datasets.lsat7()).bank
        >>> regression = jp.latent_regression("~ 1", bank, answers)
        >>> regression.population.sd.round(2), regression.plausible_values(5).shape
        (array([1.]), (1000, 5))
    """
    require_text(formula)
    notes, bank = Notes(), as_bank(bank)
    require_one_slope(bank, "A latent regression for a fixed bank")
    spec = Specification.checked("2PL", 1, None, None, max_iterations, None, integration)
    background = Background(
        None, None, formula, sampling_weights, cluster, strata, replicate_weights
    )
    membership = None if groups is None else Membership.checked(bank, groups)

    def aside(table: Table) -> list[int]:
        found = background.positions(table) + (membership.columns(table) if membership else [])
        return list(dict.fromkeys(found))

    data, _, members = read_answers(bank, responses, id, missing, aside, membership, notes)
    sample = background.read(data, notes)
    design = {"cluster": cluster, "strata": strata, "replicate_weights": replicate_weights}
    _warn_of_unused(bank, {} if se else design, groups, spec.integration, notes)
    with one_blas_thread():
        sample = without_runaways(sample, ends_of_bank(bank), bank.traits, notes)
        _note_population(bank, notes)
        while True:
            problem, passes = _stated(bank, sample.people, members)
            if se and replicate_weights is None:
                check_size(problem, passes, sample.surveyed)
            fit = run_em(centred(problem), passes, spec)
            if (fewer := without_strays(sample, fit, notes)) is None:
                break
            sample = fewer
        cov = None
        if se and replicate_weights is None:
            cov = covariance_of(fit, passes, sample.surveyed, notes)
        problem, vector, cov = uncentred(fit.problem, fit.vector, cov)
        if se and replicate_weights is not None:
            cov = replicated_covariance(fit, sample, notes)
        cov = without_single_clusters(cov, problem, passes, sample, bank.names, notes)
        loglik = fit.loglik()
    report_convergence(fit, bank.traits, notes, "regression")
    if sample.surveyed:
        notes.append("The log-likelihood ignores the survey's design, so it suits no test.")
    if fit.integrator.name == "ep":
        notes.append("The log-likelihood is approximate: it comes from expectation propagation.")
    found = Populations.of(problem, vector, standard_errors(problem, cov), sample, bank.traits)
    return LatentRegression._of(
        found,
        None if cov is None else cov.matrix,
        formula=formula,
        marginal=problem.population.marginals(found.normals)[0],
        loglik=loglik,
        df=sample.design.df,
        n_people=passes.people.rows,
        converged=fit.status == Status.CONVERGED,
        iterations=fit.iterations,
        notes=tuple(notes),
        _errors=sample.design.errors if se else "none",
        _conditioning=Conditioning(
            replace(bank, histogram=None), data, sample.people, found.normals, members
        ),
    )


def _warn_of_unused(
    bank: Bank, idle_design: dict[str, Any], groups: Any, integration: str, notes: Notes
) -> None:
    idle = {option(name): given for name, given in idle_design.items()}
    warn_unused(notes, "se=False (--no-se) asks for no standard errors", idle)
    if len(bank.traits) == 1:
        warn_unused(
            notes, "one trait always has a grid", {option("integration"): integration == "ep"}
        )
    if bank.groups is not None and not any(bank.groups.items.values()):
        reason = "no item of the bank differs by group, and only the formula compares means"
        warn_unused(notes, reason, {option("groups"): groups})


def _note_population(bank: Bank, notes: Notes) -> None:
    warn_of_distant_prior(bank, notes)
    if bank.histogram is not None:
        notes.append("The residuals are normal, so the bank's histogram isn't used.")


def _stated(bank: Bank, people: People, members: Members | None) -> tuple[Problem, Passes]:
    """The problem, in which each group has a copy of the items that differ."""
    own, copies = list(bank.items), None
    differ = (
        {item.name for some in bank.groups.items.values() for item in some} if bank.groups else ()
    )
    if differ and members is None:
        raise InputError(
            f"The bank's items {listing(sorted(differ))} differ by group. Say who is in which "
            "with groups= (--groups), or take one group's with bank.for_group(...)."
        )
    if differ and bank.groups is not None:
        freed = [k for k, name in enumerate(bank.names) if name in differ]
        column, group = [*range(len(own))], [0 if name in differ else -1 for name in bank.names]
        for at, name in list(enumerate(bank.groups.populations))[1:]:
            own += map(bank.for_group(name).items.__getitem__, freed)
            column, group = column + freed, group + [at] * len(freed)
        copies = Copies(np.array(column), np.array(group), pooled=True)
    items, values = tiled(own, bank.traits)
    grouped = people if copies is None else people._replace(group=members)
    passes = Passes(grouped, items.categories, items.trait, copies)
    given = np.bincount(items.trait, passes.total(answers_by_item), len(bank.traits))
    if silent := [trait for trait, count in zip(bank.traits, given, strict=True) if not count]:
        raise InputError(
            f"Nobody answered an item of {listing(silent)}, so there is nothing to regress. Check "
            "the columns' names, or take the other traits with bank.select(...)."
        )
    spreads = np.zeros(0) if people.covariates is None else people.covariates.std(axis=0)
    start = one_population(bank.population)._replace(
        coef=np.zeros((len(spreads), len(bank.traits))), origin=0 * spreads, unit=spreads
    )
    free, held = np.ones(len(bank.traits), bool), np.full(len(values), HELD)
    population = NormalPopulations(start, people, free, free)
    direct, divisors = np.ones(len(items), bool), np.ones(len(values))
    return Problem(items, values, held, direct, [None] * len(values), divisors, population), passes
