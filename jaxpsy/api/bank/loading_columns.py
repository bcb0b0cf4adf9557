"""The columns of a bank's table for items of several traits, and for those traits' population."""

from itertools import combinations

import numpy as np

from jaxpsy.api.bank.contents import BankContents
from jaxpsy.api.bank.items import loading_name
from jaxpsy.api.tables import Table
from jaxpsy.core.population import Population
from jaxpsy.errors import InputError

_PREFIX = loading_name("")


def population_columns(bank: BankContents) -> dict[str, float]:
    """A specific trait is no row's dimension, so every row states the whole population."""
    mean, sd, correlation = bank.population.mean, bank.population.sd, bank.population.correlation
    columns: dict[str, float] = {}
    for at, trait in enumerate(bank.traits):
        columns |= {f"population_mean_{trait}": mean[at], f"population_sd_{trait}": sd[at]}
    for (i, one), (j, other) in combinations(enumerate(bank.traits), 2):
        if correlation[i, j]:
            columns[f"correlation_{one}_{other}"] = correlation[i, j]
    return columns


def loaded_traits(table: Table, dimensions: list[str]) -> list[str]:
    """The traits of the columns a_<trait>, provided that one is some row's dimension."""
    traits = [name.removeprefix(_PREFIX) for name in table.names if name.startswith(_PREFIX)]
    return traits if len(traits) > 1 and not set(traits).isdisjoint(dimensions) else []


def headers(traits: list[str], dimensions: list[str]) -> set[str]:
    """Every column that a table with loadings on these traits may have for them."""
    every = {*traits, *dimensions} if traits else set()
    stems = (_PREFIX, f"se_{_PREFIX}", "population_mean_", "population_sd_")
    pairs = {f"correlation_{one}_{other}" for one in every for other in every}
    return {stem + trait for stem in stems for trait in every} | pairs


def by_row(table: Table, traits: list[str], prefix: str = "") -> list[dict[str, float]]:
    """Each row's loadings by trait, or with the prefix "se_" their standard errors."""
    rows: list[dict[str, float]] = [{} for _ in range(len(table))]
    for trait in traits:
        if (name := prefix + loading_name(trait)) in table.names:
            column = table.numbers(table.names.index(name))
            for at in np.flatnonzero(~np.isnan(column)):
                rows[at][trait] = float(column[at])
    return rows


def led_by(dimension: str, loadings: dict[str, float]) -> dict[str, float]:
    """A row's loadings, with that of its dimension first."""
    if loadings and dimension and dimension not in loadings:
        raise InputError(
            f"its dimension is '{dimension}', but {loading_name(dimension)} is empty. Fill it, "
            "or name one of the traits that it loads on."
        )
    return dict(sorted(loadings.items(), key=lambda pair: pair[0] != dimension))


def population_in(table: Table, traits: tuple[str, ...], otherwise: Population) -> Population:
    """What `population_columns` wrote, with `otherwise` for any that the table lacks."""

    def stated(name: str, default: float) -> float:
        column = table.numbers(table.names.index(name)) if name in table.names else np.zeros(0)
        if len(values := column[~np.isnan(column)]) and not np.allclose(values, values[0]):
            raise InputError(f"{table.source}: every row must state the same {name}.")
        return values[0] if len(values) else default

    mean = [stated(f"population_mean_{t}", x) for t, x in zip(traits, otherwise.mean, strict=True)]
    sd = [stated(f"population_sd_{t}", x) for t, x in zip(traits, otherwise.sd, strict=True)]
    if min(sd) <= 0:
        raise InputError(f"{table.source}: each population_sd must be positive, not {min(sd):g}.")
    correlation = np.array(otherwise.correlation)
    for (i, one), (j, other) in combinations(enumerate(traits), 2):
        reverse = stated(f"correlation_{other}_{one}", correlation[i, j])
        correlation[i, j] = correlation[j, i] = stated(f"correlation_{one}_{other}", reverse)
    return Population(mean, cov=correlation * np.outer(sd, sd))
