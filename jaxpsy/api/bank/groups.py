"""What a bank knows of its people beyond one normal population: groups, or a histogram."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Annotated, Any, NamedTuple

import numpy as np

from jaxpsy.api.bank.items import Item
from jaxpsy.api.notes import listing, suggestion
from jaxpsy.core.population import Population
from jaxpsy.deferred import pd
from jaxpsy.errors import InputError
from jaxpsy.io.cells import Value, cell_value, comparable

# In the covariance's labels, the group of the items that the bank itself lists.
COMMON = ""


class Weights(NamedTuple):
    """A population's shares on even nodes, which add up to 1."""

    theta: Annotated[np.ndarray, "nodes"]
    share: Annotated[np.ndarray, "nodes"]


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


def group_named(name: Any, known: Iterable[Value], lack: str) -> Value:
    """The known label that a name stands for, so that 36 matches "36"."""
    known, wanted = list(known), cell_value(name)
    alike = [one for one in known if wanted is not None and comparable(one) == comparable(wanted)]
    if not alike:
        raise InputError(f"{lack} {name!r}, only {listing(known)}." + suggestion(name, known))
    return wanted if wanted in alike else alike[0]
