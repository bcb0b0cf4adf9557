"""What the page says of the bank, of each trait's test and of each item, and what it flags."""

import math
from typing import NamedTuple

import numpy as np

from jaxpsy.api.bands import Band
from jaxpsy.api.bank.bank import Bank
from jaxpsy.api.bank.curves import abilities
from jaxpsy.api.bank.items import Item, family, model_name
from jaxpsy.api.bank.observed import Observed, Proportions
from jaxpsy.api.bank.plots import draw_item, draw_test
from jaxpsy.api.calibration import Calibration
from jaxpsy.api.calibration.flags import item_flag
from jaxpsy.plot import embedded

_TEST_PICTURES = {
    "information": ("Test information and standard error", embedded.HALF),
    "score": ("Test characteristic curve", embedded.HALF),
    "map": ("Person-item map", embedded.WIDE),
}
ADVICE = {
    "negative slope": "Abler people do worse. Check the key, or whether the item is reversed.",
    "runaway slope": "The slope is too steep to be estimated. A prior on a would hold it.",
    "runaway difficulty": "It lies far beyond these people. A prior on b would hold it.",
    "off its curve": "The observed proportions stray from the curve. Check the key and the model.",
    "no answers": "Nobody in these responses answered it.",
}

# A gap that matters, on top of what chance gives in about twelve groups.
_GAP = 0.05
_CHANCE = 2.0


class Picture(NamedTuple):
    caption: str
    source: str


class Section(NamedTuple):
    """One trait's test."""

    trait: str
    facts: dict[str, object]
    pictures: dict[str, Picture]


class Card(NamedTuple):
    """One item. Without responses, `answers` and `mean` are NaN."""

    item: Item
    model: str
    answers: float
    mean: float
    flags: tuple[str, ...]
    pictures: list[Picture]


def facts(bank: Bank, fit: Calibration | None) -> dict[str, object]:
    found: dict[str, object] = {
        "Items": len(bank),
        "Model": ", ".join(dict.fromkeys(model_name(item.model) for item in bank)),
    }
    if constants := dict.fromkeys(f"{item.D:g}" for item in bank if family(item.model).scaled):
        found["D"] = ", ".join(constants)
    if fit is not None:
        found |= {"Converged": fit.converged, "Iterations": fit.iterations}
        found |= {"AIC": f"{fit.aic:,.1f}", "BIC": f"{fit.bic:,.1f}"}
    return found


def test_section(bank: Bank, observed: Observed | None) -> Section:
    population, found = bank.population, dict[str, object]()
    if observed is not None:
        found["People"] = _count(observed.sample.weights.sum())
        found["Log-likelihood"] = f"{observed.loglik:,.2f}"
    found["Marginal reliability"] = bank.marginal_reliability()
    found["Population mean, SD"] = f"{population.mean[0]:.2f}, {population.sd[0]:.2f}"
    theta, pictures = abilities(None, population), {}
    for kind, (caption, layout) in _TEST_PICTURES.items():
        ax = draw_test(bank, kind, theta, observed, embedded.new_axes(layout))
        pictures[kind] = Picture(caption, embedded.data_uri(ax))
    return Section(bank.traits[0], found, pictures)


def card(bank: Bank, item: Item, band: Band | None, observed: Observed | None) -> Card:
    answers, mean, seen = math.nan, math.nan, None
    if observed is not None:
        counts, seen = observed.counts(item), observed.proportions(item)
        answers = _count(counts.sum())
        mean = np.average(item.scores, weights=counts) if answers else math.nan
    theta, bands = abilities(None, bank.population), [] if band is None else [band]
    ax = draw_item(bank, item.name, "score", theta, bands, seen, embedded.new_axes(embedded.SMALL))
    pictures = [Picture("Response curve", embedded.data_uri(ax))]
    if item.categories > 2:
        ax = embedded.new_axes(embedded.SMALL)
        draw_item(bank, item.name, "categories", theta, [], seen, ax)
        embedded.key_above(ax, item.categories)
        pictures.append(Picture("Category curves", embedded.data_uri(ax)))
    flags = _flags(item, bank, answers, seen)
    return Card(item, model_name(item.model), answers, mean, flags, pictures)


def _count(weight: float) -> float:
    """A sum of weights, as an integer if it is one but for rounding."""
    return round(weight) if math.isclose(weight, round(weight), rel_tol=1e-9) else float(weight)


def _flags(item: Item, bank: Bank, answers: float, seen: Proportions | None) -> tuple[str, ...]:
    flags = [item_flag(item, bank)]
    if answers == 0:
        flags.append("no answers")
    elif (
        seen is not None
        and len(seen.theta)
        and _gap(item, bank, seen) > _GAP + _CHANCE / answers**0.5
    ):
        flags.append("off its curve")
    return tuple(filter(None, flags))


def _gap(item: Item, bank: Bank, seen: Proportions) -> float:
    """The root mean square of observed less fitted proportions, in the worst category."""
    gaps = seen.shares - bank.probabilities(item.name, seen.theta).to_numpy()
    return float(np.sqrt(np.average(gaps**2, axis=0, weights=seen.people)).max())
