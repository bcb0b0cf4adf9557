"""Bifactor, testlet and cross-loading models."""

import dataclasses
from functools import cache

import numpy as np
import pandas as pd
import pytest

import jaxpsy as jp
from tests.brute_force_slopes import posterior

NAMES = [f"q{k}" for k in range(8)]
PASSAGES = {"p": NAMES[:3], "r": NAMES[3:7]}
CROSSED = {"x": NAMES[:5], "y": NAMES[3:]}
OPTIONS = {"bifactor": PASSAGES, "testlets": PASSAGES, "dimensions": CROSSED}


def truth():
    weights = [{"general": 1, "p": 1}] * 3 + [{"general": 1, "r": 1}] * 4 + [{}]
    items = [
        jp.Item(
            f"q{k}", "2PL", {"a": 1.1 + k / 15, "b": k % 3 - 1}, dimension="general", loadings=own
        )
        for k, own in enumerate(weights)
    ]
    return jp.Bank(items, jp.Population([0, 0, 0], sd=[1, 0.9, 0.7]))


@cache
def answers():
    return jp.simulate(truth(), 3000)


@cache
def fitted(option):
    return jp.calibrate(answers(), D=1.7, **{option: OPTIONS[option]})


@pytest.mark.parametrize(
    ("option", "parameters"), [("bifactor", 23), ("testlets", 18), ("dimensions", 19)]
)
def test_likelihood_and_scores_agree_with_the_whole_grid(option, parameters):
    fit = fitted(option)
    assert fit.converged
    assert fit.n_parameters == parameters
    loglik, theta, sd = posterior(fit.bank, answers(), 25)
    assert fit.loglik == pytest.approx(loglik, abs=0.03)
    scores = jp.score(fit.bank, answers())
    np.testing.assert_allclose(scores.theta, theta, atol=0.003)
    np.testing.assert_allclose(scores.se, sd, atol=0.003)


def test_testlets_recover_their_variances():
    fit = fitted("testlets")
    for trait, variance in (("p", 0.81), ("r", 0.49)):
        found = fit.bank.population.sd[fit.bank.traits.index(trait)] ** 2
        assert abs(found - variance) < 2.5 * fit.population_se[f"variance_{trait}"] < 0.5


def test_a_loadings_error_matches_the_curvature_of_its_profile():
    fit = fitted("bifactor")
    value, se = fit.bank["q4"].loadings["r"], fit.bank["q4"].se["a_r"]
    falls = [
        fit.loglik - jp.calibrate(answers(), D=1.7, bifactor=PASSAGES, se=False, hold=hold).loglik
        for hold in ({"q4": {"a_r": value + step * se}} for step in (-0.5, 0.5))
    ]
    assert np.mean(falls) == pytest.approx(0.125, rel=0.03)


def test_bifactor_matches_r_mirt(data):
    """R mirt 1.41's bfactor gives these figures."""
    specific = {trait: [f"{trait}{k}" for k in range(1, 6)] for trait in "CEN"}
    items = [name for own in specific.values() for name in own]
    fit = jp.calibrate(data / "bfi.csv", "GRM", items=items, bifactor=specific, se=False)
    assert fit.loglik > -63546.970 - 0.5
    assert fit.n_parameters == 105
    assert np.abs(list(fit.bank["E2"].loadings.values())) == pytest.approx([1.396, 1.860], abs=0.02)


def test_omega_and_ecv_follow_from_the_implied_correlations():
    fit = fitted("bifactor")
    loadings = fit.loadings.to_numpy()
    slopes = 1.7 * np.array(list(fit.bank["q0"].loadings.values())) / 1.702
    np.testing.assert_allclose(loadings[0, :2], slopes / np.sqrt(1 + slopes @ slopes))
    common = loadings @ loadings.T
    whole = common + np.diag(1 - common.diagonal())
    assert fit.ecv == pytest.approx(loadings[:, 0] @ loadings[:, 0] / common.trace())
    for k, own in enumerate([slice(8), slice(3), slice(3, 7)]):
        total = whole[own, own].sum()
        assert fit.omega.omega.iloc[k] == pytest.approx(common[own, own].sum() / total)
        assert fit.omega.omega_hierarchical.iloc[k] == pytest.approx(
            loadings[own, k].sum() ** 2 / total
        )
    with pytest.raises(jp.InputError, match="need a general trait"):
        _ = fitted("dimensions").omega


