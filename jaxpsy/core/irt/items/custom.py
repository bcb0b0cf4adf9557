"""An item family from one function of a user's."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpsy.core.irt.items.family import Family, Named, Parameter, Values

# A log probability of −inf would turn the likelihood's matrix product into NaN.
_LOWEST_LOG_PROB = -1e4

Start = float | Sequence[float] | np.ndarray | Array | Mapping[str, float]


@dataclass(frozen=True, eq=False)
class ItemModel(Family):
    """An item model of your own. Call it with an array for each parameter to make items.

    Attributes:
        name: The name under which banks save its items.
        log_probs: `log_probs(params, theta)` is a JAX function from one item's parameters, a
            dict of scalars, and one ability to the log probability of each category.
        start: Each parameter's start, strictly inside its bounds: one number for every item, a
            list or an array in the items' order, or a dict or a Series by item name.
        bounds: `(lowest, highest)` for the parameters that have limits; either may be infinite.
    """

    name: str
    log_probs: Callable[[dict[str, Array], Array], Array]
    start: Mapping[str, Start]
    bounds: Mapping[str, tuple[float, float]] = field(default_factory=dict)

    slope, scaled, _curves = "free", False, None

    def __post_init__(self) -> None:
        starts = {name: self._checked_start(name) for name in {**self.start, **self.bounds}}
        object.__setattr__(self, "start", starts)

    def _checked_start(self, parameter: str) -> Start:
        """A copy in plain numbers: one, a tuple of them, or a dict by item name."""
        given = self.start.get(parameter, math.nan)
        pairs = list(given.items()) if hasattr(given, "items") else None
        by_name = None if pairs is None else dict(pairs)
        needs = f"The model {self.name} needs a start value for '{parameter}'"
        try:
            values = _values_of(given if by_name is None else by_name)
        except (TypeError, ValueError):
            raise ValueError(f"{needs} that is made of numbers, not {given!r:.60}.") from None
        if values.ndim > 1 or values.size == 0:
            raise ValueError(
                f"{needs} that is one number or one for each item, not of the shape {values.shape}."
            )
        if pairs is not None and values.size < len(pairs):
            raise ValueError(f"{needs} that names each item once; some names are repeated.")
        lowest, highest = self.limits(parameter)
        for position in np.flatnonzero(~((lowest < values) & (values < highest))):
            which = "."
            if values.ndim:
                item = f"number {position + 1}" if by_name is None else list(by_name)[position]
                which = f", and item {item} has {values[position]:g}."
            raise ValueError(f"{needs} strictly between {lowest} and {highest}{which}")
        if by_name is not None:
            return dict(zip(map(str, by_name), values.tolist(), strict=True))
        return tuple(values.tolist()) if values.ndim else float(values)

    def limits(self, parameter: str) -> tuple[float, float]:
        """A parameter's lowest and highest value."""
        return self.bounds.get(parameter, (-math.inf, math.inf))

    @cached_property
    def categories(self) -> int:  # type: ignore[override]
        """The number of categories, read from the shape that `log_probs` returns."""
        shape = jax.eval_shape(self.log_probs, dict.fromkeys(self.start, 0.0), 0.0).shape
        if len(shape) != 1 or shape[0] < 2:
            raise ValueError(
                f"The model {self.name} must return one log probability for each of two or "
                f"more categories; it returned the shape {shape}."
            )
        return shape[0]

    def __call__(self, **params: Any) -> Named:
        if set(params) != set(self.start):
            raise ValueError(f"The model {self.name} takes the parameters {list(self.start)}.")
        return Named(params, self)

    def parameters(self, categories: int) -> tuple[Parameter, ...]:
        return tuple(Parameter(name, _kind(name), *self.limits(name)) for name in self.start)

    def log_probabilities(self, values: Values, theta: Array, categories: Array | int) -> Array:
        named = {name: values[k] for k, name in enumerate(self.start)}
        return jnp.maximum(self.log_probs(named, theta), _LOWEST_LOG_PROB)

    def start_values(self, shares: np.ndarray, slopes: np.ndarray) -> Values:
        """A typical item's. `jp.calibrate`, which knows the items' names, gives each its own."""
        typical = [np.median(_values_of(start)) for start in self.start.values()]
        return np.tile(typical, (len(shares), 1))


def _values_of(start: Start) -> np.ndarray:
    return np.array(list(start.values()) if isinstance(start, Mapping) else start, float)


def _kind(name: str) -> Any:
    """What the name suggests. Linking tries whether the model bears that out."""
    return "slope" if name == "a" else "location" if re.fullmatch(r"b\d*", name) else "other"
