import io

import numpy as np
import pandas as pd
import pytest

import jaxpsy as jp
from tests.pools import pool

BANK = pool(8)
SCALE = jp.Scale(500, 100, limits=(300, None), cuts={"Pass": 480, "Merit": 600}, step=10)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    BANK.save("plain.json")
    BANK.with_scale(SCALE).save("bank.json")


def table(run):
    assert run.code == 0, run.err
    return pd.read_csv(io.StringIO(run.out), keep_default_na=False)


def test_a_scale_is_saved_and_scores_are_reported_on_it(cli, tmp_path):
    (tmp_path / "points.csv").write_text("item,points\nq1,0 2\nq2,3\n")
    line = (
        "scale plain.json --intercept 500 --slope 100 --limits 300, --cuts Pass=480,Merit=600 "
        "--step 10 --points points.csv -o new.json --classification - --method sum"
    )
    cuts, bank = table(cli(*line.split())), jp.read_bank("new.json")
    assert bank.scale == SCALE and [bank["q1"].points, bank["q2"].points] == [(0, 2), (0, 3)]
    np.testing.assert_allclose(cuts["kappa"], jp.classification(bank, "sum").to_frame()["kappa"])
    jp.simulate(bank, 30).to_csv("answers.csv", index=False)
    for run, expected in (
        (cli("score", "new.json", "answers.csv"), jp.score(bank, "answers.csv").to_frame()),
        (cli("score", "new.json", "--sum-scores"), bank.sum_score_table()),
    ):
        assert table(run)[["scaled", "level"]].values.tolist() == (
            expected[["scaled", "level"]].values.tolist()
        )


def test_other_cuts_are_tried_on_the_banks_own_scale(cli):
    found = table(cli("scale", "bank.json", "--cuts", "Pass=520", "--method", "sum"))
    assert found[["level", "theta"]].values.tolist() == [["Pass", 0.15]]


def test_an_adaptive_test_decides_on_a_named_level(cli):
    named, plain = (cli("adaptive", "bank.json", "--cut", cut) for cut in ("Pass", "-0.25"))
    assert named.out == plain.out and "level" in table(named)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("plain.json -o new.json", "has no scale"),
        ("plain.json --slope 100 -o new.json", "needs --intercept and --slope"),
        ("plain.json --intercept 50 --slope 10", "Give -o"),
        ("bank.json --cuts Pass=200 -o new.json", "outside the limits"),
        ("bank.json --cuts 480", "NAME=VALUE"),
        ("bank.json --limits 300", "the lowest and the highest"),
        ("bank.json --step 5 -o bank.json", "bank.json"),
    ],
)
def test_bad_input_gets_one_message(cli, line, message, tmp_path):
    run = cli("scale", *line.split())
    assert (run.code, run.out) == (2, "") and message in run.err
    assert not (tmp_path / "new.json").exists()
