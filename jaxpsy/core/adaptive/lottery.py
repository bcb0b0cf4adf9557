"""Random numbers that depend only on a person's seed and an item, so that no state holds them."""

import numpy as np
from numpy import ndarray

SEEDS = 2**53  # JSON's readers keep whole numbers below this
_STRIDE = np.uint64(0x9E3779B97F4A7C15)


def uniforms(seeds: ndarray, items: ndarray) -> ndarray:
    """A uniform number for each uint64 seed and item, which broadcast; by SplitMix64."""
    bits = _mixed(_mixed(seeds + _STRIDE) + _STRIDE * (items.astype(np.uint64) + 1))
    return (bits >> 11).view(np.int64) * 2.0**-53


def _mixed(bits: ndarray) -> ndarray:
    bits = (bits ^ bits >> 30) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ bits >> 27) * np.uint64(0x94D049BB133111EB)
    return bits ^ bits >> 31
