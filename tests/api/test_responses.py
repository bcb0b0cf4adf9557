import tracemalloc

import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxpsy import DataWarning, InputError
from jaxpsy.api.notes import Notes
from jaxpsy.api.responses import Coding, responses_for_bank, responses_for_calibration

pytestmark = pytest.mark.filterwarnings("error")

VALUES = np.random.default_rng(0).integers(0, 2, (40, 4), dtype=np.int8)
FRAME = pd.DataFrame(VALUES, columns=["q1", "q2", "q3", "q4"]).astype(int)
BANK = dict.fromkeys(FRAME, Coding((0, 1)))
LIKERT = pd.DataFrame({name: np.roll(np.arange(40) % 5 + 1, at) for at, name in enumerate(FRAME)})
LETTERS = pd.DataFrame({"q1": ["A", " b", None, "a"], "q2": list("CCD*"), "q3": list("BADB")})
RIGHT = [[1, 1, 1], [0, 1, 0], [-1, 0, 0], [1, 0, 1]]


def calibrated(data, *, binary=False, known=None, notes=None, **options):
    notes = Notes() if notes is None else notes
    return responses_for_calibration(
        data, known=known or {}, binary=lambda _: binary, notes=notes, **options
    )


def scored(data, codings=BANK, **options):
    return responses_for_bank(data, codings, **{"notes": Notes(), **options})


def with_cell(frame, row, column, value):
    frame = frame.astype({column: object})
    frame.loc[row, column] = value
    return frame


GAPS = np.random.default_rng(1).random(VALUES.shape) < 0.2
FLOATS = np.where(GAPS, np.nan, VALUES)
CONTAINERS = {
    "float64": FLOATS,
    "float32 in Fortran order": np.asfortranarray(FLOATS, np.float32),
    "jax": jnp.asarray(FLOATS),
    "masked": np.ma.array(np.where(GAPS, 77, VALUES).astype(np.int8), mask=GAPS),
    "lists": np.where(GAPS, None, VALUES).tolist(),
    "text": np.where(GAPS, "NA", np.where(VALUES, "TRUE", "false")),
    "pandas": pd.DataFrame(FLOATS),
    "nullable": pd.DataFrame(FLOATS).astype("Int8"),
    "booleans": pd.DataFrame(FLOATS).astype("boolean"),
    "categories": pd.DataFrame(FLOATS).astype("category"),
    "polars": pl.DataFrame(FLOATS),
    "lazy polars text": pl.DataFrame(FLOATS).cast(pl.String).cast(pl.Categorical).lazy(),
}


@pytest.mark.parametrize("kind", CONTAINERS)
def test_every_container_gives_the_same_categories(kind):
    for found in (calibrated(CONTAINERS[kind]), scored(CONTAINERS[kind])):
        assert found.values.dtype == np.int8
        assert found.values.flags.c_contiguous
        assert np.array_equal(found.values, np.where(GAPS, -1, VALUES))


@given(st.integers(0, 999), st.sampled_from([np.int8, np.int64, float]), st.booleans())
def test_categories_and_counts_match_brute_force(seed, dtype, as_frame):
    generator = np.random.default_rng(seed)
    people, items = generator.integers(1, 3000), generator.integers(1, 300)
    codes = {
        f"item{at + 1}": generator.choice(np.arange(-99, 128), 3, replace=False).tolist()
        for at in range(min(items, 20))
    }
    truth = generator.integers(-1, 3, (people + 3, len(codes)))
    truth[:3] = np.arange(3)[:, None]
    raw = np.array([[*listed, -128] for listed in codes.values()])[np.arange(len(codes)), truth]
    raw = raw.astype(dtype)
    data = pd.DataFrame(raw, columns=list(codes)) if as_frame else raw.copy()
    weights = generator.random(len(raw))
    found = calibrated(data, codes=codes, missing=-128, weights=weights)
    assert np.array_equal(found.values, truth)
    assert np.allclose(found.counts, np.stack([weights @ (truth == k) for k in range(3)], axis=1))
    assert np.array_equal(data, raw)


