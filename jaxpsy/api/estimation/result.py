"""The result of `jp.estimate`."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxpsy.api.estimation.derived import Derived, derive
from jaxpsy.api.estimation.scores import FittedModel, LatentScores
from jaxpsy.api.estimation.uncertainty import Uncertainty
from jaxpsy.api.precision import in_float64
from jaxpsy.api.results import Description
from jaxpsy.api.sample.design import SampleDesign
from jaxpsy.api.surveys.coefficients import Coefficients
from jaxpsy.numerics.solver import PyTree


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Estimate(Coefficients):
    """A fitted model. Every estimate and error is on the scale that the model sees.

    Attributes:
        params: The estimates, in the shape of the start.
        params_se: Their standard errors: 0 for what is held, and NaN where there is none.
        coef: The estimates as a Series, with names such as "beta[0]". It leaves out what is held,
            and a symmetric matrix's upper half.
        cov: Their covariance.
        df: The degrees of freedom of intervals: clusters less strata, or else infinite.
        loglik: The marginal log-likelihood, without the prior.
        integration_error: About how far the integral's error moves the log-likelihood.
        n_parameters: How many free numbers the data determine.
        n_people: The rows, or the sum of their frequency weights.
        converged: Whether a maximum was reached. It may lie on a ridge or a bound, with a note.
        iterations: The solver's steps, or epochs, from the best start.
        notes: Whatever deserves a look.
    """

    params: PyTree
    params_se: PyTree
    loglik: float
    integration_error: float
    n_parameters: int
    n_people: float
    converged: bool
    iterations: int
    _fitted: FittedModel
    _design: SampleDesign
    _has_prior: bool
    _uncertainty: Uncertainty | None
    _unknown: np.ndarray  # the entries that are unused or at a limit
    _facts: Mapping[str, object]

    @property
    def name(self) -> str:
        """The model's function's."""
        name = getattr(self._fitted.model, "__name__", "model")
        return "model" if name == "<lambda>" else name

    @property
    def traits(self) -> int:
        """The length of θ."""
        return self._fitted.density.space.traits

    @property
    def classes(self) -> int:
        """The number of classes, or 0."""
        return self._fitted.density.space.classes

    @property
    def approximate(self) -> tuple[str, ...]:
        """It has "loglik" if the integral's error shows, and "survey" under a survey's design."""
        return ("loglik",) * (self.integration_error > 0.01) + ("survey",) * self._design.surveyed

    @property
    def aic(self) -> float:
        """Akaike's information criterion."""
        return 2 * self.n_parameters - 2 * self.loglik

    @property
    def bic(self) -> float:
        """The Bayesian information criterion."""
        return float(self.n_parameters * np.log(self.n_people) - 2 * self.loglik)

    @in_float64
    def scores(self, data: Any = None) -> LatentScores:
        """Each person's posterior mean and standard deviation, and their class probabilities.

        Args:
            data: New people's, like the fit's own. A frame's columns are matched by name.
        """
        return self._fitted.scores(data)

    @in_float64
    def plausible_values(self, count: int, seed: int = 0, *, data: Any = None) -> Any:
        """Random draws from each person's posterior, with the parameters taken as known.

        They come in the form that the model takes, behind the axes (people, count): θ, the classes'
        numbers, or the pair of both. `data` is as in `scores`.
        """
        from jaxpsy.api.scoring.plausible import checked_draws

        return self._fitted.plausible_values(data, *checked_draws(count, seed))

    @in_float64
    def derived(self, function: Callable[[PyTree], PyTree]) -> Derived:
        """A function of the parameters, with standard errors by the delta method.

        Args:
            function: A JAX function from the parameters to a number, an array or a dict of them.
                It has an error wherever it is identified, even if the parameters in it aren't.
        """
        return derive(function, self._fitted, self._uncertainty, self._unknown, self.df)

    def _describe(self) -> Description:
        facts = {**self._facts, "Log-likelihood": self.loglik, "AIC": self.aic, "BIC": self.bic}
        title = "Marginal maximum " + ("a posteriori" if self._has_prior else "likelihood")
        title += "" if self.name == "model" else f": {self.name}"
        return Description(title, facts, {"Estimates": self._printed()}, self.notes)
