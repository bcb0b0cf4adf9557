"""Sums by pattern of answers, against autodiff of the plain bifactor likelihood."""

import jax
import numpy as np
import pytest
from jax.nn import logsumexp
from scipy.stats import norm

from jaxpsy.core.irt.integration import bifactor
from jaxpsy.core.irt.integration.integrator import Priors
from jaxpsy.core.irt.people import Chunk, Layout, People
from jaxpsy.core.population import Population
from jaxpsy.numerics.quadrature import even_grid

GENERAL, SPECIFIC, PEOPLE = np.linspace(-4, 4, 7), even_grid(5, 3.0), 1500
# A short axis is summed whole, a longer one by halves, and the last has over 64 columns.
CATEGORIES, AXES = np.array([2, 3] + [2] * 8 + [4] * 24), np.repeat([0, 1, 2], [2, 8, 24])


@pytest.mark.parametrize("complete", [True, False])
def test_the_e_step_is_the_plain_likelihoods_gradient(complete, x64):
    rng, layout = np.random.default_rng(0), Layout(CATEGORIES, AXES, complete)
    responses = rng.integers(complete - 1, CATEGORIES, (PEOPLE, len(AXES))).astype(np.int8)
    answers, weights = layout.indicators(responses, float), rng.uniform(0, 2, PEOPLE)
    table = layout.table(rng.normal(-1, 2, (CATEGORIES.sum(), 35)))
    means, variances = rng.normal(size=(PEOPLE, 1)), rng.uniform(0.5, 2, PEOPLE)
    log_priors = norm.logpdf(GENERAL, means, variances[:, None] ** 0.5) + np.log(8 / 6)

    def plain(table, log_priors):
        for own, odds, base in zip(answers, table.odds, table.base, strict=True):
            joint = (own @ odds + base).reshape(PEOPLE, 7, 5) + np.log(SPECIFIC.weights)
            log_priors += logsumexp(joint, axis=2)
        return weights @ logsumexp(log_priors, axis=1)

    loglik, (gradient, posterior) = jax.jit(jax.value_and_grad(plain, (0, 1)))(table, log_priors)
    integrator = bifactor.Bifactor(GENERAL, SPECIFIC, Population(np.zeros(3)))
    patterns = integrator.answers_in(Chunk(People(responses), layout), float)
    assert [len(own.blocks[0].second) > 1 for own in patterns] == [False, True, False]
    found = integrator.expect(table, patterns, Priors(Population(), means, variances), weights)
    assert found.loglik == pytest.approx(float(loglik), abs=1e-8)
    np.testing.assert_allclose(found.marginals[0], posterior, atol=1e-10)
    for ours, theirs in zip(*map(jax.tree.leaves, (found.gradient, gradient)), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-9)
