"""A population of one trait that is known by its shares on even nodes."""

from typing import Annotated, NamedTuple

import numpy as np
from numpy import ndarray

from jaxpsy.core.irt.nodes import Survey
from jaxpsy.core.population import Population, log_density_at


class Weights(NamedTuple):
    """A population's shares on even nodes, which add up to 1."""

    theta: Annotated[ndarray, "nodes"]
    share: Annotated[ndarray, "nodes"]

    def log_ratio(self, theta: Annotated[ndarray, "points"], normal: Population) -> ndarray:
        """Its log density less a normal's. Beyond the nodes it has the normal's tails."""
        from scipy.interpolate import CubicSpline

        density = self.share / (self.theta[1] - self.theta[0])
        ratios = np.log(density) - log_density_at(self.theta[None], normal)
        return CubicSpline(self.theta, ratios)(np.clip(theta, self.theta[0], self.theta[-1]))

    def resolved_by(self, found: Survey) -> Survey:
        """A survey whose nodes reach as far as these, and lie as close."""
        closeness = 1.4 / (self.theta[1] - self.theta[0])
        return Survey(
            np.minimum(found.low, self.theta[0]),
            np.maximum(found.high, self.theta[-1]),
            found.precision,
            np.maximum(found.slope, closeness),
        )

    def rescaled(self, A: float, B: float) -> "Weights":
        """The same people on the scale A·θ + B."""
        order = slice(None, None, 1 if A > 0 else -1)
        return Weights((A * self.theta + B)[order], self.share[order])

    def draw(self, people: int, rng: np.random.Generator) -> Annotated[ndarray, "people"]:
        """Abilities from the smooth density that the shares stand for."""
        fine = np.linspace(self.theta[0], self.theta[-1], 16 * len(self.theta))
        density = np.exp(np.interp(fine, self.theta, np.log(self.share)))
        below = np.cumsum(density) - density / 2
        return np.interp(rng.random(people) * density.sum(), below, fine)
