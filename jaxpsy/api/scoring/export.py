"""A bank's scorer as a `jax.export` artifact, which runs without jaxpsy."""

import os
from collections.abc import Sequence
from dataclasses import replace
from numbers import Integral, Number
from typing import Any

import jax
import numpy as np

from jaxpsy.api.bank.bank import Bank, as_bank
from jaxpsy.api.bank.prior import warn_of_distant_prior, warn_of_groups
from jaxpsy.api.bank.scorer import Scorer
from jaxpsy.api.notes import Notes, choose
from jaxpsy.api.precision import dtype_named, in_float64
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
    group: str | float | None = None,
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
        group: The group whose population and items to use, by its name; or, where no group is
            named by a number, by its position.

    Returns:
        JAX's exported function, which `.call(responses)` runs.
    """
    loaded, dtype = as_bank(bank), dtype_named(precision)
    if group is None:
        warn_of_groups(loaded, Notes(), "Choose one with group=. ")
    else:
        loaded = _for_group(loaded, group)
    warn_of_distant_prior(loaded, Notes())
    scorer = Scorer.of(replace(loaded, groups=None), method, differentiated=False)
    scorer = jax.tree.map(lambda parameters: parameters.astype(dtype), scorer)

    def score(responses: jax.Array) -> tuple[jax.Array, ...]:
        return tuple(scorer(responses))

    shape = jax.ShapeDtypeStruct(jax.export.symbolic_shape(f"people, {len(loaded)}"), np.int8)
    targets = [choose("platform", name, PLATFORMS) for name in platforms]
    with jax.enable_x64(dtype == np.float64):
        exported = jax.export.export(jax.jit(score), platforms=targets)(shape)
    if path is not None:
        with atomic_write(path, [bank]) as temporary:
            temporary.write_bytes(_serialised(exported))
    return exported


def _for_group(bank: Bank, group: str | float) -> Bank:
    names = [] if bank.groups is None else list(bank.groups.populations)
    numbered = any(isinstance(name, Number) for name in names)
    if isinstance(group, Integral) and not numbered and 0 <= int(group) < len(names):
        return bank.for_group(names[int(group)])
    return bank.for_group(group)


def _serialised(exported: jax.export.Exported) -> bytearray:
    try:
        return exported.serialize()
    except ImportError:
        raise InputError(
            "Saving a scorer needs flatbuffers: install jaxpsy's extra `export`."
        ) from None
