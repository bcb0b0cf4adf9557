import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxpsy.numerics.chunking import map_rows, sum_rows
from jaxpsy.numerics.logistic import log_logistic
from jaxpsy.numerics.peaks import highest_peak
from jaxpsy.numerics.roots import nearby_root, roots_on_host


def test_log_logistic_has_the_derivatives_of_log_sigmoid(x64):
    def orders(f):
        each = [f, jax.grad(f), jax.hessian(f)]
        return jax.jit(jax.vmap(lambda x: [g(x) for g in each]))(jnp.array([-800.0, -3, 0, 2, 800]))

    np.testing.assert_allclose(orders(log_logistic), orders(jax.nn.log_sigmoid), atol=1e-15)


def test_the_higher_of_two_peaks_wins_even_between_nodes(x64):
    nodes = np.linspace(-4, 4, 81)
    values = np.logaddexp(-20 * (nodes + 2) ** 2, 0.01 - 20 * (nodes - 1.55) ** 2)
    assert nodes[values.argmax()] == -2
    plateau = np.minimum(nodes, 0)
    peak = jax.jit(highest_peak, static_argnums=2)(np.stack([values, plateau]), nodes, 2)
    np.testing.assert_allclose([peak.location[0], peak.curvature[0]], [1.55, -40])
    assert list(peak.inside) == [True, False]


def test_a_root_is_found_where_plain_newton_diverges(x64):
    def root(centre):
        return nearby_root(lambda x: -jnp.arctan(x - centre**2), jnp.array(9.0), 100.0).params

    assert jax.jit(jax.value_and_grad(root))(2.0) == pytest.approx((4.0, 4.0))


@pytest.mark.parametrize("rows", [0, 1, 8, 29])
def test_chunks_cover_every_row_once_and_in_order(rows):
    values, seen = np.arange(rows, dtype=float), []
    np.testing.assert_array_equal(
        map_rows(np.square, [values], size=4, done=seen.append), values**2
    )
    assert sum(seen) == rows
    assert sum_rows(np.sum, [values], size=4) == values.sum()


def test_roots_on_the_host_bisect_where_newton_would_leap_away():
    centres = np.array([-7.0, 0.0, 4.0])

    def equation(x):
        return -np.arctan(x - centres), -1 / (1 + (x - centres) ** 2)

    roots = roots_on_host(equation, np.full(3, 9.0), (np.full(3, -10.0), np.full(3, 10.0)))
    np.testing.assert_allclose(roots, centres, atol=1e-12)
