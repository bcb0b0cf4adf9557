"""The two ways to test for DIF. Each gives tables with a row a group and a column an item."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Annotated, NamedTuple

import numpy as np

from jaxpsy.api.bank.items import Model
from jaxpsy.api.bank.problem import problem_of
from jaxpsy.api.notes import Notes, listing
from jaxpsy.api.progress import progress
from jaxpsy.api.review.answers import note_unordered
from jaxpsy.api.review.dif_design import Design
from jaxpsy.api.review.inner_calibration import calibrate_within, for_dif
from jaxpsy.api.scale.passes import Passes
from jaxpsy.core.irt.people import People
from jaxpsy.core.review import likelihood_ratios as ratios
from jaxpsy.core.review.design_scores import DesignScores
from jaxpsy.core.review.mantel_haenszel import Contrast, Matching, Sampled, contrast
from jaxpsy.core.review.refits import Fit, Refits, with_copies
from jaxpsy.core.review.residuals import cell_scores
from jaxpsy.deferred import pd
from jaxpsy.errors import ConvergenceWarning, InputError

Columns = dict[str, Annotated[np.ndarray, "groups items"]]

_MOST_ROUNDS = 10
# Of all the groups' copies of the items. Their information matrix is dense.
_MOST_PARAMETERS = 4000


class TooManyParameters(InputError):
    """The groups' items are too many for likelihood-ratio tests."""


class Models(NamedTuple):
    """The fits behind likelihood-ratio tests, on the groups and items that had a part in them."""

    refits: Refits
    base: Fit
    testable: np.ndarray
    groups: np.ndarray
    items: np.ndarray
    survey: DesignScores | None


class Found(NamedTuple):
    columns: Columns
    anchors: Annotated[np.ndarray, "items"]
    models: Models | None = None


def mantel_haenszel(
    design: Design,
    anchors: str | np.ndarray,
    flagged: Callable[[Columns], np.ndarray],
    notes: Notes,
) -> Found:
    """With "auto", flagged items leave the total until the same ones are flagged again."""
    testable = design.testable(every_category=False)
    design.set_reversed(design.contrary())
    # An item that the reference or every other group lacks would only part the groups' totals.
    common = np.asarray(testable.any(axis=0))
    run = partial(_contrasts, design, np.where(common, design.scores, -1))
    if not isinstance(anchors, str):
        design.rule_out(anchors, "an anchor")
        found = Found(run(anchors, testable & ~anchors), anchors)
    else:
        found = Found(run(common, testable), common)
    for _ in range(_MOST_ROUNDS * (isinstance(anchors, str) and anchors == "auto")):
        clean = common & ~flagged(found.columns).any(axis=0)
        if np.array_equal(clean, found.anchors):
            break
        if 2 * clean.sum() < common.sum():
            notes.warn(
                "Most items are flagged, so the total can't be cleared of them. Name the anchors."
            )
            break
        found = Found(run(clean, testable), clean)
    if (lacking := np.isnan(found.columns["p"]) & testable & (design.reasons == "")).any():
        design.rule_out(lacking, "no matched people differ on it")
        names = listing(np.array(design.items)[lacking.any(axis=0)])
        notes.warn(
            f"There is no test of {names}: people are matched by booklet and total, and no match "
            "holds both groups and different scores. The likelihood-ratio method needs no matches."
        )
    return found


def _contrasts(
    design: Design, scores: np.ndarray, anchors: np.ndarray, testable: np.ndarray
) -> Columns:
    found = [[Contrast()] * len(design.items) for _ in design.names]
    for group in np.flatnonzero(testable.any(axis=1)).tolist():
        people = np.flatnonzero(np.isin(design.group, (0, group)))
        own = np.where(design.answered[0] & design.answered[group], scores[people], -1)
        matching, focal = Matching(own, anchors), design.group[people] > 0
        for item in np.flatnonzero(testable[group]).tolist():
            (rows, strata), count = matching.strata(item), design.categories[item]
            cells = (2 * strata + focal[rows]) * count + own[rows, item]
            weights = design.sampling.weights[people[rows]]
            table = np.bincount(cells, weights, 2 * count * (strata.max(initial=0) + 1))
            sampled = None
            if design.sampling.units is not None:
                units = design.sampling.units.take(people[rows])
                units = units._replace(most_df=design.design_df[group])
                squares = design.sampling.squares[people[rows]]
                sampled = Sampled(strata, focal[rows], own[rows, item], weights, squares, units)
            reference, focal_counts = table.reshape(-1, 2, count).swapaxes(0, 1)
            found[group][item] = contrast(reference, focal_counts, sampled)
    columns = {
        name: np.array([[getattr(one, name) for one in row] for row in found])
        for name in Contrast._fields
    }
    return columns | {
        "df": np.where(np.isnan(columns["difference"]), np.nan, 1),
        "effect": abs(columns["difference"]),
    }


