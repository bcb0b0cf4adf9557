"""From coded responses and a specification to the problem that EM solves."""

import dataclasses
from typing import Any

import numpy as np

from jaxpsy.api.bank.items import Model, family, positions_by, to_arrays
from jaxpsy.api.calibration.specification import Specification
from jaxpsy.api.notes import Notes, counted, listing
from jaxpsy.api.responses import Responses
from jaxpsy.api.scale.parts import is_dask
from jaxpsy.core import irt
from jaxpsy.core.irt.estimation import Block, Problem, Role
from jaxpsy.core.population import Population
from jaxpsy.errors import InputError

_ROLES: dict[Model, Role] = {"Rasch": "held slope", "1PL": "common slope"}


def usable_items(
    data: Responses, spec: Specification, notes: Notes
) -> tuple[Responses, dict[str, str]]:
    """The items that can be estimated or are held, and why each of the others is set aside."""
    _check_names(data, spec, notes)
    reasons = {}
    for name, coding in zip(data.items, data.codings, strict=True):
        if spec.held(name) is None and len(coding.codes) < 2:
            reasons[name] = "everyone gave the same answer" if coding.codes else "nobody answered"
    for reason, positions in positions_by(reasons.values()).items():
        names = [list(reasons)[position] for position in positions]
        notes.warn(
            f"Set aside {counted(len(names), 'item')}, since {reason}: {listing(names, 50)}."
        )
    kept = [k for k, name in enumerate(data.items) if name not in reasons]
    if len(kept) < 2 and not any(spec.held(data.items[k]) for k in kept):
        raise InputError(
            f"Calibration needs at least two items whose answers vary, and these responses "
            f"have {len(kept)}."
        )
    if not reasons:
        return data, reasons
    values = data.values[:, kept] if is_dask(data.values) else data.values.take(kept, axis=1)
    return dataclasses.replace(
        data,
        values=values,
        items=tuple(data.items[k] for k in kept),
        codings=tuple(data.codings[k] for k in kept),
        counts=data.counts[kept],
    ), reasons


def _check_names(data: Responses, spec: Specification, notes: Notes) -> None:
    if unknown := spec.models_without_column(data.items):
        notes.warn(f"model= names items that the responses lack: {listing(unknown)}.")
    if spec.fixed is None:
        return
    answered = {name for name, counts in zip(data.items, data.counts, strict=True) if counts.any()}
    if not answered.intersection(spec.fixed.names):
        raise InputError(
            f"The responses have no answers to any fixed item ({listing(spec.fixed.names)}), so "
            f"nothing sets the scale. Their items are {listing(data.items)}."
        )
    if absent := [name for name in spec.fixed.names if name not in data.items]:
        notes.append(f"Fixed items that the responses lack are left out: {listing(absent)}.")


def build_problem(data: Responses, spec: Specification, notes: Notes) -> Problem:
    """Group the items into blocks, with start values."""
    kinds = [
        (spec.model_of(name), len(coding.codes), spec.held(name) is not None)
        for name, coding in zip(data.items, data.codings, strict=True)
    ]
    if spec.fixed is not None:
        population = spec.fixed.population
    else:
        population = Population(sd=1 / spec.D if any(k[0] == "Rasch" for k in kinds) else 1.0)
    blocks, columns = [], positions_by(kinds)
    for (model, categories, held), members in columns.items():
        names = [data.items[member] for member in members]
        if held and spec.fixed is not None:
            blocks.append(Block(to_arrays([spec.fixed[n] for n in names]).groups[0], role="held"))
            continue
        start = _start(model, data.counts[list(members), :categories], names, population, spec.D)
        blocks.append(Block(start, spec.priors_for(model), spec.D, _ROLES.get(model, "free")))
    used = {name for block in blocks for name in block.priors}
    if idle := [name for name in spec.priors or () if name not in used]:
        notes.warn(f"No item estimates {listing(idle)}, so the prior on it has no effect.")
    return Problem(tuple(blocks), population, tuple(columns.values()))


def _start(
    model: Model, counts: np.ndarray, names: list[str], population: Population, D: float
) -> Any:
    if isinstance(model, irt.ItemModel):
        if counts.shape[1] != model.categories:
            raise InputError(
                f"The model {model.name} has {model.categories} categories, but the answers to "
                f"{listing(names)} fall in {counts.shape[1]}."
            )
        return model(**{name: np.full(len(names), float(x)) for name, x in model.start.items()})
    proportions = counts / counts.sum(axis=1, keepdims=True)
    start = family(model).start(proportions).rescale(population.sd[0], population.mean[0])
    return start._replace(a=np.full(len(names), D)) if model == "Rasch" else start
