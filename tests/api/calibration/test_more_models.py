"""The partial credit, rating scale, nominal and four-parameter models, from fit to report."""

import dataclasses
import itertools
from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import jaxpsy as jp
from jaxpsy.core import irt
from tests import brute_force

MODELS = ["PCM", "RSM", "NRM", "4PL"]
THETA = np.linspace(-4, 4, 9)


@cache
def fitted(model):
    bank = brute_force.random_bank([model] * (12 if model == "4PL" else 4), seed=1, slope=1.5)
    answers = brute_force.simulate(bank, 1500, missing=0.05)
    return jp.calibrate(answers, model, D=1.7, missing=-1), answers


@cache
def keyed():
    """Raw choices, of which the third is right."""
    bank = brute_force.random_bank(["NRM"] * 6, seed=2, slope=1.5)
    letters = tuple("DBAC")
    bank = jp.Bank([dataclasses.replace(item, codes=letters, key=("C",)) for item in bank])
    choices = jp.simulate(bank, 2000)
    return bank, jp.calibrate(choices, "NRM", answer_key="CCCCCC"), choices


@pytest.mark.parametrize(
    ("file", "model", "loglik", "parameters", "variance"),
    [
        ("timss", "PCM", -10807.6367, 16, 3.0981),
        ("bfi", "RSM", -22154.9276, 10, 0.7207),
        ("bfi", "NRM", -21834.4931, 50, 1),
    ],
)
def test_fits_match_r_mirt(data, file, model, loglik, parameters, variance):
    items = [f"N{k}" for k in range(1, 6)] if file == "bfi" else None
    fit = jp.calibrate(data / f"{file}.csv", model, items=items)
    assert fit.converged
    assert fit.loglik == pytest.approx(loglik, abs=0.01)
    assert fit.n_parameters == parameters
    assert fit.bank.population.cov[0, 0] == pytest.approx(variance, abs=0.002)


@pytest.mark.parametrize("model", MODELS)
def test_likelihood_curves_and_scores_follow_the_textbook(model):
    fit, answers = fitted(model)
    bank, fine = fit.bank, np.linspace(-8, 8, 3201)
    assert fit.converged
    assert fit.loglik == pytest.approx(brute_force.marginal_loglik(bank, answers), abs=1e-4)
    below, at, above = (
        brute_force.category_probabilities(bank.items[0], THETA + h) for h in (-1e-5, 0, 1e-5)
    )
    fisher = (((above - below) / 2e-5) ** 2 / at).sum(1)
    np.testing.assert_allclose(bank.information(THETA).iloc[:, 0], fisher, atol=1e-7)
    few = answers[:30]
    logliks = brute_force.log_likelihood(bank, few, fine)
    expected = {
        "EAP": brute_force.eap(bank, few, fine)[0],
        "MAP": fine[(logliks + brute_force.log_prior(bank, fine)).argmax(1)],
        "ML": fine[logliks.argmax(1)],
    }
    for method, theta in expected.items():
        inside = abs(theta) < 7
        found = jp.score(bank, few, method, missing=-1).theta
        np.testing.assert_allclose(np.asarray(found)[inside], theta[inside], atol=0.005)
    assert np.isfinite(jp.score(bank, few, "WLE", missing=-1).theta).all()


def test_a_rating_scales_errors_invert_the_plain_likelihoods_hessian():
    fit, answers = fitted("RSM")
    patterns = answers[:]
    steps = np.array([list(item.parameters.values())[1:] for item in fit.bank])
    np.testing.assert_allclose(np.diff(steps), np.diff(steps)[[0] * 4], atol=1e-9)

    def loglik(x):
        items = [
            dataclasses.replace(item, parameters={"a": 1, "b1": b, "b2": b + x[4], "b3": b + x[5]})
            for item, b in zip(fit.bank, x[:4], strict=True)
        ]
        return brute_force.marginal_loglik(jp.Bank(items, jp.Population(sd=x[6])), patterns)

    at = np.array([*steps[:, 0], *(steps[0, 1:] - steps[0, 0]), fit.bank.population.sd[0]])
    h, hessian = 1e-3 * np.eye(7), np.zeros((7, 7))
    for i, j in itertools.combinations_with_replacement(range(7), 2):
        rise = loglik(at + h[i] + h[j]) - loglik(at + h[i] - h[j])
        fall = loglik(at - h[i] + h[j]) - loglik(at - h[i] - h[j])
        hessian[i, j] = hessian[j, i] = (rise - fall) / 4e-6
    cov, se = np.linalg.inv(-hessian), fit.bank["item1"].se
    assert se["b1"] == pytest.approx(cov[0, 0] ** 0.5, rel=1e-3)
    assert se["b3"] == pytest.approx(cov[np.ix_([0, 5], [0, 5])].sum() ** 0.5, rel=1e-3)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("suffix", ["json", "csv"])
def test_a_saved_bank_scores_the_same(model, suffix, tmp_path):
    fit, answers = fitted(model)
    fit.bank.save(path := tmp_path / f"bank.{suffix}")
    read = jp.read_bank(path)
    assert [item.model for item in read] == [model] * len(read)
    assert read.items[0].se == pytest.approx(fit.bank.items[0].se)
    before, after = (jp.score(bank, answers[:50], missing=-1).theta for bank in (fit.bank, read))
    np.testing.assert_allclose(after, before, atol=1e-9)


