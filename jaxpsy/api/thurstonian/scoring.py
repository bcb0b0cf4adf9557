"""Scoring people: by the paper's pairwise likelihood, and from there by the exact one."""

from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from jaxpsy.api.notes import Notes, Unheard, counted
from jaxpsy.api.precision import in_float64
from jaxpsy.api.progress import progress
from jaxpsy.api.scale.parts import concatenated, in_parts_if_dask
from jaxpsy.api.tables import Table, as_table
from jaxpsy.api.thurstonian.columns import Coding
from jaxpsy.api.thurstonian.design import Design
from jaxpsy.api.thurstonian.groups import find_group, read_labels, require_column
from jaxpsy.api.thurstonian.likert import LikertItems, read_for_scores
from jaxpsy.api.thurstonian.responses import read_responses
from jaxpsy.api.thurstonian.scores import Scores
from jaxpsy.core.thurstonian import posterior
from jaxpsy.core.thurstonian.answers import Questionnaire, batches
from jaxpsy.core.thurstonian.model import PairCurves
from jaxpsy.core.thurstonian.posterior import Posterior, Prior
from jaxpsy.core.thurstonian.scoring import pairwise_scores
from jaxpsy.errors import ConvergenceWarning, InputError
from jaxpsy.io.parts import Parts
from jaxpsy.numerics.chunking import map_rows
from jaxpsy.numerics.kernels import bucket, padded
from jaxpsy.numerics.solver import Status

METHODS = ("pairwise", "MAP", "EAP")
_STATUSES = np.array(["ok", "not_converged", "no_answers"], dtype=object)
_CHUNK = 2048
# Errors and reliability need the posterior mean less closely than an EAP score does.
_EAP_TOLERANCE, _ROUGH_TOLERANCE = 0.05, 0.2
_INEXACT = (
    "Some answers are circular, or leave more than 720 orders of a block open. Their pairs count "
    "as independent, so those people's standard errors are a little too small."
)


class _Found(NamedTuple):
    """Each is (people, traits)."""

    theta: np.ndarray
    se: np.ndarray
    pairwise: np.ndarray
    pairwise_se: np.ndarray
    directional_se: np.ndarray
    mean: np.ndarray
    variance: np.ndarray


