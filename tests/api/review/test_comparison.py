import numpy as np
import pytest
from scipy.stats import chi2

import jaxpsy as jp
from tests import brute_force
from tests.reviewed_tests import in_groups, scored

BINARY = in_groups({}, (200, 200), items=6)
ITEMS = list(BINARY)[:6]
RATINGS = brute_force.simulate(brute_force.random_bank(["GPCM"] * 4), 300)


def test_lsat7():
    """R mirt's log-likelihoods are −2664.901 and −2658.805."""
    frame = jp.datasets.lsat7()
    shuffled = frame.sample(frac=1, random_state=0).iloc[:, ::-1]
    table = jp.compare(jp.calibrate(frame, "Rasch"), full=jp.calibrate(shuffled)).to_frame()
    assert table["model"].tolist() == ["Rasch", "full"] and np.isnan(table["p"][0])
    expected = [10, 5337.610, 12.192, 4, chi2.sf(12.192, 4)]
    np.testing.assert_allclose(
        table.loc[1, ["parameters", "aic", "chi_square", "df", "p"]].astype(float),
        expected,
        atol=0.005,
    )


@pytest.mark.parametrize(
    ("one", "other", "df"),
    [
        ({}, {"model": "1PL"}, 5),
        ({"model": "Rasch"}, {"model": "1PL"}, None),
        ({"model": "1PL"}, {"equal": {"a": [["q1", "q2"]]}}, 4),
        ({"equal": {"a": [["q3", "q4", "q5"]]}}, {"equal": {"a": [["q1", "q2"]]}}, None),
        ({"model": "Rasch"}, {"hold": {"q1": {"b": 2}}}, None),
        ({"groups": "team"}, {"groups": "team", "differ": ["q1"]}, 2),
        ({"groups": "team", "differ": ["q1"]}, {"groups": "team", "differ": ["q2", "q3"]}, None),
        ({"groups": "team", "model": "Rasch"}, {}, None),
    ],
)
def test_which_constraints_are_nested(one, other, df):
    fits = (jp.calibrate(BINARY, items=ITEMS, se=False, **options) for options in (one, other))
    found = jp.compare(*fits)
    np.testing.assert_equal(found.to_frame()["df"][1], df or np.nan)
    assert df or "aren't nested" in found.notes[-1]


def test_which_families_are_nested():
    fits = (
        jp.calibrate(RATINGS, model, se=False) for model in ("RSM", "PCM", "GRM", "GPCM", "NRM")
    )
    assert jp.compare(*fits).to_frame()["against"].tolist() == ["", "RSM", "", "PCM", "GPCM"]


def test_fits_of_different_data_are_refused():
    fit = jp.calibrate(frame := scored(300), se=False)
    same_margins = frame.assign(q1=frame["q1"].to_numpy()[::-1])
    for other, cause in (
        (frame[:200], "300 and 200"),
        (frame.iloc[:, 1:], "has q1"),
        (same_margins, "answers"),
    ):
        with pytest.raises(jp.InputError, match=f"different data: .*{cause}"):
            jp.compare(fit, jp.calibrate(other, se=False))
    with pytest.warns(jp.DataWarning, match="aren't the fit's"):
        jp.model_fit(fit, same_margins)