@pytest.mark.parametrize("model", ["RSM", "4PL"])
def test_bands_hold_the_curve(model):
    bank = fitted(model)[0].bank
    band = jp.confidence_bands(bank, ["item1"], theta=THETA)["item1"]
    np.testing.assert_allclose(band.curve, bank.expected_scores(THETA)["item1"], atol=1e-9)
    assert (band.lower < band.curve).all()
    assert (band.curve < band.upper).all()


def test_linking_undoes_a_change_of_scale():
    parts = [brute_force.random_bank([model], seed=k).items[0] for k, model in enumerate(MODELS)]
    nominal = dataclasses.replace(parts[2], key=("3",))
    items = [dataclasses.replace(item, name=f"q{k}") for k, item in enumerate([*parts, nominal])]

    def moved(item):
        own = item.parameters
        new = {
            k: v / 1.3 if k[0] == "a" else 1.3 * v + 0.4 if k[0] == "b" else v
            for k, v in own.items()
        }
        new |= {k: v - 0.4 * new["a" + k[1:]] for k, v in own.items() if k[0] == "d"}
        model = "GPCM" if item.model in ("PCM", "RSM") else item.model
        return dataclasses.replace(item, model=model, parameters=new)

    old = jp.Bank([moved(item) for item in items])
    link = jp.link(jp.Bank(items), old)
    assert pytest.approx((1.3, 0.4), abs=1e-5) == (link.A, link.B)
    for linked, item in zip(link.bank, old, strict=True):
        assert linked.parameters == pytest.approx(item.parameters, abs=1e-4)


def test_raw_choices_recover_each_options_curve():
    truth, fit, choices = keyed()
    assert fit.bank.items[0].codes == tuple("ABCD")
    for name in truth.names:
        found, expected = (bank.probabilities(name, [-1, 0, 1]) for bank in (fit.bank, truth))
        np.testing.assert_allclose(found[list("DBAC")], expected, atol=0.06)
    unkeyed = jp.calibrate(choices, "NRM", se=False)
    assert unkeyed.loglik == pytest.approx(fit.loglik, abs=1e-3)


def test_a_key_sets_the_expected_and_sum_scores(x64, tmp_path):
    _, fit, choices = keyed()
    bank = fit.bank
    right = np.column_stack([bank.probabilities(name, THETA)["C"] for name in bank.names])
    np.testing.assert_allclose(bank.expected_scores(THETA), right)
    np.testing.assert_allclose(irt.expected_scores(bank.to_arrays(), THETA), right)
    np.testing.assert_allclose(
        irt.sum_score_probabilities(bank.to_arrays(), THETA) @ np.arange(7), right.sum(1)
    )
    band = jp.confidence_bands(bank, ["item1"], theta=THETA)["item1"]
    np.testing.assert_allclose(band.curve, right[:, 0], atol=1e-9)
    observed = (choices == "C").sum(axis=1).value_counts(normalize=True).sort_index()
    np.testing.assert_allclose(bank.sum_score_table().proportion, observed, atol=0.02)
    bank.save(tmp_path / "bank.csv")
    np.testing.assert_allclose(
        jp.score(tmp_path / "bank.csv", choices[:20]).theta, jp.score(bank, choices[:20]).theta
    )
    drawn = bank.plot("item1", kind="score", theta=THETA, band=False, responses=choices)
    np.testing.assert_allclose(drawn.lines[0].get_ydata(), right[:, 0])
    plt.close("all")


def test_what_needs_an_order_says_so():
    _, fit, choices = keyed()
    with pytest.raises(jp.InputError, match="need categories in an order"):
        fit.bank.plot("item1", kind="boundaries", band=False)
    with pytest.raises(jp.InputError, match="Moments need"):
        jp.link(fit.bank, fit.bank, "mean-sigma")
    with pytest.raises(jp.InputError, match="key of 'item2' is E"):
        jp.calibrate(choices, "NRM", answer_key="CECCCC")


def test_a_rating_scale_needs_one_set_of_categories():
    answers = pd.DataFrame(fitted("RSM")[1]).add_prefix("q")
    answers["q2"] = answers.q2.clip(upper=2)
    with pytest.raises(jp.InputError, match=r"same categories.*q2 \(0, 1, 2\).*codes="):
        jp.calibrate(answers, "RSM", missing=-1)
    fit = jp.calibrate(answers, "RSM", missing=-1, codes=[0, 1, 2, 3])
    assert fit.bank["q2"].codes == (0, 1, 2, 3)
    assert fit.loglik == pytest.approx(brute_force.marginal_loglik(fit.bank, answers), abs=1e-4)


@pytest.mark.parametrize(
    ("columns", "model", "parameters"),
    [
        ({"model": "PCM", "b1": -1, "b2": 1}, "PCM", {"a": 1, "b1": -1, "b2": 1}),
        ({"model": "PCM", "a": 2, "b1": -1, "b2": 1}, "GPCM", {"a": 2, "b1": -1, "b2": 1}),
        ({"a1": 2, "d": 1, "g": 0.2, "u": 0.9}, "4PL", {"a": 2, "b": -0.5, "c": 0.2, "u": 0.9}),
        (
            {"a1": 2, "ak0": 0, "ak1": 1.3, "ak2": 2, "d0": 0, "d1": 1, "d2": -3},
            "NRM",
            {"a1": 2.6, "d1": 1, "a2": 4, "d2": -3},
        ),
    ],
)
def test_other_programs_rows(columns, model, parameters):
    (item,) = jp.read_bank(pd.DataFrame([{"item": "q", **columns}]), D=1)
    assert (item.model, item.parameters) == (model, parameters)
