import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxpsy.core import latent
from jaxpsy.core.latent import logp
from tests.own_models import DIFFICULTIES, brute_force, rasch, rasch_answers, rasch_start

Y = rasch_answers()
TRUTH = {"b": DIFFICULTIES, "sd": 1.0}


def shifted(p, theta, y):
    return logp.normal(theta, p["mean"], p["sd"]) + logp.bernoulli(y, theta - p["b"])


def factors(p, theta, y):
    return logp.normal(theta, 0, 1) + logp.normal(y, p["loadings"] @ jnp.atleast_1d(theta), p["sd"])


shifted_posterior = jax.jit(lambda p, y: latent.posterior(shifted, p, y))


@pytest.mark.parametrize(
    ("mean", "sd", "items"),
    [(0, 1, 6), (0, 0.1, 6), (0, 10, 6), (50, 0.1, 6), (50, 10, 6), (0, 1, 500)],
)
def test_any_mean_unit_and_length_are_right_under_jit_with_no_setting(x64, mean, sd, items):
    b = np.linspace(-1.2, 1.2, items)
    y = rasch_answers(200, sd, b=b)
    y[::7, 0] = -1
    found = shifted_posterior({"b": b + mean, "mean": 1.0 * mean, "sd": 1.0 * sd}, y)
    log_evidence, theta, se = brute_force(y, b + mean, sd, mean)
    np.testing.assert_allclose(found.log_evidence, log_evidence, atol=1e-5)
    np.testing.assert_allclose([found.theta, found.se], [theta, se], atol=1e-4 * sd)


def test_float32_stays_float32_and_near_float64():
    params = {"b": np.float32(DIFFICULTIES + 50), "mean": np.float32(50), "sd": np.float32(1)}
    found = shifted_posterior(params, Y)
    assert found.theta.dtype == np.float32
    np.testing.assert_allclose(found[:2], brute_force(Y, DIFFICULTIES + 50, 1, 50)[1:], atol=1e-3)
    fitted = jax.jit(lambda y: latent.fit(rasch, rasch_start(), y))(Y)
    assert fitted.converged
    assert fitted.loglik == pytest.approx(
        brute_force(Y, *map(float_array, fitted.params.values()))[0].sum(), abs=0.01
    )


def float_array(values):
    return np.asarray(values, float)


@pytest.mark.parametrize(("traits", "tolerance"), [(2, 1e-4), (3, 1e-3), (20, 1e-8)])
def test_a_normal_factor_model_has_its_closed_form(x64, traits, tolerance):
    rng = np.random.default_rng(0)
    loadings = rng.normal(size=(7, traits)) / 2
    cov = loadings @ loadings.T + np.eye(7)
    y = rng.multivariate_normal(np.zeros(7), cov, 40)
    params = {"loadings": loadings, "sd": 1.0}
    found = jax.jit(lambda p: latent.posterior(factors, p, y, traits=traits))(params)
    weights = np.linalg.solve(cov, loadings)
    np.testing.assert_allclose(
        found.log_evidence, stats.multivariate_normal.logpdf(y, cov=cov), atol=tolerance
    )
    np.testing.assert_allclose(found.theta, y @ weights, atol=5 * tolerance)
    np.testing.assert_allclose(
        found.cov[0], np.eye(traits) - loadings.T @ weights, atol=20 * tolerance
    )


def test_what_the_nodes_miss_is_nan_and_own_points_mend_it(x64):
    y = np.random.default_rng(0).normal(size=(30, 1))
    params = {"loadings": np.ones((1, 1)), "sd": 1e-3}
    evidence = jax.jit(latent.log_evidence, static_argnums=0, static_argnames="adaptive")
    assert np.isnan(evidence(factors, params, y)).all()
    exact = stats.norm.logpdf(y[:, 0], scale=np.sqrt(1 + 1e-6))
    np.testing.assert_allclose(evidence(factors, params, y, adaptive=True), exact, atol=1e-8)


