"""The sum over one specific trait, made once for all the people who answered its items alike.

A pattern's likelihood is the product of those of its two halves, and halves are fewer still. The
sums for all pairs of them are then one matrix product at each node of the general trait.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy import ndarray

from jaxpsy.core.irt.people import Chunk, is_sparse
from jaxpsy.core.latent.posteriors import NO_WEIGHT
from jaxpsy.numerics.kernels import bucket, kernel, padded
from jaxpsy.numerics.linear import matmul

ByPattern = Annotated[ndarray, "patterns general"]

# Below a half's highest log-likelihood. Products of smaller numbers would be subnormal, and slow.
_FLOOR = -300.0
# The halves on each side of a block; and the patterns in one, where they are taken whole.
_HALVES, _FEW_WHOLES, _MANY_WHOLES = 32, 64, 256
# A block of halves takes about as long as this many whole patterns.
_COST_OF_HALVES = 128
_FEWEST_COLUMNS, _FEWEST_NODES = 16, 16
_GENERAL_NODES_AT_ONCE = 40


class Block(NamedTuple):
    """Indicators for some first halves and some second ones. Each pair of them is a pattern."""

    first: Annotated[ndarray, "first columns"]
    second: Annotated[ndarray, "second columns"]


class Patterns(NamedTuple):
    """The distinct answers on one axis.

    Attributes:
        people: The first person who gave each.
        places: Where each is among all the blocks' pairs.
    """

    rows: Annotated[ndarray, "patterns columns"]
    people: Annotated[ndarray, "patterns"]
    of_person: Annotated[ndarray, "people"]
    blocks: list[Block]
    places: Annotated[ndarray, "patterns"]

    @classmethod
    def of(cls, answers: Any, items: Annotated[ndarray, "columns"]) -> Patterns:
        """From indicators, and the item of each column."""
        answers = answers.toarray() if is_sparse(answers) else answers
        people, of_person = _distinct(answers)
        rows = answers[people]
        columns = bucket(len(items), _FEWEST_COLUMNS, 2)
        wide_rows = padded(rows, len(rows), columns)
        early = padded(items <= np.median(items), columns)
        if len(rows) > _COST_OF_HALVES:
            blocks, places = _in_halves(wide_rows, early)
            if _COST_OF_HALVES * len(blocks) < len(rows):
                return cls(rows, people, of_person, blocks, places)
        return cls(rows, people, of_person, _whole(wide_rows), np.arange(len(rows)))

    def added(self, values: Annotated[ndarray, "people general"]) -> ByPattern:
        """The sum over each pattern's people."""
        from scipy.sparse import csc_array

        count = len(values)
        return csc_array((np.ones(count), self.of_person, np.arange(count + 1))) @ values


def patterns_by_axis(chunk: Chunk) -> list[Patterns]:
    answers = chunk.layout.indicators(chunk.people.responses, bool)
    return [Patterns.of(*axis) for axis in zip(answers, chunk.layout.items, strict=True)]


class Nodes(NamedTuple):
    """An axis's table at some of the general trait's nodes, in the kernels' shape."""

    odds: Annotated[Any, "columns general specific"]
    base: Annotated[Any, "general specific"]


class Specific:
    """One specific trait's sums, given each node of the general trait.

    Args:
        patterns: Of the answers to its items.
        odds: Their table.
        base: What all patterns have, with the specific trait's log weights.

    Attributes:
        log_evidence: Each pattern's log-likelihood, with the specific trait summed out.
    """

    def __init__(
        self,
        patterns: Patterns,
        odds: Annotated[ndarray, "columns nodes"],
        base: Annotated[ndarray, "general specific"],
    ) -> None:
        self.patterns = patterns
        self._odds = odds
        self._base = base
        self._tiles = list(self._in_tiles())
        sums = [[_log_evidence(tile, block) for tile in self._tiles] for block in patterns.blocks]
        every_pair = np.block(jax.device_get(sums))
        self._pairs_shape = every_pair.shape
        self.log_evidence: ByPattern = every_pair[patterns.places, : len(base)]

    def counts(self, people: ByPattern) -> tuple[ndarray, ndarray]:
        """The gradient in the odds and in the base, from that in the log evidence."""
        general, specific = self._base.shape
        blocks = self.patterns.blocks
        of_pairs = np.zeros(self._pairs_shape)
        of_pairs[self.patterns.places, :general] = people
        odds, base = [], []
        for tile, of_tile in zip(self._tiles, np.hsplit(of_pairs, len(self._tiles)), strict=True):
            pairs = zip(blocks, np.vsplit(of_tile, len(blocks)), strict=True)
            gradients = [_gradient(tile, block, weights) for block, weights in pairs]
            odds.append(sum(np.asarray(gradient.odds) for gradient in gradients))
            base.append(sum(np.asarray(gradient.base) for gradient in gradients))
        in_odds = np.hstack(odds)[: len(self._odds), :general, :specific]
        return in_odds.reshape(self._odds.shape), np.vstack(base)[:general, :specific].ravel()

    def posteriors(
        self, most: int
    ) -> Iterator[tuple[slice, Annotated[ndarray, "patterns general specific"]]]:
        """For so many patterns at a time, the trait's posterior given the general one."""
        for start in range(0, len(self.log_evidence), most):
            some = slice(start, start + most)
            products = self.patterns.rows[some] @ self._odds
            log_joint = products.reshape(-1, *self._base.shape) + self._base
            yield some, np.exp(np.maximum(log_joint - self.log_evidence[some, :, None], _FLOOR))

    def _in_tiles(self) -> Iterator[Nodes]:
        columns = self.patterns.blocks[0].first.shape[1]
        shape = _GENERAL_NODES_AT_ONCE, bucket(self._base.shape[1], _FEWEST_NODES, 2)
        odds = self._odds.reshape(-1, *self._base.shape)
        for start in range(0, len(self._base), _GENERAL_NODES_AT_ONCE):
            some = slice(start, start + _GENERAL_NODES_AT_ONCE)
            yield Nodes(
                padded(odds[:, some], columns, *shape),
                padded(self._base[some], *shape, fill=NO_WEIGHT),
            )


