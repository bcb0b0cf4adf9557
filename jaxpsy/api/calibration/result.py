"""The result of a calibration."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

from jaxpsy.api.bank import loadings
from jaxpsy.api.bank.attributes import plain_value
from jaxpsy.api.bank.bank import Bank
from jaxpsy.api.bank.items import model_name
from jaxpsy.api.bank.pool import Addition
from jaxpsy.api.calibration.conditioning import Conditioning
from jaxpsy.api.calibration.drift import Drift
from jaxpsy.api.calibration.origin import Origin
from jaxpsy.api.calibration.populations import Populations
from jaxpsy.api.calibration.reliability import reliability
from jaxpsy.api.calibration.subsample import Subsample
from jaxpsy.api.notes import counted
from jaxpsy.api.results import Description, Result
from jaxpsy.deferred import pd
from jaxpsy.errors import InputError

if TYPE_CHECKING:
    import numpy as np
    from matplotlib.axes import Axes


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Calibration(Result):
    """A calibrated bank, and how the fit went.

    Attributes:
        bank: The items, their population and their parameters' covariance.
        loglik: The marginal log-likelihood, without priors.
        converged: Whether EM met its tolerance.
        iterations: The passes that EM made over the data.
        history: The objective, priors included, after each accepted step on the final grid.
        n_people: The total weight of the people who answered anything.
        n_parameters: The number of parameters estimated.
        population_se: Standard errors of the population's "mean" and "variance", if estimated.
            With several traits the names are "mean_<trait>" and "variance_<trait>".
        correlation_se: Standard errors of the traits' correlations, or None.
        integration: How abilities were integrated out: "grid", "ep" (expectation propagation),
            "bifactor" or "sobol".
        approximate: Which of "loglik" and "se" rest on an approximate integral; and "survey",
            where the errors are sandwiches and the log-likelihood suits no test.
        flags: What looks wrong, by item.
        set_aside: The items that couldn't be estimated, each with the reason.
        notes: Everything that was reported on the way.
    """

    bank: Bank
    loglik: float
    converged: bool
    iterations: int
    history: tuple[float, ...]
    n_people: float
    n_parameters: int
    population_se: Mapping[str, float]
    correlation_se: pd.DataFrame | None = None
    integration: str = "grid"
    approximate: tuple[str, ...] = ()
    flags: Mapping[str, str]
    set_aside: Mapping[str, str]
    notes: tuple[str, ...]
    _populations: Populations | None = None
    _origin: Origin | None = None
    _conditioning: Conditioning | None = None
    _taken: Subsample | None = None
    _drift: Drift | None = None

    @property
    def displacement(self) -> pd.DataFrame | None:
        """With `fixed=`, each anchor's drift in difficulty: item, displacement, se and flag.

        It is how far the item would move if it alone were set free. The flag is "harder" or
        "easier" for a significant drift above 0.3. Without fixed items it is None.
        """
        return None if self._drift is None else pd.DataFrame(self._drift._asdict())

    @property
    def record(self) -> Mapping[str, Any]:
        """The inputs' names and checksums, the options, the convergence and the version."""
        return self.bank.record[-1] if self.bank.record else {}

    def _addition(self) -> Addition:
        evidence: dict[str, dict[str, Any]] = {
            name: {"flag": flag} for name, flag in self.flags.items()
        }
        anchors = {}
        if self._drift is not None:
            for name, shift, _, flag in zip(*self._drift, strict=True):
                anchors[name] = self.bank[name]
                evidence[name] = {"displacement": plain_value(shift), "flag": flag}
        return Addition(self.bank, anchors, {}, evidence, self.converged)

    @property
    def populations(self) -> pd.DataFrame:
        """Each group's people, mean, sd, se_mean and se_sd, with the reference first.

        With `regress=` they are the intercept and the residual deviation. Several traits have a
        row each.
        """
        assert self._populations is not None
        return self._populations.frame()

    @property
    def coef(self) -> Any:
        """With `regress=`, a Series by term, or for several traits a frame; otherwise None."""
        return self._populations and self._populations.by_term()

    @property
    def coef_se(self) -> Any:
        """The standard errors of `coef`, in its form."""
        return self._populations and self._populations.by_term(errors=True)

    @property
    def aic(self) -> float:
        """Akaike's information criterion."""
        return 2 * self.n_parameters - 2 * self.loglik

    @property
    def bic(self) -> float:
        """Schwarz's Bayesian information criterion."""
        return math.log(self.n_people) * self.n_parameters - 2 * self.loglik

    @property
    def correlation(self) -> pd.DataFrame:
        """The traits' correlations."""
        return pd.DataFrame(self.bank.population.correlation, self.bank.traits, self.bank.traits)

    @cached_property
    def reliability(self) -> Any:
        """The marginal reliability; for several traits, a Series from each one's own items.

        It is that of the items that each person answered, in the reference group if there are
        groups. Where items have several traits, all the items count towards each.
        """
        return reliability(self.bank, self._taken)

    @property
    def loadings(self) -> pd.DataFrame:
        """The standardised factor loadings, with a row an item and a column a trait."""
        return loadings.standardised_loadings(self.bank)

    @property
    def omega(self) -> pd.DataFrame:
        """For a bifactor or testlet fit, each trait's ecv, omega and omega_hierarchical."""
        return loadings.variance_shares(self.bank)

    @property
    def ecv(self) -> float:
        """The general trait's share of the common variance."""
        return float(self.omega.ecv.iloc[0])

    def to_frame(self) -> pd.DataFrame:
        """The bank's table of items."""
        return self.bank.to_frame()

    def plot(self, item: str | None = None, **options: Any) -> Axes:
        """Draw one item's curves; or else the test's information, correlations or loadings."""
        if item is None and any(one.loadings for one in self.bank):
            from jaxpsy.plot import factors

            bank = self.bank
            return factors.loadings(self.loadings.to_numpy(), bank.names, bank.traits, **options)
        if item is None and len(self.bank.traits) > 1:
            from jaxpsy.plot.traits import correlations

            return correlations(self.bank.population.correlation, self.bank.traits, **options)
        return self.bank.plot(item, **options)

    def _trait_tables(self) -> dict[str, pd.DataFrame]:
        bank, reliability = self.bank, self.reliability.to_frame("reliability")
        if not any(item.loadings for item in bank):
            return {"Marginal reliability of each trait's own items": reliability.T}
        if loadings.has_general_trait(bank) and all(map(loadings.has_one_slope, bank)):
            return {"What each trait explains": self.omega.join(reliability)}
        return {"Marginal reliability": reliability.T}

    def plot_populations(self, *, trait: str | None = None, ax: Axes | None = None) -> Axes:
        """Draw each group's distribution of one trait, or a histogram beside the normal."""
        assert self._populations is not None
        people = None if self._conditioning is None else self._conditioning.people
        return self._populations.plot(people, self.bank.histogram, trait, ax)

    def plausible_values(self, count: int = 5, seed: int = 0) -> np.ndarray:
        """With `groups=` or `regress=`, random draws from each person's posterior under them.

        Returns the shape (people, count), or (people, count, traits) for several traits.
        """
        if self._conditioning is None:
            raise InputError(
                "This calibration has no groups or regression to condition on. Draw with "
                "jp.score(fit, responses).plausible_values()."
            )
        return self._conditioning.draws(count, seed)

    def _describe(self) -> Description:
        models = " and ".join(dict.fromkeys(model_name(item.model) for item in self.bank))
        bank = self.bank._describe()
        facts: dict[str, object] = {
            "People": int(self.n_people) if self.n_people.is_integer() else self.n_people,
            "Converged": f"{'yes' if self.converged else 'NO'}, "
            f"after {counted(self.iterations, 'iteration')}",
            "Log-likelihood" + " (approximate)" * ("loglik" in self.approximate): self.loglik,
            "AIC": self.aic,
            "BIC": self.bic,
        }
        tables = dict(bank.tables)
        if len(self.bank.traits) == 1:
            facts |= {"Marginal reliability": self.reliability, **bank.facts}
        else:
            facts["Integration"] = self.integration
            if self.correlation_se is not None:
                se = self.correlation_se
                tables["Standard errors of the correlations"] = se.where(se > 0)
            tables |= self._trait_tables()
        if self.bank.groups is not None or self.coef is not None:
            tables["Populations"] = self.populations
        if self.coef is not None:
            tables["Coefficients"] = (
                pd.concat([self.coef, self.coef_se], axis=1)
                if self.coef.ndim == 1
                else self.coef.join(self.coef_se.add_prefix("se_"))
            )
        if self._drift is not None and any(self._drift.flag):
            tables["Displacement of the fixed items"] = pd.DataFrame(self._drift._asdict())
        if self.flags:
            flags = [self.flags.get(name, "") for name in self.bank.names]
            tables["Items"] = tables["Items"].assign(flag=flags)
        title = f"{models} calibration of {counted(len(self.bank), 'item')}"
        return Description(title, facts, tables, self.notes)
