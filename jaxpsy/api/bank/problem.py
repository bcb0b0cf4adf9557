"""The problem that a bank is the solution of, as far as the bank tells."""

from collections.abc import Sequence
from typing import Annotated, Protocol

import numpy as np

from jaxpsy.api.bank.contents import BankContents
from jaxpsy.api.bank.items import entry_labels
from jaxpsy.core.irt.items.family import Family
from jaxpsy.core.irt.people import People
from jaxpsy.core.irt.populations import NormalPopulations, one_population
from jaxpsy.core.irt.priors import Prior, prior_on
from jaxpsy.core.irt.problem import HELD, Problem


class Settings(Protocol):
    """What a calibration knows for certain, and a bank only suggests."""

    @property
    def labels(self) -> Annotated[np.ndarray, "entries"]: ...
    @property
    def direct(self) -> Annotated[np.ndarray, "items"]: ...
    @property
    def priors(self) -> Sequence[Prior | None]: ...
    @property
    def free_means(self) -> Annotated[np.ndarray, "traits"]: ...
    @property
    def free_variances(self) -> Annotated[np.ndarray, "traits"]: ...


def problem_of(bank: BankContents, people: People, known: Settings | None = None) -> Problem:
    """It starts at the bank's values.

    Unless the settings are known, what a covariance has no row for was held, and the ties and
    the priors are the families' own.
    """
    (items, values), cov = bank._tiled, bank.parameter_cov
    labels, divisors = np.arange(len(values)), np.ones(len(values))
    if cov is not None and len(cov):
        labels[cov.index.get_indexer(entry_labels(bank)) < 0] = HELD
    priors: Sequence[Prior | None]
    priors = own_priors = list[Prior | None]([None] * len(values))
    direct, tied = np.zeros(len(items), bool), dict[tuple[Family, int, int], int]()
    means, variances = np.zeros((2, len(bank.traits)), bool)
    for k, (item, kind) in enumerate(zip(bank, items.families, strict=True)):
        first, trait = items.first_entry[k], items.trait[k]
        for at in kind.ties(items.categories[k]):
            if labels[first + at] != HELD:
                labels[first + at] = tied.setdefault((kind, trait, at), first + at)
        for entry, (name, role, *_) in enumerate(items.parameters[k], first):
            divisors[entry] = item.D if kind.scaled and role == "slope" else 1
            if kind.slope == "unit" and role == "slope":
                labels[entry], variances[trait] = HELD, True
            elif labels[entry] != HELD:
                own_priors[entry] = prior_on(name, kind.default_priors, kind.scaled)
            elif role == "location":
                direct[k] = means[trait] = variances[trait] = True
    if known is None:  # a testlet's variance stands in for its loadings
        variances |= ~np.isin(np.arange(len(means)), items.trait) & (bank.population.sd != 1)
    else:
        labels, direct, priors = known.labels, known.direct, known.priors
        spare = (0, len(means) - len(known.free_means))
        means, variances = np.pad(known.free_means, spare), np.pad(known.free_variances, spare)
    correlated = bool(np.triu(bank.population.cov, 1).any())
    population = NormalPopulations(
        one_population(bank.population), people, means, variances, correlated
    )
    return Problem(items, values, labels, direct, priors, divisors, population)
