"""Each block's Fisher information, as its exact log-likelihood's mean curvature."""

import numpy as np

from jaxpsy.core.thurstonian.answers import Questionnaire, batches
from jaxpsy.core.thurstonian.slopes import slopes


def expected_information(
    questionnaire: Questionnaire,
    theta: np.ndarray,
    ends: tuple[int, ...] | None,
    random: np.random.Generator,
) -> np.ndarray:
    """The information as (blocks, traits, traits), over a drawn answer for each row of `theta`.

    People give only the places in `ends`, such as (0, −1) for most and least; or all, for None.
    """
    means, loadings, sds = questionnaire.utilities
    utilities = random.normal(means + loadings * theta[:, questionnaire.trait], sds)
    outcomes, places = [], []
    for own in np.hsplit(utilities, np.cumsum(questionnaire.sizes)[:-1]):
        size = own.shape[1]
        ranks = np.argsort(np.argsort(-own))
        stated = np.isin(ranks, np.arange(size)[list(ends or range(size))])
        first, second = np.triu_indices(size, 1)
        known = stated[:, first] | stated[:, second]
        outcomes.append(np.where(known, ranks[:, first] < ranks[:, second], -1))
        places.append(np.where(stated, ranks, -1))

    total = np.zeros((len(questionnaire.sizes), theta.shape[1], theta.shape[1]))
    for batch in batches(questionnaire, np.hstack(outcomes), np.hstack(places))[0]:
        hessian = slopes(batch, theta[batch.person, batch.traits]).hessian
        np.add.at(total, (batch.block, batch.traits[:, None], batch.traits), -hessian)
    return total / len(theta)
