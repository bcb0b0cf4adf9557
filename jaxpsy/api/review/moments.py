"""M2 and SRMSR of a bank, over one or more groups."""

from collections.abc import Sequence
from typing import Annotated, NamedTuple

import numpy as np

from jaxpsy.api.bank.observed import Sample
from jaxpsy.api.notes import Notes
from jaxpsy.api.review.answers import Answers, grid_of, scores_of, shares_on
from jaxpsy.api.review.sampling import Sampling, in_pairs
from jaxpsy.core.irt.covariance import pooled
from jaxpsy.core.irt.problem import HELD
from jaxpsy.core.review import limited_information as limited
from jaxpsy.core.review.derivatives import log_derivatives
from jaxpsy.core.review.pairs import in_pieces, pairs_of
from jaxpsy.core.review.rao_scott import Correction, Membership, unexplained
from jaxpsy.core.review.residuals import cell_scores

# Their covariance is dense, and takes half a gigabyte at this size.
MOST_MOMENTS = 8000
FEWEST_FOR_A_PAIR = 30


class Overall(NamedTuple):
    """Where M2 isn't defined it is NaN, with no degrees of freedom."""

    statistic: float
    df: int
    srmsr: float
    baseline: float  # M2 of independent items
    pairs: int
    people: float  # the mean of a pair's, over all groups
    correction: Correction | None = None  # for a survey's design, which the rest doesn't have


class _Group:
    """A sample's moments, over the items and pairs that enough people answered."""

    def __init__(self, rows: np.ndarray | slice, sample: Sample, sampling: Sampling) -> None:
        self.rows = rows
        sampling = sampling.take(rows)
        bank, scores = sample.bank, scores_of(sample)
        self.sample, self.grid = sample, grid_of(bank)
        self.kept = np.flatnonzero(sampling.heads @ (scores >= 0) >= FEWEST_FOR_A_PAIR)
        self.scores = scores = scores[:, self.kept]
        self.observed = pairs_of(
            (np.where(scores[rows] < 0, np.nan, scores[rows]), sample.weights[rows])
            for rows in in_pieces(len(scores), len(bank))
        )
        heads = in_pairs(scores >= 0, sampling.heads) if sampling.weighted else self.observed.people
        self.pairs = np.array(np.nonzero(np.triu(heads >= FEWEST_FOR_A_PAIR, 1)))
        if self.pairs.size:
            shares = shares_on(bank, self.grid)
            self.moments = limited.Moments(
                [shares[k] for k in self.kept], self.grid.weights, self.pairs
            )

    def whitened(
        self, answers: Answers, units: Membership | None
    ) -> tuple[
        np.ndarray, Annotated[np.ndarray, "entries"], Annotated[np.ndarray, "moments units"]
    ]:
        """The residuals, then a column for each of these entries, then the population's.

        Last come the units' parts of the residuals.
        """
        bank, grid = self.sample.bank, self.grid
        problem = answers.problem(bank)
        items, entries = problem.items, problem.to_free(problem.values)
        logs = log_derivatives(problem, entries, grid.points[None], np.zeros(len(bank), int))
        ranks = np.split(cell_scores(items, problem.values), items.first_cell[1:-1])
        of_items = self.moments.jacobian([logs[k][ranks[k].argsort()] for k in self.kept])
        own, reference, free = bank.population, answers.bank.population, problem.population
        means, variances = (
            free.free_means | (own.mean != reference.mean),
            free.free_variances | (own.sd != reference.sd),
        )
        shifts = limited.population_scores(grid, own, means, variances, free.correlated)
        if bank.histogram is not None:  # every node's share was estimated
            shifts = np.diag(grid.weights) - np.outer(grid.weights, grid.weights)
        jacobian = np.hstack([of_items, self.moments.at_nodes() @ shifts])
        units = None if units is None else units.take(self.rows)
        found = limited.whitened(
            self.moments, jacobian, self.scores, self.sample.weights, self.observed, units
        )
        white, by_unit = np.hsplit(found, [1 + jacobian.shape[1]])
        return white, np.flatnonzero(np.isin(items.owners, self.kept)), by_unit


