"""A calibration's nodes: placed where the estimates ask for them, and kept while they suit."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Annotated

import numpy as np
from numpy import ndarray

from jaxpsy.core.irt.e_step import Passes
from jaxpsy.core.irt.histogram import Histogram
from jaxpsy.core.irt.integration.choice import for_calibration, on_even_nodes
from jaxpsy.core.irt.integration.integrator import Integrator
from jaxpsy.core.irt.nodes import SPAN, Survey, survey_within
from jaxpsy.core.irt.populations import Normals
from jaxpsy.core.irt.problem import Problem
from jaxpsy.core.population import Population

# Nodes are kept while their spacing is within this factor of what the estimates ask for,
_LEEWAY = 1.15
# and while they reach this many standard deviations from the mean.
_LEAST_REACH = SPAN - 0.4
# A stretch of EM is cut short once they reach only this many, or lie this many apart.
_OUTGROWN, _TOO_SPARSE = 3.6, 1.3
# Nodes this much further apart move the estimates by about 1e-5, as float32 does.
_DRAFT_SPACING = 1.45
_FEWEST_DRAFT_NODES, _MOST_DRAFT_NODES = 32, 128


class Grid:
    """An integrator for the estimates in a vector. A histogram's own nodes never move.

    Args:
        problem: What the vector stands for.
        passes: The people.
        rule: "auto", "grid" or "ep".
        vector: The estimates.
        narrower: How many times more precise the prior is expected to become.

    Attributes:
        bounds: Where the posteriors can lie, and how sharp they can be.
        spacing: That of each trait's nodes.
    """

    integrator: Integrator

    def __init__(
        self, problem: Problem, passes: Passes, rule: str, vector: ndarray, narrower: float = 1
    ) -> None:
        self._problem = problem
        self._passes = passes
        self.fixed = isinstance(problem.population, Histogram)
        values, self._population = problem.unpack(vector)
        if self.fixed:
            nodes = problem.population.nodes
            self.integrator = on_even_nodes(nodes[None], "grid", passes.many)
            return
        precision = narrower * _precision(self._population)
        # A bifactor model's specific traits are standard.
        specific = np.ones(problem.items.dimensions - len(precision))
        ends = problem.population.ends(self._population), np.outer([-SPAN, SPAN], specific)
        low, high = np.hstack(ends)
        precision = np.append(precision, specific)
        self.bounds: Survey = survey_within(
            problem.items, values, low, high, precision, passes.longest
        )
        self.integrator, self.spacing = for_calibration(
            problem.items, self.bounds, self._population.cov[0], rule, passes.many
        )

    @cached_property
    def draft(self) -> Integrator:
        """For the passes in float32, which may have fewer nodes over the same range."""
        _, traits, count = self.integrator.points.shape
        if self.fixed or traits > 1 or not self._passes.many:
            return self.integrator
        (low,), (high,), (spacing,) = self.bounds.low, self.bounds.high, self.bounds.spacing
        needed = (high - low) / (_DRAFT_SPACING * spacing) + 1
        unit = 8 if self._passes.own_shape else 16
        fewer = max(unit * math.ceil(needed / unit), _FEWEST_DRAFT_NODES)
        if fewer >= count or fewer > _MOST_DRAFT_NODES:
            return self.integrator
        return on_even_nodes(self.bounds.nodes(fewer), "grid", large=True)

    def serves_for(self, later: Grid) -> bool:
        """Whether these nodes are about as good as those that later estimates would get."""
        if self.fixed:
            return True
        # Where a limit on the nodes holds the spacing, there are none finer to be had.
        fine = np.all(self.spacing <= _LEEWAY * np.maximum(later.bounds.spacing, later.spacing))
        # Scattered points follow the correlations too.
        drift = abs(_correlation(later._population) - _correlation(self._population)).max()
        aligned = self._problem.items.simple or drift < 0.1
        return bool(fine and aligned and self._reaches(later._population, _LEAST_REACH))

    def outgrown_by(self, population: Normals) -> bool:
        """Whether a population has moved off the nodes, or between them."""
        precision = _precision(population)
        sparse = np.any(self.spacing[: len(precision)] ** 2 * precision > _TOO_SPARSE**2)
        finest = np.any(self.spacing > 1.001 * self.bounds.spacing)
        return bool(sparse and not finest) or not self._reaches(population, _OUTGROWN)

    def _reaches(self, population: Normals, span: float) -> bool:
        low, high = self._problem.population.ends(population, span)
        traits = slice(len(low))
        return bool(np.all((self.bounds.low[traits] <= low) & (high <= self.bounds.high[traits])))


def _precision(population: Normals) -> Annotated[ndarray, "traits"]:
    return np.linalg.inv(population.cov).diagonal(axis1=1, axis2=2).max(axis=0)


def _correlation(population: Normals) -> Annotated[ndarray, "traits traits"]:
    return Population(cov=population.cov[0]).correlation
