from itertools import combinations, permutations

import jax
import numpy as np
import pytest
from scipy import integrate, special, stats

from jaxpsy.core.thurstonian import block_log_likelihood
from jaxpsy.core.thurstonian.answers import Questionnaire, batches
from jaxpsy.core.thurstonian.orders import allowed_orders
from jaxpsy.core.thurstonian.slopes import slopes
from jaxpsy.numerics.normal_orthant import log_orthant

MEANS, SDS = np.array([0.6, -0.4, 0.1, 1.0, -0.9, 0.3]), np.array([1, 0.4, 0.7, 1.2, 0.6, 0.8])


def outcomes_of(ranks):
    return tuple(int(a < b) for a, b in combinations(ranks, 2))


def each_order(orders, tie=(0, 0), means=MEANS, sds=SDS):
    run = jax.jit(jax.vmap(lambda order: block_log_likelihood(means, sds, order, tie)))
    return np.asarray(run(np.array(orders)))


@pytest.mark.parametrize("size", [2, 3, 4, 6])
def test_rankings_have_the_frequencies_of_simulated_utilities(x64, size):
    orders = list(permutations(range(size)))
    chances = np.exp(each_order(orders))
    assert chances.sum() == pytest.approx(1, abs=1e-6)

    drawn = np.argsort(-np.random.default_rng(0).normal(MEANS[:size], SDS[:size], (300_000, size)))
    powers = size ** np.arange(size)
    counts = np.bincount(drawn @ powers, minlength=size**size)[np.array(orders) @ powers]
    common = chances * len(drawn) > 10
    misfit = np.sum((counts - chances * len(drawn))[common] ** 2 / (chances * len(drawn))[common])
    assert stats.chi2.sf(misfit, common.sum()) > 0.001


def test_tied_places_sum_over_their_orders(x64):
    orders = np.array(list(permutations(range(6))))
    logs = each_order(orders)
    for start, stop in ((1, 5), (1, 6), (0, 5), (2, 6), (2, 5)):
        fixed = np.r_[:start, stop:6]
        expected = special.logsumexp(logs[(orders[:, fixed] == fixed).all(axis=1)])
        assert each_order([range(6)], (start, stop)) == pytest.approx(expected, abs=1e-5)
    single = each_order([range(6)], (1, 5), *np.float32([MEANS, SDS]))
    assert single.dtype == np.float32
    assert single == pytest.approx(each_order([range(6)], (1, 5)), abs=1e-4)


def test_a_ranking_far_against_the_means_keeps_its_relative_accuracy(x64):
    means, sds = np.linspace(-2.5, 2.5, 5), SDS[:5]
    grid = np.linspace(-10, 10, 40_001)
    below = np.ones_like(grid)
    for mean, sd in zip(means[::-1], sds[::-1], strict=True):
        below = integrate.cumulative_trapezoid(
            stats.norm.pdf(grid, mean, sd) * below, grid, initial=0
        )
    assert below[-1] < 1e-9
    assert each_order([range(5)], (0, 0), means, sds) == pytest.approx(np.log(below[-1]), abs=1e-4)


def test_log_orthant_and_its_slopes_match_a_plain_integral(x64):
    def plain(h, k, rho):
        x = h - np.linspace(0, 4, 4001) ** 2
        logs = stats.norm.logpdf(x) + special.log_ndtr((k - rho * x) / np.sqrt(1 - rho**2))
        return logs.max() + np.log(-integrate.simpson(np.exp(logs - logs.max()), x=x))

    points = np.random.default_rng(0).uniform([-6, -6, -0.97], [4, 4, -0.03], (40, 3))
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(lambda x: log_orthant(*x))))(points)
    np.testing.assert_allclose(values, [plain(*point) for point in points], atol=2e-5)
    steps = 1e-5 * np.eye(3)
    changes = [[plain(*(x + step)) - plain(*(x - step)) for step in steps] for x in points]
    np.testing.assert_allclose(gradients, np.array(changes) / 2e-5, rtol=1e-4, atol=1e-6)


def rankings_within(allowed, size):
    """Every whole ranking that the orders and their tie allow, as each item's rank."""
    found = []
    for ranks in permutations(range(size)):
        for order in allowed.orders:
            start, stop = allowed.tie
            seen = [ranks[item] for item in order]
            seen[start:stop] = sorted(seen[start:stop])
            found += [ranks] * (seen == sorted(seen))
    return found


@pytest.mark.parametrize("seed", range(3))
def test_an_answer_with_gaps_allows_just_the_rankings_that_suit_it(seed):
    random = np.random.default_rng(seed)
    for size in (3, 4, 5) * 8:
        true, everyone = random.permutation(size), list(permutations(range(size)))
        places = tuple(np.where(random.random(size) < 0.5, true, -1).tolist())
        suited = [r for r in everyone if all(p in (-1, x) for p, x in zip(places, r, strict=True))]
        shown = np.array([outcomes_of(ranks) for ranks in suited])
        settled = tuple(np.where(shown.min(0) == shown.max(0), shown[0], -1).tolist())
        assert rankings_within(allowed_orders(settled, places), size) == suited

        pairs = np.where(random.random(len(settled)) < 0.5, outcomes_of(true), -1)
        suited = [r for r in everyone if ((pairs < 0) | (pairs == outcomes_of(r))).all()]
        assert rankings_within(allowed_orders(tuple(pairs.tolist()), (-1,) * size), size) == suited
    assert allowed_orders((1, 0, 1), (-1, -1, -1)) is None


def test_slopes_of_several_orders_are_those_of_the_block_likelihood(x64):
    loadings, levels = np.array([0.9, -0.7, 1.1]), np.array([0.3, -1.0, 0.5])
    form = Questionnaire([3], np.arange(3), np.arange(3), np.array([MEANS[:3], loadings, SDS[:3]]))
    (answers,), _ = batches(form, np.array([[-1, -1, -1]]), np.array([[-1, -1, 1]]))
    items = answers.traits[:, 0]
    found = slopes(answers, levels[items, None])

    def plain(x):
        return block_log_likelihood(MEANS[:3] + loadings * x, SDS[:3], [[0, 2, 1], [1, 2, 0]])

    value, gradient, hessian = jax.jit(
        lambda x: (plain(x), jax.grad(plain)(x), jax.hessian(plain)(x))
    )(levels)
    np.testing.assert_allclose(found.value[0], value)
    np.testing.assert_allclose(found.gradient[:, 0], gradient[items])
    np.testing.assert_allclose(found.hessian[..., 0], hessian[np.ix_(items, items)])
