"""Likert items: a rating says between which two thresholds λθ + δ lies, with δ standard normal."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpsy.numerics.univariate_normal import log_cdf, log_density

FAR = 25.0  # stands in for an infinite threshold


class Ratings(NamedTuple):
    """The Likert items of a model."""

    trait: np.ndarray  # (ratings,)
    loadings: np.ndarray  # (ratings,)
    thresholds: np.ndarray  # (ratings, most categories − 1), with NaN after an item's last
    statement: np.ndarray  # (ratings,), the blocks' item that is the same statement, or −1
    links: np.ndarray  # (ratings,), the correlation of δ with that statement's unique part

    def limits(self, categories: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The thresholds below and above each of (people, ratings); far apart for a gap of −1."""
        ends = np.full((len(self.trait), 1), FAR)
        table = np.hstack([-ends, np.nan_to_num(self.thresholds, nan=FAR), ends])
        item = np.arange(len(table))
        upper = np.where(categories < 0, FAR, table[item, categories + 1])
        return table[item, np.maximum(categories, 0)], upper


def interval_log_probability(lower: Array, upper: Array) -> Array:
    """log P(lower < δ < upper), taken on the side where nothing cancels."""
    flip = lower + upper > 0
    low, high = jnp.where(flip, -upper, lower), jnp.where(flip, -lower, upper)
    return log_cdf(high) + jnp.log1p(-jnp.exp(log_cdf(low) - log_cdf(high)))


def given_rating(lower: Array, upper: Array, link: Array) -> tuple[Array, Array]:
    """The mean and SD of a standard normal that correlates `link` with δ, given δ's interval."""
    total = interval_log_probability(lower, upper)
    at_lower, at_upper = jnp.exp(log_density(lower) - total), jnp.exp(log_density(upper) - total)
    mean = at_lower - at_upper
    shrinkage = mean**2 - lower * at_lower + upper * at_upper
    return link * mean, jnp.sqrt(1 - link**2 * jnp.clip(shrinkage, 0, 1))
