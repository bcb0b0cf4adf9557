"""A bank's responses as the fit statistics take them."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Annotated, Any

import numpy as np

from jaxpsy.api.bank.bank import Bank, as_bank
from jaxpsy.api.bank.contents import BankContents
from jaxpsy.api.bank.observed import Sample
from jaxpsy.api.calibration import Calibration
from jaxpsy.api.notes import Notes, listing, refusing
from jaxpsy.api.scale.passes import LARGE
from jaxpsy.api.scale.threads import in_parallel
from jaxpsy.core.irt.nodes import GridTooLarge
from jaxpsy.core.irt.scorer import Scorer
from jaxpsy.core.review.pairs import in_pieces
from jaxpsy.core.review.residuals import Residuals, cell_scores
from jaxpsy.errors import InputError


def sample_for(
    fit: Any, responses: Any, notes: Notes, *, id: Any, missing: Any, weights: Any
) -> tuple[Bank, Sample]:
    """A fit's bank and the answers to it, with a warning if they aren't the fit's own."""
    bank = as_bank(fit)
    sample = Sample.read(bank, responses, notes, id=id, missing=missing, weights=weights)
    people = sample.weights @ (sample.values.max(axis=1) >= 0)
    if not people:
        raise InputError("Nobody in these responses answered any of the bank's items.")
    if isinstance(fit, Calibration):
        check_source(fit, sample, notes)
    note_unordered(bank, notes)
    return bank, sample


def check_source(fit: Calibration, sample: Sample, notes: Notes) -> None:
    people = sample.weights @ (sample.values.max(axis=1) >= 0)
    if not np.isclose(people, fit.n_people):
        notes.warn(
            f"These responses aren't the fit's: they are from {people:,.10g} people, and it had "
            f"{fit.n_people:,.10g}. The tests take the items as estimated from them, so read "
            "their p-values as rough, or give the fit's own responses, missing= and weights=."
        )
    if not fit.converged:
        notes.append("The calibration didn't converge, which may itself show as misfit.")


def note_unordered(bank: BankContents, notes: Notes) -> None:
    families = bank._tiled[0].families
    if names := [name for name, kind in zip(bank.names, families, strict=True) if not kind.ordered]:
        notes.append(
            f"The categories of {listing(names, 5)} have no order, so where a statistic needs "
            "scores they count as 0, 1, … in the order of their slopes."
        )


def require_simple(bank: BankContents, what: str) -> None:
    if not bank._tiled[0].simple:
        raise InputError(
            f"{what} is defined for items of one trait each, and this bank has items with several "
            "slopes. jp.model_fit (jaxpsy fit --of model) works for it."
        )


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


def residuals_of(
    bank: BankContents, responses: np.ndarray, method: str
) -> Iterator[tuple[slice, Residuals]]:
    """Runs of people, with the curves at their scores by this method."""
    items, values = bank._tiled
    with refusing(GridTooLarge):
        scorer = Scorer(items, values, bank.population, method, large=responses.size >= LARGE)
    scores = cell_scores(items, values)

    def of(rows: slice) -> tuple[slice, Residuals]:
        own = responses[rows]
        tiles = np.split(own, range(scorer.rows, len(own), scorer.rows))
        theta = np.concatenate([scorer(tile).posterior.theta for tile in tiles])
        # Someone with no answers has no score, and adds to no sum.
        theta = np.where(np.isfinite(theta), theta, bank.population.mean)
        return rows, Residuals(items, values, scores, own, theta)

    pieces = list(in_pieces(len(responses), len(scores)))
    return in_parallel(of, pieces, len(pieces) > 1)
