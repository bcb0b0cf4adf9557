import itertools

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.stats import norm

import jaxpsy as jp
from tests import brute_force

BANK = brute_force.random_bank(
    ["GRM", "2PL", "GPCM", "3PL", "2PL"], D=1.7, population=jp.Population(0.3, sd=1.2)
)


def test_the_frame_has_the_documented_columns():
    parameters = ["a", "b", "c", "b1", "b2", "b3"]
    errors = [f"se_{name}" for name in parameters]
    assert list(BANK.to_frame()) == [
        "item",
        "model",
        "dimension",
        "D",
        *parameters,
        "codes",
        *errors,
    ]


def test_the_sum_score_table_pools_the_patterns_of_each_score():
    patterns = np.array(list(itertools.product(*(range(item.categories) for item in BANK))))
    theta = np.linspace(-10, 10, 1001)
    joint = np.exp(
        brute_force.log_likelihood(BANK, patterns, theta) + brute_force.log_prior(BANK, theta)
    )
    pooled = np.array([joint[patterns.sum(1) == score].sum(0) for score in range(10)])
    mean = pooled @ theta / pooled.sum(1)
    table = BANK.sum_score_table()
    np.testing.assert_allclose(table["theta"], mean, atol=1e-4)
    np.testing.assert_allclose(
        table["se"] ** 2, pooled @ theta**2 / pooled.sum(1) - mean**2, atol=1e-4
    )
    np.testing.assert_allclose(table["proportion"], pooled.sum(1) / pooled.sum(), atol=1e-6)


def test_information_and_reliability_have_their_closed_forms():
    bank = BANK.select(["item2", "item5"])

    def information(theta):
        curves = [brute_force.category_probabilities(item, [theta])[0] for item in bank]
        return sum(
            (1.7 * i.parameters["a"]) ** 2 * p.prod() for i, p in zip(bank, curves, strict=True)
        )

    curves = bank.test_curves([0.5])
    assert curves["se"].item() == pytest.approx(information(0.5) ** -0.5)
    assert curves["score"].item() == pytest.approx(
        sum(bank.probabilities(n, 0.5)[1].item() for n in bank.names)
    )
    expected, _ = quad(lambda t: norm.pdf(t, 0.3, 1.2) / (1 + 1 / (1.44 * information(t))), -8, 8)
    assert bank.marginal_reliability() == pytest.approx(expected, abs=1e-6)


def test_simulation_is_seeded_uses_the_codes_and_follows_the_model():
    graded = BANK.items[0]
    bank = jp.Bank(
        [jp.Item("q", "GRM", graded.parameters, 1.7, codes=(1, 2, 3, 5))], BANK.population
    )
    answers = jp.simulate(bank, 20_000, seed=1)
    assert answers.equals(jp.simulate(bank, 20_000, seed=1))
    assert not answers.equals(jp.simulate(bank, 20_000, seed=2))
    shares = answers["q"].value_counts(normalize=True)[[1, 2, 3, 5]]
    expected = [np.exp(brute_force.marginal_loglik(bank, [[k]])) for k in range(4)]
    np.testing.assert_allclose(shares, expected, atol=0.012)
    assert set(jp.simulate(bank, theta=[40.0] * 9)["q"]) == {5}


@pytest.mark.parametrize(
    ("model", "parameters", "message"),
    [
        ("3PL", {"a": 1, "b": 0, "c": 1}, "c must be"),
        ("GRM", {"a": 1, "b1": 1, "b2": 0}, "out of order"),
        ("2PL", {"a": np.nan, "b": 0}, "a must be a finite"),
        ("2PL", {"a": 1}, "has the parameters a, b"),
        ("ideal", {"a": 1}, "Unknown model"),
    ],
)
def test_impossible_items_are_refused_by_name(model, parameters, message):
    with pytest.raises(jp.InputError, match=f"Item 'q7'.*{message}"):
        jp.Item("q7", model, parameters)


def test_bad_banks_and_lookups_are_refused():
    with pytest.raises(jp.InputError, match="more than one item named item1"):
        jp.Bank(BANK.items[:1] * 2)
    with pytest.raises(jp.InputError, match="positive definite"):
        jp.Bank(BANK.items, jp.Population(sd=0))
    with pytest.raises(jp.InputError, match="Did you mean 'item1'"):
        BANK["Item 1"]


def test_names_stay_text_in_html():
    html = jp.Bank([jp.Item("<b>x</b>", "2PL", {"a": 1, "b": 0})])._repr_html_()
    assert "&lt;b&gt;x" in html
    assert "<b>" not in html
