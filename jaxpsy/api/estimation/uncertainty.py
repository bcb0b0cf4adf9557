"""The covariance of the estimates, and the directions in which the data say nothing."""

from __future__ import annotations

from typing import Annotated, Any, NamedTuple

import numpy as np

from jaxpsy.api.estimation.ascent import Summit
from jaxpsy.api.sample.design import SampleDesign
from jaxpsy.core.latent import passes
from jaxpsy.core.leverage import Leverage, cluster_leverage
from jaxpsy.core.sampling import Sums, totals_by

# Eigenvalues of the information, scaled to a unit diagonal: the first is nothing, and below the
# others may lie the error of a grid, or of own points and stochastic optimisers.
_NOTHING = 1e-11
_NOISE = 0.01
_ROUGH_NOISE = 0.05
# The share of a quantity's scale that must lie in a blind direction for it to have no error.
_INVOLVED = 1e-3
_ROUGHLY_INVOLVED = 0.03
# How many numbers the scores of the clusters' pieces may take, and what counts as none of them.
_MOST_PIECES = 2**21
_NO_SCORE = 1e-9


class Pieces(NamedTuple):
    """Clusters cut into pieces, whose scores show what only one cluster informs.

    Attributes:
        prior: The information that is no cluster's.
    """

    scores: Annotated[np.ndarray, "pieces free"]
    cluster: Annotated[np.ndarray, "pieces"]
    prior: Annotated[np.ndarray, "free free"]


class Information(NamedTuple):
    """At the estimates, in the free numbers.

    Attributes:
        observed: Minus the Hessian of the log-likelihood and the log prior.
        products: The sum of the people's scores' squares and products, and the prior's curvature.
        design: The variance of the total score under the sample's design, if it has one.
        pieces: Where it has clusters, the total scores of some pieces of each.
    """

    observed: Annotated[np.ndarray, "free free"]
    products: Annotated[np.ndarray, "free free"]
    design: Annotated[np.ndarray, "free free"] | None
    pieces: Pieces | None = None


class Uncertainty(NamedTuple):
    """What is known of the free numbers.

    Attributes:
        cov: Right for any quantity that doesn't change in a blind direction.
        scale: Each free number's standard error if the others were known.
        flat: Directions that the data can't tell apart, of unit length in `scale`'s units.
        uphill: Such a direction in which the likelihood curves upwards, or None at a maximum.
        held: Free numbers that were left out, since they are unused or at a limit.
        inverse: Of the information, which is `cov` unless the sample has a design.
        leverage: Where it has clusters, theirs, in the columns of `root`.
        root: Of that inverse.
    """

    cov: Annotated[np.ndarray, "free free"]
    scale: Annotated[np.ndarray, "free"]
    flat: Annotated[np.ndarray, "free directions"]
    uphill: Annotated[np.ndarray, "free"] | None
    held: Annotated[np.ndarray, "free"]
    inverse: Annotated[np.ndarray, "free free"]
    rough: bool
    leverage: Leverage | None
    root: Annotated[np.ndarray, "free directions"]

    def on_one_cluster(self, jacobian: Any) -> Annotated[np.ndarray, "quantities"]:
        """Which quantities, given their Jacobian, rest on a single cluster."""
        if self.leverage is None:
            return np.zeros(jacobian.shape[0], bool)
        return self.leverage.wholly(jacobian @ self.root)

    def involved(
        self, jacobian: Any, directions: np.ndarray
    ) -> Annotated[np.ndarray, "quantities"]:
        """Which quantities, given their Jacobian, change in some of these directions."""
        change = np.linalg.norm(jacobian @ (self.scale[:, None] * directions), axis=1)
        size = np.sqrt((jacobian**2) @ self.scale**2)
        return change > (_ROUGHLY_INVOLVED if self.rough else _INVOLVED) * size

    def carried(self, jacobian: Any, unknown: np.ndarray) -> np.ndarray:
        """The delta method's covariance of some quantities, with NaN for those not identified."""
        cov = jacobian @ (jacobian @ self.cov).T
        unknown = unknown | self.involved(jacobian, self.flat) | self.on_one_cluster(jacobian)
        return np.where(unknown | unknown[:, None], np.nan, (cov + cov.T) / 2)


def information_at(summit: Summit, design: SampleDesign) -> Information:
    sampled = design.units
    units = None
    if design.cluster is not None:
        piece, cluster = _pieces(design.cluster, len(summit.free))
        units = passes.Units(piece, np.ones(len(cluster)))
    elif design.surveyed:
        units = passes.Units(sampled.owners, sampled.factors)
    sums = summit.objective.integral.curvature(summit.free, units)
    prior = summit.objective.prior_hessian(summit.free)
    observed = -(sums.hessian + sums.hessian.T) / 2 - prior
    products = sums.products - prior
    if units is None:
        return Information(observed, products, None)
    if design.cluster is None:
        return Information(
            observed, products, sampled.variance_from(Sums(sums.squares, sums.totals))
        )
    totals = totals_by(sums.totals, cluster, len(sampled.factors))
    variance = sampled.variance_from(Sums(sums.squares, totals))
    return Information(
        observed, products, variance, Pieces(sums.totals, cluster, products - sums.products)
    )


def _pieces(
    cluster: np.ndarray, free: int
) -> tuple[Annotated[np.ndarray, "people"], Annotated[np.ndarray, "pieces"]]:
    """Each person's piece, and each piece's cluster. In a small sample, a piece is one person."""
    most = max(_MOST_PIECES // (free * (int(cluster.max()) + 1)), 1)
    order = np.argsort(cluster, kind="stable")
    rank = np.argsort(order) - np.searchsorted(cluster[order], cluster)
    distinct, piece = np.unique(cluster * most + rank % most, return_inverse=True)
    return piece, distinct // most


def invert(information: Information, held: np.ndarray, rough: bool) -> Uncertainty:
    """Invert the information in the directions that have any."""
    kept = np.ix_(~held, ~held)
    diagonal = np.maximum(
        abs(information.observed.diagonal()), information.products.diagonal() / 100
    )
    # A parameter that is level by itself has only the integral's error there, which is no scale.
    level = (diagonal < _NOISE) & (information.products.diagonal() <= diagonal / 1000)
    scale = np.where(held | level, 1, diagonal) ** -0.5 * ~held
    scales = scale * scale[:, None]
    values, own_vectors = np.linalg.eigh((information.observed * scales)[kept])
    vectors = np.zeros((len(held), len(values)))
    vectors[~held] = own_vectors
    # Along a ridge nobody's evidence changes. The integral's error shows in the Hessian at first
    # order, and in the scores' squares only at second, so those tell a ridge from a weak maximum.
    squares = np.sum(vectors * (information.products * scales @ vectors), axis=0)
    noise = _ROUGH_NOISE if rough else _NOISE
    flat = (abs(values) < _NOTHING) | (
        (abs(values) < noise) & (abs(squares) < abs(values) / (3 if rough else 10))
    )
    rising = np.flatnonzero((values < 0) & ~flat)
    root = scale[:, None] * vectors[:, ~flat] / np.sqrt(abs(values[~flat]))
    inverse = root @ root.T
    cov = inverse if information.design is None else inverse @ information.design @ inverse
    uphill = vectors[:, rising[0]] if len(rising) else None
    leverage = None
    if (pieces := information.pieces) is not None and root.size:
        prior = root.T @ pieces.prior @ root
        leverage = cluster_leverage(pieces.scores @ root, pieces.cluster, prior, _NO_SCORE)
    return Uncertainty(cov, scale, vectors[:, flat], uphill, held, inverse, rough, leverage, root)
