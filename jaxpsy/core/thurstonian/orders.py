"""The orders of a block's items that an answer allows."""

from collections.abc import Iterator
from functools import lru_cache
from itertools import combinations, islice, permutations
from typing import NamedTuple

from jaxpsy.core.thurstonian.ranking import NO_TIE, Tie

MOST_ORDERS = 720  # all those of six items
Order = tuple[int, ...]
Beats = set[tuple[int, int]]


class Allowed(NamedTuple):
    """Orders, from most to least liked, that exclude each other and together make an answer."""

    orders: tuple[Order, ...]
    tie: Tie = NO_TIE
    apart: bool = False  # the orders lie apart, as when only a middle rank is known


class _Circular(Exception):
    """No order suits the pairs."""


@lru_cache(maxsize=4096)
def allowed_orders(outcomes: tuple[int, ...], places: tuple[int, ...]) -> Allowed | None:
    """What one answer to a block allows; None if it is circular, or allows too many orders.

    Args:
        outcomes: For each pair, 1 if its first item is preferred, 0 if its second, else −1.
        places: Each item's rank from 0 if the answer states it, else −1. A rank in the middle
            says more than the pairs that it settles.
    """
    items = range(len(places))
    unranked = [item for item in items if places[item] < 0]
    free = [place for place in items if place not in places]
    if free and free[-1] - free[0] >= len(free):
        found = _at_most(_filled(places, others) for others in permutations(unranked))
        return found and found._replace(apart=True)

    beats = _beats(outcomes, len(places))
    rest = sorted({item for pair in beats for item in pair})
    top = _peel(rest, beats)
    bottom = _peel(rest, {(loser, winner) for winner, loser in beats})[::-1]
    # Two tied items are quicker as two orders, which need no code of their own.
    if len(rest) > 2 and not any(one in rest and other in rest for one, other in beats):
        return Allowed(((*top, *rest, *bottom),), (len(top), len(top) + len(rest)))
    try:
        return _at_most((*top, *middle, *bottom) for middle in _extensions(rest, beats))
    except _Circular:
        return None


def separate_pairs(outcomes: tuple[int, ...], size: int) -> list[Allowed]:
    """Each answered pair as an answer of its own."""
    return [Allowed((pair,)) for pair in sorted(_beats(outcomes, size))]


def _beats(outcomes: tuple[int, ...], size: int) -> Beats:
    pairs = zip(combinations(range(size), 2), outcomes, strict=True)
    return {(a, b) if outcome else (b, a) for (a, b), outcome in pairs if outcome >= 0}


def _filled(places: tuple[int, ...], others: Order) -> Order:
    waiting = iter(others)
    return tuple(places.index(at) if at in places else next(waiting) for at in range(len(places)))


def _peel(rest: list[int], beats: Beats) -> list[int]:
    """Take from `rest`, one after another, each item that beats all that are left."""
    taken = []
    while best := [a for a in rest if all(a == b or (a, b) in beats for b in rest)]:
        rest.remove(best[0])
        taken.append(best[0])
    return taken


def _extensions(items: list[int], beats: Beats) -> Iterator[Order]:
    if not items:
        yield ()
        return
    unbeaten = [item for item in items if not any((other, item) in beats for other in items)]
    if not unbeaten:
        raise _Circular
    for item in unbeaten:
        for others in _extensions([other for other in items if other != item], beats):
            yield (item, *others)


def _at_most(orders: Iterator[Order]) -> Allowed | None:
    found = tuple(islice(orders, MOST_ORDERS + 1))
    return Allowed(found) if len(found) <= MOST_ORDERS else None
