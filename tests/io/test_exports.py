"""Files as Qualtrics, Moodle, Canvas and the Item Response Warehouse write them."""

import numpy as np
import pandas as pd
import pytest

import jaxpsy as jp
from jaxpsy import DataWarning, InputError
from jaxpsy.api.notes import Notes
from jaxpsy.api.responses import codings_of, responses_for_bank, responses_for_calibration
from jaxpsy.api.responses.sparse import SparseResponses
from jaxpsy.io import read_batches

pytestmark = pytest.mark.filterwarnings("error::jaxpsy.errors.DataWarning")

RANDOM = np.random.default_rng(0)
RIGHT = 1 * (RANDOM.logistic(size=(60, 6)) < RANDOM.normal(size=(60, 1)))
PEOPLE = np.arange(60)
PLAIN = pd.DataFrame(RIGHT).add_prefix("Q")


def coded(data, **options):
    found = responses_for_calibration(
        data, known={}, binary=lambda _: False, notes=(notes := Notes()), **options
    )
    return found, " ".join(notes)


def qualtrics(wording="Wording,\nin two lines", import_ids=True):
    own = {"StartDate": "2026-01-01", "Status": PEOPLE % 2, "Finished": 1, "Progress": 100}
    own["ResponseId"] = [f"R_{k}" for k in PEOPLE]
    frame = pd.DataFrame(own).join(PLAIN + 1).assign(Q5_4_TEXT="", SC0=1 + RIGHT.sum(1) // 4)
    tags = [*own, *(f"QID{k}" for k in range(6)), "QID5_4_TEXT", "SC_abc"]
    rows = [["Start Date", "Response Type", "Finished", "Progress", "Response ID", *[wording] * 8]]
    rows += [[f'{{"ImportId":"{tag}"}}' for tag in tags]] * import_ids
    return pd.concat([pd.DataFrame(rows, columns=frame.columns), frame])


@pytest.mark.parametrize("way", ["csv", "tsv", "xlsx", "frame", "long wording"])
def test_qualtrics(tmp_path, way):
    data = tmp_path / f"export.{way}"
    if way == "xlsx":
        qualtrics(import_ids=False).to_excel(data, index=False)
    elif way == "tsv":
        qualtrics().to_csv(data, index=False, sep="\t", encoding="utf-16")
    else:
        qualtrics(*["Choose:\n" * 40] * (way == "long wording")).to_csv(data, index=False)
    found, notes = coded(pd.read_csv(data) if way == "frame" else data)
    assert (found.items, found.values.tolist()) == (tuple(PLAIN), RIGHT.tolist())
    assert found.ids[59] == "R_59"
    assert "more headers" in notes
    assert "aren't items: StartDate, Status, Finished, Progress, Q5_4_TEXT, SC0." in notes


def test_qualtrics_may_repeat_a_name_and_its_other_columns_can_be_named(tmp_path):
    qualtrics().rename(columns={"Q1": "Q0"}).to_csv(path := tmp_path / "a.csv", index=False)
    assert coded(path)[0].items[:3] == ("Q0", "Q0 (2)", "Q2")
    assert coded(path, items=["Q2", "SC0"])[0].items == ("Q2", "SC0")
    assert coded(path, weights="Status")[0].weights.sum() == 30


def moodle(average="Overall average"):
    marks = RIGHT * [1, 0.67, 5, 1, 1, 1]
    marks[:20, 3] = 0.5
    names = [f"Q. {k + 1} /{top:.2f}" for k, top in enumerate(marks.max(0))]
    people = {"Last name": "Lee", "First name": "Mean", "ID number": "", "State": "Finished"}
    people |= {"Email address": [f"p{k}@example.org" for k in PEOPLE], "Grade/9.67": marks.sum(1)}
    frame = pd.DataFrame(people).join(pd.DataFrame(marks, columns=names).map("{:.2f}".format))
    frame.iloc[7, -1] = "-"
    frame.loc[60] = [average, *[""] * 4, 4.6, *map("{:.2f}".format, marks.mean(0))]
    return frame


@pytest.mark.parametrize("average", ["Overall average", "Gesamtdurchschnitt"])
def test_moodle(tmp_path, average):
    moodle(average).to_csv(path := tmp_path / "grades.csv", index=False, encoding="utf-8-sig")
    found, notes = coded(path)
    right = RIGHT * [1, 1, 1, 2, 1, 1]
    right[:20, 3], right[7, -1] = 1, -1
    assert found.values.tolist() == right.tolist()
    assert [one.codes for one in found.codings[1:4]] == [(0, 0.67), (0, 5), (0, 0.5, 1)]
    assert found.ids.name == "Email address"
    assert all(told in notes for told in ("line 62", "'-' (1)", "Grade/9.67"))


@pytest.mark.parametrize("extension", ["json", "csv"])
def test_a_bank_keeps_marks_as_codes(tmp_path, extension):
    moodle().to_csv(path := tmp_path / "grades.csv", index=False)
    jp.calibrate(path, "PCM", se=False).bank.save(saved := tmp_path / f"bank.{extension}")
    again = responses_for_bank(path, codings_of(jp.read_bank(saved)), notes=Notes())
    assert again.values.tolist() == coded(path)[0].values.tolist()


def canvas():
    questions = "".join(f'"{k + 70}: Which\none, {k}?",2.0,' for k in range(6))
    lines = [f"name,id,sis_id,section,submitted,attempt,{questions}n correct,n incorrect,score"]
    for k, row in enumerate(RIGHT):
        answers = "".join(f"{'BA'[right]},{2.0 * right}," for right in row)
        totals = f"{row.sum()},{6 - row.sum()},{2.0 * row.sum()}"
        lines.append(f"P{k},{k + 500},,S1,2026-01-01,{1 + k % 2},{answers}{totals}")
    return "\n".join(lines) + "\n"


@pytest.mark.parametrize("read", [str, pd.read_csv])
def test_canvas(tmp_path, read):
    (path := tmp_path / "analysis.csv").write_text(canvas())
    found, notes = coded(read(path))
    assert found.items == tuple(f"{k + 70}: Which one, {k}?" for k in range(6))
    assert (found.values.tolist(), int(found.ids[0])) == (RIGHT.tolist(), 500)
    assert "n correct, n incorrect, score" in notes
    choices = [f"answer {k + 70}" for k in range(6)]
    assert coded(path, items=choices, answer_key="AAAAAA")[0].values.tolist() == RIGHT.tolist()


def test_canvas_gradebook(tmp_path):
    (path := tmp_path / "grades.csv").write_text(
        "Student,ID,SIS Login ID,Section,Essay (11),Quiz (12),Current Score\n"
        ",,,,Manual Posting,,\n    Points Possible,,,,10.00,2.00,(read only)\n"
        '"Lee, Ann",7,ann,A,10.00,2.00,100\n"Roy, Bob",8,bob,A,5.00,EX,50\n'
        '"Ng, Bo",9,bo,A,0.00,0,0\n'
    )
    found, _ = coded(path)
    assert (found.values.tolist(), list(found.ids)) == ([[2, 1], [1, -1], [0, 0]], ["7", "8", "9"])


@pytest.mark.parametrize(
    "text",
    [
        "\ufeff" + PLAIN.rename_axis("id").to_csv(),
        qualtrics().to_csv(index=False),
        moodle().to_csv(index=False),
        canvas(),
    ],
    ids=["plain", "Qualtrics", "Moodle", "Canvas"],
)
def test_files_joined_end_to_end(tmp_path, text):
    (once := tmp_path / "once.csv").write_text(text, "utf-8")
    (twice := tmp_path / "twice.csv").write_text(text * 2, "utf-8")
    found, notes = coded(twice)
    assert found.values.tolist() == 2 * coded(once)[0].values.tolist()
    assert "more headers" in notes


def test_batches_count_only_people(tmp_path):
    export = qualtrics()
    pd.concat([export, *[export[2:]] * 40]).to_csv(path := tmp_path / "a.csv", index=False)
    batches = list(read_batches(path, batch_bytes=20_000))
    assert len(batches) > 1
    assert batches[-1].first_row + len(batches[-1]) == 41 * 60
    assert "more headers" in batches[-1].notes[-1]


def test_rows_that_only_look_extra(tmp_path):
    path = tmp_path / "a.csv"
    for text in ("A,B,C\nA,B,C\nC,B,A\n", "name,q1\nAnn,1\nBob,0\nMean,1\n"):
        path.write_text(text)
        assert len(jp.read_table(path, header=True)) == text.count("\n") - 1
    path.write_text("name,q1\nAnn,1\nBob,0\nMean,0.5\n")
    assert len(jp.read_table(path)) == 2
    path.write_text("id,q1,q2\n1,0,1\nid,q2,q1\n2,1,0\n")
    with pytest.raises(InputError, match=r"line 3.*another order"):
        jp.read_table(path)


@pytest.mark.parametrize(
    ("extra", "reason"),
    [
        (RIGHT.sum(1), "the sum of Q0 to Q5"),
        (RIGHT[:, 2:5].sum(1), "the sum of Q2 to Q4"),
        (6 - RIGHT.sum(1), "a constant less the sum of Q0 to Q5"),
        (np.where(PEOPLE % 7, RIGHT.sum(1), np.nan), "the sum of Q0 to Q5"),
    ],
)
def test_a_sum_of_the_others_is_no_item(extra, reason):
    with pytest.warns(DataWarning, match=rf"Left out.*'Q6' \({reason}\)"):
        assert coded(PLAIN.assign(Q6=extra))[0].items == tuple(PLAIN)


def test_sums_of_ratings_with_gaps_and_of_interleaved_scales():
    frame = pd.DataFrame(RIGHT + 1, columns=["A1", "B1", "A2", "B2", "A3", "B3"])
    frame = frame.mask(np.eye(60, 6, dtype=bool))
    sums = {"S1": frame.filter(like="A").sum(axis=1), "S2": frame.sum(axis=1)}
    with pytest.warns(DataWarning, match="sum of A1 to A3.*sum of A1 to B3"):
        assert coded(frame.assign(**sums).fillna(9), missing=9)[0].items == tuple(frame)


def test_a_long_item_is_no_sum_and_a_chosen_sum_is_warned_of():
    nearly = RIGHT.sum(1) + (PEOPLE == 30)
    assert len(coded(PLAIN.assign(Q6=nearly.clip(0, 6)))[0].items) == 7
    with pytest.warns(DataWarning, match="repeat the others' answers: 'Q6'"):
        assert len(coded(PLAIN.assign(Q6=RIGHT.sum(1)), items=[*PLAIN, "Q6"])[0].items) == 7


ABOUT = pd.DataFrame({"id": PEOPLE, "cov_sex": np.where(PEOPLE % 2, "f", "m"), "treat": PEOPLE % 3})
LONG = ABOUT.join(PLAIN).melt(list(ABOUT), var_name="item", value_name="resp")


def test_long_data_keeps_its_columns_about_people(tmp_path):
    long = LONG.assign(rt=np.arange(360) / 7, subject="maths", cov_sex=LONG.cov_sex[60:])
    long.to_csv(path := tmp_path / "long.csv", index=False)
    frame = jp.read_table(path, long=True).to_frame()
    assert frame[["cov_sex", "treat"]].to_numpy().tolist() == ABOUT.iloc[:, 1:].to_numpy().tolist()
    found, notes = coded(path, weights="treat")
    assert (found.values.tolist(), found.ids.name) == (RIGHT.tolist(), "id")
    assert found.weights.tolist() == ABOUT.treat.tolist()
    assert "for each person: rt." in notes
    with pytest.raises(InputError, match=r"'rt'.*line 62.*earlier row of '0'"):
        coded(path, weights="rt")


@pytest.mark.filterwarnings("ignore::jaxpsy.errors.DataWarning")
@pytest.mark.parametrize("options", [{"groups": "cov_sex"}, {"regress": "treat"}])
def test_long_data_fits_as_its_wide_form_does(options):
    wide = jp.calibrate(ABOUT.join(PLAIN), "Rasch", items=list(PLAIN), se=False, **options)
    assert jp.calibrate(LONG, "Rasch", se=False, **options).loglik == pytest.approx(wide.loglik)


def test_long_data_stays_sparse_beside_its_people():
    rows = np.arange(3000)
    long = pd.DataFrame({"id": rows // 3, "item": rows % 300, "resp": rows // 300 % 2})
    table = jp.read_table(long.assign(cov_a=rows // 3 % 2, cov_b=1), long=True)
    for each in (table, table.without([301])):
        assert isinstance(coded(each)[0].values, SparseResponses)


def test_waves_are_named_where_an_item_is_answered_twice():
    with pytest.raises(InputError, match="twice.*one value of 'wave'"):
        coded(pd.concat([LONG.assign(wave=1), LONG.assign(wave=2)]))


def test_an_option_of_another_format_is_warned_of(tmp_path):
    PLAIN.to_parquet(path := tmp_path / "a.parquet")
    with pytest.warns(DataWarning, match=r"delimiter= \(--delimiter\) has no effect.*Parquet"):
        assert "no effect" in jp.read_table(path, delimiter=";").notes[0]
