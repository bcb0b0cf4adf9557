"""Plausible values under each person's own prior: their group's, moved by a regression."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxpsy.api.bank.bank import Bank
from jaxpsy.api.calibration.estimates import with_specific
from jaxpsy.api.responses import Responses
from jaxpsy.api.scale.parts import is_dask
from jaxpsy.core.irt.people import People
from jaxpsy.core.irt.populations import Normals
from jaxpsy.core.population import Population
from jaxpsy.deferred import pd
from jaxpsy.errors import InputError

_BLOCK_CELLS = 2**24


@dataclass(frozen=True)
class Conditioning:
    """What a fit keeps in order to draw.

    Attributes:
        bank: Its items. The populations in it are replaced by `normals`.
        data: The coded answers, with the ids and the background.
        people: Their groups among `normals`, and their covariates.
        normals: The estimated populations.
        members: Each person's group among the bank's, whose items they answered.
    """

    bank: Bank
    data: Responses
    people: People
    normals: Normals
    members: np.ndarray | None

    def __getstate__(self) -> dict[str, Any]:
        # Answers on disk or on a cluster can't follow a pickle.
        elsewhere = not (
            isinstance(values := self.data.values, np.ndarray) or hasattr(values, "matrix")
        )
        data = replace(self.data, values=None) if elsewhere else self.data
        return vars(self) | {"data": data, "people": self.people._replace(responses=None)}

    def draws(self, count: int, seed: int) -> np.ndarray:
        """Shape (people, count, traits), or (people, count) for one trait."""
        return np.concatenate([values for _, values in self._blocks(count, seed)])

    def tables(self, count: int, seed: int) -> Iterator[pd.DataFrame]:
        """The ids, the background and the draws, for one block of people after another."""
        from jaxpsy.api.scoring.result import trait_suffixes

        known = pd.DataFrame(index=range(len(self.data.values)))
        if self.data.background is not None:
            known = self.data.background.reset_index(drop=True)
        if (ids := self.data.ids) is not None:
            name = "id" if ids.name is None else ids.name
            known = known.drop(columns=[name], errors="ignore")
            known.insert(0, name, ids.array)
        suffixes = trait_suffixes(self.bank.traits)
        for rows, values in self._blocks(count, seed):
            names = [f"pv{k + 1}{suffix}" for suffix in suffixes for k in range(count)]
            values = values.reshape(len(values), count, -1).swapaxes(1, 2).reshape(len(values), -1)
            yield known[rows].assign(**dict(zip(names, values.T, strict=True)))

    def _blocks(self, count: int, seed: int) -> Iterator[tuple[slice, np.ndarray]]:
        from jaxpsy.api.scoring.plausible import Shifts, plausible_values

        if (values := self.data.values) is None:
            raise InputError(
                "This fit was pickled without its responses, which were streamed. Draw the "
                "plausible values before pickling it."
            )
        (bank, shifts), step = self._priors(), max(_BLOCK_CELLS // values.shape[1], 1)
        reach = None if shifts is None else abs(shifts).max(axis=0)
        for start in range(0, len(values), step):
            rows = slice(start, min(start + step, len(values)))
            answers = values[rows].compute() if is_dask(values) else values[rows]
            members = None if self.members is None else self.members[rows]
            own = None if shifts is None or reach is None else Shifts(shifts[rows], reach)
            yield rows, plausible_values(bank, answers, count, seed, start, members, own)

    def _priors(self) -> tuple[Bank, np.ndarray | None]:
        """The bank with residual populations, and how far each person's mean is from theirs."""
        normals, people, bank = self.normals, self.people, self.bank
        means, shifts = normals.means, None
        specific = bank.population.sd[means.shape[1] :]
        if people.covariates is not None:
            shifts = (people.covariates - normals.origin) / normals.unit @ normals.coef
            # The nodes lie about the sample, wherever the intercept is.
            middle = (shifts.max(axis=0) + shifts.min(axis=0)) / 2
            means, shifts = means + middle, np.pad(shifts - middle, ((0, 0), (0, len(specific))))
        each = [
            with_specific(Population(mean, cov=cov), specific)
            for mean, cov in zip(means, normals.cov, strict=True)
        ]
        groups = bank.groups
        if groups is not None:
            own = each + each[:1] * (len(groups.populations) - len(each))
            groups = replace(groups, populations=dict(zip(groups.populations, own, strict=True)))
        return replace(bank, population=each[0], groups=groups), shifts
