"""Maydeu-Olivares and Joe's M2, which for several categories is Cai and Monroe's C2.

The moments are the share of each category above the lowest, and the mean product of each pair
of scores. Each is taken over the people who answered its items. Their covariance is then that of
complete data, times the people whom two moments share over the people of each.
"""

from collections.abc import Sequence
from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy import ndarray
from scipy import special

from jaxpsy.core.irt import normal_density
from jaxpsy.core.population import Population
from jaxpsy.core.review.pairs import Pairs, forms_of, in_pieces, ratio
from jaxpsy.core.review.rao_scott import Membership, Totals
from jaxpsy.numerics.kernels import bucket, kernel, padded

_POINTS = 4096
_ROWS_AT_ONCE = 1024
_NEGLIGIBLE = 1e-7
# The nodes and the other items that one call of the kernel takes.
_TILE = 128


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
            rows, partners = self._partners(item)
            blocks.append(np.zeros((self.items.shape[1], logs.shape[2])))
            blocks[-1][rows] = _tiled_tangents(shares, logs, partners, self.weights)
        return np.hstack(blocks)

    def by_unit(
        self, scores: Annotated[ndarray, "people items"], weights: ndarray, units: Membership
    ) -> Totals:
        """Each unit's part of the residual moments, times their people."""
        fitted, singles = self.at_nodes() @ self.weights, self.items[0, : self._first[-1]]
        categories = 1 + np.arange(len(singles)) - self._first[singles]
        totals = np.zeros((len(units.stratum), len(fitted)))
        for rows in in_pieces(len(scores), len(fitted) // 8 + 1):
            own = scores[rows].astype(np.int16)
            products = own[:, self.pairs[0]] * own[:, self.pairs[1]]
            seen = np.hstack([own[:, singles] == categories, products])
            given = (own[:, self.items[0]] >= 0) & (own[:, self.items[1]] >= 0)
            totals += units.take(rows).totals((seen - fitted) * given, weights[rows])
        return totals

    def _partners(self, item: int) -> tuple[ndarray, Annotated[ndarray, "partners nodes"]]:
        """The moments that involve an item, and the mean scores of the items paired with it."""
        side, pair = np.nonzero(self.pairs == item)
        rows = np.append(np.arange(*self._first[item : item + 2]), self._first[-1] + pair)
        return rows, self.means[self.pairs[1 - side, pair]]

    def _of_item(self, item: int) -> tuple[ndarray, Annotated[ndarray, "rows categories nodes"]]:
        """The moments that involve an item, and their means given its category and the ability."""
        identity = np.eye(len(self.shares[item]))
        rows, partners = self._partners(item)
        own = np.repeat(identity[1:, :, None], len(self.weights), axis=2)
        return rows, np.vstack([own, np.arange(len(identity))[:, None] * partners[:, None]])


@kernel(light=True)
def _tangents(
    logs: Annotated[Array, "categories nodes"],
    directions: Annotated[Array, "categories nodes entries"],
    partners: Annotated[Array, "partners nodes"],
    weights: Annotated[Array, "nodes"],
) -> tuple[Array, Array]:
    """How an item's shares and its products with others move with its log probabilities."""

    def moments(logs: Array) -> tuple[Array, Array]:
        shares = jnp.exp(logs) * weights
        return shares.sum(axis=1), partners @ (jnp.arange(len(shares)) @ shares)

    return jax.vmap(jax.linearize(moments, logs)[1], 2, 1)(directions)


def _tiled_tangents(
    shares: ndarray, directions: ndarray, partners: ndarray, weights: ndarray
) -> Annotated[ndarray, "rows entries"]:
    """In tiles of one shape, so that a new test compiles nothing."""
    categories, nodes, entries = directions.shape
    height, width = bucket(categories, 8), bucket(entries, 8)
    with np.errstate(divide="ignore"):
        logs = np.log(shares)
    own, products = np.zeros((height, width)), np.zeros((len(partners) + _TILE, width))
    for start in range(0, nodes, _TILE):
        tile = slice(start, start + _TILE)
        of_item = (
            padded(logs[:, tile], height, _TILE, fill=-np.inf),
            padded(directions[:, tile], height, _TILE, width),
        )
        for first in range(0, max(len(partners), 1), _TILE):
            others = padded(partners[first : first + _TILE, tile], _TILE, _TILE)
            of_shares, of_products = _tangents(*of_item, others, padded(weights[tile], _TILE))
            products[first : first + _TILE] += of_products
        own += of_shares
    return np.vstack([own[1:categories], products[: len(partners)]])[:, :entries]


def whitened(
    moments: Moments,
    jacobian: Annotated[ndarray, "moments unknowns"],
    scores: Annotated[ndarray, "people items"],
    weights: ndarray,
    pairs: Pairs,
    units: Membership | None = None,
) -> Annotated[ndarray, "moments 1+unknowns+units"]:
    """The residual moments beside their Jacobian, on a scale where the covariance is I.

    With `units`, each one's part of the residuals follows.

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
    if units is not None:
        sums = np.hstack([sums, moments.by_unit(scores, weights, units).T])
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
    """The weights' derivatives in the free means, variances and correlations."""
    traits, (spread,) = len(means), normal_density.pack(population.cov[None])
    free = np.concatenate([means, variances, np.full(len(spread) - traits, correlated)])
    if not free.any():
        return np.zeros((len(grid.weights), 0))
    form = np.asarray(normal_density.derivatives(spread, np.eye(1 + traits)).form)[..., free]
    x = np.vstack([np.ones(len(grid.weights)), grid.points - population.mean[:, None]])
    scores = np.einsum("aq,bq,abe->qe", x, x, form, optimize=True)
    return (scores - grid.weights @ scores) * grid.weights[:, None]


def rmsea(statistic: float, df: float, people: float) -> Annotated[ndarray, "3"]:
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