@kernel
def _log_evidence(nodes: Nodes, block: Block) -> Annotated[Array, "pairs general"]:
    def likelihoods(halves: ndarray, shared: Array | float) -> tuple[Array, Array]:
        odds = nodes.odds.reshape(len(nodes.odds), -1)
        logs = matmul(jnp.asarray(halves, odds.dtype), odds) + shared
        highest = jax.lax.stop_gradient(logs.max(axis=1, keepdims=True))
        scaled = jnp.exp(jnp.maximum(logs - highest, _FLOOR))
        return scaled.reshape(-1, *nodes.base.shape), highest

    first, first_scale = likelihoods(block.first, nodes.base.ravel())
    if len(block.second) == 1:  # the patterns are whole
        return jnp.log(first.sum(axis=2)) + first_scale
    second, second_scale = likelihoods(block.second, 0.0)
    sums = jnp.einsum("fgq,sgq->fsg", first, second, precision="highest")
    return (jnp.log(sums) + first_scale[:, None] + second_scale).reshape(-1, len(nodes.base))


@kernel
def _gradient(nodes: Nodes, block: Block, people: Annotated[Array, "pairs general"]) -> Nodes:
    return jax.grad(lambda nodes: jnp.sum(people * _log_evidence(nodes, block)))(nodes)


def _whole(rows: Annotated[ndarray, "patterns columns"]) -> list[Block]:
    size = _FEW_WHOLES if len(rows) < _MANY_WHOLES else _MANY_WHOLES
    nothing = np.zeros_like(rows[:1])
    return [Block(padded(rows[at : at + size], size), nothing) for at in range(0, len(rows), size)]


def _in_halves(
    rows: Annotated[ndarray, "patterns columns"], early: Annotated[ndarray, "columns"]
) -> tuple[list[Block], Annotated[ndarray, "patterns"]]:
    """The blocks that hold these patterns, and their places. `early` columns are the first half."""

    def sides(halves: ndarray) -> tuple[list[ndarray], ndarray, ndarray]:
        """The distinct halves in lots, each pattern's lot, and its place in that."""
        distinct, of_pattern = _distinct(halves)
        starts = range(0, len(distinct), _HALVES)
        lots = [padded(halves[distinct[at : at + _HALVES]], _HALVES) for at in starts]
        return lots, *np.divmod(of_pattern, _HALVES)

    firsts, first_lot, first_place = sides(rows & early)
    seconds, second_lot, second_place = sides(rows & ~early)
    used, block = np.unique(first_lot * len(seconds) + second_lot, return_inverse=True)
    blocks = [Block(firsts[pair // len(seconds)], seconds[pair % len(seconds)]) for pair in used]
    return blocks, (block * _HALVES + first_place) * _HALVES + second_place


def _distinct(rows: Annotated[ndarray, "people bits"]) -> tuple[ndarray, ndarray]:
    """Where each distinct row first stands, and which of them each row is."""
    size = bucket(-(-rows.shape[1] // 8))
    bits = np.zeros((len(rows), 8 * size), bool)
    bits[:, : rows.shape[1]] = rows
    codes = np.packbits(bits.ravel()).view(f"u{size}" if size <= 8 else f"V{size}")
    return np.unique(codes, return_index=True, return_inverse=True)[1:]
