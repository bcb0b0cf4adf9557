"""What a bank holds, checked. Its curves, files, bands and plots are functions of this."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from jaxpsy.api.bank.groups import Groups, of_traits
from jaxpsy.api.bank.items import Item, entry_labels, require_one_slope, tiled
from jaxpsy.api.bank.reporting_scale import Scale
from jaxpsy.api.notes import counted, listing, suggestion
from jaxpsy.core.irt.shares import Weights
from jaxpsy.core.irt.tiles import TiledItems
from jaxpsy.core.population import Population
from jaxpsy.deferred import pd
from jaxpsy.errors import InputError


@dataclass(frozen=True, repr=False, eq=False)
class BankContents:
    """The fields of a `Bank`, which documents them."""

    items: tuple[Item, ...]
    population: Population = field(default_factory=Population)
    parameter_cov: pd.DataFrame | None = None
    groups: Groups | None = field(default=None, kw_only=True)
    histogram: Weights | None = field(default=None, kw_only=True)
    scale: Scale | None = field(default=None, kw_only=True)
    record: tuple[Mapping[str, Any], ...] = field(default=(), kw_only=True)
    _history: tuple[Mapping[str, Any], ...] = field(default=(), kw_only=True)

    def __post_init__(self) -> None:
        object.__setattr__(self, "items", tuple(self.items))
        if not self.items:
            raise InputError("A bank needs at least one item.")
        if repeated := [name for name, count in Counter(self.names).items() if count > 1]:
            raise InputError(f"The bank has more than one item named {listing(repeated)}.")
        object.__setattr__(self, "population", checked_population(self.population, self.traits))
        if self.parameter_cov is not None:
            _check_covariance(self.parameter_cov, self.items)
        if not isinstance(self.scale, Scale | None):
            raise InputError(f"A scale must be like jp.Scale(500, 100), not {self.scale!r:.60}.")

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The items' names."""
        return tuple(item.name for item in self.items)

    @cached_property
    def traits(self) -> tuple[str, ...]:
        """The traits' names, in order of first appearance."""
        return tuple(dict.fromkeys(trait for item in self.items for trait in item.traits))

    @cached_property
    def _by_name(self) -> dict[str, Item]:
        return {item.name: item for item in self.items}

    def __len__(self) -> int:
        return len(self.items)

    def __iter__(self) -> Iterator[Item]:
        return iter(self.items)

    def __contains__(self, name: object) -> bool:
        return name in self._by_name

    def __getitem__(self, name: str) -> Item:
        if name not in self:
            raise InputError(f"The bank has no item {name!r}." + suggestion(name, self.names))
        return self._by_name[name]

    def select(self, items: Iterable[str] | None = None, *, trait: str | None = None) -> Self:
        """A bank of the items named, in that order, or of one trait's items."""
        names = self.names if items is None else [items] if isinstance(items, str) else items
        if trait is not None and trait not in self.traits:
            raise InputError(f"The bank has no trait {trait!r}, only {listing(self.traits)}.")
        kept = tuple(self[name] for name in names if trait in (None, self[name].dimension))
        if trait is not None:
            require_one_slope((i for i in self if trait in i.traits), "Taking one trait by itself")
        traits = [
            self.traits.index(name) for name in dict.fromkeys(t for i in kept for t in i.traits)
        ]
        cov, groups = (
            self.parameter_cov,
            self.groups and self.groups.select({i.name for i in kept}, traits),
        )
        if cov is not None:
            rows = cov.index.get_indexer(entry_labels(kept)) if kept and len(cov) else []
            rows = [row for row in rows if row >= 0]
            cov = cov.iloc[rows, rows]
        population = of_traits(self.population, traits)
        chosen = {item.name for item in kept}
        history = tuple(event for event in self._history if event["item"] in chosen)
        changes = {"population": population, "parameter_cov": cov, "groups": groups}
        return replace(self, items=kept, _history=history, **changes)  # type: ignore[arg-type]

    def for_group(self, group: Any) -> Self:
        """An ordinary bank, with one group's population and items."""
        if self.groups is None:
            raise InputError("The bank has no groups. Calibrate with groups= (--groups).")
        group = self.groups.find(group)
        own = {item.name: item for item in self.groups.items.get(group, ())}
        items = tuple(
            replace(own[item.name], attributes=item.attributes, points=item.points)
            if item.name in own
            else item
            for item in self.items
        )
        cov = self.groups.covariance(group) if own else self.parameter_cov
        population = self.groups.populations[group]
        return replace(self, items=items, population=population, parameter_cov=cov, groups=None)

    @cached_property
    def _tiled(self) -> tuple[TiledItems, np.ndarray]:
        """The items for the engine, and their entries."""
        return tiled(self.items, self.traits)

    @property
    def attributes(self) -> pd.DataFrame:
        """The items' other columns, such as content area: a new frame, indexed by their names."""
        from jaxpsy.api.bank.attributes import attribute_frame

        return attribute_frame(self.items)

    def with_attributes(self, attributes: Any) -> Self:
        """A copy of the bank with more attributes, which replace any of the same name.

        Args:
            attributes: A path or a frame, with the items' names in a column `item` or as its
                index. It needs a row for each item, and may have others.
        """
        from jaxpsy.api.bank.attributes import columns_by_item, described

        return replace(self, items=described(self.items, columns_by_item(attributes, self.names)))

    def with_scale(self, scale: Scale | None) -> Self:
        """A copy of the bank that reports on this `jp.Scale`, or with None on no scale."""
        return replace(self, scale=scale)

    def with_points(self, points: Any) -> Self:
        """A copy of the bank in which some items have their own points, for sum scores.

        Args:
            points: By item, each category's points, lowest first: `{"essay": (0, 2, 5)}`. One
                number is for a right answer, and None takes an item's points away. A path or a
                frame with the columns `item` and `points` does as well.
        """
        from jaxpsy.api.bank.points import pointed

        return replace(self, items=pointed(self.items, points))


