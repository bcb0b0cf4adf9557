"""An item family from one function of a user's."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Mapping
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


@dataclass(frozen=True, eq=False)
class ItemModel(Family):
    """An item model of your own. Call it with an array for each parameter to make items.

    Attributes:
        name: The name under which banks save its items.
        log_probs: `log_probs(params, theta)` is a JAX function from one item's parameters, a
            dict of scalars, and one ability to the log probability of each category.
        start: Each parameter's start value, strictly inside its bounds.
        bounds: `(lowest, highest)` for the parameters that have limits; either may be infinite.
    """

    name: str
    log_probs: Callable[[dict[str, Array], Array], Array]
    start: Mapping[str, float]
    bounds: Mapping[str, tuple[float, float]] = field(default_factory=dict)

    slope, scaled, _curves = "free", False, None

    def __post_init__(self) -> None:
        for name in {**self.start, **self.bounds}:
            lowest, highest = self.limits(name)
            if not lowest < self.start.get(name, math.nan) < highest:
                raise ValueError(
                    f"The model {self.name} needs a start value for '{name}' "
                    f"strictly between {lowest} and {highest}."
                )

    def limits(self, parameter: str) -> tuple[float, float]:
        """A parameter's lowest and highest value."""
        return self.bounds.get(parameter, (-math.inf, math.inf))

    @cached_property
    def categories(self) -> int:  # type: ignore[override]
        """The number of categories, read from the shape that `log_probs` returns."""
        start = {name: float(value) for name, value in self.start.items()}
        shape = jax.eval_shape(self.log_probs, start, 0.0).shape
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
        return np.tile(np.array(list(self.start.values()), float), (len(shares), 1))


def _kind(name: str) -> Any:
    """What the name suggests. Linking tries whether the model bears that out."""
    return "slope" if name == "a" else "location" if re.fullmatch(r"b\d*", name) else "other"
