"""Least squares from a formula: ordinary, weighted, generalised, and with noisy predictors."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxpsy.api.notes import choose, counted
from jaxpsy.api.precision import in_float64
from jaxpsy.api.regression.columns import Rows, read_rows
from jaxpsy.api.regression.error_covariance import error_covariance
from jaxpsy.api.regression.formulas import ModelData, model_data, require_text
from jaxpsy.api.regression.measurement import StatedErrors
from jaxpsy.api.regression.padding import Padding, trimmed
from jaxpsy.api.regression.rank import require_full_rank
from jaxpsy.api.regression.result import Regression
from jaxpsy.api.sample.columns import PersonColumn
from jaxpsy.api.sample.labels import labels_in, read_labels
from jaxpsy.api.sample.single_clusters import warn_of_single_clusters, without_errors
from jaxpsy.core.leverage import design_leverage
from jaxpsy.core.regression import least_squares
from jaxpsy.errors import InputError

_FEW_CLUSTERS = 20


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class LinearRegression(Regression):
    """A fit by least squares.

    Attributes:
        fitted: Xβ for each row used.
        residuals: y − Xβ for each row used.
        residual_sd: The standard deviation of the equation's error, net of measurement error.
        r_squared: The share of the outcome's (weighted) variance explained; NaN under GLS.
    """

    fitted: np.ndarray
    residuals: np.ndarray
    residual_sd: float
    r_squared: float


@in_float64
def wls(
    formula: str, data: Any, weights: Any, *, se: str = "classical", cluster: Any = None
) -> LinearRegression:
    """Fit a linear regression by weighted least squares.

    Args:
        formula: As in `ols`.
        data: As in `ols`.
        weights: A column, or a number for each row. They are precisions, such as 1 / se²; for
            sampling weights, add se="robust". A row of weight 0 is left out.
        se: "classical", "robust" (HC1) or "HC3".
        cluster: A column, or a label for each row, that gives clustered standard errors.

    Returns:
        A `LinearRegression`, with `coef`, `se` and a row a term in `to_frame()`.
    """
    if weights is None:
        raise InputError("wls needs weights: a column's name, or a number for each row.")
    return weighted_fit("Weighted least squares", formula, data, weights, se, cluster)


@in_float64
def gls(formula: str, data: Any, cov: Any) -> LinearRegression:
    """Fit a linear regression whose errors have a covariance known up to a factor.

    Args:
        formula: As in `ols`.
        data: As in `ols`.
        cov: A positive definite matrix with a row and a column for each row of `data`, in
            order. Those of dropped rows are dropped too.

    Returns:
        A `LinearRegression`, with `coef`, `se` and a row a term in `to_frame()`.
    """
    model = model_data(formula, data)
    require_full_rank(model)
    pad = Padding.for_covariance(model.x)
    matrix = pad.covariance(error_covariance(cov, model))
    used = pad.column(np.ones(len(model.x), bool))
    fit = least_squares.padded_gls(
        pad.design(model.x), pad.column(model.y), matrix, used, pad.blank
    )
    return _result("Generalised least squares", model, fit, "classical", None, None)


@in_float64
def eiv(
    formula: str,
    data: Any,
    *,
    reliability: Mapping[str, float] | None = None,
    error_se: Mapping[str, Any] | None = None,
    error_cov: pd.DataFrame | Mapping[str, float] | None = None,
    cluster: Any = None,
) -> LinearRegression:
    """Fit a linear regression, corrected for measurement error in its predictors.

    The errors must be independent of the true values: ML and WLE scores suit it, and EAP and
    MAP scores, which are shrunken, don't.

    Args:
        formula: As in `ols`. A predictor with error must appear once, as a term of its own.
        data: As in `ols`.
        reliability: Reliabilities in this population, by predictor.
        error_se: Each row's standard error, by predictor: a column's name, an array, one
            number, or the result of `score`.
        error_cov: A known error covariance, labelled by predictor; or variances by predictor.
        cluster: A column, or a label for each row, that gives clustered standard errors.

    Raises:
        InputError: If the errors are too large for the data. It gives the limit that works.

    Returns:
        A `LinearRegression`, with `coef`, `se` and a row a term in `to_frame()`.
    """
    require_text(formula)
    stated = StatedErrors(reliability, error_se, error_cov)
    if not stated.terms:
        raise InputError(
            "eiv needs the predictors' error, such as reliability={'x': 0.85} or "
            "error_se={'x': 'x_se'}. With none, use ols."
        )
    table, clusters = _with_clusters(stated.attach(read_rows(data).for_formula(formula)), cluster)
    model = model_data(formula, table, extra=stated.se_columns.values(), clusters=clusters)
    require_full_rank(model)
    pad, ones = Padding.of(model.x), np.ones(len(model.x))
    error, codes = pad.error(stated.resolve(model)), _cluster_codes(model, clusters)
    y, w, labels = jax.tree.map(pad.column, (model.y, ones, codes))
    solve = least_squares.padded_eiv.on_small_arrays(pad.is_small)
    fit = solve(pad.design(model.x), y, error, w, labels, pad.blank)
    if float(fit.residual_variance) <= 0:
        model.notes.warn(
            "The stated measurement error accounts for more than all the residual variance, so "
            "it is probably too large and the slopes over-corrected."
        )
    facts = {"Measured with error": stated.describe()}
    return _result("Errors-in-variables regression", model, fit, "sandwich", codes, ones, facts)


def weighted_fit(
    title: str, formula: str, data: Any, weights: Any, se: str, cluster: Any
) -> LinearRegression:
    require_text(formula)
    se = choose("se", se, least_squares.STANDARD_ERRORS)
    if cluster is not None and se == "HC3":
        raise InputError("Clustered standard errors have no HC3 form here. Leave out se.")
    table, clusters = _with_clusters(read_rows(data), cluster)
    if weights is None:
        model = model_data(formula, table, clusters=clusters)
        values = np.ones(len(model.x))
    else:
        table, name = table.attach(weights, "weights")
        model = model_data(formula, table, clusters=clusters, weights=name)
        values = model.rows.numbers(name)
    require_full_rank(model)
    codes = _cluster_codes(model, clusters)
    pad = Padding.of(model.x)
    unweighted = weights is None and pad.blank is None
    rows = jax.tree.map(pad.column, (model.y, None if unweighted else values, codes))
    solve = least_squares.padded_wls.given(se).on_small_arrays(pad.is_small)
    fit = solve(pad.design(model.x), *rows, pad.blank)
    return _result(title, model, fit, "robust (HC1)" if se == "robust" else se, codes, values)


def _with_clusters(table: Rows, cluster: Any) -> tuple[Rows, list[str]]:
    if cluster is None:
        return table, []
    table, name = table.attach(cluster, "cluster")
    table = table.spelled_as([name])
    cells = table.select([name]).frame[name]
    labels = labels_in(PersonColumn(name, cells, table.place))
    # A blank label is a missing value, however it is spelled.
    if (blank := (labels.numbers < 0) & cells.notna().to_numpy()).any():
        table = replace(table, frame=table.frame.assign(**{name: cells.mask(blank)}))
    return table, [name]


def _cluster_codes(model: ModelData, names: list[str]) -> np.ndarray | None:
    if not names:
        return None
    column = PersonColumn(names[0], model.rows.frame[names[0]], model.rows.place)
    labels, codes = read_labels(column, "cluster", model.notes, strict=False)
    if len(labels) < 2:
        raise InputError(
            f"'{names[0]}' has one value in the rows used, and clustered standard errors need "
            "several clusters. Choose another column, or leave cluster out."
        )
    if len(labels) < _FEW_CLUSTERS:
        model.notes.append(
            f"With only {len(labels)} clusters, clustered standard errors tend to be too small."
        )
    return codes.astype(np.int64)


def _without_single_clusters(
    cov: np.ndarray, model: ModelData, weights: np.ndarray | None, clusters: np.ndarray
) -> np.ndarray:
    leverage = design_leverage(model.x, weights, clusters)
    names = np.array(model.design.names)
    each = np.eye(len(names))
    wholly = leverage.wholly(each)
    warn_of_single_clusters(names[wholly], names[leverage.mostly(each)], model.notes)
    return without_errors(cov, wholly)


def _result(
    title: str,
    model: ModelData,
    fit: least_squares.LinearFit,
    se: str,
    clusters: np.ndarray | None,
    weights: np.ndarray | None,
    facts: Mapping[str, object] | None = None,
) -> LinearRegression:
    fit, y = trimmed(fit, model.x), model.y
    if not fit.identified:
        raise InputError(
            "The terms are collinear once the rows are weighted or corrected. Check for weights, "
            "variances or errors of extreme size."
        )
    df, variance = len(y) - len(fit.coef), float(fit.residual_variance)
    r_squared = np.nan
    if weights is not None:
        centre = np.average(y, weights=weights) if model.design.has_intercept else 0
        total = weights @ (y - centre) ** 2
        r_squared = 1 - variance * df / total if total else np.nan
        if 0 <= variance * df <= 1e-28 * (weights @ y**2):
            model.notes.warn("The terms fit the outcome exactly, so its errors mean nothing.")
    cov = np.asarray(fit.cov)
    if clusters is not None:
        cov = _without_single_clusters(cov, model, weights, clusters)
        df = int(clusters.max())
        se = f"clustered, in {counted(df + 1, 'cluster')}"
    fitted, residual_sd = model.x @ fit.coef, variance**0.5 if variance >= 0 else np.nan
    shown = {**(facts or {}), "Standard errors": se, "Residual SD": residual_sd, "R²": r_squared}
    return LinearRegression._from_arrays(
        model, fit.coef, cov, loglik=float(fit.loglik), df=df, fitted=fitted,
        residuals=y - fitted, residual_sd=residual_sd, r_squared=float(r_squared), _title=title,
        _facts={name: value for name, value in shown.items() if not pd.isna(value)},
    )  # fmt: skip
