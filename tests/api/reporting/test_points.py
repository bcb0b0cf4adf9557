"""Items' own points, in sum scores, expected scores and equating."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq
from scipy.special import softmax

import jaxpsy as jp
from tests import brute_force

PLAIN = brute_force.random_bank(
    ["2PL", "3PL", "GRM", "GPCM"], population=jp.Population(0.3, sd=1.2)
)
GRID = np.linspace(-9, 9, 901)


def expected_sum(bank, theta):
    return sum(brute_force.category_probabilities(item, theta) @ item.worth for item in bank)


@pytest.mark.parametrize(
    "points",
    [
        {"item1": 7, "item3": (0, 2, 5, 9)},
        {"item2": (-0.25, 1), "item4": (0, 0.5, 0.5, 0.1)},
        {"item1": (0, 0), "item3": (4, 3, 2, 1)},
    ],
)
def test_sum_scores_equal_those_of_every_pattern(points):
    bank = PLAIN.with_points(points)
    patterns = np.array(list(product(*(range(item.categories) for item in bank))))
    sums = sum(np.array(item.worth)[own] for item, own in zip(bank, patterns.T, strict=True))
    joint = np.exp(brute_force.log_likelihood(bank, patterns, GRID))
    joint = pd.DataFrame(joint * softmax(brute_force.log_prior(bank, GRID)))
    joint, table = joint.groupby(sums.round(9)).sum(), bank.sum_score_table()
    assert list(table["score"]) == list(joint.index)
    np.testing.assert_allclose(table["proportion"], joint.sum(axis=1), atol=1e-6)
    np.testing.assert_allclose(table["theta"], joint @ GRID / joint.sum(axis=1), atol=1e-4)
    np.testing.assert_allclose(bank.test_curves(GRID)["score"], expected_sum(bank, GRID), atol=1e-9)
    assert list(jp.score(bank, patterns).theta) == list(jp.score(PLAIN, patterns).theta)


def test_true_scores_are_equated_in_points():
    new = PLAIN.with_points({"item1": 4, "item3": (1, 2, 5, 9)})
    old = PLAIN.with_points({"item2": 0.5})
    table = jp.link(new, old, "mean-sigma").equate()
    assert list(table["score"]) == list(new.sum_score_table()["score"])
    for score, equated in table[["score", "equated"]].to_numpy()[1:-1]:
        theta = brentq(lambda x, score=score: expected_sum(new, [x])[0] - score, -30, 30)
        assert equated == pytest.approx(expected_sum(old, [theta])[0], abs=1e-6)
    with pytest.raises(jp.InputError, match="points of item1 fall"):
        jp.link(new.with_points({"item1": (1, 0)}), old, "mean-sigma").equate()


def test_observed_scores_are_equated_in_points():
    new = PLAIN.with_points({"item1": 5, "item3": (0, 2, 5, 20)})
    old = new.with_points({item.name: [2 * x + 1 for x in item.worth] for item in new})
    table = jp.link(new, old, "mean-sigma").equate("observed-score")
    np.testing.assert_allclose(table["equated"], 2 * table["score"] + 4, atol=1e-6)


@pytest.mark.parametrize("cell", ["0 2.5 5", "0, 2.5, 5", "0,2.5,5", "0; 2,5; 5", "[0|2.5|5]"])
def test_a_table_gives_points(cell):
    row = {"item": "q", "model": "GRM", "D": 1, "a": 1, "b1": 0, "b2": 1, "Points": cell}
    bank = jp.read_bank(table := pd.DataFrame([row]))
    assert bank["q"].points == (0, 2.5, 5)
    assert bank.with_points({"q": None})["q"].worth == (0, 1, 2)
    assert bank.with_points({"q": None}).with_points(table)["q"].points == (0, 2.5, 5)


def test_a_banks_column_of_single_points_is_an_attribute():
    with pytest.warns(jp.DataWarning, match="sum scores don't count it"):
        bank = jp.read_bank(pd.DataFrame({"item": ["q"], "a": 1, "b": 0, "points": 2}), D=1)
    assert bank["q"].worth == (0, 1) and bank.attributes["points"]["q"] == 2


def test_points_may_be_given_for_codes_that_nobody_chose():
    item = jp.Item("q", "2PL", {"a": 1, "b": 0}, codes=(0, 2), declared=(0, 1, 2))
    assert jp.Bank([item]).with_points({"q": (0, 2, 5)})["q"].points == (0, 5)


@pytest.mark.parametrize(
    ("points", "message"),
    [
        ({"item9": 2}, "no item 'item9'"),
        ({"item3": 2}, r"Item 'item3': its 4 categories \(0, 1, 2, 3\) need as many points"),
        ({"item1": (0, "two")}, "finite number, not 'two'"),
        ({"item1": 0.333331}, "Round the points"),
        (pd.DataFrame({"item": ["item1"] * 2, "points": 2}), "row 2.*twice"),
        (pd.DataFrame({"item": ["item1"], "marks": 2}), "needs the columns item and points"),
    ],
)
def test_bad_points_are_named(points, message):
    with pytest.raises(jp.InputError, match=message):
        PLAIN.with_points(points).sum_score_table()
