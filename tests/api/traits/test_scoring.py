import dataclasses
import io

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize

import jaxpsy as jp
from tests import brute_force
from tests import brute_force_traits as brute

SD = np.array([1.0, 1.2, 0.8])
CORRELATION = np.array([[1, 0.6, -0.3], [0.6, 1, -0.4], [-0.3, -0.4, 1]])
POPULATION = jp.Population([0.2, -0.3, 0.0], cov=CORRELATION * SD * SD[:, None])
BANK = brute.random_bank(["3PL", "3PL", "3PL", "GRM"], POPULATION)
ANSWERS = brute.simulate(BANK, 30, missing=0.1)[0]
ANSWERS[0, 0::3] = -1  # nothing on the first trait
ANSWERS[1] = -1
MEAN, COV, _ = brute.on_grid(BANK, ANSWERS)


def score(answers=ANSWERS, bank=BANK, method="EAP", **options):
    return jp.score(bank, answers, method, missing=-1, **options)


def error(scores):
    return max(abs(scores.theta - MEAN).max(), abs(scores.cov - COV).max())


@pytest.fixture(scope="module")
def scores():
    return score()


def test_auto_takes_propagation_and_is_near_brute_force(scores):
    assert scores.integration == "ep"
    assert "Integration  ep" in repr(scores)
    assert error(scores) < 1e-3


def test_auto_takes_the_grid_for_close_traits():
    close = dataclasses.replace(BANK, population=brute.equicorrelated(3, 0.8))
    found = score(bank=close)
    assert found.integration == "grid"
    assert found.theta == pytest.approx(brute.on_grid(close, ANSWERS)[0], abs=1e-4)


@pytest.mark.parametrize(
    ("rule", "few", "many"), [("gauss-hermite", 7, 27), ("importance", 7, 32), ("adaptive", 3, 11)]
)
def test_rules_converge_as_their_nodes_grow(rule, few, many):
    rough, fine = (score(integration=rule, nodes=nodes) for nodes in (few, many))
    assert fine.integration == rule
    assert error(fine) < min(1e-3, error(rough) / 10)


def test_a_proposal_moves_the_nodes_but_not_the_limit():
    proposal = jp.Population([0.5, 0, -0.2], sd=0.7)
    assert error(score(integration="importance", nodes=32, proposal=proposal)) < 1e-4
    assert error(score(integration="importance", nodes=32, proposal=jp.Population(sd=5))) > 0.05


def test_random_rules_are_seeded_and_know_their_error():
    sizes = {}
    for rule in ("monte-carlo", "sobol"):
        found = score(integration=rule, seed=1)
        sizes[rule] = np.sqrt(np.mean((found.theta - MEAN) ** 2))
        assert 0.5 < sizes[rule] / np.sqrt(np.mean(found.sampling_error**2)) < 2
        assert np.array_equal(found.theta, score(integration=rule, seed=1).theta)
        assert not np.array_equal(found.theta, score(integration=rule, seed=2).theta)
    assert sizes["sobol"] < sizes["monte-carlo"] / 2 < 0.01
    with pytest.warns(jp.ConvergenceWarning, match="sampling error"):
        score(integration="monte-carlo", nodes=64)


def test_people_with_no_answers_on_a_trait_or_at_all(scores):
    slopes = np.linalg.solve(POPULATION.cov[1:, 1:], POPULATION.cov[1:, 0])
    regressed = POPULATION.mean[0] + slopes @ (scores.theta[0, 1:] - POPULATION.mean[1:])
    assert scores.theta[0, 0] == pytest.approx(regressed, abs=1e-4)
    assert list(scores.status[:2]) == ["ok", "no_answers"]
    assert np.array_equal(scores.cov[1], POPULATION.cov)


def test_a_score_owes_nothing_to_the_others_and_a_new_size_compiles_nothing(scores, compilations):
    assert score(ANSWERS[5:6]).theta == pytest.approx(scores.theta[5:6], abs=1e-12)
    assert not compilations


@pytest.mark.parametrize("method", ["EAP", "MAP"])
def test_independent_traits_score_as_single_ones(method):
    together = score(method=method, population=jp.Population(POPULATION.mean, sd=SD))
    for k, trait in enumerate(BANK.traits):
        alone = score(ANSWERS[:, k::3], BANK.select(trait=trait), method)
        assert together.theta[:, k] == pytest.approx(alone.theta, abs=2e-5)
        assert together.se[:, k] == pytest.approx(alone.se, abs=5e-5)


def test_map_is_the_joint_mode_with_the_observed_information():
    found, precision = score(method="MAP"), np.linalg.inv(POPULATION.cov)

    def loss(theta):
        offset = theta - POPULATION.mean
        loglik = np.sum(brute.trait_logliks(BANK, ANSWERS[2:3], theta[None]))
        return offset @ precision @ offset / 2 - loglik

    mode = minimize(loss, MEAN[2]).x
    bends = [(loss(mode + h) - 2 * loss(mode) + loss(mode - h)) / 1e-6 for h in 1e-3 * np.eye(3)]
    assert found.theta[2] == pytest.approx(mode, abs=1e-4)
    assert np.linalg.inv(found.cov[2]).diagonal() == pytest.approx(bends, rel=1e-4)
    assert found.integration is None


