"""From the arrays that EM ended with to a bank of named items."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxpsy.api.bank.bank import Bank
from jaxpsy.api.bank.groups import COMMON, Groups
from jaxpsy.api.bank.items import Item, entry_labels, loading_name
from jaxpsy.api.calibration.specification import Specification
from jaxpsy.api.calibration.structure import Structure
from jaxpsy.api.responses import Responses
from jaxpsy.core.irt.covariance import Covariance
from jaxpsy.core.irt.histogram import Shaped
from jaxpsy.core.irt.people import Copies
from jaxpsy.core.irt.problem import HELD, Problem
from jaxpsy.core.irt.shares import Weights
from jaxpsy.core.population import Population
from jaxpsy.deferred import pd
from jaxpsy.io.cells import Value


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
    structure: Structure,
    groups: Sequence[Value],
    copies: Copies | None,
    held: Sequence[Item | None],
) -> Bank:
    """Name the estimates, and take D out of the slopes."""
    (values, found), errors = problem.unpack(vector), standard_errors(problem, cov)
    # Held values stay exactly what they were.
    values = np.where(problem.labels == HELD, problem.values, values) / problem.divisors
    specific = np.ones(len(structure.traits) - structure.population_traits)
    if structure.kind == "testlets":  # the loading that its items share is a testlet's deviation
        for trait, entry in structure.testlet_entries(problem.items):
            specific[trait - 1], values[entry], errors[entry] = (
                max(abs(values[entry]), 1e-3),
                1,
                np.nan,
            )
    items = [
        _item(problem, k, values, errors, data, spec, structure, one) for k, one in enumerate(held)
    ]
    populations = [with_specific(one, specific) for one in problem.population.marginals(found)]
    own = len(set(data.items))
    owners = [COMMON] * own + [
        str(groups[at]) for at in ([] if copies is None else copies.group[own:])
    ]
    labels = [
        (owner, *label)
        for owner, item in zip(owners, items, strict=True)
        for label in entry_labels([item])
    ]
    common = _labelled(
        problem, cov, errors, [label[1:] for label in labels[: problem.items.first_entry[own]]]
    )
    grouped = None
    if groups:
        differing: dict[Value, tuple[Item, ...]] = {}
        for k in range(own, len(items)):
            assert copies is not None
            if held[k] is None or items[k] != items[copies.column[k]]:
                group = groups[copies.group[k]]
                differing[group] = (*differing.get(group, ()), items[k])
        grouped = Groups(
            dict(zip(groups, populations, strict=True)),
            differing,
            _labelled(problem, cov, errors, labels) if differing else None,
        )
    histogram = (
        Weights(found.nodes, np.exp(found.log_weights)) if isinstance(found, Shaped) else None
    )
    scale = None if spec.fixed is None else spec.fixed.scale
    return Bank(
        tuple(items[:own]), populations[0], common, groups=grouped, histogram=histogram, scale=scale
    )


def _item(
    problem: Problem,
    k: int,
    values: np.ndarray,
    errors: np.ndarray,
    data: Responses,
    spec: Specification,
    structure: Structure,
    held: Item | None,
) -> Item:
    tiled, name, coding = problem.items, data.items[k], data.codings[k]
    traits, own = (
        [structure.traits[at] for at in tiled.traits[k]],
        slice(*tiled.first_entry[k : k + 2]),
    )
    if held is not None:
        # An answer key may have filled a gap in the fixed bank.
        read_as: dict[str, Any] = {
            "codes": coding.codes,
            "key": coding.key,
            "declared": coding.declared,
        }
        return dataclasses.replace(held, dimension=traits[0], se={}, **read_as)
    names, found = [parameter.name for parameter in tiled.parameters[k]], values[own].tolist()
    loadings = dict(zip(traits, found[len(names) :], strict=False))
    every = [*names, *map(loading_name, loadings)]
    return Item(
        name,
        spec.model_of(name),
        dict(zip(names, found, strict=False)),
        spec.D if tiled.families[k].scaled else 1.0,
        traits[0],
        coding.codes,
        coding.key,
        {entry: se for entry, se in zip(every, errors[own].tolist(), strict=True) if se >= 0},
        declared=coding.declared,
        loadings=loadings,
    )


def with_specific(population: Population, sd: np.ndarray) -> Population:
    if not len(sd):
        return population
    return Population(np.append(population.mean, 0 * sd), sd=np.append(population.sd, sd))


def _labelled(
    problem: Problem, cov: Covariance | None, errors: np.ndarray, labels: Sequence[tuple[str, ...]]
) -> pd.DataFrame | None:
    """The covariance of those among the first entries that have standard errors."""
    if (
        cov is None
        or cov.matrix is None
        or not len(entries := np.flatnonzero(errors[: len(labels)] >= 0))
    ):
        return None
    order = np.argsort(cov.entries)
    rows, divisors = (
        order[np.searchsorted(cov.entries, entries, sorter=order)],
        problem.divisors[entries],
    )
    levels, codes = [], []
    for column in zip(*(labels[entry] for entry in entries.tolist()), strict=True):
        level, code = np.unique(column, return_inverse=True)
        levels.append(level.tolist())
        codes.append(code)
    names = ["group", "item", "parameter"][-len(levels) :]
    index = pd.MultiIndex(levels, codes, names=names, verify_integrity=False)
    return pd.DataFrame(cov.matrix[np.ix_(rows, rows)] / divisors / divisors[:, None], index, index)
