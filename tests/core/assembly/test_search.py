"""The parts of assembly against brute force and closed forms, on arrays."""

import threading
import time
from itertools import combinations, product

import numpy as np
import pytest

from jaxpsy.core.assembly import counting, greedy, search, solver
from jaxpsy.core.assembly.programme import programme_for, values_of
from jaxpsy.core.assembly.rules import Goal, Overlap, count_rule, stacked, together_rule


def later():
    return time.monotonic() + 600


def blueprint(items, length, rules=(), forms=1, overlap=0):
    rules = [count_rule(range(items), items, length, length), *rules]
    return stacked([*rules, Overlap(np.arange(items), overlap)], forms, items)


def goal(items, seed=0):
    return Goal(np.random.default_rng(seed).lognormal(0, 0.8, (3, items)), None)


@pytest.mark.parametrize("forms", [1, 3])
def test_counts_on_one_attribute_give_forms_whenever_any_exist(forms):
    rng = np.random.default_rng(forms)
    outcomes = set()
    for _ in range(40):
        stock = rng.integers(1, 4 * forms, 3)
        least = rng.integers(0, 3, 3)
        most = least + rng.integers(0, 3, 3)
        items = stock.sum()
        length = rng.integers(1, 7)
        kind = np.repeat(range(3), stock)
        rules = [count_rule(np.flatnonzero(kind == k), items, least[k], most[k]) for k in range(3)]
        rules = blueprint(items, length, rules, forms)
        mixes = [mix for mix in product(*map(range, least, most + 1)) if sum(mix) == length]
        exists = any((np.sum(own, axis=0) <= stock).all() for own in product(mixes, repeat=forms))
        outcomes.add(exists)
        assert counting.refuted(rules, later()) != exists
        if exists:
            if forms == 1:
                chosen = greedy.picked(goal(items), rules, length, 0.0, later())
            else:
                chosen = counting.spread_evenly(rules, np.zeros(items), later())[1]
            assert all(tuple(np.bincount(kind[form], minlength=3)) in mixes for form in chosen)
            assert chosen.sum(axis=0).max() == 1
    assert outcomes == {True, False}


@pytest.mark.parametrize(
    ("items", "length", "overlap", "most_forms"),
    [
        (1000, 20, 0, 50),
        (7, 3, 1, 7),  # the Fano plane
        (13, 4, 1, 13),  # the projective plane of order 3
        (6, 3, 2, 20),  # every triple
    ],
)
def test_counting_refutes_one_form_more_than_a_perfect_design_has(
    items, length, overlap, most_forms
):
    assert not counting.refuted(blueprint(items, length, (), most_forms, overlap), later())
    assert counting.refuted(blueprint(items, length, (), most_forms + 1, overlap), later())


def test_counting_refutes_forms_whose_items_would_be_in_too_many_pairs():
    # Five forms of 40 from 85 items use 30 items thrice and 55 twice: 145 shares in 10 pairs.
    assert counting.refuted(blueprint(85, 40, (), 5, 14), later())
    assert not counting.refuted(blueprint(85, 40, (), 5, 15), later())


def test_counting_knows_what_passages_add_up_to():
    passages = [together_rule([0, 1, 2], 8), together_rule([3, 4, 5, 6, 7], 8)]
    possible = [n for n in range(1, 9) if not counting.refuted(blueprint(8, n, passages), later())]
    assert possible == [3, 5, 8]


@pytest.mark.parametrize("forms", [1, 2])
def test_the_bound_and_each_items_loss_hold_for_all_forms(forms, monkeypatch):
    aim = goal(9)
    rules = blueprint(9, 3, [together_rule([7, 8], 9), count_rule([0, 1, 2], 9, 0, 1)], forms, 1)
    whole = counting.best_usage(aim, rules, np.ones(9, bool), later())
    monkeypatch.setattr(counting, "_BATCH", 1)
    usage = counting.best_usage(aim, rules, np.arange(9) < 7, later())
    assert usage.bound == pytest.approx(whole.bound) and usage.losses.max() > 0
    singles = [np.isin(range(9), form) for form in combinations(range(9), 3)]
    for chosen in map(np.array, combinations(singles, forms)):
        if rules.kept_by(chosen).all():
            lost = usage.losses[chosen.any(axis=0)].max()
            assert aim.worth(chosen) <= usage.bound - lost + 1e-7


def test_a_hundred_of_twenty_thousand_items_come_within_the_gap():
    aim = goal(20_000)
    found = search.best_forms(aim, blueprint(20_000, 100), 100, 0.01, later())
    # The mean over abilities bounds their least, and the best hundred bound that mean.
    bound = np.sort(aim.information.mean(axis=0))[-100:].sum()
    assert found.stop == "solved" and found.gap <= 0.01 and found.chosen.sum() == 100
    assert aim.worth(found.chosen) > 0.98 * bound


def test_fifty_forms_build_no_large_programme(monkeypatch):
    monkeypatch.setattr(search, "_PRICES", search._PRICES[:1])
    monkeypatch.setattr(search, "programme_for", lambda *_: pytest.fail("It was built."))
    found = search.best_forms(goal(1000), blueprint(1000, 20, (), 50, 5), 20, 0.005, later())
    assert found.stop == "size" and (found.chosen.sum(axis=1) == 20).all()
    assert max((one & other).sum() for one, other in combinations(found.chosen, 2)) == 5


@pytest.mark.parametrize("overlap", [0, 2])
def test_a_start_is_a_feasible_point_of_the_programme(overlap):
    aim = goal(20)
    rules = blueprint(20, 4, (), 4, overlap)
    chosen = greedy.picked(aim, rules, 4, 0.0, later())
    programme = programme_for(aim, rules)
    values = values_of(chosen, aim, rules)
    totals = programme.matrix @ values
    assert (programme.least - 1e-9 <= totals).all() and (totals <= programme.most).all()
    assert (programme.lower <= values).all() and (values <= programme.upper).all()


def test_the_start_picks_passages_whole_and_within_the_overlap():
    passages = [together_rule([k, k + 1, k + 2], 60) for k in range(0, 30, 3)]
    chosen = greedy.picked(goal(60), blueprint(60, 8, passages, 6, 4), 8, 0.0, later())
    assert (chosen.sum(axis=1) == 8).all()
    assert set(chosen[:, :30].reshape(-1, 3).sum(axis=1)) == {0, 3}
    assert max((one & other).sum() for one, other in combinations(chosen, 2)) == 4


def test_forms_that_picking_leaves_unfinished_are_filled_in(monkeypatch):
    # The best passage has three items, and only two of two make up a form of four.
    monkeypatch.setattr(search, "MOST_ENTRIES", 10)
    passages = [[0, 1, 2], [3, 4], [5, 6], [7, 8], [9, 10]]
    rules = blueprint(11, 4, [together_rule(own, 11) for own in passages], 2)
    aim = Goal(np.array([[9.0] * 3 + [1.0] * 8]), None)
    assert not rules.kept_by(greedy.picked(aim, rules, 4, 0.0, later())).all()
    found = search.best_forms(aim, rules, 4, 0.005, later())
    assert found.chosen.sum(axis=0).tolist() == [0] * 3 + [1] * 8


def test_a_solver_that_ignores_the_clock_is_not_waited_for(monkeypatch):
    release = threading.Event()
    reported = solver.Answer("stopped", np.ones(3), 5.0)

    def stuck(run):
        run.so_far = reported
        release.wait(60)
        return solver.Answer("solved")

    monkeypatch.setattr(solver._Run, "answer", stuck)
    found = solver.solve(None, time.monotonic() + 0.5)
    release.set()
    assert found is reported
