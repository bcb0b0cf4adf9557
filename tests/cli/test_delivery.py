import io
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import jaxpsy as jp
from jaxpsy.api.bank.groups import Groups
from tests.pools import pool

BANK = pool(24)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    BANK.save("pool.json")
    (tmp_path / "counts.csv").write_text("attribute,value,least,most\nlevel,1,2,\n")


def test_assemble_writes_what_the_library_finds(cli, tmp_path):
    line = (
        "assemble pool.json --length 6 --theta -1,1 --forms 2 --overlap 1 --exclude q9 "
        "--counts content=a:1-2,content=b:2 --counts-table counts.csv --together passage "
        "--enemies q6,q7 --banks form.json --blueprint met.csv --plot forms.png"
    )
    run = cli(*line.split())
    counts = {"content": {"a": (1, 2), "b": 2}, "level": {1: (2, None)}}
    options = {"exclude": ["q9"], "together": "passage", "enemies": [["q6", "q7"]]}
    found = jp.assemble(BANK, 6, theta=[-1, 1], forms=2, overlap=1, counts=counts, **options)
    assert list(pd.read_csv(io.StringIO(run.out))["item"]) == list(found.to_frame()["item"])
    assert jp.read_bank("form_2.json").names == found.banks[1].names
    assert list(pd.read_csv("met.csv")["rule"]) == list(found.blueprint["rule"])
    assert "Gap to the optimum" in run.err and (tmp_path / "forms.png").stat().st_size


def test_only_the_table_reaches_standard_output(tmp_path):
    # Some builds of HiGHS print a line of their own on this blueprint, past Python's streams.
    rng = np.random.default_rng(9)
    draws = [{"a": rng.lognormal(0.2, 0.3), "b": rng.normal()} for _ in range(120)]
    jp.Bank([jp.Item(f"q{k}", "2PL", own) for k, own in enumerate(draws)]).save("large.json")
    line = "-m jaxpsy assemble large.json --length 15 --forms 2"
    done = subprocess.run([sys.executable, *line.split()], capture_output=True, text=True)
    header, *rows = done.stdout.splitlines()
    assert (done.returncode, header, len(rows)) == (0, "form,item", 30)


def test_listed_enemies_have_a_flag(cli):
    one, other = jp.assemble(BANK, 4).banks[0].names[:2]
    BANK.with_attributes(pd.Series({one: other}, BANK.names, name="avoid")).save("pool.json")
    start = ["assemble", "pool.json", "--length", 4]
    assert "--enemies-listed" in cli(*start, "--enemies", "avoid").err
    listed = cli(*start, "--enemies-listed", "avoid").out
    assert listed == cli(*start, "--enemies", f"{one},{other}").out != cli(*start).out


@pytest.mark.parametrize("theta", [[], ["--theta", "0,1"]])
def test_a_simulation_too_large_for_memory_is_refused(cli, theta):
    run = cli("adaptive", "pool.json", "--length", 5, "--people", 10**12, *theta)
    assert run.code == 2 and "GB of memory" in run.err


def test_flags_for_reading_need_a_file_of_responses(cli):
    run = cli("adaptive", "pool.json", "--length", 5, "--people", 3, "--id", "x", "--skip", 1)
    assert run.code == 0 and "--id, --skip have no effect" in run.err


def test_adaptive_simulates_from_abilities_and_from_answers(cli, tmp_path):
    test = jp.AdaptiveTest(BANK, length=5, counts={"content": {"a": (2, None)}})
    start = ["adaptive", "pool.json", "--length", 5, "--counts", "content=a:2-"]
    more = "--people 20 --theta 0,1 --by-ability bands.csv --item-exposure seen.csv --plot cat.svg"
    run, found = cli(*start, *more.split()), test.simulate(np.repeat([0, 1], 20))
    np.testing.assert_allclose(pd.read_csv(io.StringIO(run.out))["theta"], found.theta, atol=1e-5)
    np.testing.assert_allclose(pd.read_csv("seen.csv")["exposure"], found.exposure)
    assert list(pd.read_csv("bands.csv")["people"]) == [20, 20]
    assert "RMSE" in run.err and (tmp_path / "cat.svg").stat().st_size

    jp.simulate(BANK, 5).assign(id=list("vwxyz")).to_csv("answers.csv", index=False)
    assert cli(*start, "answers.csv", "-o", "people.csv").code == 0
    people = pd.read_csv("people.csv")
    assert list(people["id"]) == list("vwxyz")
    np.testing.assert_allclose(
        people["theta"], test.simulate(responses="answers.csv").theta, atol=1e-5
    )


@pytest.mark.parametrize(
    "line", ["assemble --length 4", "adaptive --length 4", "scale --method sum"]
)
def test_a_group_or_a_population_is_chosen(cli, line):
    bank = BANK.with_scale(jp.Scale(500, 100, cuts={"Pass": 480}))
    abler = jp.Population(1.5, sd=0.5)
    bank.save("plain.json")
    replace(bank, population=abler).save("abler.json")
    replace(bank, groups=Groups({1: bank.population, 36: abler})).save("groups.json")
    expected, reference = cli(*line.split(), "abler.json").out, cli(*line.split(), "groups.json")
    assert reference.out != expected and "--group" in reference.err
    assert cli(*line.split(), "groups.json", "--group", 36).out == expected
    assert cli(*line.split(), "plain.json", "--mean", 1.5, "--sd", 0.5).out == expected


@pytest.mark.parametrize(
    ("flag", "text", "message"),
    [
        ("--counts-table", "attribute,value,least,most\n", "has no counts"),
        ("--counts-table", "attribute,value,least,most\ncontent,,1,2\n", "line 2"),
        ("--counts-table", "attribute,value,least,most\nlevel,1,,2\nlevel,2,3,1\n", "line 3"),
        ("--points", "item,points\n", "no item any points"),
        ("--points", "item,points\nq1,\nq2,\n", "no item any points"),
    ],
)
def test_a_table_with_gaps_is_refused(cli, tmp_path, flag, text, message):
    (tmp_path / "table.csv").write_text(text)
    line = "scale pool.json -o new.json" if flag == "--points" else "assemble pool.json --length 5"
    run = cli(*line.split(), flag, "table.csv")
    assert run.code == 2 and message in run.err


def test_an_attribute_is_found_in_any_letter_case(cli):
    run = cli("assemble", "pool.json", "--length", 5, "--counts", "CONTENT=a:5")
    assert set(pd.read_csv(io.StringIO(run.out))["content"]) == {"a"}


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("assemble pool.json --length 5 --counts content=a", "ATTRIBUTE=VALUE:LEAST-MOST"),
        ("assemble pool.json --length 5 --counts content=a:3,content=b:3", "rules conflict"),
        (
            "assemble pool.json --length 5 --counts level=1:3 --counts-table counts.csv",
            "two counts",
        ),
        ("assemble pool.json --length 5 --banks pool.json", "pool.json"),
        ("assemble pool.json --length 5 --blueprint -", "Two outputs"),
        ("scale pool.json --intercept 5 --slope 1 --mean 1 -o new.json", "who is classified"),
        ("adaptive pool.json --length 5 --group A", "no groups"),
        ("adaptive pool.json", "rule for stopping"),
        ("adaptive pool.json --length 5 --plot a.txt", "Can't draw"),
        ("adaptive pool.json counts.csv --length 5 --people 3", "either a file"),
    ],
)
def test_bad_input_gets_one_message(cli, line, message):
    run = cli(*line.split())
    assert (run.code, run.out) == (2, "") and message in run.err
