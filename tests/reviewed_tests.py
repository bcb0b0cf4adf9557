"""Simulated tests with known faults, drawn without jaxpsy."""

import numpy as np
import pandas as pd

KEY = "ABCDABCDAB"


def scored(people=2000, items=10, seed=0, theta=None, shift=0.0):
    """2PL answers. `shift` is added to the difficulties, and may have a row a person."""
    rng = np.random.default_rng(seed)
    theta = rng.normal(size=people) if theta is None else theta
    a, b = np.resize([1.2, 1.8, 1.5], items), np.resize([0, -0.6, 0.7, -1.1, 0.3], items)
    right = rng.logistic(size=(len(theta), items)) < a * (theta[:, None] - b - shift)
    return pd.DataFrame(right.astype(int), columns=[f"q{k + 1}" for k in range(items)])


def choices(people=600):
    """Raw choices from A to D, whose right answers are `KEY`."""
    right = scored(people)
    steps = np.random.default_rng(1).integers(1, 4, right.shape) * (1 - right)
    return (steps + ["ABCD".index(key) for key in KEY]).map(lambda at: "ABCD"[at % 4])


def in_groups(harder, sizes=(1000, 1000), items=10):
    """Groups A, B, … whose means fall by 0.7. `harder` is {(group, item): shift}, from 0."""
    group, shift = np.repeat(np.arange(len(sizes)), sizes), np.zeros((len(sizes), items))
    for place, amount in harder.items():
        shift[place] = amount
    theta = np.random.default_rng(2).normal(size=len(group)) - 0.7 * (group > 0)
    frame = scored(items=items, theta=theta, shift=shift[group])
    return frame.assign(team=np.array(list("ABCDEF"))[group])