def test_composites_and_reliability(scores):
    weights = np.array([0.5, 0.0, -2.0])
    total = scores.composite({"t0": 0.5, "t2": -2})
    assert total.theta == pytest.approx(MEAN @ weights, abs=2e-3)
    assert total.se == pytest.approx(np.sqrt(COV @ weights @ weights), abs=2e-3)
    assert list(total.to_frame()) == ["theta", "se", "status"]
    spread, noise = np.delete(MEAN, 1, 0)[:, 2].var(ddof=1), np.delete(COV, 1, 0)[:, 2, 2].mean()
    assert scores.reliability["t2"] == pytest.approx(spread / (spread + noise), abs=1e-3)
    for bad, message in [({"t9": 1}, "no trait 't9'"), ([1, 2], "a finite weight for each")]:
        with pytest.raises(jp.InputError, match=message):
            scores.composite(bad)


def test_plausible_values_have_the_posteriors_shape():
    perfect = np.tile(np.array([1] * 9 + [3] * 3, np.int8), (2000, 1))
    found = score(perfect, seed=3)
    draws = found.plausible_values(4)
    assert np.array_equal(draws[:7], score(perfect[:7]).plausible_values(4, seed=3))
    assert not np.array_equal(draws[:7], score(perfect[:7]).plausible_values(4))
    draws = draws.reshape(-1, 3)
    assert draws.mean(axis=0) == pytest.approx(found.theta[0], abs=0.03)
    assert np.cov(draws.T) == pytest.approx(found.cov[0], abs=0.03)

    steep = jp.Bank([jp.Item(f"q{k}", "2PL", {"a": 3, "b": 0}) for k in range(4)])
    values = jp.score(steep, np.ones((2000, 4), int)).plausible_values(4).ravel()
    theta = np.linspace(-6, 6, 2001)
    density = np.exp(brute_force.log_likelihood(steep, [[1] * 4], theta)[0] - theta**2 / 2)
    quantiles = np.interp([0.02, 0.5, 0.98], density.cumsum() / density.sum(), theta)
    # A normal of the same mean and variance is 0.2 out at the ends.
    assert np.quantile(values, [0.02, 0.5, 0.98]) == pytest.approx(quantiles, abs=0.08)


def test_twenty_traits_match_importance_sampling():
    bank = brute.random_bank(["3PL"] * 10, brute.equicorrelated(20, 0.6))
    answers = brute.simulate(bank, 5)[0]
    found = score(answers, bank)
    mean, sd = brute.importance_sampling(bank, answers, found.theta, found.cov, 2**17)
    assert found.theta == pytest.approx(mean, abs=0.01)
    assert found.se == pytest.approx(sd, abs=0.01)
    for rule in ("gauss-hermite", "importance", "grid"):
        with pytest.raises(jp.InputError, match=r'21\^20 = 2.78e\+26 nodes.*integration="ep"'):
            score(answers, bank, integration=rule, nodes=21)


def test_bfi_scores_are_mirts(data, reference):
    mirt = reference("bfi_three_traits")
    items = pd.DataFrame(mirt["items"]).assign(model="GRM", codes="1 2 3 4 5 6")
    bank = jp.read_bank(items, D=1, population=jp.Population(cov=mirt["correlation"]))
    found = jp.score(bank, pd.read_csv(data / "bfi.csv", nrows=40)[list(bank.names)])
    assert found.theta == pytest.approx(np.array(mirt["first_40_eap"]["theta"]), abs=0.001)
    assert found.se == pytest.approx(np.array(mirt["first_40_eap"]["se"]), abs=0.001)


def test_the_kernel_exports_for_any_number_of_rows_in_float32():
    theta, _ = jp.export_scorer(BANK, platforms=["cpu"]).call(ANSWERS)
    assert np.asarray(theta) == pytest.approx(MEAN, abs=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"population": brute.equicorrelated(3, -0.6)}, "isn't positive definite"),
        ({"integration": "gauss-hermit"}, "Did you mean 'gauss-hermite'"),
        ({"integration": "ep", "nodes": 3}, "nodes must be from 11"),
        ({"integration": "sobol", "nodes": 10**9}, "GB"),
        ({"seed": -1}, "seed must be"),
        ({"proposal": jp.Population()}, "needs integration"),
        ({"integration": "importance", "proposal": POPULATION}, "can't be correlated"),
        ({"method": "WLE"}, r"bank.select\(trait"),
        ({"method": "MAP", "integration": "sobol"}, "need no integral"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(jp.InputError, match=message):
        score(**options)


def test_command_line_adds_the_columns_asked_for(cli, tmp_path, scores):
    BANK.save(tmp_path / "bank.json")
    frame = pd.DataFrame(ANSWERS, columns=BANK.names).where(ANSWERS >= 0)
    frame.rename_axis("id").to_csv(tmp_path / "answers.csv")
    flags = "--composite", "t0=1,t1=1", "--covariances", "--plausible-values", 4, "--seed", 5
    run = cli("score", tmp_path / "bank.json", tmp_path / "answers.csv", *flags)
    table = pd.read_csv(io.StringIO(run.out))
    assert list(table)[:7] == ["id", *(f"{x}_t{k}" for x in ("theta", "se") for k in range(3))]
    assert table["composite"].to_numpy() == pytest.approx(MEAN[:, :2].sum(axis=1), abs=2e-3)
    assert table["cov_t0_t2"].to_numpy() == pytest.approx(COV[:, 0, 2], abs=1e-3)
    draws = scores.plausible_values(4, seed=5)
    assert table["pv2_t1"].to_numpy() == pytest.approx(draws[:, 1, 1], abs=1e-4)


def test_plot_has_a_row_a_trait(scores):
    assert [label.get_text() for label in scores.plot().get_yticklabels()] == list(BANK.traits)
