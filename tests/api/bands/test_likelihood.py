"""Bands that follow the likelihood."""

import io

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, softmax
from scipy.stats import chi2

import jaxpsy as jp
from tests import brute_force
from tests.reviewed_tests import in_groups, scored

THETA = np.array([-3.0, -1, 0, 1.5, 3])


def test_with_the_other_items_held_the_limits_are_those_of_a_search_of_the_likelihood():
    """On 60 people the likelihood is far from normal, so the ellipsoid misses these limits."""
    anchors = brute_force.random_bank(["2PL"] * 12, slope=2)
    new = jp.Item("new", "2PL", {"a": 1.5, "b": 0.8})
    frame = jp.simulate(jp.Bank([*anchors, new]), 60, seed=1)
    fit = jp.calibrate(frame, fixed=anchors)
    nodes, population = np.linspace(-6, 6, 81), fit.bank.population
    others = brute_force.log_likelihood(anchors, frame[list(anchors.names)], nodes)
    posterior = softmax(others - ((nodes - population.mean) / population.sd) ** 2 / 2, axis=1)
    slope, intercept = (part.ravel() for part in np.mgrid[-1:9:300j, -8:3:300j])
    right = expit(slope[:, None] * nodes + intercept[:, None]) @ posterior.T
    loglik = np.log(np.where(frame["new"], right, 1 - right)).sum(axis=1)
    inside = 2 * (loglik.max() - loglik) <= chi2.ppf(0.95, 2)
    curves = expit(slope[inside, None] * THETA + intercept[inside, None])
    expected = np.array([curves.min(axis=0), curves.max(axis=0)])
    band = jp.confidence_band(fit, "new", THETA, responses=frame)
    np.testing.assert_allclose([band.lower, band.upper], expected, atol=0.02)
    ellipsoid = jp.confidence_band(fit, "new", THETA)
    assert abs([ellipsoid.lower, ellipsoid.upper] - expected).max() > 0.05


@pytest.mark.parametrize(("model", "kind"), [("1PL", "score"), ("GPCM", "categories")])
def test_in_a_large_sample_it_is_the_ellipsoids_band(model, kind):
    frame = jp.simulate(brute_force.random_bank([model] * 6), 20_000)
    fit = jp.calibrate(frame, model, D=1.7)
    bands = [jp.confidence_band(fit, "item2", THETA, kind=kind, responses=r) for r in (frame, None)]
    widths = [band.upper - band.lower for band in bands]
    np.testing.assert_allclose(*widths, rtol=0.03, atol=1e-4)


def test_groups_and_a_saved_bank_give_the_fits_band(cli, tmp_path):
    frame = in_groups({}, (300, 300), items=6)
    fit = jp.calibrate(frame, groups="team")
    fit.bank.save(bank := tmp_path / "bank.json")
    frame.to_csv(answers := tmp_path / "answers.csv", index=False)
    table = pd.read_csv(io.StringIO(cli("bands", bank, answers, "--items", "q1").out))
    band = jp.confidence_band(fit, "q1", responses=frame, groups="team")
    np.testing.assert_allclose(table["upper"], band.upper, atol=1e-6)
    np.testing.assert_allclose(band.upper, jp.confidence_band(fit, "q1").upper, atol=0.02)


def test_other_peoples_answers_get_a_warning_and_in_a_report_the_ellipsoid():
    own, other = scored(400, 4), scored(400, 4, seed=1, shift=0.5)
    fit = jp.calibrate(own)
    with pytest.warns(jp.DataWarning, match="aren't the best ones for these responses"):
        jp.confidence_bands(fit, theta=THETA, responses=other)
    assert "from the likelihood" in jp.report(fit.bank, own).html
    page = jp.report(fit.bank, other)
    assert "from the likelihood" not in page.html and "the ellipsoid's" in " ".join(page.notes)
    with pytest.raises(jp.InputError, match="come from the ellipsoid"):
        jp.confidence_band(fit, "q1", THETA, responses=own).lines()
