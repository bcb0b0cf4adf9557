import numpy as np
import pytest
from scipy.stats import multivariate_normal

from jaxpsy.core.factors.correlations import latent_correlations
from jaxpsy.core.factors.rotation import rotate

PATTERN = np.kron(np.eye(3), [[0.8], [0.7], [0.6]]) * [1, 0.9, 0.8]
CORRELATION = np.array([[1, 0.4, 0.2], [0.4, 1, -0.3], [0.2, -0.3, 1]])
TURN = np.linalg.qr(np.random.default_rng(5).normal(size=(3, 3)))[0]


@pytest.mark.parametrize(("name", "atol"), [("oblimin", 1e-6), ("target", 1e-6), ("geomin", 0.02)])
def test_oblique_rotations_recover_a_simple_structure(x64, name, atol):
    unrotated = PATTERN @ np.linalg.cholesky(CORRELATION) @ TURN
    wanted = np.where(PATTERN > 0, np.nan, 0) if name == "target" else None
    found = rotate(unrotated, name, 10, 0, wanted)
    assert found.converged
    np.testing.assert_allclose(unrotated @ found.matrix, PATTERN, atol=atol)
    np.testing.assert_allclose(found.correlation, CORRELATION, atol=2 * atol)


def test_varimax_finds_the_best_of_all_angles(x64):
    loadings, angles = np.random.default_rng(0).normal(size=(7, 2)), np.linspace(0, 2, 20_001)
    turns = np.array([[np.cos(angles), np.sin(angles)], [-np.sin(angles), np.cos(angles)]]).T
    best = np.var((loadings @ turns) ** 2, axis=1).sum(axis=1).max()
    found = rotate(loadings, "varimax", 3, 0)
    assert np.var((loadings @ found.matrix) ** 2, axis=0).sum() == pytest.approx(best, abs=1e-6)
    np.testing.assert_allclose(found.correlation, np.eye(2), atol=1e-12)


@pytest.mark.parametrize("rho", [-0.6, 0.2, 0.8])
def test_latent_correlations_undo_the_cutting_of_a_bivariate_normal(rho):
    normal = multivariate_normal(cov=[[1, rho], [rho, 1]], seed=0)
    edges = np.meshgrid([-9, 0.8, 9], [-9, -1, 0.2, 1.5, 9], indexing="ij")
    table = np.diff(np.diff(normal.cdf(np.stack(edges, axis=-1)), axis=0), axis=1)
    cells = np.tile(np.argwhere(table > -1), (2, 1))
    found = latent_correlations(cells, np.tile(table.ravel(), 2))
    assert found[0, 1] == pytest.approx(rho, abs=1e-3)
