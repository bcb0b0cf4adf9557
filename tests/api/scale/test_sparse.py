import tracemalloc

import jax
import numpy as np
import pandas as pd
import pytest

import jaxpsy as jp
from jaxpsy.api.calibration import standard_errors
from jaxpsy.api.notes import Notes
from jaxpsy.api.responses import responses_for_calibration, sparse
from jaxpsy.api.responses.sparse import SparseResponses
from jaxpsy.api.scale.passes import Passes
from jaxpsy.core.irt.nodes import survey
from jaxpsy.core.irt.people import People
from tests import brute_force

ITEMS = 40


@pytest.fixture(autouse=True)
def sparse_at_any_size(monkeypatch):
    monkeypatch.setattr(sparse, "FEWEST_ITEMS", 1)
    monkeypatch.setattr(sparse, "_MOST_DENSITY", 1)


def long_and_wide(bank, people, seen):
    """Each person saw up to `seen` items, and the second saw none."""
    rng, answers = np.random.default_rng(1), brute_force.simulate(bank, people)
    order = rng.random(answers.shape).argsort(axis=1)
    answers[order >= rng.integers(seen - 3, seen + 1, (people, 1))] = -1
    answers[1] = -1
    wide = pd.DataFrame(np.where(answers < 0, np.nan, answers), columns=bank.names)
    long = wide.reset_index(names="person").melt("person", var_name="item", value_name="response")
    return long[long["response"].notna() | (long["item"] == bank.names[0])], wide


@pytest.fixture(scope="module")
def mixed():
    bank = brute_force.random_bank(["2PL", "GPCM"] * (ITEMS // 2))
    return bank, *long_and_wide(bank, 2000, 8)


@pytest.fixture(scope="module")
def dense_fit(mixed):
    bank, _, wide = mixed
    return jp.calibrate(wide, {item.name: item.model for item in bank})


@pytest.mark.parametrize("method", ["EAP", "ML", "WLE"])
def test_scores_equal_those_of_the_wide_table(mixed, method):
    bank, long, wide = mixed
    few = long[long["person"] < 250]
    found, expected = jp.score(bank, few, method), jp.score(bank, wide[:250], method)
    assert isinstance(found._source.responses, SparseResponses)
    np.testing.assert_allclose(found.theta, expected.theta, atol=1e-6)
    np.testing.assert_allclose(found.se, expected.se, rtol=1e-6)
    np.testing.assert_array_equal(found.status, expected.status)
    assert found.status[1] == "no_answers"


def test_people_with_any_number_of_answers_keep_their_rows():
    bank, rng = brute_force.random_bank(["2PL"] * ITEMS), np.random.default_rng(0)
    answers = brute_force.simulate(bank, 200).astype(float)
    answers[:, 1:][rng.random((200, ITEMS - 1)) > rng.random((200, 1))] = np.nan
    wide = pd.DataFrame(answers, columns=bank.names)
    long = wide.reset_index(names="person").melt("person", var_name="item", value_name="response")
    np.testing.assert_allclose(
        jp.score(bank, long.dropna()).theta, jp.score(bank, wide).theta, atol=1e-5
    )


def test_block_errors_invert_the_diagonal_blocks_of_the_whole_information(
    mixed, dense_fit, monkeypatch
):
    bank, long, _ = mixed
    models = {item.name: item.model for item in bank}
    whole = jp.calibrate(long, models)
    np.testing.assert_allclose(whole.bank.parameter_cov, dense_fit.bank.parameter_cov, atol=1e-5)
    monkeypatch.setattr(standard_errors, "MOST_SPARSE_WORK", 0)
    fit = jp.calibrate(long, models)
    assert fit.loglik == pytest.approx(dense_fit.loglik, abs=1e-4)
    assert fit.n_people == 1999
    assert fit.bank.parameter_cov is None
    assert any("approximate" in note for note in fit.notes)
    cov = dense_fit.bank.parameter_cov
    information = pd.DataFrame(np.linalg.inv(cov), cov.index, cov.columns)
    for item in fit.bank:
        assert item.parameters == pytest.approx(dense_fit.bank[item.name].parameters, abs=1e-5)
        expected = np.sqrt(np.linalg.inv(information.loc[item.name][item.name]).diagonal())
        np.testing.assert_allclose(list(item.se.values()), expected, rtol=1e-4)


@pytest.mark.parametrize("model", ["1PL", "Rasch"])
def test_a_shared_parameter_gets_a_block_of_its_own(model, monkeypatch):
    long, _ = long_and_wide(brute_force.random_bank(["2PL"] * ITEMS), 2000, 8)
    weights = 1 + np.arange(2000) % 3
    whole = jp.calibrate(long, model, weights=weights)
    monkeypatch.setattr(standard_errors, "MOST_SPARSE_WORK", 0)
    fit = jp.calibrate(long, model, weights=weights)
    ratios = [
        item.se[name] / se
        for item, exact in zip(fit.bank, whole.bank, strict=True)
        for name, se in exact.se.items()
    ]
    ratios += [fit.population_se[name] / se for name, se in whole.population_se.items()]
    assert len(ratios) > ITEMS
    assert min(ratios) > 0.85
    assert max(ratios) < 1.05


def test_the_grid_follows_the_answers_given():
    bank = brute_force.random_bank(["2PL"] * 1000)
    with jax.enable_x64(True):
        every, few = (survey(*bank._tiled, bank.population, most) for most in (None, 16))
    assert few.spacing > 3 * every.spacing
    steepest = sorted(item.parameters["a"] for item in bank)[-16:]
    assert few.precision <= 1 + np.sum(np.square(steepest)) / 4


def test_memory_follows_the_answers():
    people, items = 100_000, 2000
    rng = np.random.default_rng(0)
    given = (rng.integers(0, items, (people, 1)) + np.arange(3)) % items
    long = pd.DataFrame(
        {
            "person": np.arange(people).repeat(3),
            "item": given.ravel(),
            "response": rng.integers(0, 2, 3 * people),
        }
    )
    tracemalloc.start()
    found = responses_for_calibration(long, known={}, binary=bool, notes=Notes())
    passes = Passes(People(found.values), [2] * items)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert passes.longest == 3
    assert peak < people * items / 5
