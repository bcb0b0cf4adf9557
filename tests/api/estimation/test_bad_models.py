"""People will write wrong models. Each must be met by its cause."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy.stats import norm

import jaxpsy as jp
from tests.own_models import ITEMS, rasch, rasch_answers, rasch_start

pytestmark = pytest.mark.filterwarnings("error")
logp, param = jp.logp, jp.param
Y = rasch_answers()
FRAME = pd.DataFrame(Y, columns=[f"q{k}" for k in range(ITEMS)])


def refusal(model=rasch, start=None, data=Y, **options):
    with pytest.raises(jp.InputError) as caught:
        jp.estimate(model, rasch_start() if start is None else start, data, **options)
    return str(caught.value)


def test_parameters_that_cannot_be_told_apart_are_named_and_the_others_keep_their_errors():
    def shifted(p, theta, y):
        return logp.normal(theta, p["mean"], p["sd"]) + logp.bernoulli(y, theta - p["b"])

    with pytest.warns(jp.ConvergenceWarning, match=r"can't tell.*: b\[0\].*b\[5\]; mean\. "):
        fit = jp.estimate(shifted, rasch_start() | {"mean": 0.3}, Y)
    plain = jp.estimate(rasch, rasch_start(), Y)
    assert fit.se.drop("sd").isna().all()
    assert fit.se["sd"] == pytest.approx(plain.se["sd"], rel=1e-3)
    assert fit.n_parameters == plain.n_parameters
    contrast = fit.derived(lambda p: p["b"] - p["mean"])
    np.testing.assert_allclose(contrast.se, plain.params_se["b"], rtol=1e-3)


def test_a_curved_ridge_is_found_too():
    def scaled(p, theta, y):
        return logp.normal(theta, 0, p["sd"]) + logp.bernoulli(y, p["a"] * theta - p["b"])

    with pytest.warns(jp.ConvergenceWarning, match=r"can't tell.*: sd; a\. "):
        fit = jp.estimate(scaled, rasch_start() | {"a": 1.0}, Y)
    plain = jp.estimate(rasch, rasch_start(), Y)
    np.testing.assert_allclose(fit.params_se["b"], plain.params_se["b"], rtol=1e-3)


def test_a_weak_maximum_is_no_ridge():
    def by_year(p, theta, person):
        mean = p["trend"] * person["year"]
        return logp.normal(theta, 0, 1) + logp.bernoulli(person["y"], theta + mean - p["b"])

    year = np.random.default_rng(0).integers(2015, 2025, len(Y)) * 1.0
    start = {"b": np.zeros(ITEMS), "trend": 0.0}
    raw, centred = (jp.estimate(by_year, start, {"y": Y, "year": x}) for x in (year, year - 2020))
    assert raw.loglik == pytest.approx(centred.loglik, abs=1e-4)
    assert raw.se["trend"] == pytest.approx(centred.se["trend"], rel=1e-2)


@pytest.mark.parametrize("se", [True, False])
def test_an_unused_parameter_is_named(se):
    with pytest.warns(jp.ConvergenceWarning, match=r"never uses spare\[0\], spare\[1\],"):
        fit = jp.estimate(rasch, rasch_start() | {"spare": np.ones(2)}, Y, se=se)
    assert fit.n_parameters == ITEMS + 1
    assert fit.se.isna().sum() == (2 if se else ITEMS + 3)


@pytest.mark.parametrize("se", [True, False])
def test_an_item_that_everyone_passed_runs_away(se):
    answers = Y.copy()
    answers[:, 2] = 1
    with pytest.warns(jp.ConvergenceWarning, match=r"run away.*: b\[2\] = -\d+[.\d]*\. They"):
        fit = jp.estimate(rasch, rasch_start(), answers, se=se)
    assert not fit.converged
    if se:
        answers[:, 2] = -1
        with pytest.warns(jp.ConvergenceWarning, match=r"never uses b\[2\]"):
            without = jp.estimate(rasch, rasch_start(), answers)
        np.testing.assert_allclose(fit.se, without.se, rtol=1e-3)


def test_slopes_of_twin_items_run_away():
    def two_pl(p, theta, y):
        return logp.normal(theta, 0, 1) + logp.bernoulli(y, p["a"] * theta + p["d"])

    answers = Y.copy()
    answers[:, 1] = answers[:, 0]
    with pytest.warns(jp.ConvergenceWarning, match=r"run(ning)? away.*a\[[01]\]"):
        fit = jp.estimate(two_pl, {"a": np.ones(ITEMS), "d": np.zeros(ITEMS)}, answers)
    assert not fit.converged


@pytest.mark.parametrize("se", [True, False])
def test_a_variance_of_zero_ends_on_its_bound(se):
    # Everyone has the same total, so the scores vary less than chance would make them.
    answers = np.random.default_rng(0).permuted(np.tile([0, 1], (len(Y), 3)), axis=1)
    with pytest.warns(jp.ConvergenceWarning, match=r"on a bound.*: sd = [-.e\d]+\. The"):
        fit = jp.estimate(rasch, rasch_start(), answers, se=se)
    assert fit.params["sd"] < 0.01
    if se:
        shares = answers.mean(axis=0)
        assert np.isnan(fit.se["sd"])
        expected = (len(Y) * shares * (1 - shares)) ** -0.5
        np.testing.assert_allclose(fit.params_se["b"], expected, rtol=1e-3)


def test_the_first_share_of_a_simplex_ends_on_its_bound():
    def known_classes(p, k, y):
        return jnp.log(p["share"][k]) + logp.bernoulli(y, jnp.array([-9.0, -1, 1])[k])

    answers = Y[Y.sum(axis=1) > 0]
    with pytest.warns(jp.ConvergenceWarning, match=r"on a bound.*: share\[0\] = [-.e\d]+\. The"):
        fit = jp.estimate(
            known_classes, {"share": param.simplex(np.ones(3) / 3)}, answers, traits=0, classes=3
        )
    assert fit.se.isna().tolist() == [True, False, False]
    assert fit.se.iloc[1] == pytest.approx(fit.se.iloc[2], rel=1e-3)


def test_an_answer_outside_its_categories_names_the_person_and_the_column():
    frame = FRAME.assign(pupil=[f"p{k}" for k in range(len(Y))])
    frame.loc[[16, 30], "q4"] = 2
    message = refusal(data=frame, id="pupil")
    assert "row 17 (pupil p16), as it is for 2 people" in message
    assert "answer 2 in the column 'q4', which is outside its categories" in message


def test_categories_from_one_are_refused():
    def rating(p, theta, y):
        return logp.normal(theta, 0, 1) + logp.categorical(y, jnp.arange(2) * (theta - p[:, None]))

    assert "answer 2 at position" in refusal(rating, np.zeros(ITEMS), Y + 1)


def test_an_index_past_the_end_is_seen():
    def by_group(p, theta, person):
        mean = p["mean"][person["group"]]
        return logp.normal(theta, mean, 1) + logp.bernoulli(person["y"], theta)

    group = np.arange(len(Y)) % 2
    group[123] = 2
    with pytest.warns(jp.DataWarning, match=r"row 124 .* indexes outside an array: index 2"):
        jp.estimate(by_group, {"mean": np.zeros(2)}, {"y": Y, "group": group}, se=False)


def test_a_gap_in_a_predictor_names_the_person():
    def by_age(p, theta, person):
        return logp.normal(theta, p * person["age"], 1) + logp.bernoulli(person["y"], theta)

    age = np.where(np.arange(len(Y)) == 41, np.nan, 1.0)
    message = refusal(by_age, 0.0, {"y": Y, "age": age})
    assert "NaN at the start for the person in row 42" in message
    assert "nan in data['age']" in message


def test_a_start_that_is_not_finite_names_its_cause():
    assert "got the sd -1" in refusal(start={"b": np.zeros(ITEMS), "sd": -1.0})

    def positive_trait(p, theta, y):
        return logp.normal(theta, 0, 1) + logp.poisson(y, jnp.log(theta) + p)

    assert "It fails at θ = -" in refusal(positive_trait, 0.0)
    assert "The prior is -inf" in refusal(prior=lambda p: jnp.log(p["b"][0]))

    def kinked(p, theta, y):
        return logp.normal(theta, 0, 1) + logp.bernoulli(y, theta * jnp.sqrt(p["v"]) - p["b"])

    assert "The gradient in v isn't finite" in refusal(kinked, {"v": 0.0, "b": 0.0})


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        (
            lambda p, t, y: logp.normal(t, 0, 1) + y * (t - p["b"]),
            r"shape (6,), and must return one",
        ),
        (lambda p, t, y: (t, t), "returns a tuple"),
        (lambda p, t, y: None, "returns nothing"),
        (lambda p, t, y: np.exp(t), "gives a traced value to NumPy"),
        (lambda p, t, y: t if y[0] > 0 else -t, "uses `if`"),
        (lambda p, t, y: float(t), "into a Python number"),
        (lambda p, t, y: y[y >= 0].sum(), "traced mask"),
        (lambda p, t, y: p["SD"], "reads 'SD' at test_bad_models.py"),
        (lambda p, t, y: t[1], "θ as one number"),
        (lambda p, t, y: logp.bernoulli(y, p["b"][:, None]), "logits of the shape (6, 1)"),
        (lambda p, t: t, "model(params, θ as one number, int64 of the shape (6,))"),
    ],
)
def test_a_model_that_cannot_run_says_why(model, cause):
    assert cause in refusal(model)


@pytest.mark.parametrize(
    "model",
    [
        lambda p, t, y: logp.bernoulli(y, t - p["b"]),
        lambda p, t, y: jnp.sum(y * (t - p["b"]) - jax.nn.softplus(t - p["b"])),
    ],
)
def test_a_forgotten_prior_is_refused_even_without_perfect_scores(model):
    assert "no prior for θ" in refusal(model, data=Y[Y.std(axis=1) > 0])


def test_the_trait_without_a_prior_is_named():
    def two(p, theta, y):
        return logp.normal(theta[0], 0, 1) + logp.bernoulli(y, jnp.repeat(theta, 3) - p["b"])

    assert "no prior for θ[1]:" in refusal(two, traits=2)


def by_hand(y, logits):
    return jnp.sum((y == 1) * jax.nn.log_sigmoid(logits) + (y == 0) * jax.nn.log_sigmoid(-logits))


@pytest.mark.parametrize("answers", [logp.bernoulli, by_hand])
def test_a_prior_that_is_not_normalised_is_seen(answers):
    def model(b, theta, y):
        return -(theta**2) / 2 + answers(y, theta - b)

    with pytest.warns(jp.DataWarning, match=r"isn't normalised.*adds up to 2\.51"):
        jp.estimate(model, np.zeros(ITEMS), Y, se=False)


def test_a_prior_of_ones_own_that_is_normalised_passes():
    def model(p, theta, y):
        return norm.logpdf(theta, 0, p["sd"]) + jnp.sum(
            y * (theta - p["b"]) - jax.nn.softplus(theta - p["b"])
        )

    own, usual = (jp.estimate(one, rasch_start(), Y) for one in (model, rasch))
    np.testing.assert_allclose(own.coef, usual.coef, atol=1e-4)


def test_classes_without_shares_are_seen():
    def model(p, k, y):
        return logp.bernoulli(y, p[k])

    with pytest.warns(jp.DataWarning, match=r"prior of the class isn't normalised.* 2, and"):
        jp.estimate(model, np.array([-1.0, 1.0]), Y, traits=0, classes=2, se=False)


def test_rows_of_unlike_length_are_refused():
    assert "row 1 has 2 values, and row 3 has 1" in refusal(data=[[0, 1], [1, 1], [0]])
    assert "'y' has 400, 'age' has 399" in refusal(data={"y": Y, "age": np.ones(399)})
    assert "different indexes" in refusal(
        data={"y": FRAME, "age": FRAME.q0.rename(lambda k: k + 1)}
    )


def test_text_in_the_data_is_refused():
    frame = FRAME.astype(object)
    frame.loc[5, "q2"] = "x"
    assert "Row 6 (index 5): 'q2' is 'x'" in refusal(data=frame)
    assert "only numbers" in refusal(data=Y.astype(str))


@pytest.mark.parametrize(
    ("value", "demand"),
    [
        (param.positive(0.0), "be above 0"),
        (param.between(2.0, 0, 1), "strictly between"),
        (param.simplex([0.5, 0.6]), "add up to 1"),
        (param.ordered([0.0, 0.0]), "rise strictly"),
        (param.sum_to_zero([1.0, 1.0]), "add up to 0"),
        (param.covariance([[1, 2], [2, 1]]), "positive definite"),
        (param.covariance([[1, 0.5], [0, 1]]), "symmetric"),
        (param.correlation(2 * np.eye(2)), "1 on its diagonal"),
        (param.held([1.0, 2.0], where=[True] * 3), "mask"),
        (np.nan, "be finite"),
        ("one", "isn't an array of numbers"),
    ],
)
def test_a_start_outside_its_constraint_is_refused(value, demand):
    message = refusal(start=rasch_start() | {"odd": value})
    assert "The start of 'odd'" in message
    assert demand in message


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"traits": 21}, "traits must be a whole number from 0 to 20"),
        ({"traits": 0}, "needs classes="),
        ({"starts": 0}, "starts must be"),
        ({"optimizer": "adam"}, "one of optax's"),
        ({"weights": -np.ones(len(Y))}, "can't be negative"),
        ({"weights": np.ones(3)}, "one value for each of the 400 rows"),
        ({"cluster": "school"}, "the data are an array"),
        ({"cluster": np.zeros(len(Y))}, "two clusters or more"),
        ({"prior": lambda p: p["b"]}, "The prior returns an array"),
    ],
)
def test_bad_options_are_refused(options, cause):
    assert cause in refusal(**options)


def test_starts_that_end_at_different_maxima_are_reported():
    def two_peaks(p, theta, y):
        # Only 1 and −2 are maxima in p, and the second is higher.
        easiness = 0.5 + (p - 1) ** 2 * (p + 2) ** 2 / 4 + (p + 2) ** 2 / 20
        return logp.normal(theta, 0, 1) + logp.bernoulli(y, theta + easiness)

    alone = jp.estimate(two_peaks, 0.0, Y, se=False)
    with pytest.warns(jp.ConvergenceWarning, match="starts ended at different maxima"):
        several = jp.estimate(two_peaks, 0.0, Y, se=False, starts=12)
    assert alone.params > 0
    assert several.params == pytest.approx(-2, abs=1e-3)


def test_a_fit_that_runs_out_of_steps_says_so():
    with pytest.warns(jp.ConvergenceWarning, match="didn't converge in 2 steps"):
        fit = jp.estimate(rasch, rasch_start(), Y, max_steps=2)
    assert not fit.converged
    assert fit.se.isna().all()


def test_two_traits_that_are_one_end_on_their_bound():
    def two(p, theta, y):
        return logp.multinormal(theta, 0, p["r"]) + logp.bernoulli(y, theta.repeat(3) - p["b"])

    start = {"b": np.zeros(ITEMS), "r": param.correlation(np.eye(2))}
    with pytest.warns(jp.ConvergenceWarning, match=r"on a bound.*: r\[1, 0\] = 1\. "):
        jp.estimate(two, start, rasch_answers(sd=1.5), traits=2, se=False)


def test_a_ridge_and_a_bound_are_found_on_points_around_the_modes():
    def four(p, theta, y):
        return logp.normal(theta, 0, p["sd"]) + logp.bernoulli(y, theta.repeat(3) - p["b"] + p["c"])

    rng = np.random.default_rng(0)
    y = (rng.logistic(size=(200, 12)) < 1.5 * rng.normal(size=(200, 4)).repeat(3, axis=1)) * 1
    y[:, :3] = rng.permuted(np.tile([0, 1, 1], (200, 1)), axis=1)
    start = {"sd": param.positive(np.ones(4)), "b": np.zeros(12), "c": 0.0}
    with pytest.warns(jp.ConvergenceWarning) as caught:
        fit = jp.estimate(four, start, y, traits=4)
    bound, ridge = (str(warning.message) for warning in caught)
    assert "on a bound, and have no standard errors: sd[0] =" in bound
    assert "6 more; c. They can move together in 1 way" in ridge
    # The traits are independent, so each has the error that it has alone.
    alone = jp.estimate(rasch, rasch_start(3), y[:, 3:6])
    assert fit.se["sd[1]"] == pytest.approx(alone.se["sd"], rel=0.03)


def test_a_coefficient_of_large_units_runs_away_while_it_is_small():
    def by_income(p, theta, person):
        logits = theta + p * person["income"]
        return logp.normal(theta, 0, 1) + logp.bernoulli(person["y"], logits)

    income = 1000.0 * (Y.sum(axis=1) == ITEMS)
    with pytest.warns(jp.ConvergenceWarning, match="run away"):
        assert jp.estimate(by_income, 0.0, {"y": Y, "income": income}).params < 1


def test_the_variance_of_a_trait_that_nothing_measures_is_not_identified():
    def unmeasured(p, theta, y):
        return logp.normal(theta, 0, p["sd"]) + logp.bernoulli(y, -p["b"])

    with pytest.warns(jp.ConvergenceWarning, match=r"aren't identified: sd\. "):
        fit = jp.estimate(unmeasured, rasch_start() | {"sd": param.positive(np.array(1.3))}, Y)
    assert fit.se.isna().tolist() == [False] * ITEMS + [True]
