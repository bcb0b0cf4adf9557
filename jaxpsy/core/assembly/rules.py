"""What forms must keep, and what they aim at.

Where rules speak of passages, each passage is one more "item", after the real ones. It has no
information, is no part of the length or the overlap, and a form has it just when it has any of its
items. Counts and totals of passages are then rules like any other.
"""

from collections.abc import Sequence
from enum import IntEnum
from typing import Annotated, NamedTuple

import numpy as np
from numpy import ndarray
from scipy import sparse
from scipy.sparse.csgraph import connected_components

Chosen = Annotated[ndarray, "forms items"]

SLACK = 1e-6  # the solver's own, which also lets 0.1 + 0.2 be at most 0.3
_HEAVIEST = 1e6


class Role(IntEnum):
    """What a row of weights stands for."""

    COUNT = 0
    TOGETHER = 1
    TOTAL = 2
    NEEDS_PASSAGE = 3
    PASSAGE_SIZE = 4


class Rule(NamedTuple):
    """Limits on weighted counts of each form's items."""

    weights: Annotated[sparse.csr_array, "rows items"]
    least: float
    most: float
    role: Role = Role.COUNT


class Overlap(NamedTuple):
    """The most of these items that any two forms may share."""

    items: Annotated[ndarray, "counted"]
    most: int


def count_rule(members: Sequence[int] | ndarray, items: int, least: float, most: float) -> Rule:
    """Each form has from `least` to `most` of the members."""
    row = sparse.csr_array((np.ones(len(members)), members, [0, len(members)]), (1, items))
    return Rule(row, least, most)


def together_rule(members: Sequence[int], items: int) -> Rule:
    """Each form has all of the members, or none."""
    links = len(members) - 1
    columns = np.column_stack([members[:-1], members[1:]]).ravel()
    entries = (np.tile([-1.0, 1.0], links), columns, 2 * np.arange(links + 1))
    return Rule(sparse.csr_array(entries, (links, items)), 0, 0, Role.TOGETHER)


def total_rule(values: Annotated[ndarray, "items"], least: float, most: float) -> Rule:
    """Each form's values add up to between `least` and `most`."""
    # The solver's tolerances are absolute, so very small and very large values change their unit.
    largest = abs(values).max() or 1.0
    unit = largest / np.clip(largest, 1, _HEAVIEST)
    return Rule(sparse.csr_array(values[None] / unit), least / unit, most / unit, Role.TOTAL)


def passage_rules(passages: Sequence[Sequence[int]], items: int) -> list[Rule]:
    """A form has a passage if it has any of its items, and not otherwise."""
    members = np.concatenate(passages)
    own = items + np.arange(len(passages)).repeat(list(map(len, passages)))
    each = sparse.eye_array(items + len(passages), format="csr")
    needs = Rule(each[members] - each[own], -np.inf, 0, Role.NEEDS_PASSAGE)
    return [needs, passage_size_rule(passages, items, 1, is_least=True)]


def passage_size_rule(
    passages: Sequence[Sequence[int]], items: int, size: float, is_least: bool
) -> Rule:
    """A form has at least, or else at most, so many items of each passage that it has."""
    ends = np.cumsum([0, *map(len, passages)])
    entries = (np.ones(ends[-1]), np.concatenate(passages), ends)
    members = sparse.csr_array(entries, (len(passages), items))
    excess = sparse.hstack([members, -size * sparse.eye_array(len(passages))], "csr")
    return Rule(-excess if is_least else excess, -np.inf, 0, Role.PASSAGE_SIZE)


