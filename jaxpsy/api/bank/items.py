"""One named item, and the way from a list of them to the arrays of `core.irt`."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from jaxpsy.api.notes import choose, listing
from jaxpsy.core import irt
from jaxpsy.core.irt.items.family import FAMILIES, Family
from jaxpsy.core.irt.tiles import TiledItems
from jaxpsy.errors import InputError
from jaxpsy.io.cells import choice, is_several, values_of

DEFAULT_TRAIT = "theta"

Model = str | Family
Code = int | float | str


def as_model(model: object) -> Model:
    """A registered family under its proper name, and any other as it is."""
    if isinstance(model, Family):
        return model.name if FAMILIES.get(model.name) is model else model
    return str(model) if model in tuple(FAMILIES) else choose("model", model, list(FAMILIES))


def family(model: Model) -> Family:
    return FAMILIES[model] if isinstance(model, str) else model


def off_the_unit(model: Model) -> Model:
    """What a model of unit slopes becomes on another scale: one of common or of free slopes."""
    kind = family(model)
    if kind.slope != "unit":
        return model
    common = (
        one for one in FAMILIES.values() if one.curves is kind.curves and one.slope == "common"
    )
    return as_model(next(common, kind.curves))


def model_name(model: Model) -> str:
    return family(model).name


@dataclass(frozen=True)
class Item:
    """One item of a bank. Its logit is D·a·(θ − b), so a higher b is harder.

    Attributes:
        name: The name of its column in response files.
        model: Rasch, 1PL, 2PL, 3PL, 4PL, GRM, GPCM, PCM, RSM, NRM, or a `Family` such as an
            `ItemModel`.
        parameters: `a` and `b`, with `c` for 3PL, and `c` and `u` for 4PL; `a1`, `d1`, `a2`,
            `d2`… for NRM, whose logits are D·aₖ·θ + dₖ; `a`, `b1`, `b2`… for the rest.
        D: The scaling constant. A custom model has none.
        dimension: The trait that it measures.
        codes: The responses that mean its categories, lowest first; 0, 1, … by default.
        key: The right choices, where responses are raw choices.
        se: Standard errors by parameter, for those that have one.
        attributes: Whatever else is known of it, such as its content area.
        declared: All the codes that calibration was told of, if nobody chose some of them.
        loadings: For an item of several traits, the weight of each in the sum that stands for θ.
            Tables and standard errors call them a_<trait>. Where they are free, `a` is 1.
        points: What each category adds to a sum score, if not 0, 1, 2, …; abilities ignore them.
    """

    name: str
    model: Model
    parameters: Mapping[str, float]
    D: float = 1.0
    dimension: str = DEFAULT_TRAIT
    codes: tuple[Code, ...] = ()
    key: tuple[str, ...] | None = None
    se: Mapping[str, float] = field(default_factory=dict)
    attributes: Mapping[str, Any] = field(default_factory=dict, compare=False, kw_only=True)
    declared: tuple[Code, ...] = field(default=(), kw_only=True)
    loadings: Mapping[str, float] = field(default_factory=dict, kw_only=True)
    points: tuple[float, ...] = field(default=(), kw_only=True)

    def __post_init__(self) -> None:
        try:
            self._normalise()
            self._check()
        except InputError as error:
            raise InputError(f"Item '{self.name}': {error}") from None

    @property
    def categories(self) -> int:
        return family(self.model).categories_of(len(self.parameters))

    @property
    def keeps_choices(self) -> bool:
        """Whether its categories are raw choices, which its key only scores."""
        return self.key is not None and not family(self.model).ordered

    @property
    def scores(self) -> tuple[int, ...]:
        """What each category scores, whatever its points: its number, or 1 for a right choice."""
        return choice_scores(self.codes, self.key if self.keeps_choices else None)

    @property
    def worth(self) -> tuple[float, ...]:
        """What each category adds to a sum score: its `points`, or else its `scores`.

        A declared level that nobody earned keeps its place, so those above it keep their worth.
        """
        if self.declared and not self.points:
            return tuple(map(self.declared.index, self.codes))
        return self.points or self.scores

    @property
    def traits(self) -> tuple[str, ...]:
        """The traits that it measures, `dimension` first."""
        return tuple(self.loadings) or (self.dimension,)

    def of_kind(self, kind: str) -> list[float]:
        """The values of its parameters of one kind: "slope", "location", "bound" and so on."""
        own = family(self.model).parameters(self.categories)
        return [self.parameters[parameter.name] for parameter in own if parameter.kind == kind]

    def _normalise(self) -> None:
        def put(name: str, value: object) -> None:
            object.__setattr__(self, name, value)

        put("model", as_model(self.model))
        names = [parameter.name for parameter in family(self.model).parameters(self.categories)]
        if set(names) != set(self.parameters):
            raise InputError(
                f"a {model_name(self.model)} item has the parameters {listing(names)}, "
                f"but this one has {listing(self.parameters) or 'none'}."
            )
        put("parameters", {name: _finite(name, self.parameters[name]) for name in names})
        put("declared", tuple(self.declared))
        put(
            "loadings",
            {trait: _finite(loading_name(trait), x) for trait, x in self.loadings.items()},
        )
        if len(self.loadings) == 1:
            raise InputError("loadings are for two traits or more. For one, give its dimension.")
        put("dimension", self.traits[0])
        put("D", _finite("D", self.D))
        put("codes", tuple(self.codes or range(self.categories)))
        put("points", () if self.points is None else checked_points(self.points))

    def _check(self) -> None:
        if self.D <= 0:
            raise InputError(f"D must be positive, not {self.D:g}.")
        if len(self.codes) != self.categories or len(set(self.codes)) != self.categories:
            raise InputError(
                f"its {self.categories} categories need as many different codes, "
                f"but it has {listing(self.codes)}."
            )
        if self.points and len(self.points) != self.categories:
            raise InputError(
                f"its {self.categories} categories ({listing(self.codes)}) need as many points, "
                f"lowest first, but it has {listing(self.points)}."
            )
        if self.declared and self.codes != tuple(c for c in self.declared if c in self.codes):
            raise InputError(
                f"its codes {listing(self.codes)} aren't among the declared ones, "
                f"{listing(self.declared)}, in that order."
            )
        if self.key is not None and self.categories != 2 and not self.keeps_choices:
            raise InputError("only a nominal item or one of two categories can have an answer key.")
        if self.keeps_choices and len(set(self.scores)) < 2:
            raise InputError(
                f"its key {listing(self.key or ())} must name some of its codes "
                f"({listing(self.codes)}), and not all."
            )
        if fault := family(self.model).fault(self.parameters):
            raise InputError(fault)


def choice_scores(codes: Sequence[Code], key: Sequence[str] | None) -> tuple[int, ...]:
    """What each code scores: 1 if the key has it and else 0, or without a key its position."""
    if key is None:
        return tuple(range(len(codes)))
    right = set(map(choice, values_of(key)))
    return tuple(int(choice(code) in right) for code in codes)


def _finite(name: str, value: Any) -> float:
    try:
        if math.isfinite(number := float(value)):
            return number
    except (TypeError, ValueError, OverflowError):
        pass
    raise InputError(f"{name} must be a finite number, not {value!r}.")


def checked_points(given: Any) -> tuple[float, ...]:
    values = [_finite("each of its points", x) for x in (given if is_several(given) else [given])]
    if any(abs(x) > 1e6 for x in values):
        raise InputError(f"its points {listing(values)} pass the limit of a million. Divide them.")
    return tuple(int(x) if x.is_integer() else x for x in values)


def parameter_labels(items: Iterable[Item]) -> list[tuple[str, str]]:
    """(item, parameter) for every parameter, item by item."""
    return [(item.name, name) for item in items for name in item.parameters]


def loading_name(trait: str) -> str:
    return f"a_{trait}"


def entry_labels(items: Iterable[Item]) -> list[tuple[str, str]]:
    """Like `parameter_labels`, with each item's loadings after its parameters."""
    return [
        (item.name, name)
        for item in items
        for name in (*item.parameters, *map(loading_name, item.loadings))
    ]


