"""Scores on several traits, chunk by chunk."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxpsy.api.bank.bank import Bank
from jaxpsy.api.notes import Notes, counted, listing
from jaxpsy.api.precision import cast
from jaxpsy.api.scoring.integration import Integration
from jaxpsy.api.scoring.rules import plan_for
from jaxpsy.api.scoring.statuses import NO_ANSWERS, OK, unanswered
from jaxpsy.core import irt
from jaxpsy.core.irt.likelihood import Layout
from jaxpsy.core.irt.traits.kernels import Scored
from jaxpsy.errors import ConvergenceWarning, InputError
from jaxpsy.numerics.chunking import map_rows

# Chunks of about this many numbers stay in a core's cache.
_CELLS = 2**18
_CELLS_AT_MOST = 2**23
# A sampling error, as a share of the population's standard deviation, that spoils a score.
_NOISY = 0.05
_DOUBTS = (
    "lie too far from these nodes, and got NaN. Use the rule ep",
    "gave answers on which the iterations didn't settle, so those scores are rough",
    f"got a score whose sampling error is above {_NOISY:.0%} of the population's standard "
    "deviation. Raise nodes, or use the rule ep",
)


def rows_at_once(width: int) -> int:
    """A power of two that depends on the bank alone."""
    rows = max(min(_CELLS // width, 2048), min(_CELLS_AT_MOST // width, 64), 1)
    return 1 << (rows.bit_length() - 1)


class ManyTraitScorer:
    """Scores blocks of coded responses. Its nodes depend on the bank alone, so a score does too.

    Attributes:
        plan: The rule that was taken, with its kernel and tables.
    """

    def __init__(
        self, bank: Bank, method: str, integration: Integration, dtype: Any = np.float64
    ) -> None:
        if method not in ("EAP", "MAP"):
            raise InputError(
                f"{method} takes no account of how the traits {listing(bank.traits)} correlate. "
                "Use EAP or MAP, or score one trait at a time with bank.select(trait=...)."
            )
        self._population = bank.population
        self.plan = plan_for(bank, method, integration)
        self._shared = jax.device_put(cast(self.plan.shared, dtype))

    def __call__(
        self, responses: np.ndarray, done: Callable[[int], None] | None = None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each row's abilities, standard errors and status code; flat if there is one trait."""
        scored, statuses = self.in_full(responses, done)
        return flat_if_one(scored.posterior.theta), flat_if_one(scored.posterior.se), statuses

    def kernel(self, layout: Layout | None = None) -> Callable[[Any], irt.Scores]:
        """A pure JAX function from responses to their scores. It suits every layout."""

        def scores(responses: Any) -> irt.Scores:
            posterior = self.plan.kernel(responses, *self._shared).posterior
            return irt.Scores(flat_if_one(posterior.theta), flat_if_one(posterior.se))

        return scores

    def in_full(
        self, responses: np.ndarray, done: Callable[[int], None] | None = None
    ) -> tuple[Scored, np.ndarray]:
        """Each row's posterior with what the rule knows of its accuracy, and its status code."""
        scored = map_rows(
            self.plan.kernel,
            [responses],
            size=rows_at_once(self.plan.width),
            fill=[-1],
            done=done,
            shared=self._shared,
        )
        silent = unanswered(responses)
        scored.posterior.theta[silent] = self._population.mean
        scored.posterior.cov[silent] = self._population.cov
        if scored.error is not None:
            scored.error[silent] = 0
        return scored, np.where(silent, NO_ANSWERS, OK).astype(np.int8)

    def fields(
        self, responses: np.ndarray, done: Callable[[int], None] | None = None
    ) -> dict[str, Any]:
        """Score, and return what `Scores` holds of the outcome."""
        scored, statuses = self.in_full(responses, done)
        return {
            "theta": flat_if_one(scored.posterior.theta),
            "se": flat_if_one(scored.posterior.se),
            "sampling_error": None if scored.error is None else flat_if_one(scored.error),
            "_rule": (self.plan.rule, self.plan.nodes),
            "_cov": scored.posterior.cov,
            "_doubts": self._doubts(scored),
            "_statuses": statuses,
        }

    def _doubts(self, scored: Scored) -> np.ndarray:
        """For each person, which of the `_DOUBTS` apply."""
        doubts = np.zeros((len(scored.posterior.theta), len(_DOUBTS)), bool)
        doubts[:, 0] = np.isnan(scored.posterior.theta).any(axis=1)
        if scored.settled is not None:
            doubts[:, 1] = ~scored.settled
        if scored.error is not None:
            doubts[:, 2] = (scored.error > _NOISY * self._population.sd).any(axis=1)
        return doubts


def report_doubts(doubts: np.ndarray, notes: Notes) -> None:
    """Warn of scores that the rule didn't pin down."""
    for text, affected in zip(_DOUBTS, doubts.T, strict=True):
        if len(rows := np.flatnonzero(affected)):
            people = counted(len(rows), "person", "people")
            notes.warn(f"{people} (rows {listing(rows + 1, 5)}) {text}.", ConvergenceWarning)


def flat_if_one(values: Any) -> Any:
    """Drop the last axis, the traits', where it has one entry."""
    return values[..., 0] if values.shape[-1] == 1 else values
