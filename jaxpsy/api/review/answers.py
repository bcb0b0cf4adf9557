"""A bank's responses as the fit statistics take them."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import Annotated, Any

import numpy as np

from jaxpsy.api.bank.bank import Bank, as_bank
from jaxpsy.api.bank.contents import BankContents
from jaxpsy.api.bank.curves import posterior_nodes, prior_shares
from jaxpsy.api.bank.observed import Sample
from jaxpsy.api.bank.problem import problem_of
from jaxpsy.api.calibration import Calibration
from jaxpsy.api.calibration.origin import Origin, checksum, phases
from jaxpsy.api.notes import Notes, Unheard, listing, refusing
from jaxpsy.api.responses import Responses, codings_of, responses_for_bank
from jaxpsy.api.responses.doubts import warn_of_sampling_weights
from jaxpsy.api.responses.for_bank import match_bank
from jaxpsy.api.responses.rows import wide_table
from jaxpsy.api.review.groups import evident_column, in_order_of
from jaxpsy.api.review.sampling import Sampling, as_fitted, read_sampling
from jaxpsy.api.sample.design import SampleOptions
from jaxpsy.api.sample.labels import Labels
from jaxpsy.api.scale.passes import LARGE
from jaxpsy.api.scale.threads import in_parallel
from jaxpsy.api.tables import Table, as_table
from jaxpsy.core.irt.nodes import GridTooLarge
from jaxpsy.core.irt.people import People
from jaxpsy.core.irt.problem import Problem
from jaxpsy.core.irt.scorer import Scorer
from jaxpsy.core.irt.scoring_plan import Job, Model
from jaxpsy.core.review.limited_information import Grid, scattered
from jaxpsy.core.review.pairs import in_pieces
from jaxpsy.core.review.residuals import Residuals, cell_scores
from jaxpsy.core.review.routing import selective
from jaxpsy.errors import InputError

# Routing shows in a sample of this many people by items.
_MOST_LOOKED_AT = 2**21
_ENOUGH_PEOPLE = 2000


@dataclass(frozen=True)
class Answers:
    """People's answers to a bank's items.

    Attributes:
        table: What they were read from, without the columns of groups and of a survey's design.
        sampling: What each row counts for.
        groups: Who is in which, if that was given or the bank has groups.
        origin: What the calibration knew, if the bank came as one.
        missing: The further responses that meant "not answered".
        positions: Each item's column in the table.
    """

    bank: Bank
    table: Table
    data: Responses
    sampling: Sampling
    groups: Labels | None
    origin: Origin | None
    missing: Any
    positions: Mapping[str, int | None]

    @classmethod
    def read(
        cls, fit: Any, responses: Any, notes: Notes, *, id: Any, missing: Any, groups: Any = None,
        of_columns: Notes | None = None, **design: Any,
    ) -> Answers:  # fmt: skip
        """`design` holds the other `SampleOptions`.

        `of_columns` takes what is said of the columns and their codes, in place of `notes`.
        """
        bank, origin = as_bank(fit), fit._origin if isinstance(fit, Calibration) else None
        table = wide_table(as_table(responses), id, Unheard())
        if groups is None and bank.groups is not None:
            groups = evident_column(table, bank, notes)
        options = SampleOptions(groups=groups, **design)
        options, testable = as_fitted(options, () if origin is None else origin.design, notes)
        table, members, sampling = read_sampling(table, options, notes)
        if members is not None and options.reference is None and bank.groups is not None:
            members = in_order_of(bank, members)
        codings, heard = codings_of(bank), notes if of_columns is None else of_columns
        data = responses_for_bank(table, codings, id=id, missing=missing, notes=heard)
        match, *_ = match_bank(table, codings, id, missing, Unheard())
        positions = dict(zip(codings, match.positions, strict=True))
        sampling = replace(sampling, testable=testable)
        return cls(bank, table, data, sampling, members, origin, missing, positions)

    @property
    def weights(self) -> Annotated[np.ndarray, "people"]:
        return self.sampling.weights

    @property
    def surveyed(self) -> bool:
        """Whether a likelihood of these answers would misstate their precision."""
        return self.sampling.units is not None or not self.sampling.testable

    @cached_property
    def parts(self) -> list[tuple[np.ndarray | slice, Sample]]:
        """The rows and the sample of each of the bank's groups, in the bank's order."""
        bank, values = self.bank, self.data.values
        if bank.groups is None or self.groups is None:
            return [(slice(None), Sample(bank, values, self.weights))]
        found = {bank.groups.find(name): k for k, name in enumerate(self.groups.names)}
        rows = {
            name: self.groups.numbers == found[name]
            for name in bank.groups.populations
            if name in found
        }
        return [
            (own, Sample(bank.for_group(name), values[own], self.weights[own]))
            for name, own in rows.items()
        ]

    @property
    def samples(self) -> list[Sample]:
        return [sample for _, sample in self.parts]

    @cached_property
    def selective(self) -> list[str]:
        """The items that went to abler or to weaker people than the rest of their group."""
        found = np.zeros(len(self.bank), bool)
        for rows, sample in self.parts:
            kept = np.flatnonzero((sample.values.max(axis=1) >= 0) & (sample.weights > 0))
            if len(kept) > (most := max(_MOST_LOOKED_AT // len(found), _ENOUGH_PEOPLE)):
                kept = np.random.default_rng(0).choice(kept, most, replace=False)
            values, own = sample.values[kept], self.sampling.take(rows).take(kept)
            given = values >= 0
            if (given != given[:1]).any():
                theta = scoring(sample.bank, "EAP", values.size)(values)
                units = None if own.units is None else own.units.for_width(len(found))
                found |= selective(given, theta, own.weights, units)
        return list(compress(self.bank.names, found))

    def note_routing(self, lacking: str, notes: Notes) -> None:
        """`lacking` says which statistics are left out for the `selective` items' sake."""
        notes.append(
            f"{lacking} left out, since who answered {listing(self.selective, 5)} depends on "
            "ability, as it does where people are routed by their scores, and a true model would "
            "be rejected. Go by RMSD, infit and Q3. If the forms went to different groups, such "
            "as grades, calibrate with groups= (--groups)."
        )

    def problem(self, bank: BankContents | None = None) -> Problem:
        """That of the whole bank, or of one group's."""
        return problem_of(bank or self.bank, People(self.data.values), self.origin)

    def check_source(self, fit: Any, notes: Notes) -> None:
        """Warn of whatever makes tests of this fit on these answers rough."""
        values, people = self.data.values, self.weights @ (self.data.values.max(axis=1) >= 0)
        if not people:
            raise InputError("Nobody in these responses answered any of the bank's items.")
        note_unordered(self.bank, notes)
        if not self.sampling.weighted:
            warn_of_sampling_weights(self.weights, self.data.codings, notes)
        if self.origin is None:
            return
        pieces = (People(values[rows], self.weights[rows]) for rows in in_pieces(*values.shape))
        own = phases(self.bank.names)
        same = self.origin.matches(sum(checksum(piece, own) for piece in pieces), people)
        if self.sampling.testable and not same:
            notes.warn(
                f"These responses aren't the fit's: it had {fit.n_people:,.10g} people, and these "
                f"are other answers, from {people:,.10g}. The tests take the items as estimated "
                "from them, so they are rough. Give the fit's responses and missing=, and its "
                "weights= or sampling_weights=."
            )
        if self.origin.terms:
            notes.append("The tests of fit take the population as normal, without its predictors.")
        if not fit.converged:
            notes.append("The calibration didn't converge, which may itself show as misfit.")


