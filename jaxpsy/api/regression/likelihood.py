"""A user's log-likelihood as a checked function of one vector, with its derivatives."""

import os
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxpsy.api.notes import Notes, listing, suggestion
from jaxpsy.api.regression.columns import is_numeric, read_rows
from jaxpsy.api.sample.columns import PersonColumn, in_order_of
from jaxpsy.api.sample.labels import check_spellings, labels_in
from jaxpsy.api.sample.single_clusters import warn_of_single_clusters, without_errors
from jaxpsy.api.tables import Table
from jaxpsy.api.user_functions import (
    as_arrays,
    entry_names,
    in_shapes,
    trace,
    untraceable,
    written_order,
)
from jaxpsy.core.leverage import cluster_leverage
from jaxpsy.core.sampling import totals_by
from jaxpsy.errors import InputError
from jaxpsy.numerics.newton_raphson import newton
from jaxpsy.numerics.quasi_newton import bfgs
from jaxpsy.numerics.solver import PyTree, Solution, Stopping


@dataclass(frozen=True)
class _Model:
    """The key of compiled code: a function, and the program that it traces to.

    The function alone wouldn't do: in a notebook, the globals that it reads may change.
    """

    loglik: Callable[..., Any] = field(compare=False)  # It may be unhashable.
    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    program: tuple[int, bytes] | None = None
    by_row: bool = False  # whether to call a function that returns a total on each row alone

    def traced(self, x: np.ndarray, data: PyTree) -> Self:
        """The model with a digest of its program as it is now, constants and all."""
        _, digest = trace(self.evaluate, x, data)
        return replace(self, program=(id(self.loglik), digest))

    def unflatten(self, x: Any) -> PyTree:
        return jax.tree.unflatten(self.structure, in_shapes(x, self.shapes))

    def terms(self, x: Array, data: PyTree) -> Array:
        """The log-likelihood of each row, or their total."""
        if self.by_row:
            singles = jax.tree.map(lambda leaf: leaf[:, None], data)
            return jax.vmap(partial(replace(self, by_row=False).terms, x))(singles)
        params = self.unflatten(x)
        values = jnp.asarray(self.loglik(params) if data is None else self.loglik(params, data))
        return values.sum(tuple(range(1, values.ndim)))

    def loss(self, x: Array, data: PyTree) -> Array:
        return -jnp.sum(self.terms(x, data), dtype=x.dtype)

    def evaluate(self, x: Array, data: PyTree) -> tuple[Array, Array]:
        return self.terms(x, data), jax.grad(self.loss)(x, data)


class Likelihood:
    """A log-likelihood with its data. Parameters are flattened in the order of `names`."""

    def __init__(
        self, loglik: Callable[..., Any], start: PyTree, data: Any, cluster: Any, notes: Notes
    ) -> None:
        if not callable(loglik):
            raise InputError("The first argument is a function, loglik(params, data).")
        paths, structure = jax.tree.flatten_with_path(as_arrays(start, "start"))
        leaves = [leaf.astype(np.float64) for _, leaf in paths]
        self.names = [name for path, leaf in paths for name in entry_names(path, leaf.shape)]
        if not self.names:
            raise InputError("start holds no parameters.")
        self.table_order = written_order(
            start, [path for path, _ in paths], [x.size for x in leaves]
        )
        self._model = _Model(loglik, structure, tuple(leaf.shape for leaf in leaves))
        self._start = np.concatenate([leaf.ravel() for leaf in leaves])
        self._data, cluster = _read(data, cluster)
        self.n_rows = self._check_start()
        self._clusters = None if cluster is None else _cluster_codes(cluster, notes)
        self.n_clusters = 0 if self._clusters is None else int(self._clusters.max()) + 1

    def unflatten(self, x: np.ndarray) -> PyTree:
        return self._model.unflatten(np.array(x))

    def maximum(self, solver: str, stopping: Stopping) -> Solution:
        return jax.device_get(_solve(self._model, solver, self._start, self._data, stopping))

    def information(self, x: np.ndarray) -> np.ndarray:
        return np.asarray(_information(self._model, x, self._data))

    def sandwich(self, x: np.ndarray, bread: np.ndarray, notes: Notes) -> np.ndarray:
        """The covariance for independent rows, or clusters. `bread` is the inverse information."""
        model = self._model if self.n_rows is not None else self._row_by_row(x)
        scores = np.asarray(_scores(model, x, self._data))
        if self._clusters is None:
            return bread @ (scores.T @ scores) @ bread
        if len(self._clusters) != len(scores):
            raise InputError(
                f"cluster has {len(self._clusters):,} values, and the log-likelihood has "
                f"{len(scores):,} rows. Give one cluster for each row."
            )
        sums = totals_by(scores, self._clusters, self.n_clusters)
        cov = bread @ (sums.T @ sums) @ bread * self.n_clusters / (self.n_clusters - 1)
        root = np.linalg.cholesky(bread)
        alone = cluster_leverage(scores @ root, self._clusters).wholly(root)
        warn_of_single_clusters(np.array(self.names)[alone], (), notes)
        return without_errors(cov, alone)

    def _row_by_row(self, x: np.ndarray) -> _Model:
        """The model on one row at a time, provided that those values add up to its total."""
        model = replace(self._model, by_row=True)
        total = _evaluate(self._model, x, self._data)[0]
        try:
            terms = np.asarray(_evaluate(model, x, self._data)[0])
        except (ValueError, TypeError, IndexError):
            terms = np.array(np.nan)
        if not np.isclose(terms.sum(), total, rtol=1e-9):
            raise InputError(
                "Sandwich errors need each row's log-likelihood, and loglik returns only a total. "
                "Return one value for each row."
            )
        return model

    def _check_start(self) -> int | None:
        """Refuse a start that no solver could leave; returns the number of rows, if known."""
        try:
            self._model = self._model.traced(self._start, self._data)
        except jax.errors.JAXTypeError as error:
            raise untraceable("loglik", error) from error
        terms, gradient = jax.device_get(_evaluate(self._model, self._start, self._data))
        bad = np.flatnonzero(~np.isfinite(terms))
        if len(bad):
            where = f" in {len(bad):,} of the rows, first in row {bad[0] + 1:,}" * terms.ndim
            raise InputError(
                f"The log-likelihood is {terms.ravel()[bad[0]]} at the start{where}. Choose a "
                "start where it is finite, and check the data for missing values."
            )
        if not np.isfinite(gradient).all():
            raise InputError(
                f"The gradient in {listing(np.array(self.names)[~np.isfinite(gradient)])} isn't "
                "finite at the start. Move the start off any boundary, and keep NaN out of both "
                "branches of a jnp.where."
            )
        return len(terms) if terms.ndim else None


