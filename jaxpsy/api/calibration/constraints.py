"""What is held and what is tied: by the items' families, by their structure, and by the user."""

import math
from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from typing import Annotated, Any

import numpy as np

from jaxpsy.api.bank.items import loading_name, positions_by
from jaxpsy.api.calibration.design import positions_of
from jaxpsy.api.notes import Notes, listing, suggestion
from jaxpsy.core.irt.priors import stem
from jaxpsy.core.irt.problem import HELD, Problem
from jaxpsy.core.irt.tiles import TiledItems
from jaxpsy.errors import InputError

_HOLD, _EQUAL = 'hold={"q1": {"c": 0.25}}', 'equal={"a": [["q2", "q3"]]}'


def warn_of_ties_across_traits(problem: Problem, traits: Sequence[str], notes: Notes) -> None:
    """Ties put traits on one scale, yet each trait's mean and variance are still held."""
    items, population = problem.items, problem.population
    tied: dict[tuple[str, int], set[int]] = {}
    for k, parameters in enumerate(items.parameters):
        for at, parameter in enumerate(parameters):
            if (label := int(problem.labels[items.first_entry[k] + at])) != HELD:
                tied.setdefault((parameter.kind, label), set()).add(int(items.trait[k]))

    def held_alike(kinds: set[str], free: np.ndarray) -> list[str]:
        sets = (own for (kind, _), own in tied.items() if kind in kinds)
        held = ([trait for trait in own if not free[trait]] for own in sets)
        return [traits[at] for at in sorted({at for own in held if len(own) > 1 for at in own})]

    means = held_alike({"location", "intercept", "other"}, population.free_means)
    variances = held_alike({"slope"}, population.free_variances)
    held = [f"the means of {listing(means)} are held at 0"] * bool(means)
    held += [f"the variances of {listing(variances)} are held at 1"] * bool(variances)
    if held:
        notes.warn(
            f"equal= (--equal) ties items of different traits, but {' and '.join(held)}. So any "
            "growth or change between them is forced to none, and shows as misfit of the ties. "
            "To compare occasions, give a row for each person and occasion, with the occasion as "
            "groups= (--groups) and the person as cluster= (--cluster)."
        )


