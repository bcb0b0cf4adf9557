"""One named item, and the way from a list of them to the arrays of `core.irt`."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np

from jaxpsy.api.notes import choose, listing
from jaxpsy.core import irt
from jaxpsy.errors import InputError

MODELS: dict[str, Any] = {
    "Rasch": irt.TwoPL,
    "1PL": irt.TwoPL,
    "2PL": irt.TwoPL,
    "3PL": irt.ThreePL,
    "GRM": irt.Graded,
    "GPCM": irt.PartialCredit,
}
POLYTOMOUS = ("GRM", "GPCM")
DEFAULT_TRAIT = "theta"

Model = str | irt.ItemModel
Code = int | float | str


def as_model(model: object) -> Model:
    """A custom model as it is, or a built-in one under its proper name."""
    return model if isinstance(model, irt.ItemModel) else choose("model", model, list(MODELS))


def model_name(model: Model) -> str:
    return model if isinstance(model, str) else model.name


def parameter_names(model: Model, categories: int) -> tuple[str, ...]:
    """The parameters of an item with this many categories, in their standard order."""
    if isinstance(model, irt.ItemModel):
        return tuple(model.start)
    if model in POLYTOMOUS:
        return ("a", *(f"b{k}" for k in range(1, categories)))
    return MODELS[model]._fields


@dataclass(frozen=True)
class Item:
    """One item of a bank. Its logit is D·a·(θ − b), so a higher b is harder.

    Attributes:
        name: The name of its column in response files.
        model: Rasch, 1PL, 2PL, 3PL, GRM, GPCM, or an `ItemModel`.
        parameters: `a` and `b`, with `c` for 3PL; `a`, `b1`, `b2`… for GRM and GPCM.
        D: The scaling constant. A custom model has none.
        dimension: The trait that it measures.
        codes: The responses that mean its categories, lowest first; 0, 1, … by default.
        key: The right choices, where responses are raw choices.
        se: Standard errors by parameter, for those that have one.
    """

    name: str
    model: Model
    parameters: Mapping[str, float]
    D: float = 1.0
    dimension: str = DEFAULT_TRAIT
    codes: tuple[Code, ...] = ()
    key: tuple[str, ...] | None = None
    se: Mapping[str, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        try:
            self._normalise()
            self._check()
        except InputError as error:
            raise InputError(f"Item '{self.name}': {error}") from None

    @property
    def categories(self) -> int:
        if isinstance(self.model, irt.ItemModel):
            return self.model.categories
        return max(2, len(self.parameters)) if self.model in POLYTOMOUS else 2

    def _normalise(self) -> None:
        def put(name: str, value: object) -> None:
            object.__setattr__(self, name, value)

        put("model", as_model(self.model))
        names = parameter_names(self.model, self.categories)
        if set(names) != set(self.parameters):
            raise InputError(
                f"a {model_name(self.model)} item has the parameters {listing(names)}, "
                f"but this one has {listing(self.parameters) or 'none'}."
            )
        put("parameters", {name: _finite(name, self.parameters[name]) for name in names})
        put("D", _finite("D", self.D))
        put("codes", tuple(self.codes or range(self.categories)))

    def _check(self) -> None:
        values = self.parameters
        if self.D <= 0:
            raise InputError(f"D must be positive, not {self.D:g}.")
        if len(self.codes) != self.categories or len(set(self.codes)) != self.categories:
            raise InputError(
                f"its {self.categories} categories need as many different codes, "
                f"but it has {listing(self.codes)}."
            )
        if self.key is not None and self.categories != 2:
            raise InputError("only an item of two categories can have an answer key.")
        if self.model == "3PL" and not 0 <= values["c"] < 1:
            raise InputError(f"c must be at least 0 and below 1, not {values['c']:g}.")
        if self.model == "GRM":
            slope, *thresholds = values.values()
            if any(slope * (high - low) <= 0 for low, high in pairwise(thresholds)):
                raise InputError(
                    f"its GRM thresholds {listing(f'{b:g}' for b in thresholds)} are out of order. "
                    "They must rise where the slope is positive, and fall where it is negative."
                )
        if isinstance(self.model, irt.ItemModel):
            for name, (lowest, highest) in self.model.bounds.items():
                if not lowest <= values[name] <= highest:
                    raise InputError(
                        f"{name} must lie from {lowest:g} to {highest:g}, not {values[name]:g}."
                    )


def _finite(name: str, value: Any) -> float:
    try:
        if math.isfinite(number := float(value)):
            return number
    except (TypeError, ValueError, OverflowError):
        pass
    raise InputError(f"{name} must be a finite number, not {value!r}.")


def parameter_labels(items: Iterable[Item]) -> list[tuple[str, str]]:
    """(item, parameter) for every parameter, item by item."""
    return [(item.name, name) for item in items for name in item.parameters]


def parameter_values(items: Iterable[Item]) -> np.ndarray:
    """The values that `parameter_labels` names."""
    return np.array([value for item in items for value in item.parameters.values()])


def positions_by(keys: Iterable[Hashable]) -> dict[Any, tuple[int, ...]]:
    """Where each distinct key occurs, in order of first appearance."""
    positions: dict[Any, list[int]] = {}
    for position, key in enumerate(keys):
        positions.setdefault(key, []).append(position)
    return {key: tuple(found) for key, found in positions.items()}


def family(model: Model) -> Any:
    """What makes a model's arrays: one of `core.irt`'s classes, or the custom model itself."""
    return MODELS[model] if isinstance(model, str) else model


def to_arrays(items: Sequence[Item], values: Any = None) -> irt.Mixed:
    """Items as arrays, with D folded into the slopes.

    `values` stands in for `parameter_values(items)`. It may be traced, which is how a
    derivative comes out in the order of `parameter_labels`.
    """
    values = parameter_values(items) if values is None else values
    starts = np.cumsum([0, *(len(item.parameters) for item in items)])
    columns = positions_by((family(item.model), item.categories) for item in items)
    groups = []
    for (make, _), members in columns.items():
        names = list(items[members[0]].parameters)
        matrix = values[starts[list(members), None] + np.arange(len(names))]
        if isinstance(make, irt.ItemModel):
            groups.append(make(**{name: matrix[:, k] for k, name in enumerate(names)}))
            continue
        slopes = matrix[:, 0] * np.array([items[member].D for member in members])
        rest = [matrix[:, 1:]] if "b1" in names else list(matrix[:, 1:].T)
        groups.append(make(slopes, *rest))
    return irt.Mixed(tuple(groups), tuple(columns.values()))
