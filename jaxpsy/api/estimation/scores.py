"""Scores and plausible values from a fitted model, for its own people or for new ones."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd

from jaxpsy.api.estimation.checks import check_indices, require_finite
from jaxpsy.api.estimation.integral import Integral, Sample
from jaxpsy.api.estimation.model import Density, Unknowns, trace_model
from jaxpsy.api.estimation.people import People, read_people
from jaxpsy.api.notes import Notes, counted
from jaxpsy.api.progress import progress
from jaxpsy.api.results import Description, Result, with_index
from jaxpsy.core.latent import passes
from jaxpsy.core.latent.integrand import Model
from jaxpsy.core.latent.own_points import own_points
from jaxpsy.errors import ConvergenceWarning, InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# One person's mean has nobody's to average its error out with, so it takes more points.
_POINTS = 1000
_DRAWS_AT_ONCE = 5


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class LatentScores(Result):
    """Each person's posterior, with the parameters taken as known.

    Attributes:
        theta: The means: (people,) for one trait, (people, traits) for several, None for none.
        se: The standard deviations, likewise.
        cov: The covariances, (people, traits, traits); None without traits.
        classes: Each class's probability, (people, classes); None without classes.
        log_evidence: The log probability of each person's data.
        ids: The column that `id=` named, or None.
        notes: Whatever deserves a look.
    """

    theta: Any
    se: Any
    cov: Any
    classes: Any
    log_evidence: np.ndarray
    ids: pd.Series | None
    notes: Sequence[str]
    _index: pd.Index | None

    def to_frame(self) -> pd.DataFrame:
        """A row a person: the id, theta and se, the likeliest class and each one's chance."""
        columns: dict[Any, Any] = {} if self.ids is None else {self.ids.name: self.ids.to_numpy()}
        if self.theta is not None and self.theta.ndim == 1:
            columns |= {"theta": self.theta, "se": self.se}
        elif self.theta is not None:
            for trait in range(self.theta.shape[1]):
                columns |= {
                    f"theta_{trait}": self.theta[:, trait],
                    f"se_{trait}": self.se[:, trait],
                }
        if self.classes is not None:
            columns["class"] = self.classes.argmax(axis=1)
            columns |= {f"p_{member}": shares for member, shares in enumerate(self.classes.T)}
        return with_index(pd.DataFrame(columns), self._index)

    def plot(self, *, ax: Axes | None = None) -> Axes:
        """Draw each standard error against its score; or without traits, the classes' sizes."""
        from jaxpsy.plot.latent import class_sizes, errors_by_score

        if self.theta is None:
            return class_sizes(self.classes, ax=ax)
        people = len(self.theta)
        return errors_by_score(self.theta.reshape(people, -1), self.se.reshape(people, -1), ax=ax)

    def _describe(self) -> Description:
        title = f"Posteriors of {counted(len(self.log_evidence), 'person', 'people')}"
        return Description(title, {}, {"": self.to_frame()}, self.notes)


@dataclass(frozen=True)
class FittedModel:
    """All that scoring needs of a fit."""

    model: Model
    density: Density
    unknowns: Unknowns
    free: np.ndarray
    rule: Any
    people: People

    def scores(self, data: Any) -> LatentScores:
        notes = Notes()
        people, integral = self._placed(data, notes)
        if not integral.rule.shared:
            traits = self.density.space.traits
            rule = own_points(traits, max(integral.rule.size, _POINTS) if traits > 1 else _POINTS)
            integral = integral.on(rule._replace(apart=np.int32(0)))
        with progress("Scoring: person", len(people)) as done:
            posterior = integral.rows(passes.summary, self.free, done=done)
        parts = posterior.shaped_for(self.density.space)._asdict()
        return LatentScores(**parts, ids=people.ids, notes=tuple(notes), _index=people.index)

    def plausible_values(self, data: Any, count: int, seed: int) -> Any:
        people, integral = self._placed(data, Notes())
        batches = np.arange(-(-count // _DRAWS_AT_ONCE) * _DRAWS_AT_ONCE).reshape(
            -1, _DRAWS_AT_ONCE
        )
        with progress("Plausible values: person", len(people) * len(batches)) as done:
            parts = [
                integral.rows(
                    passes.plausible_values, self.free, np.int64(seed), numbers, done=done
                )
                for numbers in batches
            ]
        theta, member = (
            np.concatenate(part, axis=1)[:, :count] for part in zip(*parts, strict=True)
        )
        return self.density.space.values(theta, member)

    def _placed(self, data: Any, notes: Notes) -> tuple[People, Integral]:
        people = self.people
        density = self.density
        if data is not None:
            id = None if people.ids is None else str(people.ids.name)
            people = read_people(data, notes, id, like=self.people)
            density = self._density_for(people)
            check_indices(density, self.free, people, notes)
        sample = Sample(people.arrays, np.ones(len(people)))
        integral = Integral.of(density, sample, self.rule).placed(self.free)
        require_finite(integral, self.free, integral.look(self.free)[0], people, "at the estimates")
        while integral.rule.shared and not (accuracy := integral.accuracy(self.free)).good:
            if (finer := integral.finer(self.free)) is None:
                notes.warn(
                    f"The integral is rough even on {integral.description}: the error of these "
                    f"people's log-likelihood is about {accuracy.error:.2g}.",
                    ConvergenceWarning,
                )
                break
            integral = finer
        return people, integral

    def _density_for(self, people: People) -> Density:
        """The fit's own, unless it would round the new data, as it would NaN to an integer."""
        old = self.people.parts()
        new = people.parts()
        for key in old:
            if old[key].shape[1:] != new[key].shape[1:]:
                raise InputError(
                    f"A person's row of {'the data' if key is None else repr(key)} has the shape "
                    f"{new[key].shape[1:]}, and had {old[key].shape[1:]} in the fit. Give the same "
                    "columns, with a row for each person."
                )
        pairs = zip(
            jax.tree.leaves(self.people.arrays), jax.tree.leaves(people.arrays), strict=True
        )
        if all(_holds(before.dtype, now) for before, now in pairs):
            return self.density
        space = self.density.space
        if trace_model(self.model, self.unknowns, self.people, space) != self.density:
            raise InputError(
                "The new data have gaps or fractions where the fit's had whole numbers, and what "
                "the model closes over has changed since the fit. Fit it again."
            )
        return trace_model(self.model, self.unknowns, people, space)


def _holds(dtype: np.dtype, array: np.ndarray) -> bool:
    """Whether a model that was traced for this kind of number sees the array unchanged."""
    if dtype.kind == "b":
        return bool(np.isin(array, (0, 1)).all())
    return dtype.kind == "f" or array.dtype.kind != "f" or bool((array % 1 == 0).all())
