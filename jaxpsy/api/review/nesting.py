"""Whether one calibration's model is a special case of another's."""

from enum import Enum

import numpy as np

from jaxpsy.api.bank.bank import Bank
from jaxpsy.api.bank.items import Item, engine_values, family
from jaxpsy.api.calibration import Calibration
from jaxpsy.api.precision import in_float64
from jaxpsy.core.irt.problem import HELD


class Nesting(Enum):
    """On an `EDGE`, the smaller model has some of the larger's parameters at their limits."""

    NONE, EDGE, INSIDE = range(3)


@in_float64
def nesting(small: Calibration, large: Calibration) -> Nesting:
    """For fits of the same answers. What can't be shown to be nested counts as not nested."""
    assert small._origin is not None and large._origin is not None
    inner, outer = small.bank, large.bank
    populations = (
        set(small._origin.terms) <= set(large._origin.terms)
        and (inner.histogram is None) == (outer.histogram is None)
        and _groups_within(small, large)
    )
    if not (populations and _meets_constraints(inner, large)):
        return Nesting.NONE
    found = [_traits(inner, outer), *(_curves(item, outer[item.name]) for item in inner)]
    return min(found, key=lambda one: one.value)


def _groups_within(small: Calibration, large: Calibration) -> bool:
    inner, outer = small.bank.groups, large.bank.groups
    if inner is None or outer is None:
        return inner is None
    sizes = [dict(fit.populations[["group", "people"]].to_numpy()) for fit in (small, large)]
    apart = [
        {item.name for own in groups.items.values() for item in own} for groups in (inner, outer)
    ]
    return sizes[0] == sizes[1] and apart[0] <= apart[1]


def _traits(inner: Bank, outer: Bank) -> Nesting:
    """Traits are told apart by their items, whatever their names."""
    own, others = (
        [{i.name for i in bank if t in i.traits} for t in bank.traits] for bank in (inner, outer)
    )
    correlated = [np.triu(bank.population.cov, 1).any() for bank in (inner, outer)]
    if correlated[0] <= correlated[1] and all(any(one <= other for other in others) for one in own):
        by_size = sorted(others, key=len)
        hosts = {next(k for k, other in enumerate(by_size) if one <= other) for one in own}
        if len(hosts) == len(own):
            return Nesting.INSIDE if len(own) == len(others) else Nesting.EDGE
    # Traits merge where their correlation reaches 1.
    merged = correlated[1] and all(any(other <= one for one in own) for other in others)
    return Nesting.EDGE if merged and len(own) < len(others) else Nesting.NONE


def _curves(small: Item, large: Item) -> Nesting:
    inner, outer = family(small.model), family(large.model)
    if inner.curves is outer.curves:
        return Nesting.INSIDE
    if not (inner.scaled and outer.scaled):
        return Nesting.NONE
    own, others = (set(kind.parameters(small.categories)) for kind in (inner, outer))
    extra = {parameter.kind for parameter in others - own}
    if extra == {"bound"} and (own < others or _log_linear(small)):
        return Nesting.EDGE
    # With two categories, or a slope for each, a log-linear family holds every log-linear item.
    general = (small.categories == 2 and outer.log_concave) or not outer.ordered
    same = own == others and _log_linear(large)
    return Nesting.INSIDE if (general or same) and _log_linear(small) else Nesting.NONE


def _log_linear(item: Item) -> bool:
    """Whether the log odds of any two categories is linear in the predictor."""
    items, values = Bank((item,))._tiled
    points = np.broadcast_to(np.linspace(-1, 1, 3), (1, len(item.traits), 3))
    return bool(np.ptp(items.curves(values, points, np.zeros(1, int))[2], axis=0).max() < 1e-9)


def _meets_constraints(inner: Bank, large: Calibration) -> bool:
    """Whether the smaller model's estimates have the held values and the ties of the larger."""
    assert large._origin is not None
    (items, values), (_, labels, direct, *_) = large.bank._tiled, large._origin
    shared: dict[object, list[float]] = {}
    for k, (item, kind) in enumerate(zip(large.bank, items.families, strict=True)):
        own = dict(zip(inner[item.name].parameters, engine_values([inner[item.name]]), strict=True))
        # An asymptote that the smaller item lacks has no value to check, and can't be held.
        theirs = np.array([own.get(name, np.nan) for name in item.parameters])
        free = kind.release(theirs) if direct[k] else kind.to_free(theirs)
        for at, parameter in enumerate(items.parameters[k]):
            label = labels[entry := items.first_entry[k] + at]
            if (
                parameter.kind == "slope"
                and label == HELD
                and (kind.slope == "unit" or item.loadings)
            ):
                if not item.loadings:  # with a free variance, unit slopes are only equal ones
                    shared.setdefault(item.dimension, []).append(theirs[at])
            elif label == HELD:
                shared[item.name, at] = [theirs[at], values[entry]]
            elif parameter.kind != "bound" or parameter.name in own:
                shared.setdefault(label, []).append(free[at])
    return all(len(one) == 1 or np.ptp(one) < 1e-6 for one in shared.values())
