"""Estimates and covariances against the plain marginal likelihood and its Hessian."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import expit, logit, softmax

import jaxpsy as jp
from jaxpsy.api.bank.items import parameter_labels, parameter_values, to_arrays
from jaxpsy.api.scale import passes
from jaxpsy.core import irt
from tests import brute_force

LSAT7 = jp.datasets.lsat7()


def plain_derivatives(fit, answers, log_prior=lambda values: 0.0):
    """Gradient and Hessian in every item parameter, then the mean and the variance."""

    def objective(x):
        items, population = to_arrays(fit.bank.items, x[:-2]), jp.Population(x[-2], cov=x[-1])
        return irt.marginal_loglik(items, answers, population) + log_prior(x)

    population = fit.bank.population
    x = np.hstack([parameter_values(fit.bank), population.mean, population.cov[0]])
    with jax.enable_x64(True):
        twice = jax.jacfwd(lambda x: (jax.grad(objective)(x),) * 2, has_aux=True)
        hessian, gradient = jax.jit(twice)(x)
    return np.array(gradient), np.array(hessian)


def test_every_model_in_one_test_with_gaps_priors_and_d():
    models = ["GRM", "1PL", "Rasch", "3PL", "1PL", "GPCM", "Rasch"]
    truth = brute_force.random_bank(models, D=1.7, population=jp.Population(sd=0.8))
    answers = brute_force.simulate(truth, 1500, missing=0.15)
    priors = {"c": jp.Beta(5, 17), "b": jp.Normal(0.5, 2.0)}
    fit = jp.calibrate(
        answers, dict(zip(truth.names, models, strict=True)), D=1.7, missing=-1, priors=priors
    )
    assert fit.converged
    assert fit.loglik == pytest.approx(brute_force.marginal_loglik(fit.bank, answers), abs=1e-4)

    labels = parameter_labels(fit.bank)
    b, c = (np.flatnonzero([name[0] == letter for _, name in labels]) for letter in "bc")

    def log_prior(x):
        return (4 * jnp.log(x[c]) + 16 * jnp.log1p(-x[c])).sum() - ((x[b] - 0.5) ** 2).sum() / 8

    gradient, hessian = plain_derivatives(fit, answers, log_prior)
    # Rasch slopes and the mean are held, and the two 1PL slopes are one.
    tie = np.eye(len(labels) + 2)
    slope = {name: labels.index((name, "a")) for name in truth.names}
    tie[slope["item5"], slope["item2"]] = 1
    tie = np.delete(tie, [slope["item3"], slope["item5"], slope["item7"], -2], axis=1)
    assert fit.n_parameters == tie.shape[1]
    np.testing.assert_allclose(gradient @ tie, 0, atol=2e-3)
    cov = tie @ np.linalg.inv(-tie.T @ hessian @ tie) @ tie.T
    rows = [labels.index(label) for label in fit.bank.parameter_cov.index]
    assert len(rows) == len(labels) - 2
    np.testing.assert_allclose(
        fit.bank.parameter_cov, cov[np.ix_(rows, rows)], rtol=1e-3, atol=1e-7
    )
    assert fit.population_se == pytest.approx({"variance": cov[-1, -1] ** 0.5}, rel=1e-3)


def test_fixed_items_stay_and_the_population_is_estimated():
    truth = brute_force.random_bank(["2PL"] * 8, slope=1.5, population=jp.Population(1.0, sd=1.5))
    answers, anchors = brute_force.simulate(truth, 2000), jp.Bank(truth.items[2:6])
    fit = jp.calibrate(answers, fixed=anchors)
    assert fit.bank.items[2:6] == anchors.items
    assert abs(fit.bank.population.mean[0] - 1) < 3 * fit.population_se["mean"]
    assert abs(fit.bank.population.cov[0, 0] - 2.25) < 3 * fit.population_se["variance"]
    gradient, hessian = plain_derivatives(fit, answers)
    free = np.r_[0:4, 12:18]
    np.testing.assert_allclose(gradient[free], 0, atol=2e-3)
    cov = np.linalg.inv(-hessian[np.ix_(free, free)])
    np.testing.assert_allclose(fit.bank.parameter_cov, cov[:-2, :-2], rtol=1e-3, atol=1e-7)


@pytest.mark.parametrize("sd", [0.4, 5.0])
def test_a_rasch_variance_far_from_its_start_is_the_brute_force_maximum(sd):
    rng, b = np.random.default_rng(0), np.linspace(-1, 1, 5) * sd
    answers = rng.logistic(size=(1000, 5)) < sd * rng.normal(size=(1000, 1)) - b
    (patterns, counts), z = np.unique(answers, axis=0, return_counts=True), np.linspace(-8, 8, 801)

    def loss(x):
        right = expit(x[0] * z[:, None] - x[1:])
        each = np.where(patterns[:, None], right, 1 - right).prod(axis=2)
        return -counts @ np.log(each @ softmax(-(z**2) / 2))

    fit, best = jp.calibrate(answers, "Rasch", se=False), minimize(loss, np.r_[sd, b])
    assert fit.converged
    assert fit.bank.population.sd[0] == pytest.approx(best.x[0], rel=1e-3)
    assert fit.loglik == pytest.approx(-best.fun, abs=1e-3)


@pytest.mark.filterwarnings("ignore:The calibration didn't converge")
def test_a_rasch_variance_next_to_zero_is_reported():
    unrelated = np.resize(LSAT7.drop_duplicates(), (1024, 5))
    with pytest.warns(jp.ConvergenceWarning, match="next to zero"):
        jp.calibrate(unrelated, "Rasch", se=False)


def test_a_strong_prior_on_the_slope_gives_the_posterior_mode():
    fit = jp.calibrate(LSAT7, D=1.7, priors={"a": jp.LogNormal(0.0, 0.05)}, se=False)
    gradient, _ = plain_derivatives(
        fit, LSAT7.to_numpy(), lambda x: -(jnp.log(x[:-2:2]) ** 2).sum() / 0.005
    )
    assert fit.converged
    np.testing.assert_allclose(gradient[:-2], 0, atol=2e-3)


def test_guessing_without_a_prior_can_end_at_zero():
    answers = brute_force.simulate(brute_force.random_bank(["2PL"] * 5, slope=2), 1000, seed=1)
    free, default = (jp.calibrate(answers, "3PL", priors=p, se=False) for p in ({}, None))
    assert free.converged
    assert free.to_frame()["c"].min() < 1e-8
    assert free.loglik >= jp.calibrate(answers).loglik > default.loglik
    assert abs(logit(default.to_frame()["c"]) + 1.4).max() < 2


def test_weights_count_as_repeated_rows():
    counted = LSAT7.value_counts().reset_index(name="n")
    weighted, repeated = jp.calibrate(counted, weights="n"), jp.calibrate(LSAT7)
    assert weighted.bic == pytest.approx(repeated.bic, abs=1e-6)
    np.testing.assert_allclose(weighted.bank.parameter_cov, repeated.bank.parameter_cov, atol=1e-7)


def test_the_float32_passes_of_large_data_change_nothing_that_shows(monkeypatch):
    answers = brute_force.simulate(brute_force.random_bank(["2PL"] * 32), 2000)
    exact = jp.calibrate(answers)
    monkeypatch.setattr(passes, "LARGE", 0)
    fast = jp.calibrate(answers)
    assert fast.loglik == pytest.approx(exact.loglik, abs=1e-5)
    columns = ["a", "b", "se_a", "se_b"]
    np.testing.assert_allclose(fast.to_frame()[columns], exact.to_frame()[columns], atol=5e-5)


def test_a_new_number_of_people_compiles_nothing(compilations):
    jp.score(jp.calibrate(LSAT7).bank, LSAT7)
    compilations.clear()
    fewer = LSAT7.sample(777, random_state=0)
    jp.score(jp.calibrate(fewer).bank, fewer)
    assert compilations == []
    assert not jax.config.jax_enable_x64
