"""What the user asked a calibration for, checked."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Integral, Real
from typing import Any

import numpy as np

from jaxpsy.api.bank.bank import Bank, as_bank
from jaxpsy.api.bank.items import Item, Model, as_model, family, model_name
from jaxpsy.api.notes import choose, listing, suggestion
from jaxpsy.api.precision import dtype_named
from jaxpsy.api.responses import Coding, codings_of
from jaxpsy.core.irt.items.family import Family
from jaxpsy.core.irt.priors import Prior, prior_on
from jaxpsy.deferred import is_pandas
from jaxpsy.errors import InputError


@dataclass(frozen=True)
class Specification:
    """The models, priors and held items of a calibration, and when to stop."""

    models: Model | Mapping[str, Model]
    D: float
    priors: Mapping[str, Prior] | None
    fixed: Bank | None
    max_iterations: int
    tolerance: float | None
    integration: str = "auto"
    precision: str = "auto"
    se: bool = True
    shape: str = "normal"
    differ: Any = ()
    hold: Any = field(default_factory=dict)
    equal: Any = field(default_factory=dict)
    item_priors: Mapping[str, Mapping[str, Prior]] = field(default_factory=dict)
    item_starts: Mapping[str, list[float]] = field(default_factory=dict)
    spellings: Mapping[str, str] = field(default_factory=dict)  # of the folded names, for messages

    @classmethod
    def checked(
        cls,
        model: Any,
        D: Any,
        priors: Any,
        fixed: Any,
        max_iterations: Any,
        tolerance: Any,
        integration: Any = "auto",
        precision: Any = "auto",
        shape: Any = "normal",
        **others: Any,
    ) -> Specification:
        models: Model | Mapping[str, Model]
        model = model.to_dict() if is_pandas(model, "Series") else model
        if isinstance(model, Mapping):
            _require_distinct(model, "The dict of models")
            models = {_folded(name): as_model(value) for name, value in model.items()}
        else:
            models = as_model(model)
        if not isinstance(max_iterations, Integral) or int(max_iterations) < 1:
            raise InputError(f"max_iterations must be 1 or more, not {max_iterations!r}.")
        by_item = {}
        if isinstance(priors, Mapping) and (
            by_item := {k: v for k, v in priors.items() if isinstance(v, Mapping)}
        ):
            _require_distinct(by_item, "The dict of priors")
            # Priors for single items leave the others their default.
            priors = {name: prior for name, prior in priors.items() if name not in by_item} or None
        named = [*by_item, *(model if isinstance(model, Mapping) else ())]
        return cls(
            models,
            _positive("D", D),
            None if priors is None else _checked_priors(priors),
            None if fixed is None else as_bank(fixed),
            int(max_iterations),
            None if tolerance is None else _positive("tolerance", tolerance),
            choose("integration", integration, ("auto", "grid", "ep")),
            choose("precision", precision, ("auto", "float64", "float32")),
            shape=choose("shape", shape, ("normal", "histogram")),
            item_priors={_folded(name): _checked_priors(own) for name, own in by_item.items()},
            spellings={_folded(name): str(name) for name in named},
            **{name: value for name, value in others.items() if value is not None},
        )

    def dtypes(self, large: bool) -> tuple[Any, Any]:
        """The dtype of most passes over the data, and that of EM's last ones."""
        if self.precision == "auto":
            return np.float32 if large else np.float64, np.float64
        return (dtype_named(self.precision),) * 2

    def held(self, name: str) -> Item | None:
        """The fixed item of this name, if there is one."""
        return self.fixed[name] if self.fixed is not None and name in self.fixed else None

    def model_of(self, name: str) -> Model:
        if (item := self.held(name)) is not None:
            return item.model
        if not isinstance(self.models, Mapping):
            return self.models
        if _folded(name) not in self.models:
            raise InputError(
                f"model= names no model for the column '{name}'. Add one, or leave the column "
                "out with items= (--items)." + suggestion(name, self.spellings.values())
            )
        return self.models[_folded(name)]

    def is_binary(self, name: str) -> bool:
        return family(self.model_of(name)).categories == 2

    def known_codings(self) -> dict[str, Coding]:
        return codings_of(self.fixed or ())

    def models_without_column(self, columns: tuple[str, ...]) -> list[str]:
        named = self.models if isinstance(self.models, Mapping) else ()
        present = {_folded(column) for column in columns}
        return [self.spellings[name] for name in named if name not in present]

    def without(self, columns: Sequence[str]) -> Specification:
        """With no word of some columns that the responses have, but that aren't to be items."""
        models, fixed = self.models, self.fixed
        if isinstance(models, Mapping):
            dropped = set(map(_folded, columns))
            models = {name: model for name, model in models.items() if name not in dropped}
        if fixed is not None and (unused := set(columns).intersection(fixed.names)):
            if len(unused) == len(fixed):
                raise InputError(
                    f"Every fixed item is left out ({listing(fixed.names)}), so nothing sets the "
                    "scale. List some of them in items= (--items)."
                )
            fixed = fixed.select([name for name in fixed.names if name not in unused])
        return replace(self, models=models, fixed=fixed)

    def overruled_models(self) -> list[str]:
        """The fixed items for which a dict of models names another model than their bank's."""
        named = self.models if isinstance(self.models, Mapping) else {}
        return [
            f"{item.name} ({model_name(item.model)})"
            for item in self.fixed or ()
            if family(named.get(_folded(item.name), item.model)).curves
            is not family(item.model).curves
        ]

    def prior_on(self, item: str, parameter: str, kind: Family) -> Prior | None:
        priors = kind.default_priors if self.priors is None else self.priors
        own = self.item_priors.get(_folded(item), {})
        return prior_on(parameter, own, kind.scaled) or prior_on(parameter, priors, kind.scaled)

    def idle_priors(self, used: set[tuple[str | None, str]]) -> list[str]:
        """Those that no (item, parameter) took up; None stands for any item."""
        taken = {(item and _folded(item), name) for item, name in used}
        idle = [name for name in self.priors or () if (None, name) not in taken]
        pairs = ((item, name) for item, own in self.item_priors.items() for name in own)
        return idle + [
            f"{name} of {self.spellings[item]}" for item, name in pairs if (item, name) not in taken
        ]


