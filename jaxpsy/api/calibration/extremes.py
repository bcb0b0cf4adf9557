"""Who gave only extreme answers or none, and the directions of a design that only they inform."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Annotated, NamedTuple

import numpy as np

from jaxpsy.api.scale.passes import ROWS
from jaxpsy.core.irt.people import Chunk, People, is_sparse

NONE, LOWEST, HIGHEST, MIXED = range(4)
_EMPTY = 1e-11
_OFF = 1e-3
_MOST_CONSTRAINTS = 2000


class Ends(NamedTuple):
    """The categories that people at either end of the scale choose; −2 where that is unknown."""

    lowest: Annotated[np.ndarray, "items"]
    highest: Annotated[np.ndarray, "items"]
    measures: Annotated[np.ndarray, "items traits"]
    categories: Annotated[np.ndarray, "items"]

    @classmethod
    def of(
        cls,
        categories: np.ndarray,
        signs: Sequence[int],
        traits: Sequence[Sequence[int]],
        count: int,
    ) -> Ends:
        """From each item's slope's sign, or 0 if its categories have no order, and its traits."""
        top = np.asarray(categories) - 1
        rising, falling = np.asarray(signs) > 0, np.asarray(signs) < 0
        lowest = np.select([rising, falling], [0, top], -2).astype(np.int8)
        highest = np.select([rising, falling], [top, 0], -2).astype(np.int8)
        measures = np.array([[trait in own for trait in range(count)] for own in traits])
        return cls(lowest, highest, measures, top + 1)

    def kinds(self, people: People) -> Annotated[np.ndarray, "people traits"]:
        """NONE, LOWEST, HIGHEST or MIXED, for each person's answers on each trait."""
        values = people.responses
        if is_sparse(values):
            cells = values.data - 1
            marks = (cells != end[values.indices] for end in (self.lowest, self.highest))
            above, below = (
                type(values)((mark.astype(np.float32), values.indices, values.indptr), values.shape)
                @ self.measures
                > 0
                for mark in marks
            )
        else:
            values = np.asarray(values)
            given = values >= 0
            above, below = (
                np.stack([mark[:, own].any(axis=1) for own in self._members()], axis=1)
                for mark in (given & (values != self.lowest), given & (values != self.highest))
            )
        return ((HIGHEST * above + LOWEST * below) * (people.weighing() > 0)[:, None]).astype(
            np.int8
        )

    def everyones(self, people: People) -> Annotated[np.ndarray, "people traits"]:
        """The same, a block of people at a time."""
        step = 16 * ROWS
        blocks = (people.take(slice(at, at + step)) for at in range(0, people.rows, step))
        return np.concatenate([self.kinds(block) for block in blocks])

    def _members(self) -> Iterator[np.ndarray | slice]:
        return (slice(None) if own.all() else own for own in self.measures.T)


class Locations(NamedTuple):
    """The design of people's prior means: an indicator for each group, and standard covariates."""

    groups: int
    centre: Annotated[np.ndarray, "terms"]
    unit: Annotated[np.ndarray, "terms"]

    @classmethod
    def of(cls, people: People) -> Locations:
        groups = 1 if people.group is None else int(people.group.max()) + 1
        if people.covariates is None:
            return cls(groups, np.zeros(0), np.zeros(0))
        return cls(groups, people.covariates.mean(axis=0), people.covariates.std(axis=0))

    def rows(self, people: People) -> Annotated[np.ndarray, "people groups+terms"]:
        assert people.covariates is not None
        group = np.zeros(people.rows, int) if people.group is None else people.group
        standard = (people.covariates - self.centre) / self.unit
        return np.hstack([np.eye(self.groups)[group], standard])


def mixed_products(
    chunk: Chunk | People, ends: Ends, locations: Locations
) -> Annotated[np.ndarray, "traits locations locations"]:
    """For each trait, the Gram matrix of those whose answers on it were mixed."""
    people = chunk if isinstance(chunk, People) else chunk.people
    mixed = (ends.kinds(people) == MIXED).T
    if people.covariates is None:
        assert people.group is not None
        counts = (np.bincount(people.group, own, locations.groups) for own in mixed)
        return np.stack([np.diag(own) for own in counts])
    x = locations.rows(people)
    return np.stack([own.T @ own for own in (x[rows] for rows in mixed)])


def empty_directions(gram: np.ndarray) -> Annotated[np.ndarray, "locations directions"]:
    values, vectors = np.linalg.eigh(gram)
    return vectors[:, values <= _EMPTY * values[-1]]


def beyond(x: np.ndarray, pinned: np.ndarray) -> tuple[Annotated[np.ndarray, "people"], np.ndarray]:
    """Whose prior mean the `pinned` people leave open, and the directions that they leave open."""
    directions = empty_directions(x[pinned].T @ x[pinned])
    return np.linalg.norm(x @ directions, axis=1) > _OFF, directions


def running_away(x: np.ndarray, kinds: np.ndarray) -> Annotated[np.ndarray, "people"]:
    """The people whose prior mean on one trait has no finite estimate, as in a logistic regression
    with separation. A level that has both the highest answers and the lowest isn't among them."""
    pinned = kinds == MIXED
    while True:
        loose, directions = beyond(x, pinned)
        extreme = np.flatnonzero(loose & (kinds != NONE) & ~pinned)
        if not len(extreme):
            return np.zeros(len(x), bool)
        signed = np.where(kinds[extreme] == HIGHEST, 1, -1)[:, None] * (x[extreme] @ directions)
        distinct = np.unique(signed.round(6), axis=0, return_index=True)[1]
        distinct = distinct[:: -(-len(distinct) // _MOST_CONSTRAINTS)]
        stuck = extreme[distinct[~_separable(signed[distinct])]]
        if not len(stuck):
            # Those of the same levels who gave no answers go with them.
            others = directions @ empty_directions(signed.T @ signed)
            return loose & (np.linalg.norm(x @ others, axis=1) <= _OFF)
        pinned[stuck] = True


def _separable(signed: np.ndarray) -> Annotated[np.ndarray, "rows"]:
    """The most rows that one direction can make positive, while it makes none negative."""
    from scipy import optimize, sparse

    rows, directions = signed.shape
    found = optimize.linprog(
        np.append(np.zeros(directions), -np.ones(rows)),
        A_ub=sparse.hstack([sparse.csr_array(-signed), sparse.eye(rows)]),
        b_ub=np.zeros(rows),
        bounds=[(-1e4, 1e4)] * directions + [(0, 1)] * rows,
    )
    return found.x[directions:] > 0.5
