"""Functions of a fit's parameters, with standard errors by the delta method."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxpsy.api.estimation.model import explaining_calls_of
from jaxpsy.api.estimation.scores import FittedModel
from jaxpsy.api.estimation.uncertainty import Uncertainty
from jaxpsy.api.notes import Notes, listing
from jaxpsy.api.results import Description
from jaxpsy.api.surveys.coefficients import Coefficients
from jaxpsy.api.user_functions import entry_names, in_shapes, written_order
from jaxpsy.errors import ConvergenceWarning, InputError
from jaxpsy.numerics.compiling import LIGHT_OPTIONS
from jaxpsy.numerics.solver import PyTree


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Derived(Coefficients):
    """Functions of a fit's parameters, with standard errors by the delta method.

    Attributes:
        value: What the function returned at the estimates.
        value_se: The standard errors, in the same shape.
        coef: The values as a Series.
        cov: Their covariance.
    """

    value: PyTree
    value_se: PyTree

    def _describe(self) -> Description:
        return Description("Derived by the delta method", {}, {"": self._printed()}, self.notes)


def derive(
    function: Callable[[PyTree], PyTree],
    fitted: FittedModel,
    uncertainty: Uncertainty | None,
    unknown: np.ndarray,
    df: float,
) -> Derived:
    """`unknown` marks the fit's entries that are unused or at a limit."""
    written = {}

    def flat(entries: Array) -> tuple[Array, PyTree]:
        result = function(fitted.unknowns.like_start(entries))
        if not jax.tree.leaves(result):
            raise InputError("The function returns nothing. Add `return`.")
        written.update(dict.fromkeys(result) if type(result) is dict else {})
        result = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), result)
        return jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(result)]), result

    entries, slopes = fitted.unknowns.entries(fitted.free)
    differentiated = jax.jit(jax.jacrev(flat, has_aux=True), compiler_options=LIGHT_OPTIONS)
    with explaining_calls_of(function, "the function", fitted.unknowns):
        jacobian, value = jax.device_get(differentiated(entries))
    paths, structure = jax.tree.flatten_with_path(value)
    shapes = [leaf.shape for _, leaf in paths]
    values = np.concatenate([leaf.ravel() for _, leaf in paths])
    names = [name for path, leaf in paths for name in entry_names(path, leaf.shape, "value")]
    order = written_order(written or None, [path for path, _ in paths], [x.size for _, x in paths])

    cov = np.full((len(names), len(names)), np.nan)
    if uncertainty is not None:
        cov = uncertainty.carried(jacobian @ slopes, (jacobian[:, unknown] != 0).any(axis=1))
    se = np.sqrt(cov.diagonal().clip(0))
    notes = Notes()
    if np.isnan(se).any():
        notes.warn(
            f"There is no standard error for {listing(np.array(names)[np.isnan(se)])}. It needs a "
            "finite derivative, and a fit with errors for all that it depends on.",
            ConvergenceWarning,
        )
    index = pd.Index(names, name="term")
    return Derived(
        coef=pd.Series(values, index, name="coef").iloc[order],
        cov=pd.DataFrame(cov, index, index).iloc[order, order],
        df=df,
        value=jax.tree.unflatten(structure, in_shapes(values, shapes)),
        value_se=jax.tree.unflatten(structure, in_shapes(se, shapes)),
        notes=tuple(notes),
    )
