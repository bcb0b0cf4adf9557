"""The problem that a bank is the solution of, as far as the bank tells."""

from collections.abc import Mapping

import numpy as np

from jaxpsy.api.bank.contents import BankContents
from jaxpsy.core.irt.items.family import Family
from jaxpsy.core.irt.people import People
from jaxpsy.core.irt.populations import NormalPopulations, one_population
from jaxpsy.core.irt.priors import Prior, prior_on
from jaxpsy.core.irt.problem import HELD, Problem


def problem_of(
    bank: BankContents, people: People, priors: Mapping[str, Prior] | None = None
) -> Problem:
    """It starts at the bank's values. What a covariance has no row for was held.

    The ties are the families' own, and so are the priors unless they are given.
    """
    (items, values), cov = bank._tiled, bank.parameter_cov
    estimated = None if cov is None else set(cov.index)
    labels, divisors = np.arange(len(values)), np.ones(len(values))
    own_priors: list[Prior | None] = [None] * len(values)
    direct, tied = np.zeros(len(items), bool), dict[tuple[Family, int, int], int]()
    anchored, unit = np.zeros((2, len(bank.traits)), bool)
    for k, (item, kind) in enumerate(zip(bank, items.families, strict=True)):
        first, trait = items.first_entry[k], items.trait[k]
        for at in kind.ties(items.categories[k]):
            labels[first + at] = tied.setdefault((kind, trait, at), first + at)
        for entry, (name, role, *_) in enumerate(items.parameters[k], first):
            divisors[entry] = item.D if kind.scaled and role == "slope" else 1
            if kind.slope == "unit" and role == "slope":
                labels[entry], unit[trait] = HELD, True
            elif estimated is not None and (item.name, name) not in estimated:
                labels[entry] = HELD
                direct[k] |= role == "location"
                anchored[trait] |= role == "location"
            else:
                chosen = kind.default_priors if priors is None else priors
                own_priors[entry] = prior_on(name, chosen, kind.scaled)
    start = one_population(bank.population)
    population = NormalPopulations(start, people, anchored, anchored | unit)
    return Problem(items, values, labels, direct, own_priors, divisors, population)
