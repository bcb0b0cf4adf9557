"""The calls that the functions' trials start from."""

import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxpsy as jp
from jaxpsy.core import irt
from tests.arguments.files import (
    ANSWERS,
    BANKED,
    DESIGN,
    HALVES,
    ITEMS,
    PEOPLE,
    RAW,
    SURVEY,
    of_answers,
)
from tests.arguments.trials import Made, reads, refuses, uses

ABLER = jp.Population(0.5)


def saved_bank(name):
    return Made(lambda: jp.read_bank(f"{name}.json"))


def calibrated(model):
    return jp.calibrate(**RAW, model=model)


def rasch(p, theta, y):
    return jp.logp.normal(theta, 0, 1) + jp.logp.bernoulli(y, theta - p["b"])


def steeper(p, theta, y):
    return jp.logp.normal(theta, 0, 1) + jp.logp.bernoulli(y, 2 * theta - p["b"])


def normal(mean, data):
    return -jnp.cosh(data["y"] - mean)


def line(x, p):
    return p[0] + p[1] * x


def logit(p, theta):
    return jnp.stack([0, theta - p["b"]]) - jnp.logaddexp(0, theta - p["b"])


def density(prior):
    return prior.log_density(0.3)


def page(report):
    return report.html


TABLE = Made(lambda: pd.read_csv("answers.csv"))
TWO_TRAITS = RAW | {"dimensions": HALVES, "max_iterations": 3, "se": False}
IN_GROUPS = RAW | {"groups": "g"}
EXPLORED = RAW | {"factors": 2, "max_iterations": 4, "starts": 3}
ONE_FACTOR = RAW | {"factors": 1}
REGRESSED = BANKED | {"formula": "~ x"}
LINKED = {"new": "bank.json", "old": "old.json"}
LINK_OPTIONS = {
    "method": "haebara", "exclude": ["q1"], "population": ABLER, "nodes": 5, "points": [-1, 0, 1],
    "symmetric": True, "equal_slopes": True, "purify": True,
}  # fmt: skip
CHAIN = {"forms": ["bank.json", "old.json", "older.json"]}
BAND = {"bank": "bank.json", "item": "q1", "theta": [0, 1]}
BANDS = {"bank": "bank.json", "items": ["q1"], "theta": [0, 1]}
BAND_OPTIONS = {
    "bank": "old.json", "theta": [2], "level": 0.8, "kind": "categories", "pointwise": True,
    "known_abilities": 50,
}  # fmt: skip
OF_ANSWERS = {"id": "code", "missing": 9, "weights": "w"}
FORM = {"bank": "bank.json", "length": 2}
ADAPTIVE = {"bank": "bank.json", "length": 4}
DIF = RAW | {"groups": "g", "anchors": ITEMS[2:5]}
HAENSZEL = RAW | {"groups": "g", "method": "mantel-haenszel"}
REPORTED = ANSWERS | {"bank": "anchors.json"}
REVIEWED = ANSWERS | {"items": ITEMS[:3]}
LINEAR = {"formula": "y ~ x", "data": "answers.csv"}
REVERSED = Made(lambda: pd.read_csv("answers.csv").eval("x = -x"))
OTHER = {"formula": "y ~ z", "data": REVERSED}
MIXED = {"formula": "y ~ x + (1 | school)", "data": "answers.csv"}
ERRORS = {"reliability": {"x": 0.8}, "error_se": {"x": "error"}, "error_cov": {"x": 0.1}}
LOGISTIC = {"formula": "q4 ~ x", "data": "answers.csv"}
SGD = {"solver": "sgd", "epochs": 2, "batch_size": 64}
SGD_OPTIONS = {"seed": 1, "epochs": 3, "batch_size": 32, "learning_rate": 0.01}
ESTIMATED = {
    "model": rasch,
    "start": {"b": np.zeros(3)},
    "data": Made(lambda: pd.read_csv("answers.csv")[ITEMS[3:]]),
}
ROWS = np.arange(PEOPLE)
MAXIMIZED = {
    "loglik": normal,
    "start": 0.0,
    "data": Made(lambda: pd.read_csv("answers.csv")[["y", "school"]]),
}
ITEM = {"name": "q", "model": "2PL", "parameters": {"a": 1, "b": 0}}
ARRAYS = {"items": Made(lambda: irt.TwoPL(a=1.7, b=[-1, 1]))}
RANKED = {
    "responses": "ranks.csv",
    "design": DESIGN,
    "format": "ranks",
    "ignore": ["g", "code"],
    "se": False,
    "starts": 1,
}
STATEMENTS = Made(
    lambda: pd.read_csv(DESIGN).assign(loading=lambda d: d.keyed, uniqueness=1, mean=0)
)
SELF = {"self": saved_bank("bank")}
PLOT = SELF | {"item": "q1"}


def likelihood_bands(base):
    return [
        *of_answers(base | ANSWERS, weights="w"),
        uses(base | ANSWERS | {"bank": "grouped.json", "groups": "g"}, groups="h"),
        refuses(base, groups="g", **OF_ANSWERS),
    ]


def tests_of_fit():
    base = ANSWERS | {"fit": "bank.json"}
    return [
        *of_answers(base, fit="old.json", weights="w", **SURVEY),
        uses(base | {"fit": "grouped.json", "groups": "g"}, groups="h"),
        refuses(base, groups="g"),
    ]


def links(base):
    return [
        uses(base | {"points": [-1, 0, 1]}, weights=[1, 1, 5]),
        uses(base | {"purify": True}, drift_limit=0.9),
        refuses(base, weights=[1, 1, 5]),
        refuses(base | {"points": [-1, 0, 1]}, population=ABLER, nodes=5),
    ]


def penalised(base):
    return [
        uses(base, penalty=0.1, holdout=0.2),
        uses(base | {"penalty": 0.1}, l1_ratio=1, solver="sgd"),
        uses(base | SGD, **SGD_OPTIONS),
        uses(base | SGD | {"epochs": 200}, tolerance=0.01),
        reads(base | {"data": TABLE}, stream=True),
        refuses(base, l1_ratio=1, seed=1),
        refuses(
            base | {"solver": "newton"}, epochs=3, batch_size=32, learning_rate=0.01, tolerance=0.01
        ),
    ]
