"""What an item family must say of itself, and the registry in which the rest look it up."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import lru_cache
from types import MappingProxyType, ModuleType
from typing import Annotated, Any, Literal, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy import ndarray

from jaxpsy.core.irt.priors import Prior

# An item's parameters along the last axis, with D in the slopes; a NumPy or a JAX array.
Values = Annotated[Any, "... parameters"]

FAMILIES: dict[str, Family] = {}


class Parameter(NamedTuple):
    """One parameter of an item. Its kind says how it moves with the scale of ability."""

    name: str
    kind: Literal["slope", "location", "intercept", "bound", "other"] = "other"
    lowest: float = -math.inf
    highest: float = math.inf


class Family:
    """An item model. Subclass it with `parameters`, `log_probabilities` and `start_values`.

    An instance serves as a `model` wherever a name does, and `register` gives it a name. Where
    there is one slope, it comes first. A longer item's parameters begin with a shorter one's.

    Attributes:
        name: The name under which banks save its items.
        slope: Whether each item's slope is "free", "common" to a trait's items, or "unit".
        curves: A family with the same probabilities, whose compiled code this one shares.
        categories: The number of categories, or None for any number.
        default_priors: By parameter name.
        log_concave: Whether every log probability is concave in ability.
        linear_odds: Whether every log P(k) / P(0) is linear in ability, at any parameters.
        ordered: Whether a higher category stands for more of the trait. If not, an answer key
            leaves the raw choices as the categories, and only says what each one scores.
        one_scale: Whether a trait's items share their steps, and so need the same categories.
        scaled: Whether the kinds can be relied on, so that D applies and EM may rescale items.
        three_parameter: Whether its curve is c + (1 − c)·logistic, whose band has a closed form.
    """

    categories: int | None = 2
    default_priors: Mapping[str, Prior] = MappingProxyType({})
    log_concave = False
    linear_odds = False
    ordered = True
    one_scale = False
    scaled = True
    three_parameter = False

    def __init__(self, name: str, *, slope: str = "free", curves: Family | None = None) -> None:
        self.name, self.slope, self._curves = name, slope, curves

    def __reduce_ex__(self, protocol: Any) -> Any:
        # A registered family stays the same object on a Dask worker, and so keeps its kernels.
        if FAMILIES.get(self.name) is self and type(self).__module__.startswith(__package__):
            return _registered, (self.name,)
        return super().__reduce_ex__(protocol)

    @property
    def curves(self) -> Family:
        return self._curves or self

    def parameters(self, categories: int) -> tuple[Parameter, ...]:
        """The parameters of an item with this many categories."""
        raise NotImplementedError

    def log_probabilities(
        self, values: Values, theta: Array, categories: Array | int
    ) -> Annotated[Array, "categories"]:
        """The model itself, in JAX, for one item at one ability.

        `values` may be padded for more categories than the item has. The spare ones must get
        no probability, and any finite number here.
        """
        raise NotImplementedError

    def start_values(
        self, shares: Annotated[ndarray, "items categories"], slopes: Annotated[ndarray, "items"]
    ) -> Values:
        """Values for a standard normal population, given rough slopes of the items' logits."""
        raise NotImplementedError

    def scored_start(
        self, shares: ndarray, slopes: ndarray, scores: Annotated[ndarray, "items categories"]
    ) -> Values:
        """`start_values`, for a family that needs to know what each category scores."""
        return self.start_values(shares, slopes)

    def ties(self, categories: int) -> tuple[int, ...]:
        """The entries on the scale of estimation that all of a trait's items share."""
        return (0,) if self.slope == "common" else ()

    def fault(self, values: Mapping[str, float]) -> str | None:
        """What makes these values impossible, if anything does."""
        for name, _, lowest, highest in self.parameters_of(len(values)):
            if not lowest <= values[name] <= highest:
                return f"{name} must lie from {lowest:g} to {highest:g}, not {values[name]:g}."
        return None

    def to_free(self, values: Values) -> Values:
        """To the scale of estimation. Intercepts stand in for locations, so a slope can cross 0."""
        return self._with_locations(self.release(values), lambda a, b: -a * b)

    def from_free(self, free: Values) -> Values:
        return self.confine(self._with_locations(free, lambda a, d: -d / a))

    def release(self, values: Values) -> Values:
        """The inverse of `confine`."""
        return self._within_limits(_release, values)

    def confine(self, free: Values) -> Values:
        """Fold the real line onto each parameter's limits, so that a bound can be reached."""
        return self._within_limits(_confine, free)

    def rescale(self, values: Values, A: Any, B: Any) -> Values:
        """The same items on the scale A·θ + B. This map is affine in the values."""
        xp, width = namespace(values, A, B), values.shape[-1]
        moved = xp.where(self.are("location", width), A * values + B, values)
        return xp.where(self.are("slope", width), values / A, moved)

    def boundaries(self, theta: Array, params: Values) -> Annotated[Array, "categories-1"]:
        """P(category ≥ k) from a slope and intercepts, for a band, which may pass their limits."""
        values = self._with_locations(params, lambda a, d: -d / a) if self.scaled else params
        _, _, lowest, highest = zip(*self.parameters_of(len(params)), strict=True)
        values = jnp.clip(values, np.array(lowest, params.dtype), np.array(highest, params.dtype))
        log_probs = self.log_probabilities(values, theta, self.categories_of(len(params)))
        return jnp.cumsum(jnp.exp(log_probs)[:0:-1])[::-1]

    def group(self, values: Annotated[Any, "items parameters"]) -> Any:
        """Items as a pytree, for the functions of `core.irt`."""
        names = (parameter.name for parameter in self.parameters_of(values.shape[-1]))
        return Named({name: values[..., k] for k, name in enumerate(names)}, self)

    def categories_of(self, width: int) -> int:
        """The categories of an item with this many parameters."""
        if self.categories is not None:
            return self.categories
        two, three = len(self.parameters(2)), len(self.parameters(3))
        return 2 + max(width - two, 0) // (three - two)

    def parameters_of(self, width: int) -> tuple[Parameter, ...]:
        return _parameters_of(self, width)

    def are(self, kind: str, width: int) -> Annotated[ndarray, "parameters"]:
        """Which parameters are of this kind."""
        return _are(self, kind, width)

    def _with_locations(self, values: Values, change: Any) -> Values:
        located = self.are("location", values.shape[-1])
        if not (self.scaled and located.any()):
            return values
        return namespace(values).where(located, change(values[..., :1], values), values)

    def _within_limits(self, change: Any, values: Values) -> Values:
        limits = [parameter[2:] for parameter in self.parameters_of(values.shape[-1])]
        if all(pair == (-math.inf, math.inf) for pair in limits):
            return values
        xp = namespace(values)
        return xp.stack([change(xp, values[..., k], *pair) for k, pair in enumerate(limits)], -1)


