"""Who answered what: whether a design holds together, and each group's answers."""

from typing import Annotated

import numpy as np
from numpy import ndarray

from jaxpsy.core.irt.e_step import Passes
from jaxpsy.core.irt.people import Chunk, People, is_sparse

_MOST_PARTS = 8


def separate_parts(
    passes: Passes, sample: People, answered: Annotated[ndarray, "items"]
) -> list[ndarray]:
    """The sets of items that no person links. Past `_MOST_PARTS`, the last holds all the rest."""
    parts, left = list[ndarray](), answered.copy()
    if passes.longest == len(left):
        return [np.flatnonzero(left)]
    while left.any() and len(parts) < _MOST_PARTS - 1:
        reached = _linked(sample, np.arange(len(left)) == left.argmax())
        while (left & ~reached).any():
            further = passes.total(_linked_in, reached) > 0
            if (further == reached).all():
                break
            reached = further
        parts.append(np.flatnonzero(reached))
        left &= ~reached
    return parts + [np.flatnonzero(left)] * bool(left.any())


def _linked_in(chunk: Chunk, reached: ndarray) -> ndarray:
    return _linked(chunk.people, reached)


def _linked(people: People, reached: ndarray) -> ndarray:
    """The items that these people's answers link to those reached."""
    values = people.responses
    given = (values if is_sparse(values) else values >= 0).astype(np.float32)
    while True:
        linking = (given @ reached.astype(np.float32) > 0) & (people.weighing() > 0)
        further = reached | (given.T @ linking.astype(np.float32) > 0)
        if (further == reached).all():
            return reached
        reached = further


def counts_by_group(chunk: Chunk, groups: int) -> Annotated[ndarray, "groups items categories"]:
    """The weight of each group's answers in each category."""
    people, answers = chunk.people, chunk.people.answers()
    members = ((people.group == np.arange(groups)[:, None]) * people.weighing()).astype(np.float32)
    categories = range(chunk.layout.categories.max())
    return np.stack([members @ (answers == k).astype(np.float32) for k in categories], axis=2)


def answers_by_item(chunk: Chunk) -> Annotated[ndarray, "items"]:
    """How many people answered each item."""
    values = chunk.people.responses
    return ((values > 0) if is_sparse(values) else (values >= 0)).sum(axis=0)
