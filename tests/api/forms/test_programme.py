"""Two years of a programme, from their files to their folders."""

import hashlib
import json
import re
import warnings

import numpy as np
import pandas as pd
import pytest

import jaxpsy as jp
from jaxpsy.api.programme import run as running
from jaxpsy.api.programme.answers import for_calibration, written_answers
from jaxpsy.api.programme.settings import Settings, in_keys
from tests.api.forms import two_years
from tests.api.forms.two_years import DRIFTING, KEY, NAMES, SECOND, UNFAIR

pytestmark = pytest.mark.filterwarnings("ignore::jaxpsy.DataWarning")


@pytest.fixture(scope="module")
def years(tmp_path_factory):
    two_years.write(folder := tmp_path_factory.mktemp("programme"))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jp.DataWarning)
        return folder, jp.run(folder / "2026.toml"), jp.run(folder / "2027.toml")


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_the_second_year_is_scored_on_the_first_year_s_scale(years):
    folder, first, second = years
    assert list(second.dropped) == [DRIFTING]
    assert second.fit.bank.population.mean[0] == pytest.approx(-0.5, abs=0.1)
    assert second.pool.select(["q00"]).history[["label", "event"]].values.tolist() == [
        ["2026", "new"]
    ]
    assert second.pool.names == (*first.pool.names, *NAMES[16:])
    sheets, scores = (pd.read_csv(folder / name) for name in ("2027.csv", "out-2027/scores.csv"))
    live = SECOND[:-2]
    raw = (sheets[live] == list(map(KEY.get, live))).sum(axis=1)
    raw += pd.to_numeric(sheets.essay, errors="coerce").fillna(0)
    assert scores.raw.tolist() == raw.tolist()
    assert scores.status.tolist() == ["not_attempted"] + ["ok"] * 1499
    assert (scores.raw_number + scores.raw_shape)[1:].tolist() == raw[1:].tolist()
    again = jp.read_form(folder / "out-2027/form.json").score(folder / "2027.csv")
    np.testing.assert_array_equal(again.scaled, scores.scaled)
    assert np.nanmedian(first.scores.scaled) - scores.scaled.median() == pytest.approx(25, abs=12)


def test_the_technical_report_is_whole_and_advises_on_no_option(years):
    folder, _, second = years
    page = (folder / "out-2027/technical-report.html").read_text()
    text = re.sub(r"<[^>]*>", " ", page.partition("</style>")[2])
    assert len(re.findall("<h2>[0-9]+", page)) == 11
    assert not re.search(r"--\w|\w=|jp\.", text)
    assert "&lt;West&gt;" in page
    assert re.search(rf"Dropped, and estimated anew\s+Item\s+Reason\s+{DRIFTING}\s+disp", text)
    assert re.search(rf"{UNFAIR}\s+M\s+[-\d.\s<&lt;]+C", text)
    assert f"{100 * np.mean(second.scores.level[1:] == 'Pass'):.2f}" in text
    checksum = hashlib.sha256((folder / "2027.csv").read_bytes()).hexdigest()
    assert checksum in text
    record = json.loads((folder / "out-2027/record.json").read_text())
    assert record["inputs"]["data.responses"] == {"name": "2027.csv", "sha256": checksum}
    assert not any(folder.name.encode() in data for data in contents(folder / "out-2027").values())


def test_a_second_run_gives_the_same_bytes_and_a_failed_one_changes_nothing(
    years, cli, monkeypatch
):
    folder = years[0]
    before = contents(folder / "out-2027")
    monkeypatch.chdir(folder)
    assert cli("run", "2027.toml", "-o", "again").code == 0
    assert contents(folder / "again") == before

    def fail(*arguments):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(running, "report", lambda *args, **options: years[2].pool)
    monkeypatch.setattr(running, "write_table", fail)
    monkeypatch.setattr(jp.Bank, "save", lambda bank, path: path.write_text("part"))
    assert "No space left" in cli("run", folder / "2027.toml").err
    assert contents(folder / "out-2027") == before
    assert not list(folder.glob(".jaxpsy*"))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("least_answered", "least_answerd", "'least_answerd' is unknown.*mean 'least_answered'"),
        ("[groups]", "[group]", r"\[group\] is unknown.*mean 'groups'"),
        ('id = "candidate"', "purify = true", r"belongs under \[anchors\]"),
        ("purify = true", 'purify = "yes"', "takes true or false"),
        ('2027.csv"\nid', '2072.csv"\nid', "2072.csv, which is no file"),
        ("least_answered = 3", 'method = "TTC"', "Did you mean 'TCC'"),
        ("[anchors]", "[scale]\nintercept = 50\nslope = 10\n[anchors]", "on another scale"),
        ('output = "out-2027"', 'output = "."', "which would be lost"),
        ('map = "items-2027.csv"', 'map = "items-2026.csv"', "no column for q00, q01"),
        ("[items]", '[items]\nexclude = ["q99"]', "names 'q99'"),
        ('"sex", ', '"gender", ', "names 'gender'"),
    ],
)
def test_a_wrong_setting_is_refused_before_any_work(years, monkeypatch, old, new, message):
    monkeypatch.setattr(running, "calibrate", None)
    text = (years[0] / "2027.toml").read_text()
    assert old in text
    (path := years[0] / "wrong.toml").write_text(text.replace(old, new))
    with pytest.raises(jp.InputError, match=message):
        jp.run(path)


def test_a_scanner_s_answers_take_names_and_a_rubric_s_numeric_codes_earn_nothing(tmp_path):
    (tmp_path / "scan.dat").write_text(
        "".join(f"{k:04}{row}\n" for k, row in enumerate(["A91", "*02"]))
    )
    (tmp_path / "key.csv").write_text("item,key\nchoice,A\n")
    (tmp_path / "p.toml").write_text(
        '[data]\nresponses = "scan.dat"\nid_width = 4\nitems = ["choice", "essay", "task"]\n'
        '[items]\nkey = "key.csv"\n[scale]\nintercept = 0\nslope = 1\n[form]\nzero = ["*", 0, 9]'
    )
    settings = Settings.read(tmp_path / "p.toml")
    frame = for_calibration(written_answers(settings), settings, None).to_frame()
    assert frame.choice.tolist() == ["A", "*"]
    np.testing.assert_array_equal(frame[["essay", "task"]].astype(float), [[np.nan, 1], [0, 2]])


def test_a_technical_report_refuses_other_people_s_rows(years):
    folder, _, second = years
    shuffled = pd.read_csv(folder / "2027.csv")[::-1]
    with pytest.raises(jp.InputError, match="is not the scores' person '2027-0'"):
        jp.technical_report(second.scores, second.fit, shuffled, groups=["sex"], id="candidate")


def test_a_run_s_advice_names_the_file_s_keys():
    advice = "Give missing= (--missing), or jp.Form's zero= (--zero of jaxpsy form); not x=3."
    assert in_keys(advice) == "Give missing in [data], or zero in [form]; not x=3."
