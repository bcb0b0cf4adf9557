"""A model's integral over people in memory, on nodes that follow the estimates."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpsy.api.estimation.model import Density
from jaxpsy.core.latent import grid, passes
from jaxpsy.core.latent.grid import ClassesOnly, Grid
from jaxpsy.core.latent.own_points import OwnPoints, own_points, usual_count
from jaxpsy.core.latent.passes import Chunk, Curvature, Expansion, Units
from jaxpsy.numerics.chunking import added
from jaxpsy.numerics.compiling import LIGHT_OPTIONS, NO_LIBRARY
from jaxpsy.numerics.kernels import bucket
from jaxpsy.numerics.resident import Resident
from jaxpsy.numerics.solver import PyTree

# A shared grid's nodes in all, for one, two and three traits.
_FIRST_NODES = (64, 768, 4096)
_MOST_NODES = (4096, 16384, 49152)
# The sizes of grid to each doubling.
_STEPS_IF_SMALL = (1, 2, 2)
_STEPS_IF_LARGE = (8, 4, 4)
# A new grid aims at this share of the tolerated error, so that it lasts while the estimates move.
_STRAIN = 0.2
# Up to the first number of cells in a pass, compiling is nearly all the time, so it is done with no
# optimisation. Past the second, running costs more than compiling.
_TINY = 2**17
_LARGE = 2**21
_TABLE_COST = 8  # of a cell of the shared table, in a person's cells
_FEW_PARAMETERS = 128
MANY_PEOPLE = 20_000
_THINNING = 6
_MOST_POINTS = 2000
_TURNS = 4
# The errors at which the final check asks for more nodes: in one person's log evidence, and in
# the log-likelihood, of a grid; and the root mean square over people who have their own points.
_GRID_PERSON = 2e-3
_GRID_TOTAL = (5e-4, 2e-3, 4e-3)
_POINTS_PERSON = 0.03


@functools.lru_cache(maxsize=256)
def _compiled(function: Callable[..., Any], density: Density, effort: int) -> Callable[..., Any]:
    options = (LIGHT_OPTIONS | {"xla_backend_optimization_level": 0}, LIGHT_OPTIONS, {})[effort]
    bound = functools.partial(function, density.integrand)
    return jax.jit(bound, compiler_options=NO_LIBRARY | options)


class Accuracy(NamedTuple):
    """The best figure for the log-likelihood, the integral's error, and whether that is small."""

    loglik: float
    error: float
    good: bool


