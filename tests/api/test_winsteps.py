"""Winsteps's rating scales, from its file of items and its file of steps."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import softmax

import jaxpsy as jp
from jaxpsy import DataWarning, InputError

pytestmark = pytest.mark.filterwarnings("error::jaxpsy.errors.DataWarning")

MEASURES = np.array([-0.6, 0, 0.6])
HEADING = "; STRUCTURE FILE FOR symptoms\n; CATEGORY  Rasch-Andrich threshold\n"


def chances(theta, measure, steps):
    """Andrich's model, as textbooks state it."""
    logits = [k * (theta - measure) - sum(steps[:k]) for k in range(len(steps) + 1)]
    return softmax(np.array(logits), axis=0)


@pytest.fixture
def write(tmp_path):
    def call(name, text):
        (tmp_path / name).write_text(text)
        return tmp_path / name

    return call


def ifile(steps, groups="111", mean=0.0, sd=1.0, people=500, lowest=0, unit=1):
    """With the scores that the model expects, and Winsteps's model standard errors."""
    theta = np.random.default_rng(0).normal(mean, sd, people)
    lines = [";ENTRY MEASURE ST COUNT SCORE MODLSE G M R NAME"]
    for at, (measure, own) in enumerate(zip(MEASURES, steps, strict=True)):
        p, k = chances(theta, measure, own), lowest + np.arange(len(own) + 1)
        error = unit * (k**2 @ p - (k @ p) ** 2).sum() ** -0.5
        figures = f"{unit * measure:.2f} 1 {people} {(k @ p).sum():.0f} {error:.2f}"
        lines.append(f" {at + 1} {figures} {groups[at]} R . q{at + 1}")
    return "\n".join(lines) + "\n"


@pytest.mark.parametrize(
    ("groups", "steps", "sfile", "models"),
    [
        ("111", [[-1, 1]] * 3, HEADING + " 1 .00\n 2 -1.00\n 3 1.00\n", "RSM RSM RSM"),
        ("111", [[-1, 1]] * 3, '"CATEGORY","MEASURE"\n2,-1\n3,1\n', "RSM RSM RSM"),
        ("ABA", [[-1, 1], [0], [-1, 1]], "1 1 0\n1 2 -1\n1 3 1\n2 1 0\n2 2 0\n", "PCM Rasch PCM"),
        (
            "000",
            [[1, -1], [-2, 0, 2], [0]],
            HEADING + "3 1 0\n3 2 0\n1 1 0\n1 2 1\n1 3 -1\n2 1 0\n2 2 -2\n2 3 0\n2 4 2\n",
            "PCM PCM Rasch",
        ),
    ],
)
def test_the_curves_are_andrichs(write, groups, steps, sfile, models):
    items = write("i.txt", ifile(steps, groups, lowest=1))
    bank = jp.read_bank(items, steps=write("s.txt", sfile))
    assert [item.model for item in bank] == models.split()
    theta = np.array([-1.0, 0.5])
    for item, measure, own in zip(bank, MEASURES, steps, strict=True):
        assert item.codes == tuple(range(1, len(own) + 2))
        found = bank.probabilities(item.name, theta).to_numpy()
        np.testing.assert_allclose(found.T, chances(theta, measure, own), atol=1e-9)


@pytest.mark.parametrize("people", [100, 300, 2000, 50_000])
@pytest.mark.parametrize("mean", [-4, -3, -1.8, 0])
def test_ratings_never_pass_for_binary_items(write, people, mean):
    items = write("i.txt", ifile([[-1.5, 0.4, 1.1]] * 3, mean=mean, sd=1.4, people=people))
    with pytest.raises((InputError, DataWarning), match="SFILE"):
        jp.read_bank(items)


def test_binary_items_are_read_and_a_doubt_can_be_settled(write):
    for people in (100, 1000, 3000):
        assert len(jp.read_bank(write("i.txt", ifile([[0]] * 3, mean=0.5, people=people)))) == 3
    hard = write("i.txt", ifile([[0]] * 3, mean=-2))
    with pytest.warns(DataWarning, match="model='Rasch'"):
        jp.read_bank(hard)
    assert jp.read_bank(hard, model="Rasch")["q1"].model == "Rasch"


@pytest.mark.parametrize(
    ("options", "sfile", "message"),
    [
        ({}, "3 0\n4 -1\n5 1\n", "outside their categories"),
        ({"groups": "ABA"}, "0 0\n1 -1\n2 1\n", "one scale for all.*A, B"),
        ({"groups": "000"}, "1 0 0\n1 1 -1\n1 2 1\n", "no steps for q2, q3"),
        ({"unit": 10}, "0 0\n1 -10\n2 10\n", "USCALE"),
        ({}, "0 0\n1 -1\n1 1\n", "each once"),
        ({}, "0 0\n1 x\n", "line 2"),
        ({}, HEADING, "has no steps"),
    ],
)
def test_steps_that_do_not_fit_are_refused(write, options, sfile, message):
    with pytest.raises(InputError, match=message):
        jp.read_bank(write("i.txt", ifile([[-1, 1]] * 3, **options)), steps=write("s.txt", sfile))


def test_the_command_and_a_frame_of_steps(write, cli, tmp_path):
    items, saved = write("i.txt", ifile([[-1, 1]] * 3)), tmp_path / "bank.json"
    assert "jaxpsy convert" in cli("convert", items, "-o", saved).err
    steps = write("s.txt", "0 0\n1 -1\n2 1\n")
    assert cli("convert", items, "--steps", steps, "-o", saved).code == 0
    frame = pd.DataFrame({"category": [0, 1, 2], "step": [0, -1, 1]})
    assert jp.read_bank(saved).items == jp.read_bank(items, steps=frame).items
    for other in (saved, jp.read_bank(saved), pd.DataFrame({"b": [0], "D": 1})):
        with pytest.raises(InputError, match="goes with Winsteps"):
            jp.read_bank(other, steps=steps)
    with pytest.warns(DataWarning, match=r"model= \(--model\) has no effect"):
        jp.read_bank(saved, model="GRM")
