"""The model near its estimates, as a linear one: what standard errors and tests rest on.

A statistic counts with the root of its group's share of the people. The parameters are the
items' loadings, uniquenesses and links; each group's covariances and means; and the thresholds.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxpsy.api.thurstonian.estimation import Estimates, shares
from jaxpsy.api.thurstonian.summaries import Summary
from jaxpsy.api.thurstonian.variables import Variables
from jaxpsy.core.thurstonian.structure import (
    Moments,
    best_thresholds,
    moments_and_slopes,
    standardised,
    standardised_slopes,
)
from jaxpsy.numerics.kernels import padded

_RANK_TOLERANCE = 1e-11
_TILE = 16


class Parts(NamedTuple):
    """A number for each parameter."""

    loadings: np.ndarray  # (items,)
    uniquenesses: np.ndarray
    links: np.ndarray
    covariances: np.ndarray  # (groups, traits, traits)
    means: np.ndarray  # (groups, traits)
    thresholds: np.ndarray  # (cuts,)

    @classmethod
    def of(cls, flat: np.ndarray, variables: Variables, groups: int) -> "Parts":
        items, traits, cuts = variables.items, variables.traits, len(variables.cuts[0])
        of_items, of_groups, thresholds = np.split(flat, [3 * items, -cuts])
        above, means = np.hsplit(of_groups.reshape(groups, -1), [-traits])
        row, column = np.triu_indices(traits)
        covariances = np.zeros((groups, traits, traits), flat.dtype)
        covariances[:, row, column] = covariances[:, column, row] = above
        loadings, uniquenesses, links = of_items.reshape(3, items)
        return cls(loadings, uniquenesses, links, covariances, means, thresholds)


@dataclass(frozen=True)
class Tangent:
    """An orthonormal basis Q of the Jacobian. A threshold's own column is kept apart, as sparse."""

    thresholds: np.ndarray  # (cuts,), the estimates
    weights: np.ndarray  # (groups, statistics), roots of shares
    residuals: np.ndarray  # (groups, statistics), weighted
    basis: np.ndarray  # (groups, statistics, rank)
    cut_basis: np.ndarray  # (groups, cuts)
    to_parameters: np.ndarray  # (parameters, rank + cuts); a move along Q as one of the parameters
    unidentified: np.ndarray  # (parameters,)
    item_slopes: np.ndarray  # (groups − 1, statistics, 2 × items), by loadings and uniquenesses
    cut_slopes: np.ndarray  # (groups, cuts), of each standardised threshold by its own parameter

    @property
    def df(self) -> int:
        return int(np.count_nonzero(self.weights)) - self.to_parameters.shape[1]

    def along(self, group: int, on_couples: np.ndarray, on_cuts: np.ndarray) -> np.ndarray:
        """Q′ times vectors that are 0 outside one group, given as their two parts."""
        of_couples, of_cuts = np.vsplit(self.basis[group], [len(on_couples)])
        shared = of_couples.T @ on_couples + of_cuts.T @ on_cuts
        return np.vstack([shared, self.cut_basis[group, :, None] * on_cuts])

    def residual(self, vectors: np.ndarray) -> np.ndarray:
        """(I − QQ′) times vectors of shape (groups, statistics, vectors)."""
        cuts = len(self.thresholds)
        along = sum(self.along(g, x[:-cuts], x[-cuts:]) for g, x in enumerate(vectors))
        shared, own = np.vsplit(along, [-cuts])
        left = vectors - self.basis @ shared
        left[:, -cuts:] -= self.cut_basis[..., None] * own
        return left


