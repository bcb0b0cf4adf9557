"""`jp.link`: the line between two banks' scales."""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import compress
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxpsy.api.bank.attributes import plain_value
from jaxpsy.api.bank.bank import Bank, as_bank
from jaxpsy.api.bank.curves import require_one_trait
from jaxpsy.api.bank.items import family
from jaxpsy.api.bank.pool import Addition
from jaxpsy.api.bank.prior import note_moved_prior
from jaxpsy.api.linking.anchors import match_anchors
from jaxpsy.api.linking.delta_method import Selection, covariance, standard_errors
from jaxpsy.api.linking.diagnostics import FEWEST_ANCHORS, anchor_table, purified
from jaxpsy.api.linking.methods import (
    METHODS,
    Criterion,
    Fit,
    Problem,
    ability_rules,
    as_method,
    difficulties,
    mean_and_sd,
)
from jaxpsy.api.linking.transformation import Transformation
from jaxpsy.api.notes import Notes, choose, counted, listing
from jaxpsy.api.precision import in_float64
from jaxpsy.api.results import Description
from jaxpsy.api.unused import warn_unused
from jaxpsy.core.population import Population
from jaxpsy.errors import ConvergenceWarning, InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NODES = 30
PLOTS = ("curves", "anchors", "slopes", "drift")
_REACH_IN_SDS = 4


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Link(Transformation):
    """The line θ_old = A·θ_new + B between two banks' scales.

    Attributes:
        A: The slope.
        B: The intercept.
        method: stocking-lord, haebara, mean-sigma or mean-mean.
        converged: Whether Newton-Raphson met its tolerance.
        loss: The least distance between the curves; 0 for the moment methods.
        dropped: The anchors that purification dropped, in order, each with the reason.
        notes: Everything that was reported on the way.
    """

    loss: float
    dropped: Mapping[str, str]
    _problem: Problem
    _fit: Fit
    _drift_limit: float

    @property
    def anchors(self) -> dict[str, str]:
        """The anchors used: each one's name in the new bank, and in the old."""
        return {new.name: old.name for new, old in compress(self._problem.pairs, self._fit.used)}

    @cached_property
    def diagnostics(self) -> pd.DataFrame:
        """One row an anchor, dropped ones too.

        `a_linked` and `b_linked` are the new parameters on the old scale and with the old D; a
        longer item's b is the mean of its thresholds. `gap` and `rmsd` are the mean and the root
        mean square of its linked curve less its old one, as a share of its top score, and
        `chi_square` and `p` test them. `change_A` and `change_B` are what leaving it out does.
        """
        return anchor_table(self._problem, self._fit, self._drift_limit)

    def to_frame(self) -> pd.DataFrame:
        """One row: the method, A, B, their standard errors and the number of anchors."""
        return pd.DataFrame([{"method": self.method, **self._row(), "anchors": len(self.anchors)}])

    def compare(self) -> pd.DataFrame:
        """Every method on these anchors, with the root mean square gap between the test curves."""
        rows = [{"method": name, **self._by_method(name)} for name in METHODS]
        return pd.DataFrame(rows, columns=["method", "A", "B", "se_A", "se_B", "rmsd", "note"])

    def _by_method(self, method: str) -> dict[str, object]:
        criterion = dataclasses.replace(self._problem.criterion, method=method)
        try:
            fit = dataclasses.replace(self._problem, criterion=criterion).solve(self._fit.used)
        except InputError as error:
            return {"note": str(error)}
        (A, B), (se_A, se_B) = fit.constants, standard_errors(covariance(fit.influences))
        theta, weights = self._problem.rules.old
        old, linked = self._test_curves(theta, A, B)
        rmsd = np.sqrt(weights @ (linked - old) ** 2)
        note = "" if fit.converged else "It didn't converge."
        return {"A": A, "B": B, "se_A": se_A, "se_B": se_B, "rmsd": rmsd, "note": note}

    @in_float64
    def _test_curves(self, theta: np.ndarray, A: float, B: float) -> list[np.ndarray]:
        """The anchors' expected sum scores: the old bank's, and the new bank's under A and B."""
        forms = [(self._problem.old, theta), (self._problem.new, (theta - B) / A)]
        return [self._fit.used @ side.form.expected(at)[0] for side, at in forms]

    def plot(self, kind: str = "curves", *, ax: Axes | None = None) -> Axes:
        """Draw the link.

        Args:
            kind: curves (the anchors' test curves, before and after), anchors (their
                difficulties, linked against old), slopes (likewise) or drift.
            ax: The axes to draw on.
        """
        from jaxpsy.plot import linking

        kind = choose("plot", kind, PLOTS)
        if kind == "curves":
            mean, sd = mean_and_sd(self._problem.rules.old)
            theta = mean + sd * np.linspace(-4, 4, 161)
            old, after = self._test_curves(theta, self.A, self.B)
            return linking.curves(theta, old, self._test_curves(theta, 1, 0)[1], after, ax)
        table = self.diagnostics
        marks = linking.Marks(*(table[name].to_numpy() for name in ("item", "used", "drifting")))
        if kind == "drift":
            return linking.drift(table.rmsd.to_numpy(), self._drift_limit, marks, ax)
        symbol, label = ("b", "Difficulty") if kind == "anchors" else ("a", "Slope")
        old, linked = (table[f"{symbol}_{side}"].to_numpy() for side in ("old", "linked"))
        if np.isnan(old).all():
            raise InputError(f"These anchors have no parameter {symbol}. Plot 'curves' or 'drift'.")
        return linking.parameters(old, linked, label, marks, ax)

    def _addition(self) -> Addition:
        pairs = self._problem.pairs
        anchors = {new.name: old for new, old in compress(pairs, self._fit.used)}
        aliases = {new.name: old.name for new, old in pairs}
        table = self.diagnostics
        evidence = {
            name: {"displacement": plain_value(linked - old), "flag": "drifting" * bool(drifting)}
            for name, linked, old, drifting in zip(
                *(table[column] for column in ("item", "b_linked", "b_old", "drifting")),
                strict=True,
            )
        }
        return Addition(self.bank, anchors, aliases, evidence, self.converged)

    def _drift_notes(self) -> list[str]:
        table = self.diagnostics
        if not (names := list(table.item[table.drifting & table.used])):
            return []
        return [
            f"The link uses {counted(len(names), 'drifting anchor')}: {listing(names)}. "
            "See exclude= and purify= (--exclude, --purify)."
        ]

    def _describe(self) -> Description:
        table = self.diagnostics.dropna(axis=1, how="all")
        idle = {"used": table.used.all(), "old_item": table.item.equals(table.old_item)}
        table = table.drop(columns=[name for name in idle if idle[name]])
        table = table.round(3)
        table["drifting"] = table.drifting.map({True: "yes", False: ""})
        if "used" in table:
            table["used"] = table.used.map({True: "yes", False: "no"})
        criterion = self._problem.criterion
        manner = ", symmetric," if criterion.symmetric and not criterion.uses_moments else ""
        title = f"{METHODS[self.method]} link{manner} on {counted(len(self.anchors), 'anchor')}"
        notes = [*self.notes, *self._drift_notes()]
        return Description(title, self._facts(), {"Anchors": table}, notes)