def read_for_fit(fit: Any, responses: Any, notes: Notes, **options: Any) -> Answers:
    """For a statistic of fit, where groups mean something only if the bank has them."""
    answers = Answers.read(fit, responses, notes, **options)
    if answers.groups is not None and answers.bank.groups is None:
        raise InputError(
            "groups= (--groups) is for a bank that was calibrated with groups, and this one "
            "wasn't. To compare groups, use jp.dif (jaxpsy dif)."
        )
    return answers


def grid_of(bank: BankContents) -> Grid:
    """The population, on nodes that resolve the bank's items."""
    population = bank.population
    if bank.histogram is not None:  # on its own nodes, since their shares are what was estimated
        return Grid(bank.histogram.theta[None], bank.histogram.share)
    if len(population.mean) > 1:
        return scattered(population)
    nodes = posterior_nodes(bank)
    return Grid(nodes[None], prior_shares(bank, nodes))


def note_unordered(bank: BankContents, notes: Notes) -> None:
    families = bank._tiled[0].families
    if names := [name for name, kind in zip(bank.names, families, strict=True) if not kind.ordered]:
        notes.append(
            f"The categories of {listing(names, 5)} have no order, so where a statistic needs "
            "scores they count as 0, 1, … in the order of their slopes."
        )


def is_simple(bank: BankContents) -> bool:
    """Whether every item measures one trait."""
    return bank._tiled[0].simple


