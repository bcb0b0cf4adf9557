"""Whether two fits are of the same answers, so that their likelihoods can be compared."""

from __future__ import annotations

from collections import Counter
from typing import NamedTuple

import jax
import numpy as np

from jaxpsy.api.estimation.checks import Reading
from jaxpsy.api.estimation.result import Estimate
from jaxpsy.core.latent.integrand import dependents, is_among


class Answers(NamedTuple):
    """The parts of a fit's data that its model explains, as far as its program shows.

    Attributes:
        arrays: Each with a row a person, and −1 for a gap.
        terms: How many values a person's calls of `jp.logp` explain; 0 if there are none.
    """

    arrays: list[np.ndarray]
    weights: np.ndarray
    terms: int

    @classmethod
    def of(cls, fit: Estimate) -> Answers:
        density = fit._fitted.density
        jaxpr = density.program.traced.jaxpr
        explained = [call.invars[0] for call in Reading.of(density).of_answers]
        inputs = zip(
            jaxpr.invars[density.data_inputs],
            jax.tree.leaves(fit._fitted.people.arrays),
            strict=True,
        )
        arrays = [
            np.nan_to_num(array.reshape(len(array), -1), nan=-1)
            for given, array in inputs
            if not explained or any(is_among(y, dependents(jaxpr, [given])) for y in explained)
        ]
        return cls(arrays, fit._design.weighing(), sum(y.aval.size for y in explained))  # type: ignore[attr-defined]

    def columns(self) -> Counter[str]:
        """A number for each column that depends on its values, and on no order of the rows."""
        sums = (
            self.weights @ np.sin(0.5 + 1.37 * column)
            for array in self.arrays
            for column in array.T
        )
        return Counter(f"{total / self.weights.sum():.9f}" for total in sums)

    def matches(self, other: Answers) -> bool | None:
        """None where they differ only in columns that may be predictors."""
        mine = self.columns()
        theirs = other.columns()
        if mine == theirs:
            return True
        shared = (mine & theirs).total()
        if self.terms and other.terms:
            return None if self.terms == other.terms <= shared else False
        return None if 2 * shared >= min(mine.total(), theirs.total()) else False

    def categories(self, items: int) -> np.ndarray | None:
        """As `jp.calibrate` would number them, if one array has a column for each of its items."""
        for array in self.arrays:
            if array.shape[1] == items:
                ranks = [
                    np.unique(np.append(-1, x.clip(-1)), return_inverse=True)[1][1:]
                    for x in array.T * 1
                ]
                return np.column_stack(ranks) - 1
        return None