class Sample:
    """People's data and weights, which go to the device once for each size of chunk."""

    def __init__(self, data: PyTree, weights: np.ndarray) -> None:
        self.data = data
        self.weights = weights
        self._size = 0

    def __len__(self) -> int:
        return len(self.weights)

    def resident(self, most: int) -> Resident:
        """Chunks of about `most` people."""
        chunks = -(-len(self) // most)
        size = bucket(-(-len(self) // chunks), steps=16)
        if not size / 1.5 <= self._size <= 1.5 * size:
            self._size = size
            self._resident = Resident(map(self._chunk, range(0, len(self), size)))
        return self._resident

    def _chunk(self, start: int) -> Chunk:
        wanted = np.arange(start, start + self._size, dtype=np.int32)
        row = np.minimum(wanted, len(self) - 1)
        data = jax.tree.map(lambda array: array[row], self.data)
        return Chunk(data, self.weights[row] * (wanted == row), row)


@dataclass(frozen=True)
class Integral:
    """A model, its people, and a rule. Placing the nodes gives a new one.

    Attributes:
        survey: A grid's, where it was placed.
        care: How many times smaller than usual a grid's strain must be.
        order: Of the highest derivative that will be wanted.
    """

    density: Density
    sample: Sample
    rule: Any
    chunks: Resident
    survey: Any = None
    care: float = 1.0
    order: int = 0

    @classmethod
    def of(cls, density: Density, sample: Sample, rule: Any = None, order: int = 0) -> Integral:
        """Yet to be placed, beginning from a given rule or from the usual one."""
        rule = _first_rule(density.space.traits) if rule is None else rule
        return cls(density, sample, rule, _chunks_for(density, sample, rule), order=order)

    def on(self, rule: Any) -> Integral:
        """With another rule, which is yet to be placed."""
        return replace(self, rule=rule, chunks=_chunks_for(self.density, self.sample, rule))

    def thinned(self) -> tuple[Integral, float] | None:
        """On some of many chunks, with those people's share of the weight. It serves for slopes."""
        chunks = self.chunks.chunks
        if not self._large or len(chunks) < 2 * _THINNING or len(self.sample) < MANY_PEOPLE:
            return None
        kept = chunks[1::_THINNING]
        share = sum(np.sum(np.asarray(chunk.weights)) for chunk in kept) / self.sample.weights.sum()
        return (replace(self, chunks=Resident(kept)), share) if share else None

    def slope(self, free: np.ndarray) -> Expansion:
        """One pass for the log-likelihood and its gradient."""
        return self._expansion(free, None, np.False_ if self._one_kernel else None)

    def curvature(self, free: np.ndarray, units: Units | None) -> Curvature:
        """One pass, which differentiates the gradient once for each parameter."""
        # The Hessian feels a grid's spacing far more than the log-likelihood does. A coarse grid
        # of several traits is averaged with its shifted twin, whose error has the other sign.
        coarse = isinstance(self.rule, Grid) and self.density.space.traits > 1
        twins = [self, self._shifted()] if coarse else [self]
        total = added(twin._expansion(free, units, np.True_).curvature for twin in twins)
        return jax.tree.map(lambda part: part / len(twins), total)

    def each(self, function: Callable[..., Any], free: np.ndarray, *more: Any) -> Iterator[Any]:
        """Each chunk's result from one of `passes`, on the host."""
        return map(jax.device_get, self.chunks.each(self._kernel(function), free, self.rule, *more))

    def rows(
        self,
        function: Callable[..., Any],
        free: np.ndarray,
        *more: Any,
        done: Callable[[int], None] | None = None,
    ) -> Any:
        """The results of one of `passes` that has a row for each person."""
        parts = []
        for part in self.each(function, free, *more):
            parts.append(part)
            if done is not None:
                done(len(jax.tree.leaves(part)[0]))
        return jax.tree.map(lambda *pieces: np.concatenate(pieces)[: len(self.sample)], *parts)

    def look(self, free: np.ndarray) -> tuple[np.ndarray, Any]:
        """Each person's log evidence, and the rule's survey."""
        if self._large or self.order == 0:
            parts = self.each(passes.look, free)
        else:
            expanded = self.each(passes.expand, free, None, np.False_ if self._one_kernel else None)
            parts = ((log_evidence, expansion.survey) for expansion, log_evidence in expanded)
        log_evidence, surveys = zip(*parts, strict=True)
        survey = None if surveys[0] is None else added(surveys)
        return np.concatenate(log_evidence)[: len(self.sample)], survey

    def suits(self, survey: Any) -> bool:
        """Whether the nodes still serve the posteriors that were surveyed."""
        return survey is None or bool(self.rule.suits(survey, self.survey, self.care))

    def placed(self, free: np.ndarray) -> Integral:
        """With nodes that suit the posteriors at these parameters, as far as any can."""
        if not isinstance(self.rule, Grid):
            return self
        integral = self
        for _ in range(grid.MOST_MOVES):
            integral = replace(integral, survey=integral._survey(free))
            following = integral._following_rule()
            if following is None:
                return integral
            integral = integral.on(following)
            if isinstance(following, OwnPoints):
                return integral
        return replace(integral, survey=integral._survey(free))

    def accuracy(self, free: np.ndarray) -> Accuracy:
        """Work the log-likelihood out again on other nodes, and see how far it moves."""
        weights = self.sample.weights
        log_evidence, survey = self.look(free)
        if isinstance(self.rule, ClassesOnly):
            return Accuracy(weights @ log_evidence, 0.0, True)
        if isinstance(self.rule, OwnPoints):
            return self._accuracy_of_points(free, log_evidence)
        gaps = (self._shifted().look(free)[0] - log_evidence)[weights > 0] / 2
        error = abs(weights[weights > 0] @ gaps) + survey.mass @ self.rule.lattice.rim / 4
        allowed = _GRID_TOTAL[self.density.space.traits - 1] * max(1, weights.sum() / 10_000)
        good = error <= allowed and abs(gaps).max() <= _GRID_PERSON
        return Accuracy(weights @ log_evidence, float(error), bool(good))

    def finer(self, free: np.ndarray) -> Integral | None:
        """With more nodes, or None if it has as many as it may."""
        traits = self.density.space.traits
        if isinstance(self.rule, OwnPoints):
            rule = own_points(traits, 3 * self.rule.size)
            if not self.rule.size < rule.size <= _MOST_POINTS:
                return None
            return self.on(rule)
        if self.rule.size >= self._most_nodes:
            return None
        size = min(bucket(2 * self.rule.size, steps=2), self._most_nodes)
        rule = self.rule._replace(lattice=grid.filling(self.rule.lattice.spacing, size))
        return replace(self.on(rule), care=4 * self.care).placed(free)

    @property
    def description(self) -> str:
        if isinstance(self.rule, ClassesOnly):
            return "exact"
        if isinstance(self.rule, OwnPoints):
            return f"{self.rule.size:,} points around each person's mode"
        return f"a grid of {self.rule.size:,} nodes"

    @property
    def _cells(self) -> int:
        """About how many numbers a pass works out."""
        widths = self.density.widths
        width = widths.on_shared_nodes if self.rule.shared else widths.on_own_nodes
        nodes = self.rule.size * max(self.density.space.classes, 1)
        return nodes * (len(self.sample) * width + _TABLE_COST * widths.on_own_nodes)

    @property
    def _large(self) -> bool:
        return self._cells > _LARGE

    @property
    def _most_nodes(self) -> int:
        traits = self.density.space.traits
        # Where people share no table, a grid of several traits costs far more than own points.
        cost = 1 if traits == 1 else max(self.density.widths.on_shared_nodes // 4, 1)
        return max(_MOST_NODES[traits - 1] // cost, _FIRST_NODES[traits - 1])

    @property
    def _one_kernel(self) -> bool:
        """Whether the job is so small that compiling its passes apart would be most of its time."""
        small = not self._large and self.density.program.traced.in_avals[0].size <= _FEW_PARAMETERS
        return self.order == 2 and small and self.density.space.traits <= 1 and self.rule.shared

    def _survey(self, free: np.ndarray) -> Any:
        log_evidence, survey = self.look(free)
        return added(self.each(passes.scout, free)) if np.isnan(log_evidence).any() else survey

    def _shifted(self) -> Integral:
        """Half a cell away, the error that a grid's spacing causes changes its sign."""
        shift = self.rule.axes @ self.rule.lattice.spacing / 2
        return replace(self, rule=self.rule._replace(centre=self.rule.centre + shift))

    def _expansion(self, free: np.ndarray, *options: Any) -> Expansion:
        kernel = self._kernel(passes.expand)
        return self.chunks.total(lambda *given: kernel(*given)[0], free, self.rule, *options)

    def _kernel(self, function: Callable[..., Any]) -> Callable[..., Any]:
        return _compiled(function, self.density, (self._cells > _TINY) + self._large)

    def _following_rule(self) -> Grid | OwnPoints | None:
        """The next rule to try, or None if the grid as surveyed is the best to be had."""
        rule = self.rule
        survey = self.survey
        if not survey.mass.any():
            return None
        move = rule.moved(survey)
        if not np.isfinite(move.grid.log_determinant):
            return None
        if not rule.contains(survey):
            return move.grid
        coarse = rule.strain(survey) * self.care > 2 * _STRAIN
        if not coarse and not rule.wants_to_move(survey, move):
            return None
        traits = len(rule.centre)
        if grid.count_at(move.widths) > self._most_nodes:
            # Even the usual posterior is too narrow for any grid, and so is nearly normal.
            return own_points(traits, usual_count(traits))
        spacing = grid.spacing_for(rule, survey, move, _STRAIN / self.care)
        needed = math.ceil(grid.count_at(spacing))
        settled = not rule.wants_to_move(survey, move)
        if settled and rule.size >= self._most_nodes:
            return None
        if needed > self._most_nodes and traits > 1 and self.density.widths.on_shared_nodes > 4:
            return own_points(traits, usual_count(traits))
        fewest = rule.size if coarse or 4 * needed > rule.size else _FIRST_NODES[traits - 1]
        # A region that has stopped shrinking can only be mended by more nodes.
        fewest += bool(coarse and move.narrowing < 1.02)
        # A small job gains more from sharing compiled code than from a size that fits closely.
        steps = (_STEPS_IF_LARGE if self._large else _STEPS_IF_SMALL)[traits - 1]
        size = min(bucket(max(needed, fewest), steps=steps), self._most_nodes)
        return move.grid._replace(lattice=grid.filling(spacing, size))

    def _accuracy_of_points(self, free: np.ndarray, log_evidence: np.ndarray) -> Accuracy:
        # Turning leaves one trait's points as they are, so a few traits' are stretched too.
        stretch = 0.04 * (self.density.space.traits <= grid.MOST_TRAITS)
        turns = [log_evidence]
        for seed in range(1, _TURNS):
            rule = self.rule.stretched(1 + seed * stretch)._replace(seed=np.int32(seed))
            turns.append(self.on(rule).look(free)[0])
        weights = self.sample.weights
        variances = np.var(turns, axis=0, ddof=1)
        # The logarithm of an unbiased estimate is low by half its variance.
        error = np.sqrt(weights**2 @ variances) + weights @ variances / 2
        if stretch:
            error = max(error, np.ptp(np.array(turns) @ weights))
        pooled = np.logaddexp.reduce(turns) - math.log(_TURNS)
        good = np.sqrt(np.average(variances, weights=weights)) <= _POINTS_PERSON
        return Accuracy(weights @ pooled, float(error), bool(good))


def _first_rule(traits: int) -> Any:
    if not traits:
        return ClassesOnly(np.zeros(1))
    if traits > grid.MOST_TRAITS:
        return own_points(traits, usual_count(traits))
    return Grid.first(grid.filling(np.ones(traits), _FIRST_NODES[traits - 1]))


def _chunks_for(density: Density, sample: Sample, rule: Any) -> Resident:
    return sample.resident(density.widths.rows(rule, density.space))
