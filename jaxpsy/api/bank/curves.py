"""A bank's curves and sum-score table as frames."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from jaxpsy.api.bank.contents import BankContents
from jaxpsy.api.grids import posterior_grid
from jaxpsy.api.notes import listing
from jaxpsy.api.precision import in_float64
from jaxpsy.core import irt
from jaxpsy.core.population import Population
from jaxpsy.errors import InputError
from jaxpsy.numerics.chunking import CHUNK_SIZES, map_rows


def abilities(theta: Any, population: Population) -> np.ndarray:
    """The abilities asked for, or 121 within four standard deviations of the mean."""
    if theta is None:
        return population.mean[0] + population.sd[0] * np.linspace(-4, 4, 121)
    try:
        values = np.atleast_1d(np.asarray(theta, float))
    except (TypeError, ValueError):
        raise InputError(f"theta must be numbers, not {theta!r}.") from None
    if values.ndim != 1 or not values.size or not np.isfinite(values).all():
        raise InputError("theta must be one finite number, or a flat list of them.")
    return values


def require_one_trait(bank: BankContents, what: str) -> None:
    if len(bank.traits) > 1:
        raise InputError(
            f"{what} needs a bank of one trait, and this one has {listing(bank.traits)}. "
            "Take one with bank.select(trait=...)."
        )


@in_float64
def evaluate(curve: Callable[..., Any], items: irt.Items, theta: np.ndarray) -> np.ndarray:
    """One of `core.irt`'s curves at any number of abilities, compiled once."""
    return map_rows(lambda chunk: curve(items, chunk), [theta], size=CHUNK_SIZES[0])


def by_item(curve: Callable[..., Any], bank: BankContents, theta: Any) -> pd.DataFrame:
    theta = abilities(theta, bank.population)
    values = evaluate(curve, bank.to_arrays(), theta)
    return pd.DataFrame(values, pd.Index(theta, name="theta"), pd.Index(bank.names, name="item"))


def probabilities(bank: BankContents, theta: Any) -> pd.DataFrame:
    """The category probabilities of a bank's first item."""
    theta = abilities(theta, bank.population)
    values = evaluate(irt.probabilities, bank.to_arrays(), theta)[:, 0]
    codes = pd.Index(bank.items[0].codes, name="code")
    return pd.DataFrame(values, pd.Index(theta, name="theta"), codes)


def test_curves(bank: BankContents, theta: Any) -> pd.DataFrame:
    require_one_trait(bank, "A test curve")
    information = by_item(irt.information, bank, theta).sum(axis=1)
    expected = by_item(irt.expected_scores, bank, theta).sum(axis=1)
    return pd.DataFrame({"score": expected, "information": information, "se": information**-0.5})


def marginal_reliability(bank: BankContents) -> float:
    require_one_trait(bank, "Marginal reliability")
    standard = np.linspace(-6, 6, CHUNK_SIZES[0])
    theta = bank.population.mean[0] + bank.population.sd[0] * standard
    precision = (
        evaluate(irt.information, bank.to_arrays(), theta).sum(1) * bank.population.cov[0, 0]
    )
    return float(np.average(precision / (precision + 1), weights=np.exp(-(standard**2) / 2)))


def sum_score_table(bank: BankContents) -> pd.DataFrame:
    require_one_trait(bank, "A sum-score table")
    items, population = bank.to_arrays(), bank.population
    nodes = posterior_grid(items, population)
    prior = np.exp(-((nodes - population.mean[0]) ** 2) / (2 * population.cov[0, 0]))
    joint = evaluate(irt.sum_score_probabilities, items, nodes).T * prior / prior.sum()
    share = joint.sum(axis=1)
    posterior = joint / share[:, None]
    theta = posterior @ nodes
    se = np.sqrt((posterior * (nodes - theta[:, None]) ** 2).sum(axis=1))
    return pd.DataFrame(
        {"score": np.arange(len(share)), "theta": theta, "se": se, "proportion": share}
    )
