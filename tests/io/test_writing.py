import json

import numpy as np
import openpyxl
import pandas as pd
import pytest

from jaxpsy import InputError, read_table
from jaxpsy.io import atomic_write, check_output, read_json, write_batches, write_json, write_table

SCORES = pd.DataFrame({"id": ["007", "=1+1", 'a,"b"'], "theta": [1 / 3, np.nan, -2.5e-9]})


@pytest.mark.filterwarnings("ignore:A spreadsheet would run")
@pytest.mark.parametrize("extension", [".csv", ".CSV", ".csv.gz", ".xlsx", ".parquet", ".json"])
def test_batches_read_back_as_one_table(tmp_path, extension):
    path = tmp_path / f"scores{extension}"
    write_batches([SCORES[:1], SCORES[1:]], path)
    pd.testing.assert_frame_equal(read_table(path).to_frame(), SCORES, rtol=1e-15, atol=0)


def test_text_stays_text_in_a_spreadsheet(tmp_path):
    ids = ["=1+1", "{=SUM(1)}", "@cmd", "007", "http://a.example", "<r>x</r>"]
    write_table(pd.DataFrame({"=id": ids, "long": 12345678901234567}), tmp_path / "a.xlsx")
    sheet = openpyxl.load_workbook(tmp_path / "a.xlsx").active
    assert [(cell.value, cell.data_type) for cell in sheet["A"]] == [
        (x, "s") for x in ["=id", *ids]
    ]
    assert sheet["B2"].value == "12345678901234567"


@pytest.mark.parametrize("failure", [RuntimeError, KeyboardInterrupt])
def test_a_failure_leaves_the_older_output(tmp_path, failure):
    def batches():
        yield SCORES
        raise failure

    for name in ("a.csv", "a.parquet", "a.xlsx", "a.json"):
        (tmp_path / name).write_text("older")
        with pytest.raises(failure):
            write_batches(batches(), tmp_path / name)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["older"] * 4


def test_an_input_is_never_overwritten(tmp_path):
    source = tmp_path / "answers.csv"
    source.write_text("q1,q2\n1,0\n")
    (tmp_path / "link.csv").symlink_to(source)
    for given in (source, str(source), read_table(source)):
        with pytest.raises(InputError, match="overwrite an input"):
            write_table(SCORES, tmp_path / "link.csv", [None, SCORES, given])
    assert source.read_text() == "q1,q2\n1,0\n"


def test_replacing_keeps_links_and_permissions(tmp_path):
    (target := tmp_path / "a.txt").write_text("older")
    target.chmod(0o640)
    (link := tmp_path / "link.txt").symlink_to(target)
    with atomic_write(link) as temporary:
        temporary.write_text("newer")
    assert (link.is_symlink(), target.read_text()) == (True, "newer")
    assert target.stat().st_mode & 0o777 == 0o640


def test_impossible_outputs(tmp_path):
    with pytest.raises(InputError, match="doesn't exist"):
        check_output(tmp_path / "none" / "a.csv")
    with pytest.raises(InputError, match="a folder"):
        check_output(tmp_path)
    with pytest.raises(InputError, match=r"\.csv.*\.parquet"):
        write_table(SCORES, tmp_path / "a.doc")
    with pytest.raises(InputError, match="Excel sheet holds"):
        write_table(pd.DataFrame({"x": np.zeros(1 << 20)}), tmp_path / "a.xlsx")


def test_json_is_strict_and_exact(tmp_path):
    write_json(
        {"x": np.array([[0.1 + 0.2, np.nan]]), "n": np.int8(3), "t": ("é[",)}, tmp_path / "a"
    )
    expected = {"x": [[0.1 + 0.2, None]], "n": 3, "t": ["é["]}
    assert json.loads((tmp_path / "a").read_bytes()) == read_json(tmp_path / "a") == expected


@pytest.mark.parametrize(
    ("text", "message"), [('{"a": [1,\n', "line 2"), ('{"a": 1, "a": 2}', "'a' twice")]
)
def test_damaged_json(tmp_path, text, message):
    (tmp_path / "a.json").write_text(text)
    with pytest.raises(InputError, match=message):
        read_json(tmp_path / "a.json")
