from dataclasses import replace
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import jaxpsy as jp
from jaxpsy.api.bank.groups import Groups
from jaxpsy.core.assembly import counting, search
from tests.pools import information, keeps, pool

THETA = [-1, 0, 1]
COUNTS = {"content": {"a": (2, 3), "b": (0, 1)}, "level": {1: (1, 2)}}
SMALL = pool(12, ["2PL", "3PL", "GRM", "GPCM"])
INFORMATION = dict(zip(SMALL.names, information(SMALL, THETA).T, strict=True))


def curve(form):
    return sum(INFORMATION[name] for name in form)


def whole_passages(form):
    return all(len({*form} & {f"q{k}" for k in own}) in (0, 3) for own in ((0, 1, 2), (3, 4, 5)))


@pytest.mark.parametrize(
    ("options", "allowed"),
    [
        ({}, lambda form: True),
        ({"counts": COUNTS}, lambda form: keeps(SMALL, form, COUNTS)),
        ({"include": ["q1"], "exclude": "q2"}, lambda form: "q1" in form and "q2" not in form),
        (
            {"enemies": [["q2", "q3", "q6", "q7"]]},
            lambda f: len({*f} & {"q2", "q3", "q6", "q7"}) < 2,
        ),
        ({"together": "passage"}, whole_passages),
    ],
)
def test_one_form_equals_brute_force(options, allowed):
    forms = list(filter(allowed, combinations(SMALL.names, 5)))
    best = max(forms, key=lambda form: curve(form).min())
    found = jp.assemble(SMALL, 5, **options)
    assert found.banks[0].names == best
    assert found.objective == pytest.approx(curve(best).min())
    assert found.gap < 1e-5
    if options:
        assert best != jp.assemble(SMALL, 5).banks[0].names


def test_a_target_is_met_as_nearly_as_by_brute_force():
    target = np.array([1.2, 2.0, 1.5])
    least = min(abs(curve(form) - target).max() for form in combinations(SMALL.names, 5))
    found = jp.assemble(SMALL, 5, theta=THETA, target=target)
    assert found.objective == pytest.approx(least)
    np.testing.assert_allclose(found.information["form_1"], curve(found.banks[0].names), rtol=1e-6)
    assert len(found.plot(Figure().add_subplot()).lines) == 2


@pytest.mark.parametrize(("forms", "overlap", "size"), [(2, 0, 9), (2, 1, 9), (3, 1, 7), (3, 2, 6)])
def test_parallel_forms_equal_brute_force(forms, overlap, size):
    bank = SMALL.select(SMALL.names[:size])
    worth = {frozenset(form): curve(form).min() for form in combinations(bank.names, 3)}
    best = max(
        min(map(worth.get, chosen))
        for chosen in combinations(worth, forms)
        if all(len(one & other) <= overlap for one, other in combinations(chosen, 2))
    )
    found = jp.assemble(bank, 3, forms=forms, overlap=overlap)
    assert found.objective == pytest.approx(best)
    shared = [len({*one.names} & {*other.names}) for one, other in combinations(found.banks, 2)]
    assert found.blueprint.iloc[-1, 3:].max() == max(shared) <= overlap


def test_forms_from_a_shortlist_are_within_their_gap_of_the_whole_pools_best(monkeypatch):
    bank = pool(70)
    found = jp.assemble(bank, 5, forms=2, counts=COUNTS, gap=0.03)
    monkeypatch.setattr(counting, "best_usage", lambda *_: None)
    monkeypatch.setattr(search, "_SPARE_ITEMS", len(bank))
    best = jp.assemble(bank, 5, forms=2, counts=COUNTS, gap=0)
    assert found.objective - 1e-9 <= best.objective <= found.objective * (1 + found.gap + 1e-6)
    assert found.gap <= 0.03
    assert all(keeps(bank, form.names, COUNTS) for form in found.banks)


def test_a_pool_with_groups_says_whose_forms_they_are():
    populations = {"A": SMALL.population, "B": jp.Population(1)}
    bank = replace(SMALL, groups=Groups(populations))
    assert not jp.assemble(bank, 3, theta=THETA).notes
    with pytest.warns(jp.DataWarning, match="population of A stood for everyone"):
        assert jp.assemble(bank, 3).banks[0].for_group("B").population.mean == 1
    bank = replace(SMALL, groups=Groups(populations, {"B": (replace(SMALL["q0"], D=2),)}))
    with pytest.warns(jp.DataWarning, match="but the items of A stood for everyone"):
        jp.assemble(bank, 3, theta=THETA)