def best_score(bank: BankContents) -> str:
    """The score at which residuals are taken. Items of several slopes have no WLE."""
    return "WLE" if is_simple(bank) else "EAP"


def shares_on(bank: BankContents, grid: Grid) -> list[Annotated[np.ndarray, "categories nodes"]]:
    """Each item's probabilities, in the order of its scores."""
    (items, values), axes = bank._tiled, np.zeros(len(bank), int)
    return by_item(bank, np.exp(items.curves(values, grid.points[None], axes, 1)[0]))


def scores_of(sample: Sample) -> Annotated[np.ndarray, "people items"]:
    """What each answer counts for, with −1 for none."""
    items, values = sample.bank._tiled
    if all(family.ordered for family in items.families):
        return sample.values
    scores = cell_scores(items, values).astype(np.int8)
    return np.where(sample.values < 0, -1, scores[items.first_cell[:-1] + sample.values.clip(0)])


def by_item(bank: BankContents, table: np.ndarray) -> list[np.ndarray]:
    """Each item's rows of a table of cells, in the order of their scores."""
    items, values = bank._tiled
    owners = np.repeat(np.arange(len(items)), items.categories)
    return np.split(table[np.lexsort([cell_scores(items, values), owners])], items.first_cell[1:-1])


def scoring(
    bank: BankContents, method: str, size: int
) -> Callable[[np.ndarray], Annotated[np.ndarray, "people traits"]]:
    """A function from answers to scores, for so many answers in all."""
    items, values = bank._tiled
    with refusing(GridTooLarge):
        model = Model(items, values, bank.population, bank.histogram if method == "EAP" else None)
        scorer = Scorer(model, method, job=Job(large=size >= LARGE))

    def scores(responses: np.ndarray) -> np.ndarray:
        tiles = np.split(responses, range(scorer.rows, len(responses), scorer.rows))
        theta = np.concatenate([scorer(tile).posterior.theta for tile in tiles])
        # Someone with no answers has no score, and adds to no sum.
        return np.where(np.isfinite(theta), theta, bank.population.mean)

    return scores


def residuals_of(
    bank: BankContents, responses: np.ndarray, method: str
) -> Iterator[tuple[slice, Residuals]]:
    """Runs of people, with the curves at their scores by this method."""
    items, values = bank._tiled
    abilities, scores = scoring(bank, method, responses.size), cell_scores(items, values)

    def of(rows: slice) -> tuple[slice, Residuals]:
        return rows, Residuals(items, values, scores, responses[rows], abilities(responses[rows]))

    pieces = list(in_pieces(len(responses), len(scores)))
    return in_parallel(of, pieces, len(pieces) > 1)
