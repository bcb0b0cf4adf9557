"""From the arrays of `core.irt` to a bank, and back."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import expit

import jaxpsy as jp
from jaxpsy.api.bank.groups import Groups
from jaxpsy.core import irt
from jaxpsy.core.irt.shares import Weights
from tests import brute_force

pytestmark = pytest.mark.filterwarnings("error::jaxpsy.errors.DataWarning")

THETA = np.linspace(-2, 2, 5)
PAIR = irt.TwoPL(np.array([0.8, 1.7]), np.array([-0.3, 0.1]))
SHIFT = jp.ItemModel(
    "shift", lambda p, t: jax.nn.log_sigmoid(jnp.array([-1, 1]) * (t - p["b"])), {"b": 0}
)


def test_every_family_comes_back_with_the_same_curves(tmp_path):
    models = ["GRM", "2PL", "NRM", "Rasch", "3PL", "GPCM", "1PL", "4PL", "PCM", "GRM", "RSM"]
    bank = brute_force.random_bank(models)
    back = jp.Bank.from_arrays(bank.to_arrays(), bank.names, D=1.7, population=bank.population)
    back.save(tmp_path / "bank.json")
    back = jp.read_bank(tmp_path / "bank.json")
    assert back.names == bank.names
    assert {item.D for item in back} == {1.7}
    for name in bank.names:
        np.testing.assert_allclose(back.probabilities(name, THETA), bank.probabilities(name, THETA))


def test_numpy_keeps_every_digit_and_d_leaves_the_curves_alone():
    bank = jp.Bank.from_arrays(PAIR, ["x", "y"], D=1.7)
    assert bank["x"].parameters == {"a": 0.8 / 1.7, "b": -0.3}
    right = expit(PAIR.a * (THETA[:, None] - PAIR.b))
    np.testing.assert_allclose(bank.expected_scores(THETA), right)


def test_a_list_of_groups_scores_as_its_arrays_do():
    groups = [irt.Graded(jnp.array([1.0, 2.0]), jnp.array([-1.0, 0.5])), irt.TwoPL(1.2, 0.3)]
    population = jp.Population(0.5, sd=1.3)
    bank = jp.Bank.from_arrays(groups, population=population)
    answers = np.array([[0, 1, 1], [2, 2, 0], [1, 0, 1]], np.int8)
    expected = irt.eap(groups, answers, population).theta
    np.testing.assert_allclose(jp.score(bank, answers).theta, expected, atol=1e-5)
    assert bank.names == ("item1", "item2", "item3")


def test_columns_traits_and_a_custom_model():
    mixed = irt.Mixed((PAIR, SHIFT(b=[2.0])), ((2, 0), (1,)))
    population = jp.Population([0, 1], cov=[[1, 0.4], [0.4, 1]])
    bank = jp.Bank.from_arrays(
        mixed, list("pqr"), D=2, population=population, dimensions=list("vuv")
    )
    assert [item.parameters["b"] for item in bank] == [0.1, 2.0, -0.3]
    assert (bank["q"].model, bank["q"].D, bank.traits) == (SHIFT, 1, ("v", "u"))
    assert bank.population.mean.tolist() == [0, 1]


def test_a_nominal_item_keeps_its_right_choice():
    parameters = {"a1": 1.5, "d1": 0.2, "a2": 0.3, "d2": -0.4}
    bank = jp.Bank([jp.Item("q", "NRM", parameters, codes=("A", "B", "C"), key=("B",))])
    assert jp.Bank.from_arrays(bank.to_arrays(), ["q"])["q"].scores == (0, 1, 0)


def test_the_bank_links():
    items = irt.TwoPL(1 + THETA**2 / 4, THETA)
    link = jp.link(jp.Bank.from_arrays(items), jp.Bank.from_arrays(items.rescale(1.2, 0.3)))
    assert pytest.approx((1.2, 0.3)) == (link.A, link.B)


@pytest.mark.parametrize(
    ("items", "options", "message"),
    [
        (PAIR, {"names": ["x"]}, "hold 2 items, but names has 1 entry"),
        (PAIR, {"names": "xy"}, "names must be a list"),
        (PAIR, {"names": ["x", "x"]}, "more than one item named x"),
        (PAIR, {"dimensions": list("uvw")}, "dimensions has 3 entries"),
        (PAIR, {"D": 0}, "D must be a positive number"),
        (PAIR, {"population": jp.Population([0, 0])}, "population has 2 traits"),
        (SHIFT(b=0.0), {"D": 1.7}, "D doesn't apply"),
        (SHIFT, {}, "Call the model"),
        ({"a": 1, "b": 0}, {}, "not this dict.*read_bank"),
        ([], {}, "at least one item"),
        ([PAIR, irt.TwoPL([1, 1], [0, 0, 0])], {}, "2PL items in group 2.*a has 2, b has 3"),
        (irt.TwoPL(1, np.zeros((9, 2))), {}, r"b has the shape \(9, 2\)"),
        (irt.TwoPL(1, "hard"), {}, "b must be an array of numbers"),
        (irt.TwoPL(1, [0, np.nan]), {}, "'item2': b must be a finite number"),
        (irt.Graded(1, 0), {}, "a column for each threshold"),
        (irt.Graded(1, [[1, 0]]), {}, "'item1'.*out of order"),
        (irt.Mixed((PAIR,), ((0, 2),)), {}, "its own column, from 0 to 1"),
    ],
)
def test_bad_input(items, options, message):
    with pytest.raises(jp.InputError, match=message):
        jp.Bank.from_arrays(items, **options)


def test_traced_items_are_refused():
    with pytest.raises(jp.InputError, match="a is traced.*outside"):
        jax.jit(jp.Bank.from_arrays)(PAIR)


def test_to_arrays_warns_of_what_changes_results():
    bank = jp.Bank.from_arrays(PAIR)
    moved = jp.Item("item1", "2PL", {"a": 1, "b": 2})
    groups = Groups({"a": bank.population, "b": bank.population}, {"b": (moved,)})
    grouped = jp.Bank(bank.items, groups=groups)
    with pytest.warns(jp.DataWarning, match="the items of a stood for everyone.*for_group"):
        grouped.to_arrays()
    with pytest.warns(jp.DataWarning, match="leave out the bank's histogram"):
        jp.Bank(bank.items, histogram=Weights(THETA, np.full(5, 0.2))).to_arrays()
    with pytest.warns(jp.DataWarning, match="leave out the points of item2"):
        bank.with_points({"item1": 1, "item2": 3}).to_arrays()
    assert grouped.for_group("b").to_arrays().groups[0].b.tolist() == [2, 0.1]
