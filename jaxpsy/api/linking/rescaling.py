"""A bank, or abilities, restated on the scale A·θ + B."""

import dataclasses
import math
from collections.abc import Iterable
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from jaxpsy.api.bank.bank import Bank
from jaxpsy.api.bank.curves import evaluate
from jaxpsy.api.bank.items import Item, model_name, to_arrays
from jaxpsy.api.notes import listing
from jaxpsy.api.scoring import Scores
from jaxpsy.api.tables import as_frame
from jaxpsy.core import irt
from jaxpsy.core.linking.moment_methods import is_difficulty
from jaxpsy.core.population import Population
from jaxpsy.errors import InputError


def rescaled_bank(bank: Bank, A: float, B: float) -> Bank:
    """The same items and people on the new scale. A and B count as exact."""
    require_rescalable(bank, "Rescaling a bank")
    population = Population(A * bank.population.mean + B, cov=A**2 * bank.population.cov)
    cov = bank.parameter_cov
    if cov is not None:
        factors = np.array([_factor(parameter, A) for _, parameter in cov.index])
        cov = cov * np.outer(factors, factors)
    return Bank(tuple(_rescaled_item(item, A, B) for item in bank), population, cov)


def _factor(parameter: str, A: float) -> float:
    return 1 / A if parameter == "a" else A if is_difficulty(parameter) else 1.0


def _rescaled_parameters(item: Item, A: float, B: float) -> dict[str, float]:
    return {
        name: _factor(name, A) * value + (B if is_difficulty(name) else 0)
        for name, value in item.parameters.items()
    }


def _rescaled_item(item: Item, A: float, B: float) -> Item:
    parameters = _rescaled_parameters(item, A, B)
    se = {name: _factor(name, A) * value for name, value in item.se.items()}
    model = "1PL" if item.model == "Rasch" and not math.isclose(A, 1) else item.model
    return dataclasses.replace(item, model=model, parameters=parameters, se=se)


def require_rescalable(items: Iterable[Item], purpose: str) -> None:
    """A custom model's parameters are taken by their names, so try whether that suits it."""
    if not (custom := [item for item in items if isinstance(item.model, irt.ItemModel)]):
        return
    theta, A, B = np.linspace(-4, 4, 33), 1.5, 0.5
    moved = np.array([x for item in custom for x in _rescaled_parameters(item, A, B).values()])
    before = evaluate(irt.probabilities, to_arrays(custom), theta)
    after = evaluate(irt.probabilities, to_arrays(custom, moved), A * theta + B)
    changed = ~np.isclose(before, after, rtol=0, atol=1e-9).all(axis=(0, 2))
    if names := [f"{item.name} ({model_name(item.model)})" for item in compress(custom, changed)]:
        raise InputError(
            f"{purpose} needs models that depend on ability only through a·(θ − b), with "
            f"parameters named a and b (or b1, b2…), unlike {listing(names)}. Stocking-Lord's "
            "and Haebara's A and B, and equating, work for any model."
        )


def rescaled_scores(scores: Any, A: float, B: float) -> Any:
    """Abilities, a `Scores` or its frame on the new scale, with any standard errors."""
    if isinstance(scores, Scores):
        return dataclasses.replace(scores, theta=A * scores.theta + B, se=A * scores.se)
    if hasattr(scores, "columns"):
        scores = scores if isinstance(scores, pd.DataFrame) else as_frame(scores)
        if "theta" not in scores:
            raise InputError(f"The scores have no column 'theta', only {listing(scores.columns)}.")
        errors = {"se": _line(scores["se"], A, 0)} if "se" in scores else {}
        return scores.assign(theta=_line(scores["theta"], A, B), **errors)
    return _line(scores, A, B)


def _line(values: Any, slope: float, intercept: float) -> Any:
    try:
        numbers = values.astype(float) if isinstance(values, pd.Series) else np.array(values, float)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"Scores to transform must be numbers, a jp.Scores or its frame: {error}."
        ) from None
    return slope * numbers + intercept
