"""Unlike tests share their compiled code."""

import numpy as np
import pytest

import jaxpsy as jp
from tests import brute_force

pytestmark = pytest.mark.filterwarnings("ignore::jaxpsy.DataWarning")


def fit_and_score(models, people, missing=0.0, merged=False, **options):
    truth = brute_force.random_bank(models, seed=people)
    answers = brute_force.simulate(truth, people, missing=missing)
    answers = np.minimum(answers, 2) if merged else answers
    fit = jp.calibrate(answers, dict(zip(truth.names, models, strict=True)), missing=-1, **options)
    assert fit.converged
    assert fit.bank.parameter_cov is not None
    assert "Marginal reliability" in fit.summary()
    for method in ("EAP", "MAP", "ML", "WLE"):
        assert np.isfinite(jp.score(fit.bank, answers, method, missing=-1).theta).mean() > 0.5
    return fit


def test_a_dozen_unlike_tests_compile_nothing(new_shapes, compilations):
    first = fit_and_score(["Rasch", "2PL", "3PL", "GRM", "GPCM"] * 2, 900)
    anchors = fit_and_score(["2PL"] * 6, 700).bank.select(["item1", "item2", "item3"])
    new_shapes.clear()
    compilations.clear()
    fit_and_score(["2PL"] * 7, 300)
    fit_and_score(["2PL"] * 45, 1500, missing=0.3)
    fit_and_score(["2PL"] * 150, 400)
    fit_and_score(["2PL"] * 9, 6000, D=1.7)
    fit_and_score(["1PL"] * 12, 500)
    fit_and_score(["Rasch"] * 21, 650, missing=0.1)
    fit_and_score(["3PL"] * 18, 1200, priors={"c": jp.Beta(5, 17), "a": jp.LogNormal(0, 0.5)})
    fit_and_score(["GRM"] * 19, 800, priors={"b": jp.Normal(0, 2)})
    fit_and_score(["GRM", "GPCM"] * 3, 1000, merged=True)
    fit_and_score(["GPCM", "3PL", "2PL"] * 4, 1100, weights=1 + np.arange(1100) % 2)
    fit_and_score(["2PL"] * 8, 750, fixed=anchors)
    fit_and_score(["3PL"] * 10, 2000, hold={"item1": {"c": 0.2}}, equal={"b": [["item2", "item3"]]})
    assert first.converged
    assert (new_shapes, compilations) == ([], [])
