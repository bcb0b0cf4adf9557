"""Scores from forms, against marking each sheet by itself."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxpsy as jp
from jaxpsy.api.scale import stream

pytestmark = pytest.mark.filterwarnings("ignore::jaxpsy.DataWarning")

KEY = "ABCDABCDAB"
CHOICES = [f"q{k}" for k in range(len(KEY))]
ITEMS = [
    jp.Item(name, "2PL", {"a": 1 + k / 10, "b": k / 4 - 1}, key=(right,))
    for k, (name, right) in enumerate(zip(CHOICES, KEY, strict=True))
]
ESSAY = jp.Item("essay", "GPCM", {"a": 0.8, "b1": -1, "b2": 0, "b3": 1}, codes=(1, 2, 3, 4))
ABOUT = {"status": ["live"] * 8 + ["trial"] * 2 + ["live"], "area": [*"xxxxyyyyxy", "y"]}
BANK = jp.Bank([*ITEMS, ESSAY]).with_attributes(pd.DataFrame(ABOUT, [*CHOICES, "essay"]))
BANK = BANK.with_scale(jp.Scale(500, 50, limits=(400, 600), cuts={"Pass": 490, "Merit": 550}))
OPTIONS = {"scored": {"status": "live"}, "zero": ("BL", "OT", "*"), "least_answered": 3}
SAMPLE = Path(__file__).parents[2] / "samples" / "form_v1.json"


@pytest.fixture(scope="module")
def form():
    return jp.Form(BANK, **OPTIONS)


def sheets(people=400):
    rng = np.random.default_rng(0)
    theta = rng.normal(size=(people, 1))
    right = rng.logistic(size=(people, 10)) < 1.5 * theta
    choices = np.where(right, list(KEY), rng.choice([*"ABCD*"], (people, 10))).astype(object)
    choices[rng.random(choices.shape) < 0.05] = None
    frame = pd.DataFrame(choices, columns=CHOICES)
    frame["essay"] = np.clip(2.5 + theta[:, 0] + rng.normal(size=people), 1, 4).round().astype(int)
    frame["essay"] = frame.essay.astype(object).mask(rng.random(people) < 0.1, "OT")
    frame.iloc[0, 2:] = None
    frame.insert(0, "id", [f"c{k:04}" for k in range(people)])
    return frame


SHEETS = sheets()
RIGHT = (SHEETS[CHOICES[:8]] == list(KEY[:8])).astype(int)
POINTS = RIGHT.assign(essay=pd.to_numeric(SHEETS.essay, errors="coerce").fillna(0))


def test_scores_are_the_table_s_for_the_points_on_the_scored_items(form):
    found = form.score(SHEETS).to_frame()
    assert list(found) == ["id", "raw", "answered", "theta", "scaled", "csem", "level", "status"]
    assert found.raw.tolist() == POINTS.sum(axis=1).tolist()
    assert found.answered.tolist() == SHEETS[list(POINTS)].notna().sum(axis=1).tolist()
    assert found.status.tolist() == ["not_attempted"] + ["ok"] * 399
    assert found.iloc[0][["theta", "scaled", "csem", "level"]].isna().all()
    expected = form.table.set_index("raw").loc[found.raw[1:]]
    assert found[list(expected)][1:].to_numpy().tolist() == expected.to_numpy().tolist()
    without_trials = form.score(SHEETS.drop(columns=["q8", "q9"])).to_frame()
    pd.testing.assert_frame_equal(without_trials, found)


@pytest.mark.parametrize(
    ("options", "method"),
    [({"pattern": True, "method": "EAP"}, "EAP"), ({"blanks": "not_given"}, "WLE")],
)
def test_scores_by_the_answers_are_score_s(form, options, method):
    found = jp.Form(BANK, **OPTIONS, **options).score(SHEETS).to_frame()[1:]
    answers = SHEETS[list(POINTS)][1:].replace({"OT": 1})
    blank = answers.isna().any(axis=1)
    if "pattern" in options:
        answers = answers.fillna(dict.fromkeys(CHOICES, "*") | {"essay": 1})
    expected = jp.score(BANK.select(list(POINTS)), answers, method).to_frame()
    chosen = blank | ("pattern" in options)
    np.testing.assert_allclose(found.theta[chosen], expected.theta[chosen], atol=1e-9)
    np.testing.assert_allclose(found.csem[chosen], expected.scaled_se[chosen], atol=1e-7)
    assert set(found.status[blank]) == {"ok" if "pattern" in options else "incomplete"}
    assert found.theta[~chosen].tolist() == form.score(SHEETS).theta[1:][~chosen].tolist()


def test_a_saved_form_is_frozen_and_the_released_sample_still_scores(form, tmp_path):
    form.save(path := tmp_path / "form.json")
    expected = form.score(SHEETS).to_frame()
    for again in (jp.read_form(path), jp.read_form(SAMPLE), pickle.loads(pickle.dumps(form))):
        pd.testing.assert_frame_equal(again.score(SHEETS).to_frame(), expected, atol=1e-7)
    with pytest.raises(AttributeError, match="frozen"):
        form.least_answered = 0
    table = form.table
    table["scaled"] = 0
    assert form.table.scaled.min() == 400
    document = json.loads(path.read_text())
    document["bank"]["items"][0]["parameters"]["b"] = 3
    path.write_text(json.dumps(document))
    pd.testing.assert_frame_equal(jp.read_form(path).table, form.table)
    for damage, message in [
        ({"format_version": 2}, "upgrade jaxpsy"),
        ({"markings": document["markings"][1:]}, "don't agree"),
        (
            {"table": document["table"] | {"scaled": document["table"]["scaled"][::-1]}},
            "can't fall",
        ),
    ]:
        path.write_text(json.dumps(document | damage))
        with pytest.raises(jp.InputError, match=message):
            jp.read_form(path)


def test_a_column_chooses_each_person_s_form(form):
    other = jp.Form(BANK.select(CHOICES[2:]), zero="*")
    frame = SHEETS.assign(booklet=np.resize(["A", "b", "A"], len(SHEETS)))
    second = frame.booklet == "b"
    frame.loc[second & (frame.index > 1), ["q0", "q1", "essay"]] = None
    with pytest.warns(jp.DataWarning, match=r"1 person answered items that only .* rows 2\)"):
        found = jp.score_forms({"A": form, "B": other}, frame, "booklet")
    assert found.to_frame().booklet.tolist() == frame.booklet.str.upper().tolist()
    for own, rows in ((form, ~second), (other, second)):
        np.testing.assert_array_equal(found.scaled[rows], own.score(frame[rows]).scaled)
    assert found.subscores("area").table.form.tolist() == ["A", "A", "B", "B"]
    with pytest.raises(jp.InputError, match=r"row 2.*the form 'b' is unknown"):
        jp.score_forms({"A": form, "C": other}, frame, "booklet")


def test_subscores_have_alpha_and_haberman_s_shares(form):
    found = form.score(SHEETS).subscores("area")
    points = POINTS[1:]
    total = points.sum(axis=1)
    for row, names in zip(
        found.table.itertuples(), (CHOICES[:4], [*CHOICES[4:8], "essay"]), strict=True
    ):
        own = points[names].sum(axis=1)
        assert found.to_frame()[f"raw_{row.subscore}"][1:].tolist() == own.tolist()
        alpha = len(names) / (len(names) - 1) * (1 - points[names].var().sum() / own.var())
        true_variance = alpha * own.var()
        with_total = true_variance + own.cov(total - own)
        assert row.reliability == pytest.approx(alpha)
        assert row.from_total == pytest.approx(with_total**2 / true_variance / total.var())
        assert row.added_value is False
    assert list(found.to_frame()) == ["id", "raw_x", "raw_y"]


def test_subscores_of_unrelated_traits_add_value(form):
    mixed = SHEETS.assign(**{name: np.roll(SHEETS[name], 7) for name in CHOICES[:4]})
    assert form.score(mixed).subscores("area").table.added_value.tolist() == [True, True]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda f: f.rename(columns={"q3": "q33"}), "no column for the scored item q3.*'q33'"),
        (lambda f: f.assign(q2=f.q2.mask(f.index == 7, "Z")), "row 8.*'q2'.*'Z' is not among"),
        (lambda f: f.assign(essay=f.essay.mask(f.index == 9, 7)), "row 10.*7 is not among"),
        (lambda f: f.assign(id=f.id.replace("c0300", "c0002 ")), "id 'c0002', in data rows 3, 301"),
        (lambda f: f.assign(**RIGHT), "already scored"),
    ],
)
def test_bad_responses_are_named(form, change, message):
    with pytest.raises(jp.InputError, match=message):
        form.score(change(SHEETS))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scored": ["q0", "q11"]}, "names 'q11'"),
        ({"scored": {"status": "alive"}}, "No item's status is alive"),
        ({"answer_key": {"q0": "B"}}, r"disagrees with the bank on q0"),
        ({"zero": ["B"]}, "earns points on 'q1'"),
        ({"options": "ABC"}, "key of 'q3' is D"),
        ({"least_answered": 12}, "from 0 to 11"),
        ({"blanks": "skip"}, "Choose from wrong, not_given"),
    ],
)
def test_bad_forms_are_named(options, message):
    with pytest.raises(jp.InputError, match=message):
        jp.Form(BANK, **options)


def test_the_commands_stream_the_same_scores(form, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(stream, "BATCH_BYTES", 3000)
    BANK.save("bank.json")
    SHEETS.to_csv("sheets.csv", index=False)
    assert isinstance(stream.open_file("sheets.csv"), stream.Stream)
    flags = "--scored", "status=live", "--zero", "BL,OT,*", "--least-answered", 3
    assert cli("form", "bank.json", *flags, "-o", "A.json", "--plot", "A.png").code == 0
    run = cli("score", "A.json", "sheets.csv", "--subscores", "area", "-o", "scores.parquet")
    scores = form.score(SHEETS)
    expected = scores.to_frame().merge(scores.subscores("area").to_frame())
    for found in (pd.read_parquet("scores.parquet"), form.score("sheets.csv").to_frame()):
        pd.testing.assert_frame_equal(found, expected[list(found)], check_dtype=False)
    assert scores.subscores("area").summary() in run.err
    assert "--method has no effect" in cli("score", "A.json", "sheets.csv", "--method", "EAP").err
    pd.concat([SHEETS, SHEETS[5:6]]).to_csv("twice.csv", index=False)
    assert "data rows 6, 401" in cli("score", "A.json", "twice.csv", "-o", "twice.parquet").err
    assert not Path("twice.parquet").exists()


def test_points_may_be_thirds_or_come_from_an_attribute():
    thirds = jp.Form(BANK.select(CHOICES), points=dict.fromkeys(CHOICES, (-1 / 3, 1)), zero="*")
    answers = SHEETS[CHOICES]
    right = (answers == list(KEY)).sum(axis=1)
    wrong = answers.isin(list("ABCD")).sum(axis=1) - right
    np.testing.assert_allclose(thirds.score(answers).raw, right - wrong / 3, atol=1e-9)
    bank = BANK.with_attributes(pd.DataFrame({"points": [2] * 10 + [4]}, BANK.names))
    assert jp.Form(bank, points="points").table.raw.iloc[-1] == 24
    with pytest.warns(jp.DataWarning, match="'points' gives q0, .* other points"):
        assert jp.Form(bank).table.raw.iloc[-1] == 14


def test_a_slip_in_a_status_and_a_cut_that_decides_nothing_are_warned_of():
    slipped = BANK.with_attributes(pd.DataFrame({"status": ["lvie"] + ["live"] * 10}, BANK.names))
    with pytest.warns(jp.DataWarning, match="q0 won't be scored, since their status is 'lvie'"):
        jp.Form(slipped, scored={"status": "live"})
    with pytest.warns(jp.DataWarning, match="No raw score reaches Top at 900"):
        jp.Form(BANK.with_scale(jp.Scale(500, 50, cuts={"Top": 900})))
