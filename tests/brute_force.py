"""Item response theory in plain NumPy, from the textbook formulas, to check jaxpsy against."""

import numpy as np
from scipy.special import expit, softmax

import jaxpsy as jp


def category_probabilities(item, theta):
    """(abilities, categories) for a jp.Item."""
    a, *rest = item.parameters.values()
    theta = np.asarray(theta, float)[:, None]
    if item.model == "NRM":
        slopes, intercepts = np.reshape([0, 0, a, *rest], (-1, 2)).T
        return softmax(item.D * slopes * theta + intercepts, axis=1)
    if item.model in ("GPCM", "PCM", "RSM"):
        steps = np.cumsum(item.D * a * (theta - rest), axis=1)
        return softmax(np.pad(steps, ((0, 0), (1, 0))), axis=1)
    if item.model == "GRM":
        logits = np.pad(
            item.D * a * (theta - rest),
            ((0, 0), (1, 1)),
            constant_values=((0, 0), (np.inf, -np.inf)),
        )
        high, low = logits[:, :-1], logits[:, 1:]
        return np.where(low > 0, expit(-low) - expit(-high), expit(high) - expit(low))
    c, logit = item.parameters.get("c", 0), item.D * a * (theta - rest[0])
    u = item.parameters.get("u", 1)
    return np.hstack([1 - u + (u - c) * expit(-logit), c + (u - c) * expit(logit)])


def log_likelihood(bank, responses, theta):
    """(people, abilities)."""
    total = np.zeros((len(responses), len(theta)))
    for item, answers in zip(bank.items, np.asarray(responses).T, strict=True):
        logs = np.log(np.maximum(category_probabilities(item, theta), 1e-300)).T
        total += np.where(answers[:, None] >= 0, logs[answers], 0)
    return total


def log_prior(bank, theta):
    return -(((theta - bank.population.mean[0]) / bank.population.sd[0]) ** 2) / 2


def eap(bank, responses, theta):
    weights = softmax(log_likelihood(bank, responses, theta) + log_prior(bank, theta), axis=1)
    mean = weights @ theta
    return mean, np.sqrt((weights * (theta - mean[:, None]) ** 2).sum(1))


def marginal_loglik(bank, responses):
    theta = bank.population.mean[0] + bank.population.sd[0] * np.linspace(-8, 8, 401)
    likelihood = np.exp(log_likelihood(bank, responses, theta))
    return np.log(likelihood @ softmax(log_prior(bank, theta))).sum()


def random_bank(models, seed=0, slope=1.2, D=1.0, population=None):
    """One item for each entry of `models`; those that can have four categories do."""
    rng, items = np.random.default_rng(seed), []
    for k, model in enumerate(models):
        a = {"Rasch": 1.0, "PCM": 1.0, "RSM": 1.0, "1PL": slope}.get(
            model, slope * rng.lognormal(0, 0.25)
        )
        parameters = {"a": a, "b": rng.normal()}
        if model in ("3PL", "4PL"):
            parameters["c"] = rng.uniform(0.1, 0.3)
        if model == "4PL":
            parameters["u"] = rng.uniform(0.9, 0.98)
        if model == "NRM":
            slopes, intercepts = a * np.array([0.5, -0.3, 1.2]), rng.normal(0, 0.5, 3)
            parameters = {f"a{n + 1}": value for n, value in enumerate(slopes)}
            parameters |= {f"d{n + 1}": value for n, value in enumerate(intercepts)}
        if model == "RSM":
            parameters = {"a": a, **{f"b{n + 1}": parameters["b"] / 2 + n - 1 for n in range(3)}}
        if model in ("GRM", "GPCM", "PCM"):
            steps = parameters.pop("b") / 2 - 1.6 + np.cumsum(rng.uniform(0.5, 1.1, 3))
            parameters |= {f"b{n + 1}": b for n, b in enumerate(steps)}
        items.append(jp.Item(f"item{k + 1}", model, parameters, D))
    return jp.Bank(items, population)


def simulate(bank, people, seed=0, missing=0.0):
    """int8 categories, with −1 for missing."""
    rng = np.random.default_rng(seed)
    theta = rng.normal(bank.population.mean[0], bank.population.sd[0], people)
    below = [category_probabilities(item, theta).cumsum(1)[:, :-1] for item in bank.items]
    answers = np.column_stack([(rng.random((people, 1)) > b).sum(1) for b in below])
    return np.where(rng.random(answers.shape) < missing, -1, answers).astype(np.int8)
