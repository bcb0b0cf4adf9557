"""Which rows share which random effects: the sparsity of a mixed model, worked out once.

The largest grouping, and each that holds it in turn, form a nested chain. Their blocks of
Henderson's equations are block-diagonal, and stay so as they are eliminated in order. The other
groupings are crossed, and share one dense block.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np

MAX_CROSSED_EFFECTS = 5000
MAX_LINKS = 50_000_000
# A matrix product gets through about this many terms in the time of one scattered addition.
_PRODUCT_SPEED = 100


class TooLargeError(ValueError):
    """The crossed part of a model is past what one dense block can hold."""


class Grouping(NamedTuple):
    """One grouping of the rows, and the covariance of each level's effects.

    Attributes:
        codes: Each row's level, as integers from 0.
        blocks: The sizes of the sets of correlated effects: (1,) for an intercept, (2,) with a
            correlated slope, and (1, 1) with an uncorrelated one.
        shared: Give the effects one variance and no correlation, whatever the blocks.
    """

    codes: Any
    blocks: tuple[int, ...] = (1,)
    shared: bool = False


class Shape(NamedTuple):
    """What is static about a grouping."""

    levels: int
    blocks: tuple[int, ...]
    shared: bool

    @property
    def width(self) -> int:
        return sum(self.blocks)


class Pairs(NamedTuple):
    """Every two links of the same level, and the cell of the dense block that they fill."""

    first: Any
    second: Any
    cell: Any


class Links(NamedTuple):
    """The pairs of a nested level and a crossed effect that share a row, sorted by level."""

    level: Any
    column: Any  # the effect's place in the dense block
    source: Any  # the link that each finer link, or each row's crossed effect, adds to
    pairs: Pairs | None  # None where a dense product is quicker


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Structure:
    """The indices that a mixed model's fit needs. Make one with `mixed_structure`."""

    codes: tuple[Any, ...]
    parents: tuple[Any, ...]  # for each step of the chain, each level's level in the next
    columns: Any  # (rows, crossed effects of a row): their places in the dense block
    links: tuple[Links, ...]  # for each grouping of the chain, if any is crossed
    shapes: tuple[Shape, ...] = field(metadata={"static": True})
    chain: tuple[int, ...] = field(metadata={"static": True})
    crossed: tuple[int, ...] = field(metadata={"static": True})

    @property
    def crossed_size(self) -> int:
        """The side of the dense block."""
        return sum(self.shapes[g].levels * self.shapes[g].width for g in self.crossed)


def mixed_structure(groupings: Sequence[Grouping]) -> Structure:
    """Find how the groupings nest and cross. This needs their values, so call it outside `jit`.

    Raises:
        ValueError: Past `MAX_CROSSED_EFFECTS` or `MAX_LINKS`.
    """
    codes = tuple(np.asarray(grouping.codes, np.int32) for grouping in groupings)
    shapes = tuple(
        Shape(int(code.max()) + 1, tuple(g.blocks), g.shared)
        for g, code in zip(groupings, codes, strict=True)
    )
    chain, parents = max(
        (_chain_from(first, codes, shapes) for first in range(len(codes))),
        key=lambda found: sum(shapes[g].levels * shapes[g].width for g in found[0]),
    )
    return arranged(codes, parents, shapes, chain)


def arranged(
    codes: tuple[np.ndarray, ...],
    parents: tuple[np.ndarray, ...],
    shapes: tuple[Shape, ...],
    chain: tuple[int, ...],
) -> Structure:
    """The structure for a known chain. Shapes may have more levels than the codes use."""
    crossed = tuple(g for g in range(len(codes)) if g not in chain)
    if not crossed:
        return Structure(codes, parents, None, (), shapes, chain, crossed)
    columns, size = _dense_columns([(codes[g], shapes[g]) for g in crossed])
    links: list[Links] = []
    level, column = codes[chain[0]][:, None], columns
    for step, g in enumerate(chain):
        if step:
            level, column = parents[step - 1][links[-1].level], links[-1].column
        links.append(_links(level, column, shapes[g].levels, size))
    return Structure(codes, parents, columns, tuple(links), shapes, chain, crossed)


def _chain_from(
    first: int, codes: Sequence[np.ndarray], shapes: Sequence[Shape]
) -> tuple[tuple[int, ...], tuple[np.ndarray, ...]]:
    """The groupings that hold `first` and each other in turn, and each level's parent."""
    chain, parents = [first], []
    for g in sorted(set(range(len(codes))) - {first}, key=lambda g: -shapes[g].levels):
        inner = codes[chain[-1]]
        parent = np.zeros(shapes[chain[-1]].levels, np.int32)
        parent[inner] = codes[g]
        if np.array_equal(parent[inner], codes[g]):
            chain.append(g)
            parents.append(parent)
    return tuple(chain), tuple(parents)


def _dense_columns(crossed: Sequence[tuple[np.ndarray, Shape]]) -> tuple[np.ndarray, int]:
    columns, size = [], 0
    for code, shape in crossed:
        columns += [size + code * shape.width + effect for effect in range(shape.width)]
        size += shape.levels * shape.width
    if size > MAX_CROSSED_EFFECTS:
        raise TooLargeError(
            f"the model has {size:,} crossed random effects beside its largest nested groupings, "
            f"and the limit is {MAX_CROSSED_EFFECTS:,}"
        )
    return np.column_stack(columns), size


def _links(level: np.ndarray, column: np.ndarray, levels: int, size: int) -> Links:
    keys, source = np.unique(level.astype(np.int64) * size + column, return_inverse=True)
    level, column = (part.astype(np.int32) for part in np.divmod(keys, size))
    # Each link pairs with the later links of its level.
    partners = np.cumsum(np.bincount(level))[level] - np.arange(len(level)) - 1
    count, cells = int(partners.sum()), levels * size
    if min(count, cells) > MAX_LINKS:
        raise TooLargeError(
            f"the crossed groupings are linked in {min(count, cells):,} ways through the nested "
            f"ones, and the limit is {MAX_LINKS:,}"
        )
    dense = cells <= MAX_LINKS and (cells * size < _PRODUCT_SPEED * count or count > MAX_LINKS)
    pairs = None if dense else _pairs(partners, column, size)
    return Links(level, column, source.astype(np.int32), pairs)


def _pairs(partners: np.ndarray, column: np.ndarray, size: int) -> Pairs:
    links = np.arange(len(partners), dtype=np.int32)
    starts = (np.cumsum(partners) - partners).astype(np.int32)
    second = np.arange(partners.sum(), dtype=np.int32) + np.repeat(links + 1 - starts, partners)
    cell = np.repeat(column * size, partners) + column[second]
    # Unsigned indices spare every gather the test for a negative one.
    return Pairs(*(index.view(np.uint32) for index in (np.repeat(links, partners), second, cell)))
