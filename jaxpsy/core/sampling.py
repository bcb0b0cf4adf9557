"""The variance of a total under a survey's design, by Taylor linearisation.

Clusters, or else people, are the sampling units, and are taken as drawn with replacement within
each stratum. Each stratum adds the sum of squares between its G units, times G / (G − 1).
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, NamedTuple

import numpy as np
from numpy import ndarray


class Sums(NamedTuple):
    """What some people add to a variance. Those of different people add up, part by part.

    Attributes:
        squares: Of people who are sampled one by one, with their strata's factors; else 0.
        totals: Of each cluster; or of each stratum, where people are sampled one by one.
    """

    squares: Annotated[ndarray, "values values"]
    totals: Annotated[ndarray, "owners values"]


@dataclass(frozen=True, eq=False)
class Units:
    """Each person's cluster and stratum, numbered from 0. Clusters are numbered across strata."""

    people: int
    cluster: Annotated[ndarray, "people"] | None = None
    stratum: Annotated[ndarray, "people"] | None = None

    @cached_property
    def strata(self) -> Annotated[ndarray, "units"]:
        """The stratum of each cluster, or of each person where there are no clusters."""
        stratum = np.zeros(self.people, int) if self.stratum is None else self.stratum
        if self.cluster is None:
            return stratum
        return stratum[np.unique(self.cluster, return_index=True)[1]]

    @cached_property
    def sizes(self) -> Annotated[ndarray, "strata"]:
        """How many units each stratum has."""
        return np.bincount(self.strata)

    @property
    def df(self) -> int:
        """The variance's degrees of freedom: the units less the strata."""
        return len(self.strata) - len(self.sizes)

    @property
    def owners(self) -> Annotated[ndarray, "people"]:
        """The row of `Sums.totals` that each person adds to."""
        return self.strata if self.cluster is None else self.cluster

    @cached_property
    def factors(self) -> Annotated[ndarray, "owners"]:
        """For each such row, its stratum's G / (G − 1)."""
        factors = self.sizes / (self.sizes - 1)
        return factors if self.cluster is None else factors[self.strata]

    def variance(self, values: Annotated[ndarray, "people values"]) -> ndarray:
        """The covariance of the total of these values, which already hold any weights."""
        return self.variance_from(sums_of(values, self.cluster, self.stratum, self.factors))

    def variance_from(self, sums: Sums) -> Annotated[ndarray, "values values"]:
        """The same, from everybody's sums."""
        squares, totals = sums
        if self.cluster is not None:
            squares = totals.T * self.factors @ totals
            totals = totals_by(totals, self.strata, len(self.sizes))
        return squares - totals.T / (self.sizes - 1) @ totals


def sums_of(
    values: Annotated[ndarray, "people values"],
    cluster: ndarray | None,
    stratum: ndarray | None,
    factors: Annotated[ndarray, "owners"],
) -> Sums:
    """For some of the people, given their clusters and strata, and the whole sample's factors."""
    if cluster is not None:
        return Sums(np.zeros(()), totals_by(values, cluster, len(factors)))
    stratum = np.zeros(len(values), int) if stratum is None else stratum
    return Sums(values.T * factors[stratum] @ values, totals_by(values, stratum, len(factors)))


def totals_by(rows: ndarray, owners: ndarray, count: int) -> Annotated[ndarray, "count values"]:
    """Add up the rows of each owner."""
    totals = np.zeros((count, rows.shape[1]))
    np.add.at(totals, owners, rows)
    return totals
