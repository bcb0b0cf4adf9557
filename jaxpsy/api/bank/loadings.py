"""A bank as a factor model: standardised loadings, omega, and each trait's reliability."""

from __future__ import annotations

import numpy as np

from jaxpsy.api.bank.contents import BankContents
from jaxpsy.api.bank.items import Item, family
from jaxpsy.api.notes import listing
from jaxpsy.api.precision import in_float64
from jaxpsy.api.scale.threads import one_blas_thread
from jaxpsy.core.factors import variance
from jaxpsy.core.irt.integration.rules import is_independent
from jaxpsy.core.irt.integration.several_slopes import is_nested
from jaxpsy.deferred import pd
from jaxpsy.errors import InputError


def has_one_slope(item: Item) -> bool:
    kind = family(item.model)
    return kind.scaled and kind.ordered and len(item.of_kind("slope")) == 1


def slopes(bank: BankContents) -> np.ndarray:
    """In logits per standard deviation, of shape (items, traits)."""
    if others := [item.name for item in bank if not has_one_slope(item)]:
        raise InputError(
            f"Loadings need items with ordered categories and a slope a, unlike {listing(others)}."
        )
    items, values = bank._tiled
    return items.loading_matrix(values) * values[items.first_entry[:-1], None] * bank.population.sd


def standardised_loadings(bank: BankContents) -> pd.DataFrame:
    found = variance.standardised(slopes(bank), bank.population.correlation)
    return pd.DataFrame(found, pd.Index(bank.names, name="item"), bank.traits)


def has_general_trait(bank: BankContents) -> bool:
    return is_independent(bank.population) and is_nested(bank._tiled[0])


def variance_shares(bank: BankContents) -> pd.DataFrame:
    if len(bank.traits) > 1 and not has_general_trait(bank):
        raise InputError(
            "Omega and explained common variance need a general trait. Calibrate with bifactor= "
            "(--bifactor) or testlets= (--testlets)."
        )
    members = np.array([np.isin(bank.traits, item.traits) for item in bank], float)
    found = variance.shares(standardised_loadings(bank).to_numpy(), members)
    return pd.DataFrame(found._asdict(), pd.Index(bank.traits, name="trait"))


@in_float64
def reliabilities(bank: BankContents, given: np.ndarray | None = None) -> pd.Series:
    with one_blas_thread():
        return pd.Series(variance.reliabilities(*bank._tiled, bank.population, given), bank.traits)
