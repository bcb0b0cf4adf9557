"""How estimates move with banks' parameters, and the covariance that follows."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpsy.api.bank.bank import Bank
from jaxpsy.api.bank.items import Item, parameter_labels, to_arrays
from jaxpsy.api.precision import in_float64


class Influence(NamedTuple):
    """The derivatives of some estimates (rows) by every parameter of a bank (columns)."""

    bank: Bank
    jacobian: np.ndarray

    def through(self, derivatives: np.ndarray) -> "Influence":
        """The influence on functions of those estimates, by the chain rule."""
        return Influence(self.bank, derivatives @ self.jacobian)


class Selection:
    """Some items of a bank, as arrays. `scores` stand in for their categories' own."""

    def __init__(
        self, bank: Bank, items: Sequence[Item], scores: Sequence[tuple[int, ...]] | None = None
    ) -> None:
        self.bank, self.items, self.arrays = bank, tuple(items), to_arrays(items, None, scores)
        columns = {label: k for k, label in enumerate(parameter_labels(bank))}
        own = np.array([columns[label] for label in parameter_labels(items)], float)
        # Each array entry is one parameter times a factor, which is D for a slope.
        self._factors = _flat(to_arrays(items, np.ones_like(own), scores))
        self._columns = np.rint(_flat(to_arrays(items, own, scores)) / self._factors).astype(int)
        self._parameters = len(columns)

    @property
    def has_covariance(self) -> bool:
        cov, names = self.bank.parameter_cov, {item.name for item in self.items}
        return cov is not None and any(name in names for name, _ in cov.index)

    def influence(self, derivatives: Any, rows: int) -> Influence:
        """From derivatives by the arrays to derivatives by the bank's own parameters."""
        jacobian = np.zeros((rows, self._parameters))
        by_entry = np.hstack([x.reshape(rows, -1) for x in jax.tree.leaves(derivatives)])
        jacobian[:, self._columns] = by_entry * self._factors
        return Influence(self.bank, jacobian)


def _flat(arrays: Any) -> np.ndarray:
    return np.concatenate([leaf.ravel() for leaf in jax.tree.leaves(arrays)])


class Linearised(NamedTuple):
    """Estimates, whatever came with them, and their derivatives."""

    estimates: np.ndarray
    extra: Any
    new: Influence
    old: Influence
    by_constants: np.ndarray


# function(new, old, constants, *arguments) returns a vector of estimates and anything else.
Estimator = Callable[..., tuple[Any, Any]]


@jax.jit(static_argnums=0)
def _value(function: Estimator, *arguments: Any) -> Any:
    return function(*arguments)


@jax.jit(static_argnums=0)
def _value_and_jacobians(function: Estimator, *arguments: Any) -> Any:
    def twice(*arguments: Any) -> Any:
        estimates, extra = function(*arguments)
        return estimates, (estimates, extra)

    return jax.jacrev(twice, argnums=(0, 1, 2), has_aux=True)(*arguments)


@in_float64
def linearise(
    function: Estimator,
    new: Selection,
    old: Selection,
    constants: np.ndarray,
    *arguments: Any,
    differentiate: bool,
) -> Linearised:
    """Evaluate an estimator. Without `differentiate` it compiles sooner, and derivatives are 0."""
    inputs = (new.arrays, old.arrays, constants, *arguments)
    if differentiate:
        slopes, (estimates, extra) = jax.device_get(_value_and_jacobians(function, *inputs))
    else:
        estimates, extra = jax.device_get(_value(function, *inputs))
        slopes = jax.tree.map(lambda x: np.zeros((len(estimates), x.size)), inputs[:3])
    rows = len(estimates)
    return Linearised(
        estimates, extra, new.influence(slopes[0], rows), old.influence(slopes[1], rows), slopes[2]
    )


def total_influences(direct: Linearised, on_constants: Sequence[Influence]) -> list[Influence]:
    """Add each bank's influence by way of A and B; the new bank is first, and the old last."""
    total = [influence.through(direct.by_constants) for influence in on_constants]
    total[0].jacobian[:] += direct.new.jacobian
    total[-1].jacobian[:] += direct.old.jacobian
    return total


def _merged(influences: Iterable[Influence]) -> list[Influence]:
    """One influence for each bank, whose errors are the same wherever it is used."""
    by_bank: dict[Bank, np.ndarray] = {}
    for bank, jacobian in influences:
        by_bank[bank] = by_bank.get(bank, 0) + jacobian
    return [Influence(*entry) for entry in by_bank.items()]


def covariance(influences: Sequence[Influence]) -> np.ndarray:
    """The estimates' covariance; NaN where no bank has one.

    Different banks are independent, and parameters that have no covariance count as exact.
    """
    parts = []
    for bank, jacobian in _merged(influences):
        if (cov := bank.parameter_cov) is not None and len(cov):
            rows = cov.index.get_indexer(parameter_labels(bank))
            used = (rows >= 0) & jacobian.any(axis=0)
            if used.any():
                block = cov.to_numpy(float)[np.ix_(rows[used], rows[used])]
                parts.append(jacobian[:, used] @ block @ jacobian[:, used].T)
    size = len(influences[0].jacobian)
    return np.sum(parts, axis=0) if parts else np.full((size, size), np.nan)


def standard_errors(cov: np.ndarray) -> np.ndarray:
    # Rounding can leave a variance of 0 just below it.
    return np.sqrt(np.maximum(cov.diagonal(), 0))
