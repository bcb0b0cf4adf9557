"""Responses drawn from a bank."""

from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from jaxpsy.api.bank.bank import Bank, as_bank
from jaxpsy.api.bank.curves import shares
from jaxpsy.api.bank.items import Item
from jaxpsy.api.bank.prior import warn_of_groups, warn_of_prior, with_population
from jaxpsy.api.memory import require_memory
from jaxpsy.api.notes import Notes, Unheard
from jaxpsy.api.precision import in_float64
from jaxpsy.api.unused import warn_unused
from jaxpsy.core.irt.curves import responses_at
from jaxpsy.core.population import Population
from jaxpsy.errors import InputError
from jaxpsy.numerics.chunking import chunk_size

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

    An item with an answer key gets its right choice, or the text "(wrong)", unless it is nominal.

    Args:
        bank: A bank, a calibration, or the path of a saved bank.
        people: How many abilities to draw from the population.
        theta: The abilities themselves, of shape (people,) or (people, traits).
        population: In place of the bank's.
        seed: The same seed gives the same responses.

    Returns:
        A frame with a row a person.
    """
    bank, rng = as_bank(bank), np.random.default_rng(seed)
    if (people is None) == (theta is None):
        raise InputError("Give simulate either a number of people or their abilities, theta=.")
    if theta is None:
        if not isinstance(people, Integral) or int(people) < 1:
            raise InputError(f"people must be 1 or more, not {people!r}; abilities go in theta=.")
        _require_room(bank, int(people))
        bank = with_population(bank, population, Unheard())
        warn_of_prior(bank)
        source = bank.population
        if bank.histogram is None:
            theta = rng.multivariate_normal(source.mean, source.cov, people, method="cholesky")
        else:
            theta = bank.histogram.draw(int(people), rng)
    else:
        warn_unused(Notes(), "theta= gives the abilities", {"population=": population})
        warn_of_groups(with_population(bank, bank.population, Unheard()), Notes())
    abilities = _checked_abilities(theta, bank)
    _require_room(bank, len(abilities))
    columns: dict[str, Any] = {}
    parts = [(bank, abilities)]
    if not any(item.loadings for item in bank):
        parts = [(bank.select(trait=t), abilities[:, k]) for k, t in enumerate(bank.traits)]
    for own, at_which in parts:
        drawn = _draw(own, at_which, rng)
        columns |= {item.name: _codes(item)[drawn[:, at]] for at, item in enumerate(own)}
    return pd.DataFrame({name: columns[name] for name in bank.names})


def _require_room(bank: Bank, people: int) -> None:
    """At the least, each answer is held twice, and each ability too."""
    needed = people * (2 * len(bank) + 16 * len(bank.traits))
    remedy = "Simulate fewer at a time, each with its own seed."
    require_memory(needed, f"Simulating {people:,} people", remedy)


def _checked_abilities(theta: Any, bank: Bank) -> np.ndarray:
    values = np.asarray(theta, float)
    values = values.reshape(-1, 1) if values.ndim < 2 else values
    if values.shape[1:] != (len(bank.traits),) or not np.isfinite(values).all():
        raise InputError(
            f"theta must be finite numbers of shape (people, {len(bank.traits)}), "
            f"one column a trait; its shape is {np.shape(theta)}."
        )
    return values


def _draw(bank: Bank, theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    # One size whatever the number of people, so that more people extend the same sample.
    size, parts = chunk_size(2048, 4 * len(bank)), []
    for start in range(0, len(theta), size):
        own = theta[start : start + size]
        parts.append(responses_at(rng.random((size, len(bank)))[: len(own)], shares(bank, own)))
    return np.concatenate(parts)


def _codes(item: Item) -> np.ndarray:
    if item.key is not None and not item.keeps_choices:
        return np.array([_WRONG_CHOICE, item.key[0]], object)
    codes = np.array(item.codes)
    return codes.astype(np.int8) if codes.dtype.kind == "i" and abs(codes).max() < 128 else codes
