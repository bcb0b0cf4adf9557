"""Ordinary files that are easily misread."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxpsy as jp
from jaxpsy import DataWarning, InputError
from jaxpsy.api.notes import Notes
from jaxpsy.api.responses import responses_for_calibration
from jaxpsy.io import read_batches

pytestmark = pytest.mark.filterwarnings("error::jaxpsy.errors.DataWarning")

ANSWERS = np.random.default_rng(0).integers(0, 2, (50, 12))
STRINGS = ["".join(map(str, row)) for row in ANSWERS]
IDS = [str(100_000 + 37 * k % 50 * 1009) for k in range(50)]


@pytest.fixture
def write(tmp_path):
    def call(text, encoding="utf-8"):
        (path := tmp_path / "data.txt").write_bytes(text.encode(encoding))
        return path

    return call


def lines(pattern, strings=STRINGS):
    return "".join(pattern.format(id=id, s=s) + "\n" for id, s in zip(IDS, strings, strict=True))


def coded(data, **options):
    return responses_for_calibration(data, known={}, binary=bool, notes=Notes(), **options)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (lines("{id} {s}"), {}),
        (lines("{s} {id}"), {}),
        (lines("  {s}   {id}"), {}),
        (lines("{s},{id}"), {}),
        ("answers,id\n" + lines("{s},{id}"), {}),
        ("answers id\n" + lines("{s} {id}"), {}),
        (lines("{s}{id}"), {"id_start": 13}),
        (lines("F{s}{id}X"), {"answers_start": 2, "id_start": 14, "id_width": 6}),
    ],
    ids=range(8),
)
def test_the_id_on_either_side(write, text, options):
    found = coded(jp.read_table(write(text), **options))
    assert (found.values == ANSWERS).all()
    assert found.ids.tolist() == IDS


def test_a_name_after_the_answers(write):
    frame = jp.read_table(write(lines("{s} Ann Lee{id}"))).to_frame()
    assert (frame.shape, frame.id[0]) == ((50, 13), f"Ann Lee{IDS[0]}")


@pytest.mark.parametrize(
    ("top", "pattern"),
    [
        ("KEY    {}\n", "{id} {s}"),
        ("{} KEY\n", "{s} {id}"),
        ("id,answers\nKey,{}\n", "{id},{s}"),
        ("id," + ",".join(f"q{k}" for k in range(12)) + "\nKEY,{}\n", "{id},{s}"),
    ],
    ids=range(4),
)
def test_a_key_line_is_the_key_and_no_person(write, top, pattern):
    key, join = np.array(list("ABCD" * 3)), ",".join if "q1" in top else "".join
    choices = [join(row) for row in np.where(ANSWERS, key, np.roll(key, 1))]
    path = write(top.format(join(key)) + lines(pattern, choices))
    found = coded(path)
    assert (found.values == ANSWERS).all()
    assert found.ids.tolist() == IDS
    assert sum(map(len, read_batches(path, batch_bytes=100))) == 50


def test_a_key_elsewhere_is_warned_of_and_a_surname_is_not(write):
    with pytest.warns(DataWarning, match="line 4.*id KEY"):
        coded(write("id,q1,q2\np1,0,1\np2,1,0\nKEY,1,1\n"))
    assert len(jp.read_table(write("name,q1,q2\nKey,0,1\nLee,1,0\n"))) == 2


@pytest.mark.parametrize(
    ("text", "names", "rows"),
    [
        (
            "# In 2026\n\n# By: a, b, c\nid,name,q1\np1,a b c,1\np2,d e f,0\n",
            "id name q1",
            2,
        ),
        ("# a comment\nq1 q2 q3\n1 0 1\n0 0 1\n", "q1 q2 q3", 2),
        ("# made by NumPy\n# q1,q2,q3\n1,0,1\n0,0,1\n", "q1 q2 q3", 2),
        ("# q1 q2 q3\n1.0e+00 0 1\n0 0 1\n", "q1 q2 q3", 2),
        ("# a comment\n1,0,1\n0,0,1\n", "item1 item2 item3", 2),
        ("#,q1,q2\n1,0,1\n2,0,1\n", "# q1 q2", 2),
        ("# spring\nid,q1,q2\n#1,0,1\n#2,0,1\n", "id q1 q2", 2),
        ("#101,0,1\n#102,0,1\nx103,1,1\n", "id item1 item2", 3),
    ],
    ids=range(8),
)
def test_comments_above_the_table(write, text, names, rows):
    table = jp.read_table(write(text))
    assert (table.names, len(table)) == (tuple(names.split()), rows)


def test_a_guessed_encoding_is_a_warning_for_banks_too(write):
    path = write("item,D,a,b\n丙凌九喉,1,1.2,0.3\nq2,1,1.0,0.1\n", "gbk")
    with pytest.warns(DataWarning, match="a guess.*encoding="):
        jp.read_bank(path)
    assert jp.read_bank(jp.read_table(path, encoding="gbk")).names[0] == "丙凌九喉"


@pytest.mark.parametrize("gap", [" ", "\u00a0", "\u202f", "'"])
def test_spaces_between_thousands(write, gap):
    text = "x;y;z;room\n1_035,5;12_000;-1_200_300.25;1 2\n7,25;35;2;10 20\n".replace("_", gap)
    frame = jp.read_table(write(text)).to_frame()
    assert frame.iloc[0].tolist() == [1035.5, 12000, -1200300.25, "1 2"]


def test_labels_that_look_alike(write):
    with pytest.warns(DataWarning, match="'Ann' and 'ann'"):
        jp.read_table(write("person,item,response\nAnn,q1,1\nann,q2,0\n"), long=True)
    with pytest.warns(DataWarning, match="'dimension'.*'Maths' and 'maths'"):
        jp.read_bank(write("item,dimension,D,a,b\np,Maths,1,1,0\nq,maths,1,1,0\n"))


def test_a_binary_background_column_is_named():
    frame = pd.DataFrame(ANSWERS[:, :5], columns=["abroad", "R1", "R2a", "R2b", "R3"])
    with pytest.warns(DataWarning, match="Taken as items.*'abroad'.*items="):
        coded(frame)
    assert len(coded(frame, items=list(frame)).items) == 5
    words = ["comfort", "work", "future", "benefit"]
    coded(frame.set_axis([*words, "industry"], axis=1))
    with pytest.warns(DataWarning, match="'migrant'"):
        coded(frame.set_axis([*words, "migrant"], axis=1))


@pytest.mark.parametrize("name", ["answers.xls", "answers.ods"])
def test_older_and_open_workbooks(name):
    """The samples were written by xlwt and odfpy, under a title."""
    frame = jp.read_table(Path(__file__).parents[1] / "samples" / name).to_frame()
    assert frame.id.tolist() == ["007", "012", "12345678901234567890"]
    np.testing.assert_array_equal(frame[["q1", "q2", "q3"]], [[1, 0, 1], [0, np.nan, 1], [1, 1, 0]])


def test_json_lines(write):
    text = '{"q1": 1, "q2": "a}"}\n\n{"q1": 0, "q2": "b"}\n'
    assert jp.read_table(write(text)).to_frame().to_numpy().tolist() == [[1, "a}"], [0, "b"]]
    with pytest.raises(InputError, match="line 4"):
        jp.read_table(write(text + '{"q1": }\n'))
