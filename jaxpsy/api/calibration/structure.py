"""Which traits each item measures, from `dimensions=`, `bifactor=`, `testlets=` and fixed items."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Annotated, Any, Literal

import numpy as np

from jaxpsy.api.bank.bank import Bank
from jaxpsy.api.bank.items import DEFAULT_TRAIT
from jaxpsy.api.joins import join, quoted
from jaxpsy.api.notes import counted, listing
from jaxpsy.api.tables import with_patterns_expanded
from jaxpsy.core.irt.tiles import TiledItems
from jaxpsy.errors import InputError, warn
from jaxpsy.io.cells import cell_text

GENERAL = "general"
_EXAMPLE = 'as in {"verbal": ["v1", "v2"], "maths": ["m1", "m2"]}'
_FEWEST_ITEMS = {"correlated": 2, "bifactor": 3, "testlets": 2}

Kind = Literal["correlated", "independent", "bifactor", "testlets"]


@dataclass(frozen=True)
class Structure:
    """The traits in order of first appearance, and each item's among them.

    Attributes:
        kind: How the traits relate. In the last two, each item has the general trait first.
        start: Start values for the loadings, in logits per standard deviation.
        apart: The pairs of traits whose correlation nothing shows, so that it is held at 0.
    """

    traits: tuple[str, ...]
    of_item: Sequence[tuple[int, ...]]
    kind: Kind = "correlated"
    start: Annotated[np.ndarray, "items traits"] | None = None
    apart: Annotated[np.ndarray, "pairs"] | None = None

    @property
    def population_traits(self) -> int:
        """How many have a population to estimate. Specific traits are standard."""
        return 1 if self.kind in ("bifactor", "testlets") else len(self.traits)

    def testlet_entries(self, items: TiledItems) -> Iterator[tuple[int, int]]:
        """For each item in a testlet, the testlet's trait and the item's loading on it."""
        ends = zip(self.of_item, items.first_entry[1:], strict=True)
        return ((own[1], end - 1) for own, end in ends if len(own) > 1)


def assign_traits(
    names: Sequence[str], fixed: Bank | None, dimensions: Any, bifactor: Any, testlets: Any
) -> tuple[Kind, dict[str, tuple[str, ...]]]:
    """The kind of structure, and the traits of each item in `names`."""
    if bifactor is None and testlets is None:
        return "correlated", _correlated(dimensions, names, fixed)
    kind: Kind = "bifactor" if testlets is None else "testlets"
    if sum(given is not None for given in (fixed, dimensions, bifactor, testlets)) > 1:
        raise InputError(
            f"{kind}= sets the traits. Leave out dimensions=, fixed= and any other such option."
        )
    specific = traits_by_item(testlets if bifactor is None else bifactor, names, kind)
    for name, own in specific.items():
        if len(own) > 1 or own == (GENERAL,):
            raise InputError(
                f"{kind}= (--{kind}) lists '{name}' under {listing(own)}. An item has at most one "
                f"specific trait, and '{GENERAL}' is the name of the trait that all of them share."
            )
    return kind, {name: (GENERAL, *specific.get(name, ())) for name in names}


def structure_of(
    names: Sequence[str], kind: Kind, assigned: Mapping[str, tuple[str, ...]]
) -> Structure:
    """For the items that can be used, which must identify the traits."""
    sizes = Counter(trait for name in names for trait in assigned[name])
    every = dict.fromkeys(trait for own in assigned.values() for trait in own)
    for trait in every if len(every) > 1 else ():
        if sizes[trait] < (fewest := _FEWEST_ITEMS[kind]):
            raise InputError(
                f"The trait '{trait}' has {counted(sizes[trait], 'item')} whose answers vary, and "
                f"needs at least {('two', 'three')[fewest - 2]}. Add items to it, or leave it out."
            )
        if kind != "correlated" and trait != GENERAL and sizes[trait] == len(names):
            raise InputError(
                f"'{trait}' has every item, so it is the general trait again. Split it."
            )
    traits = tuple(sizes)
    of_item = [tuple(map(traits.index, assigned[name])) for name in names]
    if kind == "correlated" and max(map(len, of_item)) > 1:
        _require_no_rotation(traits, of_item)
    return Structure(traits, of_item, kind)


def _require_no_rotation(traits: Sequence[str], of_item: Sequence[tuple[int, ...]]) -> None:
    """Howe's condition: the items that lack a trait must span all the others."""
    pattern = np.array([np.isin(range(len(traits)), own) for own in of_item])
    generic = pattern * np.random.default_rng(0).uniform(1, 2, pattern.shape)
    for k, trait in enumerate(traits):
        lacking = generic[~pattern[:, k]]
        if not len(lacking) or np.linalg.matrix_rank(lacking) < len(traits) - 1:
            raise InputError(
                f"This pattern doesn't identify the model: too few items are free of '{trait}' to "
                "tell the other traits from it. Give each trait an item that measures it alone. "
                "For a trait that every item has, use bifactor= (--bifactor)."
            )