@dataclass(frozen=True, eq=False)
class Scorer:
    """Scores any rows of responses, each regardless of the others.

    It holds only names and NumPy arrays, and enters float64 itself, so a worker can apply it
    to each part of a larger table.
    """

    design: Design
    curves: PairCurves
    questionnaire: Questionnaire
    priors: dict[str, Prior]  # by group, the reference first
    likert_items: LikertItems
    coding: Coding
    method: str = "pairwise"
    groups: Any = None
    likert: Any = None

    def __call__(self, responses: Any) -> Scores:
        responses, notes = in_parts_if_dask(responses), Notes()
        if isinstance(responses, Parts):
            if self.likert is not None or not isinstance(self.groups, str | None):
                raise InputError(
                    "Responses that come in parts can't be matched to a separate table of ratings "
                    "or list of groups. Name a column of groups, or score a table in memory."
                )
            parts = list(responses.map(self._rows))
            scores = concatenated([scores for scores, _ in parts])
            responses.complete(notes)
            own = (note for part, _ in parts for note in part.notes)
            notes.extend(note for note in dict.fromkeys(own) if note not in notes)
            cautions = [caution for _, found in parts for caution in found]
        else:
            table = as_table(responses)
            scores, cautions = self._rows(table, progress)
            notes.extend((*table.notes, *scores.notes))
        for caution in dict.fromkeys(cautions):
            notes.warn(caution)
        if len(self.design.rows) > len(self.design.items):
            notes.append(
                "Some blocks share a statement. The scores take the blocks as independent given "
                "the traits, so their standard errors are too small."
            )
        _report_statuses(scores.status, notes)
        return replace(scores, notes=tuple(notes))

    @in_float64
    def _rows(self, table: Table, bar: Any = lambda *_: nullcontext()) -> tuple[Scores, list[str]]:
        """The scores, with the notes that aren't the table's own; and what to warn of."""
        require_column(table, self.groups)
        outcomes, ids, notes, places = read_responses(table, self.design, self.coding)
        people, cautions = len(outcomes), Unheard()
        categories = np.zeros((people, 0), np.int8)
        notes = notes[len(table.notes) :]
        if self.likert is not None:
            ratings = as_table(self.likert)
            given = (self.likert_items, self.coding, ids, table, cautions)
            categories, notes = read_for_scores(ratings, *given), notes + ratings.notes
        # A middle rank alone settles no pair, so the pairwise score has nothing to go on.
        blank = np.asarray((outcomes < 0).all(axis=1) & (categories < 0).all(axis=1))
        places = np.where(blank[:, None], np.int8(-1), places)

        found = np.empty((len(_Found._fields), people, len(self.design.traits)))
        failed, group = np.zeros(people, bool), self._group_numbers(table)
        with bar("Scoring", people) as done:
            for number, prior in enumerate(self.priors.values()):
                members = np.flatnonzero(group == number)
                for start in range(0, len(members), _CHUNK):
                    own = members[start : start + _CHUNK]
                    answers = (outcomes[own], places[own], categories[own])
                    found[:, own], failed[own] = self._score(prior, *answers, cautions)
                    if done is not None:
                        done(len(own))
        theta, se, pairwise, pairwise_se, directional_se, mean, variance = found
        status = _STATUSES[np.where(blank, 2, failed)]
        return Scores(
            self.design.traits, theta, se, directional_se, status, ids, notes, pairwise_se,
            self.method, pairwise, mean, variance, table.index,
        ), list(cautions)  # fmt: skip

    def _group_numbers(self, table: Table) -> np.ndarray:
        if self.groups is None:
            return np.zeros(len(table), int)
        numbers, labels = read_labels(table, self.groups)
        firsts = np.unique(numbers, return_index=True)[1].tolist()
        places = zip(labels, map(table.place, firsts), strict=True)
        return np.array([find_group(x, list(self.priors), at) for x, at in places], int)[numbers]

    def _score(
        self,
        prior: Prior,
        outcomes: np.ndarray,
        places: np.ndarray,
        categories: np.ndarray,
        cautions: Notes,
    ) -> tuple[_Found, np.ndarray]:
        """Some of one group's figures, and a mask of those who didn't converge."""
        rated = categories if categories.shape[1] else None
        answers, inexact = batches(self.questionnaire, outcomes, places, rated)
        cautions.extend([_INEXACT] * bool(inexact.any()))
        pairwise, directional = _pairwise(self.curves, prior, outcomes)
        mode = (
            posterior.modes(answers, prior, pairwise.centre) if self.method == "MAP" else pairwise
        )
        tolerance = _EAP_TOLERANCE if self.method == "EAP" else _ROUGH_TOLERANCE
        mean = posterior.means(answers, prior, mode, tolerance)
        score = mean if self.method == "EAP" else mode
        if self.method == "pairwise":
            se = np.sqrt(mean.variance + (score.centre - mean.centre) ** 2)
        else:
            se = np.sqrt(score.variance)
        of_pairs = pairwise.centre, np.sqrt(pairwise.variance), directional
        found = _Found(score.centre, se, *of_pairs, mean.centre, mean.variance)
        return found, ~(score.converged & mean.converged)


def _pairwise(
    curves: PairCurves, prior: Prior, outcomes: np.ndarray
) -> tuple[Posterior, np.ndarray]:
    """The paper's scores, and their directional errors."""
    (people, pairs), traits = outcomes.shape, len(prior.mean)
    width, depth = bucket(pairs, least=64, steps=2), max(bucket(traits, steps=2), 6)
    sds, correlation = prior.covariance.diagonal() ** 0.5, np.eye(depth)
    correlation[:traits, :traits] = prior.covariance / sds / sds[:, None]
    standard = PairCurves(
        padded(curves.intercepts + curves.slopes @ prior.mean, width),
        padded(curves.slopes * sds, width, depth),
    )
    # Newton's many passes over a chunk are quicker while it stays in the processor's cache.
    theta, covariance, status, directional = map_rows(
        pairwise_scores,
        [padded(outcomes, people, width, fill=-1)],
        size=512,
        fill=[-1],
        shared=(standard, correlation),
    )
    covariance = covariance[:, :traits, :traits] * sds * sds[:, None]
    found = Posterior(theta[:, :traits] * sds + prior.mean, covariance, status == Status.CONVERGED)
    return found, directional[:, :traits] * sds


def _report_statuses(status: np.ndarray, notes: Notes) -> None:
    if blank := int(np.count_nonzero(status == "no_answers")):
        notes.append(
            f"{counted(blank, 'row has', 'rows have')} no answers, and so the "
            "population's mean and the status no_answers."
        )
    if failed := int(np.count_nonzero(status == "not_converged")):
        notes.warn(
            f"The scores of {counted(failed, 'person', 'people')} didn't converge; "
            "their status says so.",
            ConvergenceWarning,
        )