def register(family: Family) -> Family:
    """Make a family known by its name, to `calibrate`, to banks and to the files they save."""
    if FAMILIES.setdefault(family.name, family) is not family:
        raise ValueError(f"There is already an item family named {family.name}.")
    return family


@lru_cache(1024)
def _parameters_of(family: Family, width: int) -> tuple[Parameter, ...]:
    return family.parameters(family.categories_of(width))


@lru_cache(1024)
def _are(family: Family, kind: str, width: int) -> ndarray:
    return np.array([parameter.kind == kind for parameter in family.parameters_of(width)])


def _registered(name: str) -> Family:
    return FAMILIES[name]


class ItemArrays:
    """Items of one family as a pytree, with a row an item and D folded into the slopes."""

    family: Any

    def named(self) -> dict[str, Any]:
        """The arrays in the order of the family's parameters; thresholds may share one."""
        return self._asdict()  # type: ignore[attr-defined]

    @property
    def values(self) -> Values:
        first, *_ = arrays = [jnp.asarray(array) for array in self.named().values()]
        return jnp.concatenate([x[..., None] if x.ndim == first.ndim else x for x in arrays], -1)

    @property
    def categories(self) -> int:
        return self.family.categories_of(len(self.named()))

    @property
    def scores(self) -> tuple[int, ...]:
        """What each category adds to a sum score."""
        return tuple(range(self.categories))

    def log_probs(self, theta: Array) -> Annotated[Array, "categories"]:
        """One item's log probabilities at one ability; `vmap` does the rest."""
        return self.family.log_probabilities(self.values, theta, self.categories)

    @classmethod
    def start(cls, proportions: Annotated[ndarray, "items categories"]) -> Self:
        """Start values from each item's share of people in each category."""
        return cls.family.group(cls.family.start_values(proportions, np.ones(len(proportions))))

    def to_free(self) -> Values:
        return self.family.to_free(self.values)

    def from_free(self, free: Values) -> Self:
        return self._with_values(self.family.from_free(free))

    def rescale(self, A: Any, B: Any) -> Self:
        """The same items on the scale A·θ + B."""
        if not self.family.scaled:
            raise TypeError(f"Items of the model {self.family.name} can't be rescaled.")
        if not isinstance(self, tuple):
            return self._with_values(self.family.rescale(self.values, A, B))
        return self._replace(a=self.a / A, b=A * self.b + B)

    def _with_values(self, values: Values) -> Self:
        return self.family.group(values)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Named(ItemArrays):
    """Items of any family, with an array for each parameter; `keyed` replaces their `scores`."""

    params: dict[str, Any]
    model: Family = field(metadata={"static": True})
    keyed: tuple[int, ...] = field(default=(), metadata={"static": True})

    @property
    def family(self) -> Family:
        return self.model

    @property
    def scores(self) -> tuple[int, ...]:
        return self.keyed or super().scores

    def _with_values(self, values: Values) -> Self:
        return replace(self, params=self.model.group(values).named())

    def named(self) -> dict[str, Any]:
        parameters = self.model.parameters_of(len(self.params))
        return {parameter.name: self.params[parameter.name] for parameter in parameters}


def namespace(*arrays: Any) -> ModuleType:
    """NumPy for small tables on the host, where nothing need compile; JAX if any is its own."""
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


def marginal_intercepts(shares_above: ndarray, slopes: ndarray) -> ndarray:
    """The intercepts of logistic curves with about these means over a standard normal."""
    return np.sqrt(1 + 0.4 * slopes**2) * np.log(shares_above / (1 - shares_above))


def _confine(xp: ModuleType, free: Any, lowest: float, highest: float) -> Any:
    if math.isinf(lowest):
        return free if math.isinf(highest) else highest - free**2
    return lowest + (free**2 if math.isinf(highest) else (highest - lowest) * xp.sin(free) ** 2)


def _release(xp: ModuleType, value: Any, lowest: float, highest: float) -> Any:
    if math.isinf(lowest):
        return value if math.isinf(highest) else xp.sqrt(highest - value)
    if math.isinf(highest):
        return xp.sqrt(value - lowest)
    return xp.arcsin(xp.sqrt((value - lowest) / (highest - lowest)))
