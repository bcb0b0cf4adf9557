"""Scoring with a bank's groups or histogram, and with a prior that is far from the items."""

import dataclasses
import io

import numpy as np
import pandas as pd
import pytest
from scipy.special import softmax

import jaxpsy as jp
from jaxpsy.api.bank.groups import Groups
from jaxpsy.core.irt.shares import Weights
from tests import brute_force

pytestmark = pytest.mark.filterwarnings("error")

PLAIN = brute_force.random_bank(["2PL"] * 6)
HARDER = dataclasses.replace(PLAIN["item2"], parameters={"a": 0.7, "b": 1.5})
POPULATIONS = {"north": jp.Population(), 36: jp.Population(1.2, sd=1.5)}
GROUPED = dataclasses.replace(PLAIN, groups=Groups(POPULATIONS, {36: (HARDER,)}))
ANSWERS = brute_force.simulate(PLAIN, 60, missing=0.1)
LABELS = np.resize(["36", "north", "North "], 60)
FRAME = pd.DataFrame(np.where(ANSWERS < 0, np.nan, ANSWERS), columns=PLAIN.names)
FINE = np.linspace(-10, 12, 4401)


def log_mixture(theta):
    return np.logaddexp(-(((theta + 0.6) / 0.6) ** 2) / 2, -1.5 - (theta - 1.3) ** 2 / 2)


def shaped():
    nodes = np.linspace(-6, 7, 80)
    share = softmax(log_mixture(nodes))
    population = jp.Population(share @ nodes, cov=share @ (nodes - share @ nodes) ** 2)
    return jp.Bank(PLAIN.items, population, histogram=Weights(nodes, share))


def test_each_person_gets_their_groups_population_and_items():
    scores = jp.score(GROUPED, FRAME.assign(country=LABELS), groups="country")
    second = jp.Bank([HARDER if i.name == "item2" else i for i in PLAIN], POPULATIONS[36])
    expected = np.where(
        LABELS == "36", *(brute_force.eap(b, ANSWERS, FINE) for b in (second, PLAIN))
    )
    np.testing.assert_allclose([scores.theta, scores.se], expected, atol=1e-5)
    assert not scores.notes
    own = jp.score(second, FRAME).plausible_values(2)
    np.testing.assert_allclose(scores.plausible_values(2)[::3], own[::3], atol=1e-9)


def test_labels_may_be_an_array_or_a_series_in_another_order():
    expected = jp.score(GROUPED, FRAME.assign(g=LABELS), groups="g").theta
    for labels in (list(LABELS), pd.Series(LABELS)[::-1]):
        np.testing.assert_array_equal(jp.score(GROUPED, FRAME, groups=labels).theta, expected)


@pytest.mark.parametrize(
    ("bank", "groups", "message"),
    [
        (GROUPED, np.where(FRAME.index == 7, "nort", LABELS), "row 8.*no group.*mean 'north'"),
        (GROUPED, np.where(FRAME.index == 9, None, LABELS), "row 10: the group is missing"),
        (GROUPED, LABELS[1:], "59 labels"),
        (GROUPED, "country", "no such column"),
        (PLAIN, LABELS, "needs a bank with groups"),
    ],
)
def test_bad_groups_are_named(bank, groups, message):
    with pytest.raises(jp.InputError, match=message):
        jp.score(bank, FRAME, groups=groups)


@pytest.mark.parametrize(
    "job", [lambda b: jp.score(b, FRAME), lambda b: jp.simulate(b, 5), jp.Bank.sum_score_table]
)
def test_the_reference_group_never_stands_for_everyone_silently(job):
    with pytest.warns(jp.DataWarning, match="population and items of north stood for everyone"):
        job(GROUPED)


def test_a_population_that_is_given_replaces_each_groups_and_keeps_their_items():
    prior = jp.Population(0.5, sd=2)
    scores = jp.score(GROUPED, FRAME, groups=LABELS, population=prior)
    expected = jp.score(GROUPED.for_group(36), FRAME, population=prior)
    np.testing.assert_allclose(scores.theta[::3], expected.theta[::3])
    assert "replaces that of each" in scores.notes[0]
    with pytest.warns(jp.DataWarning, match="replaces the bank's histogram"):
        assert jp.read_bank(shaped(), population=prior).histogram is None


def test_groups_items_follow_the_lowest_code():
    assert jp.read_bank(GROUPED, lowest_code=1).for_group(36)["item2"].codes == (1, 2)


