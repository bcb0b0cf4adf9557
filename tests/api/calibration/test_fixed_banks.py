"""What a fixed bank says of its items meets what the call says of them."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import jaxpsy as jp

NAMES = [f"Q{k}" for k in range(8)]
KEY = "ABCD" * 2
TRUTH = jp.Bank(
    [jp.Item(name, "2PL", {"a": 1.4, "b": (k - 4) / 4}) for k, name in enumerate(NAMES)]
)
ANCHORS = TRUTH.select(NAMES[:4])
KEYED = jp.Bank([replace(item, key=(key,)) for item, key in zip(ANCHORS, KEY, strict=False)])


@pytest.fixture(scope="module")
def scored():
    return jp.simulate(TRUTH, 600, population=jp.Population(0.4), seed=1)


@pytest.fixture(scope="module")
def choices(scored):
    right = np.array(["ABCD".index(key) for key in KEY])
    return pd.DataFrame(np.array(list("ABCD"))[(right + 1 - scored.to_numpy()) % 4], columns=NAMES)


def test_a_key_that_conflicts_is_refused(choices):
    with pytest.raises(jp.InputError, match=r"disagrees .* on Q0 \(C, and A in the bank\)\."):
        jp.calibrate(choices, answer_key="C" + KEY[1:], fixed=KEYED)


@pytest.mark.parametrize("anchors", [ANCHORS, KEYED], ids=["fills a gap", "agrees"])
def test_a_key_scores_fixed_items(scored, choices, anchors):
    fit = jp.calibrate(choices, answer_key=KEY.lower(), fixed=anchors)
    assert fit.loglik == pytest.approx(jp.calibrate(scored, fixed=ANCHORS).loglik)
    assert [item.key for item in fit.bank] == [(key,) for key in KEY]


def test_fixed_items_that_are_scored_already_stay_so(scored, choices):
    mixed = choices.assign(**scored[NAMES[:4]])
    with pytest.warns(jp.DataWarning, match="Q0, Q1, Q2, Q3 are their bank's codes"):
        fit = jp.calibrate(mixed, answer_key=KEY, fixed=ANCHORS)
    assert fit.loglik == pytest.approx(jp.calibrate(scored, fixed=ANCHORS).loglik)


def test_a_key_cannot_score_a_fixed_graded_item(choices):
    graded = jp.Bank([jp.Item("Q0", "GRM", {"a": 1, "b1": 0, "b2": 1})])
    with pytest.raises(jp.InputError, match="which that key can't score"):
        jp.calibrate(choices, answer_key=KEY, fixed=graded)


def test_codes_in_another_order_are_refused(scored):
    with pytest.raises(jp.InputError, match="'Q1' in the order 1, 0, but the fixed bank has 0, 1"):
        jp.calibrate(scored, codes={"Q1": [1, 0]}, fixed=ANCHORS)


def test_a_files_key_that_the_bank_overrules_is_named(choices):
    table = replace(jp.read_table(choices[NAMES[:4]]), key={"Q0": "A", "Q1": "D"})
    with pytest.warns(jp.DataWarning, match=r"on Q1 \(D, and B in the bank\)\. The bank's was"):
        jp.score(KEYED, table)


def test_a_model_that_the_bank_overrules_is_named(scored):
    with pytest.warns(jp.DataWarning, match=r"keep their bank's model.*: Q1 \(2PL\)\."):
        jp.calibrate(scored, dict.fromkeys(NAMES, "2PL") | {"Q1": "3PL"}, fixed=ANCHORS)


def test_only_columns_that_are_absent_are_said_to_be(scored):
    models = dict.fromkeys(NAMES, "2PL")
    assert jp.calibrate(scored, models, items=NAMES[1:], fixed=ANCHORS).notes == ()
    with pytest.warns(jp.DataWarning, match=r"the responses lack: Q7\."):
        jp.calibrate(scored[NAMES[:7]], models)
    with pytest.raises(jp.InputError, match="Every fixed item is left out"):
        jp.calibrate(scored, items=NAMES[4:], fixed=ANCHORS)


@pytest.fixture(scope="module")
def grouped(scored):
    harder = jp.Bank([replace(TRUTH["Q0"], parameters={"a": 1.4, "b": 0.8}), *TRUTH.items[1:]])
    others = jp.simulate(harder, 600, seed=2)
    thirds = jp.simulate(TRUTH, 600, seed=3)
    answers = pd.concat([scored.assign(g="A"), others.assign(g="B"), thirds.assign(g="C")])
    return answers, jp.calibrate(answers, groups="g", differ=["Q0", "Q7"])


@pytest.mark.parametrize("reference", ["A", "B"])
def test_each_group_keeps_its_fixed_items(grouped, reference):
    """Parameters held at their maximum leave the others at theirs."""
    answers, first = grouped
    anchors = first.bank.select(NAMES[:4])
    fit = jp.calibrate(answers, groups="g", reference=reference, fixed=anchors, differ=["Q7"])
    assert fit.loglik == pytest.approx(first.loglik, abs=1e-4)
    assert fit.notes == ()
    for group in "ABC":
        got, right = fit.bank.for_group(group), first.bank.for_group(group)
        assert got["Q0"].parameters == right["Q0"].parameters
        assert got["Q7"].parameters == pytest.approx(right["Q7"].parameters, abs=1e-3)
        assert got.population.mean == pytest.approx(right.population.mean, abs=1e-3)


def test_people_of_no_known_group_get_a_warning(grouped):
    answers, first = grouped
    anchors = first.bank.select(NAMES[:4])
    with pytest.warns(jp.DataWarning, match="for Q0, but those of A stood for everyone"):
        jp.calibrate(answers[NAMES], fixed=anchors)
    with pytest.warns(jp.DataWarning, match="It lacks Z, so those of A stood for them"):
        fit = jp.calibrate(answers.replace({"g": {"C": "Z"}}), groups="g", fixed=anchors)
    assert fit.bank.for_group("Z")["Q0"].parameters == anchors["Q0"].parameters
    assert fit.bank.for_group("B")["Q0"].parameters == anchors.for_group("B")["Q0"].parameters
