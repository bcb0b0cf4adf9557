"""Plausible values: random draws from each person's posterior."""

from collections.abc import Iterator
from typing import Annotated, NamedTuple

import numpy as np

from jaxpsy.api.bank.bank import Bank
from jaxpsy.api.precision import in_float64
from jaxpsy.api.progress import progress
from jaxpsy.api.scale.threads import in_parallel, one_blas_thread
from jaxpsy.api.scoring.bank_scorer import flat_if_one
from jaxpsy.api.scoring.by_group import Members, bank_of, each_group
from jaxpsy.api.scoring.integration import checked_seed, whole_number
from jaxpsy.core.irt.scorer import Scorer
from jaxpsy.core.irt.scoring_plan import Job, Model

_MOST_DRAWS = 10_000
_FEW = 512


class Shifts(NamedTuple):
    """How far a regression moves each prior's mean, and the furthest that it moves anyone's."""

    each: Annotated[np.ndarray, "people traits"]
    reach: Annotated[np.ndarray, "traits"]


def checked_draws(count: int, seed: int) -> tuple[int, int]:
    return whole_number("The number of plausible values", count, 1, _MOST_DRAWS), checked_seed(seed)


@in_float64
def plausible_values(
    bank: Bank,
    responses: np.ndarray,
    count: int,
    seed: int,
    first_row: int = 0,
    members: Members | None = None,
    shifts: Shifts | None = None,
) -> np.ndarray:
    """Shape (people, count, traits), or (people, count) for one trait.

    A draw follows from the seed, its own number and the person's row, counted from `first_row`.
    With `members`, each person has their group's bank, and `shifts` move each one's prior.
    """
    count, seed = checked_draws(count, seed)
    values = np.empty((len(responses), count, len(bank.traits)))
    reach = 0.0 if shifts is None else shifts.reach

    def pieces() -> Iterator[tuple[Scorer, np.ndarray, np.ndarray, np.ndarray | None]]:
        for group, rows, answers in each_group(responses, members):
            own = bank_of(bank, group)
            prior = own.population
            scorer = Scorer(Model(*own._tiled, prior, own.histogram), "draws", job=Job(reach=reach))
            for start in range(0, len(rows), scorer.rows):
                some = slice(start, start + scorer.rows)
                means = None if shifts is None else prior.mean + shifts.each[rows[some]]
                yield scorer, rows[some], answers[some], means

    def draw(piece: tuple[Scorer, np.ndarray, np.ndarray, np.ndarray | None]) -> int:
        scorer, rows, answers, means = piece
        values[rows] = scorer.draws(answers, first_row + rows, seed, count, means)
        return len(rows)

    with progress("Plausible values: person", len(values)) as done, one_blas_thread():
        for people in in_parallel(draw, pieces(), len(values) > _FEW):
            done(people)
    return flat_if_one(values)
