import numpy as np
import pandas as pd
import pytest

import jaxpsy as jp
from jaxpsy.api.review import moments
from tests import brute_force
from tests.reviewed_tests import in_groups, scored


@pytest.mark.parametrize(("name", "model"), [("fims", "2PL"), ("bfi_neuroticism", "GRM")])
def test_against_r(data, reference, name, model):
    expected = reference(f"{name}_diagnostics")
    items = pd.DataFrame(expected["items"])
    frame = pd.read_csv(data / f"{name.split('_')[0]}.csv")[items["item"]].dropna()
    fit, classical = jp.calibrate(frame, model, se=False), jp.item_analysis(frame)
    assert classical.alpha == pytest.approx(expected["alpha"], abs=1e-6)
    columns = ["mean", "item_rest", "alpha_if_dropped"]
    np.testing.assert_allclose(classical.to_frame()[columns], items[columns], atol=1e-6)
    table = jp.item_fit(fit, frame).to_frame()
    np.testing.assert_allclose(table[["infit", "outfit"]], items[["infit", "outfit"]], rtol=1e-4)
    ratios = table["s_x2"] / table["df"] / (items["s_x2"] / items["df"])
    assert abs(ratios - 1).max() < 1e-4 if model == "2PL" else abs(ratios - 1).median() < 0.15
    people = pd.DataFrame(expected["first_40_people"])
    np.testing.assert_allclose(
        jp.person_fit(fit, frame).to_frame()[list(people)][:40], people, atol=1e-4
    )
    whole = jp.model_fit(fit, frame)
    assert {k: getattr(whole, k) for k in expected["model"]} == pytest.approx(
        expected["model"], rel=1e-4
    )
    np.testing.assert_allclose(whole.q3.iloc[0], expected["q3_with_first_item"], atol=1e-4)


def test_lsat7_has_the_published_m2():
    """Maydeu-Olivares and Joe (2005) give 11.94 on 5 degrees of freedom."""
    frame = jp.datasets.lsat7()
    found = jp.model_fit(jp.calibrate(frame), frame)
    assert (found.name, round(found.statistic, 2), found.df) == ("M2", 11.94, 5)
    counted = frame.value_counts().rename("n").reset_index()
    fit = jp.calibrate(counted, weights="n")
    for statistics in (jp.model_fit, jp.item_fit):
        weighted, plain = statistics(fit, counted, weights="n"), statistics(fit, frame)
        pd.testing.assert_frame_equal(weighted.to_frame(), plain.to_frame(), atol=1e-7)


@pytest.mark.parametrize(("model", "df"), [("Rasch", 9), ("1PL", 9)])
def test_held_and_tied_parameters_cost_no_degrees_of_freedom(model, df):
    fit = jp.calibrate(frame := jp.datasets.lsat7(), model)
    assert jp.model_fit(fit, frame).df == df == 15 - fit.n_parameters
    assert set(jp.item_fit(fit, frame).to_frame()["df"]) == {3}


def test_lz_star_is_snijderss():
    bank = brute_force.random_bank(["2PL"] * 8)
    answers = brute_force.simulate(bank, 30, missing=0.2)
    theta = jp.score(bank, answers, "WLE", missing=-1).theta[:, None]
    a, b = np.array([list(item.parameters.values()) for item in bank]).T
    w, given = a * (theta - b), answers >= 0
    p = 1 / (1 + np.exp(-w))
    v = p * (1 - p) * given
    information = v @ a**2
    c, r0 = (v * w) @ a / information, (v * (1 - 2 * p)) @ a**3 / (2 * information)
    spread = np.sqrt((v * (w - c[:, None] * a) ** 2).sum(axis=1))
    expected = (((answers - p) * w * given).sum(axis=1) + c * r0) / spread
    found = jp.person_fit(bank, answers, missing=-1).to_frame()
    np.testing.assert_allclose(found["lz_star"], expected, atol=1e-3)


def test_people_with_too_few_answers_are_named_and_keep_their_ids():
    frame = scored(3).astype(float).assign(id=["x", "y", "z"])
    frame.iloc[0, :10], frame.iloc[1, 1:10] = np.nan, np.nan
    found = jp.person_fit(jp.calibrate(scored(), se=False), frame)
    table = found.to_frame()
    assert table["id"].tolist() == ["x", "y", "z"] and table["p"].isna().tolist() == [
        True,
        True,
        False,
    ]
    assert "isn't defined for 2 people" in found.notes[-1]


def test_a_bent_item_and_a_dependent_pair_are_found():
    rng = np.random.default_rng(3)
    frame = scored(theta=(theta := rng.normal(size=2000)), items=15)
    frame["q1"] = (rng.logistic(size=2000) < theta**2 + theta - 1).astype(int)
    frame["q5"] = frame["q5"].where(rng.random(2000) < 0.6, frame["q6"])
    fit = jp.calibrate(frame, se=False)
    table, whole = jp.item_fit(fit, frame).to_frame(), jp.model_fit(fit, frame)
    assert table["flag"].tolist() == ["off its curve", *[""] * 14]
    assert whole.p_value < 1e-6 and whole.dependent.to_numpy()[:, :2].tolist() == [["q5", "q6"]]


