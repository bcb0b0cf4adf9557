import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxpsy import Population
from jaxpsy.core import irt
from jaxpsy.core.irt.e_step import Integrand, expectation
from jaxpsy.core.irt.integration.points import Points
from jaxpsy.core.irt.people import Chunk, Layout, People
from jaxpsy.core.irt.populations import one_population
from tests import brute_force

POPULATION = Population(0.3, sd=1.2)
BANK = brute_force.random_bank(["GRM", "3PL", "GPCM", "3PL"], population=POPULATION)
ANSWERS = brute_force.simulate(BANK, 50, missing=0.2)


def test_marginal_loglik_matches_brute_force_in_both_precisions():
    expected = brute_force.marginal_loglik(BANK, ANSWERS)
    single = irt.marginal_loglik(BANK.to_arrays(), ANSWERS, POPULATION)
    assert single.dtype == np.float32
    assert float(single) == pytest.approx(expected, rel=1e-5)
    with jax.enable_x64(True):
        double = irt.marginal_loglik(BANK.to_arrays(), ANSWERS, population=POPULATION)
    assert float(double) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("complete", [False, True])
def test_the_gradient_in_the_table_is_the_expected_counts(x64, complete):
    answers = np.maximum(ANSWERS, 0) if complete else ANSWERS
    nodes, layout = np.linspace(-5, 5, 21), Layout((4, 2, 4, 2), None, complete)
    weights = np.linspace(0, 2, len(answers))
    items, values = BANK._tiled
    table, grid = layout.table(items.at(values, nodes).log_probs), Points(nodes[None], 0.0, False)
    integrand = Integrand(table, one_population(POPULATION), grid)
    gradient = expectation(Chunk(People(answers, weights), layout), integrand).gradient
    joint = np.exp(
        brute_force.log_likelihood(BANK, answers, nodes) + brute_force.log_prior(BANK, nodes)
    )
    posterior = weights[:, None] * joint / joint.sum(1, keepdims=True)
    chosen = np.hstack(
        [answers[:, [k]] == np.arange(item.categories) for k, item in enumerate(BANK)]
    )
    np.testing.assert_allclose(layout.counts(gradient), chosen.T @ posterior, atol=1e-12)
    np.testing.assert_allclose(gradient.base[0], posterior.sum(0))


def test_responses_of_the_wrong_width_are_refused():
    with pytest.raises(ValueError, match=r"\(people, 4\)"):
        irt.marginal_loglik(BANK.to_arrays(), ANSWERS[:, :3])


def test_calibration_finds_the_maximum_and_its_derivative_matches_finite_differences(x64):
    answers = brute_force.simulate(brute_force.random_bank(["2PL"] * 5), 300)
    start, weights = irt.TwoPL(jnp.ones(5), jnp.zeros(5)), jnp.ones(300)

    def first_slope(weights):
        fit = irt.calibrate(start, answers, nodes=41, weights=weights)
        return fit.items.a[0], fit

    differentiate = jax.jit(jax.value_and_grad(first_slope, has_aux=True))
    (_, fit), gradient = differentiate(weights)
    assert fit.converged
    loglik, slopes = jax.value_and_grad(irt.marginal_loglik)(fit.items, answers)
    assert float(fit.loglik) == pytest.approx(float(loglik), abs=1e-6)
    np.testing.assert_allclose(slopes, 0, atol=1e-4)
    nudge = 0.02 * np.random.default_rng(0).normal(size=300)
    up, down = (differentiate(weights + sign * nudge)[0][0] for sign in (1, -1))
    assert float(gradient @ nudge) == pytest.approx(float(up - down) / 2, rel=2e-3)