def checked_population(population: Population | None, traits: tuple[str, ...]) -> Population:
    """A valid float64 population of these traits; a one-trait population stands for each."""
    population = Population() if population is None else population
    if not isinstance(population, Population):
        raise InputError(f"A population must be a jp.Population, not {population!r}.")
    mean, cov = np.array(population.mean, float), np.array(population.cov, float)
    if len(mean) == 1:
        mean, cov = np.repeat(mean, len(traits)), np.diag(np.repeat(cov, len(traits)))
    if len(mean) != len(traits):
        raise InputError(
            f"The population has {counted(len(mean), 'trait')}, but the bank has "
            f"{len(traits)}: {listing(traits)}."
        )
    if not (np.isfinite(mean).all() and np.isfinite(cov).all()):
        raise InputError("The population's mean and covariance must be finite numbers.")
    if not np.allclose(cov, cov.T, rtol=1e-6, atol=1e-8):
        raise InputError("The population's covariance isn't symmetric.")
    if (lowest := np.linalg.eigvalsh(cov)[0]) <= 1e-12 * cov.diagonal().max():
        raise InputError(
            f"The population's covariance isn't positive definite: its lowest eigenvalue is "
            f"{lowest:.3g}. Variances must be positive, and correlations possible together."
        )
    return Population(mean, cov=cov)


def _check_covariance(cov: pd.DataFrame, items: tuple[Item, ...]) -> None:
    if not isinstance(cov, pd.DataFrame) or not cov.index.equals(cov.columns):
        raise InputError(
            "parameter_cov must be a frame with the same (item, parameter) labels on both axes."
        )
    known = set(entry_labels(items))
    if unknown := [label for label in cov.index if label not in known]:
        raise InputError(f"parameter_cov has rows for unknown parameters: {listing(unknown)}.")
    if not cov.index.is_unique:
        raise InputError("parameter_cov lists a parameter more than once.")