def _folded(name: object) -> str:
    return str(name).strip().casefold()


def _require_distinct(by_item: Mapping[Any, Any], what: str) -> None:
    """Names match items whatever their letter case, so two spellings can't say different things."""
    first: dict[str, Any] = {}
    for name, value in by_item.items():
        if by_item[other := first.setdefault(_folded(name), name)] != value:
            raise InputError(
                f"{what} has both '{other}' and '{name}', which differ only in letter case or "
                "spaces. Keep one, or rename one of the items."
            )


def _positive(name: str, value: Any) -> float:
    if not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise InputError(f"{name} must be a positive number, not {value!r}.")
    return float(value)


def _checked_priors(priors: Any) -> dict[str, Prior]:
    example = 'as in {"c": jp.LogitNormal(-1.4, 0.5)}'
    if not isinstance(priors, Mapping):
        raise InputError(f"priors must be a dict by parameter name, {example}.")
    for name, prior in priors.items():
        if not isinstance(prior, Prior):
            raise InputError(
                f"The prior on '{name}' must be a jp.Normal, LogNormal, LogitNormal or Beta, "
                f"{example}; got {prior!r}."
            )
        for part, value in prior._asdict().items():
            if part != "mean":
                _positive(f"The {part} of the prior on '{name}'", value)
            elif not isinstance(value, Real) or not math.isfinite(value):
                raise InputError(f"The mean of the prior on '{name}' must be a finite number.")
    return {name: type(prior)(*map(float, prior)) for name, prior in priors.items()}
