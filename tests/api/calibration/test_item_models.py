"""An `ItemModel` with a start for each item, and with categories that nobody chose."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jaxpsy as jp

pytestmark = pytest.mark.filterwarnings("error::jaxpsy.errors.DataWarning")

TOP = 15
NAMES = ["p", "q", "r", "s"]
INTERCEPTS = np.array([-0.5, 0.0, 0.5, 1.0])
PLACES = np.array([-1.5, -0.5, 0.5, 1.5])


def poisson(item, theta):
    counts = jnp.arange(TOP + 1)
    logits = counts * (item["a"] * theta + item["d"]) - special.gammaln(np.arange(TOP + 1) + 1)
    return jax.nn.log_softmax(logits)


def agreement(item, theta):
    """People agree with what is near them, so the mirror image of a fit is as good."""
    return jax.nn.log_sigmoid(jnp.array([-1, 1]) * (1.5 - (theta - item["place"]) ** 2))


POISSON = jp.ItemModel("poisson", poisson, {"a": 0.3, "d": 0.0})


def unfolding(start):
    return jp.ItemModel("unfolding", agreement, {"place": start})


def estimates(bank, parameter):
    return np.array([item.parameters[parameter] for item in bank])


@pytest.fixture(scope="module")
def counts():
    rng = np.random.default_rng(0)
    rates = np.exp(0.4 * rng.normal(size=(1000, 1)) + INTERCEPTS)
    return pd.DataFrame(rng.poisson(rates), columns=NAMES)


@pytest.fixture(scope="module")
def opinions():
    rng = np.random.default_rng(0)
    agree = special.expit(1.5 - (rng.normal(size=(1000, 1)) - PLACES) ** 2)
    return pd.DataFrame(rng.binomial(1, agree), columns=NAMES)


@pytest.mark.parametrize(("lowest", "codes"), [(0, None), (0, range(16)), (1, range(1, 17))])
def test_counts_reach_the_likelihood_of_brute_force(counts, lowest, codes, tmp_path):
    assert counts.max().max() < TOP
    fit = jp.calibrate(counts + lowest, POISSON, codes=codes and list(codes))
    theta = np.linspace(-7, 7, 141)
    rates = np.exp(estimates(fit.bank, "a") * theta[:, None] + estimates(fit.bank, "d"))
    terms = stats.poisson.logpmf(counts.to_numpy()[:, None], rates) - stats.poisson.logcdf(
        TOP, rates
    )
    joint = np.exp(terms.sum(axis=2)) * special.softmax(-(theta**2) / 2)
    assert fit.converged
    assert fit.loglik == pytest.approx(np.log(joint.sum(axis=1)).sum(), abs=1e-3)
    assert (abs(estimates(fit.bank, "d") - INTERCEPTS) < 3 * fit.to_frame()["se_d"]).all()
    assert any("which their model keeps" in note for note in fit.notes)
    fit.bank.save(tmp_path / "bank.csv")
    bank = jp.read_bank(tmp_path / "bank.csv", models=[POISSON])
    assert {item.codes for item in bank} == {tuple(range(lowest, lowest + 16))}
    scores = jp.score(bank, counts + lowest).theta
    np.testing.assert_allclose(scores, joint @ theta / joint.sum(axis=1), atol=1e-4)


def test_codes_are_not_guessed(counts):
    with pytest.raises(jp.InputError, match="has 16 categories.*chosen or not, with codes="):
        jp.calibrate(counts.clip(upper=6) + 1, POISSON)
    with pytest.raises(jp.InputError, match="99.*missing="):
        jp.calibrate(counts.replace(3, 99), POISSON)


def test_groups_may_differ_on_an_item_with_unchosen_counts(counts):
    model = replace(POISSON, start={"a": 0.3, "d": np.log(counts.mean())})
    fit = jp.calibrate(counts.assign(g=counts.index % 2), model, groups="g", differ=["s"])
    for group in (0, 1):
        item = fit.bank.for_group(group)["s"]
        assert abs(item.parameters["d"] - 1) < 3 * item.se["d"]


@pytest.mark.parametrize(
    ("start", "side"),
    [
        (np.sign(PLACES), 1),
        (-jnp.sign(PLACES), -1),
        (pd.Series([1, 1, -1, -1], ["S", "R", "Q", "P"]), 1),
        ({"s": -1, "p": 1, "r": -1, "q": 1}, -1),
    ],
)
def test_the_starts_choose_the_maximum(opinions, start, side):
    fit = jp.calibrate(opinions, unfolding(start), se=False)
    np.testing.assert_allclose(estimates(fit.bank, "place"), side * PLACES, atol=0.15)


@pytest.mark.parametrize("start", [[9, 1, 1, -1, -1], {"p": 1, "q": 1, "r": -1, "s": -1}])
def test_starts_stay_with_their_items_when_one_is_set_aside(opinions, start, tmp_path):
    with pytest.warns(jp.DataWarning, match="Set aside 1 item"):
        fit = jp.calibrate(opinions.assign(o=1)[["o", *NAMES]], unfolding(start), se=False)
    fit.bank.save(tmp_path / "bank.json")
    bank = jp.read_bank(tmp_path / "bank.json", models=[unfolding(0.0)])
    np.testing.assert_allclose(estimates(bank, "place"), -PLACES, atol=0.15)


def test_a_mixed_test_needs_starts_only_for_the_models_own_items(opinions):
    models = {"p": "2PL"} | dict.fromkeys("qrs", unfolding([1, -1, -1]))
    bank = jp.calibrate(opinions, models, se=False).bank.select(list("qrs"))
    np.testing.assert_allclose(estimates(bank, "place"), -PLACES[1:], atol=0.2)


def test_starts_that_do_not_match_the_items(opinions):
    with pytest.raises(jp.InputError, match="'place' in the model unfolding.*3 values.*4 items"):
        jp.calibrate(opinions, unfolding([0, 1, 2]))
    with pytest.raises(jp.InputError, match="no value for p, q, r, s, and names 0, 1.*an array"):
        jp.calibrate(opinions, unfolding(pd.Series(PLACES)))
    with pytest.warns(jp.DataWarning, match="names items that the responses lack: s"):
        jp.calibrate(opinions[NAMES[:3]], unfolding(pd.Series(PLACES, NAMES)), se=False)


@pytest.mark.parametrize(
    ("start", "message"),
    [
        ([1, -2], "between 0 and 9, and item number 2 has -2"),
        ({"p": 1, "q": np.nan}, "item q has nan"),
        (np.ones((2, 2)), "one for each item, not of the shape"),
        (pd.Series([1, 2], ["p", "p"]), "names each item once"),
        ("near", "made of numbers"),
    ],
)
def test_impossible_starts(start, message):
    with pytest.raises(ValueError, match=message):
        jp.ItemModel("unfolding", agreement, {"place": start}, {"place": (0, 9)})