def test_the_result_shows_the_blueprint_as_met():
    counts = {"content": {"a": 1, "b": (1, None)}}
    found = jp.assemble(SMALL, 4, forms=2, counts=counts, include=["q11"])
    table, met = found.to_frame(), found.blueprint.set_index("rule")
    assert list(met.index) == ["length", "content = a", "content = b", "include q11", "overlap"]
    assert met.loc["content = b", "form_2"] == len(table.query("form == 2 and content == 'b'"))
    assert {*found.banks[0].names} & {*found.banks[1].names} == {"q11"}
    assert "Gap to the optimum" in str(found) and "<NA>" not in str(found)


def test_a_real_pool_is_assembled_within_half_a_percent(data):
    bank = jp.read_bank(data / "tcals_pool.csv")
    counts = {"content": dict.fromkeys(bank.attributes["content"], (3, 5))}
    found = jp.assemble(bank, 20, counts=counts, forms=2)
    assert found.gap <= 0.005
    assert all(keeps(bank, form.names, counts) for form in found.banks)


def test_a_search_that_runs_out_of_time_says_so():
    # The best passage has three items, and only the two of two make a form of four.
    items = [jp.Item(f"q{k}", "2PL", {"a": 2 if k < 3 else 1, "b": 0}) for k in range(7)]
    passages = [["q0", "q1", "q2"], ["q3", "q4"], ["q5", "q6"]]
    with pytest.raises(jp.InputError, match="No forms were found in 1e-06 seconds"):
        jp.assemble(jp.Bank(items), 4, together=passages, time_limit=1e-6)
    with pytest.warns(jp.ConvergenceWarning, match="stopped at its limit of 1e-06"):
        found = jp.assemble(SMALL, 5, counts=COUNTS, gap=0, time_limit=1e-6)
    forms = [form for form in combinations(SMALL.names, 5) if keeps(SMALL, form, COUNTS)]
    assert found.banks[0].names in forms
    assert max(curve(form).min() for form in forms) <= found.objective * (1 + found.gap)


def test_forms_that_are_too_many_to_search_say_so_and_keep_the_rules(monkeypatch):
    monkeypatch.setattr(search, "MOST_ENTRIES", 100)
    bank = pool(40)
    with pytest.warns(jp.ConvergenceWarning, match="4 forms are too many") as caught:
        found = jp.assemble(bank, 5, forms=4, overlap=1, counts=COUNTS, together="passage", gap=0)
    assert "time" not in str(caught[0].message)
    assert all(keeps(bank, f.names, COUNTS) and whole_passages(f.names) for f in found.banks)
    assert all(len({*one.names} & {*two.names}) <= 1 for one, two in combinations(found.banks, 2))


def test_a_target_out_of_reach_blames_no_time_limit():
    found = jp.assemble(pool(70), 40, target=[1, 1, 1])
    assert not found.notes and found.gap <= 0.005 and found.objective > 1


def test_abilities_with_next_to_no_information_still_get_the_best_form():
    bank = pool(12)
    slopes = np.array([item.parameters["a"] * item.D for item in bank])
    logits = slopes * (25 - np.array([item.parameters["b"] for item in bank]))
    best = np.sort(np.argsort(-2 * np.log(slopes) + logits)[:4])
    found = jp.assemble(bank, 4, theta=[0, 25], gap=0)
    assert found.objective < 1e-4 and not found.notes
    assert found.banks[0].names == tuple(bank.names[at] for at in best)


def test_a_list_of_enemies_keeps_apart_each_pair_and_no_other():
    best = jp.assemble(SMALL, 5).banks[0].names
    hub, *others = best[:3]
    pairs = [{hub, other} for other in others]
    forms = [f for f in combinations(SMALL.names, 5) if not any(pair <= {*f} for pair in pairs)]
    right = max(forms, key=lambda form: curve(form).min())
    assert {*others} <= {*right}
    assert jp.assemble(SMALL, 5, enemies_listed={hub: others}).banks[0].names == right
    for cell in (", ".join(others), " ".join(others).upper(), "|".join(others), str(others)):
        bank = SMALL.with_attributes(pd.Series({hub: cell}, SMALL.names, name="avoid"))
        assert jp.assemble(bank, 5, enemies_listed="avoid").banks[0].names == right
        with pytest.warns(jp.DataWarning, match="items' names.*'avoid' to enemies_listed="):
            assert jp.assemble(bank, 5, enemies="avoid").banks[0].names == best


def test_equal_names_of_items_still_mark_a_set_of_enemies():
    one, two, three = jp.assemble(SMALL, 5).banks[0].names[:3]
    bank = SMALL.with_attributes(pd.Series({one: three, two: three}, SMALL.names, name="avoid"))
    with pytest.warns(jp.DataWarning, match="values are items' names. To read"):
        found = jp.assemble(bank, 5, enemies="avoid")
    assert found.banks[0].names == jp.assemble(SMALL, 5, enemies=[[one, two]]).banks[0].names


