"""From a problem's vector to what the people say of it, by the quickest pass that is exact."""

from typing import Annotated, NamedTuple

import numpy as np
from jax.typing import DTypeLike
from numpy import ndarray

from jaxpsy.core.irt.coarse import FEWEST_FINE, Coarse
from jaxpsy.core.irt.e_step import Integrand, Passes, Sums, coarse_e_step, e_step
from jaxpsy.core.irt.integration.integrator import Integrator
from jaxpsy.core.irt.problem import Problem
from jaxpsy.core.irt.sufficient import Sufficient


class Point(NamedTuple):
    """A vector, and what an E-step found there. With `coarse` nodes, tables are on those."""

    vector: ndarray
    integrand: Integrand
    sums: Sums
    counts: Annotated[ndarray, "cells nodes"]
    coarse: Coarse | None = None


class Expectations:
    """A problem's E-steps.

    Attributes:
        sufficient: Its passes by a sufficient statistic, where it has one that pays.
    """

    def __init__(self, problem: Problem, passes: Passes) -> None:
        self.problem = problem
        self.passes = passes
        self.sufficient = Sufficient.of(passes, problem.items, problem.population.start)
        self._coarse: Coarse | None = None

    def at(self, vector: ndarray, integrator: Integrator, dtype: DTypeLike = np.float64) -> Point:
        """One pass over the people."""
        if point := self._on_coarse_nodes(vector, integrator, dtype):
            return point
        return self._on_fine_nodes(vector, integrator, dtype)

    def refined(self, point: Point) -> Point:
        """The point with its tables on the integrator's own nodes."""
        if point.coarse is None:
            return point
        return self._on_fine_nodes(point.vector, point.integrand.integrator, np.float64)

    def _on_fine_nodes(self, vector: ndarray, integrator: Integrator, dtype: DTypeLike) -> Point:
        layout = self.passes.layout
        values, population = self.problem.unpack(vector)
        (log_probs,) = self.problem.items.curves(values, integrator.points, layout.axes, 1)
        integrand = Integrand(layout.table(log_probs).astype(dtype), population, integrator)
        if self.sufficient is not None and (quick := self.sufficient.e_step(integrand)):
            return Point(vector, integrand, *quick)
        sums = e_step(self.passes, integrand)
        return Point(vector, integrand, sums, layout.counts(sums.gradient))

    def _on_coarse_nodes(
        self, vector: ndarray, integrator: Integrator, dtype: DTypeLike
    ) -> Point | None:
        items, fine = self.problem.items, integrator.points[0, 0]
        long = items.dimensions == 1 and len(fine) >= FEWEST_FINE and len(items) > len(fine)
        if not long or self.passes.sparse or self.sufficient is not None:
            return None
        if self._coarse is None or not np.array_equal(self._coarse.fine, fine):
            self._coarse = Coarse(fine, self.passes.layout)
        values, population = self.problem.unpack(vector)
        if (resolved := self._coarse.resolving(items, values)) is None:
            return None
        self._coarse, log_probs = resolved
        table = self._coarse.layout.table(log_probs).astype(dtype)
        integrand = Integrand(table, population, integrator)
        sums, counts = coarse_e_step(self.passes, integrand, self._coarse)
        return Point(vector, integrand, sums, counts, self._coarse)
