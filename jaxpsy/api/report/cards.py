"""What the page says and shows of each item."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxpsy.api.bands import Band
from jaxpsy.api.bank.bank import Bank
from jaxpsy.api.bank.curves import abilities
from jaxpsy.api.bank.items import Item, loading_name, model_name
from jaxpsy.api.bank.observed import Observed, Proportions
from jaxpsy.api.bank.plots import draw_item
from jaxpsy.api.report.evidence import Evidence
from jaxpsy.api.report.findings import Finding
from jaxpsy.api.report.sections import Picture
from jaxpsy.api.review.answers import is_simple
from jaxpsy.plot import embedded, review

_GROUP_WIDTH_IN_SDS = 0.5


class Card(NamedTuple):
    """One item. `item` is None if it was set aside, and `options` is for a flagged, keyed one."""

    name: str
    item: Item | None
    model: str
    findings: Sequence[Finding]
    pictures: list[Picture]
    options: pd.DataFrame | None
    summary: Sequence[str] = ()
    attributes: Mapping[str, str] = {}

    @property
    def estimates(self) -> dict[str, float]:
        if self.item is None:
            return {}
        loadings = {loading_name(trait): value for trait, value in self.item.loadings.items()}
        return {**self.item.parameters, **loadings}


def card(
    bank: Bank,
    name: str,
    band: Band | None,
    observed: list[Observed],
    evidence: Evidence,
    findings: Sequence[Finding],
) -> Card:
    """For one of `tests_of`. The pictures that show a finding come first."""
    item, shown = bank._by_name.get(name), [one.picture for one in findings]
    pictures = {}
    if item is not None and is_simple(bank):
        pictures = _curves(bank, item, band, _pooled(bank, item, observed))
    options, analysis = None, evidence.classical.get(bank.traits[0])
    if analysis is not None and len(own := analysis.options[analysis.options["item"] == name]):
        keyed = own["key"].any()
        if own["people"].any() and (keyed or "options" in shown):
            ax = analysis.plot(name, embedded.new_axes(embedded.SMALL))
            pictures["options"] = Picture.of("Options", ax)
        if keyed and findings:
            options = analysis.choices[analysis.choices["item"] == name]
    if "dif" in shown:
        ax = evidence.dif[bank.traits[0]].plot(name, embedded.new_axes(embedded.SMALL_FITTED))
        pictures["dif"] = Picture.of("Difference between the groups", ax)
    if "pairs" in shown and evidence.model is not None:
        ax = embedded.new_axes(embedded.SMALL_FITTED)
        q3 = evidence.model.q3[name].drop(name)
        partner = next(one.partner for one in findings if one.partner)
        ax = review.partners(q3, list(q3.index), partner, ax)
        pictures["pairs"] = Picture.of("Q3 with each item", ax)
    in_order = [pictures[kind] for kind in dict.fromkeys([*shown, *pictures]) if kind in pictures]
    model = "" if item is None else model_name(item.model)
    return Card(name, item, model, findings, in_order, options)


def _curves(
    bank: Bank, item: Item, band: Band | None, seen: Proportions | None
) -> dict[str, Picture]:
    theta, bands = abilities(None, bank.population), [] if band is None else [band]
    ax = draw_item(bank, item.name, "score", theta, bands, seen, embedded.new_axes(embedded.SMALL))
    pictures = {"curve": Picture.of("Response curve", ax)}
    if item.categories > 2:
        ax = embedded.new_axes(embedded.SMALL)
        draw_item(bank, item.name, "categories", theta, [], seen, ax)
        embedded.key_above(ax, item.categories)
        pictures["categories"] = Picture.of("Category curves", ax)
    return pictures


def _pooled(bank: Bank, item: Item, observed: list[Observed]) -> Proportions | None:
    """Over the groups in which the item has these parameters."""
    parts = [own.proportions(item) for own in observed if own.sample.bank[item.name] == item]
    if len(parts) < 2:
        return next(iter(parts), None)
    theta, shares, people = map(np.concatenate, zip(*parts, strict=True))
    level = (theta - bank.population.mean[0]) // (_GROUP_WIDTH_IN_SDS * bank.population.sd[0])
    weights = (np.unique(level)[:, None] == level) * people
    totals = weights.sum(axis=1)
    return Proportions(weights @ theta / totals, weights @ shares / totals[:, None], totals)
