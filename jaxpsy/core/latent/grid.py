"""An even grid that all people share, which follows the range and the width of their posteriors.

On an even grid of spacing h, the error for a normal posterior falls like exp(−2π²sd²/h²). So the
grid must reach past every posterior, and be about as fine as the narrowest. With several traits it
fills an ellipsoid, turned so that the posteriors lie along its axes.

What works on a survey follows its arrays' library: it is NumPy on the host, and JAX under `jit`.
"""

import itertools
import math
from typing import Annotated, Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpsy.core.latent.integrand import Nodes
from jaxpsy.core.latent.posteriors import NO_WEIGHT
from jaxpsy.numerics.linear import matmul

MOST_TRAITS = 3
MOST_MOVES = 40
_FIRST_REACH = 7.0
_MARGIN = 1.1
_RIM = 0.04  # the outer part of the radius, or one cell, that should hold next to nobody
_SOMEBODY = 0.02
_HOPELESS = 1e-3  # a mean error in the log evidence
# A coarse grid moves if its region would shrink by the first factor, and any grid by the second.
_SETTLED = 1.2
_WASTEFUL = 2.5


class Tolerances(NamedTuple):
    """What a grid may lose. Several traits get less care, since each digit costs more.

    Attributes:
        tail: The number of people, summed over posteriors, that a new region may leave out.
        rim: The number on its rim at which it is placed anew.
        aliasing: The mean error in a person's log evidence at which it is too coarse.
    """

    tail: float
    rim: float
    aliasing: float


def tolerances(traits: int) -> Tolerances:
    return Tolerances(1e-6, 2e-4, 1e-6) if traits == 1 else Tolerances(1e-4, 3e-3, 2e-5)


class Lattice(NamedTuple):
    """Evenly spaced points in the unit ball, and then padding.

    Attributes:
        spacing: On each axis.
        signs: For each way to take every other point, +1 on one half and −1 on the other.
        rim: 1 for the outermost points.
        log_volumes: Of each point's cell.
    """

    points: Annotated[Any, "nodes traits"]
    spacing: Annotated[Any, "traits"]
    signs: Annotated[Any, "nodes halvings"]
    rim: Annotated[Any, "nodes"]
    log_volumes: Annotated[Any, "nodes"]


def lattice(spacing: np.ndarray, size: int | None = None) -> Lattice:
    """The lattice of this spacing, padded to `size` points."""
    lines = [np.arange(-math.ceil(1 / step), math.ceil(1 / step) + 1) for step in spacing]
    index = np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1).reshape(-1, len(spacing))
    # A quarter of a cell off centre, a posterior at the centre has no error, and yet shows in the
    # survey if it is too narrow. At half a cell its two halves would always balance.
    points = (index + 0.25) * spacing
    inside = np.linalg.norm(points, axis=1) <= 1
    index = index[inside]
    points = points[inside]
    outward = abs(points)[:, None] + np.diag(spacing)
    rim = (np.linalg.norm(outward, axis=2) > 1).any(axis=1)
    rim |= np.linalg.norm(points, axis=1) > 1 - _RIM
    signs = (-1.0) ** (index @ halvings(len(spacing)).T)
    spare = 0 if size is None else size - len(points)
    log_volumes = np.append(np.full(len(points), np.log(spacing).sum()), np.full(spare, NO_WEIGHT))
    points, signs = (np.pad(part, ((0, spare), (0, 0))) for part in (points, signs))
    return Lattice(points, spacing, signs, np.pad(rim * 1.0, (0, spare)), log_volumes)


def halvings(traits: int) -> Annotated[np.ndarray, "halvings traits"]:
    """Each set of axes along which the signs may alternate."""
    return np.array(list(itertools.product((0, 1), repeat=traits))[1:])


class Survey(NamedTuple):
    """Sums over people's posteriors, in the lattice's own units.

    Attributes:
        mass: The people at each node.
        between: The sum of the squares and products of their means.
        imbalance: The sum of the fourth power of the difference between two halves of the nodes.
            For a normal posterior, an eighth of that power is the error of the whole grid.
    """

    mass: Annotated[Any, "nodes"]
    between: Annotated[Any, "traits traits"]
    imbalance: Annotated[Any, "halvings"]


