import numpy as np
import pandas as pd
import pytest

import jaxpsy as jp
from jaxpsy.core.review import refits
from tests import brute_force
from tests.reviewed_tests import in_groups

METHODS = ["likelihood-ratio", "mantel-haenszel"]


def flagged(found):
    return found.to_frame().query("flag != ''")[["item", "flag"]].to_numpy().tolist()


def test_against_r(data, reference):
    frame, expected = (
        pd.read_csv(data / "fims_groups.csv").drop(columns="country"),
        reference("fims_dif"),
    )
    for method, tolerance in zip(METHODS, (0.005, 1e-6), strict=True):
        table = jp.dif(frame, "sex", method=method, reference="male", anchors="others").to_frame()
        wanted = pd.DataFrame(expected[method.replace("-", "_")]).drop(columns="item")
        np.testing.assert_allclose(table[list(wanted)], wanted, atol=tolerance)


def test_with_one_anchor_the_groups_are_calibrated_apart():
    """One anchor only fixes the scale, so the free model is two calibrations."""
    frame = in_groups({(1, 1): 0.6}, items=4)
    found = jp.dif(frame, "team", anchors=["q1"])
    fits = [jp.calibrate(own.drop(columns="team"), se=False) for _, own in frame.groupby("team")]
    assert -found._models.base.loss == pytest.approx(sum(fit.loglik for fit in fits), abs=0.005)
    (a, b), (focal_a, focal_b) = (fit.bank["q1"].parameters.values() for fit in fits)
    z = np.linspace(-6, 6, 1001)
    own, shared = (
        fits[1].bank.expected_scores(z),
        fits[0].bank.expected_scores(b + (z - focal_b) * focal_a / a),
    )
    expected = np.average(
        abs(own.to_numpy() - shared.to_numpy()), axis=0, weights=np.exp(-(z**2) / 2)
    )
    table = found.to_frame()
    np.testing.assert_allclose(table["effect"][1:], expected[1:], atol=0.002)
    assert table["note"][0] == "an anchor" and np.isnan(table["p"][0])


def test_the_quick_refits_reach_what_em_does(monkeypatch):
    models = ["GRM", "2PL", "GRM", "GRM"]
    answers = brute_force.simulate(bank := brute_force.random_bank(models, slope=2), 800)
    answers[400:, 0] -= (answers[400:, 0] == 2) * (np.arange(400) % 2)
    frame, model = (
        pd.DataFrame(answers, columns=bank.names),
        dict(zip(bank.names, models, strict=True)),
    )
    tables = []
    for passes in (refits._MOST_PASSES, 0):
        monkeypatch.setattr(refits, "_MOST_PASSES", passes)
        tables.append(
            jp.dif(frame, np.arange(800) // 400, model=model, anchors="others").to_frame()
        )
    np.testing.assert_allclose(tables[0]["chi_square"], tables[1]["chi_square"], atol=0.01)
    assert tables[0]["df"].tolist() == [4, 2, 4, 4] and tables[0]["p"][0] < 1e-4


@pytest.mark.parametrize("method", METHODS)
def test_the_anchors_are_found(method):
    found = jp.dif(in_groups({(1, k): 0.8 for k in range(3)}, items=12), "team", method=method)
    assert flagged(found) == [[f"q{k}", "harder for B"] for k in (1, 2, 3)]
    assert found.anchors == tuple(f"q{k}" for k in range(4, 13))


@pytest.mark.parametrize("method", METHODS)
def test_one_groups_dif_is_not_anothers(method):
    frame = in_groups({(2, 0): -1.2}, (1000, 400, 400, 400, 400), items=8)
    found = jp.dif(frame, "team", method=method, adjust="holm")
    assert flagged(found) == [["q1", "easier for C"]]
    assert found.to_frame()["group"].tolist() == list("BCDE") * 8


def test_the_thresholds_can_be_set_and_the_bands_hold_the_truth():
    frame = in_groups({(1, 0): 0.8})
    assert not flagged(jp.dif(frame, "team", method=METHODS[1], alpha=1e-200))
    found = jp.dif(frame, "team", min_effect=0.5)
    assert not flagged(found)
    for item in ("q1", None):
        _, theta, _, lower, upper = found.curves(item).to_numpy().T
        truth = np.diff(1 / (1 + np.exp(-1.2 * (theta.astype(float) - [[0], [0.8]]))), axis=0)[0]
        assert ((lower < truth) & (truth < upper)).all() and upper[30] < 0
    assert found.plot("q1").get_ylabel() == "Score minus that of A"


@pytest.mark.parametrize("method", METHODS)
def test_what_a_group_lacks_is_named_and_the_rest_is_tested(method):
    frame = in_groups({}, (500, 500, 8), items=6)
    frame["q1"] = frame["q1"].mask(frame["team"] == "B")
    frame.loc[frame["team"] == "B", "q2"] = 1
    frame.loc[0, "team"] = None
    with pytest.warns(jp.DataWarning) as heard:
        table = jp.dif(frame, "team", method=method).to_frame().set_index(["group", "item"])
    said = " ".join(str(warning.message) for warning in heard)
    for words in (
        "C (8)",
        "q1 (nobody in B answered it)",
        "q2 (nobody in B has category 0)",
        "1 person",
    ):
        assert words in said
    assert table.loc["C", "p"].isna().all() and np.isnan(table.loc[("B", "q1"), "p"])
    assert table.loc["B", "p"][2:].notna().all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"groups": "tean"}, "Did you mean 'team'"),
        ({"groups": [1, 2]}, "one value for each of the 200"),
        ({"reference": "Z"}, "only A, B"),
        ({"anchors": ["q77"]}, "names 'q77', but the items are"),
        ({"anchors": []}, "must name some"),
        ({"alpha": 5}, "between 0 and 1"),
        ({"groups": [0] * 195 + [1] * 5, "items": ["q1", "q2"]}, r"0 \(195\), 1 \(5\)"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(jp.InputError, match=message):
        jp.dif(in_groups({}, (100, 100)), **{"groups": "team", **options})


@pytest.mark.parametrize(
    "options", [{"min_class": "C"}, {"model": "Rasch", "method": "mantel-haenszel"}]
)
def test_an_option_of_the_other_method_is_named(options):
    with pytest.warns(jp.DataWarning, match=f"{next(iter(options))}= .* has no effect"):
        jp.dif(in_groups({}), "team", **options)
