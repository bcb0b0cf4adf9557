"""Linear mixed models from a formula."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxpsy.api.notes import choose, counted, listing
from jaxpsy.api.precision import in_float64
from jaxpsy.api.regression.columns import read_rows
from jaxpsy.api.regression.formulas import ModelData, model_data, require_text
from jaxpsy.api.regression.measurement import StatedErrors
from jaxpsy.api.regression.mixed_result import GroupFit, MixedModel
from jaxpsy.api.regression.padding import Padding, padded_structure, trimmed
from jaxpsy.api.regression.random_terms import RandomTerm, split_formula, warn_of_dot
from jaxpsy.api.regression.rank import require_full_rank, require_independent
from jaxpsy.core import regression
from jaxpsy.core.regression.mixed import padded_lmm
from jaxpsy.core.regression.structure import Structure, TooLargeError
from jaxpsy.core.regression.variances import LARGE_BLOCK
from jaxpsy.errors import ConvergenceWarning, InputError
from jaxpsy.numerics.kernels import padded

_STARTS = (2.0, 1e4)


class _Group(NamedTuple):
    """A random term in the rows used."""

    term: RandomTerm
    codes: np.ndarray
    z: np.ndarray

    @property
    def levels(self) -> int:
        return len(self.term.levels)


@in_float64
def lmm(
    formula: str,
    data: Any,
    *,
    reml: bool = True,
    reliability: Mapping[str, float] | None = None,
    error_se: Mapping[str, Any] | None = None,
    error_cov: pd.DataFrame | Mapping[str, float] | None = None,
    solver: str = "auto",
) -> MixedModel:
    """Fit a linear mixed model, correcting for measurement error in its predictors if asked.

    Args:
        formula: As in R's lme4, such as "y ~ x + (x | school) + (1 | item)". `(1 | a/b)` nests
            b in a, and `(x || g)` leaves the effects uncorrelated.
        data: A path, a pandas or Polars frame, or an array. Incomplete rows are dropped, with
            a warning.
        reml: Restricted maximum likelihood. Compare fixed effects by likelihood with False.
        reliability: As in `eiv`.
        error_se: As in `eiv`.
        error_cov: As in `eiv`.
        solver: "newton", or "fixed-point" for Henderson's update, which has no correlations.
            "auto" takes the latter only for a large crossed model.

    Raises:
        InputError: If a grouping can't be told from the residual or the fixed effects, or the
            model has over 5,000 crossed effects beside its largest nested groupings.

    Warns:
        ConvergenceWarning: If the fit is singular, or stopped early.

    Returns:
        A `MixedModel`, with `coef`, `se`, `variances` and `random_effects`.

    Examples:
        >>> pupils = {"y": [1, 3, 4, 6, 7, 9], "school": list("aabbcc")}
        >>> jp.lmm("y ~ 1 + (1 | school)", pupils).se.round(3).tolist()
        [1.732]
    """
    require_text(formula)
    solver = choose("solver", solver, ("auto", "newton", "fixed-point"))
    stated = StatedErrors(reliability, error_se, error_cov)
    table = stated.attach(read_rows(data).for_formula(formula))
    fixed, terms = split_formula(formula, list(table.frame))
    extra = [*(name for term in terms for name in term.columns), *stated.se_columns.values()]
    model = replace(model_data(fixed, table, extra=extra), formula=formula)
    require_full_rank(model)
    warn_of_dot(model.design, terms, model.notes)
    groups = [_Group(term, *term.learn(model.rows, model.notes)) for term in terms]
    groups.sort(key=lambda group: -group.levels)
    _check_groups(groups, model)
    structure = _structure(groups)
    error = stated.resolve(model) if stated.terms else None
    if error is not None:
        _check_noisy_terms(stated.terms, groups, model)
    fit = _fit(model, groups, structure, error, bool(reml), solver)
    _check_fit(fit, groups, model, stated)
    facts = {"Measured with error": stated.describe()} if stated.terms else {}
    return _result(fit, groups, model, bool(reml), facts)


def _structure(groups: Sequence[_Group]) -> Structure:
    try:
        return regression.mixed_structure(
            [regression.Grouping(group.codes, group.term.blocks) for group in groups]
        )
    except TooLargeError as error:
        sizes = listing(f"{group.term.name} ({group.levels:,} levels)" for group in groups)
        raise InputError(
            f"Too large to fit: {error}. The groupings are {sizes}. If one lies within another "
            "and reuses its labels, write (1 | outer/inner); otherwise leave out a crossed term, "
            "or fit the data in parts."
        ) from None


def _fit(
    model: ModelData,
    groups: Sequence[_Group],
    structure: Structure,
    error: regression.MeasurementError | None,
    reml: bool,
    solver: str,
) -> regression.MixedFit:
    correlated = any(max(group.term.blocks) > 1 for group in groups)
    if solver == "fixed-point" and correlated:
        raise InputError(
            "The fixed-point update estimates no correlations. Write (x || group) for "
            "uncorrelated effects, or leave solver out."
        )
    large = structure.crossed_size > LARGE_BLOCK
    pad = Padding.for_mixed(model.x, structure)
    structure, free = padded_structure(structure, pad, widen=solver != "fixed-point")
    z = [padded(g.z, pad.rows, s.width) for g, s in zip(groups, structure.shapes, strict=True)]
    weights, error = pad.column(np.ones(len(model.x))), error and pad.error(error)
    data = (pad.design(model.x), pad.column(model.y), structure, z, weights, error, reml)

    def attempt(solver: str, start: float) -> regression.MixedFit:
        solve = padded_lmm.given(solver).on_small_arrays(pad.is_small)
        return trimmed(solve(*data, start, pad.blank, free), model.x)

    if solver == "auto" and large and not correlated:
        fit = attempt("fixed-point", _STARTS[0])
        if fit.converged:
            return fit
    solver = "newton" if solver == "auto" else solver
    fit = attempt(solver, _STARTS[0])
    if fit.converged and (large or not fit.singular.any()):
        return fit
    # A zero variance may be only a local optimum, so approach it from far above too.
    other = attempt(solver, _STARTS[1])
    better = not fit.loglik + 1e-6 * fit.converged >= other.loglik
    return other if other.converged and better else fit


def _check_groups(groups: Sequence[_Group], model: ModelData) -> None:
    for group in groups:
        _check_levels(group, len(model.x))
        name, effects = group.term.name, group.term.effects
        if repeated := [effect for effect in effects if effects.count(effect) > 1]:
            raise InputError(
                f"'{repeated[0]}' varies by '{name}' in two terms. Keep one: (x | {name}) has an "
                f"intercept already, and (0 + x | {name}) has none."
            )
        require_independent(group.z, [f"{effect} | {name}" for effect in effects], model.notes)
        if group.levels <= model.x.shape[1]:
            _check_not_fixed(group, model.x)
    for one, other in combinations(groups, 2):
        shared = one.levels == other.levels and set(one.term.effects) & set(other.term.effects)
        if shared and _is_constant_within(one, other.codes):
            raise InputError(
                f"'{one.term.name}' and '{other.term.name}' divide the rows in the same way, so "
                "their variances can't be told apart. Keep one of them."
            )


def _check_levels(group: _Group, rows: int) -> None:
    name, widest = group.term.name, max(group.term.blocks)
    if group.levels == 1:
        raise InputError(
            f"The grouping '{name}' has only one level in the rows used, and a variance needs "
            "several. Leave its term out."
        )
    if group.levels == rows:
        raise InputError(
            f"The grouping '{name}' has one row for each of its {rows:,} levels, so its variance "
            "can't be told from the residual's. Leave its term out."
        )
    if group.levels * widest >= rows:
        raise InputError(
            f"The grouping '{name}' has {widest} correlated effects for each of {group.levels:,} "
            f"levels, and only {counted(rows, 'row')}, so they can't be told from the residual. "
            "Leave out a random slope."
        )


def _check_not_fixed(group: _Group, x: np.ndarray) -> None:
    """Refuse effects that the fixed terms could reproduce, whose variance is then arbitrary."""
    draws = np.random.default_rng(0).normal(size=group.levels)[group.codes, None] * group.z
    scaled = x / np.linalg.norm(x, axis=0)
    left = draws - scaled @ np.linalg.lstsq(scaled, draws)[0]
    absorbed = np.linalg.norm(left, axis=0) < 1e-8 * np.linalg.norm(draws, axis=0)
    if absorbed.any():
        raise InputError(
            f"The fixed terms already give each level of '{group.term.name}' its own "
            f"'{group.term.effects[np.argmax(absorbed)]}', so nothing is left for its variance. "
            "Make it fixed or random, not both."
        )


def _check_noisy_terms(terms: Sequence[str], groups: Sequence[_Group], model: ModelData) -> None:
    for term in terms:
        values = model.x[:, model.design.names.index(term)]
        for group in groups:
            name = group.term.name
            if set(model.design.columns_of(term)) & set(group.term.columns):
                raise InputError(
                    f"'{term}' has a stated error and a random slope by '{name}', which the "
                    "correction doesn't cover. Leave out the slope, or the error."
                )
            if _is_constant_within(group, values):
                raise InputError(
                    f"'{term}' has one value for each level of '{name}', so those rows share its "
                    "error, and the correction needs errors that are independent. Fit one row "
                    "for each level, or leave the error out."
                )


def _is_constant_within(group: _Group, values: np.ndarray) -> bool:
    by_level = np.empty(group.levels, values.dtype)
    by_level[group.codes] = values
    return np.array_equal(by_level[group.codes], values)


def _check_fit(
    fit: regression.MixedFit, groups: Sequence[_Group], model: ModelData, stated: StatedErrors
) -> None:
    failed = not np.isfinite([fit.loglik, *fit.coef]).all()
    if stated.terms and (failed or not fit.converged):
        raise InputError(
            f"The corrected likelihood has no maximum: within groups, the stated error in "
            f"{listing(stated.terms)} accounts for all the variance of a predictor or of the "
            "residual. Check that the error isn't overstated; a small sample can also cause this."
        )
    # A solver that is chasing a residual variance of zero stops only at rounding error.
    least = 1e-20 * np.mean(model.y**2) + (0 if fit.converged else 1e-10 * np.var(model.y))
    if failed or fit.residual_variance <= least:
        raise InputError(
            f"The terms fit '{model.outcome.name}' exactly, so there is no residual variance to "
            "divide. Check that it varies within groups, and isn't computed from the predictors."
        )
    if not fit.converged:
        model.notes.warn(
            f"The variances had not converged after {counted(int(fit.steps), 'step')}. Check that "
            "the outcome varies within groups, or simplify the random terms.",
            ConvergenceWarning,
        )
    if fit.singular.any():
        names = listing(g.term.name for g, flag in zip(groups, fit.singular, strict=True) if flag)
        model.notes.warn(
            f"The fit is singular: for {names}, a variance is 0 or effects are perfectly "
            "correlated. The estimates hold, and a simpler random term would fit as well.",
            ConvergenceWarning,
        )


def _result(
    fit: regression.MixedFit,
    groups: Sequence[_Group],
    model: ModelData,
    reml: bool,
    facts: Mapping[str, object],
) -> MixedModel:
    fitted, parts = model.x @ fit.coef, []
    for group, cov, effects, effect_cov in zip(
        groups, fit.variances, fit.effects, fit.effect_cov, strict=True
    ):
        levels, own = slice(group.levels), slice(group.z.shape[1])
        variances = np.diagonal(effect_cov[levels, own, own], axis1=1, axis2=2)
        se = np.sqrt(np.maximum(variances, 0))
        means = np.array(effects[levels, own])
        parts.append(GroupFit(group.term, np.array(cov[own, own]), means, se))
        fitted += np.sum(group.z * means[group.codes], axis=1)
    sizes = ", ".join(f"{group.term.name} ({group.levels:,})" for group in groups)
    return MixedModel._from_arrays(
        model, fit.coef, fit.cov, loglik=float(fit.loglik), converged=bool(fit.converged),
        reml=reml, singular=bool(fit.singular.any()), iterations=int(fit.steps), fitted=fitted,
        residuals=model.y - fitted, residual_sd=float(np.sqrt(fit.residual_variance)),
        _groups=tuple(parts), _title=f"Linear mixed model by {'REML' if reml else 'ML'}",
        _facts={"Groups": sizes, **facts},
    )  # fmt: skip
