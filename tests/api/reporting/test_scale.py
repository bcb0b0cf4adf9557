"""Scaled scores and levels, and how a scale follows its bank."""

import json
from dataclasses import replace
from decimal import ROUND_FLOOR, Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxpsy as jp
from tests import brute_force
from tests.linking_forms import on_new_scale

FROZEN = Path(__file__).parents[2] / "samples" / "bank_v2_scale.json"
SCALE = jp.Scale(500, 100, limits=(400, 620), cuts={"Merit": 560, "Pass": 480})
PLAIN = brute_force.random_bank(["2PL"] * 8)
BANK = PLAIN.with_scale(SCALE)
ANSWERS = brute_force.simulate(PLAIN, 200)


@pytest.mark.parametrize("step", ["1", "10", "0.1", "0.25"])
def test_rounding_and_cuts_are_those_of_exact_arithmetic(step):
    cuts = {"low": "36.3", "mid": "50", "high": "58.7"}
    scale = jp.Scale(
        50, 10, limits=(30, 70), cuts={k: float(v) for k, v in cuts.items()}, step=float(step)
    )
    theta = [Decimal(k) / 400 for k in range(-1000, 1001)]
    steps = [((50 + 10 * x) / Decimal(step) + Decimal("0.5")) for x in theta]
    exact = [min(max(k.to_integral(ROUND_FLOOR) * Decimal(step), 30), 70) for k in steps]
    levels = [["", *(k for k, v in cuts.items() if x >= Decimal(v))][-1] for x in exact]
    assert list(scale.scaled(theta)) == list(map(float, exact))
    assert list(scale.level(theta)) == levels
    for name, lowest in scale.thresholds.items():
        assert scale.level(lowest) == name != scale.level(lowest - 1e-6)


def test_cuts_may_lie_on_the_limits_and_a_scale_need_not_round():
    scale = jp.Scale(0, 2, limits=(-1, 1), cuts={"all": -1, "top": 1}, step=None)
    assert list(scale.scaled([-9, 0.123, 9])) == [-1, 0.246, 1]
    assert list(scale.level([-9, 0.499, 0.5, np.nan])) == ["all", "all", "top", None]
    assert scale.thresholds == {"all": -np.inf, "top": 0.5}


def test_scores_and_the_sum_score_table_gain_three_columns():
    scores = jp.score(BANK, ANSWERS)
    for frame in (scores.to_frame(), BANK.sum_score_table()):
        scaled = np.floor(500.5 + 100 * frame["theta"]).clip(400, 620)
        assert list(frame["scaled"]) == list(scaled) and {400, 620} <= set(scaled)
        np.testing.assert_allclose(frame["scaled_se"], 100 * frame["se"])
        levels = np.select([scaled >= 560, scaled >= 480], ["Merit", "Pass"], "")
        assert list(frame["level"]) == list(levels)
    assert list(scores.level) == list(scores.to_frame()["level"])
    plain = jp.score(PLAIN, ANSWERS)
    assert list(plain.to_frame()) == ["theta", "se", "status"] and not hasattr(plain, "level")
    with pytest.raises(jp.InputError, match="with_scale"):
        _ = plain.scaled


def test_nobody_is_given_a_level_without_an_estimate():
    answers = np.array([[np.nan] * 8, [1] * 8, [1] * 7 + [0]])
    scores = jp.score(BANK, answers, "ML")
    assert list(scores.level) == [None, None, "Merit"]
    assert list(np.isnan(scores.scaled)) == list(np.isnan(scores.scaled_se)) == [True, True, False]


def test_each_trait_and_a_mean_of_traits_are_reported():
    items = [replace(item, dimension="xy"[k % 2]) for k, item in enumerate(BANK)]
    scores = jp.score(jp.Bank(items, scale=SCALE), ANSWERS)
    assert list(scores.to_frame()["scaled_y"]) == list(SCALE.scaled(scores.theta[:, 1]))
    assert list(scores.composite().level) == list(SCALE.level(scores.theta.mean(axis=1)))
    assert scores.composite([1, 1]).scale is None


@pytest.mark.parametrize("suffix", ["json", "csv", "xlsx", "parquet"])
def test_a_scale_and_points_are_saved(suffix, tmp_path):
    scale = jp.Scale(50.5, 1 / 3, limits=(None, 60), cuts={'=Très "bien", 1': 52}, step=None)
    bank = PLAIN.with_scale(scale).with_points({"item1": (-0.25, 1.5), "item2": 3})
    bank = bank.with_attributes(pd.DataFrame({"points": 1}, bank.names))
    bank.select(bank.names[:3]).save(path := tmp_path / f"bank.{suffix}")
    again = jp.read_bank(path)
    assert again.scale == scale and list(again.attributes["points"]) == [1] * 3
    assert [item.points for item in again] == [(-0.25, 1.5), (0, 3), ()]


