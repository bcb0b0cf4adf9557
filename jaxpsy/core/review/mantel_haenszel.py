"""Mantel and Haenszel's test of an item in two matched groups, and Mantel's for longer items."""

from typing import Annotated, NamedTuple

import numpy as np
from numpy import ndarray
from scipy.special import chdtrc

from jaxpsy.core.review.pairs import forms_of, ratio
from jaxpsy.core.review.rao_scott import Membership

_DELTA = -2.35
_ONE_SIDED = 1.645
# Fewer people than this with the same items are no booklet, but people with gaps.
_FEWEST_IN_A_BOOKLET = 50


class Contrast(NamedTuple):
    """The focal group against the reference.

    Attributes:
        difference: In mean scores, over the focal group's strata.
        odds_ratio: Above 1 where the reference does better. For several categories it is Liu and
            Agresti's, which is common to every split of them.
        delta: The odds ratio on ETS's scale of difficulty.
        ets_class: "A" for negligible, "B" for moderate and "C" for large.
        design_effect: Under a survey's design, what the statistic was divided by.
    """

    chi_square: float = np.nan
    difference: float = np.nan
    odds_ratio: float = np.nan
    delta: float = np.nan
    ets_class: str = ""
    p: float = np.nan
    design_effect: float = np.nan


class Matching:
    """Strata of people with the same booklet and the same total on the anchors and one item.

    People outside any booklet are matched with each other, as if they had answered the items
    that they lack as well as the rest.
    """

    def __init__(self, scores: Annotated[ndarray, "people items"], anchors: ndarray) -> None:
        self._scores, self._anchors, given = scores, anchors, scores >= 0
        self._means = scores.clip(0).sum(axis=0) / given.sum(axis=0).clip(1)
        _, form = forms_of(given)
        self._booklet = np.where(np.bincount(form)[form] >= _FEWEST_IN_A_BOOKLET, form + 1, 0)
        self._total = scores[:, anchors].clip(0).sum(axis=1, dtype=int)
        self._count = given[:, anchors].sum(axis=1)
        self._usual = given[:, anchors] @ self._means[anchors]

    def strata(self, item: int) -> tuple[ndarray, ndarray]:
        """The people who answered the item and an anchor besides, and their strata from 0."""
        extra = int(not self._anchors[item])
        rows = np.flatnonzero((self._scores[:, item] >= 0) & (self._count + extra > 1))
        total, booklet = self._total[rows] + extra * self._scores[rows, item], self._booklet[rows]
        if not booklet.all():
            count, own = self._count[rows] + extra, extra * self._means[item]
            excess = (total - self._usual[rows] - own) / count
            whole = self._means[self._anchors].sum() + own + excess * (self._anchors.sum() + extra)
            total = np.where(booklet, total, np.rint(whole).astype(int))
        total = total - total.min(initial=0)
        return rows, np.unique(booklet * (total.max(initial=0) + 1) + total, return_inverse=True)[1]


class Sampled(NamedTuple):
    """The people behind an item's counts, under a survey's design."""

    strata: Annotated[ndarray, "people"]  # of matched people, and not the survey's
    focal: Annotated[ndarray, "people"]
    scores: Annotated[ndarray, "people"]
    weights: Annotated[ndarray, "people"]
    squares: Annotated[ndarray, "people"]  # of sampling weights; frequencies stand as they are
    units: Membership

    def by_unit(self) -> Annotated[ndarray, "units 1"]:
        """Each unit's part of the focal group's observed less expected total."""
        people = np.bincount(self.strata, self.weights)
        focal, scores = (
            own - (np.bincount(self.strata, self.weights * own) / people)[self.strata]
            for own in (self.focal, self.scores)
        )
        # Residuals about a stratum's own means are too small, as by n − 1 to n.
        left = 1 - np.bincount(self.strata, self.squares) / people**2
        parts = focal * scores / np.sqrt(left.clip(1e-9))[self.strata]
        return self.units.totals(parts[:, None], self.weights)


def contrast(
    reference: Annotated[ndarray, "strata categories"],
    focal: ndarray,
    sampled: Sampled | None = None,
) -> Contrast:
    """From each group's counts. Everything is missing if no stratum tells the groups apart.

    Under a design the variance is the linearised one, and there is no continuity correction.
    """
    both, spent = reference + focal, int(sampled is None)
    kept = (reference.sum(axis=1) > 0) & (focal.sum(axis=1) > 0) & (both.sum(axis=1) > spent)
    reference, focal, both = reference[kept], focal[kept], both[kept]
    scores = np.arange(both.shape[1])
    n_reference, n_focal, n = reference.sum(axis=1), focal.sum(axis=1), both.sum(axis=1)
    mean = both @ scores / n
    variance = np.sum(n_reference * n_focal / (n - spent) * (both @ scores**2 / n - mean**2))
    if not variance > 1e-9:
        return Contrast()
    binary, gap = len(scores) == 2, abs(np.sum(focal @ scores - n_focal * mean))
    if sampled is None:
        chi_square, effect = (gap - 0.5 * (binary and gap >= 0.5)) ** 2 / variance, 1.0
        p = chdtrc(1, chi_square)
    else:
        correction = sampled.units.correction(sampled.by_unit() / np.sqrt(variance), 1)
        effect = correction.effect
        chi_square = gap**2 / variance / effect
        p = correction.p_value(chi_square, 1)
    difference = (
        np.sum(focal @ scores - n_focal * (reference @ scores) / n_reference) / n_focal.sum()
    )
    low, focal_low = reference.cumsum(axis=1)[:, :-1], focal.cumsum(axis=1)[:, :-1]
    high, focal_high = n_reference[:, None] - low, n_focal[:, None] - focal_low
    up, down = high * focal_low / n[:, None], low * focal_high / n[:, None]
    with np.errstate(divide="ignore"):
        odds_ratio = up.sum() / down.sum()
        delta = _DELTA * np.log(odds_ratio)
    if binary:
        error = abs(_DELTA) * _log_odds_error(up, down, (high + focal_low) / n[:, None])
        moderate = abs(delta) >= 1
        large = abs(delta) >= 1.5 and not abs(delta) - 1 <= _ONE_SIDED * error * np.sqrt(effect)
    else:  # the rule of the National Assessment of Educational Progress
        shares = both.sum(axis=0) / n.sum()
        size = abs(difference) / np.sqrt(shares @ scores**2 - (shares @ scores) ** 2)
        moderate, large = size > 0.17, size > 0.25
    grade = "A" if p >= 0.05 or not moderate else "C" if large else "B"
    return Contrast(
        chi_square, difference, odds_ratio, delta, "" if np.isnan(p) else grade, p, effect
    )


def _log_odds_error(up: ndarray, down: ndarray, agreeing: ndarray) -> float:
    """Robins, Breslow and Greenland's; NaN where the odds ratio is 0 or infinite."""
    each = ratio(up, up.sum()) + ratio(down, down.sum())
    spread = ratio(agreeing, up.sum()) + ratio(1 - agreeing, down.sum())
    return float(np.sqrt(np.sum(each * spread) / 2))