class Grid(NamedTuple):
    """A lattice, moved to `centre` and stretched so that the columns of `axes` are its radii."""

    lattice: Lattice
    centre: Annotated[Any, "traits"]
    axes: Annotated[Any, "traits traits"]
    log_determinant: Any

    @classmethod
    def first(cls, lattice: Lattice) -> "Grid":
        """For traits that are about standard normal."""
        traits = len(lattice.spacing)
        dtype = lattice.points.dtype
        axes = _FIRST_REACH * np.eye(traits, dtype=dtype)
        log_determinant = np.array(traits * math.log(_FIRST_REACH), dtype)
        return cls(lattice, np.zeros(traits, dtype), axes, log_determinant)

    @property
    def size(self) -> int:
        return len(self.lattice.points)

    @property
    def shared(self) -> bool:
        return True

    def nodes(self, log_density: object = None, row: object = None) -> Nodes:
        points = self.centre + matmul(self.lattice.points, self.axes.T)
        return Nodes(points, self.lattice.log_volumes + self.log_determinant)

    def survey(self, posterior: Annotated[Array, "people classes nodes"], present: Array) -> Survey:
        traits = len(self.centre)
        features = jnp.hstack([self.lattice.points, self.lattice.signs])
        marginal = jnp.where(present[:, None], posterior.sum(axis=1), 0)
        expected = matmul(marginal, features)
        means = expected[:, :traits]
        imbalance = (expected[:, traits:] ** 4).sum(axis=0)
        # On a CPU, this product is several times quicker than a sum down the columns.
        mass = matmul(present.astype(marginal.dtype), marginal)
        return Survey(mass, matmul(means.T, means), imbalance)

    def contains(self, survey: Survey) -> Any:
        """Whether no posterior reaches the rim."""
        return (survey.mass * self.lattice.rim).sum() <= tolerances(len(self.centre)).rim

    def strain(self, survey: Survey) -> Any:
        """The mean error that the spacing causes, as a multiple of what is tolerated."""
        aliasing = survey.imbalance.sum() / 8 / (survey.mass.sum() + 1e-30)
        return aliasing / tolerances(len(self.centre)).aliasing

    def doubts(self, posterior: Annotated[Array, "people classes nodes"]) -> tuple[Array, Array]:
        """Each person's share on the rim, and the error that the spacing causes them."""
        marginal = posterior.sum(axis=1)
        aliasing = (matmul(marginal, self.lattice.signs) ** 4).sum(axis=1) / 8
        return matmul(marginal, self.lattice.rim), aliasing

    def suits(self, survey: Survey, when_placed: Survey, care: float = 1) -> Any:
        """Whether it still does nearly as well as it did when it was placed."""
        strain = self.strain(survey)
        fine = (care * strain <= 1) | (strain <= 4 * self.strain(when_placed))
        return fine & (self.contains(survey) | ~self.contains(when_placed))

    def fails(self, survey: Survey, before: Survey) -> Any:
        """Whether it is so much too coarse that a solver would climb its errors."""
        strain = self.strain(survey)
        hopeless = _HOPELESS / tolerances(len(self.centre)).aliasing
        return (strain > hopeless) & (strain > 4 * self.strain(before))

    def wants_to_move(self, survey: Survey, move: "Move", care: float = 1) -> Any:
        """Whether another region would serve better with the same number of nodes."""
        coarse = (care * self.strain(survey) > 1) & (move.narrowing > _SETTLED)
        return ~self.contains(survey) | coarse | (move.narrowing > _WASTEFUL)

    def moved(self, survey: Survey) -> "Move":
        """Onto the posteriors; or, where they run off the rim, further out."""
        xp = survey.mass.__array_namespace__()
        points = self.lattice.points
        spacing = self.lattice.spacing
        people = survey.mass.sum() + 1e-30
        mean = survey.mass @ points / people
        centred = points - mean
        total = (centred.T * survey.mass) @ centred / people
        within = total + xp.outer(mean, mean) - survey.between / people
        # A posterior that sits on one node may be anywhere in its cell.
        blur = xp.diag(spacing**2) / 12
        root = xp.linalg.cholesky(total + blur)
        whiten = xp.linalg.inv(root)
        variances, turn = xp.linalg.eigh(whiten @ (within + blur) @ whiten.T)

        distances = xp.linalg.norm(centred @ whiten.T, axis=1)
        order = xp.argsort(-distances)
        inside = xp.cumsum(survey.mass[order]) > tolerances(len(mean)).tail
        reach = distances[order][xp.argmax(inside)]
        cell = xp.linalg.norm(whiten * spacing, axis=0).max()
        reach = xp.maximum(_MARGIN * reach, reach + 1.5 * cell)

        on_rim = survey.mass @ self.lattice.rim
        escaped = on_rim > _SOMEBODY
        growth = xp.where(on_rim > people / 2, 4, 2) * xp.eye(len(mean), dtype=mean.dtype)
        reach = xp.where(self.contains(survey), reach, 1.15 * reach)
        change = xp.where(escaped, growth, reach * root @ turn).astype(mean.dtype)
        axes = self.axes @ change
        grid = Grid(self.lattice, self.centre + self.axes @ mean, axes, xp.linalg.slogdet(axes)[1])
        narrowing = 1 / xp.linalg.svd(change, compute_uv=False).min()
        return Move(grid, xp.sqrt(abs(variances)) / reach, within, narrowing)


