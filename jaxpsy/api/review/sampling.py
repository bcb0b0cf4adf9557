"""The sample's design as the statistics of a review take it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np

from jaxpsy.api.notes import Notes
from jaxpsy.api.sample.columns import option
from jaxpsy.api.sample.design import SampleDesign, SampleOptions, read_sample
from jaxpsy.api.sample.labels import Labels
from jaxpsy.api.tables import Table
from jaxpsy.core.review.pairs import in_pieces, ratio
from jaxpsy.core.review.rao_scott import Membership
from jaxpsy.errors import InputError

_MOST_GROUPS = 200


@dataclass(frozen=True, eq=False)
class Sampling:
    """What each row counts for. Where the weights are frequencies, the three arrays are one.

    Attributes:
        weights: In means and in likelihoods.
        heads: In counts of people: under sampling weights, 1 for a row that has any weight.
        squares: In the variance of a weighted sum over independent people.
        units: Under a survey's design, each row's sampling unit.
        testable: Whether all of the design is known, as a p-value needs.
    """

    weights: Annotated[np.ndarray, "people"]
    heads: Annotated[np.ndarray, "people"]
    squares: Annotated[np.ndarray, "people"]
    units: Membership | None = None
    testable: bool = True

    @classmethod
    def of(cls, design: SampleDesign) -> Sampling:
        weights, units = design.weighing(), None
        if design.surveyed:
            unit = np.arange(design.people) if design.cluster is None else design.cluster
            units = Membership(unit, design.units.strata)
        if design.frequencies or design.weights is None:
            return cls(weights, weights, weights, units)
        return cls(weights, 1.0 * (weights > 0), weights**2, units)

    @property
    def weighted(self) -> bool:
        """Whether the weights are anything but counts of people."""
        return not np.array_equal(self.weights, self.heads)

    def take(self, rows: slice | np.ndarray) -> Sampling:
        units = None if self.units is None else self.units.take(rows)
        parts = self.weights[rows], self.heads[rows], self.squares[rows]
        return Sampling(*parts, units, self.testable)

    def scaled_within(self, groups: np.ndarray) -> Sampling:
        """With each group's weights adding up to its people."""
        factors = ratio(np.bincount(groups, self.heads), np.bincount(groups, self.weights))[groups]
        return replace(self, weights=self.weights * factors, squares=self.squares * factors**2)

    def effective(self, given: Annotated[np.ndarray, "people items"]) -> np.ndarray:
        """Kish's effective number of the people in each column."""
        return np.nan_to_num(ratio((self.weights @ given) ** 2, self.squares @ given))


def in_pairs(given: Annotated[np.ndarray, "people items"], counts: np.ndarray) -> np.ndarray:
    """The counts added up over those who answered both items, for each pair."""
    total = np.zeros((given.shape[1],) * 2)
    for rows in in_pieces(*given.shape):
        total += given[rows].T * counts[rows] @ given[rows]
    return total


def read_sampling(
    table: Table, options: SampleOptions, notes: Notes
) -> tuple[Table, Labels | None, Sampling]:
    """The table without the columns of groups and of a survey's design, and what those say."""
    design = read_sample(options, table, notes, strict=False)
    if design.groups is not None and len(design.groups.names) > _MOST_GROUPS:
        raise InputError(
            f"groups= (--groups) has {len(design.groups.names):,} different labels, and the limit "
            f"is {_MOST_GROUPS}. Check that it isn't a column of ids or measurements."
        )
    return options.removed_from(table), design.groups, Sampling.of(design)


def as_fitted(
    options: SampleOptions, fitted: tuple[str, ...], notes: Notes
) -> tuple[SampleOptions, bool]:
    """The options for a fit that had these parts of a design, and whether they hold them all."""
    if "sampling_weights" in fitted and options.weights is not None:
        notes.warn(
            "The fit was made with sampling weights, so weights= is taken for those, and not for "
            f"counts of people. Give them as {option('sampling_weights')}."
        )
        options = replace(options, weights=None, sampling_weights=options.weights)
    if lacking := [option(name) for name in fitted if getattr(options, name) is None]:
        notes.warn(
            "The tests have no p-values, since the fit was made with a survey's design, and they "
            f"would be wrong without it. Give {' and '.join(lacking)} here too."
        )
    return options, not lacking
