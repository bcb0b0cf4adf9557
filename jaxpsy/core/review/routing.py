"""Whether who was given an item depends on ability, as where people are routed by their scores."""

from typing import Annotated

import numpy as np
from numpy import ndarray
from scipy.special import stdtrit

from jaxpsy.core.review.rao_scott import Membership

# In standard deviations of the scores. Skipping the odd item moves its takers' mean far less.
_LEAST_SHIFT = 0.15
# A rule that stops the weakest few moves it little too, but those who lack the item lie far out.
_FAR_OUT = 1.0
_LEAST_SHARE = 0.01
# The chance that random booklets show any such item.
_LEVEL = 1e-4


def selective(
    given: Annotated[ndarray, "people items"],
    theta: Annotated[ndarray, "people traits"],
    weights: ndarray,
    units: Membership | None = None,
) -> Annotated[ndarray, "items"]:
    """The items whose takers' mean EAP score is plainly not everyone's.

    An EAP score has the population's mean in any booklet that is given at random, however long
    or hard it is. Without `units`, the weights are frequencies.
    """
    people, found = weights.sum(), np.zeros(given.shape[1], bool)
    takers = weights @ given
    others = people - takers
    for scores in theta.T:
        centred = scores - weights @ scores / people
        sd = np.sqrt(weights @ centred**2 / people)
        sums = weights * centred @ given
        shifted = abs(sums) > _LEAST_SHIFT * sd * takers
        stopped = (abs(sums) > _FAR_OUT * sd * others) & (others > _LEAST_SHARE * people)
        suspects = np.flatnonzero(shifted | stopped)
        parts = (given[:, suspects] - takers[suspects] / people) * centred[:, None]
        if units is None:
            variances, df = weights @ parts**2, people - 1
        else:
            totals = units.totals(parts, weights)
            variances, df = np.sum(units.deviations(totals) ** 2, axis=0), units.design_df(totals)
        limit = stdtrit(df, _LEVEL / 2 / found.size / theta.shape[1])
        found[suspects] |= sums[suspects] ** 2 > limit**2 * variances
    return found
