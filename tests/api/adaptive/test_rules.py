"""Which item an adaptive test gives, and when it stops."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy.special import softmax

import jaxpsy as jp
from jaxpsy.api.bank.groups import Groups
from jaxpsy.core.adaptive.pool import BARRED
from jaxpsy.core.irt.shares import Weights
from tests import brute_force
from tests.pools import information, keeps, pool

MIXED = pool(
    40,
    ["2PL", "3PL", "GRM", "GPCM", "4PL", "NRM", "PCM"],
    D=1.7,
    population=jp.Population(0.5, sd=1.3),
)
CROSSED = {
    "content": {"a": (3, 3), "b": (3, 3), "c": (3, 3)},
    "level": {1: (5, 6), 2: (0, 1)},
    "format": {"x": (7, 8)},
}


def taken(test, answers, seed=None):
    """The last state of one person, who answers by item name."""
    state = test.start(seed)
    while not state.done:
        state = test.resume(state.answer(answers[state.next_item]).to_json())
    return state


def posterior(bank, items, categories, grid):
    logs = brute_force.log_prior(bank, grid)
    if items:
        logs = logs + brute_force.log_likelihood(bank.select(items), [categories], grid)[0]
    return softmax(logs)


def test_the_items_and_scores_are_those_of_catr(data, reference):
    bank, expected = jp.read_bank(data / "tcals_pool.csv"), reference("tcals_adaptive")["tests"]
    answers = np.array([list(map(int, one["answers"])) for one in expected])
    found = jp.AdaptiveTest(bank, length=15).simulate(responses=answers)
    assert found.items == [one["items"] for one in expected]
    np.testing.assert_allclose(found.theta, [one["theta"] for one in expected], atol=1e-5)
    np.testing.assert_allclose(found.se, [one["se"] for one in expected], atol=1e-5)


def test_each_item_is_the_most_informative_at_the_score_so_far():
    found, grid = (
        jp.AdaptiveTest(MIXED, length=8).simulate([-5, -1, 0.5, 2, 6]),
        np.linspace(-10, 11, 600),
    )
    for person, (items, categories) in enumerate(zip(found.items, found.categories, strict=True)):
        for step, item in enumerate(items):
            theta = posterior(MIXED, items[:step], categories[:step], grid) @ grid
            values = dict(zip(MIXED.names, information(MIXED, theta)[0], strict=True))
            assert item == max(values.keys() - items[:step], key=values.get)
        weights = posterior(MIXED, items, categories, grid)
        assert found.theta[person] == pytest.approx(weights @ grid, abs=1e-5)
        assert found.se[person] ** 2 == pytest.approx(
            weights @ (grid - weights @ grid) ** 2, abs=1e-5
        )


@pytest.mark.parametrize("closed_share", [0.05, 0.7, 0.995])
def test_the_ranked_search_equals_the_plain_one(closed_share):
    bank, rng = pool(300, ["2PL", "3PL"]), np.random.default_rng(0)
    tables = jp.AdaptiveTest(bank, length=30)._proctor.rules.pool
    theta = rng.uniform(-4, 4, 3000)
    closed = np.uint8(BARRED) * (rng.random((3000, 300)) < closed_share)
    best, exact = tables.most_informative(theta, closed), information(bank, theta)
    exact[closed > 0] = 0
    assert ((best < 0) == (exact.max(axis=1) == 0)).all()
    np.testing.assert_allclose(exact[np.arange(3000), best], exact.max(axis=1), rtol=5e-4)
    read = np.column_stack([np.interp(theta, tables.points, own) for own in tables.information.T])
    assert (best == np.where(exact > 0, read, -1).argmax(axis=1))[best >= 0].all()


@pytest.mark.parametrize("shift", [0, 3, -9])
@pytest.mark.filterwarnings("ignore:The prior has mean")
def test_extreme_scores_are_right_wherever_the_pool_lies(shift):
    items = [jp.Item(f"q{k}", "2PL", {"a": 2.5, "b": shift + k / 10 - 2}) for k in range(40)]
    bank, grid = jp.Bank(items), np.linspace(-16, 16, 3000)
    found = jp.AdaptiveTest(bank, length=30).simulate([-40, 40])
    tests = zip(found.items, found.categories, strict=True)
    expected = [posterior(bank, *test, grid) @ grid for test in tests]
    np.testing.assert_allclose(found.theta, expected, atol=1e-4)


def test_equal_items_come_in_the_pools_order():
    bank = jp.Bank([jp.Item(f"q{k}", "Rasch", {"a": 1, "b": 0}) for k in range(300)])
    found = jp.AdaptiveTest(bank, length=300).simulate(3)
    assert found.items == [list(bank.names)] * 3
    assert found.overlap == 1


@pytest.mark.parametrize(
    "options",
    [
        {"length": 6},
        {"se": 0.35, "min_length": 4},
        {"cut": 0.8, "length": 10},
        {"length": 9, "counts": CROSSED},
        {"length": 8, "se": 0.4, "exposure": 0.35, "counts": {"content": {"a": (2, 3)}}},
    ],
)
def test_simulating_equals_testing_one_at_a_time(options):
    test, answers = jp.AdaptiveTest(MIXED, **options), jp.simulate(MIXED, 25)
    found = test.simulate(responses=answers)
    states = [
        taken(test, row, seed)
        for row, seed in zip(answers.to_dict("records"), found.seeds, strict=True)
    ]
    assert found.items == [list(state.items) for state in states]
    assert list(found.to_frame()["reason"]) == [state.reason for state in states]
    np.testing.assert_allclose(found.theta, [state.theta for state in states], atol=1e-10)
    np.testing.assert_allclose(found.se, [state.se for state in states], atol=1e-10)
    np.testing.assert_allclose(found.ability, jp.score(MIXED, answers).theta)


def test_a_test_stops_as_soon_as_its_error_is_small_enough():
    test = jp.AdaptiveTest(MIXED, se=0.3)
    found = test.simulate([0, 1, 9])
    assert list(found.to_frame()["reason"]) == ["se", "se", "pool"]
    assert found.length[2] == len(MIXED)
    state = test.start()
    for category in found.categories[0]:
        assert state.se > 0.3
        state = state.answer(category)
    assert state.done and state.se <= 0.3


def test_a_decision_is_as_sure_as_it_says():
    found = jp.AdaptiveTest(MIXED, cut=0.8, confidence=0.9, length=12).simulate(4000)
    frame, grid = found.to_frame(), 0.8 + 0.005 * (np.arange(-2000, 2000) + 0.5)
    for person in range(5):
        weights = posterior(MIXED, found.items[person], found.categories[person], grid)
        assert frame["pass_probability"][person] == pytest.approx(weights[2000:].sum(), abs=1e-4)
    sure = np.maximum(frame["pass_probability"], 1 - frame["pass_probability"])
    assert ((sure >= 0.9) == (frame["reason"] == "decision")).all()
    right = frame["passed"] == (frame["ability"] >= 0.8)
    assert right.mean() == pytest.approx(sure.mean(), abs=0.012)


def test_simulated_answers_follow_the_items_curves():
    found = jp.AdaptiveTest(MIXED.select(MIXED.names[:4]), length=4).simulate(np.full(20_000, 0.3))
    items, categories = np.array(found.items), np.array(found.categories)
    for item in MIXED.items[:4]:
        shares = np.bincount(categories[items == item.name], minlength=item.categories) / 20_000
        np.testing.assert_allclose(
            shares, brute_force.category_probabilities(item, [0.3])[0], atol=0.012
        )


def test_the_summaries_are_those_of_the_people():
    found = jp.AdaptiveTest(MIXED, se=0.4, length=10).simulate(np.repeat([-1, 1], 30), seed=3)
    common = [len({*one} & {*other}) for one, other in combinations(found.items, 2)]
    assert found.overlap == pytest.approx(np.mean(common) / found.length.mean())
    assert found.exposure["q2"] == np.mean(["q2" in own for own in found.items])
    table, errors = found.by_ability(), found.theta[30:] - 1
    assert list(table["people"]) == [30, 30]
    expected = [errors.mean(), np.sqrt(np.mean(errors**2)), found.length[30:].mean()]
    np.testing.assert_allclose(table.loc[1, ["bias", "rmse", "length"]], expected)
    assert list(found.plot("length", Figure().add_subplot()).lines[-1].get_ydata()) == [
        *table["length"]
    ]


@pytest.mark.parametrize("options", [{"length": 12}, {"length": 20, "se": 0.4}, {"se": 0.45}])
def test_no_item_is_seen_by_many_more_than_the_cap(options):
    bank = pool(70, population=jp.Population(1, sd=0.8))
    found = jp.AdaptiveTest(bank, exposure=0.3, **options).simulate(5000, seed=1)
    assert 0.28 < found.exposure.max() <= 0.32
    assert all(len({*own}) == len(own) for own in found.items)
    assert found.rmse == pytest.approx(np.sqrt(np.mean(found.se**2)), rel=0.04)


@pytest.mark.parametrize("options", [{"length": 9}, {"length": 9, "se": 0.6}, {"se": 0.1}])
@pytest.mark.parametrize("size", [40, 90])
def test_crossed_counts_hold_for_everyone(size, options):
    bank = pool(size, seed=size)
    found = jp.AdaptiveTest(bank, counts=CROSSED, **options).simulate(200)
    assert all(keeps(bank, own, CROSSED) and len({*own}) == 9 for own in found.items)


def test_with_one_attribute_each_item_is_the_best_that_leaves_a_way_to_finish():
    bank, counts = pool(10), {"content": {"a": (2, 3), "b": (0, 1), "c": (2, 5)}}
    forms = [{*form} for form in combinations(bank.names, 5) if keeps(bank, form, counts)]
    test = jp.AdaptiveTest(bank, length=5, counts=counts)
    for answers in jp.simulate(bank, 12).to_dict("records"):
        state = test.start()
        while not state.done:
            values = dict(zip(bank.names, information(bank, state.theta)[0], strict=True))
            allowed = set().union(*(form for form in forms if form >= {*state.items}))
            assert state.next_item == max(allowed - {*state.items}, key=values.get)
            state = state.answer(answers[state.next_item])


def test_a_new_pool_compiles_nothing(compilations):
    jp.AdaptiveTest(pool(10), length=3).simulate(5)
    compilations.clear()
    test = jp.AdaptiveTest(pool(77, seed=1), length=9, cut=0)
    assert len(test.simulate(50)) == 50 and test.start().answer(1).items
    assert not compilations


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "needs a rule for stopping"),
        ({"length": 41}, "longer than the pool, which has 40"),
        ({"length": 5, "min_length": 6}, "no test can have more than 5"),
        ({"se": -1}, "positive standard error"),
        ({"cut": 0, "confidence": 95}, "between 0.5 and 1"),
        ({"length": 5, "exposure": 30}, "at most 1"),
        ({"length": 20, "exposure": 0.3}, "20 of its 40 items, so the cap can't be below 0.500"),
        ({"length": 8, "exposure": 0.3, "counts": {"content": {"a": 6}}}, "with content = a"),
        ({"length": 6, "se": 0.01, "exposure": 0.1}, "After tuning, tests have 6.0 of its 40"),
        ({"length": 5, "counts": {"content": {"a": 3, "b": 3}}}, "These rules conflict"),
        ({"length": 5, "counts": {"content": {"z": 3}}}, "No item has content = 'z'"),
    ],
)
def test_bad_rules_are_named(options, message, monkeypatch):
    monkeypatch.setattr("jaxpsy.core.adaptive.exposure._PEOPLE", 100)
    with pytest.raises(jp.InputError, match=message):
        jp.AdaptiveTest(MIXED, **options)


def test_a_bank_with_groups_says_whose_test_it_is():
    bank = replace(MIXED, groups=Groups({"A": MIXED.population, "B": jp.Population(-1)}))
    with pytest.warns(jp.DataWarning, match="population of A stood for everyone"):
        assert jp.AdaptiveTest(bank, length=3).start().theta == 0.5
    assert jp.AdaptiveTest(bank.for_group("B"), length=3).start().theta == -1


def test_a_prior_far_from_the_items_is_warned_of():
    t_scores = jp.Bank([jp.Item(f"q{b}", "2PL", {"a": 0.15, "b": b}) for b in (45, 50, 55)])
    with pytest.warns(jp.DataWarning, match="median difficulty is 50"):
        jp.AdaptiveTest(t_scores, length=2)


def test_a_histogram_is_the_prior_and_the_people_for_whom_exposure_is_tuned(tmp_path):
    def log_density(theta):
        return np.logaddexp(np.log(3) - 2 * (theta + 0.6) ** 2, -2 * (theta - 1.8) ** 2)

    nodes, grid = np.linspace(-4, 5, 70), np.linspace(-4, 5, 901)
    population = jp.Population(0, cov=0.25 + 0.6 * 1.8)
    normal = pool(30, population=population)
    bank = replace(normal, histogram=Weights(nodes, softmax(log_density(nodes))))
    test = jp.AdaptiveTest(bank, length=4, exposure=0.3)
    found = test.simulate(5000)
    assert np.mean(found.ability < 0) == pytest.approx(0.75 * 0.885, abs=0.02)
    assert found.exposure.max() <= 0.32
    for k in range(20):
        logs = brute_force.log_likelihood(bank.select(found.items[k]), [found.categories[k]], grid)
        expected = softmax(logs[0] + log_density(grid)) @ grid
        assert found.theta[k] == pytest.approx(expected, abs=1e-4)

    bank.save(tmp_path / "bank.json")
    state = jp.AdaptiveTest(bank, length=4).start().answer(1)
    resumed = jp.AdaptiveTest(tmp_path / "bank.json", length=4).resume(state.to_json())
    assert resumed.theta == pytest.approx(state.theta)
    with pytest.raises(jp.InputError, match="another bank"):
        jp.AdaptiveTest(normal, length=4).resume(state.to_json())


def test_abilities_keep_their_index():
    people = pd.Series([-1.0, 1.0], ["x", "y"])
    frame = jp.AdaptiveTest(MIXED, length=2).simulate(people).to_frame()
    assert frame["ability"].to_dict() == people.to_dict()


def test_bad_simulations_are_named():
    test, answers = jp.AdaptiveTest(MIXED, length=3), jp.simulate(MIXED, 4).astype(float)
    answers.loc[2, test.start().next_item] = np.nan
    with pytest.raises(
        jp.InputError, match=f"Person 3 has no answer to '{test.start().next_item}'"
    ):
        test.simulate(responses=answers)
    with pytest.raises(jp.InputError, match="either people"):
        test.simulate()
    with pytest.raises(jp.InputError, match="abilities go in a list"):
        test.simulate(0.5)
    with pytest.raises(jp.InputError, match="one trait"):
        jp.AdaptiveTest(jp.Bank([replace(i, dimension=i.name) for i in MIXED.items[:2]]), length=1)
