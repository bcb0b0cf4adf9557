"""The result of an exploratory factor analysis."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

from jaxpsy.api.bank.bank import Bank
from jaxpsy.api.bank.loadings import standardised_loadings
from jaxpsy.api.notes import counted
from jaxpsy.api.results import Description, Result
from jaxpsy.deferred import pd

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Exploration(Result):
    """Rotated factors. No rotation changes the likelihood.

    Attributes:
        bank: The items with their slopes on the rotated factors, ready for `jp.score`.
        rotation: Its name.
        loglik: The marginal log-likelihood, without priors.
        converged: Whether both EM and the rotation met their tolerances.
        iterations: The passes that EM made over the data.
        n_people: The total weight of the people who answered anything.
        n_parameters: The number estimated, less those that a rotation leaves open.
        approximate: It holds "loglik" where that comes from quasi-random points.
        flags: What looks wrong, by item.
        set_aside: The items that couldn't be estimated, each with the reason.
        notes: Everything that was reported on the way.
    """

    bank: Bank
    rotation: str
    loglik: float
    converged: bool
    iterations: int
    n_people: float
    n_parameters: int
    approximate: tuple[str, ...]
    flags: Mapping[str, str]
    set_aside: Mapping[str, str]
    notes: tuple[str, ...]

    @property
    def loadings(self) -> pd.DataFrame:
        """The standardised pattern loadings, with a row an item and a column a factor."""
        return standardised_loadings(self.bank)

    @property
    def correlation(self) -> pd.DataFrame:
        """The factors' correlations."""
        return pd.DataFrame(self.bank.population.correlation, self.bank.traits, self.bank.traits)

    @property
    def communalities(self) -> pd.Series:
        """The share of each item's latent variance that the factors explain."""
        loadings = self.loadings
        return (loadings @ self.correlation * loadings).sum(axis=1).rename("communality")

    @property
    def aic(self) -> float:
        """Akaike's information criterion."""
        return 2 * self.n_parameters - 2 * self.loglik

    @property
    def bic(self) -> float:
        """Schwarz's Bayesian information criterion."""
        return math.log(self.n_people) * self.n_parameters - 2 * self.loglik

    def to_frame(self) -> pd.DataFrame:
        """One row an item: its loadings, its communality and any flag."""
        flags = [self.flags.get(name, "") for name in self.bank.names]
        return self.loadings.assign(communality=self.communalities, flag=flags).reset_index()

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the loadings as a coloured table, and return the axes."""
        from jaxpsy.plot.factors import loadings

        return loadings(self.loadings.to_numpy(), self.bank.names, self.bank.traits, ax)

    def _describe(self) -> Description:
        facts: dict[str, object] = {
            "People": int(self.n_people) if self.n_people.is_integer() else self.n_people,
            "Converged": f"{'yes' if self.converged else 'NO'}, "
            f"after {counted(self.iterations, 'iteration')}",
            "Log-likelihood" + " (approximate)" * bool(self.approximate): self.loglik,
            "AIC": self.aic,
            "BIC": self.bic,
            "Rotation": self.rotation,
        }
        table = self.to_frame().round(3).drop(columns=[] if self.flags else "flag")
        tables = {"Standardised loadings": table}
        if len(self.bank.traits) > 1:
            tables["Correlations"] = self.correlation.round(3)
        title = f"{counted(len(self.bank.traits), 'factor')} of {counted(len(self.bank), 'item')}"
        return Description(title, facts, tables, self.notes)
