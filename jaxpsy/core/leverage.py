"""Which effects rest on a single cluster.

A clustered variance measures how clusters differ. Along a direction that only one cluster informs,
that cluster's leverage is 1, the fit leaves it no residual, and the variance collapses.
"""

from typing import Annotated, NamedTuple

import numpy as np
from numpy import ndarray

_HIGH = 0.9
_ROUNDING = 1e-6
_SAMPLED_ROWS = 20_000


class Leverage(NamedTuple):
    """The directions in which one cluster has nearly all of the information.

    Attributes:
        root: Whitens the information, in the directions that have any.
        empty: The other directions, of unit length.
        directions: Of unit length once whitened.
        leverages: The one cluster's share of the information in each.
    """

    root: Annotated[ndarray, "terms informed"]
    empty: Annotated[ndarray, "terms uninformed"]
    directions: Annotated[ndarray, "informed directions"]
    leverages: Annotated[ndarray, "directions"]

    def wholly(self, contrasts: Annotated[ndarray, "effects terms"]) -> ndarray:
        """The effects that couldn't be estimated without some one cluster."""
        alone = self._shares(contrasts) @ (self.leverages > 1 - _ROUNDING) > _ROUNDING
        blind = np.sum((contrasts @ self.empty) ** 2, axis=1)
        return alone | (blind > _ROUNDING * np.sum(contrasts**2, axis=1))

    def mostly(self, contrasts: Annotated[ndarray, "effects terms"]) -> ndarray:
        """The others whose clustered variance lacks half or more, for the same reason."""
        return (self._shares(contrasts) @ self.leverages**2 > 0.5) & ~self.wholly(contrasts)

    def _shares(self, contrasts: ndarray) -> Annotated[ndarray, "effects directions"]:
        whitened = contrasts @ self.root
        variances = np.sum(whitened**2, axis=1, keepdims=True)
        return (whitened @ self.directions) ** 2 / np.where(variances > 0, variances, 1)


def cluster_leverage(
    rows: Annotated[ndarray, "rows terms"],
    clusters: Annotated[ndarray, "rows"],
    prior: Annotated[ndarray, "terms terms"] | float = 0.0,
    least: float = 1e-13,
) -> Leverage:
    """From a design's rows, or people's scores, in columns of like size.

    `prior` is information that is no cluster's. A direction has none if its eigenvalue is below
    `least` times the largest.
    """
    if len(rows) > 4 * _SAMPLED_ROWS:
        # What some of the rows can estimate without any one cluster, all of them can.
        some = np.random.default_rng(0).integers(len(rows), size=_SAMPLED_ROWS)
        found = cluster_leverage(rows[some], clusters[some], prior, least)
        if not (found.empty.size or found.leverages.size):
            return found
    values, vectors = np.linalg.eigh(rows.T @ rows + prior)
    informed = values > least * values[-1]
    root = vectors[:, informed] / np.sqrt(values[informed])
    whitened = rows @ root
    totals = np.bincount(clusters, np.einsum("ij,ij->i", whitened, whitened))
    directions = [np.empty((0, root.shape[1]))]
    leverages = [np.empty(0)]
    for cluster in np.flatnonzero(totals > _HIGH):
        _, singular, own = np.linalg.svd(whitened[clusters == cluster], full_matrices=False)
        directions.append(own[singular**2 > _HIGH])
        leverages.append(singular[singular**2 > _HIGH] ** 2)
    return Leverage(root, vectors[:, ~informed], np.vstack(directions).T, np.hstack(leverages))


def design_leverage(x: ndarray, weights: ndarray | None, clusters: ndarray) -> Leverage:
    """For a linear design in any units. The contrasts are of its coefficients."""
    rows = x if weights is None else x * np.sqrt(weights)[:, None]
    sizes = np.sqrt(np.einsum("ij,ij->j", rows, rows))
    sizes = np.where(sizes > 0, sizes, 1)
    found = cluster_leverage(rows / sizes, clusters)
    empty = np.linalg.qr(found.empty / sizes[:, None])[0]
    return found._replace(root=found.root / sizes[:, None], empty=empty)
