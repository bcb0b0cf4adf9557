"""Robust score tests of whether a block works in one group as it does in the others.

Each asks how much better the linearised model would fit if that group had its own loadings,
uniquenesses and utility means for the block. So no test needs another search.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from jaxpsy.api.notes import Notes, listing
from jaxpsy.api.thurstonian.groups import INVARIANCE_COLUMNS
from jaxpsy.api.thurstonian.inference import Spread
from jaxpsy.api.thurstonian.summaries import Summary
from jaxpsy.api.thurstonian.tangent import Tangent
from jaxpsy.api.thurstonian.variables import Variables

_LEVEL = 0.05
_RANK_TOLERANCE = 1e-8


class Departures(NamedTuple):
    """The ways in which a block, or a Likert item, could differ in a group."""

    names: list[str]
    owner: np.ndarray  # (directions,), a position in `names`
    slopes: np.ndarray  # (groups − 1, statistics, directions), each of length 1 or 0


def departures(tangent: Tangent, variables: Variables) -> Departures:
    """Each block's directions. The uniquenesses that set its scale stay as they are."""
    design, items, (variable, _) = variables.design, variables.items, variables.cuts
    if not len(tangent.item_slopes):
        return Departures([], np.zeros(0, int), np.zeros((0, tangent.weights.shape[1], 0)))
    _, first, second = design.layout
    moved = []  # the entries of `item_slopes`, and the moves of the thresholds
    for block in design.blocks:
        own = np.array([design.items.index(item) for item in block.items])
        means = np.zeros((len(variable), block.size - 1))
        contrast = 1 * (second[block.pairs, None] == own) - (first[block.pairs, None] == own)
        means[block.pairs] = contrast[:, 1:]
        moved.append((np.r_[own, items + own[1 if block.size > 2 else 2 :]], means))
    for rating in range(items - variables.statements):
        cuts = np.eye(len(variable))[:, variable == variables.pairs + rating]
        moved.append((np.array([variables.statements + rating]), cuts))

    each = []
    for entries, cuts in moved:
        of_cuts = np.zeros((*tangent.item_slopes.shape[:2], cuts.shape[1]))
        of_cuts[:, -len(cuts) :] = tangent.cut_slopes[1:, :, None] * cuts
        each.append(np.concatenate([tangent.item_slopes[..., entries], of_cuts], axis=2))
    slopes = np.concatenate(each, axis=2)
    slopes /= np.maximum(np.linalg.norm(slopes, axis=1, keepdims=True), 1e-100)
    names = [block.name for block in design.blocks] + variables.names[variables.statements :]
    return Departures(names, np.repeat(range(len(each)), [x.shape[2] for x in each]), slopes)


class _Scores(NamedTuple):
    """Of all groups' directions, once the fitted parameters are projected out."""

    gram: np.ndarray
    pull: np.ndarray  # their products with the residuals
    variance: np.ndarray  # of `pull`

    def test(self, own: np.ndarray, freed: np.ndarray) -> tuple[float, int, np.ndarray]:
        """The statistic, its df and the best move along `own`, while `freed` may move too."""
        others = _root_inverse(self.gram[np.ix_(freed, freed)])
        both = np.r_[own, freed]
        overlap = others @ (others.T @ self.gram[np.ix_(freed, own)])
        contrast = np.vstack([np.eye(len(own)), -overlap])
        axes = _root_inverse(contrast.T @ self.gram[np.ix_(both, both)] @ contrast)
        contrast = contrast @ axes
        pull = self.pull[both] @ contrast
        variance = contrast.T @ self.variance[np.ix_(both, both)] @ contrast
        return float(pull @ np.linalg.pinv(variance, hermitian=True) @ pull), len(pull), axes @ pull


def tests(
    ways: Departures, tangent: Tangent, spread: Spread, groups: Mapping[str, Summary], notes: Notes
) -> pd.DataFrame:
    """A row for each block and each group but the reference.

    A block that differs would bias the groups' means, and so the tests of the others. So the
    worst is freed, and the rest are tested again, until none is flagged or half are free.
    """
    scores, count = _scores(ways, tangent, spread), len(ways.owner)
    names, people = list(groups), [summary.people for summary in groups.values()]
    cases = [(block, g) for block in range(len(ways.names)) for g in range(1, len(names))]
    columns = [(g - 1) * count + np.flatnonzero(ways.owner == block) for block, g in cases]
    smaller = np.array([min(people[g], spread.people - people[g]) for _, g in cases])
    freed: list[int] = []
    while True:
        found = [
            scores.test(own, np.array([at for n in freed if n != case for at in columns[n]], int))
            for case, own in enumerate(columns)
        ]
        chi_square, df = (np.array([result[part] for result in found]) for part in (0, 1))
        p = _p_values(chi_square, df, smaller)
        waiting = [n for n in np.lexsort((-chi_square, p)) if n not in freed]
        if 2 * len(freed) + 2 > len(cases) or not p[waiting[0]] * (len(p) - len(freed)) < _LEVEL:
            break
        freed.append(waiting[0])

    effects = [
        np.abs(ways.slopes[g - 1][:, ways.owner == block] @ move).max() / tangent.weights[g].max()
        for (block, g), (*_, move) in zip(cases, found, strict=True)
    ]
    adjusted = _holm(p)
    flags = np.where(adjusted < _LEVEL, "differs", "")
    labels = [ways.names[block] for block, _ in cases], [names[g] for _, g in cases]
    values = (*labels, chi_square, df, p, adjusted, effects, flags)
    table = pd.DataFrame(dict(zip(INVARIANCE_COLUMNS, values, strict=True)))
    if differing := list(table["block"][flags != ""].unique()):
        notes.warn(
            f"Not every group answers {listing(differing)} alike at the same trait levels, which "
            "biases the groups' means. See the table of invariance, and fit again without them."
        )
    return table


def _scores(ways: Departures, tangent: Tangent, spread: Spread) -> _Scores:
    cuts, count = len(tangent.thresholds), len(ways.owner)
    overlap = np.hstack(
        [tangent.along(g, x[:-cuts], x[-cuts:]) for g, x in enumerate(ways.slopes, 1)]
    )
    gram = -overlap.T @ overlap
    for g, slopes in enumerate(ways.slopes):
        gram[g * count : (g + 1) * count, g * count : (g + 1) * count] += slopes.T @ slopes
    residuals = tangent.residual(tangent.residuals[..., None])[1:]
    contrast = np.vstack([-overlap, np.eye(len(gram))])
    return _Scores(
        gram, np.sum(ways.slopes * residuals, axis=1).ravel(), contrast.T @ spread.cross @ contrast
    )


def _root_inverse(gram: np.ndarray) -> np.ndarray:
    """Combinations that are orthonormal, as many as the rank."""
    sizes, axes = np.linalg.eigh(gram)
    kept = sizes > _RANK_TOLERANCE
    return axes[:, kept] / np.sqrt(sizes[kept])


def _p_values(chi_square: np.ndarray, df: np.ndarray, people: np.ndarray) -> np.ndarray:
    """By Hotelling's F, since the variance rests mostly on the people of the smaller side."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return special.fdtrc(df, people - df, chi_square * (people - df) / (df * people))


def _holm(p: np.ndarray) -> np.ndarray:
    order, adjusted = np.argsort(p), np.empty_like(p)
    adjusted[order] = np.maximum.accumulate(p[order] * (np.isfinite(p).sum() - np.arange(len(p))))
    return np.minimum(adjusted, 1)