def test_numbered_sets_among_numbered_items_are_no_lists():
    items = [replace(item, name=str(k), attributes={"set": k // 2}) for k, item in enumerate(SMALL)]
    assert not jp.assemble(replace(SMALL, items=items), 3, enemies="set").notes


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"counts": {"content": {"a": (0, 4), "b": 1}}},
            r"keeps them: 0 to 4 with content = a \(the pool has 4\)\.",
        ),
        ({"counts": {"content": {"a": (None, None)}}}, "at least 0 with content = a"),
        ({"counts": {"content": {}}}, "no value of 'content'"),
        ({"enemies": "serial"}, "enemies=.*No two items share a value"),
        ({"together": "serial"}, "together=.*No two items share a value"),
        ({"together": [["q1", "q1"]]}, "fewer than two items"),
        ({"enemies_listed": {"q1": ["q1"]}}, "no item lists another"),
        ({"enemies_listed": {"q1": "q2, q33"}}, "bank lacks.*'q33'"),
        ({"overlap": 2}, "there is one form"),
        ({"forms": 2, "overlap": 4, "include": "q0"}, "forms are all the same"),
    ],
)
def test_a_rule_that_constrains_nothing_says_so(options, message):
    bank = SMALL.with_attributes(pd.DataFrame({"serial": range(100, 112)}, SMALL.names))
    with pytest.warns(jp.DataWarning, match=message) as caught:
        found = jp.assemble(bank, 5, **options)
    assert found.notes == (str(caught[0].message),) and "nothing" in found.notes[0]
    assert len(found.banks) == options.get("forms", 1)


def test_values_that_are_spelled_two_ways_are_named():
    bank = SMALL.with_attributes(pd.DataFrame({"area": ["data", "Data", "x"] * 4}, SMALL.names))
    with pytest.warns(jp.DataWarning, match="'data' and 'Data'"):
        jp.assemble(bank, 5, counts={"area": {"data": 2}})


@pytest.mark.parametrize(
    ("options", "named"),
    [
        (
            {"counts": {"content": {"a": (3, 4), "b": (3, 4), "c": (0, 4)}}, "exclude": ["q2"]},
            ["a length of 5", "3 to 4 with content = a", "3 to 4 with content = b"],
        ),
        (
            {"include": ["q0", "q7"], "exclude": ["q2", "q9"], "together": "passage"},
            ["include q0", "exclude q2", "all or none of passage = p0"],
        ),
        (
            {"include": ["q6", "q7"], "enemies": [["q1", "q2"], ["q6", "q7"]]},
            ["include q6", "include q7", "at most one of the enemies q6, q7"],
        ),
        ({"forms": 3, "counts": {"content": {"a": 1}}}, ["a length of 5", "3 forms from 12 items"]),
        ({"counts": {"content": {"a": 5}}}, ["exactly 5 with content = a (the pool has 4)"]),
    ],
)
def test_an_impossible_blueprint_names_only_the_rules_that_conflict(options, named):
    with pytest.raises(jp.InputError) as error:
        jp.assemble(SMALL, 5, **options)
    lines = [line[4:] for line in str(error.value).splitlines() if line.startswith("  - ")]
    assert len(lines) == len(named)
    assert all(map(str.startswith, lines, named))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"length": 13}, "longer than the pool, which has 12"),
        ({"length": 2.5}, "whole number"),
        ({"counts": {"contnet": {"a": 1}}}, "no attribute 'contnet'.*Did you mean 'content'"),
        ({"counts": {"content": {"d": 1}}}, "No item has content = 'd'. Its values are a, b, c"),
        ({"counts": {"content": {"a": (3, 1)}}}, "least first"),
        ({"counts": {"a": (1, 2)}}, "counts= takes"),
        ({"include": ["q99"]}, "include=.*no item 'q99'"),
        ({"enemies": ["q1", "q2"]}, "lists of items"),
        ({"together": "unit"}, "together=.*no attribute 'unit'"),
        ({"enemies_listed": "content"}, "no item 'a', 'b', 'c'.*enemies="),
        ({"enemies_listed": True}, "takes the name of an attribute"),
        ({"enemies_listed": {"q99": "q1"}}, "no item 'q99'"),
        ({"forms": 10**8, "overlap": 2}, "GB of memory.*fewer forms="),
        ({"target": [1, 2]}, "3 points"),
        ({"theta": [np.nan]}, "finite"),
        ({"time_limit": 0}, "positive"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(jp.InputError, match=message):
        jp.assemble(SMALL, **{"length": 5, **options})
