"""A and B from two banks' anchors: the methods, and the abilities over which they compare."""

from dataclasses import dataclass
from functools import cache
from itertools import compress
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from jaxpsy.api.bank.bank import Bank
from jaxpsy.api.bank.contents import checked_population
from jaxpsy.api.bank.items import Item, model_name
from jaxpsy.api.linking.anchors import Pair
from jaxpsy.api.linking.delta_method import Influence, Selection
from jaxpsy.api.linking.rescaling import require_rescalable
from jaxpsy.api.notes import choose, listing
from jaxpsy.api.precision import in_float64
from jaxpsy.core.linking.anchors import Constants
from jaxpsy.core.linking.forms import Derivatives
from jaxpsy.core.linking.moment_methods import by_slopes, by_spread
from jaxpsy.core.linking.one_link import WeightedAnchors, by_curves, by_moments
from jaxpsy.core.population import Population
from jaxpsy.errors import InputError
from jaxpsy.numerics.quadrature import Rule, gauss_hermite

METHODS = {
    "stocking-lord": "Stocking-Lord",
    "haebara": "Haebara",
    "mean-sigma": "Mean/sigma",
    "mean-mean": "Mean/mean",
}
_FEWEST_NODES, _MOST_NODES = 3, 200
# Two scales whose units differ by more than this factor weren't linked by their anchors.
_WIDEST_RATIO = 1e4
_gauss_hermite = cache(gauss_hermite)


def as_method(method: object) -> str:
    """The method that "Mean/Sigma" or "stocking_lord" names."""
    spelt = str(method).strip().translate(str.maketrans("_/ ", "---"))
    return choose("method", spelt, list(METHODS))


class Rules(NamedTuple):
    """The abilities that count, on each scale."""

    old: Rule
    new: Rule


@dataclass(frozen=True)
class Criterion:
    """A method with its options."""

    method: str
    symmetric: bool
    equal_slopes: bool

    @property
    def uses_moments(self) -> bool:
        return self.method.startswith("mean")

    @in_float64
    def __call__(
        self, anchors: WeightedAnchors, rules: Rules, differentiate: bool
    ) -> tuple[Constants, Derivatives | None]:
        if self.uses_moments:
            spread = self.method == "mean-sigma" and not self.equal_slopes
            return by_moments(anchors, by_spread if spread else by_slopes, differentiate)
        used, by_item = rules[: 1 + self.symmetric], self.method == "haebara"
        return by_curves(anchors, used, by_item, self.equal_slopes, differentiate)


def ability_rules(
    new: Bank, old: Bank, population: Population | None, nodes: int, points: Any, weights: Any
) -> Rules:
    """Gauss-Hermite nodes on each bank's population, or the user's points on both scales."""
    if points is not None:
        if population is not None:
            raise InputError("Give either a population or points to weight abilities, not both.")
        rule = _own_rule(points, weights)
        return Rules(rule, rule)
    if weights is not None:
        raise InputError("weights= are the weights of abilities, and need points= beside them.")
    if not (isinstance(nodes, Integral) and _FEWEST_NODES <= nodes <= _MOST_NODES):
        raise InputError(
            f"nodes must be a whole number from {_FEWEST_NODES} to {_MOST_NODES}, not {nodes!r}. "
            "Abilities of your own go in points=."
        )
    target = old.population if population is None else checked_population(population, old.traits)
    standard, shares = _gauss_hermite(nodes)
    return Rules(*(Rule(p.mean[0] + p.sd[0] * standard, shares) for p in (target, new.population)))


def mean_and_sd(rule: Rule) -> tuple[float, float]:
    """Of a rule's abilities."""
    mean = rule.weights @ rule.nodes
    return mean, np.sqrt(rule.weights @ (rule.nodes - mean) ** 2)


