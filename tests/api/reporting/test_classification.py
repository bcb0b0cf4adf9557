"""Classification accuracy and consistency, against every pattern of a short test."""

from itertools import product

import numpy as np
import pytest
from scipy.special import softmax

import jaxpsy as jp
from tests import brute_force

SCALE = jp.Scale(500, 100, limits=(200, 800), cuts={"Pass": 480, "Merit": 600}, step=10)
BANK = brute_force.random_bank(
    ["2PL", "3PL", "GRM", "2PL", "GPCM", "2PL"], population=jp.Population(0.3, sd=1.2)
)
BANK = BANK.with_scale(SCALE).with_points({"item3": (0, 2, 5, 6)})


@pytest.mark.parametrize(("method", "within"), [("sum", 1e-5), ("EAP", 0.004), ("MAP", 0.004)])
def test_the_figures_are_those_of_every_pattern(method, within):
    patterns = np.array(list(product(*(range(item.categories) for item in BANK))))
    grid = 0.002 * (np.arange(-4000, 4000) + 0.5)  # whose cells end at −0.25 and 0.95
    chances = np.exp(brute_force.log_likelihood(BANK, patterns, grid))
    weights = softmax(brute_force.log_prior(BANK, grid))
    if method == "sum":
        sums = sum(np.array(item.worth)[own] for item, own in zip(BANK, patterns.T, strict=True))
        scaled = BANK.sum_score_table().set_index("score")["scaled"][sums].to_numpy()
    else:
        scaled = jp.score(BANK, patterns, method).scaled
    found = jp.classification(BANK, method)
    for row, cut, theta in zip(
        found.to_frame().itertuples(), (480, 600), (-0.25, 0.95), strict=True
    ):
        passing, able = (scaled >= cut) @ chances, grid > theta
        reached, same = weights @ passing, weights @ (passing**2 + (1 - passing) ** 2)
        wrongly = weights @ (passing * ~able), weights @ ((1 - passing) * able)
        np.testing.assert_allclose(
            [row.theta, row.reached, row.false_positive, row.false_negative],
            [theta, reached, *wrongly],
            atol=within,
        )
        assert (row.accuracy, row.consistency) == pytest.approx(
            (1 - sum(wrongly), same), abs=within
        )
        by_chance = reached**2 + (1 - reached) ** 2
        assert row.kappa == pytest.approx((same - by_chance) / (1 - by_chance), abs=3 * within)
    given = np.eye(3)[np.digitize(scaled, [480, 600])].T @ chances
    right = given[np.digitize(grid, [-0.25, 0.95]), np.arange(len(grid))]
    assert found.accuracy == pytest.approx(weights @ right, abs=within)
    assert found.consistency == pytest.approx(weights @ (given**2).sum(axis=0), abs=within)
    assert "below Pass" in str(found)


def test_a_cut_that_everyone_or_nobody_reaches_is_never_wrong():
    scale = jp.Scale(500, 100, limits=(300, None), cuts={"Entry": 300, "Beyond": 5000})
    frame = jp.classification(BANK.with_scale(scale), "sum").to_frame()
    np.testing.assert_allclose(frame[["reached", "accuracy"]], [[1, 1], [0, 1]])
    assert frame["kappa"].isna().all()


def test_what_cannot_be_classified_is_named():
    with pytest.raises(jp.InputError, match="needs a scale with cuts"):
        jp.classification(BANK.with_scale(jp.Scale(500, 100)))
    with pytest.raises(jp.InputError, match="Choose from EAP, MAP, WLE, sum"):
        jp.classification(BANK, "ML")
    with pytest.raises(jp.InputError, match="people= takes a whole number"):
        jp.classification(BANK, people=10)
