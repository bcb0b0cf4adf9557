"""Thurstonian IRT on arrays. These names pass through `jit`, `vmap` and `grad`."""

from jaxpsy.core.thurstonian.least_squares import discrepancy
from jaxpsy.core.thurstonian.model import (
    Factors,
    Layout,
    PairCurves,
    implied_correlations,
    pair_curves,
)
from jaxpsy.core.thurstonian.ranking import block_log_likelihood
from jaxpsy.core.thurstonian.scoring import map_scores, negative_log_posterior

__all__ = [
    "Factors",
    "Layout",
    "PairCurves",
    "block_log_likelihood",
    "discrepancy",
    "implied_correlations",
    "map_scores",
    "negative_log_posterior",
    "pair_curves",
]
