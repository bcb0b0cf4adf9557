"""Covariances of pairs of items, each over the people who answered both."""

from collections.abc import Iterable, Iterator
from typing import Annotated, NamedTuple

import numpy as np
from numpy import ndarray

_NUMBERS_AT_ONCE = 2**19


class Pairs(NamedTuple):
    """Weighted means. Entry (i, j) of `mean` and `square` is item i's, among those with j too."""

    people: Annotated[ndarray, "items items"]
    mean: Annotated[ndarray, "items items"]
    square: Annotated[ndarray, "items items"]
    product: Annotated[ndarray, "items items"]

    @property
    def cov(self) -> ndarray:
        """With the number of people as the divisor."""
        return self.product - self.mean * self.mean.T

    @property
    def correlation(self) -> ndarray:
        """NaN where either item doesn't vary."""
        variance = self.square - self.mean**2
        variance = np.where(variance > 1e-12 * self.square, variance, np.nan)
        return self.cov / np.sqrt(variance * variance.T)


def pairs_of(pieces: Iterable[tuple[Annotated[ndarray, "people items"], ndarray]]) -> Pairs:
    """From pieces of scores, with NaN for no answer, and their people's weights."""
    sums = np.zeros((4, 1, 1))
    for scores, weights in pieces:
        given = ~np.isnan(scores)
        x, present = np.where(given, scores, 0), given * weights[:, None]
        products = [given.T @ present, x.T @ present, (x * x).T @ present, x.T @ (x * present)]
        sums = sums + np.stack(products)
    return Pairs(sums[0], *ratio(sums[1:], sums[0]))


def in_pieces(people: int, width: int) -> Iterator[slice]:
    """Runs of people, whose tables of this width stay small."""
    size = max(_NUMBERS_AT_ONCE // width // 64, 1) * 64
    return (slice(start, start + size) for start in range(0, people, size))


def ratio(top: ndarray, bottom: ndarray) -> ndarray:
    """NaN where the divisor isn't positive."""
    return top / np.where(bottom > 0, bottom, np.nan)


def forms_of(given: Annotated[ndarray, "people items"]) -> tuple[ndarray, ndarray]:
    """The distinct sets of answered items, and each person's number among them."""
    if given.all():
        return given[:1], np.zeros(len(given), int)
    packed = np.ascontiguousarray(np.packbits(given, axis=1))
    keys = packed.view(f"V{packed.shape[1]}")[:, 0]
    _, first, form = np.unique(keys, return_index=True, return_inverse=True)
    return given[first], form
