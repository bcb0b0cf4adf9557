"""Items that abler people do worse on, where a model's slopes can't turn negative to show it."""

from collections.abc import Collection
from statistics import NormalDist
from typing import Annotated

import numpy as np

from jaxpsy.api.bank import curves
from jaxpsy.api.bank.bank import Bank
from jaxpsy.api.bank.items import family
from jaxpsy.api.calibration.subsample import Subsample
from jaxpsy.api.scale.passes import Passes
from jaxpsy.core.irt.start import rough_slopes

_FEWEST_ANSWERS = 2**16
_ANSWERS_AN_ITEM = 100
_MOST_ANSWERS = 2**19
_NODES = np.linspace(-3, 3, 9)
_ROUNDS = 8
_MOST_FACTORED = 512
# The chance that any of a test's items is flagged, if none has to do with the trait.
_LEVEL = 0.05
# In logits. Reversed items shrink the fitted spread, to nothing where they are half of the test.
_LEAST_SPREAD = 0.7


def reversed_items(
    bank: Bank, suspects: Collection[str], passes: Passes, surveyed: bool
) -> list[str]:
    """The suspects whose answers correlate plainly below zero with ability from the other items.

    A sum of the others wouldn't do: it says little where items are chosen by ability.
    """
    wanted = min(max(_FEWEST_ANSWERS, _ANSWERS_AN_ITEM * len(bank)), _MOST_ANSWERS)
    sample = Subsample.of(passes.people, max(wanted // passes.longest, 256))
    found = []
    for at, trait in enumerate(bank.traits):
        members = np.flatnonzero([item.traits == (trait,) for item in bank])
        names = [bank.names[k] for k in members]
        own = sample.of_items(members, len(bank))
        if not len(own.person) or not any(name in suspects for name in names):
            continue
        shares = _shares(bank, at, members)
        rises = np.diff(shares @ np.arange(shares.shape[2]), axis=0)
        up, down = (rises > -1e-9).all(axis=0), (rises < 1e-9).all(axis=0)
        # A model of the user's own may fall by design, or rise and then fall.
        tested = (up | down) & [name in suspects for name in names]
        if up.sum() >= down.sum():
            found += [
                names[k] for k in np.flatnonzero(_contrary(own, shares, tested, up, surveyed))
            ]
    return found


def _shares(
    bank: Bank, trait: int, members: np.ndarray
) -> Annotated[np.ndarray, "nodes items categories"]:
    """The curves of one trait's items, across its population."""
    items = [bank.items[k] for k in members]
    slopes = [abs(i.D * i.parameters.get("a", 1)) for i in items if family(i.model).scaled]
    sd = bank.population.sd[trait]
    if slopes and all(family(item.model).slope == "unit" for item in items):
        sd = max(sd, _LEAST_SPREAD / float(np.median(slopes)))
    theta = np.tile(bank.population.mean, (len(_NODES), 1))
    theta[:, trait] += sd * _NODES
    simple = not any(item.loadings for item in bank)
    return curves.shares(bank, theta[:, trait] if simple else theta)[:, members]


def _contrary(
    sample: Subsample, shares: np.ndarray, tested: np.ndarray, rising: np.ndarray, surveyed: bool
) -> Annotated[np.ndarray, "items"]:
    """Reversed items spoil the others' abilities, so the worst are left out of those in turn."""
    limit = NormalDist().inv_cdf(_LEVEL / max(tested.sum(), 5))
    log_probs = np.log(shares.clip(1e-12), dtype=np.float32)[:, sample.item, sample.category]
    counted = ~(tested & rising) | _with_the_majority(sample, shares.shape[1:])
    for _ in range(_ROUNDS):
        z = _correlations(
            sample, _rest_abilities(sample, log_probs * counted[sample.item]), len(tested), surveyed
        )
        contrary = tested & (z < limit)
        spoiling = np.flatnonzero(contrary & rising & counted)
        if not len(spoiling):
            break
        counted |= z > 0
        worst = spoiling[np.argsort(z[spoiling])]
        counted[worst[: (len(worst) + 1) // 2]] = False
    return contrary


def _with_the_majority(sample: Subsample, shape: tuple[int, ...]) -> Annotated[np.ndarray, "items"]:
    """Which items load with most others on one factor.

    Where half are reversed, the rest's sum measures only agreeing, and every item rises with it.
    """
    if shape[0] > _MOST_FACTORED:
        return np.ones(shape[0], bool)
    answers = np.full((len(sample.weights), shape[0]), -1, np.int8)
    answers[sample.person, sample.item] = sample.category
    counts = np.zeros(shape)
    np.add.at(counts, (sample.item, sample.category), sample.weights[sample.person])
    shares = counts / counts.sum(axis=1, keepdims=True).clip(1e-300)
    return rough_slopes(answers, sample.weights, shares, np.zeros(shape[0])) > 0


def _rest_abilities(
    sample: Subsample, log_probs: Annotated[np.ndarray, "nodes answers"]
) -> Annotated[np.ndarray, "answers"]:
    """For each answer, the EAP ability from that person's other answers."""
    firsts = np.searchsorted(sample.person, np.arange(len(sample.weights)))
    joint = np.add.reduceat(log_probs, firsts, axis=1) - (_NODES**2 / 2).astype(np.float32)[:, None]
    posterior = np.exp((joint - joint.max(axis=0))[:, sample.person] - log_probs)
    return _NODES @ posterior / posterior.sum(axis=0)


def _correlations(
    sample: Subsample, abilities: np.ndarray, items: int, surveyed: bool
) -> Annotated[np.ndarray, "items"]:
    """Each item's correlation with those abilities, in standard errors."""
    weights = sample.weights[sample.person]
    total = np.bincount(sample.item, weights, items).clip(1e-300)

    def mean(values: np.ndarray) -> np.ndarray:
        return np.bincount(sample.item, weights * values, items) / total

    x = sample.category - mean(sample.category)[sample.item]
    y = abilities - mean(abilities)[sample.item]
    correlation = mean(x * y) / np.sqrt(mean(x * x) * mean(y * y) + 1e-18)
    people = total / mean(weights).clip(1e-300) if surveyed else total
    return correlation * np.sqrt(people)
