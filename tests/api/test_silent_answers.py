"""Results that looked right and weren't: each is now right, or comes with a warning."""

import warnings
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import jaxpsy as jp
from jaxpsy import DataWarning

pytestmark = pytest.mark.filterwarnings("error::jaxpsy.errors.DataWarning")

LSAT = jp.datasets.lsat7()


def bank(A=1.0, B=0.0, D=1.0):
    spread = zip(LSAT, np.linspace(-1, 1, 5), strict=True)
    return jp.Bank([jp.Item(name, "2PL", {"a": 1.5 / A, "b": A * b + B}, D) for name, b in spread])


SHUFFLED = LSAT.sample(40, random_state=0)
FRAMES = {
    "sorted and filtered": SHUFFLED,
    "reversed": LSAT[::-25],
    "named": SHUFFLED.rename_axis("pupil"),
    "two levels": SHUFFLED.set_index([SHUFFLED.index % 3, SHUFFLED.index]).rename_axis(["a", "b"]),
    "with ids": SHUFFLED.assign(id=range(40)),
}


@pytest.mark.parametrize("frame", FRAMES.values(), ids=FRAMES)
def test_a_join_gives_each_person_their_own_score(frame):
    scores = jp.score(bank(), frame)
    for result in (scores, scores.composite()):
        joined = frame.join(result.to_frame()[["theta"]])
        assert joined.theta.tolist() == scores.theta.tolist()


def test_an_index_that_gave_the_ids_can_still_be_merged_on():
    table = jp.score(bank(), FRAMES["named"]).to_frame()
    assert len(table.merge(FRAMES["named"].reset_index(), on="pupil")) == 40


def test_forced_choice_scores_keep_the_index():
    samples = Path(__file__).parents[1] / "samples"
    frame = pd.read_csv(samples / "triplets.csv").sample(9, random_state=0)
    scores = jp.thurstonian.load(samples / "thurstonian_v1.json").score(frame)
    assert scores.to_frame().index.equals(frame.index)


def test_a_dask_frame_lends_its_index():
    frame = LSAT[LSAT.item1 != LSAT.item2]
    assert jp.score(bank(), dd.from_pandas(frame, 3)).to_frame().index.equals(frame.index)


def test_everything_in_linked_scores_moves():
    link, scores = jp.link(bank(), bank(2, 3), "mean-mean"), jp.score(bank(), SHUFFLED)
    draws, moved = scores.plausible_values(2), link.transform(scores)
    np.testing.assert_allclose(moved.plausible_values(2), 2 * draws + 3)
    np.testing.assert_allclose(link.transform(moved).plausible_values(2), 4 * draws + 9)
    np.testing.assert_allclose(moved.cov, 4 * scores.cov)
    table = link.transform(scores.to_frame().assign(pv1=draws[:, 0], sampling_error=0.1, age=9))
    expected = moved.to_frame().assign(pv1=2 * draws[:, 0] + 3, sampling_error=0.2, age=9)
    pd.testing.assert_frame_equal(table, expected)


def test_a_bank_that_comes_to_mix_d():
    anchors = bank(D=1.7).select(["item1", "item2"])
    with pytest.warns(DataWarning, match="mixes D.*D=1.7"):
        jp.calibrate(LSAT, fixed=anchors, se=False)
    assert {item.D for item in jp.calibrate(LSAT, fixed=anchors, D=1.7, se=False).bank} == {1.7}


def test_sampling_weights_given_as_frequencies():
    weights = np.random.default_rng(0).lognormal(0, 0.4, 1000)
    for scaled in (5000 * weights, (5000 * weights).round(), weights / 1000):
        with pytest.warns(DataWarning, match="1,000 rows.*sampling_weights="):
            jp.calibrate(LSAT, weights=scaled, se=False)
    jp.calibrate(LSAT, weights=weights, se=False)
    patterns = LSAT.value_counts().reset_index(name="count")
    jp.calibrate(patterns.assign(count=100 * patterns["count"]), weights="count", se=False)


@pytest.mark.filterwarnings("ignore")
def test_two_items_hardly_identify_two_slopes():
    assert any("hardly identify" in note for note in jp.calibrate(LSAT.iloc[:, :2]).notes)
    assert not any("identify" in note for note in jp.calibrate(LSAT.iloc[:, :2], "1PL").notes)


SCHOOLS = pd.DataFrame({"school": list("NSEW") * 10, "pre": np.arange(40.0) % 7, "t": 1.0})
SCHOOLS["post"] = SCHOOLS.pre + np.arange(40) % 4 + np.random.default_rng(0).normal(size=40)


def test_a_formula_matches_names_in_any_letter_case(tmp_path):
    loud = SCHOOLS.rename(columns=str.upper)
    for formula in ("post ~ pre + factor(school)", "post ~ . - t", "post ~ scale(pre, center = T)"):
        options = {"weights": "t"} if "." not in formula else {"weights": np.ones(40)}
        found, expected = (jp.wls(formula, data, **options) for data in (loud, SCHOOLS))
        np.testing.assert_allclose(found.coef, expected.coef)
        np.testing.assert_allclose(found.predict(loud), expected.predict(loud))
    loud.to_csv(tmp_path / "loud.csv", index=False)
    streamed = jp.ols("post ~ pre", tmp_path / "loud.csv", stream=True)
    np.testing.assert_allclose(streamed.coef, jp.ols("post ~ pre", SCHOOLS).coef)
    mixed = jp.lmm("post ~ pre + (1 | school)", loud)
    np.testing.assert_allclose(mixed.predict(loud), mixed.predict(SCHOOLS))


def test_levels_that_look_alike():
    data = SCHOOLS.assign(school=["n", "S ", *SCHOOLS.school[2:]])
    with pytest.warns(DataWarning, match="'school' has labels.*'n' and 'N'; 'S ' and 'S'"):
        jp.ols("post ~ pre + school", data)


@pytest.mark.filterwarnings("ignore::jaxpsy.errors.ConvergenceWarning")
def test_booklets_that_share_nothing_are_named():
    warnings.filterwarnings("ignore", ".* drifted in difficulty")  # The fixed bank isn't LSAT's.
    names, first = list(LSAT), LSAT.index % 2 == 0
    frame = pd.concat([LSAT[first], LSAT[~first].add_suffix("b")])
    parts = rf"share no person: \({names[0]}, .*\); \({names[0]}b, "
    for options in ({}, {"fixed": bank()}, {"dimensions": {"A": names, "B": ["*b"]}}):
        with pytest.warns(DataWarning, match=parts):
            fit = jp.calibrate(frame, **options)
        assert fit.to_frame().se_b[5:].notna().all()
    assert fit.correlation.loc["A", "B"] == 0
    assert np.isnan(fit.correlation_se.loc["A", "B"])
    frame.loc[frame.index[-100:], names[0]] = frame[names[0] + "b"][-100:]
    jp.calibrate(
        frame.assign(**{names[0] + "b": frame[names[0] + "b"].mask(frame[names[0]].notna())})
    )
