"""What a bank knows of its people beyond one normal population: its groups."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from jaxpsy.api.bank.items import Item
from jaxpsy.api.sample.labels import group_named
from jaxpsy.core.population import Population
from jaxpsy.deferred import pd
from jaxpsy.io.cells import Value

# In the covariance's labels, the group of the items that the bank itself lists.
COMMON = ""


@dataclass(frozen=True, eq=False)
class Groups:
    """A bank's groups, with the reference first.

    Attributes:
        populations: Each group's.
        items: For some groups, the items that differ from the bank's own of the same names.
        parameter_cov: Where items differ, the covariance of the bank's and theirs together,
            labelled by (group, item, parameter), with the group as text and "" for the bank's.
    """

    populations: Mapping[Value, Population]
    items: Mapping[Value, tuple[Item, ...]] = field(default_factory=dict)
    parameter_cov: pd.DataFrame | None = None

    def find(self, name: Any) -> Value:
        """The group that a name stands for."""
        return group_named(name, self.populations, "The bank has no group")

    def covariance(self, group: Value) -> pd.DataFrame | None:
        """That of a group's items, labelled as a bank's is."""
        if (cov := self.parameter_cov) is None:
            return None
        own = {item.name for item in self.items.get(group, ())}
        rows = [at == (str(group) if item in own else COMMON) for at, item, _ in cov.index]
        return cov.loc[rows, rows].droplevel(0).droplevel(0, axis=1)

    def with_items(self, change: Callable[[Item], Item]) -> Groups:
        """The same groups, after a change to each item of their own."""
        return replace(self, items={at: tuple(map(change, own)) for at, own in self.items.items()})

    def frame(self, traits: Sequence[str]) -> pd.DataFrame:
        """A row for each group and trait: its mean, its sd, and how many items are its own."""
        rows = [
            (group, trait, one.mean[at], one.sd[at], len(self.items.get(group, ())))
            for group, one in self.populations.items()
            for at, trait in enumerate(traits)
        ]
        frame = pd.DataFrame(rows, columns=["group", "trait", "mean", "sd", "own items"])
        idle = ["trait"] * (len(traits) == 1) + ["own items"] * (not any(self.items.values()))
        return frame.drop(columns=idle)

    def select(self, names: Collection[str], traits: Sequence[int]) -> Groups:
        """For a bank of these items and traits."""
        cov = self.parameter_cov
        if cov is not None:
            rows = cov.index.get_level_values(1).isin(list(names))
            cov = cov.loc[rows, rows]
        populations = {name: of_traits(whole, traits) for name, whole in self.populations.items()}
        items = {at: tuple(i for i in own if i.name in names) for at, own in self.items.items()}
        return Groups(populations, items, cov)


def of_traits(population: Population, traits: Sequence[int]) -> Population:
    return Population(population.mean[list(traits)], cov=population.cov[np.ix_(traits, traits)])
