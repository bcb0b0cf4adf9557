"""The answers of some people from all parts of the data, for what needn't look at everyone."""

from typing import Annotated, NamedTuple

import numpy as np

from jaxpsy.api.scale.parts import is_dask
from jaxpsy.core.irt.people import People, is_sparse
from jaxpsy.io.spool import Spool

_MOST_CELLS = 2**25


class Subsample(NamedTuple):
    """An entry for each answer that was given, in the order of the people."""

    person: Annotated[np.ndarray, "answers"]
    item: Annotated[np.ndarray, "answers"]
    category: Annotated[np.ndarray, "answers"]
    weights: Annotated[np.ndarray, "people"]

    @classmethod
    def of(cls, people: People, count: int, among: np.ndarray | None = None) -> "Subsample":
        """At most `count` people, of the rows `among` or of all. Every storage gives the same."""
        values = people.responses
        if not is_sparse(values):
            count = min(count, max(_MOST_CELLS // values.shape[1], 1))
        rows = _spread(people.rows if among is None else len(among), count)
        rows = rows if among is None else among[rows]
        weights = np.ones(len(rows)) if people.weights is None else people.weights[rows]
        if is_sparse(values):
            entries = values[rows].tocoo()
            return cls(entries.row, entries.col, entries.data - 1, weights)
        if isinstance(values, Spool):
            answers = np.concatenate([values[row : row + 1] for row in rows.tolist()])
        else:
            answers = values[rows].compute() if is_dask(values) else values[rows]
        given = answers >= 0
        person, item = (index.astype(np.int32) for index in np.nonzero(given))
        return cls(person, item, answers[given], weights)

    def of_items(self, positions: np.ndarray, items: int) -> "Subsample":
        """The answers to some items, which are numbered anew, and the people who gave any."""
        numbers = np.full(items, -1)
        numbers[positions] = np.arange(len(positions))
        item = numbers[self.item]
        kept = (item >= 0) & (self.weights[self.person] > 0)
        present = np.bincount(self.person[kept], minlength=len(self.weights)) > 0
        person = (present.cumsum() - 1)[self.person[kept]]
        return Subsample(person, item[kept], self.category[kept], self.weights[present])


def _spread(total: int, count: int) -> np.ndarray:
    """A row from each of equal stretches: at random within it, since forms often rotate."""
    if total <= count:
        return np.arange(total)
    edges = np.arange(count + 1) * total // count
    return np.random.default_rng(0).integers(edges[:-1], edges[1:])
