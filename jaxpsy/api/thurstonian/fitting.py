"""Fit a Thurstonian IRT model by ULSMV."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
from numpy.linalg import norm

from jaxpsy.api.notes import Notes, counted, suggestion
from jaxpsy.api.precision import in_float64
from jaxpsy.api.tables import as_table
from jaxpsy.api.thurstonian import estimation, indicators, inference, invariance, remarks
from jaxpsy.api.thurstonian.columns import Coding, require_count
from jaxpsy.api.thurstonian.design import Design, read_design, weaknesses
from jaxpsy.api.thurstonian.estimation import Estimates
from jaxpsy.api.thurstonian.groups import Groups, members, require_column
from jaxpsy.api.thurstonian.inference import StandardErrors
from jaxpsy.api.thurstonian.likert import Likert, LikertItems, read_for_fit
from jaxpsy.api.thurstonian.model import Model
from jaxpsy.api.thurstonian.model_tables import Parameters
from jaxpsy.api.thurstonian.responses import read_responses
from jaxpsy.api.thurstonian.summaries import Summary
from jaxpsy.api.thurstonian.tangent import Parts, linearise
from jaxpsy.api.thurstonian.variables import Variables
from jaxpsy.core.thurstonian.model import Factors
from jaxpsy.core.thurstonian.ratings import Ratings
from jaxpsy.errors import InputError


@in_float64
def fit(
    responses: Any,
    design: Any,
    format: str = "most-least",
    *,
    id: str | None = None,
    se: bool = True,
    rank_one: str = "most",
    missing: Any = None,
    ignore: Any = None,
    fixed_loadings: Mapping[str, float] | None = None,
    starts: int = 8,
    max_iterations: int = 5000,
    seed: int = 0,
    likert: Any = None,
    likert_design: Any = None,
    groups: Any = None,
    reference: Any = None,
) -> Model:
    """Fit a Thurstonian IRT model to forced-choice responses by ULSMV.

    Args:
        responses: A path, frame or array with a row for each person. Cells may be blank.
        design: A path or frame with the columns block, item, trait and keyed (1 or -1). An item
            that appears in several blocks is one statement.
        format: What the columns of `responses` hold. With "most-least", `<block>_most` and
            `<block>_least` give an item's position in its block, from 1, or its name. With
            "order", `<block>_1`, `<block>_2`, ... do. With "ranks", `<block>_<item>` or `<item>`
            gives the item's rank, and most/least may be tied ranks such as 1, 2, 2, 3. With
            "pairs", `<first>_<second>`, `<first><second>` or `<block>_<first>_<second>` is 1 if
            the first is preferred and 0 if not.
        id: The column of people's ids, if its name doesn't show it.
        se: Compute standard errors and the χ², with all that depends on it.
        rank_one: Whether rank 1, or an order's first place, is the "most" or the "least"
            preferred. The responses can't show which.
        missing: Codes that mean no answer.
        ignore: Columns that aren't responses.
        fixed_loadings: Loadings to hold, by item, on the reported scale.
        starts: How many starting values to try.
        max_iterations: The most steps from each.
        seed: For the starts, and for the probes of a large problem's χ².
        likert: A path or frame of the same people's ratings, with a column for each Likert item.
            One that is named as a statement of the blocks is that statement. Rows are matched
            by id if both tables have ids, and else by position.
        likert_design: A path or frame with the columns item, trait and keyed, for the Likert
            items that are in no block.
        groups: The column of `responses` that holds each person's group, or their labels. The
            groups share the items' parameters, and each has its own means and covariance.
        reference: The group whose traits have means of 0 and SDs of 1; the largest by default.

    Returns:
        The model, with its estimates, their standard errors and its test of fit.

    Raises:
        InputError: The design or the responses can't be used.

    Examples:
        >>> import jaxpsy as jp
        >>> design = jp.thurstonian.make_design(["calm", "warm", "tidy"], blocks=6)
        >>> responses = jp.thurstonian.simulate(design, 1000).responses
        >>> model = jp.thurstonian.fit(responses, design, "most-least")
        >>> model.converged, model.df_adjusted
        (True, 114)
        >>> model.score(responses, method="EAP").theta.shape
        (1000, 3)
    """
    coding = Coding.of(format, rank_one, id, ignore, missing).without(groups)
    require_count("starts", starts)
    require_count("max_iterations", max_iterations)
    require_count("seed", seed, least=0)
    if likert is None and likert_design is not None:
        raise InputError("likert_design describes ratings, so give those too, with likert=.")
    if groups is None and reference is not None:
        raise InputError("reference names a group, so give the groups too, with groups=.")
    design = read_design(design)
    fixed = _fixed_loadings(fixed_loadings or {}, design)
    notes = Notes()
    variables, by_group = _summarise(
        responses, design, coding, (likert, likert_design), (groups, reference), notes
    )
    names, summaries = tuple(by_group), list(by_group.values())
    remarks.on_tables(summaries, variables, notes)
    remarks.on_alignment(summaries, variables, notes)
    anchored = set(variables.likert.trait) == set(design.layout.trait)
    for weakness in weaknesses(design) if not anchored else ():
        notes.warn(weakness)

    best = estimation.estimate(
        summaries, variables, fixed, starts=starts, max_iterations=max_iterations, seed=seed
    )
    held = _held_loadings(fixed, design, notes) if likert is None else ~np.isnan(fixed)
    tangent = linearise(best, summaries, variables, held)
    remarks.on_estimates(best, variables, names, starts, notes)
    remarks.on_keys(best.loadings, variables, notes)
    unidentified = Parts.of(tangent.unidentified, variables, len(names))
    remarks.on_identification(unidentified, variables, notes)

    errors, tests = np.full(len(tangent.unidentified), np.nan), None
    chi_square, chi_square_error, adjusted = np.nan, np.nan, np.nan
    if se:
        departures = invariance.departures(tangent, variables)
        spread = inference.spread(summaries, tangent, departures.slopes, seed)
        errors = inference.standard_errors(spread, tangent)
        given = (best.discrepancy, spread)
        chi_square, chi_square_error = inference.corrected_chi_square(*given, tangent.df)
        redundancies = len(names) * design.redundancies
        adjusted = inference.adjusted_chi_square(*given, tangent.df - redundancies)
        if groups is not None:
            tests = invariance.tests(departures, tangent, spread, by_group, notes)
    error = Parts.of(errors, variables, len(names))
    people = np.array([summary.people for summary in summaries])
    found = Groups(
        names, people, best.means, best.covariances, error.means, error.covariances, tests
    )
    couples = np.s_[:, : len(variables.couples[0])]
    return Model(
        design,
        _of_blocks(best, tangent.thresholds, error, variables),
        coding,
        n_people=int(people.sum()),
        converged=best.converged,
        iterations=best.iterations,
        discrepancy=best.discrepancy,
        chi_square=chi_square,
        chi_square_error=chi_square_error,
        df=tangent.df,
        srmr=float(norm(tangent.residuals[couples]) / norm(tangent.weights[couples])),
        notes=tuple(notes),
        chi_square_adjusted=adjusted,
        _likert=None if likert is None else _of_likert(best, tangent.thresholds, error, variables),
        _groups=None if groups is None else found,
    )


def _summarise(
    responses: Any,
    design: Design,
    coding: Coding,
    likert: tuple[Any, Any],
    groups: tuple[Any, Any],
    notes: Notes,
) -> tuple[Variables, dict[str, Summary]]:
    """Read the blocks and the ratings, and compute each group's statistics."""
    table = as_table(responses)
    require_column(table, groups[0])
    outcomes, ids, read_notes, _ = read_responses(table, design, coding)
    notes.extend(read_notes)
    items, categories = LikertItems(), np.zeros((len(table), 0), np.int8)
    if likert[0] is not None:
        items, categories, read_notes = read_for_fit(*likert, design, coding, ids, table)
        notes.extend(read_notes)
    answered = np.asarray((outcomes >= 0).any(axis=1) | (categories >= 0).any(axis=1))
    if not answered.any():
        raise InputError("The table of responses has no answers. Give a row for each person.")
    if not answered.all():
        notes.append(f"The fit leaves out {counted(int((~answered).sum()), 'blank row')}.")
    indicators.require_variation(outcomes, design)
    rows = {"": np.flatnonzero(answered)}
    if groups[0] is not None:
        rows = members(table, *groups, answered, len(design.traits), notes)
    variables = Variables(design, items)
    return variables, {
        name: Summary(indicators.prepare(outcomes[own], design, notes), categories[own], variables)
        for name, own in rows.items()
    }


