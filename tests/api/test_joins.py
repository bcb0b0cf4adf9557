"""Side tables reach their items by name, whatever their order and whatever names their rows."""

import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest

import jaxpsy as jp
from jaxpsy.api.calibration.structure import traits_by_item
from jaxpsy.api.exploration.targets import read_target
from jaxpsy.api.joins import named_cells, positions_named
from jaxpsy.api.notes import Notes
from jaxpsy.api.responses import responses_for_calibration
from jaxpsy.api.tables import as_table

pytestmark = pytest.mark.filterwarnings("error::jaxpsy.errors.DataWarning")

AREAS = ["algebra", "geometry", "data", "number"]
ORDER = [2, 0, 3, 1]
NUMBERS, WORDS = [1, 2, 3, 4], ["M1", "M2", "M3", "M4"]
RAW = pd.DataFrame({"q1": [1, 2, 3, 1], "q2": [2, 2, 1, 3], "q3": [3, 1, 3, 2]})
RIGHT = pd.DataFrame({"q1": [1, 0, 0, 1], "q2": [1, 1, 0, 0], "q3": [1, 0, 1, 0]})


def bank_of(names):
    return jp.Bank([jp.Item(str(name), "2PL", {"a": 1, "b": 0}) for name in names])


def scored(responses, key, **options):
    found = responses_for_calibration(
        responses, answer_key=key, known={}, binary=lambda _: False, notes=Notes(), **options
    )
    return pd.DataFrame(found.values, columns=found.items).to_dict("list")


@pytest.mark.parametrize("names", [NUMBERS, WORDS])
@pytest.mark.parametrize("header", ["item", "ID", "Item ID", "item_name", "Question", "Aufgabe"])
@pytest.mark.parametrize("form", ["frame", "index", "polars", "file", "file from R"])
def test_attributes_and_points_find_their_items(names, header, form, tmp_path):
    table = pd.DataFrame({header: names, "area": AREAS, "points": [5, 6, 7, 8]}).iloc[ORDER]
    if form == "index":
        table = table.set_index(header)
    elif form == "polars":
        table = pl.DataFrame(table.to_dict("list"))
    elif form != "frame":
        table.set_axis(NUMBERS).to_csv(tmp_path / "side.csv", index=form == "file from R")
        table = tmp_path / "side.csv"
    bank = bank_of(names).with_attributes(table).with_points(table)
    assert bank.attributes.to_dict("list") == {"area": AREAS, "points": [5, 6, 7, 8]}
    assert [item.worth[1] for item in bank] == [5, 6, 7, 8]


def test_a_frames_index_of_numbers_names_numbered_items():
    areas = pd.Series(AREAS, NUMBERS, name="area").iloc[ORDER]
    assert list(bank_of(NUMBERS).with_attributes(areas).attributes.area) == AREAS


def test_rows_of_retired_items_are_named_and_shift_nothing():
    table = pd.DataFrame({"ID": NUMBERS, "area": AREAS})
    with pytest.warns(jp.DataWarning, match="Left out 2 rows.*'3', '4'"):
        assert list(bank_of([1, 2]).with_attributes(table).attributes.area) == AREAS[:2]


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"area": AREAS}, "never matched by their order"),
        ({"area": AREAS, "level": NUMBERS}, "never matched by their order"),
        ({"ID": WORDS, "area": AREAS}, "no row for 1, 2, 3.*'M1', 'M2'"),
        ({"ID": [1, 2, 33, 4], "area": AREAS}, "no row for 3.*'33', '4'.*Did you mean '3'"),
        ({"ID": [1, 2, 3, 3], "area": AREAS}, "row 4.*'3' is in the attributes twice"),
        ({"ID": NUMBERS, "name": NUMBERS[::-1]}, "both 'ID' and 'name'"),
        ({"ID": NUMBERS}, "only the items' names"),
    ],
)
def test_attributes_that_would_need_a_guess_are_refused(columns, message):
    with pytest.raises(jp.InputError, match=message):
        bank_of([1, 2, 3]).with_attributes(pd.DataFrame(columns))


def test_points_are_not_matched_by_position():
    with pytest.raises(jp.InputError, match="names as its index"):
        bank_of([1, 2, 3]).with_points(pd.Series([2, 3, 4]))
    with pytest.raises(jp.InputError, match="no item 'N1', 'N2'"):
        bank_of(WORDS).with_points({"N1": 2, "M3": 2, "N2": 2})


@pytest.mark.parametrize(
    "key",
    [
        pd.DataFrame({"area": list("xxy"), "Aufgabe": ["q2", "q3", "q1"], "key": [2, 3, 1]}),
        pd.DataFrame({"area": list("xxy"), "key": [2, 3, 1]}, ["q2", "q3", "q1"]),
        pd.DataFrame({"id": [7, 8, 9], "name": ["q2", "q3", "q1"], "key": [2, 3, 1]}),
        pd.DataFrame({"item": [1, 2, 3], "key": [1, 2, 3]}),
        pd.DataFrame({"item": [2, 3, 1], "key": [2, 3, 1]}),
        pd.Series([2, 3, 1], [2, 3, 1]),
    ],
)
def test_a_key_follows_its_items_in_any_order_of_the_columns(key):
    assert scored(RAW[["q3", "q1", "q2"]], key) == RIGHT.to_dict("list")


