"""The review of answers that come from a survey, with weights, clusters and strata."""

import numpy as np
import pandas as pd
import pytest

import jaxpsy as jp
from tests.reviewed_tests import KEY, choices, in_groups, scored

METHODS = ("likelihood-ratio", "mantel-haenszel")
DESIGN = {"sampling_weights": "w", "cluster": "school", "strata": "region"}
ITEMS = [f"q{k}" for k in range(1, 11)]


@pytest.fixture(scope="module")
def survey():
    """q1 is harder in team B. Each school has both teams."""
    frame = in_groups({(1, 0): 1.0}, (600, 600))
    school = np.arange(1200) % 40
    weights = np.random.default_rng(0).uniform(20, 200, 1200)
    return frame.assign(w=weights, school=school, region=school % 4)


@pytest.fixture(scope="module")
def fit(survey):
    return jp.calibrate(survey, items=ITEMS, **DESIGN)


def tables(model, frame, **design):
    found = [jp.item_fit(model, frame, **design), jp.model_fit(model, frame, **design)]
    found += [jp.dif(frame, "team", items=ITEMS, method=one, **design) for one in METHODS]
    return [one.to_frame() for one in (*found, jp.item_analysis(frame, items=ITEMS, **design))]


def test_neither_the_weights_scale_nor_the_order_of_rows_matters(survey, fit):
    other = survey.assign(w=survey["w"] / 7000).sample(frac=1, random_state=0)
    for pair in zip(tables(fit, survey, **DESIGN), tables(fit, other, **DESIGN), strict=True):
        pd.testing.assert_frame_equal(*pair, atol=1e-5)


def test_clusters_of_copies_count_once():
    once = in_groups({(1, 0): 1.0}, (600, 600)).assign(pupil=np.arange(1200))
    thrice = pd.concat([once] * 3, ignore_index=True)
    bank = jp.calibrate(once, items=ITEMS, se=False).bank
    plain, single = tables(bank, once)[:4], tables(bank, once, cluster="pupil")[:4]
    copied = tables(bank, thrice, cluster="pupil")[:4]
    columns = "s_x2", "statistic", "chi_square", "chi_square"
    for column, usual, one, three in zip(columns, plain, single, copied, strict=True):
        assert one["design_effect"].mean() == pytest.approx(1, abs=0.1)
        assert three["design_effect"].mean() == pytest.approx(3, abs=0.3)
        assert three[column].sum() == pytest.approx(usual[column].sum(), rel=0.15)
    assert copied[1]["p_value"][0] == pytest.approx(single[1]["p_value"][0])
    assert copied[1]["rmsea"][0] == pytest.approx(single[1]["rmsea"][0])


@pytest.mark.parametrize("method", METHODS)
def test_dif_is_found_and_people_are_counted_by_heads(survey, method):
    # Team B was sampled a thousand times more heavily.
    frame = survey.assign(w=survey["w"] * np.where(survey["team"] == "B", 0.001, 1))
    found = jp.dif(frame, "team", method=method, **DESIGN)
    assert found.to_frame()["flag"].tolist() == ["harder for B", *[""] * 9]
    assert found.populations["people"].tolist() == [600, 600]


def test_a_schools_own_strengths_are_no_dif():
    rng, school = np.random.default_rng(0), np.arange(2000) % 20
    frame = scored(shift=rng.normal(0, 1, (20, 10))[school])
    for method in METHODS:
        plain = jp.dif(frame, school % 2, method=method)
        found = jp.dif(frame, school % 2, method=method, cluster=school)
        assert plain.to_frame()["p_adjusted"].min() < 0.001
        assert found.to_frame()["p_adjusted"].min() > 0.05
    plain, found = (jp.dif(frame, school % 2, cluster=c).curves("q1") for c in (None, school))
    assert (found["upper"] - found["lower"]).mean() > 1.4 * (plain["upper"] - plain["lower"]).mean()


@pytest.mark.parametrize("method", METHODS)
def test_a_group_in_one_cluster_has_an_effect_and_no_p_value(survey, method):
    frame = survey.assign(school=np.where(survey["team"] == "B", 99, survey["school"]))
    with pytest.warns(jp.DataWarning, match="with B have effects but no p-values"):
        table = jp.dif(frame, "team", items=ITEMS, method=method, cluster="school").to_frame()
    assert table["p"].isna().all() and table["effect"][0] > 0.1
    assert set(table["note"]) == {"a group lies in a single cluster"}


