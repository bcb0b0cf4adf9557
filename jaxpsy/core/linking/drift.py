"""How far each anchor's linked curve lies from its old one."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxpsy.core.irt.tiles import node_tiles
from jaxpsy.core.linking.criterion import on_other_scale
from jaxpsy.core.linking.forms import Derivatives, Form
from jaxpsy.numerics.kernels import kernel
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
    theta, weights = map(np.asarray, rule)
    tops = new.tops[:, None]
    constants = np.array([A, B])
    centred = theta - weights @ theta
    averages = np.column_stack([weights, weights * centred / np.sqrt(weights @ centred**2)])
    on_new_scale = on_other_scale(constants, theta, False)
    linked, slopes, _ = new.expected(on_new_scale)
    gaps = (linked - old.expected(theta)[0]) / tops
    found = Drift(*(gaps @ averages).T, gaps**2 @ weights)  # type: ignore[call-arg]
    if not differentiate:
        return found, None
    # Gaps and tilts are averages of the curves, so they move by the same averages of their moves.
    owners = new.items.owners
    by_entries = np.zeros((2, len(tops), 2, len(new.values)))
    curve_moves = new.expected_moves(on_new_scale), -old.expected_moves(theta)
    for part, moves in zip(by_entries, curve_moves, strict=True):
        part[owners, :, np.arange(len(owners))] = moves / tops[owners] @ averages
    node_moves = np.vstack([_node_jacobian(constants, piece) for piece in node_tiles(theta)])
    by_constants = np.einsum("iq,qc,qa->iac", slopes / tops, node_moves[: len(theta)], averages)
    by_new, by_old = by_entries.reshape(2, 2 * len(tops), -1)
    return found, Derivatives(by_new, by_old, by_constants.reshape(-1, 2))


@kernel(light=True)
def _node_jacobian(constants: Array, theta: Array) -> Array:
    return jax.jacfwd(on_other_scale)(constants, theta, False)


def wald_test(gaps: np.ndarray, cov: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Test each row of `gaps` against 0, given the covariance of them all."""
    from scipy.special import chdtrc

    blocks = np.einsum("iaib->iab", np.nan_to_num(cov).reshape(2 * gaps.shape))
    variances, directions = np.linalg.eigh(blocks)
    tested = variances > np.maximum(_FLAT * variances[:, -1:], _NO_VARIANCE)
    squares = np.einsum("ia,iab->ib", gaps, directions) ** 2 / np.where(tested, variances, np.inf)
    chi_square = np.where(tested.any(axis=1), squares.sum(axis=1), np.nan)
    return chi_square, chdtrc(tested.sum(axis=1), chi_square)