def test_a_key_without_names_is_in_the_items_order():
    named = RAW.set_axis(["sum1", "ratio1", "angle1"], axis=1)
    right = RIGHT.set_axis(named.columns, axis=1).to_dict("list")
    for key in ("123", [1, 2, 3], np.array([1, 2, 3]), pd.DataFrame({"key": [1, 2, 3]})):
        assert scored(named, key) == right
    with pytest.warns(jp.DataWarning, match="taken in the items' order"):
        assert scored(named, pd.DataFrame({"item": [1, 2, 3], "key": [1, 2, 3]})) == right


def test_raw_choices_never_stand_as_scores_in_silence():
    with pytest.raises(jp.InputError, match="no answer for 'q1'.*names 'qq1'.*mean 'q1'"):
        scored(RAW, {"qq1": 1, "q2": 2, "q3": 3})
    with pytest.warns(jp.DataWarning, match="no answer for 'q1'.*raw choices"):
        scored(RAW, {"q2": 2, "q3": 3})
    assert scored(RAW, {"q1": "", "q2": 2, "q3": 3})["q1"] == [0, 1, 2, 0]
    assert scored(RAW, {"q2": 2, "q3": 3}, codes={"q1": [1, 2, 3]})["q1"] == [0, 1, 2, 0]


def test_a_key_with_retired_items_names_both_sides_and_keeps_an_essay():
    essays, key = RAW.assign(q4=[0, 2, 1, 0]), {"q1": 1, "q2": 2, "q3": 3}
    assert scored(essays, key)["q4"] == [0, 2, 1, 0]
    with pytest.warns(jp.DataWarning, match="lacks: q9. It has no answer for q4"):
        assert scored(essays, key | {"q9": 1})["q4"] == [0, 2, 1, 0]


def test_a_target_is_matched_by_name(tmp_path):
    loadings = np.array([[0.7, 0], [np.nan, 0], [0, 0.5], [0, np.nan]])
    table = pd.DataFrame({"ID": WORDS, "x": loadings[:, 0], "y": loadings[:, 1]}).iloc[ORDER]
    table.to_csv(path := tmp_path / "target.csv", index=False)
    for target in (table, table.set_index("ID"), pl.DataFrame(table.to_dict("list")), path):
        names, found = read_target(target, WORDS, 2, Notes())
        assert names == ("x", "y")
        np.testing.assert_array_equal(found, loadings)
    with pytest.warns(jp.DataWarning, match="match no item: 'M4'"):
        np.testing.assert_array_equal(read_target(table, WORDS[:3], 2, Notes())[1], loadings[:3])
    with pytest.raises(jp.InputError, match="never matched by their order"):
        read_target(pd.DataFrame(loadings), ["1", "2", "3"], 2, Notes())
    with pytest.warns(jp.DataWarning, match="taken in the items' order"):
        read_target(pl.DataFrame(loadings), WORDS, 2, Notes())


def test_lists_of_items_name_all_that_is_unmatched():
    assert positions_named(["m3", "M1", "m3"], WORDS, "hold=") == [2, 0, 2]
    with pytest.raises(jp.InputError, match="hold= names 'N1', 'N2', but the items are M1"):
        positions_named(["N1", "M3", "N2"], WORDS, "hold=")
    with pytest.raises(jp.InputError, match="lists 'N1', 'N2' under 'x'"):
        traits_by_item({"x": ["N1", "M3", "N2"]}, WORDS, "testlets")


def test_numbers_that_may_count_from_one_are_not_positions_in_silence():
    assert list(traits_by_item({"x": [2, 3], "y": [0, 1]}, WORDS, "testlets"))[:2] == ["M3", "M4"]
    with pytest.warns(jp.DataWarning, match="positions from 0, so 1 is 'M2'"):
        traits_by_item({"x": [1, 2]}, WORDS, "testlets")


def test_a_file_about_items_keeps_their_names_as_written(tmp_path):
    (path := tmp_path / "traits.csv").write_text("Dimension,Item ID\nx,007\ny,010\n")
    assert named_cells(as_table(path), "dimension", "--dimensions") == [("007", "x"), ("010", "y")]
    with pytest.raises(jp.InputError, match="needs the columns item and model"):
        named_cells(as_table(path), "model", "--model")


def test_real_side_tables_join_without_a_word(data):
    table = pd.read_csv(data / "timss07_items.csv")
    with warnings.catch_warnings(action="error"):
        bank = bank_of(table.item[::-1]).with_attributes(data / "timss07_items.csv")
    assert list(bank.attributes.content) == list(table.content[::-1])
