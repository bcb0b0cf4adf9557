"""A blueprint's rules under their names, and what to say when they conflict."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxpsy.api.assembly.counts import Count, items_by_value
from jaxpsy.api.bank.contents import BankContents
from jaxpsy.api.notes import counted, listing, placed
from jaxpsy.core.assembly import Overlap, Rule, conflict, count_rule, together_rule
from jaxpsy.errors import InputError
from jaxpsy.io.cells import is_several


class Demand(NamedTuple):
    """One rule: its row in the blueprint, its words in a conflict, and the items that it counts."""

    label: str
    words: str
    members: Sequence[int]
    least: float
    most: float
    rule: Rule | Overlap


def content_demands(size: int, length: int | None, counts: Sequence[Count]) -> list[Demand]:
    """The length, if there is one, and the counts."""
    demands = [_count(c.label, str(c), c.members, size, c.least, c.most) for c in counts]
    if length is None:
        return demands
    return [_count("length", f"a length of {length}", range(size), size, length, length), *demands]


def item_demands(
    bank: BankContents, include: Any, exclude: Any, enemies: Any, together: Any
) -> Iterator[Demand]:
    """The rules about particular items."""
    size = len(bank)
    for word, names, count in (("include", include, 1), ("exclude", exclude, 0)):
        for at in positions(bank, names, word):
            label = f"{word} {bank.names[at]}"
            yield _count(label, label, [at], size, count, count)
    for name, members in _sets(bank, enemies, "enemies"):
        yield _count(f"enemies {name}", f"at most one of the enemies {name}", members, size, 0, 1)
    for name, members in _sets(bank, together, "together"):
        words, rule = f"all or none of {name}", together_rule(members, size)
        yield Demand(f"together {name}", words, members, 0, len(members), rule)


def overlap_demand(bank: BankContents, forms: int, overlap: int, include: Any) -> Demand:
    """The limit on what two forms share, beside the items that every form must have."""
    members = np.setdiff1d(np.arange(len(bank)), positions(bank, include, "include")).astype(int)
    shared = f"at most {counted(overlap, 'item')}" if overlap else "no item"
    words = f"{forms} forms from {len(bank):,} items, of which any two share {shared} (overlap=)"
    return Demand("overlap", words, members.tolist(), 0, overlap, Overlap(members, overlap))


def impossible(demands: Sequence[Demand], forms: int, size: int, seconds: float) -> InputError:
    """The error for demands that can't all hold, which names those that conflict."""
    kept, settled = conflict([demand.rule for demand in demands], forms, size, seconds)
    lines = "".join(f"\n  - {demands[at].words}" for at in kept)
    if len(kept) == 1:
        return InputError(f"The pool can't meet this rule:{lines}\nRelax it, or add items.")
    doubt = "" if settled else " Time ran out before each was shown to be part of the conflict."
    return InputError(
        f"These rules conflict:{lines}\nRelax one of them, or add items to the pool.{doubt}"
    )


def positions(bank: BankContents, names: Any, argument: str) -> list[int]:
    """Where the items that an argument names stand in the bank."""
    names = () if names is None else names if is_several(names) else [names]
    with placed(f"{argument}= (--{argument})"):
        return list(dict.fromkeys(bank.names.index(bank[str(name)].name) for name in names))


def _sets(bank: BankContents, given: Any, argument: str) -> list[tuple[str, list[int]]]:
    """Named sets of several items, from an attribute or from lists of names."""
    if isinstance(given, str):
        with placed(f"{argument}= (--{argument})"):
            sets = [(f"{given} = {v}", own) for v, own in items_by_value(bank, given).items()]
    else:
        lists = [] if given is None else list(given) if is_several(given) else [given]
        if not all(map(is_several, lists)):
            raise InputError(
                f"{argument}= takes an attribute's name, or lists of items such as "
                f'[["q1", "q2"], ["q7", "q8"]]; got {given!r}.'
            )
        found = [positions(bank, names, argument) for names in lists]
        sets = [(listing(bank.names[at] for at in own), own) for own in found]
    return [(name, members) for name, members in sets if len(members) > 1]


def _count(
    label: str, words: str, members: Sequence[int], size: int, least: float, most: float
) -> Demand:
    return Demand(label, words, members, least, most, count_rule(members, size, least, most))
