"""Simulated tests of more models, and their log-likelihoods, in plain NumPy."""

import numpy as np
from scipy.special import expit, log_expit, logsumexp, softmax

NODES = np.linspace(-7, 7, 241)
ONE_TRAIT = ("PCM", "RSM", "NRM", "4PL")
CATEGORIES = 4
TESTLET = 10


def parameters(model: str, items: int) -> dict[str, np.ndarray]:
    """Slopes `a` with a column for each category or trait, intercepts `d`, and any bounds."""
    rng, steps = np.random.default_rng(0), np.arange(CATEGORIES)
    a, b = rng.lognormal(0.2, 0.3, (items, 1)), rng.normal(0, 0.8, (items, 1))
    if model == "4PL":
        c, u = rng.uniform(0.1, 0.3, items), rng.uniform(0.9, 0.98, items)
        return {"a": 1.4 * a, "d": -1.4 * (a * b)[:, 0], "c": c, "u": u}
    if model in ONE_TRAIT:
        thresholds = b + steps[1:] - 2 + rng.normal(0, 0.3, (items, 3)) * (model != "RSM")
        slopes = np.tile(1.0 * steps, (items, 1))
        if model == "NRM":
            slopes = a * np.pad(steps[1:] * 0.6 + rng.normal(0, 0.3, (items, 3)), ((0, 0), (1, 0)))
        return {"a": slopes, "d": -np.pad(thresholds.cumsum(axis=1), ((0, 0), (1, 0)))}
    own = np.arange(items)[:, None] // TESTLET == np.arange(items // TESTLET)
    if model == "two factors":
        first = np.arange(items)[:, None] < items // 2
        return {"a": a * np.where(first, [1, 0], [0.4, 0.9]), "d": -b[:, 0]}
    specific = 0.7 * a if model == "testlets" else rng.uniform(0.6, 1.2, (items, 1))
    return {"a": np.hstack([a, own * specific]), "d": -b[:, 0]}


def curves(model: str, theta: np.ndarray, truth: dict[str, np.ndarray]) -> np.ndarray:
    """Of shape (people, items, categories), for abilities of shape (people, traits)."""
    if model in ONE_TRAIT and model != "4PL":
        return softmax(theta[..., None] * truth["a"] + truth["d"], axis=2)
    low, high = truth.get("c", 0), truth.get("u", 1)
    right = low + (high - low) * expit(theta @ truth["a"].T + truth["d"])
    return np.stack([1 - right, right], axis=2)


def responses(model: str, people: int, items: int, seed: int = 1) -> np.ndarray:
    rng, truth = np.random.default_rng(seed), parameters(model, items)
    theta = rng.normal(size=(people, 1 if model in ONE_TRAIT else truth["a"].shape[1]))
    below = curves(model, theta, truth).cumsum(axis=2)[..., :-1]
    return (rng.random((people, items, 1)) > below).sum(axis=2).astype(np.int8)


def loglik_of_curves(answers: np.ndarray, shares: np.ndarray) -> float:
    """From category probabilities at `NODES` standard deviations from the mean."""
    logs = np.log(np.maximum(shares, 1e-300))
    joint = sum((answers == k) @ logs[..., k].T for k in range(logs.shape[2]))
    return logsumexp(joint, axis=1, b=softmax(-(NODES**2) / 2)).sum()


def loglik_of_slopes(answers: np.ndarray, a: np.ndarray, d: np.ndarray) -> float:
    """For independent standard traits, where an item has the first and at most one other."""
    nodes = np.linspace(-5.5, 5.5, 41)
    weights, other = softmax(-(nodes**2) / 2), abs(a[:, 1:]).argmax(axis=1)
    total = np.zeros((len(answers), len(nodes)))
    for trait in np.unique(other):
        own = other == trait
        given = answers[:, own].astype(float)
        for at, general in enumerate(nodes):
            logits = a[own, :1] * general + a[own, 1 + trait, None] * nodes + d[own, None]
            total[:, at] += np.log(np.exp(given @ logits + log_expit(-logits).sum(0)) @ weights)
    return logsumexp(total, axis=1, b=weights).sum()
