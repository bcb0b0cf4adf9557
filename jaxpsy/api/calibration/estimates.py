"""From the arrays that EM ended with to a bank of named items."""

import dataclasses
from collections.abc import Mapping

import numpy as np
import pandas as pd

from jaxpsy.api.bank.bank import Bank
from jaxpsy.api.bank.items import Item, parameter_names
from jaxpsy.api.calibration.fitting import Fit
from jaxpsy.api.calibration.specification import Specification
from jaxpsy.api.calibration.standard_errors import Covariance
from jaxpsy.api.responses import Responses
from jaxpsy.core.irt.custom import Custom
from jaxpsy.core.irt.estimation import Problem
from jaxpsy.core.irt.mixed import parameters_of


def bank_from(
    problem: Problem,
    fit: Fit,
    cov: Covariance | None,
    data: Responses,
    spec: Specification,
    trait_of: Mapping[str, str],
) -> Bank:
    """Name the estimates, take D out of the slopes, and put items in the order of the columns."""
    entries = problem.split(np.arange(len(fit.point.vector)))
    items: dict[int, Item] = {}
    rows: dict[int, list[tuple[str, int, float]]] = {}  # parameter, entry and divisor
    for group, columns, block_entries in zip(
        fit.items.groups, problem.columns, entries, strict=True
    ):
        values = np.column_stack(parameters_of(group))
        D = 1.0 if isinstance(group, Custom) else spec.D
        divisors = np.append(D, np.ones(values.shape[1] - 1))
        for column, estimates, places in zip(
            columns, values / divisors, block_entries, strict=True
        ):
            name, coding = data.items[column], data.codings[column]
            trait = trait_of[name]
            if (held := spec.held(name)) is not None:
                items[column] = dataclasses.replace(held, dimension=trait, se={})
                continue
            model = spec.model_of(name)
            names = parameter_names(model, len(coding.codes))
            parameters = dict(zip(names, estimates, strict=True))
            if model == "Rasch":
                parameters["a"] = 1.0  # exactly, whatever rounding D brought
            se = {}
            if cov is not None:
                found = zip(names, places, divisors, strict=True)
                rows[column] = [row for row in found if cov.estimated[row[1]]]
                se = {p: float(np.sqrt(cov.variances[k]) / d) for p, k, d in rows[column]}
            items[column] = Item(name, model, parameters, D, trait, coding.codes, coding.key, se)
    matrix = None if cov is None else cov.matrix
    frame = None if matrix is None or not rows else _labelled(matrix, rows, data.items)
    return Bank(tuple(items[column] for column in sorted(items)), fit.population, frame)


def _labelled(
    cov: np.ndarray, rows: dict[int, list[tuple[str, int, float]]], names: tuple[str, ...]
) -> pd.DataFrame:
    ordered = [(names[column], *row) for column in sorted(rows) for row in rows[column]]
    items, parameters, entries, divisors = zip(*ordered, strict=True)
    labels = pd.MultiIndex.from_arrays([items, parameters], names=["item", "parameter"])
    matrix = cov[np.ix_(entries, entries)] / np.outer(divisors, divisors)
    return pd.DataFrame(matrix, labels, labels)