class Move(NamedTuple):
    """Where a grid goes next.

    Attributes:
        widths: The posteriors' mean standard deviation along each new axis, as a share of it.
        within: Their mean covariance, in the old lattice's units.
        narrowing: By how much the region shrinks in the direction in which it shrinks most.
    """

    grid: Grid
    widths: Annotated[Any, "traits"]
    within: Annotated[Any, "traits traits"]
    narrowing: Any


def spacing_for(grid: Grid, survey: Survey, move: Move, strain: float) -> np.ndarray:
    """The spacing at which the moved grid would have this strain. It works on the host."""
    traits = len(grid.centre)

    def sd_in_cells(imbalance: np.ndarray | float) -> np.ndarray:
        """That of a normal posterior whose imbalance is this."""
        return np.sqrt(2 * np.log(2 / np.asarray(imbalance) ** 0.25)) / np.pi

    # The sharpest posteriors set the spacing, and show in the imbalance unless all are resolved.
    imbalance = survey.imbalance / survey.mass.sum()
    variances = move.within.diagonal() / grid.lattice.spacing**2 + 1 / 12
    shares = sd_in_cells(imbalance.clip(1e-30)) / np.sqrt(halvings(traits) @ variances)
    sharpest = shares[imbalance > 1e-9].min(initial=1)
    return move.widths * sharpest / sd_in_cells(8 * strain * tolerances(traits).aliasing / traits)


def count_at(spacing: np.ndarray) -> float:
    """About how many points the lattice of this spacing has."""
    half = len(spacing) / 2
    return math.pi**half / math.gamma(half + 1) / spacing.prod()


def filling(spacing: np.ndarray, size: int) -> Lattice:
    """The finest lattice of `size` points whose spacings have these proportions."""
    spacing = spacing * (count_at(spacing) / size) ** (1 / len(spacing))
    while len(lattice(spacing).points) > size:
        spacing = 1.004 * spacing
    return lattice(spacing, size)


class ClassesOnly(NamedTuple):
    """The rule of a model without traits: one node, which stands for nothing."""

    log_volumes: Annotated[Any, "1"]

    @property
    def size(self) -> int:
        return 1

    @property
    def shared(self) -> bool:
        return True

    def nodes(self, log_density: object = None, row: object = None) -> Nodes:
        return Nodes(jnp.zeros((1, 0), self.log_volumes.dtype), self.log_volumes)

    def survey(self, posterior: Array, present: Array) -> None:
        """An exact sum needs no watching."""
