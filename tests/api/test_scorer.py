"""A bank's scorer as a pytree, and the functions for pipelines beside `jp`'s own."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxpsy as jp
from jaxpsy.core import irt
from jaxpsy.core.irt.shares import Weights
from jaxpsy.numerics import Status
from tests import brute_force

pytestmark = pytest.mark.filterwarnings("ignore::jaxpsy.DataWarning")

LSAT7 = jp.datasets.lsat7().to_numpy(np.int8)
MIXED = brute_force.random_bank(["GRM", "2PL"] * 3)
GROUPED = jp.read_bank(Path(__file__).parents[1] / "samples" / "bank_v2_groups.json")
THETA = np.linspace(-5, 5, 41)
SHARES = np.exp(-(THETA**2) / 2 + np.tanh(THETA))


def binary(traits, population):
    """Items of these traits. Where an item has several, they have loadings."""
    items = [
        jp.Item(
            f"q{k}",
            "2PL",
            {"a": 1 + k / 10, "b": k / 4 - 1},
            D=1.2,
            dimension=names[0],
            loadings=dict(zip(names, (1.0, 0.6), strict=True)) if len(names) > 1 else {},
        )
        for k, names in enumerate(traits)
    ]
    return jp.Bank(items, population)


def correlated(traits):
    return jp.Population(np.full(traits, 0.2), cov=0.4 + 0.6 * np.eye(traits))


BANKS = {
    "mixed": MIXED,
    "histogram": replace(MIXED, histogram=Weights(THETA, SHARES / SHARES.sum())),
    "two traits": binary("aaaabbbb", correlated(2)),
    "four traits": binary("aabbccdd", correlated(4)),
    "several slopes": binary(["a", "a", "ab", "ab", "b", "b"], correlated(2)),
    "bifactor": binary(["ga"] * 3 + ["gb"] * 3, jp.Population(np.zeros(3))),
}


def answers_to(bank):
    categories = np.array([item.categories for item in bank])
    answers = np.random.default_rng(0).integers(-1, categories, (12, len(bank))).astype(np.int8)
    answers[0], answers[1] = -1, categories - 1
    return answers


@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("histogram", "EAP"),
        ("mixed", "ML"),
        ("two traits", "MAP"),
        ("four traits", "EAP"),
        ("several slopes", "EAP"),
    ],
)
def test_it_scores_as_score_does_and_its_gradients_match_finite_differences(x64, name, method):
    bank, answers = BANKS[name], answers_to(BANKS[name])
    scorer, expected = bank.scorer(method), jp.score(bank, answers, method, missing=-1)

    @jax.jit
    @partial(jax.value_and_grad, has_aux=True)
    def total(scorer):
        scores = scorer(answers)
        return jnp.nansum(scores.theta), scores

    (_, scores), gradient = total(scorer)
    np.testing.assert_allclose(scores, [expected.theta, expected.se], atol=1e-6)
    change = 1e-4 * np.random.default_rng(1).normal(size=len(scorer.labels))
    up, down = (total(jax.tree.map(lambda x, k=k: x + k * change, scorer))[0][0] for k in (1, -1))
    assert float(gradient.parameters @ change) == pytest.approx(float(up - down) / 2, rel=0.01)


def test_the_jacobian_for_parameter_error_is_autodiff_s_of_the_scorer(x64):
    bank, answers = BANKS["bifactor"], answers_to(BANKS["bifactor"])
    scorer = bank.scorer()
    whole = jax.jit(jax.jacfwd(lambda scorer: scorer(answers).theta))(scorer).parameters
    quick = jax.jit(lambda one: one.jacobian(jnp.asarray(scorer.parameters), jnp.asarray(answers)))
    np.testing.assert_allclose(quick(scorer.of_group(None)), whole, atol=1e-12)


@pytest.mark.parametrize("name", ["histogram", "several slopes"])
def test_parameter_error_adds_the_spread_that_moving_the_parameters_gives(x64, name):
    bank, answers = BANKS[name], answers_to(BANKS[name])
    scorer = bank.scorer()
    change = 0.1 * np.random.default_rng(1).normal(size=len(scorer.labels))
    labels = pd.MultiIndex.from_tuples(scorer.labels, names=["item", "parameter"])
    uncertain = replace(bank, parameter_cov=pd.DataFrame(np.outer(change, change), labels, labels))
    plain, wider = (
        jp.score(uncertain, answers, missing=-1, parameter_error=flag).se for flag in (False, True)
    )
    moved = dict(zip(scorer.labels, 1e-3 * change, strict=True))

    def scores(sign):
        def shifted(item, values, label):
            return {key: x + sign * moved[item.name, label(key)] for key, x in values.items()}

        items = [
            replace(
                item,
                parameters=shifted(item, item.parameters, str),
                loadings=shifted(item, item.loadings, "a_{}".format),
            )
            for item in bank
        ]
        return jp.score(replace(bank, items=items), answers, missing=-1).theta

    slope = (scores(1) - scores(-1)) / 2e-3
    assert abs(slope).max() > 0.02
    np.testing.assert_allclose(wider**2 - plain**2, slope**2, atol=1e-5)


def test_groups_have_their_own_prior_and_items():
    answers, names = answers_to(GROUPED), list(GROUPED.groups.populations)
    members, scorer = np.arange(12) % len(names), GROUPED.scorer()
    expected = jp.score(GROUPED, answers, groups=np.array(names, object)[members], missing=-1).theta
    traced = jax.jit(lambda scorer, group: scorer(answers, group).theta)
    np.testing.assert_allclose(traced(scorer, members), expected, atol=1e-5)
    assert np.isnan(traced(scorer, members + len(names))).all()
    last, theirs = len(names) - 1, members == len(names) - 1
    np.testing.assert_allclose(scorer(answers, last).theta[theirs], expected[theirs], atol=1e-5)
    exported = jp.export_scorer(GROUPED, group=names[last], platforms=["cpu"])
    np.testing.assert_allclose(exported.call(answers)[0][theirs], expected[theirs], atol=1e-5)
    with pytest.warns(jp.DataWarning, match="stood for everyone"):
        scorer(answers)
    with pytest.raises(jp.InputError, match="from 0 to"):
        scorer(answers, len(names))


@pytest.mark.parametrize("name", ["histogram", "two traits", "bifactor"])
def test_every_bank_exports(name):
    bank, answers = BANKS[name], answers_to(BANKS[name])
    theta, _ = jp.export_scorer(bank).call(answers)
    np.testing.assert_allclose(theta, jp.score(bank, answers, missing=-1).theta, atol=1e-4)


def test_an_impossible_answer_gives_nan():
    items, answers = (
        irt.TwoPL(np.ones(5), np.zeros(5)),
        np.array([[1, 0, -1, 1, 1], [2, 1, 1, 2, 1]]),
    )
    scorer = jp.Bank.from_arrays(items).scorer()
    for score in (scorer, *(lambda y, f=f: f(items, y) for f in (irt.eap, irt.map))):
        assert np.isnan(score(answers).theta).tolist() == [False, True]
    assert np.isnan(irt.marginal_loglik(items, answers))
    assert np.isfinite(irt.marginal_loglik(items, answers, weights=np.array([1, 0])))
    assert np.isnan(irt.marginal_loglik(items, np.full((2, 5), 0.9)))
    with pytest.raises(jp.InputError, match=r"\(people, 5\)"):
        scorer(answers[:, :4])


def test_a_posterior_too_narrow_for_the_nodes_gives_nan():
    items, answers = irt.TwoPL(np.full(800, 2.0), np.zeros(800)), np.arange(800)[None] % 2
    assert np.isnan(irt.eap(items, answers).se).all()
    assert np.isnan(irt.marginal_loglik(items, answers))
    assert float(irt.eap(items, answers, nodes=401).se[0]) == pytest.approx(801**-0.5, rel=1e-3)


ITEMS = ["item1", "item2", "item3", "item4", "item5"]
CONSTRAINED = {
    "Rasch": ({"model": "Rasch"}, {"hold": {"a": True}, "estimate": "sd"}),
    "held and tied": (
        {"model": "1PL", "hold": {"item1": {"b": -1.0}}, "equal": {"b": [ITEMS[1:3]]}},
        {"hold": {"b": [0]}, "equal": {"a": True, "b": [[1, 2]]}},
    ),
    "anchors": (
        {"fixed": jp.Bank.from_arrays(irt.TwoPL(np.ones(2), -np.ones(2)))},
        {"hold": {"a": [0, 1], "b": [0, 1]}, "estimate": ["mean", "sd"]},
    ),
}


@pytest.mark.parametrize("name", CONSTRAINED)
def test_the_functions_for_pipelines_agree_with_calibrate_and_score(x64, name):
    named, by_column = CONSTRAINED[name]
    expected = jp.calibrate(LSAT7, se=False, **named)
    fit = irt.calibrate(irt.TwoPL(np.ones(5), -np.ones(5)), LSAT7, **by_column)
    assert fit.status == Status.CONVERGED
    assert float(fit.loglik) == pytest.approx(expected.loglik, abs=1e-4)
    np.testing.assert_allclose(fit.items, expected.bank.to_arrays().groups[0], atol=1e-4)
    population = fit.population if "estimate" in by_column else jp.Population()
    np.testing.assert_allclose(population.cov, expected.bank.population.cov, atol=1e-4)
    scores = irt.eap(fit.items, LSAT7, population)
    np.testing.assert_allclose(scores.theta, jp.score(expected, LSAT7).theta, atol=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"hold": {"c": True}}, "no item's parameter"),
        ({"equal": {"b": [[0, 7]]}}, r"columns \[7\]"),
        ({"hold": {"a": [0]}, "equal": {"a": True}}, "both"),
        ({"hold": {"a": True, "b": True}}, "nothing to estimate"),
        ({"estimate": "variance"}, "estimate="),
    ],
)
def test_constraints_that_mean_nothing_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        irt.calibrate(irt.TwoPL(np.ones(5), np.zeros(5)), LSAT7, **options)
