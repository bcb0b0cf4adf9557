"""Normal populations, by group and by regression: each person's prior, and their M-step."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Any, NamedTuple

import jax
import numpy as np
from numpy import ndarray

from jaxpsy.core.irt import normal_density
from jaxpsy.core.irt.integration.integrator import Expected, Priors
from jaxpsy.core.irt.items.family import namespace
from jaxpsy.core.irt.nodes import SPAN
from jaxpsy.core.irt.people import People
from jaxpsy.core.irt.placement import FEWEST_TERMS
from jaxpsy.core.population import Population
from jaxpsy.numerics.kernels import bucket, padded
from jaxpsy.numerics.newton_raphson import newton_on_host
from jaxpsy.numerics.solver import Stopping

# No other group's standard deviation falls below this share of the reference group's.
LEAST_SD = 0.05
_FEWEST_GROUPS = 16
# Newton's last step is taken on trust, and leaves about its square.
M_STEP_STOPPING = Stopping(max_steps=20, parameters=1e-4)
# Below this inflation the wall is nothing, and the moments themselves are the M-step.
_CLEAR_OF_THE_WALL = normal_density.INFLATION_LIMIT / 20


class Moments(NamedTuple):
    """Weighted sums by group, of posterior moments about each person's prior mean."""

    first: Annotated[Any, "groups 1+terms traits"]  # times (1, covariates)
    second: Annotated[Any, "groups traits traits"]


class Normals(NamedTuple):
    """A person's prior has their group's covariance, and its mean plus their design @ coef."""

    means: Annotated[ndarray, "groups traits"]
    coef: Annotated[ndarray, "terms traits"]
    cov: Annotated[ndarray, "groups traits traits"]
    origin: Annotated[ndarray, "terms"]
    unit: Annotated[ndarray, "terms"]

    @property
    def apart(self) -> bool:
        """Whether groups must be integrated one at a time. One trait's can be mixed."""
        return min(self.means.shape) > 1

    def design(self, people: People) -> Annotated[ndarray, "people 1+terms"]:
        ones = np.ones((people.rows, 1))
        if people.covariates is None:
            return ones
        standard = (people.covariates - self.origin) / self.unit
        return namespace(standard).hstack([ones, standard])

    def shared(self) -> list[Priors]:
        """The prior of each group that is integrated apart, or else of the first."""
        groups = range(len(self.means) if self.apart else 1)
        return [Priors(Population(self.means[k], cov=self.cov[k])) for k in groups]

    def padded(self) -> Normals:
        """With spare groups and terms, so that kernels take few shapes."""
        groups = len(self.means)
        if groups > 1:
            groups = bucket(groups, _FEWEST_GROUPS)
        terms = bucket(len(self.coef), FEWEST_TERMS, 2) if len(self.coef) else 0
        rows = np.arange(groups) % len(self.means)
        return Normals(
            self.means[rows],
            padded(self.coef, terms),
            self.cov[rows],
            padded(self.origin, terms),
            padded(self.unit, terms, fill=1),
        )

    def unpadded(self, moments: Moments, totals: Annotated[ndarray, "axes nodes"]) -> Moments:
        """What the M-step needs, from the sums of a pass under `padded`."""
        groups = len(self.means)
        return Moments(moments.first[:groups, : 1 + len(self.coef)], moments.second[:groups])

    def priors(self, people: People) -> Priors:
        mixed = people.group is not None and not self.apart
        first = 0 if people.group is None or mixed else people.group[0]
        shared = Population(self.means[first], cov=self.cov[first])
        means = self.means[people.group] if mixed else None
        if people.covariates is not None:
            slopes = self.coef / self.unit[:, None]
            offsets = people.covariates @ slopes - self.origin @ slopes
            means = offsets + (shared.mean if means is None else means)
        return Priors(shared, means, self.cov[people.group, 0, 0] if mixed else None)

    def moments(
        self,
        people: People,
        priors: Priors,
        posterior: Expected,
        points: Annotated[ndarray, "axes traits nodes"],
    ) -> Moments:
        """What the M-step needs of these people, on the host or under a trace."""
        marginals, groups = posterior.marginals, len(self.means)
        xp = namespace(marginals)
        means = priors.own_means()
        if priors.means is None:  # everyone counts as one person
            design = np.ones((1, 1))
            weights = posterior.totals[:1].sum(axis=1)
            sums = xp.sum(posterior.totals[:, None] * points, axis=(0, 2))[None]
        else:
            design = self.design(people)
            weights = people.weighing()
            sums = (marginals @ points.mT.astype(marginals.dtype)).sum(axis=0)
        residuals = sums - weights[:, None] * means
        if priors.variances is None:
            member = np.arange(groups) == (0 if people.group is None else people.group[0])
            second = posterior.second - means.T @ sums - residuals.T @ means
            parts = design.T @ residuals, second
            return Moments(*(member[:, None, None] * part for part in parts))
        squares = marginals[0] @ (points[0].T ** 2).astype(marginals.dtype)
        columns = xp.hstack([squares - means * (sums + residuals), design * residuals])
        totals = _by_group(columns, people.group, groups)
        return Moments(totals[:, 1:, None], totals[:, :1, None])


