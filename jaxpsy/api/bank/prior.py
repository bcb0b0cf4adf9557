"""A bank's population as a prior: replacing it, and telling where it is likely the wrong one."""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from jaxpsy.api.bank.contents import BankContents
from jaxpsy.api.bank.items import family
from jaxpsy.api.notes import Notes, listing
from jaxpsy.core.population import Population

B = TypeVar("B", bound=BankContents)

# The typical item is far from the prior's mean in its standard deviations, and in logits too.
_FAR_IN_SDS, _FAR_IN_LOGITS = 4.0, 3.5
# In logits per standard deviation, free slopes below this leave every score at the prior's mean.
_FLAT = 0.05
_REMEDY = (
    "Give the population on the items' scale, as in jp.read_bank(..., "
    "population=jp.Population(50, sd=10)) for T scores (--mean and --sd)."
)


def with_population(bank: B, population: Population | None, notes: Notes) -> B:
    """The bank with one normal prior for everyone. Its groups keep their items."""
    if population is None:
        return bank
    if bank.histogram is not None:
        notes.warn("The normal population that was given replaces the bank's histogram.")
    bank = replace(bank, population=population, histogram=None)
    if bank.groups is None:
        return bank
    notes.warn("The population that was given replaces that of each of the bank's groups.")
    alike = dict.fromkeys(bank.groups.populations, bank.population)
    return replace(bank, groups=replace(bank.groups, populations=alike))


def warn_of_groups(bank: BankContents, notes: Notes, remedy: str = "") -> None:
    """For a job that takes a bank of unlike groups as its reference group's."""
    if bank.groups is None:
        return
    (reference, first), *others = bank.groups.populations.items()
    alike = all(
        np.array_equal(one.mean, first.mean) and np.array_equal(one.cov, first.cov)
        for _, one in others
    )
    differ = any(bank.groups.items.values())
    if differ or not alike:
        used = " and ".join(["population"] * (not alike) + ["items"] * differ)
        notes.warn(
            f"The bank has the groups {listing(bank.groups.populations)}, but the {used} of "
            f"{reference} stood for everyone. {remedy}For one group, use bank.for_group(...) "
            "(--group of jaxpsy score, scale, assemble and adaptive)."
        )


def warn_of_distant_prior(bank: BankContents, notes: Notes) -> None:
    """For a population that seems to be on another scale than the items."""
    for trait, mean, sd in zip(bank.traits, bank.population.mean, bank.population.sd, strict=True):
        items = [
            item
            for item in bank
            if item.traits == (trait,) and family(item.model).scaled and item.of_kind("location")
        ]
        if not items:
            continue
        b = np.median([np.mean(item.of_kind("location")) for item in items])
        slope = np.median([abs(item.D * item.parameters.get("a", 1)) for item in items])
        of = f" of {trait}" * (len(bank.traits) > 1)
        prior = f"The prior{of} has mean {mean:.4g} and sd {sd:.4g}"
        if abs(b - mean) > _FAR_IN_SDS * sd and abs(b - mean) * slope > _FAR_IN_LOGITS:
            notes.warn(
                f"{prior}, but the items' median difficulty is {b:.4g}, which is "
                f"{abs(b - mean) / sd:.0f} sd away. {_REMEDY}"
            )
        elif slope * sd < _FLAT and any(family(item.model).slope != "unit" for item in items):
            notes.warn(
                f"{prior}, but the items' median slope is {slope:.2g}, so they tell next to "
                f"nothing within it. {_REMEDY}"
            )


def note_moved_prior(old: BankContents, cohort: Population, trait: str, notes: Notes) -> None:
    """For a bank that keeps another's reporting scale, and has a new cohort's population.

    `trait` is the cohort's first.
    """
    if old.scale is None:
        return
    before = old.traits.index(trait) if trait in old.traits else 0
    was = old.population.mean[before], old.population.sd[before]
    now = cohort.mean[0], cohort.sd[0]
    if not np.allclose(was, now, rtol=0, atol=0.005):
        notes.append(
            f"The scoring prior has moved from mean {was[0]:.2f} and sd {was[1]:.2f} to this "
            f"cohort's {now[0]:.2f} and {now[1]:.2f}, and EAP and MAP scores and their cuts move "
            "with it. To keep them, score with a jp.Form, or with the pool that bank.updated makes."
        )


def warn_of_prior(bank: BankContents) -> None:
    """Both warnings, for a job that has no notes and knows nobody's group."""
    warn_of_groups(bank, Notes())
    warn_of_distant_prior(bank, Notes())
