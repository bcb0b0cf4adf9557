import warnings
from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import jaxpsy as jp
from tests import brute_force_slopes

SLOPES = np.array([[1.8, 0], [1.5, 0], [1.6, 0], [1.2, 0], [0, 1.6], [0, 1.3], [0, 1.5], [0, 1.1]])
GROUPS = {"first": ["q0", "q1", "q2", "q3"], "second": ["q4", "q5", "q6", "q7"]}


@cache
def answers():
    items = [
        jp.Item(f"q{k}", "2PL", {"a": 1, "b": k / 4 - 1}, loadings={"x": x, "y": y})
        for k, (x, y) in enumerate(SLOPES)
    ]
    return jp.simulate(jp.Bank(items, jp.Population([0, 0], cov=[[1, 0.3], [0.3, 1]])), 3000)


def test_two_factors_match_r_mirt(data):
    """R mirt 1.41 with GPArotation gives these figures."""
    items = [f"{trait}{k}" for trait in "EN" for k in range(1, 6)]
    found = jp.explore(data / "bfi.csv", 2, "GRM", items=items)
    assert found.converged
    assert found.loglik == pytest.approx(-42959.424, abs=0.1)
    assert found.n_parameters == 69
    first = [0.0990, -0.1125, 0.0539, -0.0374, 0.1264, 0.8945, 0.8766, 0.7536, 0.5255, 0.5124]
    second = [0.6833, 0.7767, 0.6268, 0.7364, 0.6132, 0.0545, 0.0364, -0.0277, -0.3235, -0.1341]
    np.testing.assert_allclose(found.loadings.T, [first, second], atol=0.001)
    assert found.correlation.iloc[0, 1] == pytest.approx(-0.2164, abs=0.001)


def test_a_target_recovers_the_loadings_and_the_rotated_bank_is_the_fitted_model():
    found = jp.explore(answers(), 2, rotation="target", target=GROUPS)
    assert list(found.loadings) == list(GROUPS)
    np.testing.assert_allclose(found.loadings, SLOPES / np.hypot(1.702, SLOPES), atol=0.08)
    assert found.correlation.iloc[0, 1] == pytest.approx(0.3, abs=0.06)
    loglik, theta, _ = brute_force_slopes.posterior(found.bank, answers())
    assert found.loglik == pytest.approx(loglik, abs=0.03)
    np.testing.assert_allclose(jp.score(found.bank, answers()).theta, theta, atol=0.002)
    assert len(found.plot().texts) == 8
    plt.close("all")


def test_one_factor_is_the_ordinary_calibration():
    found, fit = jp.explore(answers(), 1), jp.calibrate(answers(), se=False)
    assert found.loglik == pytest.approx(fit.loglik, abs=1e-3)
    slopes = fit.to_frame().a
    np.testing.assert_allclose(found.loadings.F1, slopes / np.hypot(1.702, slopes), atol=2e-3)


def test_parallel_analysis_counts_the_factors():
    assert jp.parallel_analysis(answers(), shuffles=20).factors == 2
    rng = np.random.default_rng(0)
    assert jp.parallel_analysis(answers().apply(rng.permutation), shuffles=20).factors == 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"factors": 5}, "8 items can determine at most 4 factors.*fewer"),
        ({"factors": 0}, "factors must be from 1"),
        ({"model": "Rasch"}, "free slope.*Choose 2PL"),
        ({"rotation": "target"}, "go together"),
        ({"rotation": "target", "target": np.zeros((3, 2))}, "8 items and 2"),
        ({"rotation": "target", "target": pd.DataFrame({"x": [0]}, ["q0"])}, "lacks q1"),
        ({"rotation": "target", "target": np.full((8, 2), np.nan)}, "doesn't determine"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(jp.InputError, match=message):
        jp.explore(answers(), **{"factors": 2, **options})


def test_the_command_counts_factors_and_saves_a_bank(cli, tmp_path):
    answers().to_csv(path := tmp_path / "answers.csv", index=False)
    assert "suggests 2 factors" in cli("explore", path).out
    ran = cli("explore", path, "--factors", 2, "-o", tmp_path / "bank.csv")
    assert "Standardised loadings" in ran.out
    read = jp.read_bank(tmp_path / "bank.csv")
    assert read.traits == ("F1", "F2")
    assert read.population.correlation[0, 1] == pytest.approx(0.3, abs=0.06)


@pytest.mark.parametrize(
    ("factors", "options", "message"),
    [
        (1, {"rotation": "varimax", "starts": 3}, "rotation=.*starts= have no effect"),
        (2, {"rotation": "none", "seed": 1}, "seed=.*aren't rotated"),
        (2, {"starts": 1, "seed": 1}, "seed=.*isn't random"),
    ],
)
def test_options_of_a_rotation_that_do_nothing_say_so(factors, options, message):
    # As an error, the warning spares the fit.
    with warnings.catch_warnings(action="error"), pytest.raises(jp.DataWarning, match=message):
        jp.explore(answers(), factors, **options)
