"""`jp.parallel_analysis`: how many factors stand out from chance."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxpsy.api.calibration.setup import usable_items
from jaxpsy.api.calibration.specification import Specification
from jaxpsy.api.notes import Notes, counted
from jaxpsy.api.responses import Responses, responses_for_calibration
from jaxpsy.api.results import Description, Result
from jaxpsy.api.scale.threads import one_blas_thread
from jaxpsy.api.scoring.integration import checked_seed, whole_number
from jaxpsy.core.factors.correlations import chance_eigenvalues, latent_correlations
from jaxpsy.deferred import pd
from jaxpsy.errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LEVEL = 0.95
_MOST_PEOPLE, _MOST_ITEMS = 20_000, 500


@dataclass(frozen=True, repr=False, eq=False)
class ParallelAnalysis(Result):
    """The eigenvalues of the items' latent correlations, beside those of shuffled answers.

    Attributes:
        eigenvalues: Highest first.
        chance: The 95th percentile of each among the shuffles.
        notes: Everything that was reported on the way.
    """

    eigenvalues: np.ndarray
    chance: np.ndarray
    notes: tuple[str, ...]

    @property
    def factors(self) -> int:
        """How many of the first eigenvalues are all above chance."""
        return int(np.cumprod(self.eigenvalues > self.chance).sum())

    def to_frame(self) -> pd.DataFrame:
        """One row a factor: its number, its eigenvalue, and what chance gives."""
        numbers = np.arange(len(self.chance)) + 1
        return pd.DataFrame(
            {"factor": numbers, "eigenvalue": self.eigenvalues, "chance": self.chance}
        )

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the scree plot, and return the axes."""
        from jaxpsy.plot.factors import scree

        return scree(self.eigenvalues, self.chance, ax)

    def _describe(self) -> Description:
        title = f"Parallel analysis suggests {counted(self.factors, 'factor')}"
        return Description(title, {}, {"": self.to_frame().head(self.factors + 3)}, self.notes)


def parallel_analysis(
    responses: Any,
    *,
    shuffles: int = 100,
    seed: int = 0,
    id: str | None = None,
    items: Sequence[str] | None = None,
    answer_key: Any = None,
    missing: Any = None,
    codes: Any = None,
) -> ParallelAnalysis:
    """Horn's parallel analysis of right-or-wrong or ordered answers.

    Each item's answers are shuffled among its people, `shuffles` times. The other arguments are
    those of `jp.calibrate`. The result's `factors` is the number that stand out from chance.

    Returns:
        A `ParallelAnalysis`, whose `factors` is the number that it suggests.
    """
    notes, shuffles = Notes(), whole_number("shuffles", shuffles, 20, 100_000)
    seed = checked_seed(seed)
    data: Responses = responses_for_calibration(
        responses, id=id, items=items, answer_key=answer_key, missing=missing, codes=codes,
        known={}, binary=lambda name: False, notes=notes,
    )  # fmt: skip
    data, _ = usable_items(data, Specification({}, 1.0, None, None, 1, None), notes)
    if len(data.items) > _MOST_ITEMS:
        raise InputError(
            f"Parallel analysis takes at most {_MOST_ITEMS} items, and these are "
            f"{len(data.items):,}. Choose some with items= (--items)."
        )
    if (people := len(data.values)) > _MOST_PEOPLE:
        notes.append(f"Used the first {_MOST_PEOPLE:,} of the {people:,} people.")
    answers = np.asarray(data.values[:_MOST_PEOPLE])
    with one_blas_thread():
        eigenvalues = np.linalg.eigvalsh(latent_correlations(answers))[::-1]
        chance = np.quantile(chance_eigenvalues(answers, shuffles, seed), _LEVEL, axis=0)
    return ParallelAnalysis(eigenvalues, chance, tuple(notes))
