"""Unlike links, equatings and bands share their compiled code."""

import numpy as np
import pytest

import jaxpsy as jp
from tests import linking_forms as forms
from tests.brute_force import random_bank

pytestmark = pytest.mark.filterwarnings("ignore::jaxpsy.DataWarning")


def link_in_every_way(models, categories=None, **options):
    truth = random_bank(models, seed=len(models))
    if categories:
        steps = {f"b{k}": k / 2 - 1.5 for k in range(1, categories)}
        truth = jp.Bank([*truth, jp.Item("long", "GRM", {"a": 1.2, **steps})])
    old = forms.with_covariance(truth, 0)
    new = forms.with_covariance(forms.on_new_scale(truth, 1.2, 0.3, noise=0.03), 1)
    link = jp.link(new, old, **options)
    assert abs(link.A - 1.2) < 0.15
    assert np.isfinite(link.compare().se_B).all()
    assert np.isfinite(link.diagnostics.p).all()
    assert link.bank.parameter_cov is not None
    for method in ("true-score", "observed-score"):
        assert np.isfinite(link.equate(method).se).all()


def test_unlike_links_compile_nothing(new_shapes, compilations):
    link_in_every_way(["2PL", "3PL", "GRM", "GPCM"])
    new_shapes.clear()
    compilations.clear()
    link_in_every_way(["2PL"] * 7, symmetric=True)
    link_in_every_way(["3PL"] * 45, nodes=81, purify=True)
    link_in_every_way(["GRM", "2PL"] * 3, 7, points=np.linspace(-3, 3, 13))
    link_in_every_way(["GPCM", "3PL"] * 5, 3, method="haebara")
    assert (new_shapes, compilations) == ([], [])


def band_in_every_way(models, kind, theta):
    bank = forms.with_covariance(random_bank(models, seed=len(models)), 0)
    for options in ({}, {"known_abilities": 100 * len(models)}):
        for band in jp.confidence_bands(bank, theta=theta, kind=kind, **options):
            assert (band.lower <= band.upper).all()
    assert all(len(jp.confidence_band(bank, name).lines(3)) == 3 for name in bank.names[:2])
    assert len(bank.test_curves(theta)) == len(theta)


def test_unlike_bands_compile_nothing(new_shapes, compilations):
    band_in_every_way(["2PL", "GRM", "3PL"], "score", [0, 1])
    new_shapes.clear()
    compilations.clear()
    band_in_every_way(["3PL"] * 40, "categories", np.linspace(-3, 3, 200))
    band_in_every_way(["GRM", "3PL", "GRM"], "boundaries", [-1, 0, 1])
    assert (new_shapes, compilations) == ([], [])
