"""The engine's scorer for a bank, over any number of people."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxpsy.api.bank.bank import Bank
from jaxpsy.api.bank.items import require_one_slope
from jaxpsy.api.notes import choose, listing, refusing
from jaxpsy.api.responses.sparse import SparseResponses
from jaxpsy.api.scale import passes
from jaxpsy.api.scale.threads import in_parallel, one_blas_thread
from jaxpsy.api.scoring.statuses import NO_ANSWERS, OK, doubts_of, statuses_of
from jaxpsy.core.irt.integration.integrator import Scored
from jaxpsy.core.irt.integration.rules import Asked
from jaxpsy.core.irt.nodes import GridTooLarge
from jaxpsy.core.irt.scorer import METHODS, Scorer
from jaxpsy.errors import InputError
from jaxpsy.numerics.kernels import bucket


class BankScorer:
    """Scores coded responses. Its nodes depend on the bank alone, so a score does too."""

    def __init__(
        self, bank: Bank, method: str, asked: Asked = Asked(), dtype: Any = np.float64
    ) -> None:
        self._bank, self._method = bank, choose("method", method, METHODS)
        if len(bank.traits) > 1 and self._method not in ("EAP", "MAP"):
            raise InputError(
                f"{method} takes no account of how the traits {listing(bank.traits)} correlate. "
                "Use EAP or MAP, or score one trait at a time with bank.select(trait=...)."
            )
        if self._method != "EAP" or asked.rule in ("ep", "importance", "adaptive"):
            require_one_slope(bank, f"The rule {asked.rule}" if method == "EAP" else method)
        self._asked, self._dtype = asked, dtype
        self._plain = len(bank.traits) == 1 and asked.rule in ("auto", "grid")
        self._scorers: dict[tuple[bool, bool, int | None], Scorer] = {}
        if not self._plain:  # what it refuses, it refuses before any reading
            self.scorer()

    def scorer(
        self, complete: bool = False, large: bool = False, most: int | None = None
    ) -> Scorer:
        key = (complete, large, most) if self._plain else (False, False, None)
        if key not in self._scorers:
            given = (
                *self._bank._tiled,
                self._bank.population,
                self._method,
                self._asked,
                self._dtype,
            )
            with refusing(GridTooLarge):
                self._scorers[key] = Scorer(
                    *given,
                    complete=key[0],
                    large=key[1],
                    most=key[2],
                    histogram=self._bank.histogram,
                )
        return self._scorers[key]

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
            "_rule": (self.scorer().rule, self.scorer().nodes),
            "_cov": cov,
            "_doubts": doubts_of(scored, population),
        }

    def _scored(self, responses: Any, done: Callable[[int], None] | None) -> Scored:
        def score(piece: tuple[Scorer, Any, Any]) -> tuple[Any, Scored]:
            return piece[1], piece[0](piece[2])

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

    def _pieces(self, responses: Any) -> Iterator[tuple[Scorer, Any, Any]]:
        """A scorer, the rows that it is to take, and their responses."""
        if not isinstance(responses, SparseResponses):
            scorer = self.scorer(
                bool(responses.min(initial=0) >= 0), responses.size >= passes.LARGE
            )
            for start in range(0, len(responses), scorer.rows):
                yield (
                    scorer,
                    slice(start, start + scorer.rows),
                    responses[start : start + scorer.rows],
                )
            return
        # People of few answers need few nodes. How many depends on a person's own answers alone.
        lengths, copies = np.unique(np.diff(responses.matrix.indptr), return_inverse=True)
        sizes = np.array([bucket(length, 8) for length in lengths])[copies]
        for most in np.unique(sizes).tolist():
            scorer, own = (
                self.scorer(False, responses.matrix.nnz >= passes.LARGE, most),
                np.flatnonzero(sizes == most),
            )
            for rows in np.split(own, range(scorer.rows, len(own), scorer.rows)):
                yield scorer, rows, responses.matrix[rows]


def flat_if_one(values: Any) -> Any:
    """Drop the last axis, the traits', where it has one entry."""
    return values[..., 0] if values.shape[-1] == 1 else values
