"""P-values adjusted for the number of tests."""

import numpy as np
from numpy import ndarray

ADJUSTMENTS = ("benjamini-hochberg", "holm", "none")


def adjusted(p: ndarray, method: str = ADJUSTMENTS[0]) -> ndarray:
    """A NaN is no test, and stays NaN."""
    found, flat = np.array(p, float), np.ravel(p)
    order = flat.argsort()[: np.count_nonzero(~np.isnan(flat))]
    ranks, rising = np.arange(1, len(order) + 1), flat[order]
    if method == "holm":
        rising = np.maximum.accumulate(rising * ranks[::-1])
    elif method != "none":
        rising = np.minimum.accumulate((rising * len(order) / ranks)[::-1])[::-1]
    found.flat[order] = rising.clip(max=1)
    return found
