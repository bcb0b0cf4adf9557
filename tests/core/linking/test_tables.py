"""One link's tables give what the plain objectives give, with the same derivatives."""

from functools import partial

import numpy as np
import pytest

import jaxpsy as jp
from jaxpsy.api.bank.items import parameter_values, to_arrays
from jaxpsy.api.linking.delta_method import form_of
from jaxpsy.core import linking
from jaxpsy.core.irt import expected_scores as expected
from jaxpsy.core.irt import probabilities
from jaxpsy.core.linking import one_equating
from jaxpsy.core.linking.drift import drift
from jaxpsy.core.linking.equating import Mixture
from jaxpsy.core.linking.moment_methods import by_spread
from jaxpsy.core.linking.one_equating import observed_scores, true_scores
from jaxpsy.core.linking.one_link import WeightedAnchors, by_curves, by_moments
from jaxpsy.numerics import even_grid, gauss_hermite
from tests import linking_forms as forms
from tests.brute_force import random_bank

pytestmark = pytest.mark.usefixtures("x64")

OLD = random_bank(["3PL", "GRM", "3PL", "3PL"], seed=5).items
NEW = forms.on_new_scale(jp.Bank(OLD), 1.3, 0.4, noise=0.15).items
WEIGHTS = np.array([1, 0.5, 2, 0])
RULES = gauss_hermite(15), even_grid(11, 3)
CONSTANTS = np.array([1.2, 0.3])


def differences(plain, *more):
    """`plain(new, old, *more)`, and its central differences in each argument."""
    given = [parameter_values(NEW), parameter_values(OLD), *more]
    cuts, x = np.cumsum([len(own) for own in given])[:-1], np.concatenate(given)

    def at(x):
        new, old, *rest = np.split(x, cuts)
        return np.array(plain(to_arrays(NEW, new), to_arrays(OLD, old), *rest))

    slopes = [(at(x + step) - at(x - step)) / 2e-6 for step in 1e-6 * np.eye(len(x))]
    return at(x), np.split(np.transpose(slopes), cuts, axis=1)


def assert_same(found, moves, expected):
    np.testing.assert_allclose(found, expected[0], atol=1e-9)
    for ours, theirs in zip(moves, expected[1], strict=False):
        np.testing.assert_allclose(ours, theirs, atol=1e-6)


@pytest.mark.parametrize(
    ("plain", "by_item", "symmetric", "equal_slopes"),
    [(linking.stocking_lord, False, False, True), (linking.haebara, True, True, False)],
)
def test_curve_methods(plain, by_item, symmetric, equal_slopes):
    plain = partial(
        plain,
        population=RULES[0],
        new_population=RULES[1],
        weights=WEIGHTS,
        symmetric=symmetric,
        equal_slopes=equal_slopes,
    )
    anchors = WeightedAnchors(form_of(NEW), form_of(OLD), WEIGHTS)
    found, moves = by_curves(anchors, RULES[: 1 + symmetric], by_item, equal_slopes, True)
    assert found.converged
    assert found.loss == pytest.approx(float(plain(to_arrays(NEW), to_arrays(OLD)).loss))
    assert_same(found[:2], moves, differences(lambda *both: plain(*both)[:2]))


@pytest.mark.parametrize("model", ["2PL", "3PL"])
def test_the_shortcut_for_logistic_curves_keeps_both_tails(model):
    items, theta = random_bank([model]).items, np.array([-60, -1, 0.5, 60])
    plain = np.asarray(probabilities(to_arrays(items), theta))[:, 0].T
    np.testing.assert_allclose(form_of(items).shares(theta)[0], plain, rtol=1e-12)


def test_moments():
    found, moves = by_moments(WeightedAnchors(form_of(NEW), form_of(OLD), WEIGHTS), by_spread, True)
    expected = differences(lambda *both: linking.mean_sigma(*both, weights=WEIGHTS)[:2])
    assert_same(found[:2], moves, expected)


def test_true_scores():
    found, moves = true_scores(form_of(NEW), form_of(OLD), *CONSTANTS, True)

    def plain(new, old, constants):
        return linking.equate_true_scores(new, old, *constants).equated

    assert_same(found.equated, moves, differences(plain, CONSTANTS))


def test_observed_scores(monkeypatch):
    # Several blocks of sums and chunks of nodes, as a long test has.
    monkeypatch.setattr(one_equating, "_SUMS_IN_A_BLOCK", 1)
    monkeypatch.setattr(one_equating, "_NODES_IN_A_CHUNK", 64)
    groups = Mixture.of(even_grid(41), even_grid(41), 0.3)

    def plain(new, old, constants):
        return linking.equate_observed_scores(new, old, *constants, nodes=41, new_share=0.3)

    found, moves = observed_scores(form_of(NEW), form_of(OLD), *CONSTANTS, groups, True)
    assert_same(found, moves, differences(plain, CONSTANTS))


def test_drift():
    def gaps_and_tilts(new, old, constants):
        theta, weights = RULES[0]
        gaps = expected(new, (theta - constants[1]) / constants[0]) - expected(old, theta)
        return (np.array([weights, weights * theta]) @ np.array(gaps) / [1, 3, 1, 1]).T.ravel()

    found, moves = drift(form_of(NEW), form_of(OLD), *CONSTANTS, RULES[0], True)
    assert_same(np.transpose(found[:2]).ravel(), moves, differences(gaps_and_tilts, CONSTANTS))
