"""From coded responses and each item's trait to the problem that EM solves."""

import dataclasses
from collections.abc import Iterator, Mapping

import jax
import numpy as np

from jaxpsy.api.bank.bank import Bank
from jaxpsy.api.bank.items import DEFAULT_TRAIT, positions_by
from jaxpsy.api.calibration.setup import build_problem
from jaxpsy.api.calibration.specification import Specification
from jaxpsy.api.notes import Notes, counted
from jaxpsy.api.responses import Responses
from jaxpsy.core.irt.estimation import Block, Problem
from jaxpsy.core.irt.traits.estimation import TraitProblem
from jaxpsy.core.irt.traits.likelihood import Structure
from jaxpsy.core.population import Population
from jaxpsy.errors import InputError


def build_trait_problem(
    data: Responses, spec: Specification, trait_of: Mapping[str, str], notes: Notes
) -> tuple[TraitProblem, tuple[str, ...]]:
    """The problem, and its traits' names in order of first appearance."""
    _check_sizes(data, trait_of)
    traits = tuple(dict.fromkeys(trait_of[name] for name in data.items))
    dimensions = tuple(traits.index(trait_of[name]) for name in data.items)
    structure = Structure(tuple(len(c.codes) for c in data.codings), dimensions, len(traits))
    population = _start(data, spec, structure)
    whole = build_problem(data, _on_one_scale(spec, population), notes)
    blocks, columns = zip(*_with_a_slope_a_trait(whole, dimensions), strict=True)
    items = Problem(blocks, whole.population, columns)
    return TraitProblem(items, population, structure), traits


def _check_sizes(data: Responses, trait_of: Mapping[str, str]) -> None:
    for trait in dict.fromkeys(trait_of.values()):
        names = [name for name in data.items if trait_of[name] == trait]
        if len(names) < 2:
            raise InputError(
                f"The trait '{trait}' has {counted(len(names), 'item')} whose answers vary, and "
                "needs at least two. Add items to it, or leave it out."
            )


def _start(data: Responses, spec: Specification, structure: Structure) -> Population:
    """Uncorrelated traits, each on the scale of its fixed items or else a standard one."""
    mean, sd = np.zeros(structure.traits), np.ones(structure.traits)
    for name, trait in zip(data.items, structure.dimensions, strict=True):
        if spec.model_of(name) == "Rasch":
            sd[trait] = 1 / spec.D
    for name, trait in zip(data.items, structure.dimensions, strict=True):
        if spec.fixed is not None and name in spec.fixed:
            at = spec.fixed.traits.index(spec.fixed[name].dimension)
            mean[trait], sd[trait] = spec.fixed.population.mean[at], spec.fixed.population.sd[at]
    return Population(mean, sd=sd)


def _on_one_scale(spec: Specification, population: Population) -> Specification:
    """The fixed items as a bank of one middling trait, which is all that start values need."""
    if spec.fixed is None:
        return spec
    items = tuple(dataclasses.replace(item, dimension=DEFAULT_TRAIT) for item in spec.fixed)
    middling = Population(population.mean.mean(), sd=population.sd.mean())
    return dataclasses.replace(spec, fixed=Bank(items, middling))


def _with_a_slope_a_trait(
    problem: Problem, dimensions: tuple[int, ...]
) -> Iterator[tuple[Block, tuple[int, ...]]]:
    """Split the 1PL items by trait: with every variance at 1, each trait needs its own slope."""
    for block, columns in zip(problem.blocks, problem.columns, strict=True):
        if block.role != "common slope":
            yield block, columns
            continue
        for rows in positions_by(dimensions[column] for column in columns).values():
            items = jax.tree.map(lambda values, rows=rows: values[list(rows)], block.items)
            yield dataclasses.replace(block, items=items), tuple(columns[row] for row in rows)
