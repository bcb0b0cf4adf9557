"""Plausible values: random draws from each person's posterior."""

import numpy as np

from jaxpsy.api.bank.bank import Bank
from jaxpsy.api.bank.items import require_one_slope
from jaxpsy.api.precision import in_float64
from jaxpsy.api.progress import progress
from jaxpsy.api.scale.threads import in_parallel, one_blas_thread
from jaxpsy.api.scoring.bank_scorer import flat_if_one
from jaxpsy.api.scoring.integration import checked_seed, whole_number
from jaxpsy.core.irt.scorer import Scorer

_MOST_DRAWS = 10_000


@in_float64
def plausible_values(
    bank: Bank, responses: np.ndarray, count: int, seed: int, first_row: int = 0
) -> np.ndarray:
    """Shape (people, count, traits), or (people, count) for one trait.

    A draw follows from the seed, its own number and the person's row, counted from `first_row`.
    """
    require_one_slope(bank, "Drawing plausible values")
    count = whole_number("The number of plausible values", count, 1, _MOST_DRAWS)
    scorer, seed = Scorer(*bank._tiled, bank.population, "draws"), checked_seed(seed)
    values = np.empty((len(responses), count, len(bank.traits)))
    rows = np.arange(first_row, first_row + len(responses))

    def draw(own: slice) -> int:
        values[own] = scorer.draws(responses[own], rows[own], seed, count)
        return len(rows[own])

    pieces = [slice(start, start + scorer.rows) for start in range(0, len(rows), scorer.rows)]
    with progress("Plausible values: person", len(rows)) as done, one_blas_thread():
        for people in in_parallel(draw, pieces, len(pieces) > 1):
            done(people)
    return flat_if_one(values)
