"""Posteriors on a whole product grid in plain NumPy, for items with several slopes."""

import numpy as np
from scipy.special import logsumexp, softmax

from tests.brute_force import category_probabilities


def posterior(bank, answers, nodes=41):
    """The log-likelihood, and each person's posterior means and standard deviations."""
    patterns, inverse = np.unique(np.asarray(answers), axis=0, return_inverse=True)
    traits = len(bank.traits)
    white = np.stack(np.meshgrid(*[np.linspace(-6, 6, nodes)] * traits)).reshape(traits, -1).T
    theta = bank.population.mean + white @ np.linalg.cholesky(bank.population.cov).T
    joint = np.log(softmax(-np.sum(white**2, axis=1) / 2))
    for item, given in zip(bank, patterns.T, strict=True):
        weights = item.loadings or {item.dimension: 1}
        predictor = theta @ [weights.get(trait, 0) for trait in bank.traits]
        joint = joint + np.log(category_probabilities(item, predictor)).T[given]
    shares = softmax(joint, axis=1)
    mean = shares @ theta
    sd = np.sqrt(shares @ theta**2 - mean**2)
    return logsumexp(joint, axis=1)[inverse].sum(), mean[inverse], sd[inverse]
