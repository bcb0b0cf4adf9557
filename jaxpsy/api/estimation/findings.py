"""What a fit has to say of itself: in the parameters' names, with the remedy."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Annotated, Any

import numpy as np

from jaxpsy.api.estimation.model import Unknowns
from jaxpsy.api.estimation.search import Outcome, Solver
from jaxpsy.api.notes import Notes, counted, listing
from jaxpsy.api.sample.single_clusters import warn_of_single_clusters
from jaxpsy.errors import ConvergenceWarning
from jaxpsy.numerics.solver import Status

# Further out than this on the free scale, a constraint's Jacobian rounds to nothing.
_FARTHEST = 12.0
_SAME_MAXIMUM = 0.01


class Findings:
    """Warns of whatever is wrong with an outcome.

    Attributes:
        entries: The estimates, as the model sees them.
        jacobian: Theirs, in the free numbers.
        unknown: The entries that get no standard error, since they are unused or at a limit.
        converged: Whether the likelihood is at a maximum, though perhaps on a ridge or a bound.
    """

    def __init__(
        self, outcome: Outcome, unknowns: Unknowns, unused: np.ndarray, solver: Solver, notes: Notes
    ) -> None:
        self._outcome = outcome
        self._unknowns = unknowns
        self._notes = notes
        self.entries, self.jacobian = unknowns.entries(outcome.summit.free)
        self.unknown = abs(self.jacobian) @ unused > 0
        self.converged = outcome.summit.status == Status.CONVERGED
        if self.unknown.any():
            self._warn(
                f"The model never uses {self._names(self.unknown)}, for any of these people. What "
                "it doesn't use stays at its start, with no standard error. Remove it, or hold it "
                "with jp.param.held."
            )
        ran_away = self._of_limits()
        if outcome.uncertainty is not None:
            self._of_curvature()
            self._of_clusters()
        if outcome.summit.status != Status.CONVERGED and not ran_away:
            self._of_failure(solver)
        self._of_accuracy()

    @property
    def has_errors(self) -> bool:
        """Whether the information describes a maximum, at least for what hasn't run away."""
        outcome = self._outcome
        if outcome.uncertainty is None or outcome.uncertainty.uphill is not None:
            return False
        return outcome.summit.status == Status.CONVERGED

    def _of_limits(self) -> bool:
        """Returns whether anything ran away."""
        outcome = self._outcome
        unknowns = self._unknowns
        if not outcome.escapes:
            return False
        free = outcome.summit.free
        jacobian = unknowns.entries(
            np.where(unknowns.bounded, free.clip(-_FARTHEST, _FARTHEST), free)
        )[1]
        bound = np.zeros(len(self.entries), bool)
        running = bound.copy()
        for lead, direction in outcome.escapes.items():
            change = abs(jacobian @ direction)
            # Towards a bound the entries all but stop, while the free numbers go on.
            if unknowns.bounded[lead] and change.max() < 1:
                bound |= self._leading(change)
            else:
                running |= change > 0.01 * change.max()
        if outcome.uncertainty is not None:
            # These lost their information when the others ran off, as a constant item's slope does.
            others = outcome.uncertainty.held & ~np.isin(
                np.arange(len(free)), list(outcome.escapes)
            )
            for lost in np.flatnonzero(others):
                self.unknown |= self._leading(abs(jacobian[:, [lost]].toarray()[:, 0]))
        self.unknown |= bound | running
        if bound.any():
            self._warn(
                f"These estimates ended on a bound, and have no standard errors: "
                f"{self._with_values(bound)}. The data may not need that part of the model. "
                "Remove it, hold it with jp.param.held, or give it a prior."
            )
        if running.any():
            self.converged = False
            self._warn(
                f"These estimates run away, since the likelihood rises for ever as they grow: "
                f"{self._with_values(running)}. They have no standard errors. Look for an answer "
                "that everyone or nobody gave, or that can be foretold. Or give them a prior, "
                "or a better start."
            )
        return bool(running.any())

    def _of_curvature(self) -> None:
        uncertainty = self._outcome.uncertainty
        assert uncertainty is not None
        if uncertainty.uphill is not None and self._outcome.summit.status != Status.MAX_STEPS:
            involved = abs(self.jacobian @ (uncertainty.scale * uncertainty.uphill))
            self._warn(
                f"The likelihood curves upwards in {self._names(involved > 0.1 * involved.max())}, "
                "so this is no strict maximum, and there are no standard errors. Try more starts=, "
                "or a prior. If the parameters aren't identified, as in a network, pass se=False."
            )
        elif uncertainty.flat.size and self.has_errors:
            names = self._names(uncertainty.involved(self.jacobian, uncertainty.flat))
            count = uncertainty.flat.shape[1]
            self._warn(
                f"The data can't tell these parameters apart, so they aren't identified: {names}. "
                f"They can move together in {counted(count, 'way')} without changing the "
                "likelihood, and have no standard errors; the others' stand. Hold "
                f"{'one' if count == 1 else count} of them with jp.param.held, constrain them with "
                "jp.param.sum_to_zero, or give them a prior."
            )

    def _of_clusters(self) -> None:
        assert self._outcome.uncertainty is not None
        alone = self._outcome.uncertainty.on_one_cluster(self.jacobian) & ~self.unknown
        if alone.any() and self.has_errors:
            warn_of_single_clusters([self._names(alone)], (), self._notes)

    def _of_failure(self, solver: Solver) -> None:
        summit = self._outcome.summit
        moved = abs(self.jacobian) @ abs(summit.free - self._unknowns.start)
        furthest = self._with_values(moved >= 0.8 * moved.max())
        other_rate = "another learning rate, a schedule that decays, or "
        reason = {
            Status.MAX_STEPS: f"Try {other_rate * solver.stochastic}a larger max_steps=. If an "
            f"estimate is running away, it is likely {furthest}",
            Status.STALLED: f"It stopped short of a maximum. Try {other_rate}a larger batch_size="
            if solver.stochastic
            else "No step raised the likelihood. Check that the model is smooth in its parameters, "
            f"and keep them within their limits with jp.param. Furthest from the start: {furthest}",
            Status.DIVERGED: "The likelihood became NaN, or fell steeply. Lower the learning rate"
            if solver.stochastic
            else "The likelihood grows without limit. Check the model's sign, and that each of its "
            f"densities is normalised. Furthest from the start: {furthest}",
        }[summit.status]
        steps = counted(summit.steps, solver.step)
        self._warn(f"The fit didn't converge in {steps}, and has no standard errors. {reason}.")

    def _of_accuracy(self) -> None:
        summit, accuracy, *_ = self._outcome
        if not accuracy.good and self.converged:
            self._warn(
                f"The integral is rough even on {summit.objective.integral.description}: the "
                f"log-likelihood's error is about {accuracy.error:.2g}. Check that the model is "
                "smooth in θ, with no jump, and that θ's prior has no long tail."
            )

    def _leading(self, change: np.ndarray) -> Annotated[np.ndarray, "entries"]:
        listed = np.isin(np.arange(len(change)), self._unknowns.listed)
        return (change >= 0.9 * change[listed].max()) & (change > 0)

    def _names(self, entries: np.ndarray) -> str:
        listed = self._unknowns.listed
        return _by_leaf(self._unknowns, listed[entries[listed]])

    def _with_values(self, entries: np.ndarray) -> str:
        listed = self._unknowns.listed
        names = self._unknowns.names
        return listing(f"{names[at]} = {self.entries[at]:.3g}" for at in listed[entries[listed]])

    def _warn(self, text: str) -> None:
        self._notes.warn(text, ConvergenceWarning)


def compare_starts(values: Sequence[float], error: float, notes: Notes) -> None:
    """Say whether several starts ended at one maximum."""
    values = [value if np.isfinite(value) else -np.inf for value in values]
    best = max(values)
    reached = sum(value > best - _SAME_MAXIMUM - 4 * error for value in values)
    if reached == len(values):
        return notes.append(f"All {len(values)} starts ended at the same maximum.")
    lower = listing(
        dict.fromkeys(f"{value:.2f}" for value in sorted(values, reverse=True)[reached:])
    )
    notes.warn(
        f"The starts ended at different maxima: {reached} of {len(values)} at the highest, "
        f"{best:.2f}, which is kept, and the rest at {lower}. "
        + ("It may not be the highest there is, so try more starts=." if reached == 1 else ""),
        ConvergenceWarning,
    )
    return None


def _by_leaf(unknowns: Unknowns, entries: Any) -> str:
    """Names, shortened so that a long leaf doesn't crowd the others out."""
    leaves = unknowns.leaf_of_entry[entries]
    groups = [unknowns.names[entries[leaves == leaf]] for leaf in dict.fromkeys(leaves)]
    return "; ".join(listing(group, 6) for group in groups)