def overall_fit(answers: Answers, name: str, notes: Notes) -> Overall:
    """`name` is what the notes call the statistic."""
    samples = answers.samples
    if answers.selective:
        answers.note_routing(f"{name}, RMSEA, SRMSR, CFI and TLI are", notes)
        return Overall(np.nan, 0, np.nan, np.nan, 0, 0)
    every = (_Group(rows, sample, answers.sampling) for rows, sample in answers.parts)
    groups = [group for group in every if group.pairs.size]
    if not groups:
        notes.append(
            f"{name}, SRMSR and Q3 aren't defined, since no two items were both answered by "
            f"{FEWEST_FOR_A_PAIR} people."
        )
        return Overall(np.nan, 0, np.nan, np.nan, 0, 0)
    people = [group.observed.people[*group.pairs] for group in groups]
    seen = np.concatenate([group.observed.correlation[*group.pairs] for group in groups])
    gaps = seen - np.concatenate([group.moments.correlations() for group in groups])
    srmsr = np.nan if np.isnan(gaps).all() else float(np.sqrt(np.nanmean(gaps**2)))
    if any((sample.values < 0).any() for sample in samples):
        notes.append(
            f"There are gaps, so each pair of items counts over those who answered both, if they "
            f"are {FEWEST_FOR_A_PAIR} or more. {name} takes the gaps to be unrelated to ability."
        )
    statistic, df, correction = _statistic(answers, groups, name, notes)
    baseline = float(np.nansum(np.concatenate(people) * seen**2))
    typical = sum(own.mean() for own in people) / len(groups)
    return Overall(statistic, df, srmsr, baseline, len(seen), typical, correction)


def _statistic(
    answers: Answers, groups: Sequence[_Group], name: str, notes: Notes
) -> tuple[float, int, Correction | None]:
    others = "RMSEA, CFI and TLI"
    if (size := max(group.moments.items.shape[1] for group in groups)) > MOST_MOMENTS:
        notes.warn(
            f"{name}, {others} are left out: they need {size:,} moments here, and the limit is "
            f"{MOST_MOMENTS:,}. Take fewer items at a time, with bank.select."
        )
        return np.nan, 0, None
    units = answers.sampling.units
    if units is not None:
        units = units.for_width(sum(group.moments.items.shape[1] for group in groups))
    try:
        white, by_unit = _stacked(answers, groups, units)
        statistic, df = limited.m2(white)
    except np.linalg.LinAlgError:
        notes.warn(
            f"{name}, {others} aren't defined, since the model leaves some moments no variance. "
            "Look for items whose slope or difficulty runs away."
        )
        return np.nan, 0, None
    if df <= 0:
        notes.append(
            f"{name}, {others} aren't defined, since the model has as many parameters as there "
            "are moments. They need more items."
        )
        return np.nan, 0, None
    if units is None:
        return statistic, df, None
    return statistic, df, units.correction(unexplained(by_unit.T, white[:, 1:]), df)


def _stacked(
    answers: Answers, groups: Sequence[_Group], units: Membership | None
) -> tuple[Annotated[np.ndarray, "moments 1+unknowns"], Annotated[np.ndarray, "moments units"]]:
    """Groups share the columns of the items that they share."""
    bank, problem = answers.bank, answers.problem()
    parts, spare = [], len(problem.labels) + 1
    by_unit = []
    for group in groups:
        white, entries, of_units = group.whitened(answers, units)
        by_unit.append(of_units)
        own = spare + np.arange(white.shape[1] - 1)
        same = np.array([group.sample.bank[item.name] == item for item in bank])
        labels = problem.labels[entries]
        shared = same[problem.items.owners[entries]] | (np.bincount(labels + 1)[labels + 1] > 1)
        own[: len(entries)] = np.where(shared, labels + 1, own[: len(entries)])
        kept = np.append(True, np.append(labels != HELD, np.ones(len(own) - len(labels), bool)))
        columns, spare = np.append(0, own)[kept], spare + len(own)
        parts.append((pooled(white[:, kept], columns, [1]), np.unique(columns)))
    every = np.unique(np.concatenate([columns for _, columns in parts]))
    stacked = np.vstack([white @ (columns[:, None] == every) for white, columns in parts])
    return stacked, np.vstack(by_unit)
