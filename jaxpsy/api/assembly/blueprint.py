"""A blueprint's rules under their names, and what to say when they conflict."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxpsy.api.assembly.counts import Count
from jaxpsy.api.assembly.item_sets import listed_enemies, sets_of
from jaxpsy.api.bank.contents import BankContents
from jaxpsy.api.notes import Notes, counted
from jaxpsy.core.assembly.conflicts import conflict
from jaxpsy.core.assembly.rules import Overlap, Rule, count_rule, most_shared, together_rule
from jaxpsy.errors import InputError

_MOST_RULES_SHOWN = 30


class Demand(NamedTuple):
    """One rule: its row in the blueprint, its words in a conflict, and the items that it counts.

    One that is no count of items has a `measure`, which gives each form's figure.
    """

    label: str
    words: str
    members: Sequence[int]
    least: float
    most: float
    rule: Rule | Overlap
    measure: Callable[[np.ndarray], np.ndarray] | None = None


def content_demands(size: int, length: int | None, counts: Sequence[Count]) -> list[Demand]:
    """The length, if there is one, and the counts."""
    demands = [_count(c.label, str(c), c.members, size, c.least, c.most) for c in counts]
    if length is None:
        return demands
    return [_count("length", f"a length of {length}", range(size), size, length, length), *demands]


def item_demands(
    bank: BankContents, included: Sequence[int], excluded: Sequence[int]
) -> Iterator[Demand]:
    """The items that every form has, and those that none has."""
    names = bank.names
    for word, given, count in (("include", included, 1), ("exclude", excluded, 0)):
        for at in given:
            label = f"{word} {names[at]}"
            yield _count(label, label, [at], len(names), count, count)


def set_demands(
    bank: BankContents, enemies: Any, enemies_listed: Any, together: Any, notes: Notes
) -> Iterator[Demand]:
    """The rules about sets of items."""
    size = len(bank)
    rivals = sets_of(bank, enemies, "enemies", notes) + listed_enemies(bank, enemies_listed, notes)
    for name, members in rivals:
        yield _count(f"enemies {name}", f"at most one of the enemies {name}", members, size, 0, 1)
    for name, members in sets_of(bank, together, "together", notes):
        rule = together_rule(members, size)
        yield Demand(f"together {name}", f"all or none of {name}", members, 0, len(members), rule)


def overlap_demand(bank: BankContents, forms: int, overlap: int, included: Sequence[int]) -> Demand:
    """The limit on what two forms share, beside the items that every form must have."""
    members = np.setdiff1d(np.arange(len(bank)), included).astype(int)
    shared = f"at most {counted(overlap, 'item')}" if overlap else "no item"
    words = f"{forms} forms from {len(bank):,} items, of which any two share {shared} (overlap=)"
    return Demand("overlap", words, members.tolist(), 0, overlap, Overlap(members, overlap))


def impossible(
    demands: Sequence[Demand], forms: int, size: int, deadline: float, given: Sequence[Rule] = ()
) -> InputError:
    """The error for demands that can't all hold, which names those that conflict."""
    kept, settled = conflict([demand.rule for demand in demands], forms, size, deadline, given)
    lines = "".join(f"\n  - {demands[at].words}" for at in kept[:_MOST_RULES_SHOWN])
    if len(kept) > _MOST_RULES_SHOWN:
        lines += f"\n  - and {len(kept) - _MOST_RULES_SHOWN:,} more"
    if len(kept) == 1:
        return InputError(f"The pool can't meet this rule:{lines}\nRelax it, or add items.")
    doubt = "" if settled else " Not each of them was shown to be part of the conflict."
    return InputError(
        f"These rules conflict:{lines}\nRelax one of them, or add items to the pool.{doubt}"
    )


def as_met(demands: Sequence[Demand], chosen: np.ndarray, numbers: Sequence[str]) -> pd.DataFrame:
    """A row for each rule, with its limits and each form's figure."""
    rows = []
    for demand in demands:
        own = chosen[:, list(demand.members)]
        if demand.measure is not None:
            met = demand.measure(chosen)
        else:
            met = most_shared(own) if isinstance(demand.rule, Overlap) else own.sum(axis=1)
        rows.append([demand.least, demand.most, *met])
    figures = np.array(rows, float).round(12)
    figures[np.isinf(figures)] = np.nan
    frame = pd.DataFrame(figures, columns=["least", "most", *numbers])
    known = np.nan_to_num(figures)
    if (known % 1 == 0).all() and abs(known).max() < 2**53:
        gaps = {"most", *frame.columns[frame.isna().any()]}
        frame = frame.astype({name: "Int64" if name in gaps else "int64" for name in frame})
    frame.insert(0, "rule", [demand.label for demand in demands])
    return frame


def _count(
    label: str, words: str, members: Sequence[int], size: int, least: float, most: float
) -> Demand:
    return Demand(label, words, members, least, most, count_rule(members, size, least, most))
