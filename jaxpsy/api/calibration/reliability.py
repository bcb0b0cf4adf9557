"""The reliability of what people took, where they didn't all answer every item."""

from __future__ import annotations

from typing import Any

import numpy as np

from jaxpsy.api.bank import curves, loadings
from jaxpsy.api.bank.bank import Bank
from jaxpsy.api.calibration.subsample import Subsample
from jaxpsy.api.scale.passes import Passes
from jaxpsy.api.scale.threads import one_blas_thread
from jaxpsy.deferred import pd

_MOST_PEOPLE = 4096
_MOST_ANSWERS = 2**20
_NODES = 128
_PATTERNS = 2048


def answers_taken(passes: Passes) -> Subsample | None:
    """A sample of the people whose population the bank has; None if nobody lacks an answer."""
    if passes.layout.complete:
        return None
    people = passes.people
    reference = None if people.group is None else np.flatnonzero(people.group == 0)
    count = min(_MOST_PEOPLE, max(_MOST_ANSWERS // passes.longest, 256))
    return Subsample.of(people, count, reference)


def reliability(bank: Bank, taken: Subsample | None) -> Any:
    """A number for one trait, and a Series for several."""
    if any(item.loadings for item in bank):
        return loadings.reliabilities(bank, _patterns(taken, len(bank)))
    if len(bank.traits) == 1:
        return _of_trait(bank, bank.traits[0], taken)
    return pd.Series({trait: _of_trait(bank, trait, taken) for trait in bank.traits})


def _of_trait(whole: Bank, trait: str, taken: Subsample | None) -> float:
    """The population's mean of I / (I + 1 / variance), where I is that of a person's own items.

    At each ability people count by their posteriors, since routing and adaptive tests choose
    items by ability. Where all take the same items, this is the marginal reliability of those.
    """
    bank = whole if len(whole.traits) == 1 else whole.select(trait=trait)
    if taken is None:
        return bank.marginal_reliability()
    from scipy.sparse import csr_array
    from scipy.special import softmax

    taken = taken.of_items(np.flatnonzero([item.dimension == trait for item in whole]), len(whole))
    if not len(taken.weights):
        return np.nan
    theta = bank.population.mean[0] + bank.population.sd[0] * np.linspace(-6, 6, _NODES)
    prior = curves.prior_shares(bank, theta)
    shares = curves.shares(bank, theta)
    log_probs = np.log(shares.clip(1e-300)).reshape(_NODES, -1).T
    ones = np.ones(len(taken.person))
    cells = taken.item * shares.shape[2] + taken.category
    chosen = csr_array((ones, (taken.person, cells)), (len(taken.weights), len(log_probs)))
    given = csr_array((ones, (taken.person, taken.item)), (len(taken.weights), len(bank)))
    with one_blas_thread():
        joint = chosen @ log_probs + np.log(prior.clip(1e-300))
        precision = given @ curves.information(bank, theta).T * bank.population.cov[0, 0]
        posterior = softmax(joint, axis=1).clip(1e-200) * taken.weights[:, None]
        by_ability = np.average(precision / (precision + 1), axis=0, weights=posterior)
    return float(by_ability @ prior)


def _patterns(taken: Subsample | None, items: int) -> np.ndarray | None:
    """Which items each of some people answered, with people drawn in step with their weights."""
    if taken is None or not len((taken := taken.of_items(np.arange(items), items)).weights):
        return None
    given = np.zeros((len(taken.weights), items), bool)
    given[taken.person, taken.item] = True
    ends = taken.weights.cumsum() / taken.weights.sum()
    drawn = np.searchsorted(ends, (np.arange(_PATTERNS) + 0.5) / _PATTERNS)
    return given[np.random.default_rng(0).permutation(drawn)]
