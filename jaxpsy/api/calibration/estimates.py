"""From the arrays that EM ended with to a bank of named items."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np

from jaxpsy.api.bank.bank import Bank
from jaxpsy.api.bank.items import Item
from jaxpsy.api.calibration.specification import Specification
from jaxpsy.api.responses import Responses
from jaxpsy.core.irt.covariance import Covariance
from jaxpsy.core.irt.problem import HELD, Problem
from jaxpsy.deferred import pd


def standard_errors(problem: Problem, cov: Covariance | None) -> np.ndarray:
    """One for each entry of the vector, with D taken out; NaN where there is none."""
    se = np.full(len(problem.unknowns), np.nan)
    if cov is not None:
        se[cov.entries] = np.sqrt(cov.variances)
        se[: len(problem.divisors)] /= problem.divisors
    return se


def bank_from(
    problem: Problem,
    vector: np.ndarray,
    cov: Covariance | None,
    data: Responses,
    spec: Specification,
    traits: Sequence[str],
) -> Bank:
    """Name the estimates, and take D out of the slopes."""
    (values, normals), tiled = problem.unpack(vector), problem.items
    # Held values stay exactly what they were.
    values = (np.where(problem.labels == HELD, problem.values, values) / problem.divisors).tolist()
    errors, items, labels = standard_errors(problem, cov).tolist(), [], []
    for k, (name, coding) in enumerate(zip(data.items, data.codings, strict=True)):
        own = dict(
            enumerate((parameter.name for parameter in tiled.parameters[k]), tiled.first_entry[k])
        )
        labels += [(name, parameter) for parameter in own.values()]
        trait = traits[tiled.trait[k]]
        if (held := spec.held(name)) is not None:
            items.append(dataclasses.replace(held, dimension=trait, se={}))
            continue
        parameters = {parameter: values[entry] for entry, parameter in own.items()}
        se = {parameter: errors[entry] for entry, parameter in own.items() if errors[entry] >= 0}
        D = spec.D if tiled.families[k].scaled else 1.0
        model, codes, key = spec.model_of(name), coding.codes, coding.key
        items.append(
            Item(name, model, parameters, D, trait, codes, key, se, declared=coding.declared)
        )
    population = problem.population.marginals(normals)[0]
    return Bank(tuple(items), population, _labelled(problem, cov, labels))


def _labelled(
    problem: Problem, cov: Covariance | None, labels: list[tuple[str, str]]
) -> pd.DataFrame | None:
    if cov is None or cov.matrix is None or not (count := np.sum(cov.entries < len(labels))):
        return None
    rows = np.argsort(cov.entries)[:count]
    entries = cov.entries[rows]
    index = pd.MultiIndex.from_tuples(
        [labels[entry] for entry in entries], names=["item", "parameter"]
    )
    divisors = problem.divisors[entries]
    return pd.DataFrame(cov.matrix[np.ix_(rows, rows)] / divisors / divisors[:, None], index, index)


def population_errors(
    problem: Problem, cov: Covariance | None, traits: Sequence[str]
) -> tuple[dict[str, float], pd.DataFrame | None]:
    """The standard errors of the reference group's means and variances, and of its correlations."""
    means, _, spreads = problem.population.split(
        problem.split(standard_errors(problem, cov)).population
    )
    suffixes = [f"_{trait}" for trait in traits] if len(traits) > 1 else [""]
    names = [moment + suffix for moment in ("mean", "variance") for suffix in suffixes]
    found = {
        name: float(se)
        for name, se in zip(names, [*means[0], *spreads[0]], strict=False)
        if se >= 0
    }
    if cov is None or len(traits) == 1:
        return found, None
    below = np.zeros((len(traits),) * 2)
    below[np.tril_indices(len(traits), -1)] = spreads[0, len(traits) :]
    return found, pd.DataFrame(below + below.T, list(traits), list(traits))
