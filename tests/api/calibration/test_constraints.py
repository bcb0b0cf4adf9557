"""`hold=`, `equal=` and priors for one item."""

import dataclasses
import itertools

import numpy as np
import pytest

import jaxpsy as jp
from tests import brute_force

ANSWERS = brute_force.simulate(brute_force.random_bank(["2PL", "2PL", "2PL", "GRM"]), 800)
MODELS = {"item1": "2PL", "item2": "2PL", "item3": "3PL", "item4": "GRM"}


def calibrate(model=MODELS, **options):
    return jp.calibrate(ANSWERS, model, D=1.7, **options)


def test_held_and_tied_parameters_give_the_plain_likelihoods_maximum_and_errors():
    hold = {"item3": {"c": 0.1, "a": 0.8}, "item4": {"b2": 0.2}}
    fit = calibrate(hold=hold, equal={"a": [["item1", "item4"]], "b": [["item1", "item2"]]})
    unknowns = [
        [("item1", "a"), ("item4", "a")],
        [("item1", "b"), ("item2", "b")],
        *([pair] for pair in [("item2", "a"), ("item3", "b"), ("item4", "b1"), ("item4", "b3")]),
    ]
    assert fit.n_parameters == len(unknowns)
    for name, values in hold.items():
        assert values.items() <= fit.bank[name].parameters.items()
        assert values.keys().isdisjoint(fit.bank[name].se)

    def loglik(step):
        values = {item.name: dict(item.parameters) for item in fit.bank}
        for places, change in zip(unknowns, step, strict=True):
            for name, parameter in places:
                values[name][parameter] += change
        items = [dataclasses.replace(item, parameters=values[item.name]) for item in fit.bank]
        return brute_force.marginal_loglik(jp.Bank(items), ANSWERS)

    h, hessian = 1e-3 * np.eye(6), np.zeros((6, 6))
    np.testing.assert_allclose([loglik(one) - loglik(-one) for one in h], 0, atol=1e-5)
    for i, j in itertools.combinations_with_replacement(range(6), 2):
        same = loglik(h[i] + h[j]) + loglik(-h[i] - h[j])
        hessian[i, j] = hessian[j, i] = (same - loglik(h[i] - h[j]) - loglik(h[j] - h[i])) / 4e-6
    for places, se in zip(unknowns, np.linalg.inv(-hessian).diagonal() ** 0.5, strict=True):
        assert len({round(fit.bank[name].parameters[one], 9) for name, one in places}) == 1
        for name, parameter in places:
            assert fit.bank[name].se[parameter] == pytest.approx(se, rel=1e-3)


def test_a_prior_for_one_item_leaves_the_others_alone():
    plain, fit = calibrate(), calibrate(priors={"item1": {"b": jp.Normal(2, 0.001)}})
    assert fit.bank["item1"].parameters["b"] == pytest.approx(2, abs=0.001)
    for name, parameter in (("item2", "b"), ("item3", "c")):
        before, after = (one.bank[name].parameters[parameter] for one in (plain, fit))
        assert after == pytest.approx(before, abs=0.1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"hold": {"item1": {"c": 0.2}}}, "'item1' has no parameter 'c', only a"),
        ({"hold": {"item3": {"c": 1.5}}}, "c of 'item3' must be.*from 0 to 1"),
        ({"hold": {"item9": {"a": 1}}}, "item9"),
        ({"hold": {"item4": {"b1": 1, "b2": 0}}}, "impossible for 'item4'.*out of order"),
        ({"equal": {"a": [["item1"]]}}, "two items or more"),
        ({"equal": {"b": [["item1", "item4"]]}}, "as many of 'b'"),
        ({"equal": {"a": 3}}, "dict of lists"),
        ({"model": "PCM", "hold": {"item1": {"a": 2}}}, "already held"),
        (
            {"equal": {"a": [["item1", "item2"]]}, "hold": {"item1": {"a": 1}, "item2": {"a": 2}}},
            "tied to one that is held at 1",
        ),
    ],
)
def test_bad_constraints_are_named(options, message):
    with pytest.raises(jp.InputError, match=message):
        calibrate(**options)


def test_the_command_holds_and_ties(cli, tmp_path):
    np.savetxt(
        path := tmp_path / "answers.csv", ANSWERS[:, :3], "%d", ",", header="p,q,r", comments=""
    )
    flags = ["--hold", "p:b=0.25", "--equal", "a=q,r", "-o", tmp_path / "bank.json"]
    assert cli("calibrate", path, *flags).code == 0
    p, q, r = jp.read_bank(tmp_path / "bank.json")
    assert p.parameters["b"] == 0.25
    assert q.parameters["a"] == pytest.approx(r.parameters["a"], abs=1e-12)
