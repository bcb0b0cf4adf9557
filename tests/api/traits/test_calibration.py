import dataclasses
import itertools

import numpy as np
import pandas as pd
import pytest

import jaxpsy as jp
from tests import brute_force_traits as brute

TRUTH = brute.random_bank(["2PL"] * 4, brute.equicorrelated(2, 0.55), slope=1.5)
DIMENSIONS = brute.dimensions(TRUTH)
ANSWERS = brute.simulate(TRUTH, 800, missing=0.05)[0]
PATTERNS, COUNTS = np.unique(ANSWERS, axis=0, return_counts=True)


def calibrate(answers=ANSWERS, model="2PL", bank=TRUTH, **options):
    options = {"dimensions": brute.dimensions(bank), **options}
    return jp.calibrate(pd.DataFrame(answers, columns=bank.names), model, missing=-1, **options)


def loglik_of(bank):
    return COUNTS @ brute.on_grid(bank, PATTERNS, 33)[2]


@pytest.fixture(scope="module")
def fit():
    return calibrate()


def test_the_fit_is_the_brute_force_maximum_with_its_curvature(fit):
    def loglik(vector):
        values = ({"a": a, "b": b} for a, b in vector[:-1].reshape(-1, 2))
        items = [dataclasses.replace(i, parameters=v) for i, v in zip(TRUTH, values, strict=True)]
        return loglik_of(jp.Bank(items, brute.equicorrelated(2, vector[-1])))

    found = np.append(fit.to_frame()[["a", "b"]], fit.correlation.loc["t0", "t1"])
    steps, top = 1e-4 * np.eye(len(found)), loglik(found)
    ahead = np.array([loglik(found + step) for step in steps])
    hessian = np.zeros_like(steps)
    for j, k in itertools.combinations_with_replacement(range(len(found)), 2):
        second = loglik(found + steps[j] + steps[k]) - ahead[j] - ahead[k] + top
        hessian[j, k] = hessian[k, j] = second / 1e-8
    cov = np.linalg.inv(-hessian)
    gradient = (ahead - top) / 1e-4 - hessian.diagonal() * 1e-4 / 2

    assert (fit.converged, fit.integration, fit.approximate) == (True, "grid", ("se",))
    assert fit.loglik == pytest.approx(top, abs=1e-3)
    assert abs(cov @ gradient).max() < 1e-4
    assert fit.n_parameters == 17
    se = np.append(fit.to_frame()[["se_a", "se_b"]], fit.correlation_se.loc["t0", "t1"])
    assert se == pytest.approx(np.sqrt(cov.diagonal()), rel=0.02)
    scale = np.outer(se[:-1], se[:-1])
    assert fit.bank.parameter_cov.to_numpy() / scale == pytest.approx(
        cov[:-1, :-1] / scale, abs=0.03
    )


def test_propagation_agrees_with_the_grid_and_says_that_it_approximates(fit):
    other = calibrate(integration="ep")
    assert other.approximate == ("loglik", "se")
    assert "Log-likelihood (approximate)" in repr(other)
    assert other.loglik == pytest.approx(loglik_of(other.bank), abs=0.05)
    assert other.loglik == pytest.approx(fit.loglik, abs=0.05)
    assert other.correlation.to_numpy() == pytest.approx(fit.correlation.to_numpy(), abs=0.005)


def test_weights_count_as_frequencies(fit):
    weighted = calibrate(PATTERNS, weights=COUNTS)
    assert weighted.loglik == pytest.approx(fit.loglik, abs=1e-6)
    assert weighted.correlation_se.to_numpy() == pytest.approx(fit.correlation_se.to_numpy(), 1e-4)


def test_traits_that_are_one_are_reported():
    same = dataclasses.replace(TRUTH, population=brute.equicorrelated(2, 0.99999))
    with pytest.warns(jp.ConvergenceWarning, match="can hardly tell t0, t1"):
        found = calibrate(brute.simulate(same, 800, seed=2)[0], se=False, max_iterations=300)
    assert 0.99 < found.correlation.loc["t0", "t1"] < 0.999
    assert found.converged


