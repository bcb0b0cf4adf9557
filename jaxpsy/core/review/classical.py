"""Classical test theory: rest scores, Cronbach's alpha, and who chooses each option."""

from typing import Annotated, NamedTuple

import numpy as np
from numpy import ndarray
from scipy.special import ndtri

from jaxpsy.core.review.pairs import Pairs, ratio
from jaxpsy.core.review.rao_scott import Membership

LEVELS = 5
_ROUNDS = 8
# The chance that any item seems reversed, if none has to do with the others.
_LEVEL = 0.01


class Options(NamedTuple):
    """One item's options, among the people who answered it."""

    people: Annotated[ndarray, "options"]
    ability: Annotated[ndarray, "options"]  # the choosers' mean rest score, standardised
    correlation: Annotated[ndarray, "options"]  # of choosing it with the rest score
    by_level: Annotated[ndarray, "levels options"]  # shares, from the weakest people up


class RestScores:
    """A person's mean over the other items answered, of each score less its item's mean.

    Without gaps that is the sum of the other items, on another scale. With them, taking the
    means off keeps an easy booklet from looking like ability.
    """

    def __init__(self, scores: Annotated[ndarray, "people items"], weights: ndarray) -> None:
        given = ~np.isnan(scores)
        self.answers = weights @ given
        self.means = ratio(weights @ np.where(given, scores, 0), self.answers)
        self._centred, self._weights = scores - self.means, weights
        self._totals, self._others = np.nansum(self._centred, axis=1), given.sum(axis=1) - 1

    def errors_of_means(self, units: Membership) -> Annotated[ndarray, "items"]:
        """By Taylor linearisation; NaN for an item whose answers come from a single unit."""
        totals = units.totals(np.nan_to_num(self._centred), self._weights)
        errors = ratio(np.linalg.norm(units.deviations(totals), axis=0), self.answers)
        present = units.totals(~np.isnan(self._centred), self._weights) > 0
        return np.where(present.sum(axis=0) > 1, errors, np.nan)

    def of(self, item: int) -> tuple[ndarray, ndarray, float]:
        """The rows that have a rest score, those scores standardised, and the correlation."""
        own = self._centred[:, item]
        rows = np.flatnonzero(~np.isnan(own) & (self._others > 0) & (self._weights > 0))
        own, weights = own[rows], self._weights[rows]
        rest = _standardised((self._totals[rows] - own) / self._others[rows], weights)
        return (
            rows,
            rest,
            float(ratio(weights @ (rest * _standardised(own, weights)), weights.sum())),
        )

    def with_omitters(self, item: int) -> tuple[ndarray, ndarray]:
        """The rows and scores of `of`, and on their scale those of people who left the item out."""
        own = self._centred[:, item]
        others = self._others + np.isnan(own)
        rows = np.flatnonzero((others > 0) & (self._weights > 0))
        rest = (self._totals[rows] - np.nan_to_num(own[rows])) / others[rows]
        return rows, _standardised(rest, self._weights[rows] * ~np.isnan(own[rows]))


def _standardised(x: ndarray, weights: ndarray) -> ndarray:
    centred = x - ratio(weights @ x, weights.sum())
    sd = np.sqrt(ratio(weights @ centred**2, weights.sum()))
    return centred / (sd if sd > 1e-9 else np.nan)


def contrary_items(
    scores: Annotated[ndarray, "people items"],
    weights: ndarray,
    people: Annotated[ndarray, "items"],
) -> Annotated[ndarray, "items"]:
    """Those that plainly go against the rest. `people` are each item's effective number.

    Reversed items spoil the others' rest scores, so the worst are turned round in turn.
    """
    signs, limit = np.ones(scores.shape[1]), ndtri(_LEVEL / scores.shape[1])
    for _ in range(_ROUNDS):
        rests = RestScores(scores * signs, weights)
        z = np.array([rests.of(item)[2] for item in range(len(signs))]) * np.sqrt(people)
        against = np.flatnonzero(z < limit)
        if not len(against):
            break
        signs[against[np.argsort(z[against])][: (len(against) + 1) // 2]] *= -1
    return (signs < 0 if signs.sum() >= 0 else signs > 0) & (z > -limit)


def alphas(pairs: Pairs, people: ndarray) -> tuple[float, Annotated[ndarray, "items"]]:
    """Cronbach's alpha, and what it would be without each item. `people` are each pair's."""
    cov = ratio(pairs.cov * people, people - 1)

    def alpha(items: int, variances: ndarray, total: ndarray) -> ndarray:
        return ratio(items * (1 - ratio(variances, total - 1e-12)), np.array(items - 1))

    own, trace, total = cov.diagonal(), cov.trace(), cov.sum()
    without = alpha(len(cov) - 1, trace - own, total - 2 * cov.sum(axis=1) + own)
    return float(alpha(len(cov), trace, total)), without


def options_of(
    chosen: ndarray, count: int, weights: ndarray, rows: ndarray, rest: ndarray
) -> Options:
    """`chosen` counts options from 0, with −1 for none. `rows` and `rest` are `RestScores`'."""
    everyone = np.bincount(chosen + 1, weights, count + 1)[1:]
    chosen, weights = chosen[rows], weights[rows]
    people = np.bincount(chosen, weights, count)
    ability = ratio(np.bincount(chosen, weights * rest, count), people)
    correlation = ability * np.sqrt(ratio(people, people.sum() - people))
    # Tied people stay together, in the level of their middle rank.
    _, tie = np.unique(rest.round(9), return_inverse=True)
    tied = np.bincount(tie, weights)
    level = ((tied.cumsum() - tied / 2) / tied.sum() * LEVELS).astype(int)[tie]
    table = np.bincount(level * count + chosen, weights, LEVELS * count).reshape(LEVELS, count)
    return Options(everyone, ability, correlation, ratio(table, table.sum(axis=1, keepdims=True)))