def linearise(
    best: Estimates, summaries: Sequence[Summary], variables: Variables, held: np.ndarray
) -> Tangent:
    """The tangent of the parameters that are free; `held` marks the loadings that aren't."""
    groups, items, (variable, _) = len(summaries), variables.items, variables.cuts
    cuts, share = len(variable), shares(summaries)
    observed, weights = np.array([summary.values for summary in summaries]), share**0.5
    units = _units(best, variables, held, groups)
    own = (len(units) - 3 * items) // groups
    columns = [np.r_[: 3 * items, 3 * items + g * own + np.arange(own)] for g in range(groups)]
    # Testing a group's invariance takes the slopes of the items' fixed parameters too.
    wanted = [(units[at] > 0) | (at < 2 * items * (g > 0)) for g, at in enumerate(columns)]
    found = [_moments(best, g, variables, mask) for g, mask in enumerate(wanted)]
    correlations, sds, shifts = (np.array(x) for x in zip(*(at for at, _ in found), strict=True))
    thresholds = np.asarray(best_thresholds(observed[:, -cuts:], share[:, -cuts:], sds, shifts))
    by_threshold, by_shift, by_sd = standardised_slopes(thresholds, shifts, sds)

    free = np.flatnonzero(units)
    delta = np.zeros((groups, len(free), observed.shape[1]))
    item_slopes = np.zeros((groups - 1, observed.shape[1], 2 * items))
    for g, (_, by) in enumerate(found):
        of_cuts = by_shift[g] * by.shifts + by_sd[g] * by.sds
        slopes, at = np.hstack([by.correlations, of_cuts]) * weights[g], columns[g][wanted[g]]
        if g:
            item_slopes[g - 1] = slopes[: 2 * items].T
        counts = units[at] > 0
        delta[g, np.searchsorted(free, at[counts])] = slopes[counts] * units[at[counts], None]

    cut_slopes = weights[:, -cuts:] * by_threshold
    lengths = np.linalg.norm(cut_slopes, axis=0)
    cut_basis = cut_slopes / lengths
    overlap = np.sum(delta[..., -cuts:] * cut_basis[:, None], axis=0)
    delta[..., -cuts:] -= overlap * cut_basis[:, None]
    sizes, axes = np.linalg.eigh(sum(x @ x.T for x in delta))
    kept = sizes > _RANK_TOLERANCE * max(sizes[-1], 1)
    whitening, rank = axes[:, kept] / np.sqrt(sizes[kept]), int(kept.sum())

    to_parameters = np.zeros((len(units) + cuts, rank + cuts))
    to_parameters[free, :rank] = units[free, None] * whitening
    to_parameters[-cuts:] = np.hstack([-overlap.T @ whitening, np.eye(cuts)]) / lengths[:, None]
    unidentified = np.zeros(len(to_parameters), bool)
    unidentified[free] = np.linalg.norm(axes[:, ~kept], axis=1) > 1e-3
    implied = np.hstack([correlations, standardised(thresholds, shifts, sds)])
    residuals = weights * (observed - implied)
    return Tangent(
        thresholds, weights, residuals, delta.swapaxes(1, 2) @ whitening, cut_basis,
        to_parameters, unidentified, item_slopes, cut_slopes,
    )  # fmt: skip


def _units(best: Estimates, variables: Variables, held: np.ndarray, groups: int) -> np.ndarray:
    """In these units the rank doesn't depend on which item sets a scale. A fixed one has 0."""
    items, design = variables.items, variables.design
    sets = np.r_[design.reference, variables.statements : items]
    mean_uniqueness = np.bincount(sets, best.uniquenesses)[sets] / np.bincount(sets)[sets]
    scale_setting = (sets == np.arange(items)) | padded(design.lone_pair, items)
    row, column = np.triu_indices(variables.traits)
    reference = np.r_[row != column, np.zeros(variables.traits)]
    return np.r_[
        mean_uniqueness**0.5 * ~padded(held, items),
        mean_uniqueness * ~scale_setting,
        variables.linked,
        reference,
        np.ones(len(reference) * (groups - 1)),
    ]


def _moments(
    best: Estimates, group: int, variables: Variables, wanted: np.ndarray
) -> tuple[Moments, Moments]:
    """A group's moments by couple and by cut, and their slopes by the wanted parameters."""
    size, traits, items = variables.size, variables.padded_traits, np.arange(variables.items)
    row, column = np.triu_indices(variables.traits)
    links, means = 2 * size + traits**2, 3 * size + traits**2
    entries = np.r_[
        items,
        size + items,
        links + items,
        2 * size + row * traits + column,
        means + np.arange(variables.traits),
    ][wanted]
    couples, variable = np.ravel_multi_index(variables.couples, (size, size)), variables.cuts[0]

    def picked(moments: Moments) -> Moments:
        correlations, sds, shifts = map(np.asarray, moments)
        flat = correlations.reshape(*sds.shape[:-1], -1)
        return Moments(flat.take(couples, axis=-1), sds[..., variable], shifts[..., variable])

    structure, tiles = best.structure(group, variables), []
    for start in range(0, len(entries), _TILE):
        tile = padded(entries[start : start + _TILE], _TILE)
        value, slopes = moments_and_slopes(structure, variables.plan, tile)
        tiles.append(picked(slopes))
    joined = (np.concatenate(part)[: len(entries)] for part in zip(*tiles, strict=True))
    return picked(value), Moments(*joined)
