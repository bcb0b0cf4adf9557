"""The engine's scorer for a bank, over any number of people."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxpsy.api.bank.bank import Bank
from jaxpsy.api.bank.scorer import checked_method, model_of
from jaxpsy.api.notes import refusing
from jaxpsy.api.responses.sparse import SparseResponses
from jaxpsy.api.scale import passes
from jaxpsy.api.scale.threads import in_parallel, one_blas_thread
from jaxpsy.api.scoring.statuses import NO_ANSWERS, OK, doubts_of, statuses_of
from jaxpsy.core.irt.booklets import Booklets
from jaxpsy.core.irt.integration.integrator import Scored
from jaxpsy.core.irt.integration.rules import Asked
from jaxpsy.core.irt.nodes import GridTooLarge
from jaxpsy.core.irt.placement import OWN_SHAPE
from jaxpsy.core.irt.scorer import Scorer, StatisticScorer
from jaxpsy.core.irt.scoring_plan import Job
from jaxpsy.numerics.kernels import bucket

# A scorer, the rows that it is to take, and their responses.
_Piece = tuple[Scorer | StatisticScorer, slice | np.ndarray, Any]


class BankScorer:
    """Scores coded responses. Its nodes depend on the bank alone, so a score does too."""

    def __init__(
        self, bank: Bank, method: str, asked: Asked = Asked(), dtype: Any = np.float64
    ) -> None:
        self._bank = bank
        self._method = checked_method(bank, method, asked.rule)
        self._asked, self._dtype = asked, dtype
        self._plain = len(bank.traits) == 1 and asked.rule in ("auto", "grid")
        self._scorers: dict[Job, Scorer] = {}
        if not self._plain:  # what it refuses, it refuses before any reading
            self.scorer()

    def scorer(self, job: Job = Job()) -> Scorer:
        job = job if self._plain else Job(large=job.large)
        if job not in self._scorers:
            model = model_of(self._bank)
            with refusing(GridTooLarge):
                self._scorers[job] = Scorer(model, self._method, self._asked, self._dtype, job)
        return self._scorers[job]

    def __call__(self, responses: Any, done: Callable[[int], None] | None = None) -> dict[str, Any]:
        """What `Scores` holds of the outcome."""
        scored, population = self._scored(responses, done), self._bank.population
        (theta, cov), _, error = scored
        statuses = statuses_of(responses, theta[:, 0], self._bank._tiled[0].categories)
        silent = statuses == NO_ANSWERS
        if not self._plain:  # a rule's failure is among the doubts
            statuses[~silent] = OK
        theta[silent], cov[silent] = population.mean, population.cov
        found = {
            "theta": flat_if_one(theta),
            "se": flat_if_one(scored.posterior.se),
            "_statuses": statuses,
        }
        if self._plain:
            return found
        if error is not None:
            error[silent] = 0
        return found | {
            "sampling_error": None if error is None else flat_if_one(error),
            "_rule": (self.scorer().plan.rule, self.scorer().plan.nodes),
            "_cov": cov,
            "_doubts": doubts_of(scored, population),
        }

    def _scored(self, responses: Any, done: Callable[[int], None] | None) -> Scored:
        def score(piece: _Piece) -> tuple[slice | np.ndarray, Scored]:
            scorer, rows, answers = piece
            return rows, scorer(answers)

        whole, people = None, len(responses)
        with one_blas_thread():
            for rows, part in in_parallel(score, self._pieces(responses), people > passes.ROWS):
                if whole is None:
                    whole = jax.tree.map(lambda x: np.empty((people, *x.shape[1:]), x.dtype), part)
                for target, source in zip(
                    jax.tree.leaves(whole), jax.tree.leaves(part), strict=True
                ):
                    target[rows] = source
                if done is not None:
                    done(len(part.posterior.theta))
        assert whole is not None
        return whole

    def _pieces(self, responses: Any) -> Iterator[_Piece]:
        if not isinstance(responses, SparseResponses):
            dense = self._dense_scorer(responses)
            for start in range(0, len(responses), dense.rows):
                some = slice(start, start + dense.rows)
                yield dense, some, responses[some]
            return
        # People of few answers need few nodes. How many depends on a person's own answers alone.
        lengths, copies = np.unique(np.diff(responses.matrix.indptr), return_inverse=True)
        sizes = np.array([bucket(length, 8) for length in lengths])[copies]
        for most in np.unique(sizes).tolist():
            scorer = self.scorer(Job(False, responses.matrix.nnz >= passes.LARGE, most))
            members = np.flatnonzero(sizes == most)
            for rows in np.split(members, range(scorer.rows, len(members), scorer.rows)):
                yield scorer, rows, responses.matrix[rows]

    def _dense_scorer(self, responses: np.ndarray) -> Scorer | StatisticScorer:
        job = Job(bool(responses.min(initial=0) >= 0), responses.size >= passes.LARGE)
        job = job._replace(own_shape=responses.size >= OWN_SHAPE)
        scorer, items = self.scorer(job), responses.shape[1]
        if not (self._plain and job.large and StatisticScorer.suits(scorer)):
            return scorer
        booklets = Booklets.whole(items) if job.complete else passes.booklets_of(responses)
        if booklets is None:
            return scorer
        return StatisticScorer.of(scorer, booklets, len(responses)) or scorer


def flat_if_one(values: Any) -> Any:
    """Drop the last axis, the traits', where it has one entry."""
    return values[..., 0] if values.shape[-1] == 1 else values
