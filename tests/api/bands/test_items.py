import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm as jax_norm
from scipy.special import expit, ndtr, softmax
from scipy.stats import chi2

import jaxpsy as jp
from benchmarks.bands import brute_force
from benchmarks.bands_coverage import Design, outcomes
from jaxpsy import confidence_bands
from tests.banded_banks import BOLD, MIXED, on_sphere, with_covariance

THETA = np.array([-2.5, -0.3, 1.0, 3.0])
BINARY = with_covariance(
    jp.Item("three", "3PL", {"a": 0.9, "b": 0.6, "c": 0.2}, D=1.7),
    jp.Item("two", "2PL", {"a": 1.2, "b": -0.5}),
    jp.Item("rasch", "Rasch", {"a": 1, "b": 0.3}, D=1.7),
    jp.Item("one", "1PL", {"a": 1.3, "b": 1.0}),
    jp.Item("other", "1PL", {"a": 1.3, "b": -0.2}),
)


def limits(*arguments, **options):
    band = jp.confidence_band(*arguments, THETA, **options)
    return np.array([band.lower, band.upper])


def own_cov(bank, item):
    return bank.parameter_cov.loc[item, item].to_numpy()


def intercept_form(bank, name):
    """(A, B…, c) and its covariance, by a complex-step Jacobian."""
    item = bank[name]

    def convert(p):
        return np.r_[item.D * p[0], -item.D * p[0] * p[1 : item.categories], p[item.categories :]]

    values = np.array(list(item.parameters.values()))
    jacobian = np.array([convert(values + 1e-20j * e).imag * 1e20 for e in np.eye(len(values))]).T
    return convert(values), jacobian @ own_cov(bank, name) @ jacobian.T


def hauck(estimate, cov, df):
    design = np.column_stack([THETA, np.ones_like(THETA)])
    reach = np.sqrt(chi2.ppf(0.95, df) * np.sum(design @ cov * design, axis=1))
    return expit(design @ estimate + [[-1], [1]] * reach)


def test_the_fits_covariance_with_its_degrees_of_freedom():
    np.testing.assert_allclose(
        limits(BINARY, "three"), brute_force(*intercept_form(BINARY, "three"), THETA), 0, 1e-8
    )
    two = intercept_form(BINARY, "two")
    np.testing.assert_allclose(limits(BINARY, "two"), hauck(*two, 2), 0, 1e-12)
    np.testing.assert_allclose(limits(BINARY, "two", pointwise=True), hauck(*two, 1), 0, 1e-12)
    rasch = expit(1.7 * (THETA - 0.3 + np.array([[-1], [1]]) * 1.959963984540054 * 0.12))
    np.testing.assert_allclose(limits(BINARY, "rasch"), rasch, 0, 1e-12)
    assert [band.df for band in confidence_bands(BINARY)] == [3, 2, 1, 2, 2]


@pytest.mark.parametrize("item", ["three", "two"])
def test_a_users_covariance_in_either_form(item):
    bare, expected = jp.Bank(BINARY.items), limits(BINARY, item)
    for form, cov in (
        ("difficulty", own_cov(BINARY, item)),
        ("intercept", intercept_form(BINARY, item)[1]),
    ):
        for given in cov, np.pad(cov, (0, 3 - len(cov))):
            np.testing.assert_allclose(limits(bare, item, cov=given, form=form), expected, 0, 1e-12)


def test_known_abilities_give_lords_information():
    people = np.random.default_rng(0).normal(size=3000)
    a, b, c, D = 0.9, 0.6, 0.2, 1.7
    P = c + (1 - c) * expit(D * a * (people - b))
    # Lord's derivatives of the 3PL curve in a, b and c.
    slopes = np.array([D * (people - b) * (P - c), -D * a * (P - c), P**0]) * (1 - P) / (1 - c)
    cov = np.linalg.inv(slopes / (P * (1 - P)) @ slopes.T)
    found = limits(BINARY, "three", known_abilities=people)
    np.testing.assert_allclose(found, limits(BINARY, "three", cov=cov), 0, 1e-10)
    np.testing.assert_allclose(found, limits(BINARY, "three", known_abilities=3000), 0, 0.01)

    p = expit(1.3 * (people[:, None] - [1.0, -0.2])).T.ravel()
    design = np.column_stack([np.tile(people, 2), np.repeat(np.eye(2), 3000, axis=0)])
    joint = np.linalg.inv(design.T * p * (1 - p) @ design)
    found = limits(BINARY, "one", known_abilities=people)
    np.testing.assert_allclose(found, hauck([1.3, -1.3], joint[:2, :2], 2), 0, 1e-10)
    assert jp.confidence_band(BINARY, "rasch", known_abilities=people).df == 1


def test_a_binary_items_categories():
    right, both = limits(BINARY, "three"), limits(BINARY, "three", kind="categories")
    np.testing.assert_allclose(both, np.stack([1 - right[::-1], right], axis=-1))
    np.testing.assert_array_equal(limits(BINARY, "three", kind="boundaries"), right[..., None])


def test_graded_boundaries_have_a_closed_form():
    estimate, cov = intercept_form(MIXED, "graded")
    found = limits(MIXED, "graded", kind="boundaries")
    for k in (1, 2):
        expected = hauck(estimate[[0, k]], cov[np.ix_([0, k], [0, k])], 3)
        np.testing.assert_allclose(found[..., k - 1], expected, 0, 1e-10)


