import numpy as np
import pandas as pd
import pytest

import jaxpsy as jp
from jaxpsy import thurstonian
from jaxpsy.api.thurstonian.columns import Coding
from jaxpsy.api.thurstonian.design import read_design
from jaxpsy.api.thurstonian.responses import read_responses

QUAD = read_design(
    {"block": ["q"] * 4, "item": list("abcd"), "trait": list("wxyz"), "keyed": [1] * 4}
)
C_A_D_B = [1, 0, 1, 0, 0, 1]  # ab, ac, ad, bc, bd, cd


def outcomes(row, format, rank_one="most", **options):
    return read_responses(row, QUAD, Coding.of(format, rank_one, **options)).outcomes[0].tolist()


def test_each_format_by_hand():
    assert outcomes({"a": 2, "b": 4, "c": 1, "d": 3}, "ranks") == C_A_D_B
    assert outcomes({"q_d": 2, "q_a": 3, "Q_B": 1, "q_c": 4}, "ranks", "least") == C_A_D_B
    assert outcomes({"q_1": 3, "q_2": "a", "q_3": "D", "q_4": 2.0}, "order") == C_A_D_B
    assert outcomes([2, 4, 1, 3], "order", "least") == C_A_D_B
    pairs = {"b_a": 0, "a_c": 0, "q_a_d": True, "b_c": 0, "b_d": "0", "c_d": 1}
    assert outcomes(pairs, "pairs") == C_A_D_B
    assert outcomes({"q_most": "c", "q_least": 2}, "most-least") == [1, 0, -1, 0, 0, 1]


def test_pairs_whose_names_run_together():
    assert outcomes({"ba": 0, "ac": 0, "AD": 1, "b_c": 0, "bd": 0, "dc": 0}, "pairs") == C_A_D_B
    design = {"block": [*"ppqq"], "item": ["1", "12", "11", "2"], "trait": [*"xyxy"], "keyed": 1}
    with pytest.raises(jp.InputError, match="needs a column 'p_1_12' or '1_12'"):
        read_responses({"112": 1, "11_2": 0}, read_design(design), Coding.of("pairs", "most"))


@pytest.mark.parametrize("ranks", [[2, 3, 1, 2], [2, 4, 1, 2], [3, 4, 1, 3], [2.5, 4, 1, 2.5]])
def test_a_tied_middle_is_most_and_least(ranks):
    found = read_responses(ranks, QUAD, Coding.of("ranks", "most"))
    assert found.outcomes[0].tolist() == outcomes([3, 2], "most-least")
    assert found.places[0].tolist() == [-1, 3, 0, -1]
    assert "read as most/least in q" in found.notes[-1]
    assert outcomes(ranks, "ranks", "least") == outcomes([2, 3], "most-least")


@pytest.mark.parametrize(
    "ranks",
    [[1, 1, 2, 3], [1, 2, 3, 3], [1, 2, 2, 2], [2, 3, 3, 4], [1, 2, 2, np.nan], [1, 2.5, 3, 4]],
)
def test_other_ties_are_refused(ranks):
    with pytest.raises(jp.InputError, match="row 1.*block 'q'.*Correct the ranks"):
        outcomes(ranks, "ranks")


def test_gaps_keep_only_what_is_certain():
    assert outcomes([3, np.nan], "most-least") == [-1, 0, -1, 0, -1, 1]
    assert outcomes([9, 9], "most-least", missing=9) == [-1] * 6
    assert outcomes([2, 4, 1, np.nan], "ranks") == C_A_D_B
    assert outcomes([2, 4, np.nan, np.nan], "ranks") == [1, -1, -1, 0, 0, -1]


@pytest.mark.parametrize(
    ("format", "cells", "message"),
    [
        ("most-least", {"b02_most": 1, "b02_least": 1}, "block 'b02': most and least are the same"),
        ("most-least", {"b03_most": 4}, "column 'b03_most': '4' is out of range. Block 'b03'"),
        ("ranks", {"s04": 1, "s05": 1, "s06": 3}, "block 'b02': 's04' and 's05' are tied"),
        ("ranks", {"s04": 0}, "'0' is out of range. Block 'b02' takes a rank from 1 to 3"),
        ("ranks", {"s04": 1.5}, "'1.5' is out of range"),
        ("order", {"b01_1": 2, "b01_2": 1, "b01_3": 2}, "places 1 and 3 are the same item, 's02'"),
        ("pairs", {"s01_s02": 2}, "column 's01_s02': '2' is out of range"),
    ],
)
def test_a_bad_cell_is_named_by_its_line(design, tmp_path, format, cells, message):
    responses = thurstonian.simulate(design, 20, format).responses.astype(float)
    responses.loc[6, list(cells)] = list(cells.values())
    responses.to_csv(tmp_path / "r.csv", index=False, float_format="%g")
    with pytest.raises(jp.InputError, match=rf"r.csv, line 8 \(data row 7\).*{message}"):
        thurstonian.fit(tmp_path / "r.csv", design, format)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda r: r.assign(b09_most=1), "no place for 1 column.*'b09_most'.*ignore="),
        (lambda r: r.drop(columns="b02_least"), "Block 'b02' needs a column 'b02_least'"),
        (lambda r: r.rename(columns={"b02_most": "b2_most"}), "Did you mean 'b2_most'"),
        (lambda r: r.to_numpy()[:, 1:], "needs 8 columns.*has 7"),
        (lambda r: r.assign(b04_most=3, b04_least=1), "Block 'b04': everyone.*'s11' to 's10'"),
        (lambda r: r.assign(b04_most=None, b04_least=None), "Block 'b04': nobody"),
        (lambda r: r[:0], "has no answers"),
    ],
)
def test_responses_that_do_not_suit_the_design(design, responses, change, message):
    with pytest.raises(jp.InputError, match=message):
        thurstonian.fit(change(responses), design)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.drop(index=[4, 5]), "row 4.*block 'b02' has only one item"),
        (lambda d: d.rename(columns={"keyed": "key"}), "no 'keyed'. Did you mean 'key'"),
        (lambda d: d.assign(keyed=0), "row 1.*'0' is not a key"),
        (lambda d: d.replace("s02", "s01"), "block 'b01' lists item 's01' twice"),
        (lambda d: d.replace("s04", "s01"), "item 's01' has (trait|keyed) .* in block 'b02', but"),
        (lambda d: d.replace("s04", None), "row 4.*column 'item' is blank"),
        (lambda d: d[:0], "no rows"),
    ],
)
def test_bad_designs(design, responses, change, message):
    with pytest.raises(jp.InputError, match=message):
        thurstonian.fit(responses, change(design))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"format": "rank"}, "Did you mean 'ranks'"),
        ({"format": "ranks"}, "Its columns suit format='most-least'"),
        ({"rank_one": "least"}, "applies to ranks and orders"),
        ({"id": "who"}, "id= names 'who'"),
        ({"starts": 0}, "starts must be"),
        ({"fixed_loadings": {"s99": 1}}, "'s99', which the design lacks"),
    ],
)
def test_bad_options(design, responses, options, message):
    with pytest.raises(jp.InputError, match=message):
        thurstonian.fit(responses, design, **options)


def test_circular_pairs_are_warned_about(design):
    responses = thurstonian.simulate(design, 2000, "pairs").responses
    responses.iloc[0, :3] = pd.Series([1, 0, 1], dtype="int8")
    with pytest.warns(jp.DataWarning, match="circular .* in b01"):
        thurstonian.fit(responses, design, "pairs", starts=1, se=False)