def _read(data: Any, cluster: Any) -> tuple[PyTree, Any]:
    """The data as arrays, and the clusters, which a table's column may hold."""
    if not isinstance(data, str | os.PathLike | Table) and not hasattr(data, "columns"):
        if isinstance(cluster, str):
            raise InputError("cluster names a column, so the data must be a frame or a file.")
        return jax.device_put(as_arrays(data, "data")), cluster
    rows = read_rows(data)
    if isinstance(cluster, str):
        cluster = rows.select([cluster]).frame[cluster]
    elif isinstance(cluster, pd.Series):
        cluster = in_order_of(cluster, rows.labels)
    columns = _Columns(
        (name, as_arrays(values, name)) for name, values in rows.frame.items() if is_numeric(values)
    )
    return jax.device_put(columns), cluster


@jax.tree_util.register_pytree_node_class
class _Columns(dict[str, Any]):
    """A table's numeric columns, which explain themselves when one is missing."""

    def __missing__(self, name: str) -> Any:
        raise InputError(
            f"loglik reads '{name}', but the data's numeric columns are {listing(self)}."
            + (suggestion(name, self) or " Code any text as numbers first.")
        )

    def tree_flatten(self) -> tuple[list[Any], tuple[str, ...]]:
        return list(self.values()), tuple(self)

    @classmethod
    def tree_unflatten(cls, names: tuple[str, ...], columns: list[Any]) -> "_Columns":
        return cls(zip(names, columns, strict=True))


def _cluster_codes(cluster: Any, notes: Notes) -> np.ndarray:
    column = PersonColumn("cluster", np.ravel(np.asarray(cluster)), lambda row: f"Row {row + 1:,}")
    labels = labels_in(column)
    distinct, codes = labels
    if (codes < 0).any():
        raise InputError(f"Row {np.argmin(codes) + 1:,} has no cluster. Give it one, or drop it.")
    check_spellings(labels, column, "cluster", notes)
    if len(distinct) < 2:
        raise InputError("Clustered errors need at least two clusters, and there is only one.")
    return codes


_evaluate = jax.jit(_Model.evaluate, static_argnums=0)


@jax.jit(static_argnums=(0, 1))
def _solve(model: _Model, solver: str, x: Array, data: PyTree, stopping: Stopping) -> Solution:
    minimise: Callable[..., Solution] = newton if solver == "newton" else bfgs
    return minimise(model.loss, x, data, stopping=stopping, implicit=False)


@jax.jit(static_argnums=0)
def _information(model: _Model, x: Array, data: PyTree) -> Array:
    return jax.hessian(model.loss)(x, data)


@jax.jit(static_argnums=0)
def _scores(model: _Model, x: Array, data: PyTree) -> Array:
    return jax.jacfwd(model.terms)(x, data)