def likelihood_ratio(
    design: Design, anchors: str | np.ndarray, models: Mapping[str, Model], notes: Notes
) -> Found:
    testable = design.testable(every_category=True)
    if (adrift := testable.sum(axis=1) == 1).any():
        design.rule_out(adrift[:, None], "no other item anchors the group")
        names = listing(np.array(design.names)[adrift])
        if not (testable := testable & ~adrift[:, None]).any():
            raise InputError(
                f"{names} and {design.names[0]} share one item, which leaves no anchor."
            )
        notes.warn(
            f"There is no test in {names}, where only one item is shared with the reference."
        )
    groups = np.append(0, np.flatnonzero(testable.any(axis=1)))
    items = np.flatnonzero(design.whole[groups].any(axis=0))
    part, listed = np.ix_(groups, items), not isinstance(anchors, str)
    studied, own = (
        ~np.asarray(anchors)[items] if listed else np.ones(len(items), bool),
        testable[part],
    )
    if listed and not ratios.anchored(own & studied, own):
        raise InputError(
            "Some group shares none of the anchors with the reference, so nothing puts them on "
            "one scale. Name anchors that every group answered."
        )
    with progress("Refitting: pass") as done:
        refits, survey = _refits(design, groups, items, models, done, notes)
        base = refits(own & studied & listed, refits.joint)
        if not listed and anchors == "auto":
            base = ratios.purified(refits, own, survey)
        tests = ratios.tests(refits, base, own, studied, survey)
    columns = {name: np.full(testable.shape, np.nan) for name in tests._fields}
    for table, values in zip(columns.values(), tests, strict=True):
        table[part] = values
    if (failed := columns.pop("converged") == 0).any():
        design.rule_out(failed, "a fit didn't converge")
        names = listing(np.array(design.items)[failed.any(axis=0)])
        notes.warn(
            f"The fits for {names} didn't converge, so their tests are rough.", ConvergenceWarning
        )
    kept = np.zeros(len(design.items), bool)
    kept[items] = own.any(axis=0) & ~base.apart.any(axis=0)
    design.rule_out(kept & listed, "an anchor")
    design.rule_out(np.isnan(columns["p"]), "it has no parameter to set free, or no anchor")
    return Found(columns, kept, Models(refits, base, own, groups, items, survey))


def _refits(
    design: Design,
    groups: np.ndarray,
    items: np.ndarray,
    models: Mapping[str, Model],
    done: Callable[[int], None],
    notes: Notes,
) -> tuple[Refits, DesignScores | None]:
    """A group's answers to an item count only if they fall in every category."""
    if (size := len(groups) * design.categories[items].sum()) > _MOST_PARAMETERS:
        raise TooManyParameters(
            f"These groups' items have about {size:,} parameters in all, and the limit for "
            f"likelihood-ratio tests is {_MOST_PARAMETERS:,}. Take fewer groups or items at a "
            'time, or dif\'s method="mantel-haenszel" (--method mantel-haenszel).'
        )
    scores = np.where(design.whole[design.group], design.scores, -1)[:, items]
    rows = np.isin(design.group, groups) & (scores.max(axis=1) >= 0)
    group = np.searchsorted(groups, design.group[rows])
    sampling = design.sampling.take(rows)
    if sampling.weighted:  # so that a group that was oversampled keeps its precision
        sampling = sampling.scaled_within(group)
    people = People(scores[rows], sampling.weights, group)
    names = [design.items[item] for item in items]
    start = calibrate_within(
        for_dif,
        pd.DataFrame(people.responses, columns=names),
        {name: models[name] for name in names},
        id=False,
        items=names,
        missing=-1,
        codes={
            name: range(count) for name, count in zip(names, design.categories[items], strict=True)
        },
        weights=people.weights,
        se=False,
        tolerance=1e-2,
    )
    notes.extend(start.notes)
    # A negative slope of the item's own is part of the model, and distorts no test.
    design.set_reversed(np.array([start.flags.get(name) == "reversed" for name in design.items]))
    tiled, points = start.bank._tiled[0], cell_scores(*start.bank._tiled)
    for k, item in enumerate(items):
        if item in design.keyed:
            points[slice(*tiled.first_cell[k : k + 2])] = design.keyed[item]
    if not design.keyed:
        note_unordered(start.bank, notes)
    problem, copies = with_copies(problem_of(start.bank, people), len(groups))
    units = None if sampling.units is None else sampling.units.for_width(len(problem.values))
    everyone = people._replace(cluster=None if units is None else units.unit)
    passes = Passes(everyone, problem.items.categories, copies=copies)
    by_group = [
        Passes(People(people.responses[own], people.weighing()[own]), tiled.categories)
        for own in np.arange(len(groups))[:, None] == people.group
    ]
    refits = Refits(problem, passes, by_group, np.tile(points, len(groups)), done)
    if units is None:
        return refits, None
    return refits, DesignScores(refits, passes, units, design.design_df[groups])