def require_one_slope(items: Iterable[Item], what: str) -> None:
    if names := [item.name for item in items if item.loadings]:
        raise InputError(
            f"{what} needs items of one trait each, and {listing(names, 5)} have several. "
            "Their bank gives EAP scores, plausible values and simulated answers; for the rest, "
            "calibrate with one trait an item."
        )


def parameter_values(items: Iterable[Item]) -> np.ndarray:
    """The values that `parameter_labels` names."""
    return np.array([value for item in items for value in item.parameters.values()])


def positions_by(keys: Iterable[Hashable]) -> dict[Any, tuple[int, ...]]:
    """Where each distinct key occurs, in order of first appearance."""
    positions: dict[Any, list[int]] = {}
    for position, key in enumerate(keys):
        positions.setdefault(key, []).append(position)
    return {key: tuple(found) for key, found in positions.items()}


def scale_factors(items: Iterable[Item]) -> np.ndarray:
    """What folds D into the slopes among `parameter_values`."""
    return np.array(
        [
            item.D if parameter.kind == "slope" and kind.scaled else 1.0
            for item in items
            for kind in [family(item.model)]
            for parameter in kind.parameters(item.categories)
        ]
    )


def engine_values(items: Sequence[Item], loadings: bool = False) -> np.ndarray:
    """The items' parameters as the engine takes them, each followed by any `loadings`."""
    if loadings and any(item.loadings for item in items):
        return np.hstack([[*engine_values([item]), *item.loadings.values()] for item in items])
    return parameter_values(items) * scale_factors(items)


def tiled(items: Sequence[Item], traits: Sequence[str]) -> tuple[TiledItems, np.ndarray]:
    """The items for the engine, and their entries."""
    families, categories = [family(i.model) for i in items], [i.categories for i in items]
    own = [tuple(map(traits.index, item.traits)) for item in items]
    return TiledItems(families, categories, own), engine_values(items, loadings=True)


def to_arrays(
    items: Sequence[Item], values: Any = None, scores: Sequence[tuple[int, ...]] | None = None
) -> irt.Mixed:
    """Items as arrays, with D folded into the slopes.

    `values` stands in for `parameter_values(items)`. It may be traced, which is how a
    derivative comes out in the order of `parameter_labels`. `scores` stand in for the items' own.
    """
    require_one_slope(items, "Turning a bank into arrays")
    values = engine_values(items) if values is None else values * scale_factors(items)
    starts = np.cumsum([0, *(len(item.parameters) for item in items)])
    columns = positions_by(
        (family(item.model).curves, len(item.parameters), own != tuple(range(len(own))) and own)
        for item, own in zip(items, scores or [item.scores for item in items], strict=True)
    )
    groups = []
    for (kind, width, keyed), members in columns.items():
        own = values[starts[list(members), None] + np.arange(width)]
        groups.append(replace(Family.group(kind, own), keyed=keyed) if keyed else kind.group(own))
    return irt.Mixed(tuple(groups), tuple(columns.values()))
