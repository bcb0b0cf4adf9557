"""S-X² of a bank's items, over its groups, its traits and the forms that people took."""

from collections.abc import Iterator
from typing import Annotated, NamedTuple

import numpy as np
from scipy.special import chdtrc

from jaxpsy.api.bank.contents import BankContents
from jaxpsy.api.bank.observed import Sample
from jaxpsy.api.bank.problem import problem_of
from jaxpsy.api.notes import Notes, listing
from jaxpsy.api.review.answers import Answers, grid_of, is_simple, scores_of, shares_on
from jaxpsy.core.irt.people import People
from jaxpsy.core.irt.problem import HELD, Problem
from jaxpsy.core.review.derivatives import log_derivatives
from jaxpsy.core.review.limited_information import Grid
from jaxpsy.core.review.pairs import forms_of
from jaxpsy.core.review.residuals import cell_scores
from jaxpsy.core.review.sum_scores import Form, ItemTable, correction, item_tables

FEWEST_IN_A_FORM = 50
# Of items × sum scores × nodes, half of which are held at once.
_LARGEST_RECURSION = 2**27


class SumScoreTests(NamedTuple):
    """For each item, with NaN where there is no test."""

    statistic: np.ndarray
    df: np.ndarray
    p: np.ndarray
    design_effect: np.ndarray  # what the statistic was divided by
    people: np.ndarray  # the effective number that it rests on


def sum_score_tests(answers: Answers, notes: Notes) -> SumScoreTests:
    bank, sampling = answers.bank, answers.sampling
    if answers.selective:
        answers.note_routing("S-X² is", notes)
        return SumScoreTests(*np.full((5, len(bank)), np.nan))
    problem = answers.problem()
    shares = _shares_of_entries(problem)
    statistic, cells, people, heads = np.zeros((4, len(bank)))
    tables: list[list[ItemTable]] = [[] for _ in bank.names]
    own_entries = np.split(shares == 1, problem.items.first_entry[1:-1])
    for item, table, size in _tables(answers, own_entries, notes):
        statistic[item] += table.statistic
        cells[item] += table.free
        people[item] += table.observed.sum()
        heads[item] += size
        if sampling.units is not None:
            tables[item].append(table)
    df = cells - np.add.reduceat(shares, problem.items.first_entry[:-1]).round()
    statistic, df = np.where(df > 0, [statistic, df], np.nan)
    p, effects = chdtrc(df, statistic), np.ones(len(bank))
    _note_gaps(answers, df, heads, notes)
    if sampling.units is not None:
        effects[:] = np.nan
        for item in np.flatnonzero(df > 0).tolist():
            found = correction(tables[item], sampling.units, df[item])
            effects[item] = found.effect
            statistic[item] /= found.effect
            p[item] = found.p_value(statistic[item], df[item])
        if (alone := (df > 0) & np.isnan(p)).any():
            notes.warn(
                f"There is no S-X² for {listing(np.array(bank.names)[alone])}, whose answers come "
                "from a single cluster, and so have no sampling variance."
            )
    if not sampling.testable:
        p[:] = np.nan
    return SumScoreTests(statistic, df, p, effects, people)


def _tables(
    answers: Answers, own_entries: list[np.ndarray], notes: Notes
) -> Iterator[tuple[int, ItemTable, float]]:
    """Each item's number in the bank, its table in one form, and that form's people."""
    everyone, place = np.arange(len(answers.weights)), np.array(answers.bank.names)
    for rows, sample in answers.parts:
        bank = sample.bank
        for own in [bank.select(trait=one) for one in bank.traits] if is_simple(bank) else [bank]:
            columns = np.flatnonzero(np.isin(place, own.names))
            scores = scores_of(Sample(own, sample.values[:, columns], sample.weights))
            grid, logs = grid_of(own), None
            shares = shares_on(own, grid)
            if answers.sampling.units is not None:
                logs = _derivatives(own, scores, grid, [own_entries[k] for k in columns])
            for items, form, size in _forms(answers, scores, everyone[rows]):
                curves = [shares[item] for item in items]
                if len(items) * sum(map(len, curves)) * len(grid.weights) > 2 * _LARGEST_RECURSION:
                    notes.append(
                        f"S-X² leaves out a form of {len(items):,} items, which is too long."
                    )
                    continue
                slopes = None if logs is None else [logs[item] for item in items]
                for table in item_tables(curves, grid.weights, form, slopes):
                    yield columns[items[table.column]], table, size


def _forms(
    answers: Answers, scores: np.ndarray, rows: np.ndarray
) -> Iterator[tuple[np.ndarray, Form, float]]:
    """A sum score means something only among people who answered the same items."""
    sampling = answers.sampling.take(rows)
    forms, form = forms_of(scores >= 0)
    sizes = np.bincount(form, sampling.heads)
    for number in np.flatnonzero((sizes >= FEWEST_IN_A_FORM) & forms.any(axis=1)):
        items, own = np.flatnonzero(forms[number]), form == number
        given, weights = scores[own][:, items], sampling.weights[own]
        # Cells are merged by their effective counts, which for frequencies are the counts.
        weights = weights * (weights.sum() / sampling.squares[own].sum())
        yield items, Form(given, given.sum(axis=1, dtype=int), weights, rows[own]), sizes[number]


def _derivatives(
    bank: BankContents, scores: np.ndarray, grid: Grid, own_entries: list[np.ndarray]
) -> list[Annotated[np.ndarray, "categories nodes entries"]]:
    """Of each item's log probabilities in its own entries, in the order of its scores."""
    problem = problem_of(bank, People(scores))
    items, free = problem.items, problem.to_free(problem.values)
    logs = log_derivatives(problem, free, grid.points[None], np.zeros(len(bank), int))
    ranks = np.split(cell_scores(items, problem.values), items.first_cell[1:-1])
    parts = zip(logs, ranks, own_entries, strict=True)
    return [of_item[rank.argsort()][..., own] for of_item, rank, own in parts]


def _shares_of_entries(problem: Problem) -> Annotated[np.ndarray, "entries"]:
    """How much of a degree of freedom each costs its item: less where items share it.

    A further slope counts for nothing, since it is fitted to pairs of items and not to sum scores.
    """
    labels, items = problem.labels, problem.items
    shares = (labels != HELD) / np.bincount(labels + 1)[labels + 1]
    places = np.arange(len(labels)) - items.first_entry[items.owners]
    return shares * (places <= np.array(list(map(len, items.parameters)))[items.owners])


def _note_gaps(answers: Answers, df: np.ndarray, people: np.ndarray, notes: Notes) -> None:
    names = np.array(answers.bank.names)
    rule = f"{FEWEST_IN_A_FORM} or more who answered the same items"
    given = np.zeros(len(names))
    for rows, sample in answers.parts:
        given += np.einsum("p,pi->i", answers.sampling.heads[rows], sample.values >= 0)
    if (alone := (people == 0) & (given > 0)).any():
        notes.append(
            f"S-X² isn't defined for {listing(names[alone])}: it compares people by their sum "
            f"scores, and so needs {rule}."
        )
    if (short := np.isnan(df) & (people > 0)).any():
        notes.append(
            f"S-X² isn't defined for {listing(names[short])}: there are too few sum scores, or too "
            "few people with each, to leave it any degrees of freedom."
        )
    if 0 < (share := people.sum() / given.sum()) < 1 - 1e-9:
        notes.append(f"S-X² rests on {share:.1%} of the answers, from sets of {rule}.")
