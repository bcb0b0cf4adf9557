"""Robust standard errors and the corrected χ², from each person's influence and without Γ.

Let S (statistics × people) hold the people's influence on the statistics, so that Γ = N S S′, and
let Q be an orthonormal basis of the model's Jacobian. The estimates move with Q′S, and the
residuals with US, where U = I − QQ′.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxpsy.api.progress import progress
from jaxpsy.api.thurstonian.design import Design
from jaxpsy.api.thurstonian.summaries import Summary
from jaxpsy.api.thurstonian.tangent import Tangent

# Up to this many people and influence values, tr (UΓ)² is computed exactly.
_EXACT_PEOPLE, _EXACT_VALUES = 2048, 2**24
_PROBES = 128


class StandardErrors(NamedTuple):
    """Zero for a fixed parameter, and NaN where there is no estimate."""

    loadings: np.ndarray
    uniquenesses: np.ndarray
    correlation: np.ndarray
    thresholds: np.ndarray

    @classmethod
    def unknown(cls, design: Design) -> "StandardErrors":
        items, traits = len(design.items), len(design.traits)
        shapes = (items, items, (traits, traits), len(design.pairs))
        return cls(*(np.full(shape, np.nan) for shape in shapes))


class Spread(NamedTuple):
    """What the people's influence adds up to."""

    people: int
    cross: np.ndarray  # the outer products of Q′S, and then of each group's further directions
    trace: float  # tr USS′
    trace_of_square: float  # tr (USS′)²
    own_squares: float  # the part of that which pairs each person with themselves
    trace_of_stand_ins: float  # what the sampling error of their η adds to `trace`
    relative_error: float  # the standard error of `trace_of_square` as a share of it


def spread(
    summaries: Sequence[Summary], tangent: Tangent, further: np.ndarray, seed: int
) -> Spread:
    """One pass over the people. Large problems estimate the second trace from random probes.

    `further` holds directions to follow too, as (groups − 1, statistics, directions).
    """
    people, (groups, rows) = sum(summary.people for summary in summaries), tangent.weights.shape
    couples, fitted = rows - len(tangent.thresholds), tangent.to_parameters.shape[1]
    exact = people <= _EXACT_PEOPLE and people * couples <= _EXACT_VALUES
    probes = np.zeros((groups, rows, 0)) if exact else _probes(groups, rows, couples, seed)
    probes, extra = tangent.residual(probes), further.shape[2]
    cross, probed = np.zeros((fitted + (groups - 1) * extra,) * 2), np.zeros_like(probes)
    of_stand_ins = 0.0
    gram, alongs, lengths = np.zeros((people * exact,) * 2), [], []
    with progress("Standard errors", people) as done:
        for g, summary in enumerate(summaries):
            # An unusable statistic has no influence, so one weight serves the whole group.
            weight, kept = tangent.weights[g].max(), []
            followed = np.r_[:fitted, fitted + (g - 1) * extra + np.arange(extra * (g > 0))]
            stand_ins = _StandInTrace(summary, tangent, g)
            for parts in summary.influence():
                stand_ins.add(*parts)
                moves = along = weight * tangent.along(g, *parts)
                if g:
                    moves = np.vstack([along, weight * _products(further[g - 1], *parts)])
                cross[np.ix_(followed, followed)] += moves @ moves.T
                whole = sum(np.einsum("sp,sp->p", part, part) for part in parts)
                lengths.append(weight**2 * whole - np.sum(along**2, axis=0))
                if exact:
                    kept.append(np.vstack(parts))
                    alongs.append(along)
                else:
                    on_probes = weight**2 * _products(probes[g], *parts).T
                    probed[g, :couples] += parts[0] @ on_probes
                    probed[g, couples:] += parts[1] @ on_probes
                done(along.shape[1])
            of_stand_ins += stand_ins.total
            if exact:
                joined, end = np.hstack(kept), sum(map(len, lengths))
                own = slice(end - summary.people, end)
                gram[own, own] = weight**2 * (joined.T @ joined)
    each_length = np.concatenate(lengths)
    if exact:
        joined = np.hstack(alongs)
        square, error = np.sum((gram - joined.T @ joined) ** 2), 0.0
    else:
        each = np.sum(tangent.residual(probed) ** 2, axis=(0, 1))
        square = each.mean()
        error = each.std() / square / len(each) ** 0.5 if groups * couples > _PROBES else 0.0
    own_squares = np.sum(each_length**2)
    return Spread(people, cross, each_length.sum(), square, own_squares, of_stand_ins, error)