@pytest.mark.parametrize("shape", [(70_001, 3), (2_999, 100), (300, 2_000)])
def test_counts_across_blocks(shape):
    values = np.random.default_rng(0).integers(1, 4, shape, dtype=np.int8)
    values[-1] = 4
    found = calibrated(values)
    assert np.array_equal(found.values, values - 1)
    assert np.array_equal(found.counts.T, [(values == code).sum(axis=0) for code in (1, 2, 3, 4)])


def test_categories_are_not_copied():
    gapped = np.where(GAPS, np.int8(-1), VALUES)
    for read in (calibrated, scored):
        assert np.shares_memory(read(VALUES).values, VALUES)
        assert np.shares_memory(read(gapped, missing=-1).values, gapped)


@pytest.mark.parametrize("dtype", [np.int8, float])
def test_temporaries_do_not_grow_with_people(dtype):
    def extra_bytes(people):
        data = (np.tile(VALUES, (people // 40, 5)) + 1).astype(dtype)
        tracemalloc.start()
        found = calibrated(data)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak - found.values.nbytes

    assert extra_bytes(400_000) < extra_bytes(40_000) + 100_000


def test_codes_from_one_and_unchosen_categories_are_reported():
    data, notes = LIKERT.replace({"q2": {4: 3}, "q3": {5: 4}, "q4": {1: 2}}), Notes()
    with pytest.warns(DataWarning, match="4 of q2, 1 of q4"):
        found = calibrated(data, notes=notes)
    assert [coding.codes for coding in found.codings[1:]] == [
        (1, 2, 3, 5),
        (1, 2, 3, 4),
        (2, 3, 4, 5),
    ]
    assert found.values[data["q2"] == 5, 1].tolist() == [3] * 8
    assert "start at 1" in notes[0]
    assert "q3" in notes[-1]


@pytest.mark.parametrize("value", [8, 9, 99, 999, -1, -99, 2.5, "x", np.inf])
def test_a_stray_value_is_named(value):
    data = with_cell(LIKERT, 6, "q3", value)
    with pytest.raises(InputError, match=rf"row 7 .*'q3'.* '?{value}'? .*missing=.*codes="):
        calibrated(data)
    assert calibrated(data, missing=[value]).values[6, 2] == -1


def test_a_code_past_one_gap_is_a_category():
    with pytest.warns(match=r"missing=\[7\]"), pytest.warns(DataWarning, match="6 of q3"):
        assert calibrated(with_cell(LIKERT, 6, "q3", 7)).codings[2].codes == (1, 2, 3, 4, 5, 7)


def test_the_commonest_value_can_be_the_stray_one():
    with pytest.raises(InputError, match="value 9 is stray"):
        calibrated(np.where(np.arange(40)[:, None] < 36, 9, VALUES))


def test_a_third_category_of_a_binary_item():
    with pytest.raises(InputError, match=r"row 4 .*'q2'.* 2 is a third.*answer_key=.*GRM"):
        calibrated(with_cell(FRAME, 3, "q2", 2), binary=True)


def test_codes_give_the_order_and_may_be_words():
    words = LIKERT.replace({1: "never", 2: "Rarely ", 3: "often", 4: "often", 5: "ALWAYS"})
    with pytest.warns(DataWarning, match="mostly of q1"):
        found = calibrated(words, codes=["never", "rarely", "often", "mostly", "always"])
    assert found.codings[0].codes == ("never", "rarely", "often", "always")
    assert found.values[:5, 0].tolist() == [0, 1, 2, 2, 3]
    assert np.array_equal(calibrated(LIKERT, codes="5,4,3,2,1").values, 5 - LIKERT)
    with pytest.raises(InputError, match=r"value 5 is not among.*codes="):
        calibrated(LIKERT, codes=[1, 2, 3, 4])


def test_items_without_two_categories_are_passed_on():
    found = calibrated(FRAME.assign(q2=1, q3=np.nan))
    assert [coding.codes for coding in found.codings] == [(0, 1), (1,), (), (0, 1)]


def test_fixed_items_keep_their_codes_and_spelling():
    with pytest.warns(DataWarning, match="no answer is 0"):
        found = calibrated(FRAME.assign(q1=1), known={"Q1": Coding((0, 1, 2))})
    assert (found.items[0], found.codings[0].codes) == ("Q1", (0, 1, 2))
    assert found.counts[0].tolist() == [0, 40, 0]


def test_weights():
    data = with_cell(FRAME, 0, "q1", 2).assign(w=[0, *range(1, 40)])
    found = calibrated(data, weights="w", binary=True)
    assert (found.items, found.ids, found.codings[0].codes) == (tuple(FRAME), None, (0, 1))
    assert found.counts[0, 1] == np.arange(40) @ VALUES[:, 0]
    for weights, message in [(-np.eye(40)[2], "row 3"), (np.zeros(40), "zero"), ([1], "40 people")]:
        with pytest.raises(InputError, match=message):
            calibrated(FRAME, weights=weights)


def test_columns_that_are_no_items_are_left_out_aloud():
    people = np.arange(40)
    data = FRAME.assign(
        student_id=[f"{n:03}" for n in people],
        Age=people % 2 + 12,
        sex=people % 2,
        alter=people % 3 + 12,
        town=["Oslo", "Bern"] * 20,
        gpa=people / 7 + 0.01,
        points=people % 30,
    )
    with pytest.warns(DataWarning, match="'Age'.*'sex'.*'alter'.*'town'.*'gpa'.*'points'.*items="):
        found = calibrated(data)
    assert found.items == tuple(FRAME)
    assert (found.ids.name, found.ids[7]) == ("student_id", "007")
    assert calibrated(data, items=["SEX", "q1"]).items == ("sex", "q1")
    with pytest.raises(InputError, match="Did you mean 'town'"):
        calibrated(data, items=["twon"])


def test_where_ids_come_from():
    names = [f"p{n}" for n in range(40)]
    for read in (calibrated, scored):
        assert read(FRAME).ids is None
        assert read(FRAME.iloc[::-1]).ids is None
        assert list(read(FRAME.set_axis(names)).ids) == names
        assert read(FRAME.rename_axis("pupil")).ids.name == "pupil"
        assert read(FRAME.assign(Nummer=names)[["Nummer", *FRAME]]).ids.name == "Nummer"
        assert read(FRAME.assign(x=names), id="X").ids.name == "x"
        assert str(read(FRAME.assign(id=np.arange(40.0) + 1e14)).ids[1]) == "100000000000001"
        assert list(read(np.c_[100:140, VALUES]).ids) == list(range(100, 140))
    assert list(scored(FRAME[:2].assign(x=["001", "S2"])[["x", *FRAME]]).ids) == ["001", "S2"]
    long_ids = pl.DataFrame({"id": [2**60 + 1, None], "q1": [0, 1]})
    assert calibrated(long_ids).ids[0] == 2**60 + 1
    with pytest.warns(DataWarning, match="digits may already be lost"):
        calibrated(FRAME.assign(id=np.arange(40.0) * 1e17))


@pytest.mark.parametrize(
    "key",
    [
        "acb",
        "A, C, B",
        ["A", "c", "B "],
        {"Q3": "B", "q1": "A", "q2": "C"},
        pd.Series({"q3": "B", "q1": "A", "q2": "C"}),
        pd.DataFrame({"Key": list("BAC"), "Item": ["q3", "q1", "q2"]}),
        pd.DataFrame([{"q1": "A", "q2": "C", "q3": "B"}]),
        b"ACB\n",
        b"q3,B\nq1,A\nq2,C\n",
        b"item;key\n1;A\n2;C\n3;B\n",
        b"q1,q2,q3\nA,C,B\n",
        b"A\nC\nB\n",
    ],
)
def test_every_form_of_key(key, tmp_path):
    if isinstance(key, bytes):
        (tmp_path / "key.txt").write_bytes(key)
        key = str(tmp_path / "key.txt")
    found = calibrated(LETTERS, answer_key=key)
    assert found.values.tolist() == RIGHT
    assert found.codings[0] == Coding((0, 1), ("A",))
    assert (
        scored(LETTERS, dict(zip(found.items, found.codings, strict=True))).values.tolist() == RIGHT
    )


def test_two_right_answers_and_items_without_a_key():
    found = calibrated(LETTERS[["q3"]].assign(essay=[0, 2, 1, 1]), answer_key={"q3": "A|D"})
    assert found.values.T.tolist() == [[0, 1, 1, 0], [0, 2, 1, 1]]


@pytest.mark.parametrize(
    ("key", "message"),
    [
        (None, "answer_key="),
        ("AC", "2 answers for 3 items"),
        ({"x": "A"}, "names agree"),
        ({"q1": "A", "q2": "C"}, "'q3'.*answer_key="),
        ([1, 3, 2], "as the key does"),
        ("none.csv", "doesn't exist"),
    ],
)
def test_bad_keys(key, message):
    with pytest.raises(InputError, match=message):
        calibrated(LETTERS, answer_key=key)


def test_raw_choices_reproduce_the_scored_file(data):
    keyed = calibrated(data / "sat12_raw.csv", answer_key=data / "sat12_key.csv", binary=True)
    assert np.array_equal(keyed.values, pd.read_csv(data / "sat12.csv"))


@pytest.mark.parametrize("key", ["ABCD", "1423"])
def test_scores_given_to_a_keyed_bank_are_not_keyed_again(key):
    bank = {name: Coding((0, 1), (right,)) for name, right in zip(FRAME, key, strict=True)}
    with pytest.warns(DataWarning, match="already scored"):
        assert np.array_equal(scored(FRAME, bank).values, VALUES)


def test_columns_are_matched_to_a_bank_by_name():
    notes = Notes()
    with pytest.warns(DataWarning, match="not given: q2"):
        found = scored(FRAME[["q4", "q1", "q3"]].rename(columns=str.upper).assign(x=7), notes=notes)
    assert np.array_equal(found.values, np.where([0, 1, 0, 0], -1, VALUES))
    assert "x" in notes[-1]
    with pytest.raises(InputError, match="No column"):
        scored(FRAME.add_prefix("old_"))
    with pytest.raises(InputError, match=r"3 columns.*4 items"):
        scored(VALUES[:, :3])


def test_one_person_alone():
    for person in (VALUES[3], FRAME.iloc[3][::-1], FRAME.iloc[3].to_dict(), FRAME[3:4]):
        assert scored(person).values.tolist() == [VALUES[3].tolist()]


@pytest.mark.parametrize("value", [2, -1, -128, 256, 0.5])
def test_a_value_outside_a_banks_codes(value):
    data = VALUES.astype(np.int8 if value in (2, -1, -128) else type(value))
    data[5, 1] = value
    with pytest.raises(InputError, match=rf"row 6 .*'item2'.*value {value} .*\(0, 1\).*missing="):
        scored(data)


@pytest.mark.parametrize("header", ["id,responses\n", "", "id responses\n"])
def test_a_column_of_answer_strings(tmp_path, header):
    text = header + "001,01101\n002,1.010\n"
    (tmp_path / "a.txt").write_text(text.replace(",", " ") if " " in header else text)
    found = calibrated(tmp_path / "a.txt")
    assert found.values.tolist() == [[0, 0, 1, 0, 1], [1, -1, 0, 1, 0]]
    assert list(found.ids) == ["001", "002"]


def test_evident_long_data():
    long = FRAME.rename_axis("person").reset_index().melt("person", None, "item", "response")
    found = calibrated(long.assign(seconds=3.5))
    assert np.array_equal(found.values, VALUES)
    assert list(found.ids) == list(range(40))


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (FRAME[:0], "no rows"),
        (np.zeros((2, 2, 2)), "shape"),
        ([[0, 1], [1]], "equal length"),
        (None, "NoneType"),
        (FRAME.set_axis(["a", "b", "a", "c"], axis=1), "duplicate"),
        (np.random.default_rng(0).random((300, 3)), "limit of 100 categories"),
    ],
)
def test_data_that_are_no_answers(data, message):
    with pytest.raises(InputError, match=message):
        calibrated(data)
