"""A user's model and start, checked and traced once into programs of one free vector."""

from __future__ import annotations

import inspect
import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from jaxpsy.api.estimation.people import People
from jaxpsy.api.notes import listing, suggestion
from jaxpsy.api.user_functions import (
    in_shapes,
    leaf_name,
    trace,
    untraceable,
    users_line,
    written_order,
)
from jaxpsy.core.latent.integrand import Integrand, Model, Space, Widths, widths
from jaxpsy.core.latent.param import Constrained
from jaxpsy.core.latent.parameters import Parameters, is_parameter
from jaxpsy.errors import InputError
from jaxpsy.numerics.compiling import LIGHT_OPTIONS
from jaxpsy.numerics.solver import PyTree

# A start may miss its constraint by rounding, as shares of 0.33, 0.33 and 0.34 don't.
_ROUNDING = 1e-6


@jax.tree_util.register_static
@dataclass(frozen=True)
class Program:
    """A function as it was when it was traced. Programs that compute the same share their code."""

    key: tuple[Any, ...]
    traced: ClosedJaxpr = field(compare=False)

    @classmethod
    def of(cls, function: Callable[..., Any], origin: Any, *example: Any) -> Program:
        traced, digest = trace(function, *example)
        # The digest can't see a custom rule of differentiation, so the source counts too.
        source = getattr(origin, "__code__", type(origin))
        shapes = tuple((leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(example))
        # Copies, since holding JAX's float64 views would break the user's float32 code on them.
        constants = [np.array(x) if isinstance(x, np.ndarray) else x for x in traced.jaxpr.consts]
        return cls((digest, source, shapes), ClosedJaxpr(traced.jaxpr.jaxpr, constants))

    def __call__(self, *arguments: Any) -> list[Array]:
        """Its outputs, as a flat list. Arrays that were kept compactly are widened first."""
        pairs = zip(jax.tree.leaves(arguments), self.traced.in_avals, strict=True)
        widened = (jnp.asarray(leaf, wanted.dtype) for leaf, wanted in pairs)
        return jaxpr_as_fun(self.traced)(*widened)


@jax.tree_util.register_static
@dataclass(frozen=True)
class Density:
    """log p(a person's data, their latent values), as a program of (free, latent, person)."""

    program: Program
    space: Space

    @property
    def integrand(self) -> Integrand:
        return Integrand(lambda *arguments: self.program(*arguments)[0], self.space)

    @property
    def latent_inputs(self) -> slice:
        return slice(1, 1 + bool(self.space.traits) + bool(self.space.classes))

    @property
    def data_inputs(self) -> slice:
        return slice(self.latent_inputs.stop, None)

    @cached_property
    def widths(self) -> Widths:
        jaxpr = self.program.traced.jaxpr
        return widths(jaxpr, jaxpr.invars[self.latent_inputs], jaxpr.invars[self.data_inputs])


class Unknowns:
    """The parameters that a model is fitted in, and the names of their entries.

    Attributes:
        parameters: The map from the free vector.
        names: Of every entry of every leaf, in JAX's order.
        listed: The entries that belong in a table, in the order that the user wrote them.
        keys: Those of the start, if it is a dict.
        leaf_of_entry: The leaf of each entry.
    """

    def __init__(self, start: PyTree) -> None:
        paths, structure = jax.tree.flatten_with_path(start, is_parameter)
        leaves = [_checked_leaf(leaf, leaf_name(path, "params")) for path, leaf in paths]
        if not leaves:
            raise InputError('start holds no parameters. Give a dict, as {"b": np.zeros(5)}.')
        self.parameters = Parameters(jax.tree.unflatten(structure, leaves), np)
        if not len(self.start):
            raise InputError(
                "Every parameter is held, so there is nothing to estimate. For scores at given "
                "parameters, use jaxpsy.core.latent.posterior."
            )
        self.names = np.array([name for path, leaf in paths for name in _entry_names(path, leaf)])
        sizes = [leaf.value.size for leaf in leaves]
        order = written_order(start, [path for path, _ in paths], sizes)
        self.listed = order[np.concatenate([leaf.listed().ravel() for leaf in leaves])[order]]
        self.keys = _keys(start)
        self.leaf_of_entry = np.repeat(np.arange(len(leaves)), sizes)
        self._constrained = [k for k, leaf in enumerate(leaves) if type(leaf) is not Constrained]

    @property
    def start(self) -> np.ndarray:
        return np.asarray(self.parameters.start)

    @property
    def bounded(self) -> np.ndarray:
        """Whether each free number belongs to a leaf with limits."""
        sizes = [span.stop - span.start for span in self.parameters.spans]
        return np.repeat([leaf.bounded for leaf in self.parameters.leaves], sizes)

    def entries(self, free: np.ndarray) -> tuple[np.ndarray, Any]:
        """Every entry as the model sees it, and their sparse Jacobian in the free numbers."""
        from scipy import sparse

        parameters = self.parameters
        values = [free[span] for span in parameters.spans]
        blocks = [sparse.eye_array(len(value)) for value in values]
        leaves = [parameters.leaves[k] for k in self._constrained]
        parts = [values[k].reshape(parameters.shapes[k]) for k in self._constrained]
        mapped = jax.device_get(_with_slopes(leaves, parts)) if leaves else []
        for k, leaf, (value, slopes) in zip(self._constrained, leaves, mapped, strict=True):
            values[k] = value.ravel()
            blocks[k] = _jacobian(leaf, slopes)
        return np.concatenate(values), sparse.block_diag(blocks, format="csr")

    def like_start(self, entries: Any) -> PyTree:
        """A value for each entry, as a pytree like the start."""
        shapes = [leaf.value.shape for leaf in self.parameters.leaves]
        return self.parameters.like_start(in_shapes(entries, shapes))


@partial(jax.jit, compiler_options=LIGHT_OPTIONS)
def _with_slopes(leaves: list[Constrained], parts: list[Array]) -> list[tuple[Array, Array]]:
    """Each leaf's values, and their slopes in each free number of a row. Rows are independent."""

    def one(leaf: Constrained, free: Array) -> tuple[Array, Array]:
        value, along = jax.linearize(leaf.from_free, free)
        if not leaf.least_axes:
            return value, along(jnp.ones_like(free))[None]
        units = jnp.eye(free.shape[-1])
        return value, jax.vmap(lambda unit: along(jnp.broadcast_to(unit, free.shape)))(units)

    return list(map(one, leaves, parts))


def _jacobian(leaf: Constrained, slopes: np.ndarray) -> Any:
    """A leaf's sparse Jacobian, from what `_with_slopes` gives."""
    from scipy import sparse

    if not leaf.least_axes:  # An entry has a free number of its own, unless it is held.
        return sparse.diags_array(slopes.ravel(), format="csr")[:, np.flatnonzero(leaf.listed())]
    rows = math.prod(leaf.value.shape[: -leaf.least_axes])
    blocks = slopes.reshape(len(slopes), rows, leaf.value.size // rows).transpose(1, 2, 0)
    return sparse.block_diag(list(map(sparse.coo_array, blocks)))


def trace_model(model: Model, unknowns: Unknowns, people: People, space: Space) -> Density:
    """The model as a `Density`, or an InputError that says what is wrong with it."""
    if not callable(model):
        raise InputError("The first argument is a function, model(params, theta, person).")
    # Under its own jit, a model's calls of jp.logp would be out of the checks' sight.
    plain = inspect.unwrap(model) if isinstance(model, jax.stages.Wrapped) else model
    latent = space.values(np.zeros(space.traits), np.int64(0))
    person = jax.tree.map(_example_row, people.arrays)

    def density(free: Array, latent: Any, person: PyTree) -> Array:
        return _one_number(plain(unknowns.parameters.at(free), latent, person), "model")

    keys = [*unknowns.keys, *_keys(person)]
    given = f"It is called as model(params, {_described(space)}, {_described_row(person)})."
    with _explaining("the model", given, keys):
        return Density(Program.of(density, plain, unknowns.start, latent, person), space)


def trace_prior(prior: Callable[[PyTree], Array], unknowns: Unknowns) -> Program:
    """A log prior as a program of the free vector."""

    def of_free(free: Array) -> Array:
        return _one_number(prior(unknowns.parameters.at(free)), "prior")

    with explaining_calls_of(prior, "the prior", unknowns):
        return Program.of(of_free, prior, unknowns.start)


def explaining_calls_of(
    function: Any, name: str, unknowns: Unknowns
) -> AbstractContextManager[None]:
    """For a user's function of the parameters alone."""
    if not callable(function):
        raise InputError(f"{name.capitalize()} must be a function of the parameters.")
    return _explaining(name, "It is called with the parameters alone.", unknowns.keys)


@contextmanager
def _explaining(name: str, given: str, keys: list[Any]) -> Iterator[None]:
    """Turn whatever goes wrong in a user's function into an InputError that names the line."""
    try:
        yield
    except InputError:
        raise
    except (jax.errors.JAXTypeError, jax.errors.NonConcreteBooleanIndexError) as error:
        raise untraceable(name, error) from error
    except KeyError as error:
        hint = suggestion(error.args[0], keys) or f" There are {listing(keys)}."
        raise InputError(
            f"{name.capitalize()} reads {error}{users_line(error)}, which isn't there.{hint}"
        ) from error
    except (TypeError, ValueError, IndexError, AttributeError) as error:
        cause = str(error).partition("\n")[0].rstrip(".")
        raise InputError(
            f"{name.capitalize()} failed{users_line(error)}: {cause}. {given}"
        ) from error


def _one_number(result: Any, name: str) -> Array:
    if result is None:
        raise InputError(f"The {name} returns nothing, and must return one number. Add `return`.")
    if isinstance(result, tuple | list | dict):
        raise InputError(
            f"The {name} returns a {type(result).__name__}, and must return one number. "
            "Add its terms together."
        )
    if math.prod(jnp.shape(result)) != 1:
        raise InputError(
            f"The {name} returns an array of the shape {jnp.shape(result)}, and must return one "
            "number. Sum each term by itself before you add them, as the functions of jp.logp do."
        )
    return jnp.asarray(result, float).reshape(())


def _checked_leaf(leaf: Any, name: str) -> Constrained:
    leaf = leaf if isinstance(leaf, Constrained) else Constrained(leaf)
    try:
        leaf = jax.tree.map(
            lambda part: np.array(part, np.float64), leaf, is_leaf=lambda part: part is not leaf
        )
    except (TypeError, ValueError):
        raise InputError(
            f"The start of '{name}' isn't an array of numbers. Keep anything else out of the "
            "parameters, and let the model close over it."
        ) from None
    if not _meets_its_constraint(leaf):
        shown = np.array2string(leaf.value, threshold=8, precision=4, separator=", ")
        raise InputError(
            f"The start of '{name}' must {leaf.demand}, and is {' '.join(shown.split())}."
        )
    return leaf


def _meets_its_constraint(leaf: Constrained) -> bool:
    if leaf.value.ndim < leaf.least_axes or not np.isfinite(leaf.value).all():
        return False
    try:
        with np.errstate(all="ignore"):
            finite = np.isfinite(leaf.to_free(leaf.value)).all()
        return bool(finite) and leaf.miss() <= _ROUNDING
    except (ValueError, IndexError):  # as when a matrix has no Cholesky factor
        return False


def _entry_names(path: Any, leaf: Any) -> list[str]:
    """A Series or a frame lends its labels, as in "b[item3]"."""
    value = leaf.value if isinstance(leaf, Constrained) else leaf
    stem = leaf_name(path, "params")
    labelled = isinstance(value, pd.Series | pd.DataFrame)
    axes = value.axes if labelled else [range(size) for size in np.shape(value)]
    if not axes:
        return [stem]
    return [f"{stem}[{', '.join(map(str, labels))}]" for labels in itertools.product(*axes)]


def _example_row(array: np.ndarray) -> np.ndarray:
    wide = {"b": np.bool_, "i": np.int64, "u": np.int64, "f": np.float64}
    return np.zeros(array.shape[1:], wide[array.dtype.kind])


def _keys(tree: PyTree) -> list[Any]:
    return list(tree) if isinstance(tree, Mapping) else []


def _described(space: Space) -> str:
    theta = "θ as one number" if space.traits == 1 else f"θ of {space.traits} traits"
    if not space.traits:
        return "the class's number"
    return f"the pair ({theta}, class)" if space.classes else theta


def _described_row(person: PyTree) -> str:
    if isinstance(person, dict):
        return "{" + ", ".join(f"{key!r}: {_described_row(x)}" for key, x in person.items()) + "}"
    return f"{person.dtype} of the shape {person.shape}"