def _own_rule(points: Any, weights: Any) -> Rule:
    nodes = _numbers(points, "points")
    shares = np.ones_like(nodes) if weights is None else _numbers(weights, "weights")
    if len(shares) != len(nodes):
        raise InputError(f"There are {len(nodes)} points but {len(shares)} weights.")
    if (shares < 0).any():
        raise InputError(f"The points' weights can't be negative; one is {shares.min():g}.")
    if len(np.unique(nodes[shares > 0])) < 2:
        raise InputError("Linking needs at least two different points of positive weight.")
    return Rule(nodes, shares / shares.sum())


def _numbers(values: Any, argument: str) -> np.ndarray:
    try:
        numbers = np.asarray(values, float)
        if numbers.ndim == 1 and np.isfinite(numbers).all():
            return numbers
    except (TypeError, ValueError):
        pass
    raise InputError(f"{argument} must be a flat list of finite numbers.")


class Fit(NamedTuple):
    """A and B from the anchors `used`, and how the new bank and the old move them."""

    constants: np.ndarray
    influences: tuple[Influence, Influence]
    used: np.ndarray
    loss: float
    steps: int
    converged: bool


@dataclass(frozen=True)
class Problem:
    """The anchors of each bank in matching order, and how to link them."""

    new: Selection
    old: Selection
    criterion: Criterion
    rules: Rules

    @property
    def pairs(self) -> list[Pair]:
        return [Pair(*items) for items in zip(self.new.items, self.old.items, strict=True)]

    def solve(self, used: np.ndarray, errors: bool = True) -> Fit:
        """Link by the anchors that `used` marks. Without `errors` the influences are 0."""
        pairs, new, old = list(compress(self.pairs, used)), self.new, self.old
        self._require_enough(pairs)
        errors = errors and (new.has_covariance or old.has_covariance)
        anchors = WeightedAnchors(new.form, old.form, used.astype(float))
        report, moves = self.criterion(anchors, self.rules, errors)
        A, B = report[:2]
        if not (1 / _WIDEST_RATIO < A < _WIDEST_RATIO and np.isfinite(B)):
            raise InputError(
                f"{METHODS[self.criterion.method]} finds no link from the anchors "
                f"{listing(pair.name for pair in pairs)}: it ends at A = {A:.3g}, B = {B:.3g}. "
                "Check that they are the same items, keyed in the same direction in both banks."
            )
        outcome = float(report.loss), int(report.steps), bool(report.converged)
        by_new, by_old = (None, None) if moves is None else moves[:2]
        influences = new.influence(by_new, 2), old.influence(by_old, 2)
        return Fit(np.array([A, B]), influences, used, *outcome)

    def _require_enough(self, pairs: list[Pair]) -> None:
        method, equal_slopes = self.criterion.method, self.criterion.equal_slopes
        if not pairs:
            raise InputError(f"{METHODS[method]} needs at least one anchor.")
        if self.criterion.uses_moments or equal_slopes:
            _require_moments(self.new.items)
        if method == "mean-sigma" and not equal_slopes:
            _require_spread(pairs)


def difficulties(item: Item) -> list[float]:
    """An item's b, or its thresholds."""
    return item.of_kind("location")


def _require_moments(items: tuple[Item, ...]) -> None:
    if lacking := [item for item in items if "a" not in item.parameters or not difficulties(item)]:
        names = listing(f"{item.name} ({model_name(item.model)})" for item in lacking)
        raise InputError(
            f"Moments need the parameters a and b, which {names} lack. "
            "Use stocking-lord or haebara."
        )
    require_rescalable(items, "Linking by moments")


def _require_spread(pairs: list[Pair]) -> None:
    names = listing(pair.name for pair in pairs)
    remedy = "Add anchors, or use stocking-lord, haebara or mean-mean."
    for side, items in zip(Pair._fields, zip(*pairs, strict=True), strict=True):
        values = np.concatenate([difficulties(item) for item in items])
        if len(values) < 2:
            raise InputError(
                f"Too few anchors: mean-sigma needs at least 2, and has only {names}. {remedy}"
            )
        if np.ptp(values) <= 1e-9 * (1 + abs(values[0])):
            raise InputError(
                f"mean-sigma needs difficulties that differ, but in the {side} bank the anchors "
                f"{names} all have b = {values[0]:g}. {remedy}"
            )