def _by_group(rows: ndarray, group: ndarray | None, groups: int) -> ndarray:
    assert group is not None
    if isinstance(rows, jax.Array):
        return jax.ops.segment_sum(rows, group, groups)
    return np.stack([np.bincount(group, column, groups) for column in rows.T], axis=1)


@dataclass(frozen=True)
class NormalPopulations:
    """What is estimated of `Normals`. Its entries are the means, the coef and each spread.

    The first group is the reference, and the others' means and covariances are all estimated.

    Attributes:
        start: Where they start, and stay unless estimated.
        background: The people, of whom it reads all but the responses.
        free_means: Whether each of the reference group's means is estimated.
        free_variances: The same for its variances.
        correlated: Whether the correlations are estimated, or each of them.
    """

    start: Normals
    background: People
    free_means: Annotated[ndarray, "traits"]
    free_variances: Annotated[ndarray, "traits"]
    correlated: bool | Annotated[ndarray, "pairs"] = True

    constraints = 0

    def pack(self, normals: Normals) -> Annotated[ndarray, "entries"]:
        parts = normals.means, normals.coef, normal_density.pack(normals.cov)
        return np.concatenate([part.ravel() for part in parts])

    def split(self, entries: ndarray) -> tuple[ndarray, ndarray, ndarray]:
        """Views of the means, the coef and the spreads."""
        (groups, traits), end = self.start.means.shape, self.start.means.size + self.start.coef.size
        locations = entries[:end].reshape(-1, traits)
        return locations[:groups], locations[groups:], entries[end:].reshape(groups, -1)

    def at(self, entries: ndarray) -> Normals:
        means, coef, spread = self.split(entries)
        cov = normal_density.unpack(spread, means.shape[1])
        return self.start._replace(means=means, coef=coef, cov=cov)

    @cached_property
    def estimated(self) -> Annotated[ndarray, "entries"]:
        estimated, traits = np.ones(len(self.pack(self.start)), bool), len(self.free_means)
        means, _, spread = self.split(estimated)
        means[0], spread[0, :traits] = self.free_means, self.free_variances
        spread[:, traits:] = self.correlated
        return estimated

    @cached_property
    def gram(self) -> Annotated[ndarray, "groups 1+terms 1+terms"]:
        """The weighted sum of each design's outer product with itself."""
        people, groups = self.background, len(self.start.means)
        group = np.zeros(people.rows, int) if people.group is None else people.group
        if people.covariates is None:
            return np.bincount(group, people.weights, groups)[:, None, None].astype(float)
        roots = self.start.design(people) * np.sqrt(people.weighing())[:, None]
        return np.stack([own.T @ own for own in (roots[group == k] for k in range(groups))])

    def penalty(self, normals: Normals) -> float:
        return normal_density.wall(_inflation(normals.cov))

    def marginals(self, normals: Normals) -> list[Population]:
        """Each group's mean and covariance over its people's covariates."""
        shares = self.gram / self.gram[:, :1, :1]
        centres, coef = shares[:, 0, 1:], normals.coef
        scatter = shares[:, 1:, 1:] - centres[:, None] * centres[..., None]
        pairs = zip(
            normals.means + centres @ coef, normals.cov + coef.T @ scatter @ coef, strict=True
        )
        return [Population(mean, cov=cov) for mean, cov in pairs]

    def ends(self, normals: Normals, span: float = SPAN) -> Annotated[ndarray, "2 traits"]:
        """The lowest and highest abilities within `span` standard deviations of anyone's prior."""
        reach = span * np.sqrt(normals.cov.diagonal(axis1=1, axis2=2))
        people, means = self.background, normals.means
        if people.covariates is not None:
            group = 0 if people.group is None else people.group
            slopes = normals.coef / normals.unit[:, None]
            means = means[group] + people.covariates @ slopes - normals.origin @ slopes
            reach = reach[group]
        return np.stack([np.min(means - reach, axis=0), np.max(means + reach, axis=0)])

    def normal_equations(
        self, precision: Annotated[ndarray, "groups traits traits"]
    ) -> Annotated[ndarray, "locations locations"]:
        """The design's Gram matrix in the means and the coef, with each group's weights."""
        groups, traits = self.start.means.shape
        total = np.zeros((groups + len(self.start.coef), traits) * 2)
        total[range(groups), :, range(groups)] = self.gram[:, :1, :1] * precision
        total[:groups, :, groups:] = np.einsum("gc,gst->gsct", self.gram[:, 0, 1:], precision)
        total[groups:, :, :groups] = total[:groups, :, groups:].transpose(2, 3, 0, 1)
        total[groups:, :, groups:] = np.tensordot(self.gram[:, 1:, 1:], precision, (0, 0)).swapaxes(
            1, 2
        )
        return total.reshape(len(total) * traits, -1)

    def maximise(
        self, entries: ndarray, moments: Moments, loose: Annotated[ndarray, "2 traits"]
    ) -> Normals:
        """The M-step. The reference's `loose` means and variances move as if estimated."""
        normals, moving = self.at(entries), self.estimated.copy()
        (groups, traits), (means, coef, spread) = normals.means.shape, self.split(moving)
        means[0] |= loose[0]
        spread[0, :traits] |= loose[1]
        step = self._location_step(normals, moments, np.vstack([means, coef]))
        own = np.concatenate([step[:groups, None], np.tile(step[groups:], (groups, 1, 1))], axis=1)
        crossed = own.mT @ moments.first
        scatter = moments.second - crossed - crossed.mT + own.mT @ self.gram @ own
        cov = scatter / self.gram[:, :1, :1]
        if traits == 1:
            cov = np.where(spread[..., None], cov, normals.cov)
            cov[1:] = np.maximum(cov[1:], LEAST_SD**2 * cov[0])
        else:
            parts = zip(self.split(entries)[2], cov, self.gram[:, 0, 0], spread, strict=True)
            cov = np.stack([_best_covariance(*part) for part in parts])
        return normals._replace(
            means=normals.means + step[:groups], coef=normals.coef + step[groups:], cov=cov
        )

    def _location_step(self, normals: Normals, moments: Moments, moving: ndarray) -> ndarray:
        """Generalised least squares, which is plain where every trait has the same terms."""
        if moving.all() and not len(normals.coef):
            return moments.first[:, 0] / self.gram[:, 0]
        if moving.all() and len(normals.means) == 1:
            return self._inverse_gram @ moments.first[0]
        precision = np.linalg.inv(normals.cov)
        weighted = moments.first @ precision
        right_side = np.vstack([weighted[:, 0], weighted[:, 1:].sum(axis=0)])
        kept = np.flatnonzero(moving)
        step = np.zeros(moving.shape)
        matrix = self.normal_equations(precision)[np.ix_(kept, kept)]
        step[moving] = np.linalg.solve(matrix, right_side[moving])
        return step

    @cached_property
    def _inverse_gram(self) -> ndarray:
        return np.linalg.inv(self.gram[0])