def test_only_a_scale_or_points_need_the_second_format(tmp_path):
    versions = []
    for bank in (BANK, PLAIN.with_points({"item1": 2}), BANK.with_scale(None)):
        bank.save(tmp_path / "bank.json")
        versions.append(json.loads((tmp_path / "bank.json").read_text())["format_version"])
    assert versions == [2, 2, 1]


def test_the_frozen_sample_opens():
    bank = jp.read_bank(FROZEN)
    assert bank.scale == jp.Scale(500, 100, limits=(400, 600), cuts={"Pass": 480, "Merit": 560})
    assert [item.points for item in bank] == [(), (0, 2, 5)]
    assert list(bank.attributes["content"]) == ["algebra", "essay"]
    assert list(bank.sum_score_table()["score"]) == [0, 1, 2, 3, 5, 6]


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda bank: bank["scale"].pop("slope"), "scale is damaged"),
        (lambda bank: bank["scale"].update(slope="100"), "slope.*finite number"),
        (lambda bank: bank["scale"].update(cuts=[480]), "each level's name"),
        (lambda bank: bank["items"][1].update(points=[0, 2]), "need as many points"),
    ],
)
def test_a_damaged_scale_is_named(damage, message, tmp_path):
    damage(document := json.loads(FROZEN.read_text()))
    (path := tmp_path / "bank.json").write_text(json.dumps(document))
    with pytest.raises(jp.InputError, match=f"bank.json.*{message}"):
        jp.read_bank(path)


def test_a_linked_bank_reports_on_the_old_scale():
    new = on_new_scale(PLAIN, 1.2, 0.5).with_scale(jp.Scale(50, 10)).with_points({"item1": 4})
    link, expected = jp.link(new, BANK, "mean-sigma"), jp.score(BANK, ANSWERS, "WLE")
    assert link.bank.scale == SCALE and link.bank["item1"].points == (0, 4)
    assert any("old bank's scale" in note for note in link.notes)
    own = jp.score(new, ANSWERS, "WLE")
    for found in (link.transform(own).to_frame(), link.transform(own.to_frame())):
        assert list(found["scaled"]) == list(expected.scaled)
        assert list(found["level"]) == list(expected.level)


def test_a_scale_that_only_the_new_bank_has_gives_the_same_scores_after_linking():
    new = on_new_scale(PLAIN, 1.2, 0.5).with_scale(SCALE)
    link, own = jp.link(new, PLAIN, "mean-sigma"), jp.score(new, ANSWERS)
    for found in (jp.score(link.bank, ANSWERS), link.transform(own)):
        assert list(found.scaled) == list(own.scaled)
        np.testing.assert_allclose(found.scaled_se, own.scaled_se, rtol=1e-4)


def test_fixed_items_pass_on_their_scale_and_points():
    fixed = BANK.select(BANK.names[:7]).with_points({"item1": 2})
    bank = jp.calibrate(pd.DataFrame(ANSWERS, columns=BANK.names), fixed=fixed).bank
    assert bank.scale == SCALE and bank["item1"].points == (0, 2)


def test_forms_and_adaptive_tests_report_on_the_pools_scale():
    assert jp.assemble(BANK, 3).banks[0].scale == SCALE
    test = jp.AdaptiveTest(BANK, length=8, cut="Pass")
    frame = test.simulate(40).to_frame()
    assert frame.equals(jp.AdaptiveTest(BANK, length=8, cut=-0.205).simulate(40).to_frame())
    assert list(frame["level"]) == list(SCALE.level(frame["theta"]))
    state = test.start().answer(1)
    assert (state.scaled, state.scaled_se) == (round(500 + 100 * state.theta), 100 * state.se)
    assert state.level == SCALE.level(state.theta) != ""
    for cut in (480, "pass"):
        with pytest.raises(jp.InputError, match=r"levels \(Pass, Merit\)"):
            jp.AdaptiveTest(BANK, cut=cut)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"limits": (300, 700), "cuts": {"Pass": 0.5}}, "'Pass' is 0.5, outside the limits.*widen"),
        ({"limits": (None, 700), "cuts": {"Top": 701}}, "'Top' is 701, outside"),
        ({"limits": (700, 300)}, "lower first"),
        ({"limits": 300}, "lowest and the highest"),
        ({"cuts": [480]}, "each level's name"),
        ({"cuts": {"": 480}}, "each level's name"),
        ({"cuts": {"A": 480, "B": 480}}, "'A' and 'B' are both 480"),
        ({"cuts": {"A": np.nan}}, "finite number"),
        ({"slope": -100}, "must be positive"),
        ({"step": 0}, "must be positive"),
    ],
)
def test_a_bad_scale_is_named(options, message):
    with pytest.raises(jp.InputError, match=message):
        jp.Scale(**{"intercept": 500, "slope": 100} | options)
