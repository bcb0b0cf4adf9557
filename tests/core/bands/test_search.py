import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.bands import brute_force, seeded_items
from jaxpsy.core import bands, irt
from jaxpsy.core.bands.item_curves import ItemCurve

THETA = np.array([-30, -4.0, -2, 0, 1, 3, 30])
CURVE = ItemCurve(irt.ThreePL.family, np.array([0, 1], np.float32))
ESTIMATES, COVS = seeded_items(200)


def weighted_limits(estimate, root, theta):
    found = bands.envelope(CURVE, estimate, root @ root.T, theta)
    return jnp.sum(found.upper - 2 * found.lower), found


evaluate = jax.jit(jax.vmap(jax.value_and_grad(weighted_limits, (0, 1, 2), has_aux=True)))


def test_limits_are_global_and_their_gradients_match_finite_differences(x64):
    at = ESTIMATES[::2], np.linalg.cholesky(COVS[::2]), np.tile(THETA[1:-1], (100, 1))
    (_, found), slopes = evaluate(*at)
    dense = np.array(
        [brute_force(*item, THETA[1:-1]) for item in zip(at[0], COVS[::2], strict=True)]
    )
    inside = (np.clip([found.lower, found.upper], 0, 1).swapaxes(0, 1) - dense) * [[1], [-1]]
    assert inside.min() > -1e-4 and inside.max() < 1e-6

    steps = [1e-7 * x * np.random.default_rng(0).normal(size=x.shape) for x in at]
    above, below = (
        evaluate(*(x + sign * step for x, step in zip(at, steps, strict=True)))[0][0]
        for sign in (1, -1)
    )
    pairs = zip(slopes, steps, strict=True)
    predicted = sum((slope * step).reshape(100, -1).sum(axis=1) for slope, step in pairs)
    np.testing.assert_allclose(predicted[30:], (above - below)[30:] / 2, rtol=1e-4, atol=1e-13)


def test_float32_gradients_are_finite_at_c_0_and_far_out():
    root = np.linalg.cholesky(COVS[150])
    roots = np.array([root, root * [[1], [1], [0]], 0 * root])
    (_, found), slopes = evaluate(np.tile([3.0, 1, 0], (3, 1)), roots, np.tile(THETA, (3, 1)))
    assert found.upper.dtype == np.float32 and all(np.isfinite(x).all() for x in slopes)
    dense = brute_force(np.array([3.0, 1, 0]), COVS[150], THETA)
    np.testing.assert_allclose(np.clip([found.lower[0], found.upper[0]], 0, 1), dense, atol=2e-5)
