"""What a calibration remembers of its data and its constraints, for tests of fit."""

import zlib
from collections.abc import Sequence
from typing import Annotated, NamedTuple

import numpy as np

from jaxpsy.api.sample.design import SampleDesign
from jaxpsy.core.irt.people import Chunk, People, is_sparse
from jaxpsy.core.irt.priors import Prior
from jaxpsy.core.irt.problem import Problem


class Origin(NamedTuple):
    """The `checksum` of a fit's answers, and its `Problem`'s settings for the bank's own items."""

    checksum: float
    labels: Annotated[np.ndarray, "entries"]
    direct: Annotated[np.ndarray, "items"]
    priors: Sequence[Prior | None]
    free_means: Annotated[np.ndarray, "traits"]
    free_variances: Annotated[np.ndarray, "traits"]
    terms: tuple[str, ...]
    design: tuple[str, ...] = ()  # which of sampling_weights, cluster and strata the fit was given

    @classmethod
    def of(
        cls,
        problem: Problem,
        items: int,
        checksum: float,
        terms: tuple[str, ...],
        design: SampleDesign,
    ) -> "Origin":
        own, population = slice(problem.items.first_entry[items]), problem.population
        settings = problem.labels[own], problem.direct[:items], problem.priors[own]
        parts = {
            "sampling_weights": None if design.frequencies else design.weights,
            "cluster": design.cluster,
            "strata": design.stratum,
        }
        given = tuple(name for name, part in parts.items() if part is not None)
        return cls(
            float(checksum),
            *settings,
            population.free_means,
            population.free_variances,
            terms,
            given,
        )

    def matches(self, checksum: float, people: float) -> bool:
        return abs(checksum - self.checksum) <= 1e-10 * people


def phases(names: Sequence[str]) -> Annotated[np.ndarray, "items"]:
    """An arbitrary whole number for each item, so that sums of them are exact in any order."""
    return np.array(
        [1 + zlib.crc32(name.encode(errors="replace")) % 2**20 for name in names], float
    )


def checksum(chunk: Chunk | People, phases: np.ndarray) -> float:
    """A sum over people that depends on each one's whole pattern of answers, and on no order."""
    people = chunk if isinstance(chunk, People) else chunk.people
    offset = 0 if is_sparse(people.responses) else phases.sum()
    return float(people.weighing() @ np.sin(people.responses @ phases + offset))
