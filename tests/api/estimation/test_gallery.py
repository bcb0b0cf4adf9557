"""The gallery's own code recovers what it simulates."""

import numpy as np
import pytest

import jaxpsy as jp
from benchmarks import gallery


@pytest.mark.parametrize("title", gallery.WITH_INTERVALS)
def test_a_model_recovers_its_truth_within_its_errors(title):
    names = gallery.run(title)
    errors = gallery.standardised_errors(names)
    assert names["fit"].converged
    assert not names["fit"].notes
    assert abs(errors).max() < 3.5
    assert names["fit"].se.max() < 0.3


def test_the_network_learns_the_items():
    names = gallery.run("Item parameters from a network")
    items = names["bank"].to_frame()
    assert names["fit"].converged
    assert np.sqrt(np.mean((items["b"] - names["true_b"]) ** 2)) < 0.08
    assert np.sqrt(np.mean((items["a"] - names["true_a"]) ** 2)) < 0.08


def test_the_sampler_agrees_with_the_maximum():
    pytest.importorskip("numpyro")
    names = gallery.run("An LLTM", "The same function in NumPyro")
    start = {"beta": np.zeros(3), "sd": jp.param.positive(1.0)}
    fit = jp.estimate(names["lltm"], start, names["y"])
    draws = np.column_stack([names["draws"]["beta"], names["draws"]["sd"]])
    np.testing.assert_allclose((draws.mean(axis=0) - fit.coef) / fit.se, 0, atol=0.35)
    np.testing.assert_allclose(draws.std(axis=0), fit.se, rtol=0.2)
