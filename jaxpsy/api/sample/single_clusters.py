"""What becomes of effects that rest on a single cluster, wherever errors are clustered."""

from collections.abc import Iterable

import numpy as np

from jaxpsy.api.notes import Notes, listing

_REMEDY = "Merge such levels so that each spans several clusters, or leave out cluster="


def warn_of_single_clusters(
    wholly: Iterable[object], mostly: Iterable[object], notes: Notes, remedy: str = _REMEDY
) -> None:
    """Name the effects that get no standard error, and those whose errors are far too small."""
    if names := listing(wholly):
        notes.warn(
            f"These effects each rest on a single cluster, so they get no standard error: {names}. "
            "A clustered error measures how clusters differ, which one cluster can't show. "
            f"{remedy} to speak of these very clusters alone."
        )
    if names := listing(mostly):
        notes.warn(
            f"These effects rest almost wholly on a single cluster, so their standard errors are "
            f"far too small: {names}. {remedy} to speak of these very clusters alone."
        )


def without_errors(cov: np.ndarray, lacking: np.ndarray) -> np.ndarray:
    """The covariance with NaN in some rows and columns."""
    return np.where(lacking | lacking[:, None], np.nan, cov) if lacking.any() else cov
