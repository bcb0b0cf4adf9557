"""The normal distribution of abilities, kept apart from the items."""

from __future__ import annotations

import math
from typing import Annotated, Any

import jax
import jax.numpy as jnp
import numpy as np

__all__ = ["Population"]


@jax.tree_util.register_pytree_node_class
class Population:
    """A normal population of one trait or several; standard normal by default.

    Args:
        mean: One number, or one for each trait.
        sd: Standard deviations of independent traits.
        cov: The traits' covariance matrix, in place of `sd`.

    Attributes:
        mean: Shape (traits,).
        cov: Shape (traits, traits).
    """

    mean: Any
    cov: Any

    def __init__(self, mean: Any = 0.0, *, sd: Any = None, cov: Any = None) -> None:
        if sd is not None and cov is not None:
            raise ValueError("Give a Population sd= or cov=, not both.")
        # Plain numbers stay in NumPy, so they keep float64 whatever JAX's settings are.
        given = jax.tree.leaves((mean, sd, cov))
        xp: Any = jnp if any(isinstance(leaf, jax.Array) for leaf in given) else np
        mean = xp.atleast_1d(xp.asarray(mean) * 1.0)
        if cov is None:
            sd = xp.asarray(1.0 if sd is None else sd)
            if xp is np and (sd < 0).any():
                raise ValueError(f"A Population's sd can't be negative; got {sd}.")
            cov = xp.diag(xp.ones_like(mean) * sd**2)
        self.cov = xp.atleast_2d(xp.asarray(cov) * 1.0)
        traits = len(self.cov)
        if self.cov.shape != (traits, traits) or mean.shape not in {(1,), (traits,)}:
            raise ValueError(
                f"A Population's mean of shape {mean.shape} doesn't suit "
                f"a covariance of shape {self.cov.shape}."
            )
        self.mean = mean + xp.zeros(traits, mean.dtype)

    @property
    def sd(self) -> Any:
        """Standard deviations, of shape (traits,)."""
        return self.cov.diagonal() ** 0.5

    @property
    def correlation(self) -> Any:
        """The traits' correlation matrix."""
        return self.cov / self.sd / self.sd[:, None]

    def tree_flatten(self) -> tuple[tuple[Any, Any], None]:
        return (self.mean, self.cov), None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: tuple[Any, Any]) -> Population:
        population = object.__new__(cls)
        population.mean, population.cov = leaves
        return population

    def __repr__(self) -> str:
        if isinstance(self.cov, np.ndarray) and self.cov.shape == (1, 1):
            return f"Population(mean={float(self.mean[0]):.6g}, sd={float(self.sd[0]):.6g})"
        return f"Population(mean={self.mean!r}, cov={self.cov!r})"


def log_density_at(
    points: Annotated[np.ndarray, "traits nodes"], population: Population
) -> np.ndarray:
    """A population's log density, on the host."""
    if len(points) == 1:
        variance = population.cov[0, 0]
        return (
            -((points[0] - population.mean[0]) ** 2 / variance + np.log(2 * math.pi * variance)) / 2
        )
    factor = np.linalg.cholesky(population.cov)
    white = np.linalg.inv(factor) @ (points - population.mean[:, None])
    return -np.sum(white**2 + math.log(2 * math.pi), axis=0) / 2 - np.log(factor.diagonal()).sum()
