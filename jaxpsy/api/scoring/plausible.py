"""Plausible values: random draws from each person's posterior."""

import jax
import numpy as np

from jaxpsy.api.bank.bank import Bank
from jaxpsy.api.precision import in_float64
from jaxpsy.api.progress import progress
from jaxpsy.api.scoring.integration import checked_seed, whole_number
from jaxpsy.api.scoring.many_traits import flat_if_one, rows_at_once
from jaxpsy.api.scoring.rules import even_table
from jaxpsy.core.irt.traits.draws import draw
from jaxpsy.numerics.chunking import map_rows

_MOST_DRAWS = 10_000


@in_float64
def plausible_values(
    bank: Bank, responses: np.ndarray, count: int, seed: int, first_row: int = 0
) -> np.ndarray:
    """Shape (people, count, traits), or (people, count) for one trait.

    A draw follows from the seed, its own number and the person's row, counted from `first_row`.
    """
    count = whole_number("The number of plausible values", count, 1, _MOST_DRAWS)
    keys = jax.random.split(jax.random.key(checked_seed(seed)), count)
    table = jax.device_put(even_table(bank))
    rows = np.arange(first_row, first_row + len(responses), dtype=np.uint32)
    with progress("Plausible values: person", len(responses)) as done:
        values = map_rows(
            lambda chunk, numbers: draw(chunk, numbers, table, keys),
            [responses, rows],
            size=rows_at_once(2 * table.nodes.size),
            fill=[-1, 0],
            done=done,
        )
    return flat_if_one(values)