def test_a_fits_sampling_weights_never_count_as_people(survey):
    fit = jp.calibrate(survey, items=ITEMS, sampling_weights="w")
    for statistics in jp.item_fit, jp.model_fit:
        with pytest.warns(jp.DataWarning, match="weights= is taken for those"):
            found = statistics(fit, survey, weights="w").to_frame()
        right = statistics(fit, survey, sampling_weights="w").to_frame()
        pd.testing.assert_frame_equal(found, right)
    with pytest.warns(jp.DataWarning, match="The bands are the ellipsoid's"):
        band = jp.confidence_band(fit, "q1", responses=survey, weights="w")
    np.testing.assert_allclose(band.lower, jp.confidence_band(fit, "q1").lower)
    with pytest.warns(jp.DataWarning, match="there is no test"):
        assert "Lowest AIC" not in str(jp.compare(fit, fit))


def test_without_all_of_a_fits_design_there_are_no_p_values(survey, fit):
    with pytest.warns(jp.DataWarning, match=r"Give cluster= \(--cluster\) and strata="):
        table = jp.item_fit(fit, survey, sampling_weights="w").to_frame()
    assert table["p"].isna().all() and table["rmsd"].notna().all()
    with pytest.warns(jp.DataWarning, match="Give sampling_weights="):
        whole = jp.model_fit(fit, survey)
    assert np.isnan(whole.p_value) and whole.srmsr < 0.05 and "no p-value" in str(whole)


def test_frequencies_that_look_like_sampling_weights_are_named(survey, fit):
    calls = [
        lambda: jp.item_analysis(survey, items=ITEMS, weights="w"),
        lambda: jp.model_fit(fit.bank, survey, weights="w"),
        lambda: jp.dif(survey, "team", items=ITEMS, weights="w", method="mantel-haenszel"),
    ]
    for call in calls:
        with pytest.warns(jp.DataWarning, match="look like sampling weights"):
            call()


def test_classical_statistics_are_weighted_and_count_heads():
    frame, weights = choices(), np.random.default_rng(0).uniform(20, 200, 600)
    design = {"sampling_weights": weights, "cluster": np.arange(600) % 30}
    found = jp.item_analysis(frame, answer_key="B" + KEY[1:], **design)
    right = (frame == list("B" + KEY[1:])).to_numpy(float)
    cov, table = np.cov(right.T, aweights=weights), found.to_frame()
    assert found.alpha == pytest.approx(10 / 9 * (1 - cov.trace() / cov.sum()))
    np.testing.assert_allclose(table["mean"], np.average(right, axis=0, weights=weights))
    parts = weights[:, None] * (right - table["mean"].to_numpy()) / weights.sum()
    by_cluster = pd.DataFrame(parts).groupby(design["cluster"]).sum()
    np.testing.assert_allclose(table["se_mean"], by_cluster.std() * np.sqrt(30))
    assert set(table["answers"]) == {600} and found.likely_keys == {"q1": "A"}
    assert found.options["people"][0] == (frame["q1"] == "A").sum()
    # Two clusters can make nothing clear.
    few = jp.item_analysis(frame, answer_key="B" + KEY[1:], cluster=np.arange(600) % 2)
    assert not few.likely_keys


def test_the_review_follows_the_design(survey):
    frame = survey.drop(columns=["region", *ITEMS[4:]])
    design = DESIGN | {"strata": "team"}
    page = jp.review(frame, groups="team", **design)
    expected = jp.item_fit(jp.calibrate(frame, **design), frame, **design).to_frame()
    np.testing.assert_allclose(page.to_frame()["p"], expected["p"])
    assert page.flags["q1"][0] == "harder for B" and set(page.to_frame()["answers"]) == {1200}


def test_the_commands_take_the_design(cli, survey, fit, tmp_path):
    answers, bank = tmp_path / "answers.csv", tmp_path / "bank.json"
    survey.to_csv(answers, index=False)
    fit.bank.save(bank)
    flags = "--sampling-weights", "w", "--cluster", "school", "--strata", "region"
    items = "--items", ",".join(ITEMS)
    commands = [
        ("item-fit", bank, answers),
        ("model-fit", bank, answers),
        *(("dif", answers, "--groups", "team", "--method", one, *items) for one in METHODS),
        ("item-analysis", answers, *items),
    ]
    for command, expected in zip(commands, tables(fit, survey, **DESIGN), strict=True):
        result = cli(*command, *flags, "-o", tmp_path / "out.csv")
        assert result.code == 0, result.err
        expected = expected.select_dtypes("number")
        found = pd.read_csv(tmp_path / "out.csv")[list(expected)]
        pd.testing.assert_frame_equal(found, expected, check_dtype=False, atol=1e-5)
