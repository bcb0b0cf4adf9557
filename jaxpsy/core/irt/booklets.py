"""Booklets: the distinct sets of items that people answered."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated

import numpy as np
from numpy import ndarray

MOST_BOOKLETS = 2048


@dataclass(frozen=True, eq=False)
class Booklets:
    """Sets of items, in the order of their `codes`.

    Attributes:
        given: Whether each booklet has each item.
    """

    given: Annotated[ndarray, "booklets items"]

    @classmethod
    def whole(cls, items: int) -> Booklets:
        """The one booklet of people who answered everything."""
        return cls(np.ones((1, items), bool))

    @classmethod
    def among(cls, pieces: Iterable[Annotated[ndarray, "people items"]]) -> Booklets | None:
        """Those in some pieces of responses; None as soon as they are too many."""
        known, given = np.zeros(0, np.uint64), list[ndarray]()
        for responses in pieces:
            codes = _codes(responses < 0)
            if len(known):
                new = known[_places(known, codes)] != codes
                codes, responses = codes[new], responses[new]
            codes, firsts = np.unique(codes, return_index=True)
            if len(codes) + len(known) > MOST_BOOKLETS:
                return None
            known = np.sort(np.append(known, codes))
            given.append(responses[firsts] >= 0)
        every = np.concatenate(given)
        return cls(every[np.argsort(_codes(~every))])

    def __len__(self) -> int:
        return len(self.given)

    def of(self, responses: Annotated[ndarray, "people items"]) -> Annotated[ndarray, "people"]:
        """Each person's booklet, which must be among these."""
        if len(self) == 1:
            return np.zeros(len(responses), np.int32)
        return _places(self.codes, _codes(responses < 0)).astype(np.int32)

    @cached_property
    def codes(self) -> Annotated[ndarray, "booklets"]:
        return _codes(~self.given)


def _places(known: ndarray, codes: ndarray) -> ndarray:
    return np.minimum(np.searchsorted(known, codes), len(known) - 1)


def _codes(missing: Annotated[ndarray, "people items"]) -> Annotated[ndarray, "people"]:
    """A 64-bit hash of each row. Up to 64 items, no two rows share one."""
    people, items = missing.shape
    bits = np.zeros((people, 64 * -(-items // 64)), bool)
    bits[:, :items] = missing
    words = np.packbits(bits.ravel()).view(np.uint64).reshape(people, -1)
    codes = np.zeros(people, np.uint64)
    for word in words.T:
        codes ^= word
        for factor in (0xBF58476D1CE4E5B9, 0x94D049BB133111EB):  # SplitMix64's mixing
            codes ^= codes >> np.uint64(30)
            codes *= np.uint64(factor)
        codes ^= codes >> np.uint64(31)
    return codes
