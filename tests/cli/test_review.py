import io

import pandas as pd
import pytest

import jaxpsy as jp
from tests.reviewed_tests import KEY, choices, in_groups


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("review")
    choices().to_csv(folder / "raw.csv", index=False)
    in_groups({(1, 0): 0.9}, (500, 500)).to_csv(folder / "groups.csv", index=False)
    jp.calibrate(folder / "raw.csv", answer_key=KEY).bank.save(folder / "bank.json")
    return folder


def table(result):
    assert result.code == 0, result.err
    return pd.read_csv(io.StringIO(result.out))


def test_item_analysis(cli, folder):
    result = cli("item-analysis", folder / "raw.csv", "--answer-key", "B" + KEY[1:])
    assert table(result)["flag"][0] == "doubtful key: option A looks right"
    assert "alpha is" in result.err and "Flagged 1 of 10" in result.err
    assert (
        len(table(cli("item-analysis", folder / "raw.csv", "--answer-key", KEY, "--options"))) == 40
    )


@pytest.mark.parametrize("command", ["item-fit", "person-fit", "model-fit"])
def test_the_fit_commands_write_the_librarys_tables(cli, folder, command):
    files = folder / "bank.json", folder / "raw.csv"
    expected = getattr(jp, command.replace("-", "_"))(*files).to_frame().select_dtypes("number")
    pd.testing.assert_frame_equal(
        table(cli(command, *files))[list(expected)], expected, check_dtype=False
    )


def test_dif(cli, folder):
    arguments = "dif", folder / "groups.csv", "--groups", "team"
    found = table(cli(*arguments, "--reference", "B", "--anchors", "q8,q9,q10"))
    assert found["flag"][0] == "easier for A" and found["p"].isna().sum() == 3
    assert table(cli(*arguments, "--method", "mantel-haenszel"))["ets_class"][0] == "C"
    result = cli(*arguments, "--reference", "C")
    assert result.code == 2 and "only A, B" in result.err


def test_compare(cli, folder):
    found = table(cli("compare", folder / "raw.csv", "--answer-key", KEY, "--models", "Rasch,2PL"))
    assert found["df"][1] == 9
