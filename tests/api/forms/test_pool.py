"""Displacement against refits, and a pool's updates and records."""

import hashlib
import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import jaxpsy as jp

pytestmark = pytest.mark.filterwarnings("ignore::jaxpsy.DataWarning")

TRUTH = [
    jp.Item(f"q{k}", "2PL", {"a": 1.2 + k % 3 / 4, "b": k % 7 / 3 - 1}, attributes={"area": k % 2})
    for k in range(16)
]
SCALE = jp.Scale(500, 50, cuts={"Pass": 480})
POOL = jp.Bank(TRUTH[:10]).with_scale(SCALE)
SAMPLE = Path(__file__).parents[2] / "samples" / "bank_v3_pool.json"


def cohort(seed, people=2000, drift=0.7):
    items = TRUTH[2:]
    items[1] = replace(items[1], parameters=items[1].parameters | {"b": drift})
    population = jp.Population(-0.4, sd=0.9)
    return jp.simulate(jp.Bank(items), people, population=population, seed=seed)


@pytest.fixture(scope="module")
def fit():
    with pytest.warns(jp.DataWarning, match=r"1 fixed item has drifted.*q3 \(\+0\.[67]"):
        return jp.calibrate(cohort(0), fixed=POOL)


def test_displacement_is_what_freeing_the_difficulty_gives(fit):
    found = fit.displacement.set_index("item")
    assert found.flag.to_dict() == {f"q{k}": "harder" * (k == 3) for k in range(2, 10)}
    for name in ("q3", "q6"):
        others = POOL.select(item for item in POOL.names if item != name)
        slope, b = POOL[name].parameters.values()
        free = jp.calibrate(cohort(0), fixed=others, hold={name: {"a": slope}}).bank[name]
        assert found.displacement[name] == pytest.approx(free.parameters["b"] - b, abs=0.02)
        assert found.se[name] == pytest.approx(free.se["b"], rel=0.15)
    assert any("prior has moved from mean 0.00" in note for note in fit.notes)
    assert jp.calibrate(cohort(0)).displacement is None


def test_displacement_follows_weights_and_a_survey_s_design(fit):
    twice = pd.concat([cohort(0)] * 2, ignore_index=True)
    counted = jp.calibrate(cohort(0), fixed=POOL, weights=np.full(2000, 2)).displacement
    paired = jp.calibrate(twice, fixed=POOL, cluster=np.tile(np.arange(2000), 2)).displacement
    np.testing.assert_allclose(counted.se, fit.displacement.se / 2**0.5, rtol=1e-4)
    np.testing.assert_allclose(paired.displacement, fit.displacement.displacement, atol=1e-4)
    np.testing.assert_allclose(paired.se, fit.displacement.se, rtol=0.15)


def test_an_update_keeps_the_scale_and_everything_that_was_not_estimated(fit, tmp_path):
    pool = POOL.updated(fit, label="2027")
    assert pool.names == tuple(item.name for item in TRUTH)
    assert pool.items[:10] == POOL.items
    assert (pool.scale, pool.population.mean[0], pool["q0"].attributes) == (SCALE, 0, {"area": 0})
    pd.testing.assert_frame_equal(
        pool.parameter_cov, fit.bank.parameter_cov, check_index_type=False, check_column_type=False
    )
    later = jp.calibrate(cohort(1), fixed=pool.select(n for n in pool.names[:13] if n != "q3"))
    pool = pool.updated(later, 2028)
    assert pool["q3"].parameters == later.bank["q3"].parameters != POOL["q3"].parameters
    assert pool["q3"].attributes == {"area": 1}
    cov = pool.parameter_cov
    assert (
        cov.loc[("q10", "a"), ("q11", "b")]
        == fit.bank.parameter_cov.loc[("q10", "a"), ("q11", "b")]
    )
    assert cov.loc[("q10", "a"), ("q15", "b")] == 0
    pool.save(tmp_path / "pool.json")
    for saved in (pool, jp.read_bank(tmp_path / "pool.json"), jp.read_bank(SAMPLE)):
        history = saved.select(["q3", "q0"]).history
        assert history[["item", "label", "event"]].to_numpy().tolist() == [
            ["q0", "", "banked"],
            ["q3", "", "banked"],
            ["q3", "2027", "anchor"],
            ["q3", "2028", "recalibrated"],
        ]
        assert history.flag[2] == "harder"
        assert [step["step"] for step in saved.record] == ["calibrate", "update"] * 2
        np.testing.assert_allclose(saved.parameter_cov, cov, atol=1e-7)
    with pytest.raises(jp.InputError, match="can't hold the pool's history"):
        pool.save(tmp_path / "pool.csv")
    with pytest.raises(jp.InputError, match=r"earlier ones \(2027, 2028\)"):
        pool.updated(later, "2028")