def link(
    new: Any,
    old: Any,
    method: str = "stocking-lord",
    *,
    anchors: Sequence[str] | Mapping[str, str] | None = None,
    exclude: Sequence[str] | None = None,
    population: Population | None = None,
    nodes: int = _NODES,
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

    Returns:
        A `Link`, with `A`, `B`, their `se`, and the new `bank` on the old scale.

    Examples:
        >>> old = jp.Bank([jp.Item(f"q{b}", "2PL", {"a": 1, "b": b}) for b in (-1, 1, 3)])
        >>> new = jp.Bank([jp.Item(f"q{b}", "2PL", {"a": 2, "b": (b - 1) / 2}) for b in (-1, 1, 3)])
        >>> link = jp.link(new, old)
        >>> round(link.A, 3), round(link.B, 3)
        (2.0, 1.0)
    """
    new, old, method, notes = as_bank(new), as_bank(old), as_method(method), Notes()
    # Two banks are two calibrations, each with errors of its own.
    old = copy.copy(old) if old is new else old
    for bank in (new, old):
        require_one_trait(bank, "Linking")
    _report_populations(new, old, notes)
    if not (isinstance(drift_limit, Real) and 0 <= drift_limit < 1):
        raise InputError(f"drift_limit must be at least 0 and below 1, not {drift_limit!r}.")
    rules = ability_rules(new, old, population, nodes, points, weights)
    if points is not None:
        warn_unused(notes, "the points take their place", {"nodes= (--nodes)": nodes != _NODES})
    pairs = match_anchors(new, old, anchors, exclude, notes)
    if equal_slopes is None and all(
        family(item.model).slope == "unit" for pair in pairs for item in pair
    ):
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
    if new.scale and old.scale and new.scale != old.scale:
        notes.append(f"The linked bank reports on the old bank's scale: {old.scale}.")
    A, B = map(float, fit.constants)
    if A > 0:
        moved = Population(A * new.population.mean + B, cov=A**2 * new.population.cov)
        note_moved_prior(old, moved, new.traits[0], notes)
    return Link(
        A=A,
        B=B,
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


def _report_populations(new: Bank, old: Bank, notes: Notes) -> None:
    for side, bank in (("new", new), ("old", old)):
        if bank.groups is not None:
            notes.append(
                f"The {side} bank has groups. The link, and any equating, rest on the items and "
                f"the population of {next(iter(bank.groups.populations))}."
            )
        if bank.histogram is not None:
            notes.append(
                f"The {side} bank has a histogram. The link, and any equating, weight abilities "
                "by a normal population of the same mean and variance."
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
