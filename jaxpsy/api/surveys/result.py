"""The result of a latent regression."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from jaxpsy.api.calibration.conditioning import Conditioning
from jaxpsy.api.calibration.populations import Populations
from jaxpsy.api.notes import counted
from jaxpsy.api.regression.design import INTERCEPT
from jaxpsy.api.results import Description
from jaxpsy.api.sample.single_clusters import without_errors
from jaxpsy.api.surveys.coefficients import Coefficients
from jaxpsy.core.population import Population

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class LatentRegression(Coefficients):
    """Ability regressed on predictors.

    Attributes:
        formula: The formula as written.
        coef: A Series by term, with the intercept first; for several traits a frame with a
            column for each.
        cov: The coefficients' covariance, labelled by term, or by term and trait.
        df: The degrees of freedom of the intervals and tests; infinite without a survey's design.
        population: The intercept and the residual covariance.
        marginal: The mean and the covariance of ability in the whole weighted sample.
        loglik: The marginal log-likelihood.
        n_people: The number of rows.
        converged: Whether EM met its tolerance.
        iterations: The passes that EM made over the data.
        notes: Everything that was reported on the way.
    """

    formula: str
    population: Population
    marginal: Population
    loglik: float
    n_people: int
    converged: bool
    iterations: int
    _errors: str
    _populations: Populations
    _conditioning: Conditioning

    @classmethod
    def _of(cls, found: Populations, matrix: np.ndarray | None, **fields: Any) -> Self:
        """`matrix` has the intercepts and the coef first."""
        normals = found.normals
        coef = found.with_intercept().rename_axis(columns="trait")
        labels = pd.MultiIndex.from_product([coef.index, coef.columns])
        fitted = pd.MultiIndex.from_product([[INTERCEPT, *found.terms], coef.columns])
        own = np.nan if matrix is None else matrix[: len(fitted), : len(fitted)]
        cov = pd.DataFrame(own, fitted, fitted).reindex(index=labels, columns=labels).to_numpy()
        cov = without_errors(cov, coef.isna().to_numpy().ravel())
        if len(found.traits) == 1:
            labels = coef.index
            coef = coef.iloc[:, 0].rename("coef")
        return cls(
            coef=coef,
            cov=pd.DataFrame(cov, labels, labels),
            population=Population(normals.means[0], cov=normals.cov[0]),
            _populations=found,
            **fields,
        )

    @property
    def residuals(self) -> pd.DataFrame:
        """A row for each trait: the residual sd, its se_sd, and r_squared, the share explained."""
        frame = self._populations.frame().set_axis(list(self._populations.traits))
        explained = 1 - (self.population.sd / self.marginal.sd) ** 2
        return frame[["sd", "se_sd"]].assign(r_squared=explained)

    def plausible_values(self, count: int = 5, seed: int = 0) -> np.ndarray:
        """Random draws from each person's posterior, given their answers and their predictors.

        Returns the shape (people, count), or (people, count, traits) for several traits.
        """
        return self._conditioning.draws(count, seed)

    def plot_populations(self, *, trait: str | None = None, ax: Axes | None = None) -> Axes:
        """Draw the distribution of ability in the sample, as the regression has it."""
        return self._populations.plot(self._conditioning.people, None, trait, ax)

    def _describe(self) -> Description:
        facts = {
            "Formula": self.formula,
            "People": self.n_people,
            "Converged": f"{'yes' if self.converged else 'NO'}, "
            f"after {counted(self.iterations, 'iteration')}",
            "Log-likelihood": self.loglik,
            "Standard errors": self._errors,
        }
        tables = {"Coefficients": self._printed(), "Residuals": self.residuals}
        if len(traits := list(self._populations.traits)) > 1:
            correlation = pd.DataFrame(self.population.correlation, traits, traits)
            tables["Residual correlations"] = correlation
        return Description("Latent regression", facts, tables, self.notes)