def _correlated(
    dimensions: Any, names: Sequence[str], fixed: Bank | None
) -> dict[str, tuple[str, ...]]:
    if dimensions is None and (fixed is None or len(fixed.traits) == 1):
        return dict.fromkeys(names, (DEFAULT_TRAIT,) if fixed is None else fixed.traits)
    traits = {} if dimensions is None else traits_by_item(dimensions, names, "dimensions")
    named = fixed is not None and len(fixed.traits) > 1  # else its one trait may take any name
    for item in (item for item in fixed or () if item.name in names):
        own = traits.get(item.name, item.traits)
        if len(own) != len(item.traits) or (named and set(own) != set(item.traits)):
            raise InputError(
                f"The fixed item '{item.name}' measures '{listing(item.traits)}' in its bank, but "
                f"dimensions= (--dimensions) lists it under '{listing(own)}'."
            )
        if named:
            traits[item.name] = item.traits
    if without := [name for name in names if name not in traits]:
        raise InputError(
            f"These items have no trait: {listing(without)}. List each under one in dimensions= "
            "(--dimensions), or leave them out with items= (--items)."
        )
    return {name: traits[name] for name in names}


def traits_by_item(given: Any, names: Sequence[str], option: str) -> dict[str, tuple[str, ...]]:
    if not isinstance(given, Mapping) or not given:
        raise InputError(f"{option} must be a dict of each trait's items, {_EXAMPLE}.")
    traits: dict[str, tuple[str, ...]] = {}
    positions: list[int] = []
    for key, members in given.items():
        trait = str(key).strip()
        if isinstance(members, str) or not isinstance(members, Iterable):
            raise InputError(
                f"{option} needs a list of items for the trait '{trait}', {_EXAMPLE}; "
                f"got {members!r}."
            )
        members = with_patterns_expanded(list(members), names)
        if not trait or not members:
            raise InputError(f"Each trait needs a name and items; got '{trait}': {members}.")
        if _are_positions(members, names):
            positions += members
            members = [names[at] if 0 <= at < len(names) else at for at in members]
        found = join(dict.fromkeys(map(cell_text, members)), names, f"{option}=")
        if found.spare:
            raise InputError(
                f"{option}= (--{option}) lists {quoted(found.spare)} under '{trait}', but the "
                f"items to calibrate are {listing(names)}." + found.suggestion()
            )
        for at, _ in found.pairs:
            traits[names[at]] = tuple(dict.fromkeys((*traits.get(names[at], ()), trait)))
    if first := min(positions, default=0):  # without a 0, they may have been counted from 1
        warn(
            f"The numbers in {option}= were taken as positions from 0, so {first} is "
            f"'{names[first]}'. To be sure of the items, list their names."
        )
    return traits


def _are_positions(members: list[Any], names: Sequence[str]) -> bool:
    """Whole numbers among columns that aren't numbered are positions from 0."""
    numbered = any(name.isdigit() for name in names)
    return not numbered and all(isinstance(member, Integral) for member in members)