class _StandInTrace:
    """|U(S + MD)|² − |US|², where D holds the influence on η, and M the statistics' slopes by η."""

    def __init__(self, summary: Summary, tangent: Tangent, group: int) -> None:
        slopes = summary.by_stand_ins() * tangent.weights[group, :, None]
        whole = np.zeros((*tangent.weights.shape, slopes.shape[1]))
        whole[group] = slopes
        self._left = tangent.residual(whole)[group]
        self._summary, self._weight, self._done = summary, tangent.weights[group].max(), 0
        self._gram, self.total = slopes.T @ self._left, 0.0

    def add(self, on_couples: np.ndarray, on_cuts: np.ndarray) -> None:
        """Take in the next chunk of people."""
        start, self._done = self._done, self._done + on_cuts.shape[1]
        moves = self._summary.on_stand_ins(slice(start, self._done))
        products = self._weight * _products(self._left, on_couples, on_cuts)
        self.total += float(np.vdot(moves, 2 * products + self._gram @ moves))


def _products(directions: np.ndarray, on_couples: np.ndarray, on_cuts: np.ndarray) -> np.ndarray:
    couples = len(on_couples)
    return directions[:couples].T @ on_couples + directions[couples:].T @ on_cuts


def _probes(groups: int, rows: int, couples: int, seed: int) -> np.ndarray:
    """Vectors z whose zz′ average to I: exactly if there are few couples, and else on average."""
    if groups * couples <= _PROBES:
        return (np.eye(groups * rows) * (groups * rows) ** 0.5).reshape(groups, rows, -1)
    return np.random.default_rng(seed).choice([-1.0, 1.0], (groups, rows, _PROBES))


def standard_errors(spread: Spread, tangent: Tangent) -> np.ndarray:
    """Sandwich standard errors of all the parameters, on the reported scale."""
    moves, people = tangent.to_parameters, spread.people
    cross = spread.cross[: moves.shape[1], : moves.shape[1]]
    variances = np.sum(moves @ cross * moves, axis=1) * people / (people - 1)
    return np.where(tangent.unidentified, np.nan, np.sqrt(np.maximum(variances, 0)))


def corrected_chi_square(discrepancy: float, spread: Spread, df: int) -> tuple[float, float]:
    """lavaan's statistic, scaled and shifted towards χ²(df), and its error from the probes."""
    if df <= 0 or spread.trace_of_square <= 0:
        return np.nan, np.nan
    scaled = _excess(discrepancy, spread) * (df / spread.trace_of_square) ** 0.5
    return max(0.0, df + float(scaled)), float(abs(scaled) * spread.relative_error / 2)


def adjusted_chi_square(discrepancy: float, spread: Spread, df: int) -> float:
    """The statistic with the mean and variance of χ²(df).

    The excess is a sum over pairs of different people. So its variance leaves out each person's
    product with themselves, which would swamp it where the statistics outnumber the people.
    """
    people = spread.people
    between = spread.trace_of_square - spread.own_squares - spread.trace**2 / people**2
    if df <= 0 or between <= 0:
        return np.nan
    excess = _excess(discrepancy, spread) - spread.trace_of_stand_ins
    return max(0.0, df + float(excess * (df / between) ** 0.5))


def _excess(discrepancy: float, spread: Spread) -> float:
    return 2 * discrepancy * (spread.people - 1) / spread.people - spread.trace


def rmsea(noncentrality: float, df: int, people: int) -> float:
    """The root mean square error of approximation."""
    return float(np.sqrt(np.maximum(noncentrality, 0) / (df * (people - 1)))) if df > 0 else np.nan


def rmsea_limit(chi_square: float, df: int, people: int, share_below: float) -> float:
    """The RMSEA under which `share_below` of samples would give a smaller χ² than this one."""
    if special.chdtr(df, chi_square) <= share_below:
        return 0.0
    return rmsea(special.chndtrinc(chi_square, df, share_below), df, people)
