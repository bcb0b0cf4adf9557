"""Thresholds and tetrachoric correlations, and each person's influence on them.

A couple is two pairs. Couples come in the order of `np.triu_indices(pairs, 1)`.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import ndtri

from jaxpsy.numerics.bivariate_normal import bivariate_correlation
from jaxpsy.numerics.kernels import kernel, padded
from jaxpsy.numerics.univariate_normal import log_density

_TILE = 512


class Indicators(NamedTuple):
    """People's outcomes as numbers whose means estimate the chances of one pair and of two.

    A known outcome is its own indicator, and a product of two is theirs. For the couples in
    `amended`, the product needs `excess` added: see `most_least`.
    """

    seen: Any  # (people, pairs), 1 or 0
    values: Any  # (people, pairs), 0 where unseen
    excess: Any  # (people, amended couples)


class Counts(NamedTuple):
    """Sums over the people who answered both the row's pair and the column's."""

    people: Any  # (pairs, pairs)
    row_wins: Any  # (pairs, pairs)
    both_win: Any  # (pairs, pairs)
    excess: Any  # (amended couples,)


class Influence(NamedTuple):
    """A person with indicators y, z moves a tetrachoric by scale · ((y − a)(z − b) − centre)."""

    scale: Any
    a: Any
    b: Any
    centre: Any


class Thresholds(NamedTuple):
    """Where each of some standard normal variables is cut."""

    values: np.ndarray
    shares: np.ndarray  # of the people above
    scale: np.ndarray  # a person moves a threshold by scale · (y − share); 0 if nobody differs


class Statistics(NamedTuple):
    """What the model is fitted to."""

    thresholds: Any  # (pairs,), of standardised differences
    shares: Any  # (pairs,), of the people who prefer the first item
    threshold_scale: Any  # (pairs,); a person moves a threshold by scale · (y − share)
    tetrachorics: Any  # (couples,)
    usable: Any  # (couples,); False where the table says nothing of the correlation
    empty_cell: Any  # (couples,)
    influence: Influence  # of (couples,)


def count(indicators: Indicators) -> Counts:
    """The two-by-two tables of all couples. Counts of separate people add."""
    seen, values, excess = indicators
    return Counts(seen.T @ seen, values.T @ seen, values.T @ values, excess.sum(axis=0))


def thresholds(above: np.ndarray, answered: np.ndarray) -> Thresholds:
    """The thresholds that so many of those who answered are above."""
    usable, answered = (above > 0) & (above < answered), np.maximum(answered, 1)
    shares = np.clip(above, 0.5, answered - 0.5) / answered
    values = -ndtri(shares)
    return Thresholds(values, shares, -1 * usable / (_density(values) * answered))


def sample_statistics(counts: Counts, amended: np.ndarray) -> Statistics:
    """Thresholds, and each table's maximum-likelihood tetrachoric correlation, in NumPy.

    An empty cell receives half a person, with the table's margins kept, as in lavaan.
    """
    row, column = np.triu_indices(len(counts.people), 1)
    people = counts.people[row, column]
    row_wins, column_wins = counts.row_wins[row, column], counts.row_wins[column, row]
    both = counts.both_win[row, column]
    both[amended] += counts.excess
    fewest, most = np.maximum(0, row_wins + column_wins - people), np.minimum(row_wins, column_wins)
    usable = most - fewest > 0.5
    margin = np.minimum(0.5, (most - fewest) / 2)
    filled = np.clip(both, fewest + margin, most - margin)

    def share(wins: np.ndarray, otherwise: float) -> np.ndarray:
        return np.where(usable, wins / np.maximum(people, 1), otherwise)

    p, q = share(row_wins, 0.5), share(column_wins, 0.5)
    h, k = ndtri(p), ndtri(q)
    tetrachorics, by_h, by_k, by_both = _in_tiles(np.stack([h, k, share(filled, 0.25)]))
    a, b = -by_k / (_density(k) * by_both), -by_h / (_density(h) * by_both)
    centre = share(both, 0.25) - a * q - b * p + a * b
    influence = Influence(share(by_both, 0.0), a, b, centre)
    empty_cell = usable & (filled != both)
    cuts = thresholds(np.diagonal(counts.row_wins), np.diagonal(counts.people))
    return Statistics(*cuts, tetrachorics, usable, empty_cell, influence)


def _density(x: Any) -> np.ndarray:
    return np.exp(log_density(x))


@kernel
def _correlation_and_slopes(given: Array) -> Array:
    """From rows of h, k and both: the correlations, and their slopes by each of the three."""
    value, pull_back = jax.vjp(bivariate_correlation, *given)
    return jnp.stack([value, *pull_back(jnp.ones_like(value))])


def _in_tiles(given: np.ndarray) -> np.ndarray:
    count = given.shape[1]
    whole = padded(given, 3, _TILE * (count // _TILE + 1))
    whole[2, count:] = 0.25
    tiles = [_correlation_and_slopes(tile) for tile in np.hsplit(whole, whole.shape[1] // _TILE)]
    return np.hstack(tiles)[:, :count]


def influence_values(
    indicators: Indicators, statistics: Statistics, amended: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """How far each person moves each statistic: (pairs, people) and (couples, people).

    Their outer products, summed over people, estimate the statistics' covariance.
    """
    seen, values, excess = (np.ascontiguousarray(part.T) for part in indicators)
    scale, a, b, centre = statistics.influence
    # With values of 0 where unseen, (y − a)(z − b) − centre is linear in the later pair's two.
    by_value = np.stack([scale, -scale * a], axis=1)
    by_seen = np.stack([-scale * b, scale * (a * b - centre)], axis=1)
    out, start = np.empty((len(scale), seen.shape[1])), 0
    for row in range(len(seen) - 1):
        couples = slice(start, start + len(seen) - 1 - row)
        own = np.stack([values[row], seen[row]])
        np.multiply(by_value[couples] @ own, values[row + 1 :], out=out[couples])
        out[couples] += by_seen[couples] @ own * seen[row + 1 :]
        start = couples.stop
    out[amended] += scale[amended, None] * excess
    centred = values - seen * statistics.shares[:, None]
    return statistics.threshold_scale[:, None] * centred, out
