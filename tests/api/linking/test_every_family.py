"""Links and equatings of the less common families, against the textbook and differences."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpsy as jp
from tests import linking_forms as forms
from tests.brute_force import random_bank

pytestmark = pytest.mark.filterwarnings("ignore::jaxpsy.DataWarning")


def logistic(params, theta):
    return jax.nn.log_sigmoid(params["a"] * (theta - params["b"]) * jnp.array([-1, 1]))


OWN = jp.ItemModel("own logistic", logistic, {"a": 1.0, "b": 0.0})


def pair(model):
    """Two banks of two items that differ by a change of scale and by noise."""
    old = random_bank(["2PL" if model is OWN else model] * 2, seed=4)
    old = jp.Bank([dataclasses.replace(item, model=model) for item in old])
    rng, new = np.random.default_rng(0), old
    for item in old:
        moved = {
            name: {"a": 1.2 * x, "b": x / 1.2 - 0.3, "d": x + 0.2}.get(name[0], x)
            for name, x in item.parameters.items()
            if name != "a" or model not in ("PCM", "RSM")
        }
        noisy = {name: x * rng.uniform(0.97, 1) for name, x in moved.items()}
        new = forms.changed(new, item.name, **noisy)
    return forms.with_covariance(new, 0), forms.with_covariance(old, 1)


@pytest.mark.parametrize("model", ["PCM", "RSM", "NRM", "4PL", OWN], ids=lambda m: str(m)[:9])
def test_constants_and_errors(model):
    new, old = pair(model)
    options = {"method": "haebara", "equal_slopes": False}
    link = jp.link(new, old, **options)
    np.testing.assert_allclose(
        [link.A, link.B], forms.constants(new, old, forms.item_curves), atol=1e-6
    )
    methods = ["observed-score", "true-score"][: 1 + (model != "NRM")]

    def estimates(*banks):
        found = jp.link(*(jp.Bank(bank.items) for bank in banks), **options)
        return [found.A, found.B, *(found.equate(method).equated[1] for method in methods)]

    errors = [*link.se, *(link.equate(method).se[1] for method in methods)]
    expected = forms.delta_method(estimates, [new, old]).diagonal() ** 0.5
    np.testing.assert_allclose(errors, expected, rtol=1e-3)
