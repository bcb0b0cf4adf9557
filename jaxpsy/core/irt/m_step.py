"""The M-step: Newton's method on the items, the population's own step, and parameter expansion."""

from collections.abc import Sequence
from functools import reduce
from itertools import compress, pairwise
from typing import Annotated, NamedTuple

import numpy as np
from numpy import ndarray

from jaxpsy.core.irt.item_loss import Setting, natural, prior_expansion, tile_loss
from jaxpsy.core.irt.populations import Moments
from jaxpsy.core.irt.problem import HELD, Problem
from jaxpsy.core.irt.tiles import MANY_TILES, Tile, node_tiles
from jaxpsy.numerics.kernels import bucket, padded
from jaxpsy.numerics.lanes import in_lanes
from jaxpsy.numerics.linear import modified_inverse

_OWN = -2
_MOST_STEPS = 12
_MOST_HALVINGS = 20
_LONGEST_STEP = 2.0
# Newton's error after a step is about the square of that step, so a short one is the last.
_SHORT_STEP = 0.05


class Curvature(NamedTuple):
    """The expected loss of a tile's items, and its derivatives."""

    loss: Annotated[ndarray, "items"]
    penalty: Annotated[ndarray, "items"]
    gradient: Annotated[ndarray, "items entries"]
    hessian: Annotated[ndarray, "items entries entries"]

    @classmethod
    def of(cls, found: ndarray) -> "Curvature":
        """From what `tile_loss` gives."""
        return cls(found[:, -1, -2], found[:, -1, -1], found[:, -1, :-2], found[:, :-1, :-2])


class Task:
    """A tile that has something to estimate, on given nodes.

    Attributes:
        entries: Those of its real items.
        own: Which of them are unknowns by themselves.
        shared: For the tied ones, their number among the shared unknowns; for the rest, −1.
    """

    def __init__(
        self, tile: Tile, setting: Setting, points: ndarray, roles: ndarray, priors: ndarray
    ) -> None:
        self.tile, self.setting, self.points = tile, setting, list(node_tiles(points))
        self.entries = tile.entries[: tile.count]
        self._loss = tile_loss.given(tile.family, tile.width)
        self.own, self.shared = roles[self.entries] == _OWN, roles[self.entries].clip(-1)
        self._none = np.zeros((len(tile.entries), 3, tile.entries.shape[1]))
        # The spare last row says that there is no prior.
        priors = priors[padded(tile.entries.ravel(), bucket(tile.entries.size, 256), fill=-1)]
        self._priors = priors if priors[:, 0].any() else None

    def curvature(self, free: ndarray, counts: ndarray) -> Curvature:
        """At entries and expected counts that each have a spare last row of zeros."""
        return Curvature.of(self.losses(free, counts))

    def losses(self, free: ndarray, counts: ndarray) -> ndarray:
        """What `tile_loss` gives, added up over the tiles of nodes."""
        tile = self.tile
        setting = self.setting
        own = free[tile.entries]
        terms = self._none
        if self._priors is not None:
            values = natural(tile.family, tile.width, own, setting.direct).ravel()
            terms = np.asarray(prior_expansion(self._priors, padded(values, len(self._priors))))
            terms = terms[:, : own.size].reshape(3, *own.shape).swapaxes(0, 1)
        parts = []
        for points, piece in zip(
            self.points, node_tiles(counts[tile.cells], edge=False), strict=True
        ):
            parts.append(self._loss(own, setting, points, piece, terms))
            # The penalties count once.
            setting, terms = setting._replace(walls=self._none[:, 0]), self._none
        return reduce(np.add, (np.asarray(part)[: tile.count] for part in parts))


class _Stack:
    """Tasks of one shape, whose Newton steps are worked out together."""

    def __init__(self, tasks: Sequence[Task]) -> None:
        self._tasks, self._found = tasks, dict[Task, ndarray]()
        self._starts = np.cumsum([0, *(len(task.entries) for task in tasks[:-1])])
        parts = zip(*((task.entries, task.own, task.shared) for task in tasks), strict=True)
        self.entries, self.own, self.shared = map(np.concatenate, parts)
        self.both = self.own[:, None] & self.own[..., None]

    def curvature(
        self, free: ndarray, counts: ndarray, moved: Annotated[ndarray, "items"]
    ) -> Curvature:
        """Tiles in which no item moved keep theirs."""
        stale = list(compress(self._tasks, np.logical_or.reduceat(moved, self._starts)))
        found = in_lanes(lambda task: task.losses(free, counts), stale, len(stale) >= MANY_TILES)
        self._found.update(zip(stale, found, strict=True))
        return Curvature.of(np.concatenate([self._found[task] for task in self._tasks]))


def tasks_for(problem: Problem, labels: ndarray, points: ndarray, axes: ndarray) -> list[Task]:
    """The tiles in which `labels` leave something to estimate."""
    distinct, uses = np.unique(labels[labels != HELD], return_counts=True)
    tied = distinct[uses > 1]
    roles = np.where(np.isin(labels, tied), np.searchsorted(tied, labels), _OWN)
    roles = np.append(np.where(labels == HELD, -1, roles), -1)
    return [
        Task(tile, setting, tile.points(points, axes), roles, problem.prior_numbers)
        for tile, setting in zip(problem.items.tiles, problem.settings, strict=True)
        if (roles[tile.entries] != -1).any()
    ]


