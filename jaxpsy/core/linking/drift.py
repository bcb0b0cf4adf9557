"""How far each anchor's linked curve lies from its old one."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpsy.core.irt.curves import expected_scores
from jaxpsy.core.irt.items.mixed import Items, top_scores
from jaxpsy.numerics.linear import matmul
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

    gap: Array
    tilt: Array
    mean_square: Array


@jax.jit
def drift(new: Items, old: Items, A: Any, B: Any, rule: Rule) -> Drift:
    """Compare the anchors at a rule's abilities on the old scale, whose weights sum to 1."""
    theta, weights = rule
    gaps = expected_scores(new, (theta - B) / A) - expected_scores(old, theta)
    gaps /= np.array(top_scores(new))
    centred = theta - jnp.sum(weights * theta)
    standard = centred / jnp.sqrt(jnp.sum(weights * centred**2))
    return Drift(matmul(weights, gaps), matmul(weights * standard, gaps), matmul(weights, gaps**2))


def wald_test(gaps: np.ndarray, cov: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Test each row of `gaps` against 0, given the covariance of them all."""
    from scipy.special import chdtrc

    blocks = np.einsum("iaib->iab", np.nan_to_num(cov).reshape(2 * gaps.shape))
    variances, directions = np.linalg.eigh(blocks)
    tested = variances > np.maximum(_FLAT * variances[:, -1:], _NO_VARIANCE)
    squares = np.einsum("ia,iab->ib", gaps, directions) ** 2 / np.where(tested, variances, np.inf)
    chi_square = np.where(tested.any(axis=1), squares.sum(axis=1), np.nan)
    return chi_square, chdtrc(tested.sum(axis=1), chi_square)
