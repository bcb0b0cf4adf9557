"""Rough slopes from the answers' first principal direction, for EM to start from."""

from typing import Annotated

import numpy as np
from numpy import ndarray

_MOST_ITEMS = 512
_FEWEST_ANSWERS = 30
_STEPS = 16


def rough_slopes(
    answers: Annotated[ndarray, "people items"],
    weights: Annotated[ndarray, "people"],
    shares: Annotated[ndarray, "items categories"],
    known: Annotated[ndarray, "items"],
) -> Annotated[ndarray, "items"]:
    """The slopes of one trait's items in logits per standard deviation, with their signs.

    Where the answers say little, a slope is 1. The trait points the way of the `known` signs,
    if any isn't 0, and otherwise the way of most items.
    """
    if not 1 < answers.shape[1] <= _MOST_ITEMS or not weights.any():
        return np.ones(answers.shape[1])
    categories = np.arange(shares.shape[1])
    mean = shares @ categories
    sd = np.sqrt(np.maximum(shares @ categories**2 - mean**2, 1e-6))
    given = (answers >= 0) * np.sqrt(weights / min(weights.mean(), 1), dtype=np.float32)[:, None]
    centred = (answers - mean.astype(np.float32)) * given
    apart = 1 - np.eye(len(mean))
    sums, pairs = centred.T @ centred / sd / sd[:, None] * apart, given.T @ given * apart
    loadings = _one_factor(sums, pairs)
    loadings *= np.sign(known @ loadings or _direction(loadings))
    evidence = abs(loadings) * np.sqrt(pairs @ loadings**2)
    # Categories correlate less than the continuous variable that they cut up.
    above = shares.cumsum(axis=1).clip(0, 1)
    latent = (
        loadings * sd / np.maximum(np.sum(0.4 * (4 * above * (1 - above)) ** 0.77, axis=1), 1e-6)
    )
    size = abs(latent).clip(0.25, 0.8)
    slopes = np.where((loadings < 0) & (evidence > 2), -1, 1) * 1.7 * size / np.sqrt(1 - size**2)
    return np.where(pairs.max(axis=1) >= _FEWEST_ANSWERS, slopes, 1)


def _one_factor(sums: ndarray, pairs: ndarray) -> ndarray:
    """Least squares of the correlations `sums / pairs` on an outer product, weighted by pairs."""
    strength = sums**2 / np.maximum(pairs, 1)
    first = strength.sum(axis=1).argmax()
    loadings = sums[first] / np.maximum(pairs[first], _FEWEST_ANSWERS)
    loadings[first] = 0.5
    for _ in range(_STEPS):
        loadings = (loadings + (sums @ loadings / (pairs @ loadings**2 + 1)).clip(-1, 1)) / 2
    return loadings


def _direction(loadings: ndarray) -> float:
    """That of most items; where as many are reversed as not, that of the first."""
    return np.sign(loadings).sum() or loadings[0] or 1