def _inflation(cov: ndarray) -> ndarray:
    return (np.linalg.inv(cov) * cov).diagonal(axis1=-2, axis2=-1)


def _best_covariance(spread: ndarray, plain: ndarray, weight: float, moving: ndarray) -> ndarray:
    """The posteriors' own covariance, but for held entries and the wall; then Newton's method."""
    traits = len(plain)
    if (
        moving.all()
        and 0 < (inflation := _inflation(plain)).min() <= inflation.max() < _CLEAR_OF_THE_WALL
    ):
        return plain
    moments = weight * np.pad(plain, (1, 0))
    moments[0, 0] = weight
    kept = traits + np.flatnonzero(moving)

    def at(moved: ndarray) -> tuple[ndarray, ndarray, ndarray]:
        spread[moving] = moved
        loss, gradient, hessian, *_ = jax.device_get(normal_density.derivatives(spread, moments))
        return loss, gradient[kept], hessian[np.ix_(kept, kept)]

    spread = spread.copy()
    if len(kept):
        spread[moving] = newton_on_host(at, spread[moving], M_STEP_STOPPING).params
    return normal_density.unpack(spread, traits)


def one_population(population: Population) -> Normals:
    nothing = np.zeros(0)
    coef = np.zeros((0, len(population.mean)))
    return Normals(population.mean[None], coef, population.cov[None], nothing, nothing)
