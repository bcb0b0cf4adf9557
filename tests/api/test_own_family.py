"""A family that is defined outside the package gets all that the built-in ones have."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import logsumexp, ndtr

import jaxpsy as jp
from jaxpsy.core import irt
from jaxpsy.core.irt.items.family import FAMILIES


class Ogive(irt.Family):
    log_concave = True

    def parameters(self, categories):
        return irt.Parameter("a", "slope"), irt.Parameter("b", "location")

    def log_probabilities(self, values, theta, categories):
        z = values[0] * (theta - values[1])
        return jax.scipy.stats.norm.logcdf(jnp.stack([-z, z]))

    def start_values(self, shares, slopes):
        return np.column_stack([slopes / 1.7, np.zeros(len(slopes))])


@pytest.fixture(scope="module")
def calibrated():
    irt.register(Ogive("ogive"))
    rng, a, b = np.random.default_rng(0), np.linspace(0.5, 1.2, 6), np.linspace(-1, 1, 6)
    answers = (rng.normal(size=(2000, 6)) < a * (rng.normal(size=(2000, 1)) - b)).astype(int)
    yield jp.calibrate(answers, "ogive"), answers, a
    del FAMILIES["ogive"]


def log_joint(bank, answers, theta):
    a, b = bank.to_frame()[["a", "b"]].to_numpy().T
    right = ndtr(a * (theta[:, None] - b))
    each = np.log(np.where(answers[:, None], right, 1 - right)).sum(axis=2)
    return each - theta**2 / 2 - logsumexp(-(theta**2) / 2)


def test_it_calibrates_and_scores_as_brute_force_does(calibrated):
    (fit, answers, slopes), theta = calibrated, np.linspace(-6, 6, 241)
    joint = log_joint(fit.bank, answers, theta)
    assert fit.converged
    assert fit.loglik == pytest.approx(logsumexp(joint, axis=1).sum(), abs=1e-3)
    assert (abs(fit.to_frame()["a"] - slopes) < 3 * fit.to_frame()["se_a"]).all()
    posterior = np.exp(joint - logsumexp(joint, axis=1, keepdims=True))
    np.testing.assert_allclose(jp.score(fit.bank, answers).theta, posterior @ theta, atol=1e-5)


@pytest.mark.parametrize("name", ["bank.json", "bank.csv"])
def test_it_is_saved_and_read_by_its_name(calibrated, tmp_path, name):
    bank = calibrated[0].bank
    bank.save(tmp_path / name)
    for found, item in zip(jp.read_bank(tmp_path / name), bank, strict=True):
        assert (found.model, found.parameters) == ("ogive", pytest.approx(item.parameters))


def test_it_links_and_is_drawn(calibrated):
    bank = calibrated[0].bank
    moved = [
        jp.Item(i.name, "ogive", {"a": i.parameters["a"] / 1.2, "b": 1.2 * i.parameters["b"] + 0.3})
        for i in bank
    ]
    link = jp.link(bank, jp.Bank(moved))
    assert pytest.approx((1.2, 0.3), abs=1e-4) == (link.A, link.B)
    assert link.bank["item2"].parameters == pytest.approx(moved[1].parameters, abs=1e-3)
    theta, curve = bank.plot("item1").lines[0].get_data()
    a, b = bank["item1"].parameters.values()
    np.testing.assert_allclose(curve, ndtr(a * (theta - b)), atol=1e-6)