class Constraints:
    """A label for each entry, as the engine's `Problem` takes them.

    Attributes:
        entries: For each item, its entries by name.
        direct: Whether an item has a location that the user held or tied.
    """

    def __init__(self, items: TiledItems, names: Sequence[str], traits: Sequence[str]) -> None:
        self._items, self._names, self._copies = items, names, positions_by(names)
        self.labels: Annotated[np.ndarray, "entries"] = np.arange(items.first_entry[-1])
        self.direct = np.zeros(len(items), bool)
        self.entries: list[dict[str, int]] = []
        for own, loads, first in zip(
            items.parameters, items.traits, items.first_entry, strict=False
        ):
            loadings = [loading_name(traits[trait]) for trait in loads] * (len(loads) > 1)
            every = [*(parameter.name for parameter in own), *loadings]
            self.entries.append({name: first + at for at, name in enumerate(every)})

    def tie(self, entries: Iterable[int]) -> None:
        """Make these entries, and any already tied to them, one unknown."""
        labels = self.labels[list(entries)]
        self.labels[np.isin(self.labels, labels)] = labels.min()

    def follow_families(self, estimated: Iterable[bool]) -> None:
        items = self._items
        kinds = zip(items.families, items.trait, estimated, strict=True)
        for (kind, _, free), members in positions_by(kinds).items():
            if not free:
                for k in members:
                    self.labels[list(self.entries[k].values())] = HELD
                continue
            lengths, first = items.categories[list(members)], items.first_entry[list(members)]
            for at in kind.ties(lengths[0]):
                self.tie(first + at)
            if kind.slope == "unit":
                self.labels[first] = HELD

    def equal(self, equal: Any) -> None:
        """Apply `equal=`. The name "b" covers every threshold."""
        if not isinstance(equal, Mapping) or not all(
            isinstance(x, Iterable) for x in equal.values()
        ):
            raise InputError(
                f"equal must be a dict of lists of items by parameter, as in {_EQUAL}."
            )
        for parameter, sets in equal.items():
            sets = (
                [sets] if isinstance(sets, str) or all(isinstance(s, str) for s in sets) else sets
            )
            for names in sets:
                members = [k for own in self._named(names, "equal= (--equal)") for k in own]
                found = [
                    self._free(k, parameter, "equal= (--equal)", by_stem=True) for k in members
                ]
                if len(set(members)) < 2 or len(set(map(len, found))) > 1:
                    raise InputError(
                        f"equal= (--equal) needs two items or more that have as many of "
                        f"'{parameter}' each, as in {_EQUAL}; got {names!r}."
                    )
                for entries in zip(*found, strict=True):
                    self.tie(entries)

    def hold(self, hold: Any) -> dict[int, float]:
        """Apply `hold=`, and return the value of each entry that it holds, without D."""
        if not isinstance(hold, Mapping) or not all(isinstance(x, Mapping) for x in hold.values()):
            raise InputError(f"hold must be a dict of values by item and parameter, as in {_HOLD}.")
        values: dict[int, float] = {}
        for members, own in zip(self._named(hold, "hold= (--hold)"), hold.values(), strict=True):
            for k, (parameter, value) in ((k, pair) for k in members for pair in own.items()):
                (entry,) = self._free(k, parameter, "hold= (--hold)")
                self._check_value(k, parameter, value)
                for tied in np.flatnonzero(self.labels == self.labels[entry]).tolist():
                    if values.setdefault(tied, value) != value:
                        raise InputError(
                            f"{parameter} of '{self._names[k]}' is tied to one that is held "
                            f"at {values[tied]:g}, so it can't be held at {value:g}. Drop one."
                        )
        self.labels[list(values)] = HELD
        return values

    def _named(self, wanted: Any, option: str) -> list[tuple[int, ...]]:
        names = list(self._copies)
        return [self._copies[names[at]] for at in positions_of(wanted, names, option)]

    def _free(self, k: int, parameter: str, option: str, by_stem: bool = False) -> list[int]:
        """The entries that a name stands for in an item, which must still be estimated."""
        own, kind, item = self.entries[k], self._items.families[k], self._names[k]
        names = [name for name in own if name == parameter or (by_stem and stem(name) == parameter)]
        if not names:
            raise InputError(
                f"{option}: the {kind.name} item '{item}' has no parameter '{parameter}', only "
                f"{listing(own)}." + suggestion(parameter, own)
            )
        if any(self.labels[own[name]] == HELD for name in names):
            raise InputError(
                f"{option}: {parameter} of '{item}' is already held, by its model or by fixed= "
                "(--fixed). Leave it out, or choose a model that estimates it."
            )
        if any(p.kind == "location" and p.name in names for p in self._items.parameters[k]):
            if max(kind.ties(self._items.categories[k]), default=0):
                raise InputError(
                    f"{option}: the thresholds of '{item}' are already tied to the other "
                    f"{kind.name} items'. Leave it out, or choose another model."
                )
            self.direct[k] = True
        return [own[name] for name in names]

    def _check_value(self, k: int, parameter: str, value: Any) -> None:
        limits = {p.name: (p.lowest, p.highest) for p in self._items.parameters[k]}
        lowest, highest = limits.get(parameter, (-math.inf, math.inf))
        if not (
            isinstance(value, Real) and math.isfinite(value) and lowest <= float(value) <= highest
        ):
            raise InputError(
                f"hold= (--hold): {parameter} of '{self._names[k]}' must be a finite number"
                + f" from {lowest:g} to {highest:g}"
                * (math.isfinite(lowest) or math.isfinite(highest))
                + f", not {value!r}."
            )
        if parameter == "a" and value == 0:
            raise InputError(
                f"hold= (--hold): with a slope of 0, '{self._names[k]}' would have no difficulty. "
                "Leave the item out instead."
            )
