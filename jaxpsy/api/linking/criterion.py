"""What a link minimises or matches, and over which abilities."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxpsy.api.bank.bank import Bank
from jaxpsy.api.bank.contents import checked_population
from jaxpsy.api.notes import choose
from jaxpsy.core import irt, linking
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
    """A method with its options. Equal ones share compiled code."""

    method: str
    symmetric: bool
    equal_slopes: bool

    @property
    def uses_moments(self) -> bool:
        return self.method.startswith("mean")

    def __call__(
        self, new: irt.Items, old: irt.Items, _: Any, weights: Any, rules: Rules
    ) -> tuple[Any, linking.Constants]:
        if self.uses_moments:
            by_spread = self.method == "mean-sigma" and not self.equal_slopes
            match = linking.mean_sigma if by_spread else linking.mean_mean
            found = match(new, old, weights=weights)
        else:
            minimise = linking.haebara if self.method == "haebara" else linking.stocking_lord
            found = minimise(
                new,
                old,
                rules.old,
                weights=weights,
                symmetric=self.symmetric,
                new_population=rules.new,
                equal_slopes=self.equal_slopes,
            )
        return jnp.stack([found.A, found.B]), found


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
    standard, shares = gauss_hermite(nodes)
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
