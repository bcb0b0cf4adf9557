"""`jp.equate`: one form's totals on another's scale, without item response theory."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd

from jaxpsy.api.linking.totals import Group, groups_of
from jaxpsy.api.notes import Notes, choose, counted, listing
from jaxpsy.api.precision import in_float64
from jaxpsy.api.results import Description, Result
from jaxpsy.api.scoring.integration import whole_number
from jaxpsy.api.unused import refuse_unused
from jaxpsy.core.linking.observed import METHODS, Design, LogLinear, equated
from jaxpsy.errors import ConvergenceWarning, InputError
from jaxpsy.numerics.kernels import bucket, padded

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_RANDOM_GROUPS = ("mean", "linear", "equipercentile")
_BY_RANKS = ("equipercentile", "frequency", "chained")
_SYNTHETIC = ("tucker", "levine", "frequency")
_HIGHEST_DEGREE = 10
_FEWEST_SCORES, _FEWEST_ANCHOR_SCORES = 64, 16
_MOST_CELLS = 2**18
# Kolen and Brennan find equating doubtful beyond this difference, in the anchor's deviations.
_UNLIKE_GROUPS = 0.5


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Equating(Result):
    """The old form's equivalent of each total on the new one. `jp.equate` makes one.

    `equating["equated"]` is a column of `to_frame()`.

    Attributes:
        score: The new form's totals, from 0 to its top.
        equated: Their equivalents on the old form.
        se: The standard errors of equating. A total beyond everyone's has none.
        method: As `jp.equate` names it.
        smooth: The degree of the log-linear smoothing, or None.
        groups: Each group's people, and their means and standard deviations.
        notes: Everything that was reported on the way.
    """

    score: pd.Series
    equated: pd.Series
    se: pd.Series
    method: str
    smooth: int | None
    groups: pd.DataFrame
    notes: tuple[str, ...]

    def to_frame(self) -> pd.DataFrame:
        """A row for each total on the new form: score, equated and se."""
        return pd.concat([self.score, self.equated, self.se], axis=1)

    def __getitem__(self, column: Any) -> Any:
        return self.to_frame()[column]

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw each equivalent less its score, with a 95% band."""
        from jaxpsy.plot.linking import differences

        return differences(self.score.to_numpy(), self.equated.to_numpy(), self.se.to_numpy(), ax)

    def _describe(self) -> Description:
        facts: dict[str, object] = {"Method": self.method}
        if self.smooth is not None:
            facts["Log-linear degree"] = self.smooth
        tables = {"Groups": self.groups, "Equivalents on the old form": self.to_frame()}
        return Description("Equating by observed scores", facts, tables, self.notes)


@in_float64
def equate(
    new: Any,
    old: Any,
    method: str = "equipercentile",
    *,
    top: int | Sequence[int] | None = None,
    anchor: Sequence[Any] | None = None,
    internal: bool = True,
    smooth: int | None = None,
    weight: float = 1.0,
    counts: Sequence[Any] | None = None,
) -> Equating:
    """Put the totals of a new form on the scale of an old one.

    The two groups either were assigned at random, or both took an anchor. The standard errors
    come from the delta method, and allow for the smoothing.

    Args:
        new: Each person's total on the new form, as a whole number from 0.
        old: The same for the people who took the old form.
        method: For random groups: mean, linear or equipercentile. With an anchor: tucker, levine
            (the observed-score method), chained-linear, frequency (estimation) or chained.
        top: The highest possible total, or one for each form; by default the highest seen.
        anchor: The two groups' scores on the anchor, as (new, old).
        internal: Whether the anchor's items count towards the totals.
        smooth: The degree of a log-linear model for each group's counts, which keeps that many
            moments. With an anchor it keeps the anchor's too, and their covariance.
        weight: The new group's share of the population in which the forms are equated, for
            tucker, levine and frequency.
        counts: How many people each total stands for, as (new, old).

    Returns:
        An `Equating`, whose `to_frame()` has score, equated and se.

    Examples:
        >>> jp.equate([1, 2, 2, 3], [2, 3, 3, 4], "mean", top=4).equated.tolist()
        [1.0, 2.0, 3.0, 4.0, 5.0]
    """
    notes = Notes()
    method = choose("method", str(method).replace("_", "-"), list(METHODS))
    _check_options(method, anchor, internal, smooth, weight)
    groups = groups_of((new, old), anchor, counts, top, bool(internal), notes)
    _check_groups(groups, method, smooth, weight, notes)
    anchor_top = groups[0].counts.shape[1] - 1
    shape = (
        bucket(max(len(group.counts) for group in groups), _FEWEST_SCORES),
        1 if anchor is None else bucket(anchor_top + 1, _FEWEST_ANCHOR_SCORES),
    )
    if shape[0] * shape[1] > _MOST_CELLS:
        raise InputError("The totals and the anchor have too many scores. Divide them, and round.")
    design = Design(float(groups[1].top), float(anchor_top), float(weight), bool(internal))
    models = [_log_linear(group, smooth, internal, shape) for group in groups if smooth]
    tables = tuple(padded(group.counts, *shape) for group in groups)
    found = jax.device_get(equated.given(method)(tables, design, tuple(models)))
    scores, se = (part[: groups[0].top + 1] for part in found[:2])
    if not np.isfinite(scores).all():
        raise InputError(
            f"These scores give the {method} method a variance that isn't positive. The anchor "
            "may follow the totals too weakly; try chained-linear."
        )
    if not found.converged:
        notes.warn("The smoothing didn't converge. Lower smooth= (--smooth).", ConvergenceWarning)
    return Equating(
        score=pd.Series(np.arange(len(scores)), name="score"),
        equated=pd.Series(scores, name="equated"),
        se=pd.Series(np.where(se > 0, se, np.nan), name="se"),
        method=method,
        smooth=smooth,
        groups=pd.DataFrame([group.summary() for group in groups], ["new", "old"]),
        notes=tuple(notes),
    )


