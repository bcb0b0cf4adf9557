"""Scores on one trait, chunk by chunk."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxpsy.api.bank.bank import Bank
from jaxpsy.api.grids import mode_grid, posterior_grid, wide_node_count
from jaxpsy.api.precision import cast
from jaxpsy.api.responses.sparse import Bucket, SparseResponses
from jaxpsy.api.scoring.statuses import NO_ANSWERS, statuses_of
from jaxpsy.core import irt
from jaxpsy.core.irt.likelihood import Layout, Table, tabulate
from jaxpsy.core.irt.scoring import table_eap, table_mode, wide_nodes
from jaxpsy.core.irt.sparse import indicator_numbers, own_test
from jaxpsy.core.population import Population
from jaxpsy.numerics.chunking import chunk_size, map_rows

METHODS = ("EAP", "MAP", "ML", "WLE")

_wide_nodes = jax.jit(wide_nodes, static_argnames="count")


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Search:
    """What shapes a search for modes."""

    nodes: int
    peaks: int


@jax.jit
def _eap(responses: Array, table: Table, nodes: Array, layout: Layout, _: _Search) -> irt.Scores:
    return table_eap(table, responses, nodes, layout)


@jax.jit
def _mode(responses: Array, table: Table, nodes: Array, layout: Layout, how: _Search) -> irt.Scores:
    return table_mode(table, responses, nodes, layout, how.peaks)


@jax.jit
def _wle(responses: Array, items: irt.Mixed, population: Population, how: _Search) -> irt.Scores:
    return irt.wle(items, responses, population, how.nodes)


@jax.jit
def _own_wle(given: Array, answers: Array, items: irt.Mixed, *shared: Any) -> irt.Scores:
    def one(given: Array, answers: Array) -> irt.Scores:
        own, responses = own_test(items, given, answers)
        return jax.tree.map(lambda values: values[0], _wle(responses, own, *shared))

    return jax.vmap(one)(given, answers)


_KERNELS = {"EAP": _eap, "MAP": _mode, "ML": _mode, "WLE": _wle}


class OneTraitScorer:
    """Scores blocks of coded responses. Its nodes depend on the bank alone, so a score does too."""

    def __init__(
        self, bank: Bank, method: str, nodes: int | None = None, dtype: Any = np.float64
    ) -> None:
        self._items, self._population = bank.to_arrays(), bank.population
        self._method, self._count, self._dtype = method, nodes, dtype
        self._categories = tuple(item.categories for item in bank)
        self._log_concave = all(isinstance(i.model, str) and i.model != "3PL" for i in bank)
        self._prepared: dict[tuple[Layout, int | None], tuple[Any, ...]] = {}
        self._grids: dict[int | None, np.ndarray] = {}

    def __call__(
        self, responses: np.ndarray | SparseResponses, done: Callable[[int], None] | None = None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each row's ability, standard error and status code."""
        if isinstance(responses, SparseResponses):
            theta, se = np.empty((2, len(responses)), self._dtype)
            statuses = np.full(len(responses), NO_ANSWERS, np.int8)
            for bucket in responses.buckets():
                rows = bucket.rows
                theta[rows], se[rows], statuses[rows] = self._listed(bucket, done)
        else:
            theta, se, statuses = self._dense(responses, done)
        silent = statuses == NO_ANSWERS
        theta[silent], se[silent] = self._population.mean[0], self._population.sd[0]
        return theta, se, statuses

    def kernel(self, layout: Layout) -> Callable[[Any], irt.Scores]:
        """A pure JAX function from responses in this layout to their scores."""
        kernel, shared = _KERNELS[self._method], self._shared(layout)
        return lambda chunk: kernel(chunk, *shared)

    def _dense(self, responses: np.ndarray, done: Any) -> tuple[np.ndarray, ...]:
        # Far out, where ML looks, the layout without category 0 would lose digits.
        complete = responses.min(initial=0) >= 0 and self._method != "ML"
        layout = Layout(self._categories, bool(complete))
        size = chunk_size(len(responses), max(layout.width, len(self._nodes())))
        kernel, shared = _KERNELS[self._method], self._shared(layout)
        theta, se = map_rows(kernel, [responses], size=size, done=done, shared=shared)
        return theta, se, statuses_of(responses, theta, layout)

    def _listed(self, bucket: Bucket, done: Any) -> tuple[np.ndarray, ...]:
        _, items, answers = bucket
        layout, places = Layout(self._categories, listed=True), items.shape[1]
        most = 1 << (places - 1).bit_length()
        width, kernel = len(self._nodes(most)), _KERNELS[self._method]
        if self._method == "WLE":
            arrays, kernel, width = [items, answers], _own_wle, width * places
        else:
            arrays = [indicator_numbers(layout)[items, answers]]
        size, shared = chunk_size(len(items), width), self._shared(layout, most)
        theta, se = map_rows(kernel, arrays, size=size, done=done, shared=shared)
        # For the status, an answer is only the lowest, the highest, or one between.
        highest = answers == np.array(self._categories, np.int8)[items] - 1
        return theta, se, statuses_of(answers.clip(max=1) + highest, theta, Layout((3,) * places))

    def _nodes(self, most: int | None = None) -> np.ndarray:
        """The nodes for people who gave at most so many answers."""
        if most not in self._grids:
            items, population = self._items, self._population
            if self._method in ("ML", "WLE"):
                count = self._count or wide_node_count(items, population)
                self._grids[most] = np.asarray(_wide_nodes(population, count))
            else:
                choose = posterior_grid if self._method == "EAP" else mode_grid
                self._grids[most] = choose(items, population, self._count, most)
        return self._grids[most]

    def _shared(self, layout: Layout, most: int | None = None) -> tuple[Any, ...]:
        """The kernel's arguments after the responses."""
        if (layout, most) not in self._prepared:
            nodes, shared = self._nodes(most), (self._items, self._population)
            if self._method != "WLE":
                prior = None if self._method == "ML" else self._population
                shared = (tabulate(self._items, prior, nodes, layout), nodes, layout)  # type: ignore[assignment]
            how = _Search(len(nodes), 1 if self._log_concave else 2)
            self._prepared[layout, most] = (*cast(shared, self._dtype), how)
        return self._prepared[layout, most]