@pytest.mark.parametrize(("model", "kind"), [("GRM", "score"), ("GPCM", "categories")])
def test_longer_items_match_a_dense_search(model, kind):
    bank = with_covariance(dataclasses.replace(MIXED["graded"], model=model))
    estimate, cov = intercept_form(bank, "graded")
    points = estimate + np.sqrt(chi2.ppf(0.95, 3)) * on_sphere(3) @ np.linalg.cholesky(cov).T
    logits = points[:, :1, None] * THETA[:, None] + points[:, None, 1:]
    if model == "GRM":
        values, fitted = expit(logits).sum(axis=2), bank.expected_scores(THETA)["graded"]
    else:
        values = softmax(np.pad(logits.cumsum(axis=2), [(0, 0), (0, 0), (1, 0)]), axis=2)
        fitted = bank.probabilities("graded", THETA)
    band = jp.confidence_band(bank, "graded", THETA, kind=kind)
    beyond = np.array([values.min(axis=0) - band.lower, band.upper - values.max(axis=0)])
    assert beyond.min() > -1e-12 and beyond.max() < 1e-4
    np.testing.assert_allclose(band.curve, fitted, atol=1e-12)


@pytest.mark.filterwarnings("error::jaxpsy.ConvergenceWarning")
def test_a_custom_model_keeps_to_its_bounds():
    def log_probs(p, theta):
        right = p["c"] + (1 - p["c"]) * jax_norm.cdf(theta - p["b"])
        return jnp.log(jnp.stack([1 - right, right]))

    ogive = jp.ItemModel("ogive", log_probs, {"b": 0.0, "c": 0.1}, {"c": (0, 0.5)})
    bank = with_covariance(jp.Item("q", ogive, {"b": 0.4, "c": 0.03}))
    root = np.sqrt(chi2.ppf(0.95, 2)) * np.linalg.cholesky(own_cov(bank, "q"))
    b, c = ([0.4, 0.03] + on_sphere(2) @ root.T).T
    values = 1 - (1 - np.maximum(c, 0)) * ndtr(b - THETA[:, None])
    assert c.min() < 0
    np.testing.assert_allclose(limits(bank, "q"), [values.min(1), values.max(1)], 0, 1e-6)


def test_each_trait_has_its_own_abilities_and_held_items_are_left_out(compilations):
    items = (BINARY["two"], dataclasses.replace(BINARY["three"], dimension="verbal"))
    bank = with_covariance(*items, population=jp.Population([0, 1], sd=[1, 2]))
    bank = jp.Bank((*items, BINARY["one"]), bank.population, bank.parameter_cov)
    with pytest.warns(jp.DataWarning, match="No band for 1 item.*one"):
        bands = confidence_bands(bank)
    assert [(band.theta[0], band.theta[-1]) for band in bands] == [(-4, 4), (-7, 9)]
    row = bands.to_frame().iloc[121 + 60]
    assert (row["item"], row["theta"], row["upper"]) == ("three", 1, bands["three"].upper[60])
    assert "95% simultaneous bands of 2 items" in repr(bands)
    with pytest.raises(jp.InputError, match="held fixed"):
        jp.confidence_band(bank, "one")

    compilations.clear()
    many = with_covariance(*(jp.Item(f"q{k}", "2PL", {"a": 1, "b": k / 20}) for k in range(40)))
    last = confidence_bands(many, theta=np.tile(THETA, 70))["q39"]
    np.testing.assert_allclose(last.upper[-4:], hauck(*intercept_form(many, "q39"), 2)[1])
    assert not compilations


def test_bands_of_calibrations_hold_the_true_curve():
    found, _ = outcomes(Design("2PL", people=250, fits=50))
    held = {kind: own[:, 0].mean() for kind, own in found.items()}
    assert 0.92 < held["ellipsoid"] < 0.98 and held["pointwise"] < 0.9
    assert 0.92 < held["likelihood"] < 0.98


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"bank": jp.Bank(MIXED.items)}, "no covariance.*save the bank as .json"),
        (
            {"bank": jp.Bank(MIXED.items, parameter_cov=-MIXED.parameter_cov)},
            "covariance of '<b>x</b>' isn't positive semi-definite",
        ),
        ({"item": "grade"}, "Did you mean 'graded'"),
        ({"item": 0}, "one item's name"),
        ({"level": 1}, "between 0 and 1"),
        ({"level": -0.1, "cov": np.eye(2)}, "between 0 and 1"),
        ({"kind": "boundary"}, "Did you mean 'boundaries'"),
        ({"theta": [0, np.inf]}, "finite"),
        ({"cov": np.eye(3)}, "column of c in cov must be zeros"),
        ({"cov": np.eye(2), "form": "ABc"}, "difficulty, intercept"),
        ({"cov": np.eye(2), "known_abilities": 100}, "not both"),
        ({"known_abilities": [1.0, 1.0]}, "don't determine"),
        ({"known_abilities": 0}, "from 1 up"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises(jp.InputError, match=message):
        jp.confidence_band(**{"bank": MIXED, "item": BOLD} | changes)