def test_booklets_of_mixed_items_fit_their_own_model():
    models = ["2PL", "GRM", "GPCM"] * 5
    answers = brute_force.simulate(bank := brute_force.random_bank(models), 3000)
    answers[np.arange(3000)[:, None] % 3 == np.arange(15) // 5] = -1
    frame = pd.DataFrame(answers, columns=bank.names).replace(-1, np.nan)
    fit = jp.calibrate(frame, dict(zip(bank.names, models, strict=True)), se=False)
    table, whole = jp.item_fit(fit, frame).to_frame(), jp.model_fit(fit, frame)
    assert table["s_x2"].sum() / table["df"].sum() == pytest.approx(1, abs=0.12)
    assert (whole.name, whole.df) == ("C2", 105 - 15) and whole.p_value > 0.01


def test_two_traits_fit_where_one_does_not():
    first, other = np.random.default_rng(5).normal(size=(2, 2000))
    halves = scored(theta=first, items=5), scored(theta=0.6 * first + 0.8 * other, items=5, seed=1)
    frame = halves[0].join(halves[1].add_prefix("b"))
    fit = jp.calibrate(frame, dimensions={"a": frame.columns[:5], "b": frame.columns[5:]}, se=False)
    found = jp.model_fit(fit, frame)
    assert found.df == 55 - 21 and found.p_value > 0.01
    assert jp.model_fit(jp.calibrate(frame, se=False), frame).p_value < 1e-9
    assert jp.item_fit(fit, frame).to_frame()["df"].tolist() == [2] * 10


def test_what_is_not_defined_is_said_and_the_rest_is_given():
    frame = scored(300, 20).mask(np.random.default_rng(0).random((300, 20)) < 0.3)
    found = jp.item_fit(jp.calibrate(frame, se=False), frame)
    table = found.to_frame()
    assert table["s_x2"].isna().all() and table[["infit", "rmsd"]].notna().all(axis=None)
    assert "S-X² isn't defined" in found.notes[0]
    short = jp.model_fit(jp.calibrate(frame := scored(items=3), se=False), frame)
    assert np.isnan(short.statistic) and short.srmsr < 0.01 and "more items" in short.notes[0]


def test_m2_refuses_past_its_limit():
    bank = brute_force.random_bank(["2PL"] * 130)
    with pytest.warns(
        jp.DataWarning, match=f"8,515 moments here, and the limit is {moments.MOST_MOMENTS:,}"
    ):
        found = jp.model_fit(bank, brute_force.simulate(bank, 100))
    assert np.isnan(found.statistic) and found.q3.shape == (130, 130)


def test_responses_that_are_not_the_fits_are_named():
    fit = jp.calibrate(scored(), se=False)
    with pytest.warns(jp.DataWarning, match="aren't the fit's"):
        assert jp.item_fit(fit, scored(500)).to_frame()["p"].notna().all()


def test_a_new_test_compiles_nothing(compilations):
    for frame in scored(900, 12), scored(1300, 17):
        compilations.clear()
        fit = jp.calibrate(frame)
        for statistics in jp.item_fit, jp.person_fit, jp.model_fit:
            statistics(fit, frame)
        jp.dif(frame, np.arange(len(frame)) % 2).curves("q1")
    assert not compilations


def test_groups_each_have_their_population_and_items():
    frame = in_groups({(1, 0): 1.0})
    fit = jp.calibrate(frame, groups="team", differ=["q1"], se=False)
    found = jp.model_fit(fit, frame)
    assert found.df == 2 * 55 - fit.n_parameters and found.p_value > 0.01
    assert jp.model_fit(jp.calibrate(frame, groups="team", se=False), frame).p_value < 1e-4
    assert not any(jp.item_fit(fit, frame, groups="team").to_frame()["flag"])
    own = jp.person_fit(fit.bank.for_group("B"), frame[1000:]).to_frame()
    np.testing.assert_allclose(jp.person_fit(fit, frame).to_frame()[1000:], own)
    with pytest.raises(jp.InputError, match="Say who is in which"):
        jp.item_fit(fit, frame.drop(columns="team"))


def test_nominal_items_fit_alike_in_any_order_of_their_codes():
    answers = brute_force.simulate(brute_force.random_bank(["GPCM"] * 6), 800)
    swapped = np.array([0, 2, 1, 3])[answers]
    for statistics in jp.item_fit, jp.model_fit:
        tables = [
            statistics(jp.calibrate(y, "NRM", se=False), y).to_frame() for y in (answers, swapped)
        ]
        pd.testing.assert_frame_equal(*tables, atol=1e-3)
