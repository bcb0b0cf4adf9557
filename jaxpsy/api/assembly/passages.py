"""Rules about passages: how many a form has, of which kinds, and how many items of each."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxpsy.api.assembly.blueprint import Demand
from jaxpsy.api.assembly.counts import amount, checked_counts, checked_limits, items_by_value
from jaxpsy.api.assembly.totals import checked_totals, numbers_of, sum_demand
from jaxpsy.api.bank.contents import BankContents
from jaxpsy.api.notes import Notes, listing, placed
from jaxpsy.api.unused import warn_unused
from jaxpsy.core.assembly.rules import Rule, count_rule, passage_rules, passage_size_rule
from jaxpsy.errors import InputError
from jaxpsy.io.cells import MISSING_MARKS, cell_text, look_alikes

_PASSAGE = "passage= (--passage)"
_NUMBER = "passages= (--passages)"
_SIZE = "items_per_passage= (--items-per-passage)"
_COUNTS = "passage_counts= (--passage-counts)"
_TOTALS = "passage_totals= (--passage-totals)"


class Passages(NamedTuple):
    """Each passage's items, the rules that tie it to them, and those that were asked for."""

    members: Sequence[Sequence[int]] = ()
    definition: Sequence[Rule] = ()
    demands: Sequence[Demand] = ()


def passages_of(
    bank: BankContents,
    attribute: Any,
    number: Any,
    sizes: Any,
    counts: Any,
    totals: Any,
    excluded: Sequence[int],
    notes: Notes,
) -> Passages:
    """The passages that an attribute marks, if any rule speaks of them."""
    options = {_NUMBER: number, _SIZE: sizes, _COUNTS: counts, _TOTALS: totals}
    if attribute is None:
        if given := [name for name, value in options.items() if value is not None]:
            raise InputError(
                f"For {listing(given)}, give {_PASSAGE} the attribute that names each item's "
                "passage."
            )
        return Passages()
    pool = _Pool(bank, attribute, excluded, notes)
    demands = [*pool.number(number), *pool.sizes(sizes), *pool.counts(counts), *pool.totals(totals)]
    if all(value is None for value in options.values()):
        warn_unused(notes, f"no rule such as {_NUMBER} speaks of passages", {_PASSAGE: True})
    if not demands:
        return Passages()
    return Passages(pool.members, passage_rules(pool.members, len(bank)), demands)


