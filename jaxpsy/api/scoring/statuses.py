"""Whether each person's score is an estimate, and if not, why."""

from typing import Any

import numpy as np

from jaxpsy.api.notes import Notes, counted, listing
from jaxpsy.api.responses.sparse import SparseResponses
from jaxpsy.core.irt.integration.integrator import Scored
from jaxpsy.core.population import Population
from jaxpsy.errors import ConvergenceWarning

NAMES = np.array(["ok", "no_answers", "all_highest", "all_lowest", "no_maximum"], object)
OK, NO_ANSWERS, ALL_HIGHEST, ALL_LOWEST, NO_MAXIMUM = range(len(NAMES))

_CONSEQUENCES = {
    NO_ANSWERS: "answered nothing, and got the population's mean and standard deviation",
    ALL_HIGHEST: "gave only the highest answers, for which there is no finite estimate",
    ALL_LOWEST: "gave only the lowest answers, for which there is no finite estimate",
    NO_MAXIMUM: "gave answers whose likelihood has no finite maximum, as below chance",
}
# A sampling error, as a share of the population's standard deviation, that spoils a score.
_NOISY = 0.05
_DOUBTS = (
    "lie too far from these nodes, and got NaN. Use the rule ep",
    "gave answers on which the iterations didn't settle, so those scores are rough",
    f"got a score whose sampling error is above {_NOISY:.0%} of the population's standard "
    "deviation. Raise nodes, or use the rule ep",
)
_ROWS = 2048


def statuses_of(responses: Any, theta: np.ndarray, categories: np.ndarray) -> np.ndarray:
    """A code for each row of dense or sparse responses."""
    sparse, statuses = isinstance(responses, SparseResponses), np.zeros(len(responses), np.int8)
    unscored = np.flatnonzero(np.isnan(theta))
    for start in range(0, len(unscored), _ROWS):
        rows = unscored[start : start + _ROWS]
        answers = responses[rows]
        at_an_end = [((answers == end) | (answers < 0)).all(axis=1) for end in (categories - 1, 0)]
        statuses[rows] = np.select(at_an_end, [ALL_HIGHEST, ALL_LOWEST], NO_MAXIMUM)
    if sparse or responses.min(initial=0) < 0:
        statuses[np.diff(responses.matrix.indptr) == 0 if sparse else responses.max(axis=1) < 0] = (
            NO_ANSWERS
        )
    return statuses


def doubts_of(scored: Scored, population: Population) -> np.ndarray:
    """For each person, which of the `_DOUBTS` apply."""
    doubts = np.zeros((len(scored.posterior.theta), len(_DOUBTS)), bool)
    doubts[:, 0] = np.isnan(scored.posterior.theta).any(axis=1)
    if scored.settled is not None:
        doubts[:, 1] = ~scored.settled
    if scored.error is not None:
        doubts[:, 2] = (scored.error > _NOISY * population.sd).any(axis=1)
    return doubts


def report_statuses(statuses: np.ndarray, doubts: np.ndarray | None, notes: Notes) -> None:
    """Warn of scores that the rule didn't pin down, and note those that are no estimates."""
    for text, affected in zip(_DOUBTS, () if doubts is None else doubts.T, strict=False):
        if len(rows := np.flatnonzero(affected)):
            people = counted(len(rows), "person", "people")
            notes.warn(f"{people} (rows {listing(rows + 1, 5)}) {text}.", ConvergenceWarning)
    for code, consequence in _CONSEQUENCES.items():
        if count := int(np.count_nonzero(statuses == code)):
            notes.append(f"{counted(count, 'person', 'people')} {consequence} ({NAMES[code]}).")


def people_with_blanks(responses: Any) -> int:
    """Of those who answered anything."""
    if isinstance(responses, SparseResponses):
        answered = np.diff(responses.matrix.indptr)
    else:
        answered = np.count_nonzero(responses >= 0, axis=1)
    return int(np.count_nonzero((answered > 0) & (answered < responses.shape[1])))


def note_blanks(people: int, notes: Notes) -> None:
    if people:
        notes.append(
            f"{counted(people, 'person has', 'people have')} blanks, which count as items that "
            "weren't given, so a few right answers can reach a cut. To count blanks as wrong, "
            "score with a jp.Form (jaxpsy form)."
        )
