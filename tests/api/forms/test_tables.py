"""Conversion tables, against enumerating every pattern of answers."""

import itertools

import numpy as np
import pytest
from scipy.optimize import brentq

import jaxpsy as jp
from tests import brute_force

SCALE = jp.Scale(500, 50, cuts={"Pass": 510})
BANK = brute_force.random_bank(["3PL", "GPCM", "2PL", "3PL", "3PL", "2PL"]).with_scale(SCALE)
PATTERNS = np.array(list(itertools.product(*(range(item.categories) for item in BANK))))
SUMS = PATTERNS.sum(axis=1)
TOP = SUMS.max()
STEP = 1e-3


def distribution(theta):
    """The raw score's at one ability, and its two derivatives."""
    around = theta + STEP * np.array([-1, 0, 1])
    likelihoods = np.exp(brute_force.log_likelihood(BANK, PATTERNS, around))
    below, at, above = (np.bincount(SUMS, column) for column in likelihoods.T)
    return at, (above - below) / (2 * STEP), (above - 2 * at + below) / STEP**2


def test_the_test_curve_is_inverted_with_the_stated_rule_at_its_ends():
    table, scores = jp.Form(BANK).table, np.arange(TOP + 1)
    chance = sum(item.parameters.get("c", 0) for item in BANK)
    assert 0.3 < chance < 1
    lowest = chance + min(0.3, (1 - chance) / 2)
    for raw, theta, csem in zip(table.raw, table.theta, table.csem, strict=True):
        shares, rises, _ = distribution(theta)
        assert shares @ scores == pytest.approx(np.clip(raw, lowest, TOP - 0.3), abs=1e-8)
        sd = np.sqrt(shares @ (scores - shares @ scores) ** 2)
        assert csem == pytest.approx(50 * sd / (rises @ scores), rel=1e-5)
    assert list(table) == ["raw", "theta", "scaled", "csem", "level"]
    np.testing.assert_allclose(BANK.sum_score_table("TCC").theta, table.theta)


def test_wle_solves_warm_s_equation_for_the_raw_score():
    def slope(theta, raw):
        shares, rises, bends = distribution(theta)
        return rises[raw] / shares[raw] + (rises / shares @ bends) / (2 * rises / shares @ rises)

    table = jp.Form(BANK, method="WLE").table
    for raw, theta, csem in zip(table.raw, table.theta, table.csem, strict=True):
        assert theta == pytest.approx(brentq(slope, theta - 0.2, theta + 0.2, (raw,)), abs=1e-5)
        shares, rises, _ = distribution(theta)
        assert csem == pytest.approx(50 * (rises / shares @ rises) ** -0.5, rel=1e-5)


def test_under_the_rasch_model_wle_is_that_of_the_answers():
    items = [
        jp.Item(f"q{k}", "Rasch", {"a": 1, "b": b}) for k, b in enumerate(np.linspace(-2, 2, 60))
    ]
    scores = jp.score(jp.Bank(items), np.tri(61, 60, -1, dtype=int), "WLE")
    table = jp.Bank(items).sum_score_table("WLE")
    np.testing.assert_allclose([table.theta, table.se], [scores.theta, scores.se], atol=1e-5)


@pytest.mark.parametrize("method", ["TCC", "WLE", "EAP"])
def test_a_table_never_falls_though_points_favour_a_weak_item(method):
    slopes = [0.2, 2.5, 2.5, 2.5, 2.5]
    bank = jp.Bank([jp.Item(f"q{k}", "2PL", {"a": a, "b": 0}) for k, a in enumerate(slopes)])
    assert (bank.with_points({"q0": 5}).sum_score_table().theta.diff() < 0).any()
    table = jp.Form(bank, points={"q0": 5}, method=method).table
    assert list(table.raw) == list(range(10))
    assert (table.theta.diff()[1:] >= 0).all()
    assert table.theta.iloc[-1] > table.theta.iloc[0] + 1


@pytest.mark.parametrize("method", ["TCC", "WLE"])
def test_a_weak_cohort_s_prior_moves_no_cut(method):
    retakers = jp.read_bank(BANK, population=jp.Population(-0.8, sd=0.7))
    before, after = (jp.Form(bank, method=method).table for bank in (BANK, retakers))
    np.testing.assert_allclose(after.theta, before.theta, atol=1e-6)


def test_a_level_that_nobody_earned_keeps_the_rubric_s_points():
    steps = {"a": 1, "b1": -1, "b2": 0}
    essay = jp.Item("essay", "GPCM", steps, codes=(1, 3, 4), declared=(1, 2, 3, 4, 5))
    bank = jp.Bank([BANK.items[2], essay])
    assert bank.sum_score_table().score.tolist() == [0, 1, 2, 3, 4]
    form = jp.Form(bank, zero=["OT"])
    assert form.table.raw.tolist() == [0, 1, 2, 3, 4, 5, 6]
    scores = form.score([[1, 2], [0, 5], [1, "OT"], [1, None], [1, 5], [1, 4]])
    assert scores.raw.tolist() == [3, 5, 1, 1, 6, 5]
    assert scores.theta[4] == scores.theta[5] > scores.theta[0] > scores.theta[2]
    doubled = jp.Form(bank, points={"essay": (0, 2, 4, 6, 9)})
    assert doubled.score([[0, 2], [0, 5]]).raw.tolist() == [2, 9]


def test_a_falling_test_curve_is_refused():
    bank = jp.Bank([jp.Item(f"q{k}", "2PL", {"a": a, "b": 0}) for k, a in enumerate([-2, -1, 1])])
    with pytest.raises(jp.InputError, match="doesn't rise with ability"):
        jp.Form(bank)


def test_an_equating_gives_each_score_what_its_equivalent_has():
    old = jp.Form(BANK)
    totals = np.arange(1, TOP + 1)
    equating = jp.equate(totals - 1, totals, "mean", top=TOP)
    new = jp.Form(BANK.with_scale(None), equated=(equating, old)).table
    np.testing.assert_allclose(new.scaled, [*old.table.scaled[1:], old.table.scaled.iloc[-1]])
    assert new.level.tolist().count("Pass") == old.table.level.tolist().count("Pass") + 1
    with pytest.raises(jp.InputError, match="up to its top"):
        jp.Form(BANK, equated=(jp.equate(totals - 1, totals, "mean", top=TOP + 1), old))
    with pytest.raises(jp.InputError, match="leads to another form"):
        jp.Form(BANK, equated=(jp.equate(totals - 1, totals, "mean", top=(TOP, 40)), old))
