"""Outcomes as the indicators that tetrachorics are computed from, a chunk at a time."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxpsy.api.notes import Notes, counted, listing
from jaxpsy.api.thurstonian.design import Block, Design
from jaxpsy.core.thurstonian import most_least
from jaxpsy.core.thurstonian.tetrachorics import Indicators
from jaxpsy.errors import InputError

_CHUNK = 512
_TOLERABLE_SHARE_PARTLY_ANSWERED = 0.1


class _Completion(NamedTuple):
    """A block's stand-ins, and the people who need them."""

    pairs: slice
    answer: np.ndarray  # (people,), a row of the tables below; −1 for anyone else
    values: np.ndarray  # (answers, pairs)
    excess: np.ndarray  # (answers, couples)
    fitted: most_least.FittedBlock


@dataclass(frozen=True)
class Sample:
    """The outcomes of a group's people."""

    outcomes: np.ndarray
    completions: list[_Completion]
    amended: np.ndarray  # the couples that lie within completed blocks

    def chunks(self) -> Iterator[Indicators]:
        """The people's indicators, a few at a time."""
        for start in range(0, len(self.outcomes), _CHUNK):
            rows = slice(start, start + _CHUNK)
            outcomes = self.outcomes[rows]
            seen, values = (outcomes >= 0) * 1.0, (outcomes > 0) * 1.0
            excess, filled = np.zeros((len(outcomes), len(self.amended))), 0
            for block in self.completions:
                people = np.flatnonzero(block.answer[rows] >= 0)
                answers, couples = block.answer[rows][people], block.excess.shape[1]
                seen[people, block.pairs], values[people, block.pairs] = 1, block.values[answers]
                excess[people, filled : filled + couples] = block.excess[answers]
                filled += couples
            yield Indicators(seen, values, excess)


def prepare(outcomes: np.ndarray, design: Design, notes: Notes) -> Sample:
    """Complete the most/least blocks of one group, and remark on its odd answers."""
    completions, partial, intransitive = [], [], []
    for block in design.blocks:
        shown = outcomes[:, block.pairs]
        wins, losses = _wins_and_losses(shown, block.size)
        known = (shown >= 0).sum(axis=1)
        whole = known == shown.shape[1]
        if (np.sort(wins[whole], axis=1) != np.arange(block.size)).any():
            intransitive.append(block.name)
        in_part = (known > 0) & ~whole
        ends_only = in_part & (known == 2 * block.size - 3)
        ends_only &= (wins.max(axis=1) == block.size - 1) & (losses.max(axis=1) == block.size - 1)
        # A gap that falls at random may look like a most/least answer, but seldom does.
        if ends_only.sum() > in_part.sum() / 2:
            completions.append(_complete(block, wins.argmax(1), losses.argmax(1), ends_only))
            in_part &= ~ends_only
        if in_part.sum() > _TOLERABLE_SHARE_PARTLY_ANSWERED * (known > 0).sum():
            partial.append(block.name)
    _remark(notes, len(completions), partial, intransitive)

    pairs = outcomes.shape[1]
    completed = np.full(pairs, -1)
    for number, completion in enumerate(completions):
        completed[completion.pairs] = number
    row, column = (completed[side] for side in np.triu_indices(pairs, 1))
    return Sample(outcomes, completions, np.flatnonzero((row == column) & (row >= 0)))


def require_variation(outcomes: np.ndarray, design: Design) -> None:
    """Refuse a pair whose threshold can't be estimated."""
    firsts, seconds = (outcomes == 1).sum(axis=0), (outcomes == 0).sum(axis=0)
    for pair in np.flatnonzero((firsts == 0) | (seconds == 0))[:1]:
        block, first, second = design.pairs.iloc[pair]
        people = int(firsts[pair] + seconds[pair])
        if not people:
            raise InputError(
                f"Block '{block}': nobody's answers compare '{first}' with '{second}'. "
                "Check the block's columns, or drop it from the design and the responses."
            )
        winner, loser = (first, second) if firsts[pair] else (second, first)
        raise InputError(
            f"Block '{block}': everyone who compared them ({counted(people, 'person', 'people')}) "
            f"prefers '{winner}' to '{loser}', so the pair's threshold is infinite. Gather more "
            "responses, or drop the block from the design and the responses."
        )


def _wins_and_losses(shown: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    first, second = np.eye(size, dtype=np.int16)[np.array(np.triu_indices(size, 1))]
    won, lost = shown == 1, shown == 0
    return won @ first + lost @ second, lost @ first + won @ second


def _complete(block: Block, most: np.ndarray, least: np.ndarray, whom: np.ndarray) -> _Completion:
    answers = most_least.answers(block.size)
    numbers = np.zeros((block.size, block.size), np.int16)
    numbers[tuple(answers.T)] = range(len(answers))
    answer = np.where(whom, numbers[most, least], -1)
    fitted = most_least.fit_block(np.bincount(answer[whom], minlength=len(answers)), block.size)
    values, products = fitted.stand_ins
    row, column = np.triu_indices(values.shape[1], 1)
    excess = products - values[:, row] * values[:, column]
    return _Completion(block.pairs, answer, values, excess, fitted)


def _remark(notes: Notes, completed: int, partial: list[str], intransitive: list[str]) -> None:
    corrected = (
        f"In {counted(completed, 'block')}, most/least answers leave the middle pairs unknown. "
        "The tetrachorics are corrected for that."
    )
    incomplete = (
        f"Many answers are incomplete in {listing(partial)}. The pairs that they show are used "
        "as they stand, which biases the estimates unless the gaps fall at random."
    )
    circular = (
        f"Some answers are circular (a over b, b over c, c over a) in {listing(intransitive)}. "
        "The model holds that people rank each block; check the coding of the pairs."
    )
    # An earlier group may have said the same.
    if completed and corrected not in notes:
        notes.append(corrected)
    for blocks, text in ((partial, incomplete), (intransitive, circular)):
        if blocks and text not in notes:
            notes.warn(text)
