import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from scipy import stats

import jaxpsy as jp
from jaxpsy.api.estimation import ascent
from jaxpsy.core import latent
from tests.own_models import DIFFICULTIES, ITEMS, brute_force, rasch, rasch_answers, rasch_start

pytestmark = pytest.mark.filterwarnings("error")
logp, param = jp.logp, jp.param
Y = rasch_answers()
NAMES = [f"q{k}" for k in range(ITEMS)]
FRAME = pd.DataFrame(Y, columns=NAMES, index=np.arange(len(Y)) + 100)


@pytest.fixture(scope="module")
def fit():
    return jp.estimate(rasch, rasch_start(), FRAME)


def differences(function, x, step=1e-4):
    return np.array([function(x + step * e) - function(x - step * e) for e in np.eye(len(x))]) / (
        2 * step
    )


def each_score(x, y=Y):
    return differences(lambda x: brute_force(y, x[:-1], x[-1])[0], x).T


def test_it_is_brute_forces_maximum_with_its_information(fit):
    x = fit.coef.to_numpy()
    assert fit.loglik == pytest.approx(brute_force(Y, x[:-1], x[-1])[0].sum(), abs=1e-5)
    np.testing.assert_allclose(each_score(x).sum(axis=0), 0, atol=5e-3)
    patterns, counts = np.unique(Y, axis=0, return_counts=True)
    hessian = differences(lambda x: counts @ each_score(x, patterns), x)
    np.testing.assert_allclose(fit.cov, np.linalg.inv(-hessian), rtol=1e-3)
    assert (fit.converged, fit.n_parameters, fit.notes) == (True, ITEMS + 1, ())
    assert not jax.enable_x64.value


@pytest.mark.parametrize(("mean", "sd"), [(0, 0.1), (0, 10), (50, 1)])
def test_a_trait_of_any_scale_is_found_from_a_standard_start(mean, sd):
    def measured(p, theta, y):
        return logp.normal(theta, p["mean"], p["sd"]) + logp.normal(y, theta, p["noise"])

    rng = np.random.default_rng(0)
    y = mean + sd * (rng.normal(size=(300, 1)) + rng.normal(size=(300, 4)))
    fit = jp.estimate(
        measured, {"mean": 0.0, "sd": param.positive(1.0), "noise": param.positive(1.0)}, y
    )
    within = y.var(axis=1, ddof=1).mean()
    exact = [y.mean(), np.sqrt(y.mean(axis=1).var() - within / 4), np.sqrt(within)]
    np.testing.assert_allclose(fit.coef, exact, atol=1e-4 * sd)
    assert fit.se["mean"] == pytest.approx(y.mean(axis=1).std() / np.sqrt(300), rel=1e-3)


def test_a_test_of_500_items():
    b = np.linspace(-2, 2, 500)
    y = rasch_answers(300, b=b)
    fit = jp.estimate(rasch, rasch_start(500), y, se=False)
    log_evidence, theta, se = brute_force(y, fit.params["b"], fit.params["sd"])
    assert fit.loglik == pytest.approx(log_evidence.sum(), abs=1e-3)
    assert fit.loglik == pytest.approx(jp.calibrate(y, "Rasch", se=False).loglik, abs=0.01)
    scores = fit.scores()
    np.testing.assert_allclose([scores.theta, scores.se], [theta, se], atol=1e-4)


def test_posteriors_too_narrow_for_any_grid_get_their_own_points():
    def growth(p, theta, y):
        line = theta[0] + theta[1] * jnp.arange(4)
        return logp.multinormal(theta, p["mean"], p["cov"]) + logp.normal(y, line, p["noise"])

    rng = np.random.default_rng(0)
    design = np.vander(np.arange(4), 2, increasing=True)
    y = rng.normal([3, 1], 1, (200, 2)) @ design.T + rng.normal(0, 0.02, (200, 4))
    start = {"mean": np.zeros(2), "cov": param.covariance(np.eye(2)), "noise": param.positive(1.0)}
    fit = jp.estimate(growth, start, y, traits=2, se=False)
    cov = design @ fit.params["cov"] @ design.T + fit.params["noise"] ** 2 * np.eye(4)
    exact = stats.multivariate_normal.logpdf(y, design @ fit.params["mean"], cov).sum()
    assert fit.loglik == pytest.approx(exact, abs=1e-3)
    np.testing.assert_allclose(
        fit.params["mean"], np.linalg.lstsq(design, y.mean(axis=0))[0], atol=2e-3
    )
    assert "mode" in fit.summary()