def _check_options(method: str, anchor: Any, internal: Any, smooth: Any, weight: Any) -> None:
    with_anchor = [name for name in METHODS if name not in _RANDOM_GROUPS]
    if anchor is None and method in with_anchor:
        raise InputError(f"The {method} method needs both groups' anchor= (--anchor).")
    if anchor is not None and method in _RANDOM_GROUPS:
        raise InputError(
            f"The {method} method is for random groups, and would ignore anchor= (--anchor). "
            f"Choose method= (--method) from {listing(with_anchor)}."
        )
    if not isinstance(internal, bool | np.bool_):
        raise InputError(f"internal= takes True or False, not {internal!r}.")
    if not (isinstance(weight, Real) and 0 <= float(weight) <= 1):
        raise InputError(f"weight= (--weight) takes a number from 0 to 1, not {weight!r}.")
    if anchor is None:
        refuse_unused("there is no anchor", {"internal= (--external)": not internal})
    if method not in _SYNTHETIC:
        refuse_unused(f"{method} has no synthetic population", {"weight= (--weight)": weight != 1})
    if method not in _BY_RANKS:
        refuse_unused(f"{method} uses only moments", {"smooth= (--smooth)": smooth})
    if smooth is not None:
        whole_number("smooth= (--smooth)", smooth, 1, _HIGHEST_DEGREE)


def _check_groups(
    groups: Sequence[Group], method: str, smooth: int | None, weight: float, notes: Notes
) -> None:
    for group in groups:
        if (seen := int(np.count_nonzero(group.counts.sum(axis=1)))) <= max(smooth or 0, 1):
            remedy = "Lower smooth= (--smooth)." if seen > 1 else "Equating needs them to vary."
            raise InputError(f"The {group.name} group has {counted(seen, 'total')} only. {remedy}")
    if method in _RANDOM_GROUPS:
        return
    ours, theirs = (group.summary() for group in groups)
    if not (ours["anchor_sd"] > 0 and theirs["anchor_sd"] > 0):
        raise InputError("In one group, everyone has the same anchor score. Check the anchor.")
    if min(ours["correlation"], theirs["correlation"]) <= 0:
        raise InputError(
            "In one group, the anchor falls as the total rises. Check that each person's two "
            "scores are in the same row."
        )
    gap = abs(ours["anchor_mean"] - theirs["anchor_mean"]) / theirs["anchor_sd"]
    if gap > _UNLIKE_GROUPS:
        notes.warn(
            f"The groups differ by {gap:.2f} standard deviations on the anchor. Methods disagree "
            "at such a distance, so compare this one with levine and chained."
        )
    if method == "frequency" and not smooth:
        new, old = (group.counts.sum(axis=0) > 0 for group in groups)
        lacking = np.flatnonzero((new & ~old & (weight > 0)) | (old & ~new & (weight < 1)))
        if len(lacking):
            notes.warn(
                f"Only one group has the anchor scores {listing(lacking)}, so the other's totals "
                "there are unknown, and were left out. To fill them in, give smooth= (--smooth)."
            )


def _log_linear(group: Group, degree: int, internal: bool, shape: tuple[int, int]) -> LogLinear:
    """Polynomials in each score, and their product, made orthogonal over the possible cells."""
    anchor_top = group.counts.shape[1] - 1
    totals, anchors = np.mgrid[: group.top + 1, : anchor_top + 1]
    possible = np.ones(totals.shape, bool)
    if internal:
        possible = (anchors <= totals) & (totals - anchors <= group.top - anchor_top)
        possible |= group.counts > 0
    x = 2 * totals[possible] / group.top - 1
    columns = [x**power for power in range(degree + 1)]
    if anchor_top:
        v = 2 * anchors[possible] / anchor_top - 1
        anchor_degree = min(degree, int(np.count_nonzero(group.counts.sum(axis=0))) - 1)
        columns += [v**power for power in range(1, anchor_degree + 1)] + [x * v]
    orthogonal = np.linalg.qr(np.transpose(columns))[0][:, 1:] * len(x) ** 0.5
    terms = np.zeros((*totals.shape, len(columns) - 1))
    terms[possible] = orthogonal
    room = 2 * _HIGHEST_DEGREE + 1 if anchor_top else _HIGHEST_DEGREE
    return LogLinear(padded(terms, *shape, room), padded(possible, *shape))
