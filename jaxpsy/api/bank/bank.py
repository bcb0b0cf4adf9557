"""A bank: named items, their population and their parameters' covariance."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxpsy.api.bank import curves
from jaxpsy.api.bank.items import Item, model_name, parameter_labels, to_arrays
from jaxpsy.api.notes import counted, listing, suggestion
from jaxpsy.api.results import Description, Result
from jaxpsy.core import irt
from jaxpsy.core.population import Population
from jaxpsy.errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["Bank", "Item"]


@dataclass(frozen=True, repr=False, eq=False)
class Bank(Result):
    """Everything that scoring needs. `jp.calibrate` and `jp.read_bank` make one.

    `bank["name"]` is an `Item`, and `len(bank)` counts them.

    Attributes:
        items: The items, in order.
        population: The abilities' distribution, with the traits in the order of `traits`;
            independent standard normals by default.
        parameter_cov: The covariance of the estimated parameters, labelled by (item, parameter),
            or None. A parameter that was held has no row.
    """

    items: tuple[Item, ...]
    population: Population = field(default_factory=Population)
    parameter_cov: pd.DataFrame | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "items", tuple(self.items))
        if not self.items:
            raise InputError("A bank needs at least one item.")
        if repeated := [name for name, count in Counter(self.names).items() if count > 1]:
            raise InputError(f"The bank has more than one item named {listing(repeated)}.")
        object.__setattr__(self, "population", checked_population(self.population, self.traits))
        if self.parameter_cov is not None:
            _check_covariance(self.parameter_cov, self.items)

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The items' names."""
        return tuple(item.name for item in self.items)

    @cached_property
    def traits(self) -> tuple[str, ...]:
        """The traits' names, in order of first appearance."""
        return tuple(dict.fromkeys(item.dimension for item in self.items))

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

    def select(self, items: Iterable[str] | None = None, *, trait: str | None = None) -> Bank:
        """A bank of the items named, in that order, or of one trait's items."""
        names = self.names if items is None else [items] if isinstance(items, str) else items
        if trait is not None and trait not in self.traits:
            raise InputError(f"The bank has no trait {trait!r}, only {listing(self.traits)}.")
        kept = tuple(self[name] for name in names if trait in (None, self[name].dimension))
        traits = [self.traits.index(name) for name in dict.fromkeys(i.dimension for i in kept)]
        whole, cov = self.population, self.parameter_cov
        if cov is not None:
            rows = cov.index.get_indexer(parameter_labels(kept)) if kept and len(cov) else []
            rows = [row for row in rows if row >= 0]
            cov = cov.iloc[rows, rows]
        return Bank(
            kept, Population(whole.mean[traits], cov=whole.cov[np.ix_(traits, traits)]), cov
        )

    def to_arrays(self) -> irt.Mixed:
        """The items for `jaxpsy.core.irt`, with D folded into the slopes."""
        return to_arrays(self.items)

    def to_frame(self) -> pd.DataFrame:
        """One row an item: its model, parameters, codes and standard errors."""
        rows = [_row(item) for item in self.items]
        used = dict.fromkeys(name for item in self.items for name in item.parameters)
        parameters = list({"a": None, "b": None, "c": None, **used})
        columns = ["item", "model", "dimension", "D", *parameters, "codes"]
        return pd.DataFrame(rows, columns=columns + [f"se_{name}" for name in parameters])

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the bank. JSON keeps everything; CSV, Excel and Parquet lack `parameter_cov`."""
        from jaxpsy.api.bank.files import save_bank

        save_bank(self, path)

    def probabilities(self, item: str, theta: Any = None) -> pd.DataFrame:
        """One item's category probabilities: a row for each ability, a column for each code."""
        return curves.probabilities(self.select([item]), theta)

    def expected_scores(self, theta: Any = None) -> pd.DataFrame:
        """Expected categories, counted from 0: a row for each ability, a column for each item."""
        return curves.by_item(irt.expected_scores, self, theta)

    def information(self, theta: Any = None) -> pd.DataFrame:
        """Fisher information: a row for each ability, a column for each item."""
        return curves.by_item(irt.information, self, theta)

    def test_curves(self, theta: Any = None) -> pd.DataFrame:
        """The test's expected sum score, information and standard error at each ability."""
        return curves.test_curves(self, theta)

    def marginal_reliability(self) -> float:
        """The population's mean of information / (information + 1 / variance)."""
        return curves.marginal_reliability(self)

    def sum_score_table(self) -> pd.DataFrame:
        """For each sum score: its EAP ability, standard error, and share of the population."""
        return curves.sum_score_table(self)

    def plot(self, item: str | None = None, **options: Any) -> Axes:
        """Draw one item's curves, or the test's information."""
        from jaxpsy.api.bank.plots import plot_bank

        return plot_bank(self, item, **options)

    def _describe(self) -> Description:
        facts: dict[str, object] = {}
        tables = {"Items": self._printed_items()}
        if len(self.traits) == 1:
            mean, sd = self.population.mean[0], self.population.sd[0]
            facts["Population"] = f"mean {mean:.3f}, sd {sd:.3f}"
        else:
            moments = pd.DataFrame(
                {"mean": self.population.mean, "sd": self.population.sd}, self.traits
            )
            correlation = pd.DataFrame(self.population.correlation, self.traits, self.traits)
            tables["Traits and their correlations"] = pd.concat([moments, correlation], axis=1)
        return Description(f"Bank of {counted(len(self), 'item')}", facts, tables)

    def _printed_items(self) -> pd.DataFrame:
        frame = self.to_frame()
        idle = [] if len(self.traits) > 1 else ["dimension"]
        if not any("c" in item.parameters for item in self.items):
            idle.append("c")
        if all(item.codes == tuple(range(item.categories)) for item in self.items):
            idle.append("codes")
        return frame.drop(columns=idle).dropna(axis=1, how="all")


def as_bank(source: Any) -> Bank:
    """A bank from a bank, a result that has one, a path or a frame."""
    bank = getattr(source, "bank", source) if isinstance(source, Result) else source
    if isinstance(bank, Bank):
        return bank
    from jaxpsy.api.bank.files import read_bank

    return read_bank(bank)


def _row(item: Item) -> dict[str, object]:
    from jaxpsy.api.bank.tables import spelled_codes  # that module builds banks

    no_guessing = {"c": 0.0} if item.model in ("Rasch", "1PL", "2PL") else {}
    return {
        "item": item.name,
        "model": model_name(item.model),
        "dimension": item.dimension,
        "D": item.D,
        **no_guessing,
        **item.parameters,
        "codes": spelled_codes(item.codes),
        **{f"se_{name}": value for name, value in item.se.items()},
    }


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
    known = set(parameter_labels(items))
    if unknown := [label for label in cov.index if label not in known]:
        raise InputError(f"parameter_cov has rows for unknown parameters: {listing(unknown)}.")
    if not cov.index.is_unique:
        raise InputError("parameter_cov lists a parameter more than once.")