class MStep:
    """From expected counts on fixed nodes to the next vector.

    With `expand`, a trait's origin and unit are estimated as if they were free, and then folded
    back into the items. Where held slopes set the unit, it is their common value that moves.
    """

    def __init__(self, problem: Problem, points: ndarray, axes: ndarray, expand: bool) -> None:
        self._problem, self._loose = problem, problem.foldable & expand
        labels, traits = problem.labels.copy(), problem.items.trait[problem.items.owners]
        self._unit_slopes = {}
        for trait in np.flatnonzero(self._loose[2]):
            slopes = (labels == HELD) & (problem.kinds == "slope") & (traits == trait)
            labels[slopes], self._unit_slopes[trait] = labels.max() + 1, slopes.argmax()
        shapes: dict[int, list[Task]] = {}
        for task in tasks_for(problem, labels, points, axes):
            shapes.setdefault(task.entries.shape[1], []).append(task)
        self._stacks = [_Stack(tasks) for tasks in shapes.values()]

    def __call__(self, vector: ndarray, counts: ndarray, moments: Moments) -> tuple[ndarray, float]:
        """The next vector, and the items' penalty at this one."""
        problem, (origin, unit, _) = self._problem, self._loose
        before, entries = problem.split(vector)
        free, counts = np.append(before, 0), np.vstack([counts, 0 * counts[:1]])
        penalty = _minimise(self._stacks, free, counts) if self._stacks else 0.0
        if not (origin.any() or problem.population.estimated.any()):
            return np.append(free[:-1], entries), penalty
        found = problem.population.maximise(entries, moments, self._loose[:2])
        if not origin.any():
            after = np.append(free[:-1], problem.population.pack(found))
            return np.where(problem.unknowns == HELD, vector, after), penalty
        means, _, spread = problem.population.split(entries)
        A = np.where(unit, np.exp(spread[0, : len(unit)]) / found.cov[0].diagonal() ** 0.5, 1)
        for trait, entry in self._unit_slopes.items():
            A[trait] = free[entry] / before[entry]
        B = np.where(origin, means[0] - A * found.means[0], 0)
        after = problem.rescaled(problem.from_free(free[:-1]), found, A, B)
        return np.where(problem.unknowns == HELD, vector, after), penalty


def _minimise(stacks: Sequence[_Stack], free: ndarray, counts: ndarray) -> float:
    """Lower the items' losses by changing `free`, and return their penalty beforehand."""
    # Items with tied entries go together, and each of the others at its own pace.
    joined = np.concatenate([stack.shared.max(axis=1) >= 0 for stack in stacks])
    spans = [slice(*ends) for ends in pairwise(np.cumsum([0, *(len(s.entries) for s in stacks)]))]
    going = np.ones(len(joined), bool)

    def together(values: ndarray, combine: np.ufunc) -> ndarray:
        return np.where(joined, combine.reduce(values[joined], initial=0), values)

    def curvatures(moved: ndarray) -> tuple[list[Curvature], ndarray]:
        found = [
            s.curvature(free, counts, moved[span]) for s, span in zip(stacks, spans, strict=True)
        ]
        return found, np.concatenate([part.loss for part in found])

    here, losses = curvatures(going)
    penalty = sum(found.penalty.sum() for found in here)
    for _ in range(_MOST_STEPS * bool(np.isfinite(losses).all())):
        steps, origin, before = _newton_steps(stacks, here), free.copy(), losses
        sizes = together(np.concatenate([abs(step).max(axis=1) for step in steps]), np.maximum)
        shares = going * _LONGEST_STEP / np.maximum(sizes, _LONGEST_STEP)
        worse = going = going & (sizes >= _SHORT_STEP)
        for left in reversed(range(_MOST_HALVINGS)):
            for stack, step, span in zip(stacks, steps, spans, strict=True):
                free[stack.entries] = origin[stack.entries] + shares[span, None] * step
            if not going.any():
                return penalty
            here, losses = curvatures(worse)
            worse = going & ~(together(losses - before - 1e-12 * abs(before), np.add) <= 0)
            if not worse.any():
                break
            shares = np.where(worse, shares / 2 * (left > 1), shares)
    return penalty


def _newton_steps(stacks: Sequence[_Stack], found: Sequence[Curvature]) -> list[ndarray]:
    """Each item's own block is solved apart, and the shared unknowns by their Schur complement."""
    count = 1 + max(stack.shared.max() for stack in stacks)
    matrix, vector, solved = np.zeros((count + 1, count + 1)), np.zeros(count + 1), []
    for stack, (_, _, gradient, hessian) in zip(stacks, found, strict=True):
        both = stack.both
        gradient, hessian = (np.where(np.isfinite(part), part, 0) for part in (gradient, hessian))
        inverse = modified_inverse(np.where(both, hessian, np.eye(both.shape[1]))) * both
        step, response = (
            -np.vecdot(inverse, gradient[:, None]),
            inverse @ hessian if count else hessian,
        )
        solved.append((step, response))
        if count:
            np.add.at(
                matrix,
                (stack.shared[..., None], stack.shared[:, None]),
                hessian - hessian @ response,
            )
            np.add.at(vector, stack.shared, gradient + np.vecdot(hessian, step[:, None]))
    if not count:
        return [step for step, _ in solved]
    shared = np.append(-modified_inverse(matrix[:-1, :-1]) @ vector[:-1], 0)
    return [
        step + shared[stack.shared] - np.vecdot(response, shared[stack.shared][:, None])
        for stack, (step, response) in zip(stacks, solved, strict=True)
    ]
