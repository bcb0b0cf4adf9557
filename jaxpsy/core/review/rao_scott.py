"""Rao and Scott's corrections, which carry a χ² statistic over to a survey's design.

Such a statistic is the squared length of a sum over people, on a scale where independent people
would give it the covariance I. Its covariance V under the design comes from each sampling unit's
part of that sum. The statistic is then a weighted sum of χ² variables with the mean tr V and the
variance 2 tr V², and V is never inverted, so it may have more rows than there are units.
"""

from typing import Annotated, Any, NamedTuple

import numpy as np
from numpy import ndarray
from scipy.special import fdtrc, fdtri

from jaxpsy.core.sampling import totals_by

_MOST_TOTALS = 2**21
_ENOUGH_UNITS = 500
_NEGLIGIBLE = 1e-7

Totals = Annotated[ndarray, "units columns"]


class Correction(NamedTuple):
    """How a statistic is distributed under the design. It is NaN where that can't be estimated.

    Attributes:
        effect: The mean design effect, by which the statistic is divided.
        df: Satterthwaite's degrees of freedom, which are fewer where the effects are uneven.
        design_df: The units less the strata.
    """

    effect: float = np.nan
    df: float = np.nan
    design_df: float = np.nan

    def p_value(self, corrected: float, df: float) -> float:
        """Thomas and Rao's F test, of a statistic on `df` that was divided by the effect."""
        return float(fdtrc(self.df, self.df * self.design_df, corrected / df))

    def critical(self, level: float, df: float) -> float:
        """The corrected statistic whose p-value is `level`."""
        return float(df * fdtri(self.df, self.df * self.design_df, 1 - level))


class Membership(NamedTuple):
    """Clusters, or else people, drawn with replacement within strata of two or more.

    Some of the people keep all the units, since a unit's having none of them is chance too.
    `most_df` limits the design's degrees of freedom, and is NaN where no variance can be had.
    """

    unit: Annotated[ndarray, "people"]
    stratum: Annotated[ndarray, "units"]
    most_df: float = np.inf

    def take(self, rows: slice | ndarray) -> "Membership":
        return self._replace(unit=self.unit[rows])

    def for_width(self, columns: int) -> "Membership":
        """Where the totals would be too many, units are dealt into fewer within each stratum.

        That leaves the variance unbiased, and costs only degrees of freedom.
        """
        most = max(_MOST_TOTALS // max(columns, 1), _ENOUGH_UNITS)
        if len(self.stratum) <= most:
            return self
        sizes = np.bincount(self.stratum)
        fewer = np.minimum(sizes, (sizes * most // len(self.stratum)).clip(2))
        order = np.argsort(self.stratum, kind="stable")
        place = order.argsort() - (sizes.cumsum() - sizes)[self.stratum]
        dealt = (fewer.cumsum() - fewer)[self.stratum] + place % fewer[self.stratum]
        return self._replace(unit=dealt[self.unit], stratum=np.repeat(np.arange(len(sizes)), fewer))

    def totals(self, parts: Annotated[ndarray, "people columns"], weights: Any = 1.0) -> Totals:
        from scipy import sparse

        people = np.arange(len(self.unit))
        entries = np.broadcast_to(weights, people.shape), (self.unit, people)
        return sparse.csr_array(entries, (len(self.stratum), len(people))) @ parts

    def deviations(self, totals: Totals) -> Totals:
        """Rows whose cross product is the covariance of the totals' sum."""
        sizes = np.bincount(self.stratum)
        sums = totals_by(totals, self.stratum, len(sizes))
        size = sizes[self.stratum, None]
        return (totals - sums[self.stratum] / size) * np.sqrt(size / (size - 1))

    def design_df(self, totals: Totals) -> float:
        """From the units that have a part in the sum. One unit alone has no variance."""
        present = self.stratum[totals.any(axis=1)]
        if len(present) < 2:
            return np.nan
        return float(np.minimum(max(len(present) - len(np.unique(present)), 1), self.most_df))

    def correction(self, totals: Totals, df: float) -> Correction:
        """For the squared length of the totals' sum, which without the design is χ² on `df`."""
        rows, design_df = self.deviations(totals), self.design_df(totals)
        trace = float(np.sum(rows**2))
        if np.isnan(design_df) or not trace > 1e-12 * np.sum(totals**2):
            return Correction()
        shape = 1.0 if df == 1 else float(np.clip(_satterthwaite(rows, self.stratum), 1, df))
        return Correction(trace / df, shape, design_df)


def unexplained(totals: Totals, jacobian: Annotated[ndarray, "columns unknowns"]) -> Totals:
    """Less what estimating the parameters absorbs."""
    if not jacobian.size:
        return totals
    jacobian = jacobian / np.linalg.norm(jacobian, axis=0).clip(1e-100)
    basis, sizes, _ = np.linalg.svd(jacobian, full_matrices=False)
    basis = basis[:, sizes > _NEGLIGIBLE * sizes[0]]
    return totals - totals @ basis @ basis.T


def _satterthwaite(rows: Totals, stratum: ndarray) -> float:
    """(tr V)² / tr V², from products of different units alone.

    The square of the estimated V would be far too large where the columns outnumber the units.
    Strata are independent, and within one of four units or more, Himeno and Yamada's (2014)
    estimator is unbiased whatever their distribution.
    """
    top, bottom = np.sum(rows**2) ** 2, _square_trace(rows)
    order = np.argsort(stratum, kind="stable")
    for own in np.split(rows[order], np.bincount(stratum).cumsum()[:-1]):
        size, lengths, square = len(own), np.sum(own**2, axis=1), _square_trace(own)
        bottom -= square
        if size < 4:
            top -= lengths.sum() ** 2
            continue
        unbiased = (size - 1) * ((size - 2) * square - size * lengths @ lengths)
        bottom += (unbiased + lengths.sum() ** 2) * (size - 1) / (size * (size - 2) * (size - 3))
    if top <= 1e-9 * np.sum(rows**2) ** 2:
        return 1.0
    return top / bottom if bottom > 0 else np.inf


def _square_trace(rows: ndarray) -> float:
    return float(np.sum((rows @ rows.T if len(rows) < rows.shape[1] else rows.T @ rows) ** 2))
