"""Answers beside their probabilities at each person's ability: mean squares, lz and lz*."""

from typing import Annotated, NamedTuple

import numpy as np
from numpy import ndarray

from jaxpsy.core.irt.tiles import TiledItems
from jaxpsy.core.review.pairs import ratio


def cell_scores(items: TiledItems, values: ndarray) -> Annotated[ndarray, "cells"]:
    """What each category counts for: its number, or if they have no order, its slope's rank."""
    scores = np.arange(items.first_cell[-1]) - np.repeat(items.first_cell[:-1], items.categories)
    if unordered := [k for k, family in enumerate(items.families) if not family.ordered]:
        origin = np.zeros((1, 1 + max(map(max, items.traits)), 1))
        slopes = items.curves(values, origin, np.zeros(len(items), int))[1, :, 0]
        for item in unordered:
            own = slice(*items.first_cell[item : item + 2])
            scores[own] = slopes[own].argsort(kind="stable").argsort()
    return scores


class Squares(NamedTuple):
    """Sums over answers, for each item or each person. They add up over parts of the data."""

    answers: ndarray
    squares: ndarray
    variances: ndarray
    standardised: ndarray

    @property
    def infit(self) -> ndarray:
        return ratio(self.squares, self.variances)

    @property
    def outfit(self) -> ndarray:
        return ratio(self.standardised, self.answers)


class Surprise(NamedTuple):
    """Each person's log-likelihood less its mean, and its variance. They add up over traits.

    The corrected pair is Snijders's, without the part that the estimated ability has absorbed.
    """

    excess: Annotated[ndarray, "people"]
    variance: Annotated[ndarray, "people"]
    corrected_excess: Annotated[ndarray, "people"]
    corrected_variance: Annotated[ndarray, "people"]

    @property
    def lz(self) -> ndarray:
        return ratio(self.excess, np.sqrt(self.variance.clip(0)))

    @property
    def lz_star(self) -> ndarray:
        left = np.where(self.corrected_variance > 1e-9, self.corrected_variance, 0)
        return ratio(self.corrected_excess, np.sqrt(left))


class Residuals:
    """Some people's answers, and the curves at their abilities.

    Args:
        items: The test's.
        values: Their entries.
        scores: Their `cell_scores`.
        responses: Categories from 0, with −1 for missing.
        theta: Each person's abilities.
    """

    def __init__(
        self,
        items: TiledItems,
        values: ndarray,
        scores: ndarray,
        responses: Annotated[ndarray, "people items"],
        theta: Annotated[ndarray, "people traits"],
    ) -> None:
        axes = np.zeros(len(items), int)
        self._logs, self._slopes = items.curves(values, theta.T[None], axes, 2)
        self._items, self._scores, self._shares = items, scores[:, None], np.exp(self._logs)
        self._given = np.ascontiguousarray(responses.T >= 0)
        self._cells = np.ascontiguousarray(responses.T).clip(0) + items.first_cell[:-1, None]

    def raw(self) -> Annotated[ndarray, "people items"]:
        """Scores less their expectations, with NaN for no answer."""
        found = self._scores[self._cells, 0] - self._by_item(self._shares * self._scores)
        return np.where(self._given, found, np.nan).T

    def squares(self) -> Squares:
        """With a row an item and a column a person."""
        means = self._by_item(self._shares * self._scores)
        each = (self._scores - np.repeat(means, self._items.categories, axis=0)) ** 2
        squares, variances = self._chosen(each), self._by_item(self._shares * each) * self._given
        return Squares(self._given, squares, variances, squares / variances.clip(1e-100))

    def surprise(self) -> Surprise:
        """For items of one trait, at abilities that were estimated from these very answers."""
        logs, slopes = self._logs, self._slopes
        present = self._shares * np.repeat(self._given, self._items.categories, axis=0)
        weighted = present * logs
        means = self._by_item(weighted)
        excess = (self._chosen(logs) - means).sum(axis=0)
        variance = np.einsum("cp,cp->p", weighted, logs) - np.einsum("ip,ip->p", means, means)
        covariance = np.einsum("cp,cp->p", weighted, slopes)
        absorbed = covariance / np.einsum("cp,cp,cp->p", present, slopes, slopes).clip(1e-100)
        gradient = self._chosen(slopes).sum(axis=0)
        return Surprise(
            excess, variance, excess - absorbed * gradient, variance - absorbed * covariance
        )

    def _chosen(self, table: ndarray) -> Annotated[ndarray, "items people"]:
        people = table.shape[1]
        return table.take(self._cells * people + np.arange(people)) * self._given

    def _by_item(self, table: ndarray) -> Annotated[ndarray, "items people"]:
        if np.ptp(self._items.categories):
            return self._items.by_item(table)
        return table.reshape(len(self._items), -1, table.shape[1]).sum(axis=1)  # far quicker


def deviations(
    counts: Annotated[ndarray, "categories nodes"], shares: ndarray
) -> tuple[float, float]:
    """Sums over an item's answers, of the squared and the plain gap to its curves.

    `counts` are the E-step's. Divided by the answers, these are RMSD² and MD.
    """
    people, scores = counts.sum(axis=0), np.arange(len(counts))
    gaps = counts - people * shares
    squares = (gaps**2).mean(axis=0) / people.clip(1e-9)
    return float(squares.sum()), float(scores @ gaps.sum(axis=1) / (len(scores) - 1))