def test_ignoring_the_passages_overstates_reliability():
    fit = fitted("testlets")
    explained = 1 - np.mean(posterior(fit.bank, answers(), 15)[2] ** 2, axis=0)[0]
    assert fit.reliability["general"] == pytest.approx(explained, abs=0.02)
    assert jp.calibrate(answers(), se=False).reliability > fit.reliability["general"] + 0.05


@pytest.mark.parametrize("option", OPTIONS)
@pytest.mark.parametrize("suffix", ["json", "csv"])
def test_a_saved_bank_scores_the_same(option, suffix, tmp_path):
    bank = fitted(option).bank
    bank.save(path := tmp_path / f"bank.{suffix}")
    read = jp.read_bank(path)
    assert read["q4"].se == pytest.approx(bank["q4"].se)
    assert read.attributes.columns.empty
    before, after = (jp.score(one, answers()[:50]).theta for one in (bank, read))
    np.testing.assert_allclose(after, before, atol=1e-9)


def test_mirts_slopes_on_several_traits_become_loadings():
    table = pd.DataFrame({"item": ["q", "r"], "a1": [1.2, 1], "a2": [0.7, 0], "d": [0.5, 1]})
    several, one = jp.read_bank(table)
    assert (several.loadings, several.parameters) == ({"F1": 1.2, "F2": 0.7}, {"a": 1, "b": -0.5})
    assert (one.loadings, one.dimension) == ({}, "F1")


@pytest.mark.filterwarnings("ignore:The bank's codes start at 0")
def test_plausible_values_have_a_skewed_posteriors_shape():
    steep = [dataclasses.replace(item, parameters={"a": 3, "b": 0}) for item in truth()]
    bank, ones = jp.Bank(steep, truth().population), pd.DataFrame(1, range(3000), NAMES)
    draws = jp.score(bank, ones).plausible_values(1)[:, 0]
    theta = np.random.default_rng(0).normal(size=(60_000, 3)) * bank.population.sd
    exact = theta[(jp.simulate(bank, theta=theta) == 1).all(axis=1)]
    # The likelihood cuts this sum off from below, which no normal approximation shows.
    found, expected = (np.quantile(x[:, 0] + x[:, 2], [0.02, 0.5, 0.98]) for x in (draws, exact))
    np.testing.assert_allclose(found, expected, atol=0.12)


def test_a_variance_on_its_bound_is_flagged():
    with pytest.warns(jp.ConvergenceWarning, match="variance of none is on its bound"):
        fit = jp.calibrate(answers(), testlets={"none": ["q0", "q3"]})
    assert "variance_none" not in fit.population_se


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"testlets": {"p": ["q0"]}}, "'p' has 1 item.*at least two"),
        ({"bifactor": {"p": ["q0", "q1"]}}, "at least three"),
        ({"bifactor": {"p": NAMES}}, "general trait again"),
        ({"bifactor": {"p": NAMES[:4], "r": NAMES[3:]}}, "'q3' under p.*r"),
        ({"bifactor": PASSAGES, "model": "Rasch"}, "free slopes.*testlets="),
        ({"dimensions": {"x": NAMES, "y": NAMES[3:]}}, "doesn't identify"),
    ],
)
def test_bad_patterns_are_named(options, message):
    with pytest.raises(jp.InputError, match=message):
        jp.calibrate(answers(), **options)


@pytest.mark.parametrize(
    "job",
    [
        lambda bank: bank.information(),
        lambda bank: bank.sum_score_table(),
        lambda bank: bank.plot("q0"),
        lambda bank: jp.confidence_bands(bank),
        lambda bank: jp.confidence_bands(bank, known_abilities=100),
        lambda bank: jp.link(bank, bank),
        lambda bank: jp.score(bank, answers(), "MAP"),
    ],
)
def test_what_needs_one_slope_says_so(job):
    with pytest.raises(jp.InputError, match="needs items of one trait each, and q0"):
        job(fitted("bifactor").bank)


def test_a_review_gives_what_is_defined_and_says_what_is_not():
    fit = fitted("bifactor")
    page = jp.report(fit, answers())
    table, said = page.to_frame(), " ".join(page.notes)
    assert table["df"].tolist() == [7 - 2] * 8 and table["rmsd"].isna().all()
    assert "no curves" in said and "RMSD and MD aren't defined" in said
    people = jp.person_fit(fit, answers()).to_frame()
    assert people["lz"].notna().all() and people["lz_star"].isna().all()
