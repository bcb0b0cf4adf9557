"""Parameters that a fit never moved, and those that it drove to a bound or without end."""

from __future__ import annotations

from typing import Annotated

import numpy as np

from jaxpsy.api.estimation.ascent import Objective, Summit

# Directions in which the likelihood only levels off, each under its leading free number.
Escapes = dict[int, np.ndarray]

_MOST_PROBES = 300
# On the free scale, a suspect has moved this far, and has at least this standard error.
_MOVED = 2.0
_VAGUE = 1.0
_HOPELESS = 10  # a standard error of so many times the estimate says nothing of it
_AT_A_BOUND = 5.0
_ROUNDING = 1e-5
_LEVEL = 0.01  # a fall in the log-likelihood that counts as none


def unused(
    objective: Objective, gradient: np.ndarray, nearby: np.ndarray
) -> Annotated[np.ndarray, "free"]:
    """Which free numbers have no slope at all, at the start or at a point `nearby`."""
    still = gradient == 0
    return still & (objective.at(nearby).gradient == 0) if still.any() else still


def escapes(
    summit: Summit, start: np.ndarray, cov: np.ndarray | None, bounded: np.ndarray, error: float
) -> Escapes:
    """The directions in which the likelihood only levels off.

    Going on along one costs nothing, though going back costs much. A true maximum falls both ways,
    and a parameter that isn't identified falls neither way. `error` is the integral's.
    """
    moved = summit.free - start
    se = np.where(abs(moved) > 4 * _MOVED, np.inf, 0) if cov is None else abs(cov.diagonal()) ** 0.5
    extreme = bounded & (abs(summit.free) > _AT_A_BOUND)
    near_bound = extreme | ((abs(moved) > _MOVED) & (abs(summit.free) > _MOVED))
    far_out = (abs(moved) > 2 * _MOVED) & (se > _VAGUE)
    # On a predictor of large units, a coefficient runs away without ever being large.
    lost = (moved != 0) & (se > 5 * _HOPELESS * abs(moved))
    suspects = np.flatnonzero(np.where(bounded, near_bound & (se > _VAGUE / 20), far_out | lost))
    found: Escapes = {}

    def fall(step: np.ndarray) -> float:
        value = summit.objective.followed(summit.free + step)[1].value
        return summit.value - value if np.isfinite(value) else np.inf

    def levels_off(lead: int, direction: np.ndarray, last: bool) -> bool:
        outward = np.sign(summit.free[lead] if bounded[lead] else moved[lead])
        length = _MOVED if bounded[lead] else abs(moved[lead]) / 2
        ahead = fall(outward * length * direction)
        # A straight step may leave a ridge that curves, so the curvature has a say too.
        if last and _HOPELESS * (1 + abs(summit.free[lead])) < se[lead] < np.inf:
            ahead = min(ahead, length**2 / se[lead] ** 2 / 2)
        # A maximum just inside a bound falls a little on the way to it.
        if not ahead < (min(max(3 * error, _ROUNDING), _LEVEL) if bounded[lead] else _LEVEL):
            return False
        return extreme[lead] or fall(-moved[lead] * direction) > max(20 * ahead, _LEVEL)

    for lead in suspects[np.argsort(-abs(moved[suspects]))][:_MOST_PROBES]:
        if any(direction[lead] for direction in found.values()):
            continue
        directions = _directions(lead, cov, np.isin(np.arange(len(se)), suspects))
        for direction in directions:
            if levels_off(lead, direction, direction is directions[-1]):
                found[int(lead)] = direction
                break
    return found


def _directions(lead: int, cov: np.ndarray | None, suspect: np.ndarray) -> list[np.ndarray]:
    """One free number alone; and with the other suspects that move when it does."""
    alone = np.eye(1, len(suspect), lead)[0]
    if cov is None:
        return [alone]
    along = cov[lead] / cov[lead, lead]
    correlated = cov[lead] ** 2 > 0.8 * abs(cov[lead, lead] * cov.diagonal())
    together = np.where(correlated & (suspect | (abs(along) > 0.01)), along, 0)
    return [alone, together] if np.count_nonzero(together) > 1 else [alone]
