"""What a calibration estimates: one vector of named parts, and one map that holds or ties them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated, Any, NamedTuple

import numpy as np
from numpy import ndarray

from jaxpsy.core.irt.item_loss import Setting
from jaxpsy.core.irt.populations import NormalPopulations, Normals
from jaxpsy.core.irt.priors import Prior, as_numbers
from jaxpsy.core.irt.tiles import Tile, TiledItems

HELD = -1


class Parts(NamedTuple):
    """A problem's vector: the items' entries on the scale of estimation, then the population's."""

    items: Annotated[ndarray, "entries"]
    population: Annotated[ndarray, "entries"]


@dataclass(frozen=True)
class Problem:
    """Items × population, with what is held, tied and penalised.

    Attributes:
        items: Their families, categories and traits.
        values: Each entry's start, or the value held, with D in the slopes.
        labels: Entries with one label are one unknown, and `HELD` ones are none.
        direct: Whether an item's locations are held or tied as they are, and not as intercepts.
        priors: Each entry's, or None.
        divisors: The D that a prior on each entry leaves out.
        population: The abilities' distribution, and what is estimated of it: `NormalPopulations`
            or a `Histogram`.
    """

    items: TiledItems
    values: Annotated[ndarray, "entries"]
    labels: Annotated[ndarray, "entries"]
    direct: Annotated[ndarray, "items"]
    priors: Sequence[Prior | None]
    divisors: Annotated[ndarray, "entries"]
    population: Any

    @cached_property
    def unknowns(self) -> ndarray:
        """For each entry of the vector, the number of its unknown, or `HELD`."""
        estimated = self.population.estimated
        following = self.labels.max() + 1 + np.arange(len(estimated))
        labels = np.append(self.labels, np.where(estimated, following, HELD))
        return np.where(labels < 0, HELD, np.searchsorted(np.unique(labels[labels >= 0]), labels))

    @property
    def n_parameters(self) -> int:
        return int(self.unknowns.max()) + 1 - self.population.constraints

    def start(self) -> ndarray:
        return np.append(self.to_free(self.values), self.population.pack(self.population.start))

    def split(self, vector: ndarray) -> Parts:
        return Parts(vector[: len(self.values)], vector[len(self.values) :])

    def unpack(self, vector: ndarray) -> tuple[ndarray, Normals]:
        """The items' values and the population that a vector stands for."""
        free, entries = self.split(vector)
        return self.from_free(free), self.population.at(entries)

    def to_free(self, values: ndarray) -> ndarray:
        return self._converted(values, "release", "to_free")

    def from_free(self, free: ndarray) -> ndarray:
        return self._converted(free, "confine", "from_free")

    def rescaled(self, values: ndarray, normals: Normals, A: ndarray, B: ndarray) -> ndarray:
        """The vector of the same model on the scale A·θ + B, with an A and a B for each trait."""
        values = self.items.changed(
            lambda tile, own: tile.family.rescale(
                own, A[tile.traits[:, :1]], B[tile.traits[:, :1]]
            ),
            values,
        )
        means, coef, cov = A * normals.means + B, A * normals.coef, A * normals.cov * A[:, None]
        normals = normals._replace(means=means, coef=coef, cov=cov)
        return np.append(self.to_free(values), self.population.pack(normals))

    def restarted(self, values: ndarray, population: Any) -> Problem:
        """From other values, in another population. Held entries keep theirs exactly."""
        return replace(
            self, values=np.where(self.labels == HELD, self.values, values), population=population
        )

    @cached_property
    def kinds(self) -> Annotated[ndarray, "entries"]:
        """Each entry's kind of parameter, or "loading"."""
        sizes = np.diff(self.items.first_entry)
        padded = (
            [parameter.kind for parameter in own] + ["loading"] * (size - len(own))
            for own, size in zip(self.items.parameters, sizes, strict=True)
        )
        return np.array([kind for own in padded for kind in own])

    @cached_property
    def foldable(self) -> Annotated[ndarray, "3 traits"]:
        """Which traits' origin, unit, and unit that held slopes set can be moved into the items.

        Moving them leaps along the directions in which plain EM crawls.
        """
        items, population, owners = self.items, self.population, self.items.owners
        held, trait = self.labels == HELD, items.trait[owners]
        slope, located = self.kinds == "slope", np.isin(self.kinds, ("location", "intercept"))
        penalised = np.array([prior is not None for prior in self.priors])
        unit = np.array([family.slope == "unit" for family in items.families])[owners] & slope
        pairs = np.unique(np.stack([self.labels, trait])[:, ~held], axis=1)
        across = np.isin(self.labels, pairs[0, 1:][np.diff(pairs[0]) == 0])
        plain = np.array([f.scaled for f in items.families])[owners]
        plain &= isinstance(population, NormalPopulations)

        def anywhere(entries: ndarray) -> ndarray:
            return np.isin(np.arange(len(population.free_means)), trait[entries])

        if not items.simple:
            return np.zeros((3, len(population.free_means)), bool)
        origin = ~anywhere(~plain | located & (held | penalised | across)) & ~population.free_means
        scale = origin & ~anywhere(slope & (penalised | across | held & ~unit))
        return np.stack([origin, scale & ~population.free_variances, scale & anywhere(unit)])

    @cached_property
    def prior_numbers(self) -> Annotated[ndarray, "entries+1 4"]:
        """The priors as `priors.penalties` takes them, with none for the spare last entry."""
        numbers = np.array([*map(as_numbers, self.priors), as_numbers(None)], float)
        return np.column_stack([numbers, np.append(self.divisors, 1)])

    @cached_property
    def settings(self) -> list[Setting]:
        """Each tile's."""
        items, (scale, *_) = self.items, self.population.marginals(self.population.start)
        # The specific factors of a bifactor model are standard.
        mean, sd = (
            np.append(x, np.full(len(items), fill)) for x, fill in ((scale.mean, 0), (scale.sd, 1))
        )
        estimated = np.logical_or.reduceat(self.labels != HELD, items.first_entry[:-1])

        def setting(tile: Tile) -> Setting:
            traits = np.hstack([np.repeat(tile.traits[:, :1], tile.width, axis=1), tile.traits])
            walled = (tile.entries < len(self.values)) & estimated[tile.items, None]
            walls = sd[traits[:, : walled.shape[1]]] * walled
            centre = np.sum(items.loadings(tile, self.values) * mean[tile.traits], axis=1)
            return Setting(tile.categories, self.direct[tile.items], walls, centre)

        return [setting(tile) for tile in items.tiles]

    def _converted(self, entries: ndarray, if_direct: str, otherwise: str) -> ndarray:
        def change(tile: Tile, own: ndarray) -> ndarray:
            found, direct = getattr(tile.family, otherwise)(own), self.direct[tile.items, None]
            return (
                np.where(direct, getattr(tile.family, if_direct)(own), found)
                if direct.any()
                else found
            )

        return self.items.changed(change, entries)