def test_frequency_weights_are_repeated_rows(fit):
    patterns, counts = np.unique(Y, axis=0, return_counts=True)
    counted = jp.estimate(
        rasch, rasch_start(), pd.DataFrame(patterns).assign(n=counts), weights="n"
    )
    np.testing.assert_allclose(
        counted.to_frame()[["coef", "se"]], fit.to_frame()[["coef", "se"]], atol=1e-4
    )
    assert counted.bic == pytest.approx(fit.bic, abs=1e-4)


@pytest.mark.parametrize("clustered", [True, False])
def test_the_sandwich_is_calibrates(clustered):
    rng = np.random.default_rng(0)
    school = np.arange(len(Y)) // 10
    frame = FRAME.assign(w=rng.lognormal(3, 0.5, len(Y)), zone=school // 10)
    design = {"sampling_weights": "w", "strata": "zone"} | (
        {"cluster": school} if clustered else {}
    )
    own = jp.estimate(rasch, rasch_start(), frame, **design)
    built_in = jp.calibrate(frame, "Rasch", **design)
    assert own.loglik == pytest.approx(built_in.loglik, abs=1e-3)
    np.testing.assert_allclose(own.params_se["b"], built_in.to_frame()["se_b"], rtol=1e-3)
    assert own.df == (36 if clustered else np.inf)


def test_a_prior_gives_the_mode_and_its_curvature():
    def prior(p):
        return logp.normal(p["b"], 0, 0.2)

    fit = jp.estimate(rasch, rasch_start(), Y, prior=prior)
    x = fit.coef.to_numpy()
    pull = np.append(np.full(ITEMS, 25), 0)
    np.testing.assert_allclose(each_score(x).sum(axis=0), pull * x, atol=5e-3)
    patterns, counts = np.unique(Y, axis=0, return_counts=True)
    hessian = differences(lambda x: counts @ each_score(x, patterns), x) - np.diag(pull)
    np.testing.assert_allclose(fit.se, np.linalg.inv(-hessian).diagonal() ** 0.5, rtol=1e-3)
    assert fit.loglik == pytest.approx(brute_force(Y, x[:-1], x[-1])[0].sum(), abs=1e-5)


def test_held_values_stay_and_a_series_lends_its_names():
    b = param.held(pd.Series(DIFFICULTIES, NAMES), where=np.arange(ITEMS) < 4)
    fit = jp.estimate(rasch, {"sd": param.positive(1.0), "b": b}, FRAME)
    assert list(fit.coef.index) == ["sd", "b[q4]", "b[q5]"]
    np.testing.assert_array_equal(fit.params["b"][:4], DIFFICULTIES[:4])
    np.testing.assert_array_equal(fit.params_se["b"][:4], 0)
    gradient = each_score(np.append(fit.params["b"], fit.params["sd"])).sum(axis=0)
    np.testing.assert_allclose(gradient[4:], 0, atol=5e-3)


def test_new_people_are_matched_by_column_and_may_have_gaps(fit):
    new = FRAME.iloc[:5, ::-1].assign(note="x").astype({"q1": "Int64"})
    new.loc[101, "q1"] = pd.NA
    scores = fit.scores(new)
    y = new[NAMES].fillna(-1).to_numpy(int)
    np.testing.assert_allclose(
        [scores.theta, scores.se], brute_force(y, *fit.params.values())[1:], atol=1e-5
    )
    assert list(scores.to_frame().index) == [100, 101, 102, 103, 104]
    assert scores.plot().get_xlabel() == "Posterior mean"
    with pytest.raises(jp.InputError, match=r"with its scores\(data\)"):
        jp.score(fit, new)
    with pytest.raises(jp.InputError, match="no column 'q3'"):
        fit.scores(new.drop(columns="q3"))
    with pytest.raises(jp.InputError, match="at the estimates for the person in row 2.*answer 7"):
        fit.scores(np.array([[0] * ITEMS, [7] * ITEMS]))


def test_a_fit_keeps_its_model_though_a_global_changes():
    table = {"slope": 1.0}

    def model(p, theta, y):
        return logp.normal(theta, 0, p["sd"]) + logp.bernoulli(y, table["slope"] * theta - p["b"])

    first = jp.estimate(model, rasch_start(), Y, se=False)
    table["slope"] = 2.0
    second = jp.estimate(model, rasch_start(), Y, se=False)
    assert first.params["sd"] == pytest.approx(2 * second.params["sd"], rel=1e-3)
    np.testing.assert_allclose(
        first.scores().theta, brute_force(Y, *first.params.values())[1], atol=1e-5
    )


def test_the_same_model_compiles_once_in_a_process(fit, compilations):
    jp.estimate(rasch, rasch_start(), rasch_answers(len(Y) - 3, seed=1))
    assert compilations == []


def test_plausible_values_follow_the_posterior_between_the_nodes(fit):
    draws = fit.plausible_values(10, seed=3, data=np.ones((len(Y), ITEMS), int))
    nodes = np.linspace(-3, 7, 2001)
    density = stats.norm.pdf(nodes, 0, fit.params["sd"]) / np.prod(
        1 + np.exp(fit.params["b"][:, None] - nodes), axis=0
    )
    cdf = (density.cumsum() - density / 2) / density.sum()
    assert stats.kstest(draws.ravel(), lambda x: np.interp(x, nodes, cdf)).pvalue > 0.01
    assert len(np.unique(draws)) == draws.size
    np.testing.assert_array_equal(
        fit.plausible_values(3, seed=1), fit.plausible_values(7, seed=1)[:, :3]
    )


def test_classes_that_start_alike_leave_the_saddle():
    def classes(p, k, y):
        return jnp.log(p["share"][k]) + logp.bernoulli(y, p["logit"][k])

    alike = {"share": param.simplex([0.5, 0.5]), "logit": np.zeros((2, ITEMS))}
    apart = alike | {"logit": np.outer([-1, 1], np.ones(ITEMS))}
    one, other = (jp.estimate(classes, start, Y, traits=0, classes=2) for start in (alike, apart))
    assert one.loglik == pytest.approx(other.loglik, abs=1e-4)
    scores = other.scores()
    assert scores.theta is None
    np.testing.assert_allclose(scores.classes.mean(axis=0), other.params["share"], atol=1e-4)
    assert other.plausible_values(20).mean() == pytest.approx(other.params["share"][1], abs=0.02)


def test_derived_is_the_delta_method(fit):
    derived = fit.derived(lambda p: {"variance": p["sd"] ** 2, "gap": p["b"][1] - p["b"][0]})
    assert list(derived.coef.index) == ["variance", "gap"]
    assert derived.value_se["variance"] == pytest.approx(2 * fit.params["sd"] * fit.se["sd"])
    assert derived.se["gap"] ** 2 == pytest.approx(
        np.array([-1, 1]) @ fit.cov.iloc[:2, :2] @ [-1, 1]
    )


def test_fits_are_compared_with_each_other_and_with_calibrations(fit):
    unit = jp.estimate(rasch, rasch_start() | {"sd": param.held(0.5)}, Y)
    table = jp.compare(unit, fit, jp.calibrate(FRAME)).to_frame()
    assert table["df"].tolist()[1:] == [1, ITEMS - 1]
    assert table["p"][1] == pytest.approx(stats.chi2.sf(2 * (fit.loglik - unit.loglik), 1))
    other = jp.estimate(rasch, rasch_start(), rasch_answers(seed=1))
    for first in (fit, jp.calibrate(FRAME)):
        with pytest.raises(jp.InputError, match="different data"):
            jp.compare(first, other)


def test_fits_are_pooled(fit):
    other = jp.estimate(rasch, rasch_start(), rasch_answers(seed=1))
    between = (fit.coef - other.coef) ** 2 / 2
    expected = (fit.se**2 + other.se**2) / 2 + 1.5 * between
    np.testing.assert_allclose(jp.pool([fit, other]).se ** 2, expected)


@pytest.mark.parametrize(
    "options",
    [{"optimizer": optax.adam(0.05), "batch_size": 50}, {"optimizer": optax.lbfgs()}],
    ids=["adam", "lbfgs"],
)
def test_optax_reaches_the_same_maximum_with_weights_and_a_prior(options):
    shared = {"weights": 1 + np.arange(len(Y)) % 2, "prior": lambda p: logp.normal(p["b"], 0, 0.5)}
    y = rasch_answers(sd=3)
    plain = jp.estimate(rasch, rasch_start(), y, **shared)
    batched = jp.estimate(rasch, rasch_start(), y, **shared, **options)
    assert batched.converged
    np.testing.assert_allclose(batched.coef, plain.coef, atol=0.01)
    np.testing.assert_allclose(batched.se, plain.se, rtol=0.01)


def test_an_optimiser_that_goes_nowhere_says_so():
    with pytest.warns(jp.ConvergenceWarning, match="didn't converge in 3 epochs"):
        fit = jp.estimate(rasch, rasch_start(), Y, optimizer=optax.sgd(1e-6), max_steps=3, se=False)
    np.testing.assert_allclose(fit.params["b"], 0, atol=1e-4)


def test_a_long_vector_takes_limited_memory_to_the_same_maximum(fit, monkeypatch):
    monkeypatch.setattr(ascent, "MOST_DENSE", 1)
    np.testing.assert_allclose(jp.estimate(rasch, rasch_start(), Y).coef, fit.coef, atol=1e-3)


def test_a_table_that_a_model_closes_over_serves_float32_code_before_and_after():
    offsets = DIFFICULTIES.copy()

    def model(shift, theta, y):
        return logp.normal(theta, 0, 1) + logp.bernoulli(y, theta - offsets + shift)

    first = jp.estimate(model, 0.0, Y, se=False)
    assert (offsets @ jnp.ones(ITEMS)).dtype == np.float32
    in_float32 = jax.jit(model)
    assert in_float32(0.0, 0.0, Y[0]).dtype == np.float32
    assert jp.estimate(model, 0.0, Y, se=False).loglik == pytest.approx(first.loglik, abs=1e-8)


def test_the_pure_fit_is_the_same(fit, x64):
    pure = jax.jit(lambda y: latent.fit(rasch, rasch_start(), y))(Y)
    assert float(pure.loglik) == pytest.approx(fit.loglik, abs=1e-6)
    np.testing.assert_allclose(pure.params["b"], fit.params["b"], atol=1e-4)


def test_nan_far_from_every_posterior_does_no_harm(fit):
    def naive(p, theta, y):
        right = jax.nn.sigmoid(10 * theta - p["b"])
        answers = jnp.sum(y * jnp.log(right) + (1 - y) * jnp.log(1 - right))
        return logp.normal(theta, 0, p["sd"]) + answers

    narrow = jp.estimate(naive, rasch_start() | {"sd": param.positive(0.1)}, Y, se=False)
    assert narrow.loglik == pytest.approx(fit.loglik, abs=1e-4)


def test_errors_reach_the_scale_of_each_constraint():
    def means(p, k, y):
        flat = [p["ordered"].ravel(), p["centred"][:, :2].ravel(), p["within"]]
        return logp.normal(y, jnp.concatenate(flat), 1)

    start = {
        "ordered": param.ordered([[0.0, 1], [0, 1]]),
        "centred": param.sum_to_zero(np.zeros((2, 3))),
        "within": param.between([5.0, 5], 0, 20),
    }
    y = np.random.default_rng(0).normal(np.arange(10), 1, (100, 10))
    fit = jp.estimate(means, start, y, traits=0, classes=1)
    np.testing.assert_allclose(fit.params_se["ordered"], 0.1, rtol=1e-3)
    np.testing.assert_allclose(fit.params_se["centred"], [[0.1, 0.1, 0.02**0.5]] * 2, rtol=1e-3)
    np.testing.assert_allclose(fit.params_se["within"], 0.1, rtol=1e-3)


@pytest.mark.parametrize("ordered", [False, True])
def test_many_people_in_chunks_reach_the_maximum_of_their_patterns(ordered):
    y = rasch_answers(50_000)
    # In order of score, the chunks on which the first steps are rehearsed are unlike the rest.
    y = y[np.argsort(y.sum(axis=1))] if ordered else y
    patterns, counts = np.unique(y, axis=0, return_counts=True)
    everyone = jp.estimate(rasch, rasch_start(), y, se=False)
    counted = jp.estimate(rasch, rasch_start(), patterns, weights=counts)
    assert everyone.loglik == pytest.approx(counted.loglik, abs=1e-3)
    np.testing.assert_allclose(everyone.coef, counted.coef, atol=2e-4)
