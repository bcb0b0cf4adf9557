"""Maydeu-Olivares and Joe's M2, which for several categories is Cai and Monroe's C2.

The moments are the share of each category above the lowest, and the mean product of each pair
of scores. Each is taken over the people who answered its items. Their covariance is then that of
complete data, times the people whom two moments share over the people of each.
"""

from collections.abc import Sequence
from typing import Annotated, NamedTuple

import numpy as np
from numpy import ndarray
from scipy import special

from jaxpsy.core.population import Population
from jaxpsy.core.review.pairs import Pairs, forms_of, in_pieces, ratio

_POINTS = 4096
_ROWS_AT_ONCE = 1024
_NEGLIGIBLE = 1e-7


class Grid(NamedTuple):
    """Abilities, and their shares of the population."""

    points: Annotated[ndarray, "traits nodes"]
    weights: Annotated[ndarray, "nodes"]


def scattered(population: Population) -> Grid:
    """Sobol points in opposite pairs, with exactly the population's mean and covariance."""
    from scipy.stats.qmc import MultivariateNormalQMC

    half = MultivariateNormalQMC(np.zeros(len(population.mean)), seed=0).random(_POINTS // 2).T
    white = np.hstack([half, -half])
    white = np.linalg.solve(np.linalg.cholesky(white @ white.T / _POINTS), white)
    points = population.mean[:, None] + np.linalg.cholesky(population.cov) @ white
    return Grid(points, np.full(_POINTS, 1 / _POINTS))


class Moments:
    """A model's moments on a grid.

    Args:
        shares: Each item's probabilities, of shape (categories, nodes), in its scores' order.
        weights: The nodes'.
        pairs: The two items of each product that counts.
    """

    def __init__(
        self, shares: Sequence[ndarray], weights: ndarray, pairs: Annotated[ndarray, "2 pairs"]
    ) -> None:
        self.shares, self.weights, self.pairs = shares, weights, pairs
        self.means = np.stack([np.arange(len(own)) @ own for own in shares])
        squares = np.stack([np.arange(len(own)) ** 2 @ own for own in shares])
        self.variances = squares - self.means**2
        self._first = np.cumsum([0, *(len(own) - 1 for own in shares)])
        owners = np.repeat(np.arange(len(shares)), np.diff(self._first))
        self.items = np.hstack([[owners, owners], pairs])

    def at_nodes(self) -> Annotated[ndarray, "moments nodes"]:
        products = self.means[self.pairs[0]]
        products *= self.means[self.pairs[1]]
        return np.vstack([*(own[1:] for own in self.shares), products])

    def correlations(self) -> Annotated[ndarray, "pairs"]:
        centred = self.means - (self.means @ self.weights)[:, None]
        cov = centred * self.weights @ centred.T
        sd = np.sqrt(cov.diagonal() + self.variances @ self.weights)
        return (cov / sd / sd[:, None])[*self.pairs]

    def covariance(self) -> Annotated[ndarray, "moments moments"]:
        """For one person: the covariance between abilities, plus the mean of that within."""
        centred = self.at_nodes()
        centred -= (centred @ self.weights)[:, None]
        centred *= np.sqrt(self.weights)
        total = centred @ centred.T
        for item, shares in enumerate(self.shares):
            rows, factors = self._of_item(item)
            # Given the ability, only moments that share an item vary together.
            centred = factors - np.einsum("mkq,kq->mq", factors, shares)[:, None]
            roots = (centred * np.sqrt(shares * self.weights)).reshape(len(rows), -1)
            total[np.ix_(rows, rows)] += roots @ roots.T
        own = np.arange(self._first[-1], len(total))
        total[own, own] += (self.variances * self.weights @ self.variances.T)[*self.pairs]
        return total

    def jacobian(self, log_derivatives: Sequence[ndarray]) -> Annotated[ndarray, "moments entries"]:
        """Given each item's, of shape (categories, nodes, entries) and in its scores' order."""
        blocks = []
        for item, (shares, logs) in enumerate(zip(self.shares, log_derivatives, strict=True)):
            rows, factors = self._of_item(item)
            blocks.append(np.zeros((self.items.shape[1], logs.shape[2])))
            blocks[-1][rows] = np.tensordot(factors, logs * (shares * self.weights)[..., None])
        return np.hstack(blocks)

    def _of_item(self, item: int) -> tuple[ndarray, Annotated[ndarray, "rows categories nodes"]]:
        """The moments that involve an item, and their means given its category and the ability."""
        identity = np.eye(len(self.shares[item]))
        side, pair = np.nonzero(self.pairs == item)
        rows = np.append(np.arange(*self._first[item : item + 2]), self._first[-1] + pair)
        own = np.repeat(identity[1:, :, None], len(self.weights), axis=2)
        partners = self.means[self.pairs[1 - side, pair]]
        return rows, np.vstack([own, np.arange(len(identity))[:, None] * partners[:, None]])


def whitened(
    moments: Moments,
    jacobian: Annotated[ndarray, "moments unknowns"],
    scores: Annotated[ndarray, "people items"],
    weights: ndarray,
    pairs: Pairs,
) -> Annotated[ndarray, "moments 1+unknowns"]:
    """The residual moments beside their Jacobian, on a scale where the covariance is I.

    Raises:
        LinAlgError: The covariance is singular.
    """
    from scipy import linalg

    counts = [
        np.bincount(scores[:, item] + 1, weights, len(own) + 1)[1:]
        for item, own in enumerate(moments.shares)
    ]
    observed = np.concatenate(
        [*(own[1:] / own.sum() for own in counts), pairs.product[*moments.pairs]]
    )
    residuals = observed - moments.at_nodes() @ moments.weights
    cov, people = moments.covariance(), pairs.people[*moments.items]
    forms, form = forms_of(scores >= 0)
    _times_shared_people(cov, moments.items, forms, np.bincount(form, weights))
    # The transpose is in LAPACK's own order, so nothing is copied.
    root = linalg.cholesky(cov.T, overwrite_a=True, check_finite=False)
    sums = np.column_stack([residuals, jacobian]) * people[:, None]
    return linalg.solve_triangular(root, sums, trans="T", check_finite=False)


def _times_shared_people(cov: ndarray, items: ndarray, forms: ndarray, sizes: ndarray) -> None:
    """Only the lower triangle comes out right."""
    for start in range(0, len(cov), _ROWS_AT_ONCE):
        end = start + _ROWS_AT_ONCE
        shared = np.zeros_like(cov[start:end, :end])
        for some in in_pieces(len(forms), len(cov) // 8 + 1):
            present = (forms[some][:, items[0, :end]] & forms[some][:, items[1, :end]]).astype(
                float
            )
            shared += present[:, start:].T * sizes[some] @ present
        cov[start:end, :end] *= shared


def m2(white: Annotated[ndarray, "moments 1+unknowns"]) -> tuple[float, int]:
    """What the parameters can't explain of the residuals, and its degrees of freedom."""
    residuals, jacobian = white[:, 0], white[:, 1:]
    if not jacobian.size:
        return float(residuals @ residuals), len(residuals)
    jacobian = jacobian / np.linalg.norm(jacobian, axis=0).clip(1e-100)
    fitted, _, rank, _ = np.linalg.lstsq(jacobian, residuals, rcond=_NEGLIGIBLE)
    return float(np.sum((residuals - jacobian @ fitted) ** 2)), len(residuals) - int(rank)


def population_scores(
    grid: Grid, population: Population, means: ndarray, variances: ndarray, correlated: bool
) -> Annotated[ndarray, "nodes entries"]:
    """A basis of the weights' derivatives in the free means, variances and correlations."""
    centred = grid.points - population.mean[:, None]
    pulls = np.linalg.solve(population.cov, centred)
    first, second = np.triu_indices(len(pulls), 1 if correlated else len(pulls))
    scores = np.vstack([pulls[means], (pulls * centred)[variances], pulls[first] * pulls[second]])
    return ((scores - (scores @ grid.weights)[:, None]) * grid.weights).T


def rmsea(statistic: float, df: int, people: float) -> Annotated[ndarray, "3"]:
    """The estimate, and the ends of its 90% interval."""
    ends = [
        special.chndtrinc(statistic, df, level) if special.chdtr(df, statistic) > level else 0
        for level in (0.95, 0.05)
    ]
    return np.sqrt(ratio(np.array([max(statistic - df, 0), *ends]), np.array(df * (people - 1))))


def comparative(statistic: float, df: int, baseline: float, pairs: int) -> tuple[float, float]:
    """CFI and TLI. Under independence, M2 is the sum over pairs of people × correlation²."""
    if baseline <= pairs:
        return np.nan, np.nan
    excess = max(statistic - df, 0)
    tli = (baseline / pairs - statistic / df) / (baseline / pairs - 1)
    return 1 - excess / max(baseline - pairs, excess), tli