@pytest.mark.parametrize("adaptive", [False, True])
def test_classes_are_summed_with_a_trait(x64, adaptive):
    def mixture(p, values, y):
        theta, k = values
        return (
            jnp.log(p["share"][k])
            + logp.normal(theta, p["mean"][k], 1)
            + logp.bernoulli(y, theta - DIFFICULTIES)
        )

    params = {"share": np.array([0.3, 0.7]), "mean": np.array([-2.0, 1.0])}
    found = jax.jit(lambda p: latent.posterior(mixture, p, Y, classes=2, adaptive=adaptive))(params)
    parts = np.array([brute_force(Y, DIFFICULTIES, 1, mean) for mean in params["mean"]])
    joint = params["share"] * np.exp(parts[:, 0].T)
    classes = joint / joint.sum(axis=1, keepdims=True)
    np.testing.assert_allclose(found.log_evidence, np.log(joint.sum(axis=1)), atol=1e-6)
    np.testing.assert_allclose(found.classes, classes, atol=1e-6)
    np.testing.assert_allclose(found.theta, (classes * parts[:, 1].T).sum(axis=1), atol=1e-5)


def test_the_gradient_of_many_people_in_chunks_is_brute_forces(x64):
    y = np.tile(Y, (8, 1))
    gradient = jax.jit(jax.grad(lambda p: latent.log_evidence(rasch, p, y).sum()))(TRUTH)
    up, down = (brute_force(y, DIFFICULTIES, 1 + step)[0].sum() for step in (1e-5, -1e-5))
    assert gradient["sd"] == pytest.approx((up - down) / 2e-5, rel=1e-5)


def fitted_sd(weights, slope):
    def model(p, theta, y):
        return logp.normal(theta, 0, p["sd"]) + logp.bernoulli(y, slope * theta - p["b"])

    return latent.fit(model, rasch_start(), Y, weights=weights).params["sd"]


def test_a_fit_is_differentiated_in_its_weights_and_what_it_closes_over(x64):
    ones = np.ones(len(Y))
    sd, (by_weights, by_slope) = jax.jit(jax.value_and_grad(fitted_sd, (0, 1)))(ones, 2.0)
    assert float(by_slope) == pytest.approx(
        -float(sd) / 2, rel=1e-6
    )  # only their product is identified
    nudges = ones + np.outer([0.01, -0.01], np.arange(len(Y)) < 5)
    up, down = jax.jit(jax.vmap(fitted_sd, (0, None)))(nudges, 2.0)
    assert float(by_weights[:5].sum()) == pytest.approx(float(up - down) / 0.02, rel=1e-4)


@pytest.mark.parametrize("traits", [1, 4])
def test_everything_lowers_for_a_gpu_without_a_callback(traits):
    def pipeline(weights, y):
        start = {"loadings": jnp.eye(6, traits), "sd": latent.param.held(1.0)}
        params = latent.fit(factors, start, y, traits=traits, weights=weights).params
        return latent.posterior(factors, params, y, traits=traits).theta.sum()

    given = np.ones(20, np.float32), np.ones((20, 6), np.float32)
    exported = jax.export.export(jax.jit(jax.grad(pipeline)), platforms=["cuda"])(*given)
    assert exported.platforms == ("cuda",)
    assert not exported.ordered_effects + exported.unordered_effects


def test_it_loads_no_table_or_picture():
    script = "import sys, jaxpsy.core.latent; print({'pandas', 'matplotlib'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"


def test_points_around_modes_call_no_lapack_routine(x64):
    # Two batched calls at once wait for ever for each other's threads on a machine of two cores.
    def model(cov, theta, y):
        return logp.multinormal(theta, 0, cov) + logp.multinormal(y, theta, jnp.eye(20))

    gradient = jax.grad(lambda cov, y: latent.log_evidence(model, cov, y, traits=20).sum())
    assert "lapack_" not in jax.jit(gradient).lower(np.eye(20), np.zeros((5, 20))).as_text()