def test_the_command_scores_by_group(cli, tmp_path):
    GROUPED.save(bank := tmp_path / "bank.json")
    FRAME.assign(country=LABELS).to_csv(answers := tmp_path / "answers.csv", index=False)
    found = pd.read_csv(io.StringIO(cli("score", bank, answers, "--groups", "country").out))
    np.testing.assert_allclose(found.theta, jp.score(GROUPED, FRAME, groups=LABELS).theta)
    table = pd.read_csv(io.StringIO(cli("score", bank, "--sum-scores", "--group", 36).out))
    pd.testing.assert_frame_equal(table, GROUPED.for_group(36).sum_score_table())
    assert "stood for everyone" in cli("score", bank, "--sum-scores").err
    assert "replaces that of each" in cli("score", bank, answers, "--mean", 1).err


def test_a_histogram_is_the_prior_of_scores_and_draws():
    bank = shaped()
    logs = brute_force.log_likelihood(bank, ANSWERS, FINE) + log_mixture(FINE)
    posterior = softmax(logs, axis=1)
    scores = jp.score(bank, FRAME)
    np.testing.assert_allclose(scores.theta, posterior @ FINE, atol=1e-4)
    np.testing.assert_allclose(scores.se**2, posterior @ FINE**2 - scores.theta**2, atol=1e-4)
    np.testing.assert_allclose(jp.score(bank, FRAME, "MAP").theta, FINE[logs.argmax(1)], atol=4e-3)
    draws = scores.plausible_values(100)
    levels = np.take_along_axis(posterior.cumsum(axis=1), np.searchsorted(FINE, draws), axis=1)
    assert abs(np.sort(levels.ravel()) - np.linspace(0, 1, levels.size)).max() < 0.02
    theta, _ = jp.export_scorer(bank, platforms=["cpu"]).call(ANSWERS)
    np.testing.assert_allclose(theta, scores.theta, atol=1e-4)


def test_a_histogram_is_the_population_of_sum_scores_and_simulations():
    bank, patterns = shaped(), (np.arange(64)[:, None] >> np.arange(6)) & 1
    joint = np.exp(brute_force.log_likelihood(bank, patterns, FINE)) @ softmax(log_mixture(FINE))
    expected = np.bincount(patterns.sum(axis=1), joint)
    np.testing.assert_allclose(bank.sum_score_table().proportion, expected, atol=1e-5)
    drawn = jp.simulate(bank, 40_000).sum(axis=1)
    np.testing.assert_allclose(np.bincount(drawn) / len(drawn), expected, atol=0.006)


@pytest.mark.filterwarnings("ignore::jaxpsy.DataWarning")
def test_linking_moves_groups_and_histograms_along():
    moved = [
        dataclasses.replace(
            i, parameters={"a": i.parameters["a"] / 2, "b": 2 * i.parameters["b"] + 1}
        )
        for i in PLAIN
    ]
    old = jp.Bank(moved, jp.Population(1, sd=2))
    for bank, groups in ((GROUPED, LABELS), (shaped(), None)):
        link = jp.link(bank, old, "mean-sigma")
        before, after = (jp.score(one, FRAME, groups=groups).theta for one in (bank, link.bank))
        np.testing.assert_allclose(after, 2 * before + 1, atol=1e-4)
        assert "The new bank has" in link.notes[0]


def on_scale(mean, sd):
    return [
        dataclasses.replace(
            i, parameters={"a": i.parameters["a"] / sd, "b": sd * i.parameters["b"] + mean}
        )
        for i in PLAIN
    ]


@pytest.mark.parametrize(
    ("items", "prior", "message"),
    [
        ((50, 10), (0, 1), "sd away"),
        ((500, 100), (0, 1), "sd away"),
        ((0, 1), (50, 10), "sd away"),
        ((0, 100), (0, 1), "next to nothing"),
    ],
)
def test_a_prior_on_another_scale_than_the_items_is_warned_of(items, prior, message):
    bank = jp.Bank(on_scale(*items), jp.Population(prior[0], sd=prior[1]))
    with pytest.warns(jp.DataWarning, match=message):
        jp.score(bank, FRAME)
    with pytest.warns(jp.DataWarning, match=message):
        bank.sum_score_table()
    assert not jp.score(bank, FRAME, population=jp.Population(items[0], sd=items[1])).notes


def test_a_merely_hard_test_is_not():
    assert not jp.score(jp.Bank(on_scale(3, 1)), FRAME).notes
