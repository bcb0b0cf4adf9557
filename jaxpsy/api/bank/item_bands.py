"""The bands of a bank's items, and what to call their curves and axes."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import nullcontext, suppress
from typing import Any

import numpy as np

from jaxpsy.api.bands.ellipsoids import Ellipsoid, checked_level
from jaxpsy.api.bands.kernels import logistic_limits, searched_limits
from jaxpsy.api.bands.results import LIKELIHOOD, Band, Bands, Source
from jaxpsy.api.bank.contents import BankContents
from jaxpsy.api.bank.curves import abilities
from jaxpsy.api.bank.ellipsoids import OTHER_SOURCES, curve_of, from_abilities, from_fit
from jaxpsy.api.bank.items import DEFAULT_TRAIT, Item
from jaxpsy.api.bank.likelihood_bands import Likelihoods
from jaxpsy.api.bank.observed import Sample
from jaxpsy.api.bank.problem import Settings
from jaxpsy.api.notes import Notes, choose, counted, listing
from jaxpsy.core.bands.item_curves import KINDS
from jaxpsy.core.bands.logistic import Limits
from jaxpsy.core.population import Population
from jaxpsy.errors import InputError

_KNOWN = "abilities known"


def item_bands(
    bank: BankContents,
    items: Iterable[str] | None,
    theta: Any,
    level: float,
    kind: str,
    pointwise: bool,
    known_abilities: Any = None,
    samples: Sequence[Sample] = (),
    known: Settings | None = None,
    notes: Notes | None = None,
    only_if_own: bool = False,
) -> Bands:
    """What `jp.confidence_bands` returns.

    With `samples` they follow the likelihood; with `only_if_own`, only if the bank is their fit.
    """
    level, notes = checked_level(level), Notes() if notes is None else notes
    names = bank.names if items is None else [items] if isinstance(items, str) else items
    chosen = [bank[name] for name in dict.fromkeys(names)]
    if not chosen:
        raise InputError("items is empty. Name one or more, or leave it out for all.")
    if known_abilities is not None:
        ellipsoids = from_abilities(bank, chosen, known_abilities)
        return bands_of(bank, ellipsoids, _KNOWN, theta, level, kind, pointwise, notes)
    ellipsoids = from_fit(bank, chosen)
    held = [item.name for item in chosen if item.name not in ellipsoids]
    if not ellipsoids:
        raise InputError(
            f"The bank has no covariance for {listing(held)}, as happens to an item that was "
            f"held fixed. Use the bank in which it was estimated, or {OTHER_SOURCES}."
        )
    if held:
        notes.warn(f"No band for {counted(len(held), 'item')} with no covariance: {listing(held)}.")
    found = None
    if samples:
        with suppress(InputError) if only_if_own else nullcontext():
            found = Likelihoods(bank, [bank[name] for name in ellipsoids], samples, known)
        if found is None or (only_if_own and found.foreign):
            found = None
            notes.append("The bands are the ellipsoid's, since the bank isn't these answers' fit.")
        else:
            found.warn(notes)
    return bands_of(bank, ellipsoids, "the fit's", theta, level, kind, pointwise, notes, found)


def bands_of(
    bank: BankContents,
    ellipsoids: Mapping[str, Ellipsoid],
    covariance: str,
    theta: Any,
    level: float,
    kind: str,
    pointwise: bool,
    notes: Notes,
    likelihoods: Likelihoods | None = None,
) -> Bands:
    level, kind = checked_level(level), choose("kind", kind, KINDS)
    moments = zip(bank.traits, bank.population.mean, bank.population.sd, strict=True)
    grids = {trait: abilities(theta, Population(mean, sd=sd)) for trait, mean, sd in moments}
    curves = {name: curve_of(bank[name], kind) for name in ellipsoids}
    logistic: dict[str, Limits] = {}
    followed = {name for name in curves if likelihoods is not None and name in likelihoods}
    closed = [n for n in curves if curves[n].family.three_parameter and n not in followed]
    for trait, grid in grids.items():
        names = [name for name in closed if bank[name].dimension == trait]
        if names:
            found = logistic_limits([ellipsoids[name] for name in names], grid, level, pointwise)
            logistic.update(zip(names, found, strict=True))

    def band(item: Item, ellipsoid: Ellipsoid) -> Band:
        f, grid, own = curves[item.name], grids[item.dimension], Notes()
        bounds, method = value_range(item, kind), f", {_KNOWN}" if covariance == _KNOWN else ""
        if likelihoods is not None and item.name in followed:
            limits, method = likelihoods.limits(item, kind, grid, level, pointwise, own), LIKELIHOOD
        elif item.name in logistic:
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
            _method=method,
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


def ability_label(trait: str) -> str:
    return "Ability (θ)" if trait == DEFAULT_TRAIT else f"{trait} (θ)"


def value_label(item: Item, kind: str) -> str:
    if kind == "score" and max(item.scores) > 1:
        return "Expected score"
    return "Probability of a category or higher" if kind == "boundaries" else "Probability"


def value_range(item: Item, kind: str) -> tuple[float, float]:
    return 0, max(item.scores) if kind == "score" else 1


def curve_labels(item: Item, kind: str) -> tuple[str, ...]:
    """The code that each of several curves belongs to."""
    return () if kind == "score" else tuple(map(str, item.codes[kind == "boundaries" :]))
