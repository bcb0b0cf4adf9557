"""Whether each person's score is an estimate, and if not, why."""

from typing import Any

import numpy as np

from jaxpsy.api.notes import Notes, counted
from jaxpsy.api.responses.sparse import SparseResponses
from jaxpsy.core.irt.likelihood import Layout
from jaxpsy.numerics.chunking import CHUNK_SIZES

NAMES = np.array(["ok", "no_answers", "all_highest", "all_lowest", "no_maximum"], object)
OK, NO_ANSWERS, ALL_HIGHEST, ALL_LOWEST, NO_MAXIMUM = range(len(NAMES))

_CONSEQUENCES = {
    NO_ANSWERS: "answered nothing, and got the population's mean and standard deviation",
    ALL_HIGHEST: "gave only the highest answers, for which there is no finite estimate",
    ALL_LOWEST: "gave only the lowest answers, for which there is no finite estimate",
    NO_MAXIMUM: "gave answers whose likelihood has no finite maximum, as below chance",
}


def statuses_of(responses: np.ndarray, theta: np.ndarray, layout: Layout) -> np.ndarray:
    """A code for each row."""
    statuses = np.zeros(len(responses), np.int8)
    highest = np.array(layout.categories) - 1
    for start in range(0, len(responses), CHUNK_SIZES[-1]):
        rows = slice(start, start + CHUNK_SIZES[-1])
        block, found = responses[rows], statuses[rows]
        if (unscored := np.isnan(theta[rows])).any():
            answers = block[unscored]
            at_an_end = [((answers == end) | (answers < 0)).all(axis=1) for end in (highest, 0)]
            found[unscored] = np.select(at_an_end, [ALL_HIGHEST, ALL_LOWEST], NO_MAXIMUM)
        if not layout.complete:
            found[block.max(axis=1) < 0] = NO_ANSWERS
    return statuses


def unanswered(responses: Any) -> np.ndarray:
    """Which rows have no answers."""
    if isinstance(responses, SparseResponses):
        return np.diff(responses.matrix.indptr) == 0
    return responses.max(axis=1) < 0


def report_statuses(statuses: np.ndarray, notes: Notes) -> None:
    for code, consequence in _CONSEQUENCES.items():
        if count := int(np.count_nonzero(statuses == code)):
            notes.append(f"{counted(count, 'person', 'people')} {consequence} ({NAMES[code]}).")
