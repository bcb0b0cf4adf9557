"""The correlations of the normal variables that ordered answers cut up, and their eigenvalues.

By Mehler's formula the covariance of two items' answers is a power series in that correlation,
whose coefficients need only each item's thresholds. For binary items its root is the
tetrachoric correlation, and for longer ones a moment estimate of the polychoric.
"""

from typing import Annotated

import numpy as np
from numpy import ndarray
from scipy.special import ndtri

Answers = Annotated[ndarray, "people items"]
Square = Annotated[ndarray, "items items"]

_TERMS = 48
_HIGHEST = 0.95
_HALVINGS = 20
_FEWEST_PAIRS = 10


def latent_correlations(answers: Answers, weights: ndarray | None = None) -> Square:
    """From categories with −1 for missing. Items that few people share get 0."""
    weights = np.ones(len(answers)) if weights is None else weights
    return _solved(_covariances(answers, weights), _series(answers, weights))


def chance_eigenvalues(
    answers: Answers, count: int, seed: int
) -> Annotated[ndarray, "count items"]:
    """The eigenvalues, highest first, after each item's answers are shuffled among its people."""
    rng, weights = np.random.default_rng(seed), np.ones(len(answers))
    series, shuffled, found = _series(answers, weights), answers.copy(order="F"), []
    for _ in range(count):
        for column in shuffled.T:
            given = column >= 0
            column[given] = rng.permutation(column[given])
        found.append(np.linalg.eigvalsh(_solved(_covariances(shuffled, weights), series))[::-1])
    return np.array(found)


def principal_axes(correlations: Square, factors: int) -> Annotated[ndarray, "items factors"]:
    """Rough standardised loadings, with communalities that stay below 1."""
    reduced, shared = correlations.copy(), np.full(len(correlations), 0.5)
    for _ in range(12):
        np.fill_diagonal(reduced, shared)
        values, vectors = np.linalg.eigh(reduced)
        loadings = vectors[:, ::-1][:, :factors] * values[::-1][:factors].clip(0.02) ** 0.5
        loadings /= np.maximum(np.linalg.norm(loadings, axis=1, keepdims=True) / 0.9, 1)
        shared = np.sum(loadings**2, axis=1)
    return loadings


def echelon(loadings: Annotated[ndarray, "items factors"]) -> tuple[ndarray, ndarray]:
    """Turned so that the kth of the most distinct items has only k factors; and those items."""
    from scipy.linalg import qr

    turn, _, markers = qr(loadings.T, mode="economic", pivoting=True)
    return loadings @ turn, markers[: loadings.shape[1]]


def _covariances(answers: Answers, weights: ndarray) -> Square:
    """Each among the people who answered both."""
    given, values = 1.0 * (answers >= 0), answers.clip(0).astype(float)
    pairs = given.T * weights @ given
    enough, weighted = given.T @ given >= _FEWEST_PAIRS, values.T * weights
    pairs = np.where(pairs > 0, pairs, np.inf)
    means = weighted @ given / pairs
    return enough * (weighted @ values / pairs - means * means.T)


def _series(answers: Answers, weights: ndarray) -> Annotated[ndarray, "terms items"]:
    """Each item's coefficients in the orthonormal Hermite polynomials, from degree 1."""
    above = np.array([weights @ (answers >= k) for k in range(answers.max() + 1)])
    cuts = -ndtri((above[1:] / above[0].clip(1e-300)).clip(1e-300, 1 - 1e-16))
    before, term, found = 0 * cuts, np.exp(-(cuts**2) / 2) / np.sqrt(2 * np.pi), []
    for degree in range(1, _TERMS + 1):
        found.append(term.sum(axis=0) / degree**0.5)
        before, term = term, (cuts * term - (degree - 1) ** 0.5 * before) / degree**0.5
    return np.array(found)


def _solved(covariances: Square, series: ndarray) -> Square:
    """The series rises with the correlation, so bisection finds every root at once."""
    rows, columns = np.triu_indices(len(covariances), 1)
    terms, wanted = series[::-1, rows] * series[::-1, columns], covariances[rows, columns]
    roots = np.zeros(len(wanted))
    for step in _HIGHEST / 2 ** np.arange(1, _HALVINGS + 1):
        roots += step * np.sign(wanted - roots * np.polyval(terms, roots))
    upper = np.zeros(covariances.shape)
    upper[rows, columns] = roots
    return upper + upper.T + np.eye(len(upper))
