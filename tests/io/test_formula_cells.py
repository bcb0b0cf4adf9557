import csv
import warnings

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxpsy as jp
from jaxpsy.io import write_batches, write_table

FORMULAS = ["=1+1", "@SUM(A1)", "+A1", "-2+3", "-B2", " =1+1", "'=1+1"]
ORDINARY = ["-17", "@ann", "+44", "-1.5e3", "-", "a=b", "O'Hara", "'t Hooft", "-17b"]


def first_column(path):
    with path.open(encoding="utf-8", newline="") as stream:
        return [row[0] for row in csv.reader(stream)]


def test_formulas_are_marked_with_one_warning_and_read_back(tmp_path):
    frame = pd.DataFrame({"=name()": [*ORDINARY, *(t.strip() for t in FORMULAS)], "theta": -1.5})
    with pytest.warns(jp.DataWarning, match="apostrophe in front") as caught:
        write_batches([frame[:11], frame[11:]], tmp_path / "a.csv")
    assert len(caught) == 1
    marked = [f"'{text.strip()}" for text in FORMULAS]
    assert first_column(tmp_path / "a.csv") == ["'=name()", *ORDINARY, *marked]
    table = jp.read_table(tmp_path / "a.csv")
    pd.testing.assert_frame_equal(table.to_frame(), frame)
    assert "Took off the apostrophe" in table.notes[-1]


@pytest.mark.parametrize("dtype", [object, "category", "string"])
def test_any_kind_of_text_is_marked(tmp_path, dtype):
    with pytest.warns(jp.DataWarning):
        write_table(pd.DataFrame({"id": FORMULAS}, dtype=dtype), tmp_path / "a.csv")
    assert first_column(tmp_path / "a.csv")[1:] == [f"'{text}" for text in FORMULAS]


def test_ordinary_ids_bring_no_warning(tmp_path):
    with warnings.catch_warnings(action="error"):
        write_table(pd.DataFrame({"id": ORDINARY}), tmp_path / "a.csv")
    assert first_column(tmp_path / "a.csv")[1:] == ORDINARY
    assert "apostrophe" not in repr(jp.read_table(tmp_path / "a.csv"))


@pytest.mark.filterwarnings("ignore:A spreadsheet would run")
@given(st.lists(st.text("'=+@-A1(", min_size=1, max_size=5), min_size=1, max_size=20))
def test_marking_is_undone(tmp_path_factory, ids):
    path = tmp_path_factory.mktemp("cells") / "a.csv"
    write_table(pd.DataFrame({"id": ["ann", *ids], "theta": 0.5}), path)
    assert jp.read_table(path).to_frame()["id"].tolist() == ["ann", *ids]


def test_a_bank_keeps_its_items_names(tmp_path):
    bank = jp.read_bank(pd.DataFrame({"item": ["=1+1", "-2"], "a": 1.0, "b": [0, 1]}), D=1)
    with pytest.warns(jp.DataWarning, match="apostrophe"):
        bank.save(tmp_path / "bank.csv")
    with warnings.catch_warnings(action="error"):
        assert jp.read_bank(tmp_path / "bank.csv").to_frame()["item"].tolist() == ["=1+1", "-2"]
