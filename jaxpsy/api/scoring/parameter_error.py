"""The part of a score's error that comes from the items' calibration, by the delta method."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpsy.api.bank.bank import Bank
from jaxpsy.api.bank.items import parameter_labels, require_one_slope, to_arrays
from jaxpsy.core import irt
from jaxpsy.core.irt import traits
from jaxpsy.core.irt.nodes import SPAN, node_count, survey, wide_node_count
from jaxpsy.core.population import Population
from jaxpsy.errors import InputError
from jaxpsy.numerics.chunking import CHUNK_SIZES, map_rows
from jaxpsy.numerics.linear import matmul

_ONE_TRAIT = {"EAP": irt.eap, "MAP": irt.map, "ML": irt.ml, "WLE": irt.wle}
_MANY_TRAITS = {"EAP": traits.eap, "MAP": traits.map}


class ParameterError:
    """Gives each person's J·Σ·J′, where J is the derivative of their score in the parameters."""

    def __init__(self, bank: Bank, method: str) -> None:
        require_one_slope(bank, "Carrying the items' error into scores")
        if bank.parameter_cov is None:
            raise InputError(
                "parameter_error= (--parameter-error) needs the bank's parameter covariance. "
                "Calibrate with standard errors, and save the bank as .json."
            )
        if bank.histogram is not None and method in ("EAP", "MAP"):
            raise InputError(
                "parameter_error= (--parameter-error) needs a normal prior, and the bank has a "
                "histogram. Use WLE or ML, or give population= (--mean and --sd)."
            )
        self._shared = jax.device_put(
            (bank.to_arrays(), bank.population, _covariance_by_leaf(bank))
        )
        several = len(bank.traits) > 1
        self._method = (_MANY_TRAITS if several else _ONE_TRAIT)[method]
        self._dimensions = tuple(bank.traits.index(i.dimension) for i in bank) if several else None
        self._nodes = max(_nodes(bank.select(trait=trait), method) for trait in bank.traits)

    def __call__(self, responses: np.ndarray) -> np.ndarray:
        """Covariances of shape (people, traits, traits); zero for those with no finite score."""

        def kernel(chunk: np.ndarray) -> Array:
            return _spread(chunk, *self._shared, self._method, self._dimensions, self._nodes)

        return map_rows(kernel, [responses], size=CHUNK_SIZES[0], fill=[-1])


@jax.jit(static_argnames=("method", "dimensions", "nodes"))
def _spread(
    responses: Array,
    items: irt.Mixed,
    population: Population,
    cov: Array,
    method: Callable[..., Any],
    dimensions: tuple[int, ...] | None,
    nodes: int,
) -> Array:
    structure = () if dimensions is None else (dimensions,)

    def theta(items: irt.Mixed, answers: Array) -> Array:
        return method(items, answers[None], *structure, population, nodes).theta.ravel()

    leaves = jax.tree.leaves(jax.vmap(jax.jacrev(theta), (None, 0))(items, responses))
    jacobian = jnp.concatenate([leaf.reshape(*leaf.shape[:2], -1) for leaf in leaves], axis=2)
    return matmul(matmul(jacobian, cov), jacobian.mT)


def _covariance_by_leaf(bank: Bank) -> np.ndarray:
    """The covariance of the numbers in `bank.to_arrays()`, in their order and with their D."""
    assert bank.parameter_cov is not None
    labels = parameter_labels(bank)

    def flattened(values: np.ndarray) -> np.ndarray:
        return np.concatenate([x.ravel() for x in jax.tree.leaves(to_arrays(bank.items, values))])

    scale = flattened(np.ones(len(labels)))
    order = np.rint(flattened(np.arange(len(labels), dtype=float)) / scale).astype(int)
    ordered = [labels[k] for k in order]
    cov = bank.parameter_cov.reindex(index=ordered, columns=ordered, fill_value=0.0)
    return cov.to_numpy() * np.outer(scale, scale)


def _nodes(bank: Bank, method: str) -> int:
    if method in ("ML", "WLE"):
        return wide_node_count(*bank._tiled, bank.population)
    (spacing,) = survey(*bank._tiled, bank.population).spacing
    return node_count(max(2 * SPAN * bank.population.sd[0] / spacing, 48))
