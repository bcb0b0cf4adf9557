"""A survey's replicate weights, and the variance that they give."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress
from numbers import Real
from typing import Annotated, Any, NamedTuple

import numpy as np

from jaxpsy.api.notes import Notes, choose, counted, listing, placed
from jaxpsy.api.sample.columns import PersonColumn, column_at, column_of
from jaxpsy.api.sample.replicate_checks import check_method, ratios_of, unlike_the_rest
from jaxpsy.api.tables import Table, find_columns, with_patterns_expanded
from jaxpsy.errors import InputError

_OPTION = "replicate_weights= (--replicate-weights)"


@dataclass(frozen=True, eq=False)
class Replicates:
    """A survey's replicate weights.

    Args:
        columns: The names of their columns, in which `*` stands for any text, as in "w_fstr*";
            or a frame or an array with a row a person. Each is a whole weight, with the
            sampling weight in it.
        method: `jk1` (one cluster left out at a time), `jk2` (one replicate for each pair of
            clusters), `jk2-full` (two for each pair, as in TIMSS and PIRLS since 2015) or
            `brr` (balanced half samples).
        fay: For `brr`, the share of its weight that the other half keeps. PISA's is 0.5.

    Examples:
        >>> replicates = jp.Replicates("w_fstr*", "brr", fay=0.5)
        >>> float(replicates.variance(2.0, [1.5, 2.5, 2.0, 2.0]))
        0.5
    """

    columns: Any
    method: str = "jk1"
    fay: float = 0.0

    def __post_init__(self) -> None:
        if str(self.method).strip().casefold() == "fay":
            raise InputError(
                'Fay\'s method is method="brr" (--replicate-method brr), with its factor as fay= '
                "(--fay), such as 0.5."
            )
        method = choose("replicate method", self.method, ("jk1", "jk2", "jk2-full", "brr"))
        object.__setattr__(self, "method", method)
        if not isinstance(self.fay, Real) or not 0 <= float(self.fay) < 1:
            raise InputError(f"fay= (--fay) must be at least 0 and below 1, not {self.fay!r}.")
        if self.fay and method != "brr":
            raise InputError(f"fay= (--fay) goes with the method brr, not {method}. Leave it out.")

    def variance(self, estimate: Any, replicated: Any) -> Any:
        """The sampling variance of any statistic, from its replicates' distances to it.

        Args:
            estimate: Its value under the sampling weights: a number, or a vector.
            replicated: Its value under each replicate's weights, along the first axis.

        Returns:
            The variance of a number, or the covariance matrix of a vector.
        """
        estimate, replicated = np.asarray(estimate, float), np.asarray(replicated, float)
        if estimate.ndim > 1 or replicated.ndim == 0 or replicated.shape[1:] != estimate.shape:
            raise InputError(
                f"The estimate has the shape {estimate.shape}, and its replicates "
                f"{replicated.shape}. Give a number or a vector, and one like it a replicate."
            )
        apart = replicated - estimate
        return self._factor(_enough(len(replicated))) * (apart.T @ apart)

    def _factor(self, count: int) -> float:
        if self.method == "brr":
            return 1 / (count * (1 - self.fay) ** 2)
        return {"jk1": 1 - 1 / count, "jk2": 1, "jk2-full": 0.5}[self.method]

    @property
    def _patterns(self) -> Sequence[str] | None:
        """The names, or None where the weights themselves were given."""
        if isinstance(self.columns, str):
            return [self.columns]
        return [str(name) for name in self.columns] if np.ndim(self.columns) == 1 else None

    def _positions(self, table: Table) -> list[int]:
        wanted = with_patterns_expanded(self._patterns or (), table.names)
        return find_columns(table, wanted, _OPTION)


class ReplicateWeights(NamedTuple):
    """The weights that a `Replicates` stood for, each with a mean of 1.

    Attributes:
        df: The variance's degrees of freedom.
    """

    method: Replicates
    weights: Annotated[np.ndarray, "people replicates"]
    names: list[str]
    df: int

    @property
    def description(self) -> str:
        fay = f", Fay's factor {self.method.fay:g}" if self.method.fay else ""
        return f"{len(self.names)} {self.method.method.upper()} replicates{fay}"

    def clusters(self, full: np.ndarray) -> Annotated[np.ndarray, "people"]:
        """People whose weights rise and fall in the same replicates are one cluster."""
        change = self.weights / np.where(full > 0, full, 1)[:, None] - 1
        # What a replicate does to most people is only its scale.
        if self.method.method != "brr":
            change -= np.median(change[full > 0], axis=0)
        moved = abs(change) > np.maximum(abs(change).max(axis=1, keepdims=True) / 2, 1e-6)
        patterns = np.packbits(np.hstack([moved & (change > 0), moved & (change < 0)]), axis=1)
        return np.unique(patterns, axis=0, return_inverse=True)[1].ravel()


def read_replicates(
    replicates: Replicates, table: Table, full: np.ndarray, own: str | None, notes: Notes
) -> ReplicateWeights:
    """`full` holds the sampling weights as they were given, and `own` names their column."""
    columns = _columns(replicates, table)
    names = [column.name for column in columns]
    if len(set(names)) < _enough(len(names)):
        raise InputError(f"{_OPTION} names a column twice. List each once.")
    with placed(_OPTION):
        weights = np.stack([column.weights() for column in columns]).T
    ratios = ratios_of(weights, full)
    means = weights.mean(axis=0)
    weights /= means
    # A survey with few zones may fill its other columns with the sampling weight.
    idle = np.array([np.allclose(column, full / full.mean(), rtol=1e-4) for column in weights.T])
    stray = unlike_the_rest(ratios, ratios * full.mean() / means) | (np.array(names) == own)
    if replicates.method == "brr" and not idle.all():
        stray |= idle
    if stray.any():
        notes.warn(
            f"Left out of the replicate weights, since they are no replicates: "
            f"{listing(compress(names, stray))}. Narrow the pattern in {_OPTION}, or list the "
            "replicates alone."
        )
        names = list(compress(names, ~stray))
        weights, ratios, idle = (part[..., ~stray] for part in (weights, ratios, idle))
    # Under every method, a person's replicate weights average about their own weight.
    if abs(weights.mean(axis=1) - full / full.mean()).mean() > 0.05 + 1 / _enough(len(names)):
        notes.warn(
            "The replicate weights don't average to the sampling weights, so the standard errors "
            "are likely too large. Give sampling_weights= (--sampling-weights), and check that "
            "each replicate is a whole weight, and not a factor on one."
        )
    else:
        declared = replicates.method + f" with Fay's factor {replicates.fay:g}" * (
            replicates.method == "brr"
        )
        check_method(ratios, replicates._factor(len(names)), declared, notes)
    varied = int(np.count_nonzero(~idle))
    df = {"jk1": varied - 1, "jk2-full": (varied + 1) // 2}.get(replicates.method, varied)
    return ReplicateWeights(replicates, weights, names, max(df, 1))


def _columns(replicates: Replicates, table: Table) -> list[PersonColumn]:
    if replicates._patterns is not None:
        return [column_at(table, at) for at in replicates._positions(table)]
    given = replicates.columns
    if np.ndim(given) != 2:
        raise InputError(f"{_OPTION} needs columns' names, or a table with a row a person.")
    each = (cells for _, cells in given.items()) if hasattr(given, "iloc") else np.asarray(given).T
    return [column_of(table, cells, f"replicate {k}") for k, cells in enumerate(each, 1)]


def _enough(count: int) -> int:
    if count < 2:
        raise InputError(
            f"There {'is' if count else 'are'} {counted(count, 'replicate')}, and a variance "
            "needs at least two. Give all of the survey's replicate weights."
        )
    return count
