"""A population of one trait whose shape is estimated on fixed nodes.

Its log weights are a normal's plus overlapping bumps, whose heights have a weak normal prior.
Free weights would end as a few spikes, after thousands of passes.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Any, NamedTuple

import jax
import numpy as np
from jax import Array
from numpy import ndarray

from jaxpsy.core.irt.integration.integrator import Expected, Priors
from jaxpsy.core.irt.items.family import namespace
from jaxpsy.core.irt.people import People
from jaxpsy.core.irt.populations import M_STEP_STOPPING, Moments, Normals, one_population
from jaxpsy.core.population import Population
from jaxpsy.numerics.kernels import bucket, kernel, padded
from jaxpsy.numerics.linear import matmul
from jaxpsy.numerics.newton_raphson import newton_on_host

_BUMPS = np.linspace(-4, 4, 21)
_HEIGHT_SD = 2.0
# For each person, the penalty on a mean or a variance that sets the scale and strays from it.
_STIFFNESS = 100.0


class Shaped(NamedTuple):
    """Weights on the nodes, which stand in for `Normals`."""

    nodes: Annotated[ndarray, "nodes"]
    log_weights: Annotated[ndarray, "nodes"]
    heights: Annotated[ndarray, "bumps"]

    @property
    def apart(self) -> bool:
        return False

    @property
    def population(self) -> Population:
        mean = np.exp(self.log_weights) @ self.nodes
        return Population(mean, cov=np.exp(self.log_weights) @ (self.nodes - mean) ** 2)

    @property
    def cov(self) -> Annotated[ndarray, "1 1 1"]:
        return self.population.cov[None]

    def priors(self, people: People) -> Priors:
        return Priors(self.population, log_weights=self.log_weights)

    def shared(self) -> list[Priors]:
        return [Priors(self.population, log_weights=self.log_weights)]

    def padded(self) -> Normals:
        """Nobody has a prior of their own, so kernels need only the weights that are `shared`."""
        return one_population(self.population)

    def unpadded(self, moments: Moments, totals: ndarray) -> ndarray:
        return totals[0]

    def moments(
        self, people: People, priors: Priors, posterior: Expected, points: ndarray
    ) -> ndarray:
        return posterior.totals[0]


@dataclass(frozen=True)
class Histogram:
    """What is estimated of `Shaped`, which stands in for `NormalPopulations`.

    Attributes:
        nodes: Even, and fine enough for the items.
        normal: Where it starts. A mean or a variance that isn't free stays at this one's.
        people: Their total weight.
        free_means: Whether the mean is estimated.
        free_variances: Whether the variance is.
    """

    nodes: Annotated[ndarray, "nodes"]
    normal: Population
    people: float
    free_means: Annotated[ndarray, "1"]
    free_variances: Annotated[ndarray, "1"]

    @property
    def start(self) -> Shaped:
        return self.at(np.zeros(len(_BUMPS)))

    @property
    def estimated(self) -> ndarray:
        return np.ones(len(_BUMPS), bool)

    @property
    def constraints(self) -> int:
        """How many of the entries the held mean and variance use up."""
        return int(np.count_nonzero(self._given[1]))

    def pack(self, shaped: Shaped) -> ndarray:
        return shaped.heights

    def at(self, heights: ndarray) -> Shaped:
        return Shaped(self.nodes, _log_weights(heights, self._given[0])[: len(self.nodes)], heights)

    def marginals(self, shaped: Shaped) -> list[Population]:
        return [shaped.population]

    def penalty(self, shaped: Shaped) -> float:
        return _penalty(shaped.heights, *self._given)

    def maximise(
        self, heights: ndarray, people: Annotated[ndarray, "nodes"], loose: ndarray
    ) -> Shaped:
        def expansion(heights: ndarray) -> tuple[ndarray, ndarray, ndarray]:
            loss, gradient, hessian, _ = self.derivatives(heights, people)
            return loss, gradient, hessian

        return self.at(np.asarray(newton_on_host(expansion, heights, M_STEP_STOPPING).params))

    def derivatives(self, heights: ndarray, people: ndarray) -> tuple[ndarray, ...]:
        """The expected loss, its gradient and Hessian, and the log weights' Jacobian."""
        *found, scores = jax.device_get(
            _derivatives(heights, *self._given, padded(people, len(self._given[0])))
        )
        return *found, scores[: len(people)]

    @cached_property
    def _given(self) -> tuple[ndarray, ndarray]:
        z = (self.nodes - self.normal.mean) / self.normal.sd
        held = ~np.append(self.free_means, self.free_variances)
        return padded(z, bucket(len(z), 256), fill=30), _STIFFNESS * self.people * held


def _log_weights(heights: Any, z: Any) -> Any:
    xp = namespace(heights, z)
    bumps = xp.exp(-(((z[:, None] - _BUMPS) / (_BUMPS[1] - _BUMPS[0])) ** 2) / 2)
    logits = (bumps * heights).sum(axis=1) - z**2 / 2
    return logits - xp.log(xp.exp(logits).sum())


def _penalty(heights: Any, z: Any, stiffness: Any) -> Any:
    weights = namespace(heights, z).exp(_log_weights(heights, z))
    strays = (
        stiffness[0] * (weights * z).sum() ** 2 + stiffness[1] * ((weights * z**2).sum() - 1) ** 2
    )
    return ((heights / _HEIGHT_SD) ** 2).sum() / 2 + strays


@kernel(light=True)
def _derivatives(heights: Array, z: Array, stiffness: Array, people: Array) -> tuple[Array, ...]:
    def loss(heights: Array) -> Array:
        return _penalty(heights, z, stiffness) - matmul(people, _log_weights(heights, z))

    scores = jax.jacfwd(_log_weights)(heights, z)
    return *jax.value_and_grad(loss)(heights), jax.hessian(loss)(heights), scores


def departures(nodes: ndarray, people: ndarray, population: Population) -> tuple[float, float]:
    """The skewness and excess kurtosis of the posteriors together; 0 if a normal fits."""
    z, shares = (nodes - population.mean) / population.sd, people / people.sum()
    return float(shares @ (z**3 - 3 * z)), float(shares @ (z**4 - 6 * z**2 + 3))
