"""A bank's curves as frames, and the distribution of its sum scores."""

from __future__ import annotations

from collections.abc import Callable
from typing import Annotated, Any

import numpy as np

from jaxpsy.api.bank.contents import BankContents
from jaxpsy.api.bank.items import require_one_slope
from jaxpsy.api.bank.points import ladder
from jaxpsy.api.notes import listing
from jaxpsy.api.precision import in_float64
from jaxpsy.core.irt.curves import with_item
from jaxpsy.core.irt.nodes import survey
from jaxpsy.core.population import Population, log_density_at
from jaxpsy.deferred import pd
from jaxpsy.errors import InputError

_ABILITIES_AT_ONCE = 1024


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
    require_one_slope(bank, what)
    if len(bank.traits) > 1:
        raise InputError(
            f"{what} needs a bank of one trait, and this one has {listing(bank.traits)}. "
            "Take one with bank.select(trait=...)."
        )


@in_float64
def shares(
    bank: BankContents, theta: np.ndarray
) -> Annotated[np.ndarray, "abilities items categories"]:
    """Probabilities, 0 for categories that an item lacks. `theta` may have a column a trait."""
    items, values = bank._tiled
    if theta.ndim == 1:
        require_one_slope(bank, "A curve")
        log_probs = items.at(values, theta).log_probs
    else:
        (log_probs,) = items.curves(values, theta.T[None], np.zeros(len(items), int), 1)
    present = np.arange(items.categories.max()) < items.categories[:, None]
    found = np.zeros((len(theta), *present.shape))
    found[:, present] = np.exp(log_probs.T)
    return found


def expected_scores(
    bank: BankContents, theta: np.ndarray
) -> Annotated[np.ndarray, "abilities items"]:
    found = shares(bank, theta)
    worth = np.zeros(found.shape[1:])
    for row, item in zip(worth, bank, strict=True):
        row[: item.categories] = item.worth
    return (found * worth).sum(axis=2)


@in_float64
def information(bank: BankContents, theta: np.ndarray) -> Annotated[np.ndarray, "abilities items"]:
    require_one_slope(bank, "A curve")
    items, values = bank._tiled
    return items.by_item(items.at(values, theta).information()).T


def by_item(curve: Callable[..., np.ndarray], bank: BankContents, theta: Any) -> pd.DataFrame:
    theta = abilities(theta, bank.population)
    pieces = np.split(theta, range(_ABILITIES_AT_ONCE, len(theta), _ABILITIES_AT_ONCE))
    values = np.concatenate([curve(bank, piece) for piece in pieces])
    return pd.DataFrame(values, pd.Index(theta, name="theta"), pd.Index(bank.names, name="item"))


def probabilities(bank: BankContents, theta: Any) -> pd.DataFrame:
    """The category probabilities of a bank's first item."""
    theta = abilities(theta, bank.population)
    codes = pd.Index(bank.items[0].codes, name="code")
    return pd.DataFrame(shares(bank, theta)[:, 0], pd.Index(theta, name="theta"), codes)


def test_curves(bank: BankContents, theta: Any) -> pd.DataFrame:
    require_one_trait(bank, "A test curve")
    total, expected = (
        by_item(curve, bank, theta).sum(axis=1) for curve in (information, expected_scores)
    )
    return pd.DataFrame({"score": expected, "information": total, "se": total**-0.5})


def marginal_reliability(bank: BankContents) -> float:
    require_one_trait(bank, "Marginal reliability")
    standard = np.linspace(-6, 6, 256)
    theta = bank.population.mean[0] + bank.population.sd[0] * standard
    precision = information(bank, theta).sum(axis=1) * bank.population.cov[0, 0]
    return float(np.average(precision / (precision + 1), weights=prior_shares(bank, theta)))


@in_float64
def posterior_nodes(bank: BankContents, fewest: int = 1) -> np.ndarray:
    """Even nodes that resolve anyone's posterior under a bank of one trait."""
    found = survey(*bank._tiled, bank.population)
    found = found if bank.histogram is None else bank.histogram.resolved_by(found)
    return found.nodes(fewest=fewest)[0]


def prior_shares(bank: BankContents, nodes: np.ndarray) -> np.ndarray:
    """The shares of a one-trait bank's population, or of its histogram, on even nodes."""
    logs = log_density_at(nodes[None], bank.population)
    if bank.histogram is not None:
        logs += bank.histogram.log_ratio(nodes, bank.population)
    weights = np.exp(logs - logs.max())
    return weights / weights.sum()


def sum_score_shares(
    bank: BankContents, theta: np.ndarray
) -> Annotated[np.ndarray, "scores abilities"]:
    """The chance of each sum that answers can make, by Lord and Wingersky's recursion."""
    rungs = ladder(bank.items)
    so_far = np.ones((1, len(theta)))
    for steps, item_shares in zip(rungs.steps, shares(bank, theta).transpose(1, 2, 0), strict=True):
        so_far = with_item(so_far, item_shares, steps)
    return so_far[rungs.attainable()]


def sum_score_abilities(bank: BankContents) -> dict[str, np.ndarray]:
    """The sum-score table's first columns."""
    nodes, rungs = posterior_nodes(bank), ladder(bank.items)
    joint = sum_score_shares(bank, nodes) * prior_shares(bank, nodes)
    share = joint.sum(axis=1)
    posterior = joint / share[:, None]
    theta = posterior @ nodes
    se = np.sqrt((posterior * (nodes - theta[:, None]) ** 2).sum(axis=1))
    score = rungs.totals(rungs.attainable())
    return {"score": score, "theta": theta, "se": se, "proportion": share}
