import dataclasses

import numpy as np
import pytest
from matplotlib import pyplot
from scipy.special import expit
from scipy.stats import norm

import jaxpsy as jp
from jaxpsy.api.bank.observed import Observed, Sample
from jaxpsy.api.notes import Notes
from tests.banded_banks import BOLD, DOLLAR, MIXED, simulated

RESPONSES = simulated(MIXED, 2000)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_observed_proportions_are_posterior_counts():
    responses, weights = RESPONSES.astype(float), np.arange(2000) % 3
    responses.iloc[::4, 1] = np.nan
    theta = np.arange(-6, 6, 0.02) + 0.01
    joint = np.tile(norm.pdf(theta) * 0.02, (2000, 1))
    for item in MIXED:
        a, *b = item.parameters.values()
        above = expit(item.D * a * (theta - np.array(b)[:, None]))
        shares = -np.diff(above, axis=0, prepend=1, append=0)
        for code, share in zip(item.codes, shares, strict=True):
            joint[responses[item.name] == code] *= share
    groups = (joint / joint.sum(axis=1, keepdims=True)).reshape(2000, -1, 25).sum(axis=2)
    people, right = (
        (weights * c) @ groups for c in (responses[DOLLAR] >= 0, responses[DOLLAR] == 1)
    )

    observed = Observed(
        Sample.read(MIXED, responses, Notes(), id=None, missing=None, weights=weights)
    )
    seen, kept = observed.proportions(MIXED[DOLLAR]), people >= 5
    assert observed.loglik == pytest.approx(weights @ np.log(joint.sum(axis=1)))
    np.testing.assert_allclose(seen.shares[:, 1], (right / people)[kept], atol=0.002)
    np.testing.assert_allclose(seen.people, people[kept], rtol=0.1)


def test_an_item_with_its_bands_and_proportions():
    _, given = pyplot.subplots()
    ax = MIXED.plot(DOLLAR, responses=RESPONSES, pointwise=True, level=0.9, ax=given)
    ax.figure.canvas.draw()
    assert ax is given
    assert legend(ax) == ["90% simultaneous band", "90% pointwise band", "Observed"]
    band, (shading, points) = jp.confidence_band(MIXED, DOLLAR, level=0.9), ax.collections
    np.testing.assert_allclose(ax.lines[0].get_ydata(), expit(1.6 * (band.theta - 0.5)))
    assert set(shading.get_paths()[0].vertices[:, 1]) == {*band.lower, *band.upper}
    theta, shares = points.get_offsets().T
    np.testing.assert_allclose(shares, expit(1.6 * (theta - 0.5)), atol=0.03)


def test_category_curves_are_named_by_their_codes():
    bare = jp.Bank(MIXED.items)
    assert legend(bare.plot("graded", responses=RESPONSES)) == ["1", "2", "3", "Observed"]
    assert legend(MIXED.plot("graded", kind="boundaries")) == ["2", "3", "95% simultaneous band"]
    theta, top = bare.plot("graded", kind="boundaries").lines[1].get_data()
    np.testing.assert_allclose(top, expit(1.8 * (theta - 0.7)))


def test_information_error_and_the_test_curve():
    curves, ax = MIXED.test_curves(), MIXED.plot()
    np.testing.assert_allclose(ax.lines[0].get_ydata(), curves["information"])
    np.testing.assert_allclose(ax.figure.axes[1].lines[0].get_ydata(), curves["se"])
    np.testing.assert_allclose(MIXED.plot(kind="score").lines[0].get_ydata(), curves["score"])


def test_the_map_orders_items_and_keeps_far_ones_in_view():
    ax = MIXED.plot(kind="map", responses=RESPONSES)
    ax.figure.canvas.draw()
    names = [label.get_text() for label in ax.get_xticklabels()]
    assert names == [BOLD, "graded", "reversed", r"\$a_{\$"]
    assert ax.lines[1].get_ydata().tolist() == [-0.4, -0.8, 0.7, 0.1, 0.5]
    far = jp.Bank((jp.Item("far", "2PL", {"a": 0.1, "b": 40}),)).plot(kind="map").lines[-1]
    assert (far.get_marker(), far.get_ydata().tolist()) == ("^", [4])


def test_n_line_plots():
    band = jp.confidence_band(MIXED, DOLLAR)
    assert len(band.lines().plot().collections[0].get_segments()) == 85
    assert legend(band.plot(lines=5)) == ["95% simultaneous band", "5 random curves"]
    assert "half the width" in legend(band.lines(half=True).plot())[0]


def test_bad_options():
    two = jp.Bank((MIXED[BOLD], dataclasses.replace(MIXED[DOLLAR], dimension="verbal")))
    assert two.plot(kind="map", trait="verbal").get_ylabel() == "verbal (θ)"
    for bank, options, message in [
        (two, {}, "Choose a test with trait="),
        (two, {"item": BOLD, "band": True}, "no covariance"),
        (MIXED, {"item": BOLD, "kind": "map"}, "Unknown kind"),
        (MIXED, {"responses": RESPONSES}, "only on an item's curves"),
    ]:
        with pytest.raises(jp.InputError, match=message):
            bank.plot(**options)
