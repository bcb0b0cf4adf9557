"""Likelihood-ratio tests of differential item functioning, their anchors and their curves."""

from typing import Annotated, NamedTuple

import numpy as np
from numpy import ndarray
from scipy.special import chdtrc, chdtri

from jaxpsy.core.review.derivatives import log_derivatives
from jaxpsy.core.review.design_scores import DesignScores
from jaxpsy.core.review.refits import Apart, Fit, Refits

_SUSPECT_LEVEL = 0.01
_STANDARD = np.linspace(-5, 5, 64)
_DRAWS = 10_000


class Tests(NamedTuple):
    """Each of shape (groups, items), with NaN for the reference and where there is no test."""

    chi_square: ndarray
    df: ndarray
    p: ndarray
    design_effect: ndarray
    effect: ndarray
    difference: ndarray
    converged: ndarray


def anchored(apart: Apart, testable: Apart, fewest: int = 1) -> bool:
    """Whether every group that has tests keeps so many items in common with the reference."""
    return bool(np.all(((testable & ~apart).sum(axis=1) >= fewest) | ~testable.any(axis=1)))


def purified(refits: Refits, testable: Apart, survey: DesignScores | None = None) -> Fit:
    """Set free the anchor with the most evidence against it, one at a time, up to half of them."""
    fit = refits.joint
    df = testable.sum(axis=0) * refits.sizes
    effects, critical = np.ones(len(df)), chdtri(df.clip(1), _SUSPECT_LEVEL)
    if survey is not None:
        for item in np.flatnonzero(df).tolist():
            found = survey.correction(fit, fit.apart, with_item(fit.apart, testable, item))
            effects[item] = found.effect
            critical[item] = found.critical(_SUSPECT_LEVEL, df[item])
    for _ in range(int(testable.any(axis=0).sum()) // 2):
        candidates = testable & ~fit.apart
        statistic = refits.score_test(fit, candidates) / effects
        # The excess over the critical value still ranks items whose p-values underflow.
        excess = np.where(candidates.any(axis=0) & (df * effects > 0), statistic - critical, -1)
        apart = with_item(fit.apart, testable, int(excess.argmax()))
        if excess.max() <= 0 or not anchored(apart, testable, 2):
            break
        fit = refits(apart, fit)
    return fit


def with_item(apart: Apart, testable: Apart, item: int) -> Apart:
    return apart | testable & (np.arange(apart.shape[1]) == item)


def tests(
    refits: Refits,
    base: Fit,
    testable: Apart,
    studied: Annotated[ndarray, "items"],
    survey: DesignScores | None = None,
) -> Tests:
    """Each item free in every group, against the same with one group tied to the reference.

    So one group's DIF doesn't show as another's. The other items are as in `base`.
    """
    found = np.full((len(Tests._fields), *testable.shape), np.nan)
    if base is not refits.joint:
        refits.centre_on(base)
    for item in np.flatnonzero(studied & testable.any(axis=0) & (refits.sizes > 0)).tolist():
        if not anchored(apart := with_item(base.apart, testable, item), testable):
            continue
        free = refits(apart, base)
        for group in np.flatnonzero(testable[:, item]).tolist():
            fewer = apart.copy()
            fewer[group, item] = False
            tied = refits(fewer, free)
            statistic = max(2 * (tied.loss - free.loss), 0)
            df, design_effect = refits.sizes[item], 1.0
            p = chdtrc(df, statistic)
            if survey is not None:
                correction = survey.correction(base, fewer, apart & ~fewer)
                design_effect = correction.effect
                statistic /= design_effect
                p = correction.p_value(statistic, df)
            sizes = _effects(refits, free, group, item)
            converged = free.converged & tied.converged
            found[:, group, item] = statistic, df, p, design_effect, *sizes, converged
    return Tests(*found)


def _effects(refits: Refits, fit: Fit, group: int, item: int) -> tuple[float, float]:
    """The mean absolute and the mean difference in the expected score, over the group."""
    (values, normals), items = refits.problem.unpack(fit.vector), refits.problem.items
    theta = normals.means[group, 0] + normals.cov[group, 0, 0] ** 0.5 * _STANDARD
    expected = items.by_item(np.exp(items.at(values, theta).log_probs) * refits.scores[:, None])
    gap, density = (
        expected[group * len(refits.sizes) + item] - expected[item],
        np.exp(-(_STANDARD**2) / 2),
    )
    return abs(gap) @ density / density.sum(), gap @ density / density.sum()


def difference_bands(
    refits: Refits,
    fit: Fit,
    studied: Annotated[ndarray, "items"],
    theta: ndarray,
    level: float,
    survey: DesignScores | None = None,
) -> Annotated[ndarray, "groups 3 abilities"]:
    """Each group's expected sum on these items less the reference's, and its two limits.

    The band is the delta method's, widened until it holds the whole curve in `level` of normal
    draws from the estimates' distribution. Under a design they are Student's, about the sandwich.
    """
    problem, count = refits.problem, len(refits.sizes)
    items, (free, _) = problem.items, problem.split(fit.vector)
    terms = np.exp(items.at(problem.from_free(free), theta).log_probs) * refits.scores[:, None]
    logs = log_derivatives(problem, free, theta[None, None], np.zeros(len(items), int))
    terms_by_item = np.split(terms, items.first_cell[1:-1])
    slopes = np.hstack(
        [np.einsum("kq,kqe->qe", *pair) for pair in zip(terms_by_item, logs, strict=True)]
    )
    expected, cov, bands = items.by_item(terms), (survey or refits).covariance(fit), []
    for group, apart in enumerate(fit.apart & studied):
        signs = np.zeros((len(fit.apart), count))
        signs[0], signs[group] = -1.0 * apart, apart
        gradient = np.zeros((len(theta), len(fit.vector)))
        gradient[:, : len(free)] = slopes * signs.ravel()[items.owners]
        gradient, curve = gradient[:, refits.entries], signs.ravel() @ expected
        df = np.inf if survey is None else survey.design_df[group]
        reach = _reach(gradient @ cov @ gradient.T, level, df)
        bands.append([curve, curve - reach, curve + reach])
    return np.array(bands)


def _reach(cov: Annotated[ndarray, "abilities abilities"], level: float, df: float) -> ndarray:
    sd = np.sqrt(cov.diagonal().clip(0))
    scale = np.where(sd > 0, sd, 1)
    values, vectors = np.linalg.eigh(cov / scale / scale[:, None])
    root = (vectors * np.sqrt(values.clip(0)))[:, values > 1e-8]
    rng = np.random.default_rng(0)
    draws = root @ rng.standard_normal((root.shape[1], _DRAWS))
    if df != np.inf:
        draws *= np.sqrt(df / rng.chisquare(df, _DRAWS))
    return sd * np.quantile(abs(draws).max(axis=0, initial=0), level)
