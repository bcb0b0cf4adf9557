"""People's answers, sorted into batches that share the form of their likelihood."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxpsy.core.thurstonian.orders import Allowed, allowed_orders, separate_pairs
from jaxpsy.core.thurstonian.ranking import NO_TIE, Tie
from jaxpsy.core.thurstonian.ratings import FAR, Ratings


class Questionnaire(NamedTuple):
    """A model as the exact likelihood needs it. A slot is an item in a block, block by block."""

    sizes: Sequence[int]  # (blocks,)
    item: np.ndarray  # (slots,)
    trait: np.ndarray  # (slots,)
    utilities: np.ndarray  # (3, slots): means, loadings and the roots of the uniquenesses
    ratings: Ratings | None = None


class Answers(NamedTuple):
    """Answers that each allow as many orders of as many items. A rating is an order of one."""

    tie: Tie
    apart: bool
    block: np.ndarray  # (answers,); −1 for a rating
    person: np.ndarray  # (answers,)
    traits: np.ndarray  # (items, answers)
    # (parts, items, answers): a rating's loading and limits; or a utility's three parts, which a
    # rated statement follows with its rating's three and their link
    parts: np.ndarray
    orders: np.ndarray  # (orders, items, answers); the first is 0, 1, 2, …

    def of(self, kept: np.ndarray) -> "Answers":
        """The answers that a mask marks."""
        if kept.all():
            return self
        return Answers(self.tie, self.apart, *(x[..., kept] for x in self[2:]))


def batches(
    questionnaire: Questionnaire,
    outcomes: np.ndarray,
    places: np.ndarray,
    categories: np.ndarray | None = None,
) -> tuple[list[Answers], np.ndarray]:
    """The batches, and a mask of the people for whom some block's pairs count as independent.

    Args:
        questionnaire: The model.
        outcomes: (people, pairs), as in `map_scores`.
        places: (people, slots), ranks from 0 where they were stated, else −1.
        categories: (people, ratings), from 0, and −1 for a gap.
    """
    found: dict[tuple[Tie, bool, int, int], list[tuple[np.ndarray, ...]]] = {}
    inexact, slot, pair = np.zeros(len(outcomes), bool), 0, 0
    for block, size in enumerate(questionnaire.sizes):
        pairs = size * (size - 1) // 2
        shown = np.hstack([outcomes[:, pair : pair + pairs], places[:, slot : slot + size]])
        for pattern, people in _alike(shown):
            whole = allowed_orders(pattern[:pairs], pattern[pairs:])
            inexact[people] |= whole is None
            for allowed in separate_pairs(pattern[:pairs], size) if whole is None else [whole]:
                if first := allowed.orders[0]:
                    form = (allowed.tie, allowed.apart, len(allowed.orders), len(first))
                    entry = (np.array(block), slot + np.array(first), _relative(allowed), people)
                    found.setdefault(form, []).append(entry)
        slot, pair = slot + size, pair + pairs

    ratings, answers = questionnaire.ratings, []
    limits = None if ratings is None or categories is None else ratings.limits(categories)
    for (tie, apart, _, _), entries in found.items():
        *shared, groups = zip(*entries, strict=True)
        person, counts = np.concatenate(groups), [len(people) for people in groups]
        blocks, slots, orders = (np.repeat(np.stack(x, -1), counts, axis=-1) for x in shared)
        parts = questionnaire.utilities[:, slots]
        if ratings is not None and limits is not None and (ratings.statement >= 0).any():
            rated = _rated(ratings, limits, questionnaire.item[slots], person)
            parts = np.concatenate([parts, rated])
        answers.append(
            Answers(tie, apart, blocks, person, questionnaire.trait[slots], parts, orders)
        )
    if ratings is not None and limits is not None and categories is not None:
        person, item = np.nonzero(categories >= 0)
        parts = np.stack([ratings.loadings[item], *(limit[person, item] for limit in limits)])
        alone = (ratings.trait[item][None], parts[:, None], np.zeros((1, 1, len(item)), np.int8))
        answers.append(Answers(NO_TIE, False, np.full(len(item), -1), person, *alone))
    return answers, inexact


def _alike(rows: np.ndarray) -> Iterator[tuple[tuple[int, ...], np.ndarray]]:
    """Each distinct row, with the people who gave it."""
    order = np.lexsort(rows.T)
    ranked = rows[order]
    starts = np.flatnonzero((ranked[1:] != ranked[:-1]).any(axis=1)) + 1
    for people in np.split(order, starts) if len(rows) else ():
        yield tuple(rows[people[0]].tolist()), people


def _relative(allowed: Allowed) -> np.ndarray:
    """The orders, with each item numbered by its place in the first."""
    first = allowed.orders[0]
    numbers = np.zeros(max(first) + 1, np.int8)
    numbers[list(first)] = range(len(first))
    return numbers[np.array(allowed.orders)]


def _rated(
    ratings: Ratings, limits: tuple[np.ndarray, np.ndarray], items: np.ndarray, person: np.ndarray
) -> np.ndarray:
    """The loading, limits and link of each statement's rating. One without has a link of 0."""
    rating_of = np.full(max(items.max(), ratings.statement.max()) + 2, -1)
    rating_of[ratings.statement] = range(len(ratings.statement))
    rating = rating_of[items]
    lower, upper = (limit[person, rating] for limit in limits)
    parts = np.stack([ratings.loadings[rating], lower, upper, ratings.links[rating]])
    return np.where(rating >= 0, parts, np.array([0, -FAR, FAR, 0])[:, None, None])
