import jax
import jax.numpy as jnp
import numpy as np

from jaxpsy.numerics.resident import Resident, scanned


def test_a_total_over_resident_chunks_is_the_plain_sum(x64):
    rows = np.random.default_rng(0).normal(size=(70, 3))
    chunks = Resident(np.split(rows, 14))
    scaled_sum = jax.jit(lambda chunk, scale: scale * chunk.sum(axis=0))
    np.testing.assert_allclose(chunks.total(scaled_sum, 2.0), 2 * rows.sum(axis=0), rtol=1e-12)
    in_order = np.concatenate(list(chunks.each(jax.jit(jnp.negative))))
    np.testing.assert_array_equal(in_order, -rows)


def test_scanning_gives_every_row_and_its_gradient_once(x64):
    rows = jnp.arange(1.0, 12.0)
    np.testing.assert_allclose(scanned(jnp.log, rows, 4), np.log(rows))
    gradient = jax.grad(lambda rows: scanned(jnp.log, rows, 4).sum())(rows)
    np.testing.assert_allclose(gradient, 1 / rows)
