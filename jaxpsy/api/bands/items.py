"""`jp.confidence_band` and `jp.confidence_bands`: the bands of a bank's items."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from jaxpsy.api.bands import covariances
from jaxpsy.api.bands.ellipsoids import Ellipsoid, checked_level
from jaxpsy.api.bands.kernels import logistic_limits, searched_limits
from jaxpsy.api.bands.labels import ability_label, curve_labels, value_label, value_range
from jaxpsy.api.bands.results import Band, Bands, Source
from jaxpsy.api.bank.bank import Bank, as_bank
from jaxpsy.api.bank.curves import abilities
from jaxpsy.api.bank.items import Item
from jaxpsy.api.notes import Notes, choose, counted, listing
from jaxpsy.core import irt
from jaxpsy.core.bands.item_curves import KINDS
from jaxpsy.core.bands.logistic import Limits
from jaxpsy.core.population import Population
from jaxpsy.errors import InputError

_KNOWN = "abilities known"


def confidence_band(
    bank: Any,
    item: str,
    theta: Any = None,
    *,
    level: float = 0.95,
    kind: str = "score",
    pointwise: bool = False,
    known_abilities: Any = None,
    cov: Any = None,
    form: str = "difficulty",
) -> Band:
    """The band that holds an item's whole curve with probability `level`, in large samples.

    The estimate is taken as normal in the slope A = D·a, the intercepts B = −D·a·b and c, or in
    a custom model's own parameters. The covariance is the fit's unless another is chosen.

    Args:
        bank: A bank, a calibration, or the path of a saved bank.
        item: The item's name.
        theta: The abilities; by default 121 within four standard deviations of the mean.
        level: The confidence level.
        kind: "score" is the expected category, which for a right-or-wrong item is its response
            curve. "boundaries" gives P(each category or a higher one), from the second on, and
            "categories" P(each category), both with a column a curve.
        pointwise: Make the level hold for one ability at a time, for comparison.
        known_abilities: Use the Fisher information from people of these abilities, as Lord and
            Pashley do. A whole number stands for so many people from the bank's population.
        cov: Use this covariance of the item's parameters, with zeros for a fixed one.
        form: What `cov` is in: "difficulty" for (a, b, c), or "intercept" for (A, B, c).
    """
    bank = as_bank(bank)
    if not isinstance(item, str):
        raise InputError(
            f"item must be one item's name, such as '{bank.names[0]}', not {item!r:.80}. "
            "jp.confidence_bands takes several."
        )
    if cov is None:
        return confidence_bands(
            bank,
            [item],
            theta,
            level=level,
            kind=kind,
            pointwise=pointwise,
            known_abilities=known_abilities,
        )[item]
    if known_abilities is not None:
        raise InputError("Give cov= or known_abilities=, not both.")
    ellipsoids = {item: covariances.from_user(bank[item], cov, form)}
    return _bands(bank, ellipsoids, "as given", theta, level, kind, pointwise, Notes())[item]


def confidence_bands(
    bank: Any,
    items: Iterable[str] | None = None,
    theta: Any = None,
    *,
    level: float = 0.95,
    kind: str = "score",
    pointwise: bool = False,
    known_abilities: Any = None,
) -> Bands:
    """The bands of all of a bank's items, or of those named, each at `level` on its own.

    An item that was held in the calibration has no covariance, and is left out with a warning.
    The other arguments are those of `confidence_band`.
    """
    bank, level, notes = as_bank(bank), checked_level(level), Notes()
    names = bank.names if items is None else [items] if isinstance(items, str) else items
    chosen = [bank[name] for name in dict.fromkeys(names)]
    if not chosen:
        raise InputError("items is empty. Name one or more, or leave it out for all.")
    if known_abilities is not None:
        ellipsoids = covariances.from_abilities(bank, chosen, known_abilities)
        return _bands(bank, ellipsoids, _KNOWN, theta, level, kind, pointwise, notes)
    ellipsoids = covariances.from_fit(bank, chosen)
    held = [item.name for item in chosen if item.name not in ellipsoids]
    if not ellipsoids:
        raise InputError(
            f"The bank has no covariance for {listing(held)}, as happens to an item that was "
            f"held fixed. Use the bank in which it was estimated, or {covariances.OTHER_SOURCES}."
        )
    if held:
        notes.warn(f"No band for {counted(len(held), 'item')} with no covariance: {listing(held)}.")
    return _bands(bank, ellipsoids, "the fit's", theta, level, kind, pointwise, notes)


def _bands(
    bank: Bank,
    ellipsoids: Mapping[str, Ellipsoid],
    covariance: str,
    theta: Any,
    level: float,
    kind: str,
    pointwise: bool,
    notes: Notes,
) -> Bands:
    level, kind = checked_level(level), choose("kind", kind, KINDS)
    moments = zip(bank.traits, bank.population.mean, bank.population.sd, strict=True)
    grids = {trait: abilities(theta, Population(mean, sd=sd)) for trait, mean, sd in moments}
    curves = {name: covariances.curve_of(bank[name], kind) for name in ellipsoids}
    logistic: dict[str, Limits] = {}
    for trait, grid in grids.items():
        names = [
            n for n in curves if curves[n].family is irt.ThreePL and bank[n].dimension == trait
        ]
        if names:
            found = logistic_limits([ellipsoids[name] for name in names], grid, level, pointwise)
            logistic.update(zip(names, found, strict=True))

    def band(item: Item, ellipsoid: Ellipsoid) -> Band:
        f, grid, own = curves[item.name], grids[item.dimension], Notes()
        bounds = value_range(item, kind)
        if item.name in logistic:
            limits = _of_kind(logistic[item.name], kind)
        else:
            subject = f"the curve of '{item.name}'"
            limits = searched_limits(f, ellipsoid, grid, level, pointwise, subject, own)
            limits = Limits(*np.clip(limits, *bounds))
        notes.extend(own)
        labels = ability_label(item.dimension), value_label(item, kind)
        return Band(
            x=grid,
            **limits._asdict(),
            level=level,
            pointwise=pointwise,
            item=item.name,
            labels=curve_labels(item, kind),
            notes=tuple(own),
            _method=f", {_KNOWN}" if covariance == _KNOWN else "",
            _source=Source(f, ellipsoid, covariance, *labels, bounds),
        )

    by_item = {name: band(bank[name], ellipsoid) for name, ellipsoid in ellipsoids.items()}
    return Bands(by_item, tuple(notes))


def _of_kind(right: Any, kind: str) -> Limits:
    """A right-or-wrong item's curves, from the band of a right answer."""
    if kind == "score":
        return right
    wrong = (1 - right.curve, 1 - right.upper, 1 - right.lower)
    both = np.stack([wrong, right], axis=-1)
    return Limits(*(both if kind == "categories" else both[..., 1:]))