def test_held_and_rasch_items_free_their_traits_scale():
    first = dataclasses.replace(TRUTH.select(trait="t0"), population=jp.Population(0.3, sd=1.1))
    found = calibrate(model="Rasch", fixed=first)
    assert set(found.population_se) == {"mean_t0", "variance_t0", "variance_t1"}
    assert found.bank["item1"].parameters == TRUTH["item1"].parameters
    assert (found.bank["item2"].parameters["a"], found.bank.population.mean[1]) == (1, 0)
    mean, cov = found.bank.population.mean, found.bank.population.cov
    assert found.loglik == pytest.approx(loglik_of(found.bank), abs=1e-2)
    for shift, *change in np.vstack([np.eye(4), -np.eye(4)]) * 0.01:
        moved = cov + np.array(change)[[[0, 1], [1, 2]]]
        population = jp.Population(mean + np.array([shift, 0]), cov=moved)
        assert loglik_of(jp.Bank(found.bank.items, population)) < loglik_of(found.bank)


def test_ten_traits_recover_their_correlations():
    bank = brute.random_bank(["3PL"] * 10, brute.equicorrelated(10, 0.6))
    answers, theta = brute.simulate(bank, 2000)
    found = calibrate(answers, "3PL", bank, se=False, tolerance=1e-3)
    errors = (found.correlation.to_numpy() - np.corrcoef(theta.T))[np.tril_indices(10, -1)]
    assert (found.converged, found.integration) == (True, "ep")
    assert abs(errors.mean()) < 0.02
    assert errors.std() < 0.04


def test_bfi_three_traits_are_mirts(data, reference):
    mirt = reference("bfi_three_traits")
    dimensions = {trait: [f"{trait}{k}" for k in range(1, 6)] for trait in "ACE"}
    found = jp.calibrate(
        data / "bfi.csv", "GRM", items=mirt["items"]["item"], dimensions=dimensions, se=False
    )
    assert found.to_frame()["a"].to_numpy() == pytest.approx(mirt["items"]["a"], abs=0.01)
    assert found.correlation.to_numpy() == pytest.approx(np.array(mirt["correlation"]), abs=0.003)
    assert mirt["loglik"] < found.loglik < mirt["loglik"] + 0.1


@pytest.mark.parametrize(
    ("dimensions", "message"),
    [
        ({"t0": DIMENSIONS["t0"], "t1": DIMENSIONS["t1"][1:]}, "have no trait: item2"),
        ({**DIMENSIONS, "t2": ["item1"]}, "'t2' has 1 item"),
        ({**DIMENSIONS, "t2": ["iten1"]}, "Did you mean 'item1'"),
        ({**DIMENSIONS, "t2": []}, "needs a name and items"),
        ({"t0": range(7), "t1": [7]}, "'t1' has 1 item"),
        ({"item1": "t0"}, "needs a list of items"),
        (["t0", "t1"], "must be a dict"),
    ],
)
def test_bad_dimensions(dimensions, message):
    with pytest.raises(jp.InputError, match=message):
        calibrate(dimensions=dimensions)


def test_a_grid_too_large_is_refused():
    bank = brute.random_bank(["2PL"] * 2, brute.equicorrelated(8, 0.3))
    with pytest.raises(jp.InputError, match=r"32\^8 = 1,099,511,627,776 nodes.*--integration ep"):
        calibrate(brute.simulate(bank, 50)[0], bank=bank, integration="grid")


def test_command_line_takes_a_list_or_a_file(cli, tmp_path, fit):
    answers, saved = tmp_path / "answers.csv", tmp_path / "bank.json"
    pd.DataFrame(ANSWERS, columns=TRUTH.names).where(ANSWERS >= 0).to_csv(answers, index=False)
    TRUTH.to_frame()[["item", "dimension"]].to_csv(tmp_path / "traits.csv", index=False)
    listed = ";".join(f"{trait}={','.join(items)}" for trait, items in DIMENSIONS.items())
    for flag in (listed, tmp_path / "traits.csv"):
        run = cli("calibrate", answers, "--dimensions", flag, "-o", saved)
        assert "standard errors are approximate" in run.err
        assert jp.read_bank(saved).population.cov == pytest.approx(fit.correlation.to_numpy())
    run = cli("calibrate", answers, "--dimensions", "t0=item1,t1=item2")
    assert run.code == 2
    assert "Can't read --dimensions" in run.err


def test_plot_shows_the_correlations(fit):
    assert f"{fit.correlation.loc['t0', 't1']:.2f}" in [t.get_text() for t in fit.plot().texts]
