"""A bank, or abilities, restated on the scale A·θ + B."""

import dataclasses
import math
import re
from collections.abc import Iterable, Sequence
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from jaxpsy.api.bank.bank import Bank
from jaxpsy.api.bank.groups import COMMON, Groups
from jaxpsy.api.bank.items import (
    Item,
    family,
    model_name,
    off_the_unit,
    parameter_labels,
    parameter_values,
    scale_factors,
)
from jaxpsy.api.bank.reporting_scale import Scale, after_linking, reported
from jaxpsy.api.linking.delta_method import form_of
from jaxpsy.api.notes import listing
from jaxpsy.api.precision import in_float64
from jaxpsy.api.scoring import Scores
from jaxpsy.api.tables import as_frame
from jaxpsy.core.population import Population
from jaxpsy.errors import InputError


def rescaled_bank(bank: Bank, A: float, B: float, scale: Scale | None = None) -> Bank:
    """The same items and people on the new scale. A and B count as exact.

    Without a reporting `scale`, the bank's own moves with it, and so gives the same scores.
    """
    require_rescalable(bank, "Rescaling a bank")
    cov = _rescaled_cov(bank.parameter_cov, bank.items, parameter_labels(bank), A, B)
    return Bank(
        tuple(_rescaled_item(item, A, B, cov) for item in bank),
        _rescaled_population(bank.population, A, B),
        cov,
        groups=bank.groups and _rescaled_groups(bank.groups, bank.items, A, B),
        histogram=bank.histogram and bank.histogram.rescaled(A, B),
        scale=scale or (bank.scale and after_linking(bank.scale, A, B)),
    )


def _rescaled_population(population: Population, A: float, B: float) -> Population:
    return Population(A * population.mean + B, cov=A**2 * population.cov)


def _rescaled_cov(
    cov: pd.DataFrame | None, items: Sequence[Item], labels: Sequence[Any], A: float, B: float
) -> pd.DataFrame | None:
    """`labels` are those of all the items' parameters, held ones too."""
    if cov is None:
        return None
    rows = pd.MultiIndex.from_tuples(labels).get_indexer(cov.index)
    whole, jacobians = np.zeros((len(labels),) * 2), [_jacobian(item, A, B) for item in items]
    whole[np.ix_(rows, rows)] = cov
    for _ in range(2):
        parts = np.split(whole, np.cumsum([len(own) for own in jacobians[:-1]]))
        whole = np.vstack([own @ part for own, part in zip(jacobians, parts, strict=True)]).T
    return pd.DataFrame(whole[np.ix_(rows, rows)], cov.index, cov.columns)


def _rescaled_groups(groups: Groups, common: Sequence[Item], A: float, B: float) -> Groups:
    owned = [(COMMON, item) for item in common]
    owned += [(str(group), item) for group, own in groups.items.items() for item in own]
    labels = [(owner, item.name, name) for owner, item in owned for name in item.parameters]
    moved = Groups(
        {group: _rescaled_population(one, A, B) for group, one in groups.populations.items()},
        groups.items,
        _rescaled_cov(groups.parameter_cov, [item for _, item in owned], labels, A, B),
    )
    items = {
        group: tuple(_rescaled_item(item, A, B, moved.covariance(group)) for item in own)
        for group, own in groups.items.items()
    }
    return dataclasses.replace(moved, items=items)


def _moved(item: Item, values: np.ndarray, A: float, B: float) -> np.ndarray:
    factors = scale_factors([item])
    return family(item.model).rescale(values * factors, A, B) / factors


def _jacobian(item: Item, A: float, B: float) -> np.ndarray:
    identity = np.eye(len(item.parameters))
    return (_moved(item, identity, A, B) - _moved(item, 0 * identity, A, B)).T


