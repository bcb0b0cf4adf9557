"""`jp.link`: from two banks to the line between their scales."""

import copy
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from jaxpsy.api.bank.bank import as_bank
from jaxpsy.api.bank.curves import require_one_trait
from jaxpsy.api.linking.anchors import match_anchors
from jaxpsy.api.linking.criterion import METHODS, Criterion, ability_rules, as_method, mean_and_sd
from jaxpsy.api.linking.delta_method import Selection
from jaxpsy.api.linking.diagnostics import FEWEST_ANCHORS, purified
from jaxpsy.api.linking.problem import Fit, Problem, difficulties
from jaxpsy.api.linking.result import Link
from jaxpsy.api.notes import Notes, counted, listing
from jaxpsy.core.population import Population
from jaxpsy.errors import ConvergenceWarning, InputError

_REACH_IN_SDS = 4


def link(
    new: Any,
    old: Any,
    method: str = "stocking-lord",
    *,
    anchors: Sequence[str] | Mapping[str, str] | None = None,
    exclude: Sequence[str] | None = None,
    population: Population | None = None,
    nodes: int = 30,
    points: Any = None,
    weights: Any = None,
    symmetric: bool = False,
    equal_slopes: bool | None = None,
    purify: bool = False,
    drift_limit: float = 0.05,
) -> Link:
    """Find the A and B that put a new bank on an old bank's scale: θ_old = A·θ_new + B.

    Args:
        new: A bank, a calibration, or the path or frame of a bank.
        old: The same for the bank whose scale is kept.
        method: stocking-lord, haebara, mean-sigma or mean-mean.
        anchors: The common items: their names, or `{new name: old name}`. By default, every name
            that both banks have.
        exclude: Anchors to leave out, by their names in the new bank.
        population: What weights the abilities, on the old scale; by default the old bank's.
        nodes: The number of Gauss-Hermite nodes.
        points: Abilities of your own on the old scale, in place of a population's nodes.
        weights: Those points' weights; equal by default.
        symmetric: Add the distance on the new scale, over the new bank's population or the same
            points, so that linking the other way gives the inverse. Moments always do.
        equal_slopes: Hold A where the anchors' mean slopes agree, and estimate only B. By
            default, where all anchors are Rasch items in both banks.
        purify: Drop drifting anchors one at a time, the worst first.
        drift_limit: The root mean square gap between an anchor's two curves, as a share of its
            top score, above which it may count as drifting.
    """
    new, old, method, notes = as_bank(new), as_bank(old), as_method(method), Notes()
    # Two banks are two calibrations, each with errors of its own.
    old = copy.copy(old) if old is new else old
    for bank in (new, old):
        require_one_trait(bank, "Linking")
    if not (isinstance(drift_limit, Real) and 0 <= drift_limit < 1):
        raise InputError(f"drift_limit must be at least 0 and below 1, not {drift_limit!r}.")
    rules = ability_rules(new, old, population, nodes, points, weights)
    pairs = match_anchors(new, old, anchors, exclude, notes)
    if equal_slopes is None and all(item.model == "Rasch" for pair in pairs for item in pair):
        equal_slopes = True
        notes.append(
            "The Rasch model fixes the unit of both scales, so only B was estimated. To estimate "
            "A too, give equal_slopes=False (--no-equal-slopes)."
        )
    problem = Problem(
        Selection(new, [pair.new for pair in pairs]),
        Selection(old, [pair.old for pair in pairs]),
        Criterion(method, bool(symmetric), bool(equal_slopes)),
        rules,
    )
    fit = problem.solve(np.ones(len(pairs), bool))
    fit, dropped = purified(problem, fit, drift_limit, notes) if purify else (fit, {})
    _report_doubts(problem, fit, notes)
    _report_covariances(problem, notes)
    return Link(
        A=float(fit.constants[0]),
        B=float(fit.constants[1]),
        method=method,
        converged=fit.converged,
        loss=fit.loss,
        dropped=dropped,
        notes=tuple(notes),
        _influences=fit.influences,
        _problem=problem,
        _fit=fit,
        _drift_limit=drift_limit,
    )


def _report_doubts(problem: Problem, fit: Fit, notes: Notes) -> None:
    if not fit.converged:
        notes.warn(
            f"{METHODS[problem.criterion.method]} stopped after {counted(fit.steps, 'step')} "
            "without converging, so A and B can't be trusted. Look for anchors whose curves are "
            "flat, or far apart, where the population lies.",
            ConvergenceWarning,
        )
    if len(problem.pairs) < FEWEST_ANCHORS:
        notes.warn(
            f"The link rests on {listing(pair.name for pair in problem.pairs)} alone. With fewer "
            f"than {FEWEST_ANCHORS} anchors, drift can't be told from a change of scale."
        )
    mean, sd = mean_and_sd(problem.rules.old)
    b = np.concatenate([difficulties(item) for item in problem.old.items])
    if (
        b.size
        and np.abs(b - mean).min() > _REACH_IN_SDS * sd
        and not problem.criterion.uses_moments
    ):
        notes.warn(
            f"The curves were compared at abilities of mean {mean:.2f} and sd {sd:.2f}, far from "
            f"the old anchors' difficulties of {b.min():.2f} to {b.max():.2f}. Give a population "
            "or points on the old bank's scale."
        )


def _report_covariances(problem: Problem, notes: Notes) -> None:
    sides = {"new": problem.new, "old": problem.old}
    lacking = [side for side, anchors in sides.items() if not anchors.has_covariance]
    remedy = "A calibration has one, and keeps it when saved as .json."
    if len(lacking) == 2:
        notes.append(
            "A and B have no standard errors, because neither bank has a covariance of its "
            f"anchors' parameters. {remedy}"
        )
    elif lacking:
        notes.warn(
            f"The {lacking[0]} bank has no covariance of its anchors' parameters, so the standard "
            f"errors of A and B treat them as exact, and are too small. {remedy}"
        )
