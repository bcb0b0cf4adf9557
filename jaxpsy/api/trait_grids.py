"""Nodes for several traits, chosen from the bank alone, and the limit on a grid's size."""

import math
from typing import NamedTuple

import numpy as np

from jaxpsy.api.bank.bank import Bank
from jaxpsy.api.grids import MOST_NODES, node_count
from jaxpsy.core import irt
from jaxpsy.core.irt.traits.kernels import extreme_derivatives
from jaxpsy.core.irt.traits.likelihood import Structure
from jaxpsy.core.population import Population
from jaxpsy.errors import InputError

MOST_BYTES = 2**30
_PROBES = 256
_SPACING_IN_SDS = 1.2
_SPACING_IN_LOGITS = 1.4
# A posterior is cut off where its log density has fallen by this much.
_TAIL = 12.5


class Extent(NamedTuple):
    """For each trait in standard units, how far a posterior can reach, and what resolves it."""

    reach: np.ndarray
    spacing: np.ndarray

    @property
    def needed(self) -> int:
        return node_count(float(np.max(2 * self.reach / self.spacing)) + 1)

    def nodes(self, count: int | None = None) -> np.ndarray:
        return self.reach[:, None] * np.linspace(-1, 1, count or self.needed)


def structure_of(bank: Bank) -> Structure:
    dimensions = tuple(bank.traits.index(item.dimension) for item in bank)
    return Structure(tuple(item.categories for item in bank), dimensions, len(bank.traits))


def extent(items: irt.Items, population: Population, structure: Structure) -> Extent:
    """Probe the items, looking wider and closer until nothing can have been missed."""
    members = np.arange(structure.traits)[:, None] == structure.dimensions
    correlation = np.asarray(population.correlation)
    span, count = 10.0, _PROBES
    while True:
        z = np.linspace(-span, span, count)
        probed = [
            extreme_derivatives(items, population, part, structure)
            for part in z.reshape(-1, _PROBES)
        ]
        falls, rises, bends = np.nan_to_num(np.concatenate(probed, axis=-1))
        # Other traits' items pull on a trait too, in proportion to the correlation.
        pulls = abs(correlation) @ (members @ np.maximum(rises, -falls[:, ::-1]).clip(0))
        reach = np.array([_reach(z, pull - z) for pull in pulls])
        # A logistic curve's highest curvature is a² / 4.
        slope = np.maximum(2 * np.sqrt((members * bends.max(axis=1)).max(axis=1)), 1)
        contained = reach.max() < span
        if (contained and slope.max() * (z[1] - z[0]) <= 1) or count >= MOST_NODES:
            precision = (members @ bends).max(axis=1) + np.linalg.inv(correlation).diagonal()
            spacing = np.minimum(_SPACING_IN_SDS / np.sqrt(precision), _SPACING_IN_LOGITS / slope)
            return Extent(reach, spacing)
        span, count = span if contained else 2 * span, 2 * count


def _reach(z: np.ndarray, highest_slopes: np.ndarray) -> float:
    height = np.cumsum(highest_slopes) * (z[1] - z[0])
    return float(z[np.flatnonzero(height >= height.max() - _TAIL)[-1]])


def require_room(rule: str, count: int, axes: int, numbers_a_node: int) -> None:
    """Refuse a rule of count ** axes nodes that would take more than `MOST_BYTES`."""
    nodes = count**axes
    if (size := 8 * nodes * numbers_a_node) > MOST_BYTES:
        power = f"{count}^{axes} = " if axes > 1 else ""
        raise InputError(
            f"The {rule} rule needs a grid of {power}{_spelt(nodes)} nodes here, about "
            f"{_spelt(math.ceil(size // 2**20 / 1024))} GB, and the limit is "
            f'{MOST_BYTES / 2**30:g} GB. Use integration="ep" (--integration ep), which needs '
            "no such grid, or fewer nodes."
        )


def _spelt(number: int) -> str:
    return f"{number:,}" if number < 10**15 else f"{number:.2e}"
