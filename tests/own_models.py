"""A small model and its data, which the tests of `jp.estimate` and `core.latent` share."""

import numpy as np
from scipy.special import logsumexp

from jaxpsy.core.latent import logp, param

ITEMS = 6
DIFFICULTIES = np.linspace(-1.2, 1.2, ITEMS)


def rasch(p, theta, y):
    return logp.normal(theta, 0, p["sd"]) + logp.bernoulli(y, theta - p["b"])


def rasch_start(items=ITEMS):
    return {"b": np.zeros(items), "sd": param.positive(1.0)}


def rasch_answers(people=400, sd=1.0, seed=0, b=DIFFICULTIES):
    rng = np.random.default_rng(seed)
    theta = rng.normal(0, sd, (people, 1))
    return (rng.logistic(size=(people, len(b))) < theta - b).astype(int)


def brute_force(y, b, sd, mean=0.0, a=1.0):
    """Each person's log evidence, posterior mean and sd under a 2PL, on a very fine grid."""
    nodes = mean + sd * np.linspace(-9, 9, 3001)
    logits = np.reshape(a, (-1, 1)) * (nodes - np.reshape(b, (-1, 1)))
    log_joint = (y == 1) @ logits - (y >= 0) @ np.logaddexp(0, logits)
    log_joint += -(((nodes - mean) / sd) ** 2) / 2 + np.log(18 / 3000 / np.sqrt(2 * np.pi))
    log_evidence = logsumexp(log_joint, axis=1)
    posterior = np.exp(log_joint - log_evidence[:, None])
    theta = posterior @ nodes
    return log_evidence, theta, np.sqrt((posterior * (nodes - theta[:, None]) ** 2).sum(axis=1))