def test_a_link_updates_a_pool_under_the_pool_s_names():
    free = jp.calibrate(cohort(0).rename(columns={"q2": "second"}))
    anchors = {"second": "q2"} | {f"q{k}": f"q{k}" for k in range(3, 10)}
    link = jp.link(free, POOL, anchors=anchors, purify=True)
    assert any("prior has moved" in note for note in link.notes)
    pool = POOL.updated(link)
    events = pool.history.query("label == '1'").set_index("item").event
    assert (events["q2"], events["q3"], events["q15"]) == ("anchor", "recalibrated", "new")
    assert "second" not in pool
    assert pool["q15"].parameters == link.bank["q15"].parameters
    with pytest.raises(jp.InputError, match="its scale is its own"):
        POOL.updated(free)
    with pytest.raises(jp.InputError, match="that scale is another"):
        link.bank.updated(link)


def test_a_calibration_records_its_inputs_and_keeps_the_map_s_columns(cli, tmp_path):
    answers, about, old, new = (tmp_path / n for n in ("a.csv", "map.csv", "old.json", "new.json"))
    cohort(0).to_csv(answers, index=False)
    names = [item.name for item in TRUTH]
    pd.DataFrame({"item": names, "model": "2PL", "words": range(16)})[::-1].to_csv(
        about, index=False
    )
    POOL.save(old)
    flags = "--model", about, "--fixed", old, "--pool", new, "--label", "spring"
    assert cli("calibrate", answers, *flags).code == 0
    pool = jp.read_bank(new)
    assert pool["q12"].attributes == {"words": 12}
    assert pool["q5"].attributes == {"area": 1, "words": 5}
    record = pool.record[0]
    for role, path in (("responses", answers), ("item_map", about), ("fixed", old)):
        source = record["inputs"][role]
        assert source["name"] == path.name
        assert source["sha256"] == hashlib.sha256(path.read_bytes()).hexdigest()
    assert (record["version"], record["converged"], record["options"]["D"]) == (
        jp.__version__,
        True,
        1,
    )
    assert tmp_path.name not in new.read_text()
    private = jp.calibrate(cohort(0), id=[f"secret{k}" for k in range(2000)]).record
    assert "secret" not in json.dumps(private)


def test_other_libraries_tables_are_recorded_as_data_in_memory():
    answers = cohort(0)
    polars = pytest.importorskip("polars")
    expected = jp.calibrate(answers, se=False)
    for table in (pa.Table.from_pandas(answers), polars.from_pandas(answers)):
        fit = jp.calibrate(table, missing=polars.Series([-9]), se=False)
        assert fit.bank.record[0]["inputs"] == expected.bank.record[0]["inputs"]


def test_a_bank_with_a_scale_notes_blanks_and_a_form_is_no_bank():
    answers = cohort(0, people=5).astype(float)[list(POOL.names[2:])]
    answers.iloc[1, 2:] = np.nan
    bank = POOL.select(list(answers))
    assert any("1 person has blanks" in note for note in jp.score(bank, answers).notes)
    assert not any("blanks" in note for note in jp.score(bank.with_scale(None), answers).notes)
    with pytest.raises(jp.InputError, match="would ignore a form's rules"):
        jp.score(jp.Form(bank), answers)


def test_a_form_classifies_as_its_table_does():
    form, weak = jp.Form(POOL), jp.Population(-0.4, sd=0.9)
    theta = np.random.default_rng(0).normal(-0.4, 0.9, 40_000)
    passed = form.score(jp.simulate(POOL, theta=theta)).level == "Pass"
    found = jp.classification(form, population=weak).to_frame()
    assert found.reached[0] == pytest.approx(passed.mean(), abs=0.008)
    assert found.accuracy[0] == pytest.approx(
        np.mean(passed == (SCALE.level(theta) == "Pass")), abs=0.006
    )
