"""Posterior covariances as series in the polynomials that are orthonormal under a posterior."""

from collections.abc import Iterator
from itertools import combinations_with_replacement
from math import comb
from typing import Annotated, Any

import numpy as np
from numpy import ndarray

# Polynomials in several traits go up to the highest degree that has no more terms than this.
_MOST_POLYNOMIALS = 36


def polynomials(posterior: Annotated[ndarray, "people nodes"]) -> Iterator[ndarray]:
    """The posterior times each polynomial that is orthonormal under it, from degree 1.

    This is Stieltjes's recurrence, on even nodes. A covariance is the sum of outer products of
    a function's coefficients on these, with no cancellation to fear in float32.
    """
    line = np.linspace(-1, 1, posterior.shape[1], dtype=posterior.dtype)
    # The offset keeps the far tails from becoming subnormal numbers, which are slow.
    current = root = np.sqrt(posterior) + np.finfo(posterior.dtype).tiny ** 0.3
    previous = np.zeros_like(root)
    for _ in line[1:]:
        raised = current * line
        for earlier in (current, previous):
            raised -= earlier * np.vecdot(raised, earlier)[:, None]
        norm = np.sqrt(np.vecdot(raised, raised))
        raised *= ((norm > 64 * np.finfo(norm.dtype).eps) / (norm + (norm == 0)))[:, None]
        current, previous = raised, current
        yield current * root


def series(terms: Iterator[Annotated[ndarray, "people entries"]], negligible: float) -> ndarray:
    """The sum of the terms' outer products. Scores are smooth, so a few terms exhaust them."""
    total: Any = 0
    captured: Any = 0
    last: Any = 0
    going: Any = True
    for term in terms:
        term *= np.reshape(going, (-1, 1))
        size = np.vecdot(term, term)
        total, captured = total + term.T @ term, captured + size
        # Over all people the terms fall about geometrically, which foretells the next.
        if size.sum() ** 2 <= negligible * np.sum(captured) * np.sum(last):
            break
        # By symmetry one person's term may vanish early, so judge by two. A finished person
        # stops for good, since the recurrence loses its orthogonality in the end.
        going, last = going & (size + last > negligible * captured), size
    return np.asarray(total)


def joint_polynomials(posterior: ndarray, points: Annotated[ndarray, "traits nodes"]) -> ndarray:
    """Like `polynomials`, in several traits and to a fixed degree: (terms, people, nodes)."""
    traits = len(points)
    highest = max(d for d in range(2, 6) if d == 2 or comb(traits + d, d) <= _MOST_POLYNOMIALS)
    offsets = points[:, None] - (posterior @ points.T).T[..., None]
    offsets /= np.sqrt(np.vecdot(offsets**2, posterior))[..., None] + np.finfo(float).tiny ** 0.1
    root = np.sqrt(posterior)
    powers: dict[tuple[int, ...], ndarray] = {(): root}
    for degree in range(1, highest + 1):
        for factors in combinations_with_replacement(range(traits), degree):
            powers[factors] = powers[factors[1:]] * offsets[factors[0]]
    columns = np.stack(list(powers.values()), axis=1)
    gram = columns @ columns.mT
    factor = np.linalg.cholesky(
        gram * (1 + 1e-10 * np.eye(len(powers))) + 1e-12 * np.eye(len(powers))
    )
    return (np.linalg.inv(factor)[:, 1:] @ columns).swapaxes(0, 1) * root


def centred_products(weights: ndarray, points: ndarray, means: ndarray) -> ndarray:
    """Weighted sums over nodes of the products in xx′, where x = (1, θ − a person's mean)."""
    extended = np.vstack([np.ones_like(points[:1]), points - means[0, :, None]])
    shift = np.pad(means - means[0], ((0, 0), (1, 0)))
    a, b = np.triu_indices(len(extended))
    raw = weights @ (extended[a] * extended[b]).T.astype(weights.dtype)
    first = raw[:, : len(extended)]
    if len(means) == 1:
        return raw
    return (
        raw - shift[:, a] * first[:, b] - shift[:, b] * (first[:, a] - shift[:, a] * first[:, :1])
    )
