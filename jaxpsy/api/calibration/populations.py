"""The populations that a calibration estimated, by name."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxpsy.api.calibration.background import Sample
from jaxpsy.api.notes import choose
from jaxpsy.core.irt.histogram import Shaped
from jaxpsy.core.irt.people import People
from jaxpsy.core.irt.populations import Normals, one_population
from jaxpsy.core.irt.problem import Problem
from jaxpsy.core.irt.shares import Weights
from jaxpsy.core.population import Population
from jaxpsy.deferred import pd
from jaxpsy.io.cells import Value

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True)
class Populations:
    """Estimates and their standard errors, which are NaN where there are none.

    Attributes:
        normals: The estimates; for a histogram, its mean and variance.
        errors: Of the means, the coef, and each group's variances and correlations.
        people: Each group's total weight.
        recipe: What makes the covariates, after an intercept, for other people.
        groups_left_out: The total weight of each group that has no estimate.
        unestimated: Each term that has none, with its trait's number, or None for all of them.
        df: The degrees of freedom of the errors.
    """

    normals: Normals
    errors: tuple[np.ndarray, ...]
    people: np.ndarray
    traits: Sequence[str]
    groups: Sequence[Value]
    terms: Sequence[str]
    recipe: Any
    groups_left_out: Mapping[Value, float] = field(default_factory=dict)
    unestimated: Sequence[tuple[str, int | None]] = ()
    df: float = np.inf

    @classmethod
    def of(
        cls,
        problem: Problem,
        vector: np.ndarray,
        se: np.ndarray,
        sample: Sample,
        traits: Sequence[str],
    ) -> Populations:
        population, people = problem.population, sample.people
        found = population.at(problem.split(vector).population)
        if isinstance(found, Shaped):
            found, errors = one_population(found.population), np.full((3, 1, 1), np.nan)
        else:
            errors = population.split(problem.split(se).population)
        weights = np.bincount(
            np.zeros(people.rows, int) if people.group is None else people.group, people.weights
        )
        traits = traits[: found.means.shape[1]]
        return cls(
            found,
            tuple(errors),
            weights,
            traits,
            sample.groups,
            sample.terms,
            sample.recipe,
            sample.groups_left_out,
            sample.unestimated,
            sample.design.df,
        )

    def frame(self) -> pd.DataFrame:
        """A row for each group, or for each group and trait."""
        (means, _, spreads), count = self.errors, len(self.traits)
        sd = self.normals.cov.diagonal(axis1=1, axis2=2) ** 0.5
        columns = {
            "group": [group for group in self.groups or ("all",) for _ in self.traits],
            "trait": list(self.traits) * len(sd),
            "people": np.repeat(self.people, count),
            "mean": self.normals.means.ravel(),
            "sd": sd.ravel(),
            "se_mean": means.ravel(),
            "se_sd": (spreads[:, :count] / (2 * sd)).ravel(),
        }
        frame = pd.DataFrame(columns)
        if self.groups_left_out:
            left_out = [
                {"group": group, "trait": trait, "people": people}
                for group, people in self.groups_left_out.items()
                for trait in self.traits
            ]
            frame = pd.concat([frame, pd.DataFrame(left_out)], ignore_index=True)
        return frame if count > 1 else frame.drop(columns="trait")

    def by_term(self, errors: bool = False) -> Any:
        """The coef or their errors: a Series by term, or a frame with a column a trait; or None."""
        if not (self.terms or self.unestimated):
            return None
        frame = self.with_intercept(errors).iloc[1:]
        return (
            frame if len(self.traits) > 1 else frame.iloc[:, 0].rename("se" if errors else "coef")
        )

    def with_intercept(self, errors: bool = False) -> pd.DataFrame:
        """The same for every term of the formula, with NaN where there is no estimate."""
        normals = self.normals
        means, coef = self.errors[:2] if errors else (normals.means, normals.coef)
        values = np.vstack([means[:1], coef if errors else coef / normals.unit[:, None]])
        names = pd.Index(self.recipe.names, name="term")
        frame = pd.DataFrame(values, [names[0], *self.terms], list(self.traits)).reindex(names)
        for term, trait in self.unestimated:
            frame.loc[term, slice(None) if trait is None else self.traits[trait]] = np.nan
        return frame

    def plot(
        self, people: People | None, histogram: Weights | None, trait: str | None, ax: Axes | None
    ) -> Axes:
        """Each group's density on one trait: under a regression, the mix of its people's priors."""
        from jaxpsy.plot.populations import densities

        at = 0 if trait is None else self.traits.index(choose("trait", trait, self.traits))
        normals, priors = self.normals, []
        for group, (mean, cov) in enumerate(zip(normals.means, normals.cov, strict=True)):
            means, shares = mean[at, None], np.ones(1)
            if people is not None and people.covariates is not None:
                shifts = (people.covariates - normals.origin) @ (normals.coef[:, at] / normals.unit)
                own = slice(None) if people.group is None else people.group == group
                shares, edges = np.histogram(shifts[own], 200, weights=people.weighing()[own])
                means = mean[at] + (edges[1:] + edges[:-1]) / 2
            priors.append((means, shares / shares.sum(), cov[at, at] ** 0.5))
        ends = [
            means @ shares + 4 * np.sqrt(sd**2 + np.var(means)) * np.array([-1, 1])
            for means, shares, sd in priors
        ]
        theta = np.linspace(np.min(ends), np.max(ends), 400)
        curves = np.array(
            [
                np.exp(-(((theta[:, None] - means) / sd) ** 2) / 2)
                @ shares
                / (sd * (2 * np.pi) ** 0.5)
                for means, shares, sd in priors
            ]
        )
        label = "Ability" + f" ({self.traits[at]})" * (len(self.traits) > 1)
        if histogram is None:
            return densities(theta, curves, self.groups or ["Population"], label, ax=ax)
        ratios = histogram.log_ratio(theta, Population(normals.means[0], cov=normals.cov[0]))
        return densities(theta, curves * np.exp(ratios), ["Histogram"], label, curves[0], ax)

    def reference_errors(self, held: bool) -> tuple[dict[str, float], pd.DataFrame | None]:
        """Of the reference group's means and variances, and of its correlations, `held` or not."""
        (means, _, spreads), traits = self.errors, list(self.traits)
        suffixes = [f"_{trait}" for trait in traits] if len(traits) > 1 else [""]
        names = [moment + suffix for moment in ("mean", "variance") for suffix in suffixes]
        pairs = zip(names, [*means[0], *spreads[0]], strict=False)
        found, correlations = (
            {name: float(se) for name, se in pairs if se >= 0},
            spreads[0, len(traits) :],
        )
        if np.isnan(correlations).all() and not held:
            return found, None
        below = np.zeros((len(traits),) * 2)
        below[np.tril_indices(len(traits), -1)] = correlations
        return found, pd.DataFrame(below + below.T, traits, traits)
