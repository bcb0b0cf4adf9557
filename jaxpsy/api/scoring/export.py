"""A bank's scorer as a `jax.export` artifact, which runs without jaxpsy."""

import os
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpsy.api.bank.bank import as_bank
from jaxpsy.api.bank.items import require_one_slope
from jaxpsy.api.bank.prior import warn_of_prior
from jaxpsy.api.notes import choose
from jaxpsy.api.precision import dtype_named, in_float64
from jaxpsy.api.scoring.bank_scorer import BankScorer, flat_if_one
from jaxpsy.errors import InputError
from jaxpsy.io import atomic_write

PLATFORMS = ("cpu", "cuda", "rocm", "tpu")


@in_float64
def export_scorer(
    bank: Any,
    path: str | os.PathLike[str] | None = None,
    *,
    method: str = "EAP",
    precision: str = "float32",
    platforms: Sequence[str] = ("cpu", "cuda", "tpu"),
) -> jax.export.Exported:
    """Export a function from responses to `(theta, se)`, for any number of people.

    It takes int8 categories from 0, with −1 for missing, of shape (people, items) in the bank's
    order. It applies no codes or answer key, and a row with an impossible category gets NaN.

    Args:
        bank: A bank, a calibration, or the path of a saved bank.
        path: Where to save it, for `jax.export.deserialize`. This needs the extra `export`.
        method: EAP, MAP, ML or WLE.
        precision: float32, or float64 for a caller that has enabled it in JAX.
        platforms: Any of cpu, cuda, rocm and tpu.

    Returns:
        JAX's exported function, which `.call(responses)` runs.
    """
    loaded, dtype = as_bank(bank), dtype_named(precision)
    require_one_slope(loaded, "Exporting a scorer")
    warn_of_prior(loaded)
    categories = tuple(item.categories for item in loaded)
    scorer = BankScorer(loaded, method, dtype=dtype).scorer(large=True)
    prior = (loaded.population.mean.astype(dtype), loaded.population.sd.astype(dtype))

    def score(responses: jax.Array) -> tuple[jax.Array, ...]:
        silent = (responses == -1).all(axis=1, keepdims=True)
        known = (responses >= -1) & (responses < np.array(categories, np.int8))
        valid = known.all(axis=1, keepdims=True)

        def checked(values: jax.Array, fallback: np.ndarray) -> jax.Array:
            return flat_if_one(jnp.where(valid, jnp.where(silent, fallback, values), jnp.nan))

        posterior = scorer(responses).posterior
        return tuple(map(checked, (posterior.theta, posterior.se), prior))

    shape = jax.ShapeDtypeStruct(jax.export.symbolic_shape(f"people, {len(loaded)}"), np.int8)
    targets = [choose("platform", name, PLATFORMS) for name in platforms]
    with jax.enable_x64(dtype == np.float64):
        exported = jax.export.export(jax.jit(score), platforms=targets)(shape)
    if path is not None:
        with atomic_write(path, [bank]) as temporary:
            temporary.write_bytes(_serialised(exported))
    return exported


def _serialised(exported: jax.export.Exported) -> bytearray:
    try:
        return exported.serialize()
    except ImportError:
        raise InputError(
            "Saving a scorer needs flatbuffers: install jaxpsy's extra `export`."
        ) from None
