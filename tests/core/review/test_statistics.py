"""The review's statistics on tables, against sums over every response pattern."""

import itertools

import jax
import numpy as np
import pytest
from scipy import stats

from jaxpsy.core.population import Population
from jaxpsy.core.review import limited_information as limited
from jaxpsy.core.review.mantel_haenszel import contrast
from jaxpsy.core.review.multiple_tests import adjusted
from jaxpsy.core.review.pairs import pairs_of
from jaxpsy.core.review.sum_scores import joint_probabilities, merged_cells

RNG = np.random.default_rng(0)
SHARES = [RNG.dirichlet(np.ones(count), 5).T for count in (2, 4, 3, 2)]
PRIOR = RNG.dirichlet(np.ones(5))
PATTERNS = np.array(list(itertools.product(*(range(len(own)) for own in SHARES))))
CHANCES = np.prod([own[y] for own, y in zip(SHARES, PATTERNS.T, strict=True)], axis=0) @ PRIOR
PAIRS = np.array(np.triu_indices(4, 1))


def moments_of(patterns):
    single = [patterns[:, i] == k for i, own in enumerate(SHARES) for k in range(1, len(own))]
    return np.column_stack([*single, patterns[:, PAIRS[0]] * patterns[:, PAIRS[1]]]).astype(float)


def test_sum_scores_with_each_category():
    for item, joint in enumerate(joint_probabilities(SHARES, PRIOR)):
        expected = np.zeros_like(joint)
        np.add.at(expected, (PATTERNS.sum(axis=1), PATTERNS[:, item]), CHANCES)
        np.testing.assert_allclose(joint, expected, atol=1e-15)


def test_sparse_cells_merge_with_their_neighbours():
    observed = [[1, 0, 0], [4, 1, 1], [2, 3, 5], [0, 0, 2]]
    expected = [[0.8, 0.2, 0], [4, 1.5, 0.5], [2, 4, 4], [0.1, 0.4, 1.5]]
    cells, free = merged_cells(np.array(expected))
    assert free == 3
    merged = [np.bincount(cells.ravel(), np.ravel(table)) for table in (observed, expected)]
    np.testing.assert_allclose(merged, [[5, 2, 2, 3, 7], [4.8, 2.2, 2.1, 4.4, 5.5]])


def test_the_moments_covariance():
    expected = np.cov(moments_of(PATTERNS).T, aweights=CHANCES, bias=True)
    np.testing.assert_allclose(
        limited.Moments(SHARES, PRIOR, PAIRS).covariance(), expected, atol=1e-12
    )


def test_with_gaps_each_moment_has_its_own_people():
    rng, moments = np.random.default_rng(1), limited.Moments(SHARES, PRIOR, PAIRS)
    scores, given = PATTERNS[rng.choice(len(PATTERNS), 200, p=CHANCES)], rng.random((200, 4)) < 0.7
    shares = given[:, moments.items[0]] & given[:, moments.items[1]]
    shares = shares / shares.sum(axis=0)
    residuals = (moments_of(scores) * shares).sum(axis=0) - CHANCES @ moments_of(PATTERNS)
    cov = np.cov(moments_of(PATTERNS).T, aweights=CHANCES, bias=True) * (shares.T @ shares)
    pairs = pairs_of([(np.where(given, scores, np.nan), np.ones(200))])
    white = limited.whitened(
        moments, np.zeros((13, 0)), np.where(given, scores, -1), np.ones(200), pairs
    )
    assert limited.m2(white) == pytest.approx((residuals @ np.linalg.solve(cov, residuals), 13))


def test_the_rmsea_interval_inverts_the_noncentral_distribution():
    _, *ends = limited.rmsea(120.0, 77, 1001)
    levels = stats.ncx2.cdf(120, 77, np.square(ends) * 77 * 1000)
    np.testing.assert_allclose(levels, [0.95, 0.05], atol=1e-6)
    assert not limited.rmsea(40.0, 77, 1001).any()


def test_mantel_haenszel_on_the_berkeley_admissions():
    """R's mantelhaen.test(UCBAdmissions)."""
    men = np.array([[313, 512], [207, 353], [205, 120], [279, 138], [138, 53], [351, 22]])
    women = np.array([[19, 89], [8, 17], [391, 202], [244, 131], [299, 94], [317, 24]])
    found = contrast(men, women)
    assert (found.chi_square, found.odds_ratio) == pytest.approx((1.426946, 0.9046968), abs=1e-6)
    assert found.ets_class == "A"


@pytest.mark.parametrize(
    ("right", "size", "grade"), [(45, 50, "A"), (38, 50, "B"), (30, 1, "B"), (30, 50, "C")]
)
def test_ets_classes(right, size, grade):
    assert (
        contrast(size * np.array([[50, 50]]), size * np.array([[100 - right, right]])).ets_class
        == grade
    )


def test_mantels_test_in_one_stratum_is_a_correlation():
    table = np.array([[10, 20, 30], [25, 20, 12]])
    group, score = (np.repeat(part.ravel(), table.ravel()) for part in np.indices(table.shape))
    found = contrast(table[:1], table[1:])
    assert found.chi_square == pytest.approx(
        (len(group) - 1) * np.corrcoef(group, score)[0, 1] ** 2
    )
    assert found.difference == pytest.approx(score[group == 1].mean() - score[group == 0].mean())


def test_adjusted_p_values_skip_missing_tests():
    p = np.array([0.04, np.nan, 0.01, 0.03, 0.6])
    np.testing.assert_allclose(
        adjusted(p)[[0, 2, 3, 4]], stats.false_discovery_control(p[[0, 2, 3, 4]])
    )
    np.testing.assert_allclose(adjusted(p, "holm"), [0.09, np.nan, 0.04, 0.09, 0.6])


def test_the_moments_jacobian_is_the_mean_of_each_moment_times_the_score():
    logs = [np.random.default_rng(k).normal(size=(*own.shape, 2)) for k, own in enumerate(SHARES)]
    logs = [d - np.einsum("kqe,kq->qe", d, own) for d, own in zip(logs, SHARES, strict=True)]
    joint = np.prod([own[y] for own, y in zip(SHARES, PATTERNS.T, strict=True)], axis=0) * PRIOR
    scores = np.concatenate([d[y] for d, y in zip(logs, PATTERNS.T, strict=True)], axis=2)
    with jax.enable_x64():
        found = limited.Moments(SHARES, PRIOR, PAIRS).jacobian(logs)
    expected = np.einsum("pm,pq,pqe->me", moments_of(PATTERNS), joint, scores)
    np.testing.assert_allclose(found, expected, atol=1e-12)


def test_the_populations_scores_are_the_slopes_of_the_nodes_weights():
    def weights(mean=0.3, log_sd=0.2, lean=0.5):
        sd, r = np.array([1, np.exp(log_sd)]), lean / np.hypot(1, lean)
        cov = np.outer(sd, sd) * [[1, r], [r, 1]]
        density = stats.multivariate_normal([mean, -1], cov).pdf(points.T)
        return density / density.sum(), cov

    points = np.random.default_rng(0).normal(size=(2, 20))
    shares, cov = weights()
    free = np.array([True, False]), np.array([False, True])
    with jax.enable_x64():
        population = Population(np.array([0.3, -1]), cov=cov)
        found = limited.population_scores(limited.Grid(points, shares), population, *free, True)
    moved = weights(mean=0.3 + 1e-7), weights(log_sd=0.2 + 1e-7), weights(lean=0.5 + 1e-7)
    np.testing.assert_allclose(found.T, [(own - shares) / 1e-7 for own, _ in moved], atol=1e-5)
