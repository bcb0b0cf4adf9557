import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.special import expit, softmax

from jaxpsy.core.latent import logp, param
from jaxpsy.core.latent.parameters import Parameters

pytestmark = pytest.mark.usefixtures("x64")
rng = np.random.default_rng(0)
ETA = rng.normal(size=12)
COV = np.array([[2.0, 0.6, -0.3], [0.6, 1.0, 0.2], [-0.3, 0.2, 0.5]])


@pytest.mark.parametrize("gap", [-1, -9, np.nan])
def test_answers_agree_with_scipy_and_skip_gaps(gap):
    given = np.arange(12) % 4 > 0
    counts = np.arange(12) % 3
    table = np.outer(ETA, [0, 1, 3])

    def with_gaps(y):
        return np.where(given, y, gap)

    pairs = [
        (
            logp.bernoulli(with_gaps(counts % 2), ETA),
            stats.bernoulli.logpmf(counts % 2, expit(ETA)),
        ),
        (logp.binomial(with_gaps(counts), 4, ETA), stats.binom.logpmf(counts, 4, expit(ETA))),
        (logp.poisson(with_gaps(counts), ETA), stats.poisson.logpmf(counts, np.exp(ETA))),
        (logp.categorical(with_gaps(counts), table), np.log(softmax(table, 1))[range(12), counts]),
    ]
    for ours, terms in pairs:
        assert ours == pytest.approx(terms[given].sum(), rel=1e-12)


@pytest.mark.parametrize("size", [3, 12])
def test_normal_keeps_negative_values_and_skips_nan(size):
    y = np.append(np.nan, -np.arange(1.0, size))
    expected = stats.norm.logpdf(y, ETA[:size], 2)[1:].sum()
    assert logp.normal(y, ETA[:size], 2) == pytest.approx(expected, rel=1e-12)
    assert np.isfinite(jax.grad(logp.normal, 1)(y, ETA[:size], 2)).all()


def test_normal_is_stable_in_float32_far_from_zero():
    y = np.float32(50 + ETA / 10)
    ours = logp.normal(y, np.float32(50), np.float32(0.1))
    assert ours.dtype == np.float32
    assert ours == pytest.approx(stats.norm.logpdf(y.astype(float), 50, 0.1).sum(), rel=1e-4)


def test_multinormal_is_the_density_of_what_is_given_under_vmap_and_grad():
    rows = np.array([[0.5, -1, 2], [0.5, np.nan, 2], [np.nan] * 3])
    ends = np.ix_([0, 2], [0, 2])
    expected = [
        stats.multivariate_normal.logpdf(rows[0], np.ones(3), COV),
        stats.multivariate_normal.logpdf([0.5, 2], np.ones(2), COV[ends]),
        0,
    ]
    each = jax.vmap(logp.multinormal, (0, None, None))
    np.testing.assert_allclose(each(rows, 1.0, COV), expected, rtol=1e-12)
    np.testing.assert_allclose(each(rows[[0, 0, 0]], 1.0, COV), expected[0], rtol=1e-12)
    slope = jax.grad(logp.multinormal, 1)(rows[1], np.ones(3), COV)
    np.testing.assert_allclose(slope[::2], np.linalg.solve(COV[ends], [-0.5, 1]))


def test_an_impossible_answer_is_nan_and_an_infinite_logit_is_not():
    assert np.isnan(logp.bernoulli(2, 0.0))
    assert np.isnan(logp.bernoulli(0.9, 0.0))
    assert np.isnan(logp.binomial(5, 4, 0.0))
    assert np.isnan(logp.poisson(1.5, 0.0))
    assert np.isnan(logp.categorical(3, np.zeros(3)))
    assert logp.categorical(1, np.array([0, 0, -np.inf])) == pytest.approx(np.log(0.5))
    assert logp.bernoulli(np.array([1, 0]), np.array([np.inf, 0])) == pytest.approx(np.log(0.5))


def test_people_and_nodes_meet_in_one_matrix_product():
    def table(y, nodes):
        return jax.vmap(lambda y: jax.vmap(lambda t: logp.bernoulli(y, t - ETA))(nodes))(y)

    text = jax.jit(table).lower(np.zeros((31, 12), int), np.zeros(17)).as_text()
    assert "31x17xf64" in text
    assert "31x17x" not in text.replace("31x17xf64", "")


def test_constraints_return_the_start_and_hold_anywhere():
    sd = np.sqrt(COV.diagonal())
    start = {
        "between": param.between([0.2, 2.5], 0, [1, 3]),
        "correlation": param.correlation(COV / sd / sd[:, None]),
        "covariance": param.covariance(np.stack([COV, 2 * COV])),
        "held": param.held([1.0, 2, 3], where=[True, False, True]),
        "ordered": param.ordered([[-1.0, 0, 2], [3, 4, 5]]),
        "positive": param.positive(2),
        "simplex": param.simplex([0.2, 0.3, 0.5]),
        "sum": param.sum_to_zero([1.0, 2, -3]),
    }
    parameters = Parameters(start, np)
    assert len(parameters.start) == 2 + 3 + 12 + 1 + 6 + 1 + 2 + 2
    at = jax.jit(parameters.at)
    for name, value in at(parameters.start).items():
        np.testing.assert_allclose(value, start[name].value, atol=1e-12)
    far = at(2 * rng.normal(size=len(parameters.start)))
    assert jnp.all((far["between"] > 0) & (far["between"] < np.array([1, 3])))
    assert np.linalg.eigvalsh(np.stack([far["correlation"], *far["covariance"]])).min() > 0
    np.testing.assert_array_equal(far["correlation"].diagonal(), 1)
    np.testing.assert_array_equal(far["held"][::2], [1, 3])
    assert np.diff(far["ordered"]).min() > 0
    assert [far["simplex"].sum(), far["sum"].sum()] == pytest.approx([1, 0])


def test_a_parameter_may_have_a_spare_axis_but_may_not_repeat_an_answer():
    assert logp.normal(0.5, 0, np.array([2.0])) == logp.normal(0.5, 0, 2.0)
    assert logp.bernoulli(np.ones(12), ETA[None]) == logp.bernoulli(np.ones(12), ETA)
    with pytest.raises(ValueError, match="y of the shape .. and logits of the shape .12,."):
        logp.bernoulli(1, ETA)
