"""`jp.Scale`: the scores and levels that people are told, in place of abilities."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import KW_ONLY, asdict, dataclass, field, fields, replace
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np

from jaxpsy.api.notes import listing
from jaxpsy.deferred import is_pandas
from jaxpsy.errors import InputError
from jaxpsy.io.cells import is_several

# In steps: a half that arithmetic has left this much too low still rounds up.
_SLACK = 1e-9


@dataclass(frozen=True)
class Scale:
    """A reporting scale: intercept + slope·θ, rounded, and then held within its limits.

    `bank.with_scale` stores one, and that bank's scores then have `scaled`, `scaled_se` and
    `level`.

    Attributes:
        intercept: The scaled score at θ = 0.
        slope: The scaled points to one unit of θ.
        limits: The lowest and highest scores that are reported. None leaves an end open.
        cuts: Each level's name and its lowest scaled score. A score on a cut has reached it.
        step: Scores are rounded to a multiple of this, with halves going up. None doesn't round.

    Examples:
        >>> scale = jp.Scale(500, 100, limits=(300, 700), cuts={"Pass": 480})
        >>> scale.scaled([-0.204, 2.5]), scale.level([-0.206, -0.204])
        (array([480., 700.]), array(['', 'Pass'], dtype=object))
    """

    intercept: float
    slope: float
    _: KW_ONLY
    limits: tuple[float | None, float | None] | None = None
    cuts: Mapping[str, float] = field(default_factory=dict, hash=False)
    step: float | None = 1

    def __post_init__(self) -> None:
        def put(name: str, value: object) -> None:
            object.__setattr__(self, name, value)

        put("intercept", _number(self.intercept, "The scale's intercept (--intercept)"))
        put("slope", _positive(self.slope, "The scale's slope (--slope)"))
        put("step", None if self.step is None else _positive(self.step, "step= (--step)"))
        put("limits", _checked_limits(self.limits))
        put("cuts", _checked_cuts(self.cuts, *self._ends))

    def scaled(self, theta: Any) -> np.ndarray:
        """The scaled score of each ability."""
        values = self.intercept + self.slope * np.asarray(theta, float)
        if self.step is not None:
            values = self._multiple(np.floor(values / self.step + (0.5 + _SLACK)))
        return np.clip(values, *self._ends)

    def level(self, theta: Any) -> np.ndarray:
        """The highest cut that each ability's scaled score reaches: "" if none, None for NaN."""
        names = np.array(["", *self.cuts, None], object)
        return names[np.where(np.isnan(np.asarray(theta, float)), -1, self._reached(theta))]

    @property
    def thresholds(self) -> dict[str, float]:
        """For each cut, the lowest ability whose rounded score reaches it."""

        def lowest(cut: float) -> float:
            if cut <= self._ends[0]:
                return -math.inf
            if self.step is not None:
                cut = (math.ceil(cut / self.step - _SLACK) - 0.5) * self.step
            return (cut - self.intercept) / self.slope

        return {name: lowest(cut) for name, cut in self.cuts.items()}

    def _reached(self, theta: Any) -> np.ndarray:
        """How many of the cuts each ability reaches."""
        return np.searchsorted(list(self.cuts.values()), self.scaled(theta), side="right")

    @property
    def _ends(self) -> tuple[float, float]:
        low, high = self.limits or (None, None)
        return -math.inf if low is None else low, math.inf if high is None else high

    def _multiple(self, steps: np.ndarray) -> np.ndarray:
        """Three steps of 0.1 are 0.3 exactly, or a score could miss the cut that it is on."""
        decimals = -int(Decimal(repr(self.step)).as_tuple().exponent)
        return np.round(steps * self.step, max(decimals, 0))

    def __str__(self) -> str:
        parts = [f"{self.intercept:g} + {self.slope:g} θ"]
        parts += [] if self.step is None else [f"in steps of {self.step:g}"]
        ends = zip(("from", "up to"), self.limits or (), strict=False)
        parts += [f"{word} {end:g}" for word, end in ends if end is not None]
        return ", ".join(parts + [f"{name} at {cut:g}" for name, cut in self.cuts.items()])


