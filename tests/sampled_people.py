"""People in groups and schools with predictors, and their likelihood in plain NumPy."""

import numpy as np
import pandas as pd
from scipy.special import softmax

from tests import brute_force

NODES = np.linspace(-9, 10, 191)


def answers_at(bank, theta, rng):
    """A frame of answers, for abilities of shape (people,) or (people, traits)."""
    theta, columns = np.reshape(theta, (len(theta), -1)), {}
    for item in bank:
        own = theta[:, bank.traits.index(item.dimension)]
        below = brute_force.category_probabilities(item, own).cumsum(axis=1)[:, :-1]
        columns[item.name] = (rng.random((len(own), 1)) > below).sum(axis=1)
    return pd.DataFrame(columns)


def pupils(bank, people, seed=0):
    """Ability is 0.5 x, plus N(0, 1) in group a and N(0.6, 1.3²) in b."""
    rng, row = np.random.default_rng(seed), np.arange(people)
    x, b = rng.normal(1, 1, (people, 1)), (row % 2)[:, None]
    traits = len(bank.traits)
    noise = rng.multivariate_normal(np.zeros(traits), 0.5 + 0.5 * np.eye(traits), people)
    return answers_at(bank, 0.5 * (x - 1) + 0.6 * b + (1 + 0.3 * b) * noise, rng).assign(
        id=[f"p{k}" for k in row],
        g=np.where(b[:, 0], "b", "a"),
        x=x[:, 0].round(3),
        w=rng.uniform(0.5, 2, people).round(3),
        school=row * 24 // people,
        zone=row * 3 // people,
    )


def joint(bank, frame, mean, sd):
    """Likelihood times prior on `NODES`, for each person's own mean and sd."""
    logs = brute_force.log_likelihood(bank, frame[list(bank.names)].to_numpy(int), NODES)
    z = (NODES - np.reshape(mean, (-1, 1))) / np.reshape(sd, (-1, 1))
    return np.exp(logs) * softmax(-(z**2) / 2, axis=1)


def logliks(bank, frame, mean, sd):
    return np.log(joint(bank, frame, mean, sd).sum(axis=1))


def differences(function, at, step=1e-4):
    """Central differences, with the parameters along the last axis."""
    moves = step * np.eye(len(at))
    return np.stack([function(at + m) - function(at - m) for m in moves], axis=-1) / (2 * step)
