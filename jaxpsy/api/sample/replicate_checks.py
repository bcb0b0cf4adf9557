"""Whether replicate weights are what their declared method says.

Under every method, the squared changes in one person's weight, added over the replicates and
multiplied by the method's factor, come to 1. That gives the factor which the weights call for.
"""

from typing import Annotated

import numpy as np

from jaxpsy.api.notes import Notes

Ratios = Annotated[np.ndarray, "people replicates"]  # to each person's sampling weight

_SAMPLED_CELLS = 2_000_000
_TOLERANCE = 1.2  # in the variance; adjustments for nonresponse move it a little
_FEWEST_TO_COMPARE = 5


def ratios_of(weights: np.ndarray, full: np.ndarray) -> Ratios:
    """For people who have a weight; in a large sample, for some of them."""
    rows = np.flatnonzero(full > 0)
    if len(rows) > (most := max(_SAMPLED_CELLS // weights.shape[1], 2000)):
        rows = np.random.default_rng(0).choice(rows, most, replace=False)
    return weights[rows] / full[rows, None]


def unlike_the_rest(ratios: Ratios, rescaled: Ratios) -> Annotated[np.ndarray, "replicates"]:
    """Columns that change most people's weights by amounts that the others don't.

    `rescaled` is from weights that each have a mean of 1. Either form may show a likeness.
    """
    if ratios.shape[1] < _FEWEST_TO_COMPARE:
        return np.zeros(ratios.shape[1], bool)
    distances = []
    for own in (ratios, rescaled):
        change = abs(own - 1)
        apart = abs(change - np.median(change, axis=1, keepdims=True))
        # A jackknife's zone may hold most of the people, who are then dropped or doubled.
        paired = np.isclose(change, 1, atol=0.01)
        distances.append(np.median(np.where(paired, 0, apart), axis=0))
    distance = np.minimum(*distances)
    return distance > 0.05 + 4 * np.median(distance)


def check_method(ratios: Ratios, factor: float, declared: str, notes: Notes) -> None:
    """Warn if the weights call for another factor than the declared one."""
    count = ratios.shape[1]
    # The replicates may be on another scale than the sampling weights.
    scales = (1, np.median(ratios.mean(axis=1)))
    each = [np.sum((ratios / scale - 1) ** 2, axis=1) for scale in scales]
    usual = [_usual(squares) for squares in each]
    fitting = [1 / _TOLERANCE < factor * own < _TOLERANCE for own in usual]
    at = fitting.index(True) if any(fitting) else int(abs(scales[1] - 1) > 0.05 + 1 / count)
    if not usual[at]:
        notes.warn(
            "The replicate weights are all the same as the sampling weights, so the standard "
            "errors are 0. Check that they are the survey's replicates."
        )
    elif not any(fitting):
        times = np.sqrt(factor * usual[at])
        notes.warn(
            f"The replicate weights contradict their declared method, {declared}, which makes the "
            f"standard errors {times:.2g} times what they should be. "
            + _likely_method(ratios / scales[at], usual[at])
        )
    elif (unmoved := np.mean(each[at] < usual[at] / 10)) > 0.1:
        notes.warn(
            f"No replicate changes the weights of {unmoved:.0%} of the people, so the standard "
            "errors leave out their part. Unless they were sampled with certainty, some replicates "
            "are missing: check the columns' names."
        )


def _usual(squares: np.ndarray) -> float:
    """Among those whom the replicates move at all."""
    moved = squares[squares > max(np.quantile(squares, 0.98) / 10, 1e-12)]
    return float(np.median(moved)) if len(moved) else 0.0


def _likely_method(ratios: Ratios, squares: float) -> str:
    change = abs(ratios - 1)
    halves = np.mean(change > change.max(axis=1, keepdims=True) / 2) > 0.7
    fay = round(1 - np.sqrt(squares / ratios.shape[1]), 2) + 0.0
    if halves and fay > 0.02:
        return (
            f"They look like balanced half samples with Fay's factor {fay:g}: give "
            f'jp.Replicates(..., method="brr", fay={fay:g}) (--replicate-method brr --fay {fay:g}).'
        )
    if halves and fay > -0.05:
        return _advice("balanced half samples with no Fay's factor", "brr")
    if 2 / _TOLERANCE < squares < 2 * _TOLERANCE:
        return _advice("two replicates for each zone, as in TIMSS and PIRLS since 2015", "jk2-full")
    if 1 / _TOLERANCE < squares < _TOLERANCE * (1 + 1 / ratios.shape[1]):
        return _advice("a jackknife", "jk2" if np.mean(ratios.max(axis=1) > 1.5) > 0.1 else "jk1")
    return (
        "They fit none of the methods. See the survey's manual, or give cluster= and strata= in "
        "their place."
    )


def _advice(kind: str, method: str) -> str:
    return (
        f'They look like {kind}: give jp.Replicates(..., method="{method}") '
        f"(--replicate-method {method})."
    )
