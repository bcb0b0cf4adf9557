import numpy as np
import pandas as pd
import pytest

import jaxpsy as jp
from tests.reviewed_tests import KEY, choices


def test_against_the_textbook_formulas():
    frame = jp.datasets.lsat7() + 1
    found, total = jp.item_analysis(frame), frame.sum(axis=1)

    def alpha(own):
        return own.shape[1] / (own.shape[1] - 1) * (1 - own.var().sum() / own.sum(axis=1).var())

    table = found.to_frame()
    assert list(table) == ["item", "answers", "mean", "item_rest", "alpha_if_dropped", "flag"]
    assert found.alpha == pytest.approx(alpha(frame))
    np.testing.assert_allclose(table["mean"], frame.mean())
    np.testing.assert_allclose(table["item_rest"], [frame[c].corr(total - frame[c]) for c in frame])
    np.testing.assert_allclose(
        table["alpha_if_dropped"], [alpha(frame.drop(columns=c)) for c in frame]
    )
    counted = frame.value_counts().rename("n").reset_index()
    pd.testing.assert_frame_equal(jp.item_analysis(counted, weights="n").to_frame(), table)


def test_a_wrong_key_is_flagged_with_the_right_option():
    frame, key = choices(), KEY[:2] + "D" + KEY[3:]
    found = jp.item_analysis(frame, answer_key=key)
    flags = found.to_frame()["flag"].tolist()
    assert flags == ["", "", "doubtful key: option C looks right", *[""] * 7]
    rest = (frame == list(key)).drop(columns="q3").sum(axis=1)
    own = found.options.query("item == 'q3'").set_index("option")
    standard = (rest - rest.mean()) / rest.std(ddof=0)
    np.testing.assert_allclose(own["ability"], standard.groupby(frame["q3"]).mean())
    np.testing.assert_allclose(own["share"], frame["q3"].value_counts(normalize=True).sort_index())
    assert own.index[own["key"]].tolist() == ["D"]
    assert [text.get_text() for text in found.plot("q3").texts] == ["A", "B", "C", "D (key)"]


def test_a_key_that_nobody_chose():
    found = jp.item_analysis(choices(), answer_key="E" + KEY[1:])
    assert found.likely_keys == {"q1": "A"} and found.to_frame()["mean"][0] == 0


def test_booklets_have_no_alpha_but_everything_else():
    frame = (choices() == list(KEY)).astype(float).assign(q11=1.0)
    frame.iloc[::2, :3], frame.iloc[1::2, 3:6] = np.nan, np.nan
    found = jp.item_analysis(frame)
    table = found.to_frame()
    assert np.isnan(found.alpha) and "never answered together" in " ".join(found.notes)
    assert (table["item_rest"][:10] > 0.2).all() and table["flag"].iloc[-1] == "no variation"


def test_sat12(data):
    found = jp.item_analysis(data / "sat12_raw.csv", answer_key=data / "sat12_key.csv")
    assert found.likely_keys == {"item32": "3"} and (found.to_frame()["flag"] != "").sum() <= 10
