"""Sympson and Hetter's acceptance rates, tuned by simulation."""

from collections.abc import Callable
from typing import Annotated

import numpy as np
from numpy import ndarray

PerItem = Annotated[ndarray, "items"]

_PEOPLE = 2000
_MOST_ROUNDS = 30
_AVERAGED_ROUNDS = 10
_ATTEMPTS = 3
_CHECKED_PEOPLE = 5000
# In standard errors: how far below the cap to aim, and how far above it a share may lie by chance.
_MARGIN = 3.0
_CHANCE = 4.0


def tune(
    exposure: Callable[[PerItem, int], PerItem], items: int, cap: float
) -> tuple[PerItem, PerItem]:
    """Acceptance rates that hold the items under the cap, and the exposure that they then have.

    `exposure(rates, people)` simulates new people at each call. Each round scales an item's rate
    by its aim over its exposure. Once only chance is left, the rates of more rounds are averaged.
    """
    logs, seen = np.zeros(items), np.zeros(items)
    aim = cap - min(_MARGIN * _error(cap, _AVERAGED_ROUNDS * _PEOPLE), cap / 4)

    def improve() -> ndarray:
        seen[:] = exposure(np.exp(logs), _PEOPLE)
        logs[:] = np.minimum(logs + np.log(aim / np.maximum(seen, cap / 4)), 0)
        return logs.copy()

    for _ in range(_MOST_ROUNDS):
        improve()
        if seen.max() <= aim + _MARGIN * 2**0.5 * _error(cap, _PEOPLE):
            break
    for _ in range(_ATTEMPTS):
        rates = np.exp(np.mean([improve() for _ in range(_AVERAGED_ROUNDS)], axis=0))
        checked = exposure(rates, _CHECKED_PEOPLE)
        if not exceeds(checked, aim).any():
            break
    return rates, checked


def exceeds(seen: PerItem, cap: float) -> PerItem:
    """Which of the exposures that `tune` returned lie above the cap by more than chance."""
    return seen > cap + _CHANCE * _error(cap, _CHECKED_PEOPLE)


def _error(share: float, people: int) -> float:
    return (share * (1 - share) / people) ** 0.5