class _Pool:
    """A pool's passages. In the rules they follow its items."""

    def __init__(
        self, bank: BankContents, attribute: Any, excluded: Sequence[int], notes: Notes
    ) -> None:
        if not isinstance(attribute, str):
            raise InputError(f"{_PASSAGE} takes an attribute's name, not {attribute!r}.")
        with placed(_PASSAGE):
            by_name = items_by_value(bank, attribute)
        if alike := look_alikes(f"The attribute '{attribute}'", by_name):
            notes.warn(alike)
        if marks := [f"'{name}'" for name in by_name if name in MISSING_MARKS]:
            notes.warn(
                f"{_PASSAGE}: {listing(marks)} counts as a passage's name. Leave '{attribute}' "
                "blank for items that stand alone."
            )
        self.bank = bank
        self.notes = notes
        self.names = list(by_name)
        self.members = list(by_name.values())
        self.usable = [bool(set(own).difference(excluded)) for own in self.members]

    def number(self, given: Any) -> Iterator[Demand]:
        if given is not None:
            least, most = checked_limits(given, _NUMBER)
            yield self._count("passages", "", range(len(self.members)), least, most, _NUMBER)

    def sizes(self, given: Any) -> Iterator[Demand]:
        if given is None:
            return
        least, most = checked_limits(given, _SIZE)
        if most < 1:
            raise InputError(
                f"{_SIZE} is 1 or more. For a form with no passage, give 0 to {_NUMBER}."
            )
        largest = max(map(len, self.members))
        size = len(self.bank)
        if least > 1:
            words = f"at least {least} items from each passage used (the largest has {largest})"
            rule = passage_size_rule(self.members, size, least, is_least=True)
            yield Demand(
                "fewest items of a passage", words, (), least, math.inf, rule, self._fewest
            )
        if most < math.inf:
            words = f"at most {most} of the items of any passage"
            rule = passage_size_rule(self.members, size, min(most, largest), is_least=False)
            yield Demand("most items of a passage", words, (), 0, most, rule, self._most)
        if least <= 1 and most >= largest:
            self._idle(_SIZE, f"no passage has more items than {largest}")

    def counts(self, given: Any) -> Iterator[Demand]:
        values = {}
        for count in checked_counts(self.bank, given, self.notes, "passage_counts"):
            if count.attribute not in values:
                texts = np.full(len(self.bank), None)
                for text, own in items_by_value(self.bank, count.attribute).items():
                    texts[own] = text
                values[count.attribute] = self._own(texts, count.attribute, _COUNTS)
            having = [at for at, own in enumerate(values[count.attribute]) if own == count.value]
            which = f" with {count.label}"
            yield self._count(f"passages{which}", which, having, count.least, count.most, _COUNTS)

    def totals(self, given: Any) -> Iterator[Demand]:
        for attribute, least, most in checked_totals(given, _TOTALS):
            with placed(_TOTALS):
                numbers = numbers_of(self.bank, attribute)
            own = self._own(np.where(np.isnan(numbers), None, numbers), attribute, _TOTALS)  # type: ignore[call-overload]
            # An item that stands alone is its own text, so any value that it has counts.
            numbers[np.concatenate(self.members)] = 0
            values = np.nan_to_num(np.append(numbers, np.array(own, float)))
            if least <= values.clip(max=0).sum() and values.clip(min=0).sum() <= most:
                self._idle(_TOTALS, f"the whole pool keeps the limits on '{attribute}'")
            words = f"a total of {amount(least, most)} for the passages' {attribute}"
            yield sum_demand(f"passages' total {attribute}", words, values, least, most)

    def _own(self, cells: np.ndarray, attribute: str, option: str) -> list[Any]:
        """Each passage's value. Its items may leave it blank, but can't disagree."""
        found = [dict.fromkeys(c for c in cells[own] if c is not None) for own in self.members]
        for name, values, usable in zip(self.names, found, self.usable, strict=True):
            if usable and len(values) > 1:
                raise InputError(
                    f"{option}: the items of passage {name} differ in '{attribute}' "
                    f"({listing(map(cell_text, values))}). Give them one value. An item's own "
                    "attribute belongs in counts= (--counts) or totals= (--totals)."
                )
        rows = zip(self.names, found, self.usable, strict=True)
        if lacking := [name for name, values, usable in rows if usable and not values]:
            raise InputError(
                f"{option}: there is no value of '{attribute}' for passage {listing(lacking)}. "
                "Give it to one or all of the passage's items, or exclude them."
            )
        return [next(iter(values), None) for values in found]

    def _count(
        self, label: str, which: str, having: Sequence[int], least: int, most: float, option: str
    ) -> Demand:
        if least == 0 and most >= len(having):
            self._idle(option, f"the pool's passages{which} number only {len(having):,}")
        columns = [len(self.bank) + at for at in having]
        rule = count_rule(columns, len(self.bank) + len(self.members), least, most)
        words = f"{amount(least, most)} of the passages{which} (the pool has {len(having):,})"
        return Demand(label, words, columns, least, most, rule)

    def _idle(self, option: str, reason: str) -> None:
        self.notes.warn(f"{option} constrains nothing, since {reason}. Narrow it, or leave it out.")

    def _taken(self, chosen: np.ndarray) -> np.ndarray:
        return np.array([chosen[:, own].sum(axis=1) for own in self.members], float)

    def _fewest(self, chosen: np.ndarray) -> np.ndarray:
        taken = self._taken(chosen)
        return taken.min(axis=0, where=taken > 0, initial=math.inf)

    def _most(self, chosen: np.ndarray) -> np.ndarray:
        return self._taken(chosen).max(axis=0)
