"""How far each held item's difficulty would move, if it alone were set free."""

from typing import Annotated, NamedTuple

import numpy as np
from numpy import ndarray

from jaxpsy.core.irt.complete_data import CompleteData, Scores
from jaxpsy.core.irt.covariance import missing_of, pooled
from jaxpsy.core.irt.expectations import Expectations, Point
from jaxpsy.core.irt.people import Layout, People
from jaxpsy.core.irt.problem import Problem
from jaxpsy.core.irt.sandwich import design_variance
from jaxpsy.core.irt.tiles import Curves, TiledItems
from jaxpsy.numerics.linear import modified_inverse

# Beyond this, the joint information would cost more than the calibration. So many items also hold
# the scale firmly, and each is then judged with everything else taken as known.
_MOST_WORK = 10**11
_STEPS, _LONGEST_STEP = 8, 1.0
# With less than this share of its information left, an item sets the scale by itself.
_LEAST_SHARE = 0.02


class Displacement(NamedTuple):
    """A shift is positive where the item has become harder; NaN where nothing can tell."""

    shift: Annotated[ndarray, "anchors"]
    se: Annotated[ndarray, "anchors"]


def displacement(
    expectations: Expectations, point: Point, anchors: ndarray, design: People | None = None
) -> Displacement:
    """Of the items at these positions. With the people of a `design`, errors are sandwiches.

    The best shift for the expected counts falls short, since those counts assume the held value.
    It falls short by the share of the information that is missing or that other estimates take.
    """
    point = expectations.refined(point)
    held = _Anchors(expectations.problem, expectations.passes.layout, point, anchors)
    curves = held.curves(np.zeros(len(anchors)))
    complete = held.information(curves)
    with np.errstate(all="ignore"):
        observed, variance = complete, complete
        entries = len(anchors) + expectations.problem.n_parameters
        if entries**2 * max(expectations.passes.rows, entries) <= _MOST_WORK:
            observed, variance = _efficient(expectations, point, held, curves, design)
        share = np.where(observed > _LEAST_SHARE * complete, observed / complete, np.nan)
        return Displacement(held.best_shifts(curves) / share, variance**0.5 / (share * complete))


class _Anchors:
    """Some held items, with their expected counts."""

    def __init__(self, problem: Problem, layout: Layout, point: Point, positions: ndarray) -> None:
        items = problem.items
        values, _ = problem.unpack(point.vector)
        self.positions = positions
        self.items = TiledItems(
            [items.families[k] for k in positions],
            items.categories[positions].tolist(),
            [items.traits[k] for k in positions],
        )
        self._values = values[np.isin(items.owners, positions)]
        cell_owners = np.repeat(np.arange(len(items)), items.categories)
        self._counts = point.counts[np.isin(cell_owners, positions)]
        self._points = point.integrand.integrator.points[layout.axes[positions]]
        loadings = np.zeros(self._points.shape[:2])
        own = self.items.loading_matrix(self._values)
        loadings[:, : own.shape[1]] = own
        # The move of the traits that lowers an item's predictor by 1.
        self._direction = loadings / np.sum(loadings**2, axis=1, keepdims=True)

    def curves(self, shifts: ndarray) -> Curves:
        points = self._points - (shifts[:, None] * self._direction)[..., None]
        return Curves(*self.items.curves(self._values, points, np.arange(len(shifts))))

    def information(self, curves: Curves) -> ndarray:
        """In each shift, if abilities were known."""
        return -self._expected(curves.bends)

    def best_shifts(self, curves: Curves) -> ndarray:
        """By Newton's method, from the `curves` without a shift."""
        shifts = np.zeros(len(self.positions))
        for _ in range(_STEPS):
            step = -self._expected(curves.slopes) / abs(self.information(curves))
            shifts += np.nan_to_num(step).clip(-_LONGEST_STEP, _LONGEST_STEP)
            if not np.any(abs(step) > 0.01):
                break
            curves = self.curves(shifts)
        return shifts

    def _expected(self, table: ndarray) -> ndarray:
        return self.items.by_item(np.sum(self._counts * table, axis=1))


def _efficient(
    expectations: Expectations, point: Point, held: _Anchors, curves: Curves, design: People | None
) -> tuple[ndarray, ndarray]:
    """Each shift's information, and its score's variance, once the estimates follow it."""
    problem, passes = expectations.problem, expectations.passes
    data = CompleteData(problem, point, passes.layout)
    scores, is_shift, order = _with_shifts(data.scores(np.float64), held, curves, passes.layout)
    integrand = point.integrand._replace(table=point.integrand.table.astype(np.float64))
    observed = -missing_of(expectations, integrand, scores)
    shifts, others = np.flatnonzero(is_shift)[np.argsort(order)], np.flatnonzero(~is_shift)
    observed[shifts, shifts] += held.information(curves)
    observed[np.ix_(others, others)] += data.information()
    directions = np.eye(len(observed))[shifts]
    if len(others):
        unknowns = problem.unknowns[data.entries]
        inverse = modified_inverse(pooled(observed[np.ix_(others, others)], unknowns))
        followed = pooled(observed[np.ix_(shifts, others)], unknowns, [1]) @ inverse
        directions[:, others] = -followed[:, unknowns]
    information = np.vecdot(directions @ observed, directions)
    if design is None:
        return information, information
    variance = design_variance(design, passes, integrand, scores)
    return information, np.vecdot(directions @ variance, directions)


def _with_shifts(
    scores: Scores, held: _Anchors, curves: Curves, layout: Layout
) -> tuple[Scores, ndarray, ndarray]:
    """The scores with the shifts' after each axis's own; which entries those are; and whose."""
    categories = held.items.categories
    present = np.arange(categories.max()) < categories[:, None]
    by_anchor = np.zeros((*present.shape, curves.slopes.shape[1]))
    by_anchor[present] = -curves.slopes
    tables, owners, is_shift, order = [], [], [], []
    for axis, (table, own) in enumerate(zip(scores.tables, scores.owners, strict=True)):
        members = np.flatnonzero(layout.axes[held.positions] == axis)
        most = max(table.shape[1], categories.max())
        parts = (table, by_anchor[members].T)
        whole = [np.pad(part, ((0, 0), (0, most - part.shape[1]), (0, 0))) for part in parts]
        tables.append(np.concatenate(whole, axis=2))
        owners.append(np.append(own, held.positions[members]))
        is_shift += [False] * len(own) + [True] * len(members)
        order += members.tolist()
    is_shift += [False] * int(scores.population.estimated.sum())
    return scores._replace(tables=tables, owners=owners), np.array(is_shift), np.array(order)
