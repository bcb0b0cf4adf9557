"""The missing information under expectation propagation's posterior.

An item's score is a function of one trait, and the population's is quadratic. Within a trait,
the marginal gives the covariance. Across traits, a function acts through its projection on
u = (z, (z² − 1)/√2), whose covariances follow from how the fixed point responds to a tilt.
"""

from itertools import islice
from typing import Annotated

import numpy as np
from numpy import ndarray

from jaxpsy.core.irt.integration.integrator import CompleteScores, Posterior
from jaxpsy.core.irt.integration.polynomials import polynomials

# An item's score is smooth in ability, and polynomials of this degree exhaust it.
_DEGREE = 8


def missing_information(
    marginals: Annotated[ndarray, "traits people nodes"],
    nodes: Annotated[ndarray, "traits nodes"],
    posterior: Posterior,
    prior_means: Annotated[ndarray, "people|1 traits"],
    weights: ndarray,
    scores: CompleteScores,
) -> Annotated[ndarray, "entries entries"]:
    """The weighted sum of the posterior covariances of the complete-data scores."""
    z = (nodes[:, None] - posterior.theta.T[..., None]) / posterior.se.T[..., None]
    root = np.sqrt(weights)[:, None]
    parts = [_within_trait(marginals[k], z[k], root, scores, k) for k in range(len(nodes))]
    slopes, excess, within = zip(*parts, strict=True)
    among, towards, products = _linear_response(posterior, prior_means, np.stack(excess, axis=1))
    ends = np.cumsum([0, *map(len, within)])
    towards = scores.of_population(np.moveaxis(towards * root[..., None], 1, 0))
    total = np.zeros((ends[-1] + towards.shape[-1],) * 2)
    for k, own in enumerate(slopes):
        links = among[:, 2 * k : 2 * k + 2]
        right = [links[..., 2 * j : 2 * j + 2] @ slopes[j] for j in range(k, len(slopes))]
        right.append(towards[2 * k : 2 * k + 2].swapaxes(0, 1))
        rows = slice(ends[k], ends[k + 1])
        total[rows, ends[k] :] = np.tensordot(own, np.concatenate(right, axis=2), ((0, 1), (0, 1)))
        total[rows, rows] += within[k]
    units = np.eye(products.shape[1])[:, None] * weights[:, None]
    total[ends[-1] :, ends[-1] :] = np.tensordot(
        scores.of_population(units), scores.of_population(products.swapaxes(0, 1)), ((0, 1), (0, 1))
    )
    return np.triu(total) + np.triu(total, 1).T


def _within_trait(
    marginal: ndarray, z: ndarray, root: ndarray, scores: CompleteScores, trait: int
) -> tuple[ndarray, ndarray, ndarray]:
    """Project one trait's scores on u under each person's marginal.

    Returns the slopes (people, 2, entries); the precision of u, less the identity that it is
    under a normal; and the summed covariance of what the projection leaves.
    """
    basis = np.stack(list(islice(polynomials(marginal), _DEGREE)))
    terms = scores.of_items(trait, basis * root)
    skew, bend = np.vecdot(basis[:2], (z**2 - 1) / 2**0.5)
    lean, stretch = -skew / bend, 1 / bend  # the second orthonormal polynomial, in terms of u
    slopes = np.stack([terms[0] + lean[:, None] * terms[1], stretch[:, None] * terms[1]], axis=1)
    excess = np.array([[lean**2, lean * stretch], [lean * stretch, stretch**2 - 1]])
    rest = terms[2:].reshape((_DEGREE - 2) * len(root), -1)
    return slopes, np.moveaxis(excess, -1, 0), rest.T @ rest


def _linear_response(
    posterior: Posterior, prior_means: ndarray, excess: Annotated[ndarray, "people traits 2 2"]
) -> tuple[ndarray, ndarray, ndarray]:
    """Each person's covariances: among the u's, of the u's with the products, and among those.

    They are the normal's, after each trait's `excess` is added to the precision of its u.
    """
    (people, traits), sd = posterior.theta.shape, posterior.se
    mean = np.pad(posterior.theta - prior_means, ((0, 0), (1, 0)), constant_values=1)
    cov = np.pad(posterior.cov, ((0, 0), (1, 0), (1, 0)))
    loads, (a, b) = cov[:, 1:] / sd[..., None], np.triu_indices(traits + 1)
    linear = loads[..., a] * mean[:, None, b] + loads[..., b] * mean[:, None, a]
    towards = np.stack([linear, 2**0.5 * loads[..., a] * loads[..., b]], axis=2)
    towards, rho = towards.reshape(people, 2 * traits, -1), loads[..., 1:] / sd[:, None]
    among = np.stack([rho, rho**2], axis=2)[..., None] * np.eye(2)[:, None]
    among = among.reshape(people, 2 * traits, -1)
    added = (excess[:, :, :, None] * np.eye(traits)[:, None, :, None]).reshape(among.shape)
    gain = np.linalg.solve(np.eye(2 * traits) + added @ among, added)
    taken = gain @ towards
    # Isserlis's theorem, for the products' covariances under the normal.
    seconds, squares = cov + mean[:, None] * mean[..., None], mean[:, a] * mean[:, b]
    with_a, with_b = seconds[:, a], seconds[:, b]
    products = with_a[..., a] * with_b[..., b] + with_a[..., b] * with_b[..., a]
    products -= 2 * squares[:, None] * squares[..., None] + towards.mT @ taken
    return among - among @ gain @ among, towards - among @ taken, products