def _of_blocks(
    best: Estimates, thresholds: np.ndarray, errors: Parts, variables: Variables
) -> Parameters:
    own, pairs = slice(variables.statements), slice(variables.pairs)
    of_items = errors.loadings[own], errors.uniquenesses[own]
    return Parameters(
        Factors(best.loadings[own], best.uniquenesses[own], best.covariances[0]),
        thresholds[pairs],
        StandardErrors(*of_items, errors.covariances[0], errors.thresholds[pairs]),
        (best.small_uniqueness | best.large_loading)[own],
    )


def _of_likert(
    best: Estimates, thresholds: np.ndarray, errors: Parts, variables: Variables
) -> Likert:
    own, items = slice(variables.statements, None), variables.likert

    def ratings(source: Estimates | Parts, cuts: np.ndarray) -> Ratings:
        table = np.full((variables.count, variables.cuts[1].max() + 1), np.nan)
        table[variables.cuts] = cuts
        by_item = table[variables.pairs :]
        return Ratings(
            items.trait, source.loadings[own], by_item, items.statement, source.links[own]
        )

    return Likert(items, ratings(best, thresholds), ratings(errors, errors.thresholds))


def _fixed_loadings(given: Mapping[str, float], design: Design) -> np.ndarray:
    fixed = np.full(len(design.items), np.nan)
    for item, loading in given.items():
        if str(item) not in design.items:
            raise InputError(
                f"fixed_loadings names '{item}', which the design lacks."
                + suggestion(item, design.items)
            )
        if not isinstance(loading, Real) or not np.isfinite(float(loading)):
            raise InputError(f"The fixed loading of '{item}' must be a number; got {loading!r}.")
        fixed[design.items.index(str(item))] = loading
    return fixed


def _held_loadings(fixed: np.ndarray, design: Design, notes: Notes) -> np.ndarray:
    """The loadings that don't count as estimated. Two traits in pairs need one pair's."""
    held = ~np.isnan(fixed)
    trait, first, second = design.layout
    rotates = len(design.traits) == 2 and design.lone_pair.all()
    if rotates and (trait[first] != trait[second]).all() and not held.any():
        held[[first[0], second[0]]] = True
        notes.warn(
            "Pairs on two traits fit equally well under any rotation, so the loadings of "
            f"{design.named(held)} are held where the search ended. The other loadings, the "
            "correlation and the scores depend on that choice: give one pair's known loadings "
            "with fixed_loadings= (--fixed-loadings)."
        )
    return held
