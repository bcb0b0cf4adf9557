"""However the rows arrive, they get the codes, notes and errors that one table gets."""

import re

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import jaxpsy as jp
from jaxpsy.api.notes import Unheard
from jaxpsy.api.responses import responses_for_calibration, sparse
from jaxpsy.io.spool import Spool

ROWS = 3000
pytestmark = pytest.mark.usefixtures("small_batches")


def drawn(values, items=4):
    cells = np.random.default_rng(0).choice(np.array(values, object), (ROWS, items))
    people = pd.DataFrame(cells, columns=[f"q{k + 1}" for k in range(items)])
    people.insert(0, "person", [f"p{k}" for k in range(ROWS)])
    return people


def changed(people, *cells):
    for row, column, value in cells:
        people.loc[row, column] = value
    return people


WEIGHTS = np.r_[np.zeros(1200), np.arange(ROWS - 1200) % 7 / 2]
CASES = {
    "a late lowest code": (changed(drawn([2, 3, 4]), (2900, "q2", 1)), {}),
    "a late gap": (changed(drawn([0, 1]), (2999, "q4", None), (1500, "q1", 9)), {"missing": 9}),
    "labels in any order": (
        changed(drawn(["no", "Yes", "maybe"]), (slice(0, 1000), "q1", "maybe")),
        {"codes": ["no", "maybe", "yes"]},
    ),
    "a key": (changed(drawn(list("ABc")), (2500, "q3", "E")), {"answer_key": "ABCA"}),
    "a key for scores": (drawn([0, 1]), {"answer_key": "ABCA"}),
    "weights": (changed(drawn([0, 1]), (5, "q1", 2)), {"weights": WEIGHTS}),
    "a constant item": (changed(drawn([0, 1]), (slice(None), "q2", 1)), {}),
    "a column of text": (
        changed(drawn([0, 1]), (slice(None), "q2", "north")).rename(columns={"q2": "place"}),
        {},
    ),
}
ERRORS = {
    "a late stray": (changed(drawn([0, 1]), (2800, "q3", 9), (2100, "q3", 8)), {}),
    "text": (changed(drawn([0, 1]), (2999, "q1", "Absent")), {}),
    "an unlisted code": (changed(drawn([1, 2]), (1700, "q4", 3)), {"codes": [1, 2]}),
    "too few weights": (drawn([0, 1]), {"weights": np.ones(ROWS - 1)}),
    "no weight": (drawn([0, 1]), {"weights": np.zeros(ROWS)}),
}


@pytest.fixture(params=["csv", "parquet", "dask", "long"])
def both(request, tmp_path, monkeypatch):
    """Gives a frame in parts or sparse, and the same source as one dense table."""

    def arrivals(people):
        if request.param == "dask":
            return (lambda: dd.from_pandas(people, npartitions=7)), (lambda: people)
        path = tmp_path / "answers"
        if request.param == "parquet":
            people.astype("string").to_parquet(path)
        elif request.param == "csv":
            people.to_csv(path, index=False)
        else:
            people.melt("person", var_name="item", value_name="response").to_csv(path, index=False)

        def as_sparse():
            monkeypatch.setattr(sparse, "FEWEST_ITEMS", 1)
            monkeypatch.setattr(sparse, "_MOST_DENSITY", 2)
            return path

        return as_sparse, lambda: jp.read_table(path)

    return arrivals


def coded(data, options):
    notes = Unheard()
    found = responses_for_calibration(
        data, known={}, binary=lambda _: False, notes=notes, **options
    )
    return found, notes


@pytest.mark.parametrize("case", CASES)
def test_codes_counts_and_notes_are_those_of_one_table(both, case):
    people, options = CASES[case]
    in_parts, whole = both(people)
    expected, expected_notes = coded(whole(), options)
    found, notes = coded(in_parts(), options)
    assert isinstance(expected.values, np.ndarray)
    assert not isinstance(found.values, np.ndarray)
    np.testing.assert_array_equal(found.values[:], expected.values)
    np.testing.assert_allclose(found.counts, expected.counts)
    assert (found.items, found.codings, notes) == (expected.items, expected.codings, expected_notes)


@pytest.mark.parametrize("case", ERRORS)
def test_errors_name_the_cell_that_they_would_in_one_table(both, case):
    people, options = ERRORS[case]
    in_parts, whole = both(people)
    with pytest.raises(jp.InputError) as expected:
        coded(whole(), options)
    with pytest.raises(jp.InputError, match=re.escape(str(expected.value))):
        coded(in_parts(), options)


def test_a_column_of_weights_may_be_zero_for_a_whole_batch(tmp_path):
    people = drawn([0, 1]).assign(w=WEIGHTS)
    people.to_csv(path := tmp_path / "answers.csv", index=False)
    found, _ = coded(path, {"weights": "w"})
    assert isinstance(found.values, Spool)
    np.testing.assert_array_equal(found.weights, WEIGHTS)
    np.testing.assert_allclose(found.counts[:, 1], WEIGHTS @ people.filter(like="q").astype(int))
    changed(people, (2222, "w", -1)).to_csv(path, index=False)
    with pytest.raises(jp.InputError, match="line 2224 .*the weight is -1"):
        coded(path, {"weights": "w"})


def test_empty_rows_are_counted_over_all_batches(tmp_path):
    people = changed(drawn([0, 1]), ([10, 1500, 2990], slice(None), None))
    people.to_csv(path := tmp_path / "answers.csv", index=False)
    assert coded(path, {})[1] == coded(jp.read_table(path), {})[1]
    assert f"Skipped the empty rows of {path}: 3." in coded(path, {})[1]


def test_a_nameless_column_that_starts_late_is_refused_rather_than_misread(tmp_path):
    people = drawn([0, 1])
    people.insert(2, "", ["late" if row > 2500 else None for row in range(ROWS)])
    people.to_csv(path := tmp_path / "answers.csv", index=False)
    with pytest.raises(jp.InputError, match="Give every column a name"):
        coded(path, {})
