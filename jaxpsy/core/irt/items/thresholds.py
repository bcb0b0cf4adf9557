"""What the families with one slope and a threshold for each step have in common."""

from typing import Annotated, Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxpsy.core.irt.items.family import Family, ItemArrays, Parameter, Values


class WithThresholds(Family):
    categories = None
    log_concave = True

    def parameters(self, categories: int) -> tuple[Parameter, ...]:
        steps = (Parameter(f"b{k}", "location") for k in range(1, categories))
        return Parameter("a", "slope"), *steps

    def categories_of(self, width: int) -> int:
        return max(width, 2)


class _Arrays(NamedTuple):
    a: Annotated[Any, "items"]
    b: Annotated[Any, "items categories-1"]


class ThresholdArrays(ItemArrays, _Arrays):
    @property
    def categories(self) -> int:
        return jnp.shape(self.b)[-1] + 1


def running_sums(values: Values) -> Values:
    """0, v₁, v₁ + v₂, … along the last axis; the derivatives of `cumsum` are slow to compile."""
    count = values.shape[-1]
    return (np.tri(count + 1, count, -1, values.dtype) * values[..., None, :]).sum(axis=-1)
