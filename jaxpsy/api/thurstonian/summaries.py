"""A group's correlations and thresholds, and each of its people's influence on them."""

from collections.abc import Iterator
from functools import reduce

import numpy as np

from jaxpsy.api.thurstonian.indicators import Sample
from jaxpsy.api.thurstonian.variables import Variables
from jaxpsy.core.thurstonian import tetrachorics
from jaxpsy.core.thurstonian.polychorics import polychorics
from jaxpsy.core.thurstonian.tetrachorics import Counts, Indicators


class Summary:
    """The statistics of one group, in the order that `Variables` gives.

    Attributes:
        people: How many there are.
        values: The statistics.
        usable: False for one that these people say nothing of.
        empty_cells: How many tetrachorics' tables have an empty cell.
    """

    def __init__(self, sample: Sample, categories: np.ndarray, variables: Variables) -> None:
        self._sample, self._categories, self._variables = sample, categories, variables
        self.people = len(sample.outcomes)
        counts = map(tetrachorics.count, sample.chunks())
        total = reduce(lambda one, other: Counts(*map(np.add, one, other)), counts)
        self._pairs = pairs = tetrachorics.sample_statistics(total, sample.amended)
        self.empty_cells = int(pairs.empty_cell.sum())
        values = [pairs.tetrachorics, pairs.thresholds]
        usable = [pairs.usable, pairs.threshold_scale != 0]
        if variables.likert.names:
            self._polychorics = polychorics(self._tables())
            seen, above = self._sides(categories)
            self._cuts = tetrachorics.thresholds(above.sum(axis=1), seen.sum(axis=1))
            values = [values[0], self._polychorics.correlations, values[1], self._cuts.values]
            usable = [usable[0], self._polychorics.usable, usable[1], self._cuts.scale != 0]
        self.values, self.usable = np.concatenate(values), np.concatenate(usable)

    def influence(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each chunk, (correlations, people) and (thresholds, people)."""
        for indicators, categories in self._chunks():
            on_cuts, on_couples = tetrachorics.influence_values(
                indicators, self._pairs, self._sample.amended
            )
            if self._variables.likert.names:
                seen, above = self._sides(categories)
                centred = above - seen * self._cuts.shares[:, None]
                on_cuts = np.vstack([on_cuts, self._cuts.scale[:, None] * centred])
                on_couples = np.vstack([on_couples, *self._on_polychorics(indicators, categories)])
            yield on_couples, on_cuts

    def by_stand_ins(self) -> np.ndarray:
        """How the statistics move with each most/least block's η, as (statistics, all η).

        A stand-in's mean doesn't depend on η, but its covariance with another block does.
        """
        blocks, pairs = self._sample.completions, self._variables.pairs
        if not blocks:
            return np.zeros((len(self.values), 0))
        shares, start = self._pairs.shares, 0
        totals = [np.zeros((len(block.values), pairs)) for block in blocks]
        for seen, values, _ in self._sample.chunks():
            rows, start = slice(start, start + len(seen)), start + len(seen)
            for total, block in zip(totals, blocks, strict=True):
                given = block.answer[rows] == np.arange(len(total))[:, None]
                total += given @ (values - seen * shares)

        couple = np.zeros((pairs, pairs), int)
        couple[np.triu_indices(pairs, 1)] = range(len(self._pairs.usable))
        couple, columns = couple + couple.T, []
        for total, block in zip(totals, blocks, strict=True):
            others = np.delete(np.arange(pairs), block.pairs)
            moves = np.einsum("ape,aq->pqe", block.fitted.slopes(), total[:, others])
            at = couple[block.pairs][:, others]
            columns.append(np.zeros((len(self.values), moves.shape[2])))
            columns[-1][at] = self._pairs.influence.scale[at, None] * moves
        return np.hstack(columns)

    def on_stand_ins(self, people: slice) -> np.ndarray:
        """These people's influence on those η, as (all η, people)."""
        moves = [np.zeros((0, len(self._categories[people])))]
        for block in self._sample.completions:
            answer = block.answer[people]
            moves.append(block.fitted.influence[answer].T * (answer >= 0))
        return np.vstack(moves)

    def _chunks(self) -> Iterator[tuple[Indicators, np.ndarray]]:
        start = 0
        for indicators in self._sample.chunks():
            yield indicators, self._categories[start : start + len(indicators.seen)]
            start += len(indicators.seen)

    def _sides(self, categories: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Who answered, and who is above, as (the ratings' thresholds, people)."""
        pairs = self._variables.pairs
        variable, number = (part[pairs:] for part in self._variables.cuts)
        own = categories.T[variable - pairs]
        return own >= 0, own > number[:, None]

    def _cells(self, indicators: Indicators, categories: np.ndarray) -> np.ndarray:
        """Each answer as (variables, categories, people), with a 1 in its category."""
        size, pairs = self._variables.cuts[1].max() + 2, self._variables.pairs
        cells = np.zeros((self._variables.count, size, len(categories)))
        cells[:pairs, 0] = (indicators.seen - indicators.values).T
        cells[:pairs, 1] = indicators.values.T
        cells[pairs:] = categories.T[:, None] == np.arange(size)[:, None]
        return cells

    def _tables(self) -> np.ndarray:
        pairs = self._variables.pairs
        each = (self._cells(*chunk) for chunk in self._chunks())
        counts = reduce(np.add, (np.tensordot(x, x[pairs:], (2, 2)) for x in each))
        row, column = (part[len(self._pairs.usable) :] for part in self._variables.couples)
        return counts[row, :, column - pairs]

    def _on_polychorics(
        self, indicators: Indicators, categories: np.ndarray
    ) -> Iterator[np.ndarray]:
        cells, start = self._cells(indicators, categories), 0
        for later in range(self._variables.pairs, self._variables.count):
            tables = self._polychorics.influence[start : start + later]
            yield np.einsum("vap,vap->vp", tables @ cells[later], cells[:later])
            start += later