def _rescaled_item(item: Item, A: float, B: float, cov: pd.DataFrame | None) -> Item:
    parameters = dict(
        zip(item.parameters, _moved(item, parameter_values([item]), A, B), strict=True)
    )
    se, rows = {}, dict(zip(parameters, _jacobian(item, A, B), strict=True))
    for name, error in item.se.items():
        row = rows[name]
        if np.count_nonzero(row) == 1:
            se[name] = error * float(abs(row).max())
        elif cov is not None:  # it depends on several parameters, so only their covariance tells
            se[name] = float(np.sqrt(cov.at[(item.name, name), (item.name, name)]))
    model = item.model if math.isclose(A, 1) else off_the_unit(item.model)
    return dataclasses.replace(item, model=model, parameters=parameters, se=se)


@in_float64
def require_rescalable(items: Iterable[Item], purpose: str) -> None:
    """A custom model's parameters are taken by their names, so try whether that suits it."""
    if not (custom := [item for item in items if not family(item.model).scaled]):
        return
    theta, A, B = np.linspace(-4, 4, 33), 1.5, 0.5
    moved = np.concatenate([_moved(item, parameter_values([item]), A, B) for item in custom])
    form = form_of(custom)
    before = form.shares(theta)[0]
    after = dataclasses.replace(form, values=moved).shares(A * theta + B)[0]
    apart = ~np.isclose(before, after, rtol=0, atol=1e-9).all(axis=1)
    changed = form.items.by_item(apart, np.logical_or)
    if names := [f"{item.name} ({model_name(item.model)})" for item in compress(custom, changed)]:
        raise InputError(
            f"{purpose} needs models that depend on ability only through a·(θ − b), with "
            f"parameters named a and b (or b1, b2…), unlike {listing(names)}. Stocking-Lord's "
            "and Haebara's A and B, and equating, work for any model."
        )


def rescaled_scores(scores: Any, A: float, B: float, scale: Scale | None = None) -> Any:
    """Abilities, a `Scores` or its frame on the new scale, with any standard errors."""
    if isinstance(scores, Scores):
        scale = scale or (scores.scale and after_linking(scores.scale, A, B))
        return dataclasses.replace(_moved_scores(scores, A, B), scale=scale)
    if hasattr(scores, "columns"):
        scores = scores if isinstance(scores, pd.DataFrame) else as_frame(scores)
        if not any(re.fullmatch("theta|pv[0-9]+", str(name)) for name in scores):
            raise InputError(f"The scores have no column 'theta', only {listing(scores.columns)}.")
        lines = {name: _line_of(str(name), A, B) for name in scores}
        moved = scores.assign(**{n: _line(scores[n], *line) for n, line in lines.items() if line})
        if scale is None or "theta" not in moved:
            return moved
        theta = moved["theta"].where(moved["status"] == "ok") if "status" in moved else moved.theta
        return moved.assign(**reported(scale, theta.to_numpy(), moved.get("se", np.nan)))
    return _line(scores, A, B)


def _moved_scores(scores: Scores, A: float, B: float) -> Scores:
    """Everything that scores hold of abilities, and will draw."""
    source, error, cov = scores._source, scores.sampling_error, scores._cov
    return dataclasses.replace(
        scores,
        theta=A * scores.theta + B,
        se=A * scores.se,
        sampling_error=None if error is None else A * error,
        _cov=None if cov is None else A**2 * cov,
        _source=source and source._replace(line=(A * source.line[0], A * source.line[1] + B)),
    )


def _line_of(column: str, A: float, B: float) -> tuple[float, float] | None:
    """The slope and intercept that move a column of a table of scores, if any do."""
    if re.fullmatch("theta|pv[0-9]+", column):
        return A, B
    return (A, 0) if column in ("se", "sampling_error") else None


def _line(values: Any, slope: float, intercept: float) -> Any:
    try:
        numbers = values.astype(float) if isinstance(values, pd.Series) else np.array(values, float)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"Scores to transform must be numbers, a jp.Scores or its frame: {error}."
        ) from None
    return slope * numbers + intercept
