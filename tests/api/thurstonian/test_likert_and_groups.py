import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxpsy as jp
from jaxpsy import thurstonian

FROZEN = Path(__file__).parents[2] / "samples" / "thurstonian_v2.json"
DESIGN = thurstonian.make_design(3, 6, 2)
RATED = ["s01", "s02", "s03", "s04", "s05", "s06"]


def joined(one, other):
    parts = one.responses.assign(g="A"), other.responses.assign(g="B")
    ratings = pd.concat([one.likert, other.likert], ignore_index=True)
    return pd.concat(parts, ignore_index=True), ratings[RATED]


@pytest.fixture(scope="module")
def drawn():
    one = thurstonian.simulate(DESIGN, 1500, "pairs", likert=4)
    differences = {"mean": [0.5, 0, -0.3], "sd": [1, 1.3, 0.8]}
    return one, thurstonian.simulate(one.model, 1000, "pairs", seed=1, **differences)


@pytest.fixture(scope="module")
def joint(drawn):
    responses, ratings = joined(*drawn)
    return thurstonian.fit(responses, DESIGN, "pairs", groups="g", likert=ratings, starts=1)


def test_groups_with_likert_items_match_lavaan(joint):
    # From lavaan 0.7-2: ULSMV in the theta parameterisation, with every item's parameters equal.
    close = {"atol": 0.001}
    rated = joint.likert.iloc[0]
    np.testing.assert_allclose(list(rated[["loading", "se_loading"]]), [0.696, 0.045], **close)
    np.testing.assert_allclose(list(rated.filter(regex="^thr")), [-1.511, -0.307, 0.897], **close)
    np.testing.assert_allclose(list(rated.filter(like="se_thr")), [0.051, 0.035, 0.042], **close)
    links = joint.likert[["residual_correlation", "se_residual_correlation"]][:2] * 0.5**0.5
    np.testing.assert_allclose(links, [[0.251, 0.048], [0.146, 0.051]], **close)
    expected = [[0, 0]] * 3 + [[0.533, 0.054], [0.031, 0.066], [-0.260, 0.049]]
    np.testing.assert_allclose(joint.populations[["mean", "se_mean"]], expected, **close)
    np.testing.assert_allclose(joint.covariances["B"].iloc[1], [-0.079, 1.885, 0.145], **close)
    np.testing.assert_allclose(joint.covariances_se["B"].iloc[1], [0.070, 0.203, 0.063], **close)
    assert joint.populations["sd"][4] == pytest.approx(1.885**0.5, abs=0.001)
    assert (joint.chi_square, joint.df) == (pytest.approx(141.46, rel=1e-3), 120)


def test_only_the_block_that_differs_is_flagged(drawn, joint):
    assert set(joint.invariance["flag"]) == {""}
    assert list(joint.invariance["df"]) == [3] * 6 + [4] * 6
    responses, ratings = joined(*drawn)
    pushed = (responses["g"] == "B") & (np.random.default_rng(0).random(2500) < 0.4)
    responses.loc[pushed, "s09_s10"] = 1
    with pytest.warns(jp.DataWarning, match="Not every group answers b05 alike"):
        model = thurstonian.fit(responses, DESIGN, "pairs", groups="g", likert=ratings, starts=1)
    flagged = model.invariance.query("flag == 'differs'")
    assert list(flagged["block"] + flagged["group"]) == ["b05B"]
    assert flagged["effect"].item() > 0.3
    assert model.p_value < 0.001


def test_another_reference_only_changes_the_scale(drawn, joint):
    responses, ratings = joined(*drawn)
    labels = responses.pop("g").map({"A": 36, "B": 392.0})
    options = {"groups": labels, "reference": 392, "likert": ratings, "starts": 1}
    turned = thurstonian.fit(responses, DESIGN, "pairs", **options)
    assert list(turned.populations["group"][::3]) == ["392", "36"]
    before, after = joint.populations[3:], turned.populations[3:]
    np.testing.assert_allclose(after["mean"], -before["mean"] / before["sd"], atol=1e-4)
    np.testing.assert_allclose(turned.invariance["p"], joint.invariance["p"], atol=1e-3)


def test_ratings_and_groups_give_honest_and_better_scores(drawn, joint):
    responses, ratings = joined(*drawn)
    truth = np.vstack([part.theta for part in drawn])
    plain = joint.score(responses, method="EAP")
    full = joint.score(responses, method="EAP", likert=ratings, groups="g")
    assert 0.935 < np.mean(np.abs(full.theta - truth) < 1.96 * full.se) < 0.965
    real = np.diag(np.corrcoef(full.theta.T, truth.T), 3) ** 2
    np.testing.assert_allclose(full.reliability, real, atol=0.035)
    assert (full.reliability > plain.reliability + 0.03).all()
    np.testing.assert_allclose(full.theta[1500:].mean(0), joint.populations["mean"][3:], atol=0.03)

    nobody = responses[-1:].assign(**dict.fromkeys(responses.columns[:-1], np.nan))
    blank = joint.score(nobody, groups="g")
    np.testing.assert_allclose(
        np.r_[blank.theta, blank.se].T, joint.populations[["mean", "sd"]][3:]
    )


def test_a_rated_pair_matches_simulated_people_who_answered_alike(drawn):
    crowd = thurstonian.simulate(drawn[0].model, 400_000, "pairs", seed=5)
    alike = (crowd.responses["s01_s02"] == 0) & (crowd.likert["s01"] == 4)
    person = dict.fromkeys(crowd.responses) | {"s01_s02": 0}
    ratings = dict.fromkeys(crowd.likert) | {"s01": 4}
    scores = crowd.model.score(person, likert=ratings, method="EAP")
    np.testing.assert_allclose(scores.theta[0], crowd.theta[alike].mean(axis=0), atol=0.03)
    np.testing.assert_allclose(scores.se[0], crowd.theta[alike].std(axis=0), atol=0.03)


