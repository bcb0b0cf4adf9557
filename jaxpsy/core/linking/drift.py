"""How far each anchor's linked curve lies from its old one."""

from typing import NamedTuple

import numpy as np

from jaxpsy.core.linking.forms import Derivatives, Form
from jaxpsy.numerics.quadrature import Rule

# A Rasch item can't tilt: a direction with this share of the variance, or less, isn't tested.
_FLAT = 1e-2
_NO_VARIANCE = 1e-14


class Drift(NamedTuple):
    """Of each anchor's linked expected score less its old one, as a share of its top score.

    Attributes:
        gap: The mean; positive where the item has become easier.
        tilt: The covariance with standardised ability; positive where it has become steeper.
        mean_square: The mean square.
    """

    gap: np.ndarray
    tilt: np.ndarray
    mean_square: np.ndarray


def drift(
    new: Form, old: Form, A: float, B: float, rule: Rule, differentiate: bool
) -> tuple[Drift, Derivatives | None]:
    """Compare the anchors at a rule's abilities on the old scale, whose weights sum to 1.

    The derivatives have a row for each anchor's gap, and then one for its tilt.
    """
    (theta, weights), tops = rule, new.tops[:, None]
    centred, own = theta - weights @ theta, (theta - B) / A
    averages = np.column_stack([weights, weights * centred / np.sqrt(weights @ centred**2)])
    linked, slopes = new.expected(own)
    gaps = (linked - old.expected(theta)[0]) / tops
    found = Drift(*(gaps @ averages).T, gaps**2 @ weights)  # type: ignore[call-arg]
    if not differentiate:
        return found, None
    owners, by_entries = new.items.owners, np.zeros((2, len(tops), 2, len(new.values)))
    for part, moves in zip(
        by_entries, (new.expected_moves(own), -old.expected_moves(theta)), strict=True
    ):
        part[owners, :, np.arange(len(owners))] = moves / tops[owners] @ averages
    by_constants = -np.array([slopes * own, slopes]) / (A * tops) @ averages
    by_new, by_old = by_entries.reshape(2, 2 * len(tops), -1)
    return found, Derivatives(by_new, by_old, by_constants.reshape(2, -1).T)


def wald_test(gaps: np.ndarray, cov: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Test each row of `gaps` against 0, given the covariance of them all."""
    from scipy.special import chdtrc

    blocks = np.einsum("iaib->iab", np.nan_to_num(cov).reshape(2 * gaps.shape))
    variances, directions = np.linalg.eigh(blocks)
    tested = variances > np.maximum(_FLAT * variances[:, -1:], _NO_VARIANCE)
    squares = np.einsum("ia,iab->ib", gaps, directions) ** 2 / np.where(tested, variances, np.inf)
    chi_square = np.where(tested.any(axis=1), squares.sum(axis=1), np.nan)
    return chi_square, chdtrc(tested.sum(axis=1), chi_square)