class NoScale(InputError, AttributeError):
    """A scaled score was asked of a result that has none, so `hasattr` says no."""

    def __init__(self, name: str) -> None:
        super().__init__(
            f"There is no '{name}' without a reporting scale. Give the bank one first, as in "
            "bank.with_scale(jp.Scale(500, 100))."
        )


def reported(scale: Scale | None, theta: Any, se: Any) -> dict[str, np.ndarray]:
    """The columns that a scale adds to a table of abilities, if there is a scale."""
    if scale is None:
        return {}
    return {
        "scaled": scale.scaled(theta),
        "scaled_se": np.where(np.isnan(theta), np.nan, scale.slope * np.asarray(se, float)),
        "level": scale.level(theta),
    }


def after_linking(scale: Scale, A: float, B: float) -> Scale:
    """The scale that gives everyone the same score once their θ has become A·θ + B."""
    return replace(scale, intercept=scale.intercept - scale.slope * B / A, slope=scale.slope / A)


def to_record(scale: Scale) -> dict[str, Any]:
    """A scale in the types of JSON."""
    return asdict(scale)


def from_record(record: Any) -> Scale:
    names = [part.name for part in fields(Scale)]
    if not isinstance(record, dict) or set(record) != set(names):
        raise InputError(
            f"the reporting scale is damaged: it needs {listing(names)}, and nothing else. "
            "Restore the file, or save the bank again."
        )
    return Scale(**record)


def _number(value: Any, name: str) -> float:
    real = isinstance(value, Real) and not isinstance(value, bool)
    if not (real and abs(value) < 1e15):
        raise InputError(f"{name} must be a finite number, not {value!r:.40}.")
    return int(value) if value == int(value) else float(value)


def _positive(value: Any, name: str) -> float:
    if (number := _number(value, name)) < 1e-12:
        raise InputError(f"{name} must be positive, not {number:g}.")
    return number


def _checked_limits(limits: Any) -> tuple[float | None, float | None] | None:
    if limits is None:
        return None
    if not is_several(limits) or len(ends := tuple(limits)) != 2:
        raise InputError(
            "limits= (--limits) takes the lowest and the highest score, such as (300, 700); "
            f"got {limits!r:.40}."
        )
    low, high = (
        None if end is None or end == unbounded else _number(end, "Each of limits= (--limits)")
        for end, unbounded in zip(ends, (-math.inf, math.inf), strict=True)
    )
    if low is not None and high is not None and low >= high:
        raise InputError(f"limits= (--limits) run from {low:g} to {high:g}. Give the lower first.")
    return low, high


def _checked_cuts(cuts: Any, low: float, high: float) -> dict[str, float]:
    """The cuts from the lowest up."""
    cuts = {} if cuts is None else cuts
    named = isinstance(cuts, Mapping) or is_pandas(cuts, "Series")
    if not named or not all(isinstance(name, str) and name.strip() for name in dict(cuts)):
        raise InputError(
            "cuts= (--cuts) takes each level's name, as text, and its lowest scaled score, such "
            f'as {{"Pass": 480}}; got {cuts!r:.80}.'
        )
    names: dict[float, str] = {}
    for name, given in cuts.items():
        if not low <= (cut := _number(given, f"The cut '{name}'")) <= high:
            raise InputError(
                f"The cut '{name}' is {cut:g}, outside the limits {low:g} to {high:g}. Give cuts "
                "as scaled scores and not as abilities, or widen limits= (--limits)."
            )
        if names.setdefault(cut, name) != name:
            raise InputError(f"The cuts '{names[cut]}' and '{name}' are both {cut:g}. Keep one.")
    return {names[cut]: cut for cut in sorted(names)}
