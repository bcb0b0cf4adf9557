"""Responses drawn from a bank."""

from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from jaxpsy.api.bank.bank import Bank, as_bank
from jaxpsy.api.bank.contents import checked_population
from jaxpsy.api.bank.items import Item, positions_by, to_arrays
from jaxpsy.api.precision import in_float64
from jaxpsy.core.irt.curves import responses_at
from jaxpsy.core.population import Population
from jaxpsy.errors import InputError
from jaxpsy.numerics.chunking import chunk_size, map_rows

_WRONG_CHOICE = "(wrong)"


@in_float64
def simulate(
    bank: Any,
    people: int | None = None,
    *,
    theta: Any = None,
    population: Population | None = None,
    seed: int = 0,
) -> pd.DataFrame:
    """Draw responses in the bank's own codes, one column an item.

    An item with an answer key gets its right choice, or the text "(wrong)".

    Args:
        bank: A bank, a calibration, or the path of a saved bank.
        people: How many abilities to draw from the population.
        theta: The abilities themselves, of shape (people,) or (people, traits).
        population: In place of the bank's.
        seed: The same seed gives the same responses.
    """
    bank, rng = as_bank(bank), np.random.default_rng(seed)
    if (people is None) == (theta is None):
        raise InputError("Give simulate either a number of people or their abilities, theta=.")
    if theta is None:
        if not isinstance(people, Integral) or int(people) < 1:
            raise InputError(f"people must be 1 or more, not {people!r}; abilities go in theta=.")
        source = (
            bank.population if population is None else checked_population(population, bank.traits)
        )
        theta = rng.multivariate_normal(source.mean, source.cov, people, method="cholesky")
    abilities = _checked_abilities(theta, bank)
    columns: dict[int, Any] = {}
    for trait, members in enumerate(positions_by(item.dimension for item in bank).values()):
        items = [bank.items[member] for member in members]
        drawn = _draw(items, abilities[:, trait], rng)
        columns |= {item.name: _codes(item)[drawn[:, k]] for k, item in enumerate(items)}
    return pd.DataFrame({name: columns[name] for name in bank.names})


def _checked_abilities(theta: Any, bank: Bank) -> np.ndarray:
    values = np.asarray(theta, float)
    values = values.reshape(-1, 1) if values.ndim < 2 else values
    if values.shape[1:] != (len(bank.traits),) or not np.isfinite(values).all():
        raise InputError(
            f"theta must be finite numbers of shape (people, {len(bank.traits)}), "
            f"one column a trait; its shape is {np.shape(theta)}."
        )
    return values


def _draw(items: list[Item], theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    arrays = to_arrays(items)

    def draw(chunk: np.ndarray) -> Any:
        return responses_at(rng.random((len(chunk), len(items))), arrays, chunk)

    # One size whatever the number of people, so that more people extend the same sample.
    return map_rows(draw, [theta], size=chunk_size(2048, 4 * len(items)))


def _codes(item: Item) -> np.ndarray:
    if item.key is not None:
        return np.array([_WRONG_CHOICE, item.key[0]], object)
    codes = np.array(item.codes)
    return codes.astype(np.int8) if codes.dtype.kind == "i" and abs(codes).max() < 128 else codes
