import numpy as np
import pandas as pd
import pytest

import jaxpsy as jp
from jaxpsy.core import irt
from jaxpsy.core.irt.integration import points
from tests import brute_force

BANK = brute_force.random_bank(["3PL"] * 8, slope=2.5, seed=3)
PATTERNS = ((np.arange(256)[:, None] >> np.arange(8)) & 1).astype(np.int8)
FRAME = pd.DataFrame(PATTERNS, columns=BANK.names)


@pytest.mark.parametrize(
    ("models", "slope", "population"),
    [
        (["2PL"] * 5, 1.0, None),
        (["2PL"] * 5, 25.0, jp.Population(1.5, sd=2)),
        (["3PL", "GRM", "GPCM"] * 15, 4.0, None),
        (["3PL"] * 2000, 2.5, None),
    ],
)
def test_default_eap_is_within_1e_4_of_brute_force(models, slope, population):
    bank = brute_force.random_bank(models, slope=slope, population=population)
    highest = [item.categories - 1 for item in bank]
    answers = np.vstack([brute_force.simulate(bank, 10), highest, np.zeros(len(bank), int)])
    answers[0, 2:] = -1
    scores = jp.score(bank, answers, missing=-1)
    theta, se = brute_force.eap(bank, answers, np.linspace(-14, 16, 4001))
    np.testing.assert_allclose(scores.theta, theta, atol=1e-4)
    np.testing.assert_allclose(scores.se, se, atol=1e-4)


@pytest.mark.parametrize(("method", "plain"), [("MAP", irt.map), ("ML", irt.ml)])
def test_interpolated_modes_equal_newtons_on_the_plain_objective(x64, method, plain):
    scores, exact = jp.score(BANK, PATTERNS, method), plain(BANK.to_arrays(), PATTERNS)
    np.testing.assert_allclose(scores.theta, exact.theta, atol=1e-4)
    np.testing.assert_allclose(scores.se, exact.se, rtol=1e-3)


def test_a_mode_far_beyond_the_population_is_found():
    bank = jp.Bank(
        [jp.Item(f"i{k}", "2PL", {"a": 2, "b": b}) for k, b in enumerate([11.0, 12.0] * 20)]
    )
    answers, theta = np.array([[1, 0] * 20, [1] * 40]), np.linspace(0, 20, 20_001)
    posterior = brute_force.log_likelihood(bank, answers, theta) - theta**2 / 2
    np.testing.assert_allclose(
        jp.score(bank, answers, "MAP").theta, theta[posterior.argmax(1)], atol=1e-3
    )
    assert jp.score(bank, answers, "ML").theta[0] == pytest.approx(11.5, abs=1e-4)


@pytest.mark.parametrize("method", ["EAP", "MAP", "ML", "WLE"])
def test_a_score_owes_nothing_to_other_rows_or_the_order_of_columns(method):
    whole = jp.score(BANK, FRAME, method)
    alone = jp.score(BANK, FRAME.iloc[[93], ::-1], method)
    beside_gaps = jp.score(
        BANK, pd.concat([FRAME.iloc[[93]], FRAME[:3].replace(0, np.nan)]), method
    )
    for other in (alone, beside_gaps):
        np.testing.assert_allclose(
            [other.theta[0], other.se[0]], [whole.theta[93], whole.se[93]], atol=1e-10
        )


def test_a_score_owes_nothing_to_the_chunk_size(monkeypatch):
    whole = jp.score(BANK, PATTERNS)
    monkeypatch.setattr(points, "rows_at_once", lambda *_: 7)
    np.testing.assert_allclose(jp.score(BANK, PATTERNS).theta, whole.theta, atol=1e-12)


@pytest.mark.parametrize("method", ["EAP", "MAP", "ML", "WLE"])
def test_a_person_with_no_answers_keeps_their_row_and_gets_the_prior(method):
    answers = FRAME.iloc[[93, 93]].astype(float).assign(id=["007", "008"])
    answers.iloc[0, :8] = np.nan
    frame = jp.score(BANK, answers, method, population=jp.Population(0.2, sd=0.9)).to_frame()
    assert frame.iloc[0].to_dict() == {"id": "007", "theta": 0.2, "se": 0.9, "status": "no_answers"}


def test_ml_invents_no_number_where_there_is_no_maximum():
    scores = jp.score(BANK, PATTERNS, "ML")
    assert list(scores.status[[0, 255]]) == ["all_lowest", "all_highest"]
    assert "no_maximum" in scores.status
    np.testing.assert_array_equal(np.isnan(scores.theta), scores.status != "ok")
    np.testing.assert_array_equal(np.isnan(scores.se), scores.status != "ok")


def test_absent_items_count_as_not_given_and_no_match_is_an_error():
    with pytest.warns(jp.DataWarning, match="item8"):
        scores = jp.score(BANK, FRAME.drop(columns="item8"))
    expected, _ = brute_force.eap(
        BANK.select(BANK.names[:7]), PATTERNS[:, :7], np.linspace(-8, 8, 801)
    )
    np.testing.assert_allclose(scores.theta, expected, atol=1e-4)
    with pytest.raises(jp.InputError, match="item1"):
        jp.score(BANK, FRAME.add_prefix("q"))


def test_scores_print_and_plot():
    scores = jp.score(BANK, FRAME.assign(id=[f"<i>{k}</i>" for k in range(256)]))
    assert "EAP scores of 256 people" in repr(scores)
    assert "&lt;i&gt;0" in scores._repr_html_()
    assert sum(bar.get_height() for bar in scores.plot().patches) == 256


def test_a_perfect_score_on_timss_has_no_ml_estimate(data):
    frame = pd.read_csv(data / "timss.csv")
    ends = pd.DataFrame([frame.max(), frame.min()])
    scores = jp.score(jp.calibrate(frame, "GPCM", se=False).bank, ends, "ML")
    assert list(scores.status) == ["all_highest", "all_lowest"] and np.isnan(scores.theta).all()
