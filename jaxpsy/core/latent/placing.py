"""Nodes placed from the data under `jit`, where their number must be known in advance."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpsy.core.latent import grid, own_points
from jaxpsy.core.latent.grid import ClassesOnly, Grid
from jaxpsy.core.latent.integrand import Integrand, Model, Space, widths
from jaxpsy.numerics.batches import row_count
from jaxpsy.numerics.resident import scanned, scanned_total
from jaxpsy.numerics.solver import PyTree, select

# On each axis, for one, two and three traits.
_USUAL_NODES = (201, 61, 31)
# The nodes cost the same wherever they are, so a grid moves for a small gain in accuracy.
_CARE = 1000
# With more of their posterior on the rim, or a larger error, a person's results are NaN.
_MOST_ON_THE_RIM = 1e-2
_MOST_ALIASING = 1e-2


class Placed(NamedTuple):
    """A rule; and for a grid, its survey where it was placed."""

    rule: Any
    survey: Any


class _GridSearch(NamedTuple):
    latest: Placed
    following: Grid
    done: Array
    moves: Array


class Integral:
    """A model and its data, with a rule of a fixed size. Everything here may be traced.

    The arguments are those of `latent.log_evidence`.
    """

    def __init__(
        self,
        model: Model,
        params: PyTree,
        data: PyTree,
        space: Space,
        nodes: int | None,
        adaptive: bool | None,
    ) -> None:
        data = jax.tree.map(jnp.asarray, data)
        self.people = row_count(data)
        self.rows = data, jnp.arange(self.people)
        self.dtype = jnp.result_type(float, *jax.tree.leaves(params))
        self.integrand = Integrand(model, space)
        self._chose_nodes = nodes is None
        rule = _first_rule(space, nodes, adaptive)
        self._first = jax.tree.map(self._in_dtype, rule)
        theta = jnp.zeros(space.traits, self.dtype)
        person = jax.tree.map(lambda leaf: leaf[0], data)
        example = params, theta, space.class_numbers()[0], person
        self._at_once = self._rows_at_once(example)

    def unplaced(self, params: PyTree) -> Placed:
        """Where placing begins: the first rule, with zeros for its survey."""
        shapes = jax.eval_shape(lambda: self._survey(params, self._first))
        return Placed(self._first, jax.tree.map(jnp.zeros_like, shapes))

    def place(self, params: PyTree, earlier: Placed | None = None) -> Placed:
        """A grid that suits the posteriors at these parameters. Other rules need no placing."""
        if not isinstance(self._first, Grid):
            return Placed(self._first, None)
        earlier = self.unplaced(params) if earlier is None else earlier

        def look(search: _GridSearch) -> _GridSearch:
            tried = search.following
            survey = self._survey(params, tried)
            move = tried.moved(survey)
            done = ~tried.wants_to_move(survey, move, _CARE) | (search.moves >= grid.MOST_MOVES)
            return _GridSearch(Placed(tried, survey), move.grid, done, search.moves + 1)

        start = _GridSearch(earlier, earlier.rule, jnp.bool(False), jnp.int32(0))
        return jax.lax.while_loop(lambda search: ~search.done, look, start).latest

    def total(self, function: Any, rows: PyTree) -> PyTree:
        """The sum of `function(some rows, which of them are people and not padding)`."""
        return scanned_total(function, rows, self._at_once)

    def log_evidence(self, params: PyTree, placed: Placed) -> Array:
        """Each person's; NaN where the nodes miss their posterior."""

        def of_chunk(rows: PyTree) -> Array:
            log_evidence, posterior = self.integrand.integrate(params, placed.rule, *rows)
            return log_evidence + self._nan_if_missed(placed.rule, posterior)

        return scanned(of_chunk, self.rows, self._at_once)

    def posterior(self, params: PyTree, placed: Placed) -> PyTree:
        def of_chunk(rows: PyTree) -> PyTree:
            summary = self.integrand.summarise(params, placed.rule, *rows)
            _, posterior = self.integrand.integrate(params, placed.rule, *rows)
            missed = self._nan_if_missed(placed.rule, posterior)
            return jax.tree.map(lambda part: (part.T + missed).T, summary)

        return scanned(of_chunk, self.rows, self._at_once)

    def _nan_if_missed(self, rule: Any, posterior: Array) -> Array:
        missed = jnp.zeros(len(posterior), bool)
        if isinstance(rule, Grid):
            on_rim, aliasing = rule.doubts(jax.lax.stop_gradient(posterior))
            missed = (on_rim > _MOST_ON_THE_RIM) | (self._chose_nodes & (aliasing > _MOST_ALIASING))
        return select(missed, jnp.nan, jnp.zeros((), posterior.dtype))

    def _survey(self, params: PyTree, rule: Any) -> Any:
        def of_chunk(rows: PyTree, present: Array) -> Any:
            log_evidence, posterior = self.integrand.forgiving().integrate(params, rule, *rows)
            # Someone whose evidence is NaN mustn't move everybody's nodes.
            return rule.survey(posterior, present & jnp.isfinite(log_evidence))

        return self.total(of_chunk, self.rows)

    def _in_dtype(self, leaf: np.ndarray) -> Array:
        return jnp.asarray(leaf, self.dtype if leaf.dtype.kind == "f" else None)

    def _rows_at_once(self, example: tuple[Any, ...]) -> int:
        traced = jax.make_jaxpr(self.integrand.density)(*example)
        if traced.out_avals[0].shape or len(traced.out_avals) > 1:
            shapes = [value.shape for value in traced.out_avals]
            raise ValueError(f"A model must return one number for a person; got {shapes}.")
        first = len(jax.tree.leaves(example[0]))
        inputs = traced.jaxpr.invars
        kept = widths(traced.jaxpr, inputs[first : first + 2], inputs[first + 2 :])
        return kept.rows(self._first, self.integrand.space)


def _first_rule(space: Space, nodes: int | None, adaptive: bool | None) -> Any:
    traits, classes = space
    if not 0 <= traits <= own_points.MOST_TRAITS or classes < 0 or not (traits or classes):
        raise ValueError(
            f"A model needs 1 to {own_points.MOST_TRAITS} traits, some classes, or both; got "
            f"traits={traits} and classes={classes}."
        )
    if not traits:
        if nodes is not None or adaptive is not None:
            raise ValueError("Classes are summed exactly, so they take neither nodes nor adaptive.")
        return ClassesOnly(np.zeros(1))
    if nodes is not None and nodes < 5:
        raise ValueError(f"nodes must be at least 5, or None; got {nodes}.")
    if adaptive or (adaptive is None and traits > grid.MOST_TRAITS):
        return own_points.own_points(traits, nodes or own_points.usual_count(traits))
    if traits > grid.MOST_TRAITS:
        raise ValueError(f"A shared grid serves up to {grid.MOST_TRAITS} traits, not {traits}.")
    return Grid.first(grid.lattice(np.full(traits, 2 / (nodes or _USUAL_NODES[traits - 1]))))
