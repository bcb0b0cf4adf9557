"""`Bank.plot`: an item's curves, and the test's curve, information and person-item map."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxpsy.api.bands import Band
from jaxpsy.api.bank.contents import BankContents
from jaxpsy.api.bank.curves import (
    abilities,
    by_item,
    expected_scores,
    information,
    prior_shares,
    probabilities,
)
from jaxpsy.api.bank.ellipsoids import require_order
from jaxpsy.api.bank.item_bands import (
    ability_label,
    curve_labels,
    item_bands,
    value_label,
    value_range,
)
from jaxpsy.api.bank.items import Item, family, require_one_slope
from jaxpsy.api.bank.observed import Observed, Proportions, Sample
from jaxpsy.api.notes import Notes, choose, listing
from jaxpsy.api.unused import warn_unused
from jaxpsy.core.bands.item_curves import KINDS
from jaxpsy.errors import InputError
from jaxpsy.plot import curves, whole_test
from jaxpsy.plot.style import literal

_ITEM_KINDS = (*KINDS, "information")
_TEST_KINDS = ("information", "score", "map")


def plot_bank(
    bank: BankContents,
    item: str | None = None,
    *,
    kind: str | None = None,
    responses: Any = None,
    theta: Any = None,
    band: bool | str | None = None,
    level: float = 0.95,
    pointwise: bool = False,
    trait: str | None = None,
    id: str | None = None,
    missing: Any = None,
    weights: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw one item, or the whole test.

    Args:
        bank: The items.
        item: An item's name, or None for the test.
        kind: For an item: "score" (the default with two categories), "categories" (the default
            with more), "boundaries" or "information". For the test: "information" (the default,
            with the standard error), "score" (the test curve) or "map" (people beside items).
        responses: Add an item's observed proportions, or put these people on the map.
        theta: The abilities to draw curves at.
        band: Whether to shade an item's confidence band; by default, if it has a covariance.
            With "likelihood", the band follows the likelihood of the responses.
        level: The band's level.
        pointwise: Add the pointwise band, dashed.
        trait: Which test to draw, where the bank has several traits.
        id: The column of `responses` that identifies people.
        missing: Further responses that mean "not answered".
        weights: A column of `responses`, or one number a person.
        ax: The axes to draw on; by default new ones.
    """
    require_one_slope(bank if item is None and trait is None else (), "A test's plot")
    require_one_slope(() if item is None else [bank[item]], "An item's curve")
    if item is None:
        kind = choose("kind", kind or "information", _TEST_KINDS)
        trait = _chosen_trait(bank, trait)
    else:
        kind = choose("kind", kind or default_kind(bank[item]), _ITEM_KINDS)
        if trait not in (None, *bank[item].traits):
            raise InputError(f"'{item}' doesn't measure {trait!r}. Leave out trait=.")
        trait = bank[item].dimension
    if responses is None:
        of_answers = {"id=": id, "missing=": missing, "weights=": weights}
        warn_unused(Notes(), "there are no responses", of_answers)
    shaded = item is not None and (_has_covariance(bank, item) if band is None else bool(band))
    if item is None or kind == "information":
        of_bands = {"band=": band, "level=": level != 0.95, "pointwise=": pointwise}
        warn_unused(Notes(), "only an item's response curves have a band", of_bands)
    elif not (shaded or pointwise):
        warn_unused(Notes(), "no band is drawn", {"level=": level != 0.95})
    own = bank.select(trait=trait)
    grid = abilities(theta, own.population)
    observed = None
    if responses is not None:
        if kind == "information" or (item is None and kind == "score"):
            raise InputError("responses= shows only on an item's curves, and with kind='map'.")
        sample = Sample.read(bank, responses, Notes(), id=id, missing=missing, weights=weights)
        observed = Observed(sample.of_trait(trait))
    if item is None:
        return draw_test(own, kind, grid, observed, ax)
    if kind == "information":
        ax = curves.frame(ax, ability_label(trait), "Information", item)
        curves.fitted(ax, grid, by_item(information, own.select([item]), grid).to_numpy())
        ax.set_ylim(bottom=0)
        return ax
    samples = []
    if isinstance(band, str) and choose("band", band, ["ellipsoid", "likelihood"]) == "likelihood":
        if observed is None:
            raise InputError("band='likelihood' needs responses=, those of the calibration.")
        samples = [observed.sample]
    bands = [
        item_bands(own, [item], grid, level, kind, pointwise, samples=samples)[item]
        for pointwise in [False] * shaded + [True] * pointwise
    ]
    seen = None if observed is None else observed.proportions(bank[item])
    ax = draw_item(own, item, kind, grid, bands, seen, ax)
    ax.set_title(literal(item))
    return curves.legend(ax)


