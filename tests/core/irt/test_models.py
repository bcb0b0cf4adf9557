import itertools
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxpsy.core import irt
from tests import brute_force

BANK = brute_force.random_bank(["GRM", "2PL", "GPCM", "3PL", "2PL"], D=1.7)
THETA = np.linspace(-5, 5, 11)


def test_probabilities_follow_the_textbook_in_column_order(x64):
    found = irt.probabilities(BANK.to_arrays(), THETA)
    for k, item in enumerate(BANK):
        expected = brute_force.category_probabilities(item, THETA)
        np.testing.assert_allclose(found[:, k, : item.categories], expected, rtol=1e-10)
        assert not found[:, k, item.categories :].any()


def test_information_and_expected_scores_match_differences_of_the_curves(x64):
    items, step = BANK.to_arrays(), 1e-5
    for k, item in enumerate(BANK):
        below, at, above = (
            brute_force.category_probabilities(item, THETA + h) for h in (-step, 0, step)
        )
        fisher = (((above - below) / (2 * step)) ** 2 / at).sum(1)
        np.testing.assert_allclose(irt.information(items, THETA)[:, k], fisher, atol=1e-8)
        np.testing.assert_allclose(
            irt.expected_scores(items, THETA)[:, k], at @ np.arange(item.categories)
        )


def test_sum_score_probabilities_add_up_every_pattern(x64):
    patterns = np.array(list(itertools.product(*(range(item.categories) for item in BANK))))
    likelihood = np.exp(brute_force.log_likelihood(BANK, patterns, THETA))
    expected = [likelihood[patterns.sum(1) == score].sum(0) for score in range(10)]
    np.testing.assert_allclose(irt.sum_score_probabilities(BANK.to_arrays(), THETA).T, expected)


def test_simulated_answers_have_the_models_shares():
    answers = np.asarray(irt.simulate(jax.random.key(0), BANK.to_arrays(), np.full(20_000, 0.3)))
    assert answers.dtype == np.int8
    for item, column in zip(BANK, answers.T, strict=True):
        shares = np.bincount(column, minlength=item.categories) / len(column)
        np.testing.assert_allclose(
            shares, brute_force.category_probabilities(item, [0.3])[0], atol=0.012
        )


@pytest.mark.parametrize(
    "items",
    [
        irt.ThreePL(jnp.array([4.0, 1.0]), jnp.zeros(2), jnp.array([0.0, 0.2])),
        irt.FourPL(jnp.array([4.0, 1.0]), jnp.zeros(2), jnp.array([0.0, 0.2]), jnp.array([1, 0.9])),
        irt.Graded(jnp.array([4.0]), jnp.array([[-1.0, 1.0]])),
        irt.PartialCredit(jnp.array([4.0]), jnp.array([[1.0, -1.0]])),
    ],
)
def test_float32_values_and_gradients_stay_finite_far_out(items):
    def total(items, theta):
        return irt.log_probs(items, theta).sum() + irt.information(items, theta).sum()

    result = jax.jit(jax.value_and_grad(total, (0, 1)))(items, jnp.array([-30.0, 30.0]))
    assert all(
        leaf.dtype == np.float32 and np.isfinite(leaf).all() for leaf in jax.tree.leaves(result)
    )


def test_no_guessing_is_the_2pl_even_in_the_far_tail():
    theta = np.array([-30, -5, 0, 30], np.float32)
    np.testing.assert_allclose(
        irt.log_probs(irt.ThreePL([4.0], [0.5], 0.0), theta),
        irt.log_probs(irt.TwoPL([4.0], [0.5]), theta),
        rtol=1e-6,
        atol=1e-6,
    )


def test_a_custom_model_checks_its_start_values():
    with pytest.raises(ValueError, match="start value for 'c'"):
        irt.ItemModel("bad", lambda p, theta: theta, {"c": 0.0}, {"c": (0, 1)})


def test_the_core_imports_no_tables_or_pictures_and_changes_no_setting():
    code = (
        "import sys, jax, jaxpsy.core.irt;"
        "assert not {'pandas', 'matplotlib', 'pyarrow'} & set(sys.modules);"
        "assert not jax.config.jax_enable_x64"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
