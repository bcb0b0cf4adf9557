"""What is called converged is a maximum, and a hopeless variance ends quickly."""

import numpy as np
import pytest
from scipy.special import expit

import jaxpsy as jp
from jaxpsy.api.calibration import start_values


def half_reversed(seed, people=600):
    rng, a = np.random.default_rng(seed), np.array([1.3, -1.3] * 4)
    logits = a * (rng.normal(size=(people, 1)) - 0.5 * rng.normal(size=8))
    answers = (rng.random(logits.shape) < expit(logits)).astype(np.int8)
    return answers, np.where(a < 0, 1 - answers, answers)


@pytest.mark.filterwarnings("ignore:The slope is negative")
@pytest.mark.parametrize("seed", range(60, 72))
def test_reversing_items_changes_no_maximum(seed):
    found, expected = (jp.calibrate(answers, se=False) for answers in half_reversed(seed))
    assert found.converged
    assert found.loglik == pytest.approx(expected.loglik, abs=1e-6)
    np.testing.assert_allclose(abs(found.to_frame()["a"]), expected.to_frame()["a"], atol=1e-4)


@pytest.mark.filterwarnings("ignore:The slope is negative")
def test_em_leaves_the_saddle_even_from_a_start_that_falls_into_it(monkeypatch):
    answers, aligned = half_reversed(67, 2000)
    expected = jp.calibrate(aligned, se=False)
    monkeypatch.setattr(start_values, "rough_slopes", lambda answers, *_: np.ones(answers.shape[1]))
    found = jp.calibrate(answers, se=False)
    assert found.converged
    assert found.loglik == pytest.approx(expected.loglik, abs=1e-6)


def test_answers_without_a_common_trait_end_quickly_and_say_so():
    unrelated = np.tile((np.arange(32)[:, None] >> np.arange(5)) & 1, (32, 1))
    with pytest.warns(jp.ConvergenceWarning) as caught:
        fit = jp.calibrate(unrelated, "Rasch", se=False)
    assert "next to zero" in " ".join(str(warning.message) for warning in caught)
    assert (fit.converged, fit.iterations < 60) == (False, True)


def test_a_variance_that_runs_away_ends_quickly_and_says_so():
    ordered = np.repeat(np.tri(7, 6, -1, dtype=int), 100, axis=0)
    with pytest.warns(jp.ConvergenceWarning) as caught:
        fit = jp.calibrate(ordered, "Rasch", se=False)
    assert "variance of theta runs away" in " ".join(str(warning.message) for warning in caught)
    assert fit.iterations < 150


@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_ml_exists_by_the_answers_and_the_slopes_signs(precision):
    slopes = [0.05, 2.0, -1.0]
    steps = {"b1": 0.5, "b2": -0.5}
    bank = jp.Bank([jp.Item(f"q{k}", "GPCM", {"a": a, **steps}) for k, a in enumerate(slopes)])
    answers = np.array([[2, 2, 0], [0, 0, 2], [2, 2, -1], [2, 2, 2], [0, 0, 0], [-1, 1, -1]])
    scores = jp.score(bank, answers, "ML", missing=-1, precision=precision)
    assert np.isfinite(scores.theta).tolist() == [False] * 3 + [True] * 3