class Blueprint(NamedTuple):
    """All the rules, as rows that each form keeps, and a limit on what two forms share."""

    weights: Annotated[sparse.csr_array, "rows items"]
    least: Annotated[ndarray, "rows"]
    most: Annotated[ndarray, "rows"]
    roles: Annotated[ndarray, "rows"]
    forms: int
    counted: Annotated[ndarray, "items"]  # whether an item counts as overlap
    overlap: int

    @property
    def items(self) -> int:
        return self.weights.shape[1]

    @property
    def counts(self) -> Annotated[ndarray, "rows"]:
        """Which rows are plain counts of items."""
        return self.roles == Role.COUNT

    def rows(self, role: Role) -> Annotated[sparse.csr_array, "rows items"]:
        return self.weights[np.flatnonzero(self.roles == role)]

    def passages(self) -> tuple[Annotated[ndarray, "members"], Annotated[ndarray, "members"]]:
        """The items that have a passage, and each one's passage. This needs the whole pool."""
        needs = self.rows(Role.NEEDS_PASSAGE)
        return needs.indices[needs.data > 0], needs.indices[needs.data < 0]

    def units(self) -> Annotated[ndarray, "items"]:
        """A number for each set of items that go together, and for each other item."""
        links = abs(self.rows(Role.TOGETHER))
        return connected_components(links.T @ links, directed=False)[1]

    def among(self, items: Annotated[ndarray, "kept"]) -> "Blueprint":
        """The same rules for a part of the pool."""
        return self._replace(weights=self.weights[:, items], counted=self.counted[items])

    def beside(self, others: Chosen) -> "Blueprint":
        """The rules for one more form, once others are settled."""
        shared = sparse.csr_array(others & self.counted, dtype=float)
        return Blueprint(
            sparse.vstack([self.weights, shared], "csr"),
            np.append(self.least, np.zeros(len(others))),
            np.append(self.most, np.full(len(others), self.overlap)),
            np.append(self.roles, np.full(len(others), Role.COUNT)),
            forms=1,
            counted=np.zeros(self.items, bool),
            overlap=0,
        )

    def kept_by(self, chosen: Chosen) -> Annotated[ndarray, "forms"]:
        """Which forms keep every rule."""
        totals = (self.weights @ chosen.T).T
        within = ((self.least - SLACK <= totals) & (totals <= self.most + SLACK)).all(axis=1)
        return within & (most_shared(chosen & self.counted) <= self.overlap)


def stacked(rules: Sequence[Rule | Overlap], forms: int, items: int) -> Blueprint:
    """Forms that no overlap ties together may all be the same, so one then stands for them."""
    rows = [rule for rule in rules if isinstance(rule, Rule)]
    overlap = next((rule for rule in rules if isinstance(rule, Overlap)), None)
    counted = np.zeros(items, bool)
    if overlap is not None:
        counted[overlap.items] = True
    sizes = np.array([rule.weights.shape[0] for rule in rows], int)
    return Blueprint(
        sparse.vstack(
            [sparse.csr_array((0, items)), *(_widened(rule, items) for rule in rows)], "csr"
        ),
        np.array([rule.least for rule in rows], float).repeat(sizes),
        np.array([rule.most for rule in rows], float).repeat(sizes),
        np.array([rule.role for rule in rows], int).repeat(sizes),
        1 if overlap is None else forms,
        counted,
        0 if overlap is None else overlap.most,
    )


def _widened(rule: Rule, items: int) -> sparse.csr_array:
    """A rule's weights, with none for the passages if it speaks only of items."""
    own = rule.weights
    if own.shape[1] == items:
        return own
    return sparse.csr_array((own.data, own.indices, own.indptr), (own.shape[0], items))


def most_shared(chosen: Chosen) -> Annotated[ndarray, "forms"]:
    """The most items that each form shares with any other."""
    used = chosen[:, chosen.sum(axis=0) > 1].astype(np.float32)
    shared = used @ used.T
    np.fill_diagonal(shared, 0)
    return shared.max(axis=1, initial=0).astype(int)


class Goal(NamedTuple):
    """Maximise the least information, or the target's peak less the largest miss of the target."""

    information: Annotated[ndarray, "abilities items"]
    target: Annotated[ndarray, "abilities"] | None

    def among(self, items: Annotated[ndarray, "kept"]) -> "Goal":
        """The same goal for a part of the pool."""
        return self._replace(information=self.information[:, items])

    def rows(self) -> tuple[Annotated[ndarray, "rows items"], Annotated[ndarray, "rows"]]:
        """Weights and offsets, such that a form's worth is the least of its weighted sums."""
        if self.target is None:
            return self.information, np.zeros(len(self.information))
        offsets = self.target.max() + np.concatenate([-self.target, self.target])
        return np.vstack([self.information, -self.information]), offsets

    def worth(self, chosen: Chosen) -> float:
        """That of the worst form."""
        weights, offsets = self.rows()
        return float((chosen @ weights.T + offsets).min())

    def ceiling(self, length: int) -> float:
        """A bound on any form's worth that needs no solver."""
        if self.target is not None:
            return float(self.target.max())
        return float(np.sort(self.information)[:, -length:].sum(axis=1).min())

    def gap(self, worth: float, bound: float) -> float:
        """How much better forms may be, as a share of their worth or of the target's peak."""
        return (bound - worth) / (max(worth, 1e-300) if self.target is None else self.target.max())

    def enough(self, bound: float, gap: float) -> float:
        """The least worth that is within a gap of a bound."""
        return bound / (1 + gap) if self.target is None else bound - gap * self.target.max()