@pytest.mark.filterwarnings("ignore::jaxpsy.DataWarning")
def test_items_in_no_block_and_rows_matched_by_id(drawn):
    responses, ratings = joined(*drawn)
    responses, ratings = responses.assign(id=range(2500)), ratings.assign(id=range(2500))
    ratings = ratings.rename(columns={"s06": "extra"}).sample(frac=1, random_state=0)
    ratings.loc[::5, "s02"] = 9
    own = DESIGN[5:6].assign(item="extra")
    options = {"groups": "g", "likert_design": own, "starts": 1, "missing": 9, "se": False}
    model = thurstonian.fit(responses, DESIGN, "pairs", likert=ratings, **options)
    assert model.invariance is None
    assert list(model.likert["residual_correlation"].isna()) == [False] * 5 + [True]
    np.testing.assert_allclose(
        model.likert["loading"], drawn[0].model.likert["loading"][:6], atol=0.2
    )

    with pytest.warns(jp.DataWarning, match="hardly correlate.*same person"):
        shuffled = ratings.drop(columns="id").to_dict("list")
        thurstonian.fit(responses, DESIGN, "pairs", likert=shuffled, **options)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda r, k: {"likert": k[1:]}, "have 2,499 rows, but the blocks' responses have 2,500"),
        (lambda r, k: {"likert": k.assign(id=r["id"] + 1)}, "the ratings lack the id 0. Correct"),
        (lambda r, k: {"likert": k.sort_values("s01")}, "ratings have the same index.*order"),
        (lambda r, k: {"groups": r["g"][::-1]}, "groups have the same index.*order"),
        (lambda r, k: {"likert": k.assign(id=7)}, "The id '7' has several rows|lack the id"),
        (lambda r, k: {"likert": k.assign(mood=1)}, "'mood'.*likert_design="),
        (lambda r, k: {"likert": k.assign(s02=2)}, "'s02' has fewer than two"),
        (lambda r, k: {"likert": k.replace({"s03": {4: 99}})}, "'s03': 99 lies apart.*missing="),
        (lambda r, k: {"likert": k.replace({"s03": {4: 2.5}})}, "'2.5' is not a rating"),
        (lambda r, k: {"likert": k, "likert_design": DESIGN.assign(trait="zeal")}, "'zeal'"),
        (lambda r, k: {"likert_design": DESIGN}, "give those too"),
        (lambda r, k: {"groups": ["a"] * 2490 + ["b"] * 10}, r"'b' \(10\).*at least 30. Merge"),
        (lambda r, k: {"groups": ["a"] * 2499 + [None]}, "row 2500.*has no group"),
        (lambda r, k: {"groups": ["a"] * 2500}, "Everyone is in the group 'a'"),
        (lambda r, k: {"groups": ["a", "b"]}, "a label for each of the 2,500 rows"),
        (lambda r, k: {"groups": "sex"}, "groups= names 'sex'"),
        (lambda r, k: {"groups": "g", "reference": "C"}, "the groups are A, B"),
        (lambda r, k: {"reference": "A"}, "give the groups too"),
    ],
)
def test_bad_ratings_and_groups(drawn, change, message):
    responses, ratings = joined(*drawn)
    responses["id"] = range(2500)
    with pytest.raises(jp.InputError, match=message):
        thurstonian.fit(responses, DESIGN, "pairs", ignore="g", **change(responses, ratings))


def test_scoring_refuses_what_the_model_does_not_know(drawn, joint, frozen):
    responses, ratings = (table[:3] for table in joined(*drawn))
    for model, options, message in (
        (joint, {"groups": ["A", "B", "C"]}, "row 3.*names the group 'C'"),
        (joint, {"likert": ratings.assign(s01=5)}, "'s01': 5 is out of range"),
        (joint, {"likert": ratings, "method": "pairwise"}, "Choose the method MAP or EAP"),
        (thurstonian.load(frozen), {"likert": ratings}, "has no Likert items"),
        (thurstonian.load(frozen), {"groups": "g"}, "has no groups"),
    ):
        with pytest.raises(jp.InputError, match=message):
            model.score(responses, **options)


def test_saving_keeps_them_and_version_two_still_loads(drawn, joint, tmp_path):
    responses, ratings = (table[-5:] for table in joined(*drawn))
    options = {"likert": ratings, "groups": "g", "method": "EAP"}
    joint.save(tmp_path / "m.json")
    assert thurstonian.load(tmp_path / "m.json").summary() == joint.summary()
    for loaded in map(thurstonian.load, (tmp_path / "m.json", FROZEN)):
        for name in ("likert", "populations", "invariance"):
            pd.testing.assert_frame_equal(getattr(loaded, name), getattr(joint, name), atol=1e-3)
        found = loaded.score(responses, **options).theta
        np.testing.assert_allclose(found, joint.score(responses, **options).theta, atol=1e-4)


@pytest.mark.parametrize(
    "damage",
    [
        lambda d: d["likert"][0].update(thresholds=[1, 0, 2]),
        lambda d: d["likert"][0].update(residual_correlation=1.5),
        lambda d: d["groups"].update(means=[[0, 0, 0]]),
        lambda d: d["groups"]["covariances"][1][0].__setitem__(0, -1),
    ],
)
def test_a_damaged_file_says_so(damage, tmp_path):
    document = json.loads(FROZEN.read_text())
    damage(document)
    (tmp_path / "m.json").write_text(json.dumps(document))
    with pytest.raises(jp.InputError, match="is damaged"):
        thurstonian.load(tmp_path / "m.json")