def default_kind(item: Item) -> str:
    return "score" if item.categories == 2 else "categories"


def of_kind(item: Item, shares: np.ndarray, kind: str) -> np.ndarray:
    """An item's curves, from its categories' shares of shape (points, categories)."""
    if kind == "score":
        return shares @ np.array(item.scores)
    if kind == "boundaries":
        require_order(item)
    return shares if kind == "categories" else shares[:, :0:-1].cumsum(axis=1)[:, ::-1]


def draw_item(
    bank: BankContents,
    name: str,
    kind: str,
    theta: np.ndarray,
    bands: list[Band],
    seen: Proportions | None,
    ax: Axes | None,
) -> Axes:
    """An item's curves with their bands and observed proportions, and no title or legend."""
    item = bank[name]
    labels = ability_label(item.dimension), value_label(item, kind)
    ax = curves.frame(ax, *labels, bounds=value_range(item, kind))
    values = (
        bands[0].curve
        if bands
        else of_kind(item, probabilities(bank.select([name]), theta).to_numpy(), kind)
    )
    curves.fitted(ax, theta, values, curve_labels(item, kind))
    for band in bands:
        curves.band(ax, theta, band.lower, band.upper, band.label, dashed=band.pointwise)
    if seen is not None and len(seen.theta):
        curves.observed(ax, seen.theta, of_kind(item, seen.shares, kind), seen.people)
    return ax


def draw_test(
    bank: BankContents, kind: str, theta: np.ndarray, observed: Observed | None, ax: Axes | None
) -> Axes:
    """A picture of a bank of one trait."""
    label = ability_label(bank.traits[0])
    if kind == "information":
        return whole_test.information(
            theta, by_item(information, bank, theta).to_numpy().sum(1), label, ax
        )
    if kind == "score":
        lowest, highest = (sum(end(item.worth) for item in bank) for end in (min, max))
        ax = curves.frame(ax, label, "Expected sum score", bounds=(lowest, highest))
        curves.fitted(ax, theta, by_item(expected_scores, bank, theta).to_numpy().sum(axis=1))
        return ax
    edges = np.linspace(theta.min(), theta.max(), 33)
    if observed is None or not len(observed.sample.values):
        shares, people = prior_shares(bank, (edges[1:] + edges[:-1]) / 2), "Population"
    else:
        scores, people = np.clip(observed.abilities(), edges[0], edges[-1]), "People (EAP)"
        shares, _ = np.histogram(scores, edges, weights=observed.sample.weights)
    return whole_test.person_item_map(
        edges, shares, people, bank.names, _locations(bank), label, ax
    )


def _locations(bank: BankContents) -> list[np.ndarray]:
    """Each item's thresholds; if it has none, where its score is halfway between its ends."""
    locations = {
        item.name: np.array(item.of_kind("location"))
        for item in bank
        if family(item.model).scaled and item.of_kind("location")
    }
    if custom := [name for name in bank.names if name not in locations]:
        theta = bank.population.mean[0] + bank.population.sd[0] * np.linspace(-10, 10, 2001)
        scores = by_item(expected_scores, bank.select(custom), theta).to_numpy()
        distances = np.abs(scores - (scores.min(axis=0) + scores.max(axis=0)) / 2)
        locations.update(zip(custom, theta[distances.argmin(axis=0), None], strict=True))
    return [locations[name] for name in bank.names]


def _has_covariance(bank: BankContents, item: str) -> bool:
    cov = bank.parameter_cov
    return cov is not None and item in cov.index.get_level_values(0)


def _chosen_trait(bank: BankContents, trait: str | None) -> str:
    if trait is None and len(bank.traits) > 1:
        raise InputError(f"Choose a test with trait=: the bank has {listing(bank.traits)}.")
    return bank.traits[0] if trait is None else trait
